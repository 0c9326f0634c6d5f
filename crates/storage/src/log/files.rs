//! The entries and checkpoints of one log, as objects.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::{OptionFuture, join};
use hothouse_core::{Error, ErrorCode, Result, err};
use object_store::path::Path;
use object_store::{Error as StoreError, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::record::Record;
use super::{LogStore, State};
use crate::store_error;

const ENTRIES: &str = "log";
const CHECKPOINTS: &str = "checkpoints";
/// On top of the retries of the store's client, and only while those give up quickly.
const PUT_ATTEMPTS: u32 = 4;
const PUT_PATIENCE: Duration = Duration::from_secs(30);
const MIN_OVERDUE: Duration = Duration::from_millis(10);

/// When other servers have been seen to write to a log.
#[derive(Clone, Copy)]
pub(super) enum Rivalry {
    None,
    Earlier,
    Now,
}

pub(super) struct Files {
    pub store: Arc<LogStore>,
    pub prefix: Path,
    /// A moving average, over the puts of entries that succeeded.
    usual_put_time: Mutex<Duration>,
}

impl Files {
    pub fn new(store: Arc<LogStore>, prefix: Path) -> Self {
        Self { store, prefix, usual_put_time: Mutex::new(Duration::from_millis(50)) }
    }

    fn path(&self, folder: &str, number: u64) -> Path {
        self.prefix.clone().join(folder).join(format!("{number:020}.json"))
    }

    pub async fn read_entry<S: State>(&self, number: u64) -> Result<Option<Record<S>>> {
        self.read(&self.path(ENTRIES, number)).await
    }

    pub async fn read_checkpoint<S: State>(&self, version: u64) -> Result<Option<S>> {
        let Some(record) = self.read::<S>(&self.path(CHECKPOINTS, version)).await? else { return Ok(None) };
        record.state.map(Some).ok_or_else(|| self.lost_checkpoint(version))
    }

    pub fn lost_checkpoint(&self, version: u64) -> Error {
        err!(CorruptedData, "{} is listed but cannot be read", self.path(CHECKPOINTS, version))
    }

    pub fn lost_entry(&self, number: u64, end: u64) -> Error {
        err!(
            CorruptedData,
            "{} is missing, though the log goes on to entry {end}",
            self.path(ENTRIES, number)
        )
    }

    async fn read<S: State>(&self, path: &Path) -> Result<Option<Record<S>>> {
        self.store.read(path).await?.map(|bytes| Record::decode(path, &bytes)).transpose()
    }

    /// False if the number is another commit's. To save the next attempt a round trip, `catch_up` runs while that is
    /// being found out.
    pub async fn create_entry<S: State, F: Future<Output = ()>>(
        &self,
        number: u64,
        entry: Record<S>,
        rivalry: Rivalry,
        catch_up: impl Fn() -> F,
    ) -> Result<bool> {
        let (path, body, started) = (self.path(ENTRIES, number), entry.encode()?, Instant::now());
        let mut attempt = 0;
        loop {
            let put = self.store.objects.put_opts(&path, body.clone().into(), PutMode::Create.into());
            let mut watch = pin!(self.watch(&path, rivalry, &catch_up));
            let failure = tokio::select! {
                biased;
                put = put => put.err(),
                stored = &mut watch => return Ok(stored == body),
            };
            let Some(failure) = failure else {
                let mut usual = self.usual_put_time.lock();
                *usual = (*usual * 7 + started.elapsed().min(*usual * 4 + MIN_OVERDUE)) / 8;
                return Ok(true);
            };
            let meanwhile = matches!(failure, StoreError::AlreadyExists { .. }).then(&catch_up);
            // A failed put may still have been applied, so read the entry to find out.
            let stored = tokio::select! {
                (stored, _) = join(self.store.read(&path), OptionFuture::from(meanwhile)) => stored,
                stored = watch => Ok(Some(stored)),
            };
            let failure = store_error(failure);
            attempt += 1;
            match stored {
                Ok(Some(stored)) => return Ok(stored == body),
                Ok(None) if failure.code() == ErrorCode::NotEnoughSpace => return Err(failure),
                _ if attempt == PUT_ATTEMPTS || started.elapsed() > PUT_PATIENCE => {
                    let message = format!("The commit may or may not have been made: {}", failure.message());
                    return Err(Error::new(ErrorCode::UnknownStatusOfInsert, message));
                }
                _ => tokio::time::sleep(Duration::from_millis(5 << (2 * attempt))).await,
            }
        }
    }

    /// Returns an entry that is being put, if it can be read before the put has told the outcome. The race may be lost
    /// already, and SeaweedFS keeps the loser of a close one waiting for a second.
    async fn watch<F: Future<Output = ()>>(
        &self,
        path: &Path,
        rivalry: Rivalry,
        catch_up: impl Fn() -> F,
    ) -> Bytes {
        let overdue = *self.usual_put_time.lock() * 3 / 2 + MIN_OVERDUE;
        let mut next = match rivalry {
            Rivalry::None => std::future::pending().await,
            Rivalry::Earlier => overdue,
            Rivalry::Now => Duration::ZERO,
        };
        let started = Instant::now();
        loop {
            if !next.is_zero() {
                tokio::time::sleep_until(started + next).await;
            }
            if let (Ok(Some(stored)), ()) = join(self.store.read(path), catch_up()).await {
                return stored;
            }
            next = overdue.max(next * 2);
        }
    }

    pub async fn write_checkpoint<S: State>(&self, version: u64, state: &S) -> Result<()> {
        let (path, body) = (self.path(CHECKPOINTS, version), Record::whole(state).encode()?);
        self.store.objects.put(&path, body.into()).await.map(drop).map_err(store_error)
    }

    pub async fn delete_checkpoint(&self, version: u64) -> Result<()> {
        self.store.delete(vec![self.path(CHECKPOINTS, version)]).await
    }

    /// In ascending order.
    pub async fn checkpoints(&self) -> Result<Vec<u64>> {
        self.numbers(CHECKPOINTS, 0).await
    }

    /// In ascending order.
    pub async fn entries_after(&self, number: u64) -> Result<Vec<u64>> {
        self.numbers(ENTRIES, number).await
    }

    async fn numbers(&self, folder: &str, after: u64) -> Result<Vec<u64>> {
        let (objects, prefix) = (&self.store.objects, self.prefix.clone().join(folder));
        let listing = match after {
            0 => objects.list(Some(&prefix)),
            _ => objects.list_with_offset(Some(&prefix), &self.path(folder, after)),
        };
        let objects: Vec<_> = listing.try_collect().await.map_err(store_error)?;
        self.store.contact.on_reply();
        let mut numbers: Vec<u64> = objects
            .iter()
            .filter_map(|object| object.location.filename()?.strip_suffix(".json")?.parse().ok())
            .collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Deletes all that the checkpoint at `anchor` stands for.
    pub async fn delete_up_to(&self, anchor: u64) -> Result<()> {
        for (folder, end) in [(CHECKPOINTS, anchor), (ENTRIES, anchor + 1)] {
            let numbers = self.numbers(folder, 0).await?.into_iter().filter(|number| *number < end);
            self.store.delete(numbers.map(|number| self.path(folder, number)).collect()).await?;
        }
        Ok(())
    }
}
