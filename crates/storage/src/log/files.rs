//! The entries and checkpoints of one log, as objects.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use hothouse_core::{Error, ErrorCode, Result, bail, err};
use object_store::path::Path;
use object_store::{ObjectStoreExt, PutMode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::LogStore;
use crate::store_error;

/// Written into every stored file. A file with a greater one is refused.
pub const FORMAT_VERSION: u32 = 1;

const ENTRIES: &str = "log";
const CHECKPOINTS: &str = "checkpoints";
/// On top of the retries of the store's client.
const PUT_ATTEMPTS: u32 = 4;

#[derive(Serialize, Deserialize)]
pub(super) struct Entry<C> {
    format_version: u32,
    /// Lets a writer recognize its own entry when the store's reply was lost.
    commit_id: Uuid,
    pub changes: Vec<C>,
}

#[derive(Serialize, Deserialize)]
struct Checkpoint<S> {
    format_version: u32,
    state: S,
}

pub(super) struct Files {
    pub store: Arc<LogStore>,
    pub prefix: Path,
}

impl Files {
    fn path(&self, folder: &str, number: u64) -> Path {
        self.prefix.clone().join(folder).join(format!("{number:020}.json"))
    }

    pub async fn read_entry<C: DeserializeOwned>(&self, number: u64) -> Result<Option<Entry<C>>> {
        self.read(&self.path(ENTRIES, number)).await
    }

    pub async fn read_checkpoint<S: DeserializeOwned>(&self, version: u64) -> Result<Option<S>> {
        let checkpoint = self.read::<Checkpoint<S>>(&self.path(CHECKPOINTS, version)).await?;
        Ok(checkpoint.map(|checkpoint| checkpoint.state))
    }

    pub fn lost_checkpoint(&self, version: u64) -> Error {
        err!(CorruptedData, "{} is listed but cannot be read", self.path(CHECKPOINTS, version))
    }

    async fn read<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        self.store.read(path).await?.map(|bytes| decode(path, &bytes)).transpose()
    }

    /// False if the number is another commit's.
    pub async fn create_entry<C: Serialize>(&self, number: u64, changes: Vec<C>) -> Result<bool> {
        let path = self.path(ENTRIES, number);
        let body = encode(&Entry { format_version: FORMAT_VERSION, commit_id: Uuid::new_v4(), changes })?;
        let mut attempt = 0;
        loop {
            // A failed put may still have been applied, so read the entry to find out.
            let failure =
                match self.store.objects.put_opts(&path, body.clone().into(), PutMode::Create.into()).await {
                    Ok(_) => return Ok(true),
                    Err(error) => store_error(error),
                };
            if let Ok(Some(stored)) = self.store.read(&path).await {
                return Ok(stored == body);
            }
            attempt += 1;
            if attempt == PUT_ATTEMPTS {
                let message = format!("The commit may or may not have been made: {}", failure.message());
                return Err(Error::new(ErrorCode::UnknownStatusOfInsert, message));
            }
            tokio::time::sleep(Duration::from_millis(5 << (2 * attempt))).await;
        }
    }

    pub async fn write_checkpoint<S: Serialize>(&self, version: u64, state: &S) -> Result<()> {
        let body = encode(&Checkpoint { format_version: FORMAT_VERSION, state })?;
        self.store
            .objects
            .put(&self.path(CHECKPOINTS, version), body.into())
            .await
            .map(drop)
            .map_err(store_error)
    }

    pub async fn delete_checkpoint(&self, version: u64) -> Result<()> {
        self.store.delete(vec![self.path(CHECKPOINTS, version)]).await
    }

    pub async fn checkpoints(&self) -> Result<Vec<u64>> {
        self.numbers(CHECKPOINTS).await
    }

    async fn numbers(&self, folder: &str) -> Result<Vec<u64>> {
        let listing = self.store.objects.list(Some(&self.prefix.clone().join(folder)));
        let objects: Vec<_> = listing.try_collect().await.map_err(store_error)?;
        Ok(objects
            .iter()
            .filter_map(|object| object.location.filename()?.strip_suffix(".json")?.parse().ok())
            .collect())
    }

    /// Deletes all that the checkpoint at `anchor` stands for.
    pub async fn delete_up_to(&self, anchor: u64) -> Result<()> {
        for (folder, end) in [(CHECKPOINTS, anchor), (ENTRIES, anchor + 1)] {
            let numbers = self.numbers(folder).await?.into_iter().filter(|number| *number < end);
            self.store.delete(numbers.map(|number| self.path(folder, number)).collect()).await?;
        }
        Ok(())
    }
}

fn encode(value: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(value)
        .map(Bytes::from)
        .map_err(|error| err!(LogicalError, "Cannot encode a commit: {error}"))
}

fn decode<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format_version: u64,
    }
    let corrupt = |error| err!(CorruptedData, "Cannot read {path}: {error}");
    let Versioned { format_version } = serde_json::from_slice(bytes).map_err(corrupt)?;
    if format_version > FORMAT_VERSION.into() {
        bail!(
            UnknownFormatVersion,
            "{path} has format version {format_version}, and this server knows only up to {FORMAT_VERSION}: upgrade it"
        );
    }
    serde_json::from_slice(bytes).map_err(corrupt)
}
