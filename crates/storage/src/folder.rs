//! A place in some store that whole files are written to and copied between, as for a backup.

use std::path::Path as FilePath;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use hothouse_core::{Events, Result, bail, err};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};

use crate::stores::{BaseStore, LocalStore, StoreKind};
use crate::{Upload, store_error};

/// S3 takes 10,000 pieces.
const MIN_PIECE_BYTES: u64 = 16 << 20;
const MAX_PIECES: u64 = 9000;

#[derive(Clone, Debug)]
pub struct Folder {
    store: Arc<dyn ObjectStore>,
    /// Of the store's root. `None` on a local disk, where a copy would be a hard link.
    url: Option<Arc<str>>,
    prefix: Path,
}

impl Folder {
    pub(crate) fn new(base: &BaseStore, prefix: Path, events: &Events) -> Self {
        Self {
            store: base.counted(events),
            url: (base.kind != StoreKind::Local).then(|| base.location.clone()),
            prefix,
        }
    }

    pub fn local(root: &FilePath, events: &Events) -> Result<Self> {
        let store = LocalStore::open(root)
            .map_err(|error| err!(CannotOpenFile, "Cannot use {}: {error}", root.display()))?;
        let base = BaseStore::new(Arc::new(store), StoreKind::Local, &root.to_string_lossy(), vec![]);
        Ok(Self::new(&base, Path::default(), events))
    }

    /// `name` may have several levels.
    pub fn join(&self, name: &str) -> Result<Self> {
        Ok(Self { prefix: self.path(name)?, ..self.clone() })
    }

    fn path(&self, name: &str) -> Result<Path> {
        let path = Path::parse(name).map_err(|error| err!(BadArguments, "{error}"))?;
        Ok(self.prefix.parts().chain(path.parts()).collect())
    }

    /// `None` if there is no such file.
    pub async fn read(&self, name: &str) -> Result<Option<Bytes>> {
        match self.store.get(&self.path(name)?).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            reply => reply.map_err(store_error)?.bytes().await.map(Some).map_err(store_error),
        }
    }

    pub async fn size(&self, name: &str) -> Result<Option<u64>> {
        match self.store.head(&self.path(name)?).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            found => found.map(|meta| Some(meta.size)).map_err(store_error),
        }
    }

    /// Fails if the name is taken.
    pub async fn create(&self, name: &str, bytes: Bytes) -> Result<()> {
        let mut upload =
            Upload::contested(self.store.clone(), self.path(name)?, bytes.len(), PutMode::Create);
        upload.put(bytes).await?;
        upload.finish().await
    }

    /// Inside the store if both are in one, and otherwise through this server.
    pub async fn copy(&self, name: &str, size: u64, to: &Self, new_name: &str) -> Result<()> {
        let (source, target) = (self.path(name)?, to.path(new_name)?);
        for through in [to, self] {
            // One store's credentials may not reach the other's files, and S3 copies at most 5 GB.
            if let Some((source, target)) = through.key_of(self, &source).zip(through.key_of(to, &target))
                && through.store.copy(&source, &target).await.is_ok()
            {
                return Ok(());
            }
        }
        let reply = self.store.get(&source).await.map_err(store_error)?;
        if reply.meta.size != size {
            bail!(UnexpectedEndOfFile, "{source} has {} bytes instead of {size}", reply.meta.size);
        }
        let mut upload =
            Upload::new(to.store.clone(), target, MIN_PIECE_BYTES.max(size / MAX_PIECES) as usize);
        let mut chunks = reply.into_stream();
        while let Some(chunk) = chunks.try_next().await.map_err(store_error)? {
            upload.put(chunk).await?;
        }
        upload.finish().await
    }

    /// The path that a file of `other` has in this one's store.
    fn key_of(&self, other: &Self, path: &Path) -> Option<Path> {
        let url = format!("{}/{path}", other.url.as_ref()?);
        Path::parse(url.strip_prefix(&**self.url.as_ref()?)?.strip_prefix('/')?).ok()
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        self.store.delete(&self.path(name)?).await.map_err(store_error)
    }

    pub async fn delete_all(&self) -> Result<()> {
        let paths = self.store.list(Some(&self.prefix)).map_ok(|file| file.location);
        self.store.delete_stream(Box::pin(paths)).try_collect::<Vec<_>>().await.map(drop).map_err(store_error)
    }
}
