//! Uploads one file. It is created or appended to only after all bytes have arrived.

use std::fs::File;
use std::io::{Seek, Write};
use std::sync::Arc;

use hothouse_core::Result;
use hothouse_storage::{UserFiles, store_error};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, WriteMultipart};

use crate::input::run_blocking;

/// S3 takes 10,000 parts, so this allows a file of 160 GiB.
const PART_SIZE: usize = 16 << 20;
const PARTS_IN_FLIGHT: usize = 3;

pub(crate) enum Upload {
    Object(ObjectUpload),
    Append { folder: UserFiles, path: String, spool: File, as_lines: bool },
}

pub(crate) struct ObjectUpload {
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// Only a single-part upload can be conditional on the file not existing.
    mode: PutMode,
    first_part: Vec<u8>,
    parts: Option<WriteMultipart>,
}

impl Upload {
    pub fn object(store: Arc<dyn ObjectStore>, path: Path, mode: PutMode) -> Self {
        Self::Object(ObjectUpload { store, path, mode, first_part: Vec::new(), parts: None })
    }

    pub async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        match self {
            Self::Object(upload) => upload.write(bytes).await.map_err(store_error),
            Self::Append { spool, .. } => Ok(spool.write_all(&bytes)?),
        }
    }

    pub async fn finish(self) -> Result<()> {
        match self {
            Self::Object(upload) => upload.finish().await.map_err(store_error),
            Self::Append { folder, path, mut spool, as_lines } => {
                spool.rewind()?;
                run_blocking(move || folder.append(&path, &mut spool, as_lines)).await
            }
        }
    }
}

impl ObjectUpload {
    async fn write(&mut self, mut bytes: Vec<u8>) -> object_store::Result<()> {
        if self.parts.is_none() {
            self.first_part.append(&mut bytes);
            if self.first_part.len() >= PART_SIZE {
                let upload = self.store.put_multipart(&self.path).await?;
                self.parts = Some(WriteMultipart::new_with_chunk_size(upload, PART_SIZE));
                bytes = std::mem::take(&mut self.first_part);
            }
        }
        if let Some(parts) = &mut self.parts {
            parts.wait_for_capacity(PARTS_IN_FLIGHT).await?;
            parts.put(bytes.into());
        }
        Ok(())
    }

    async fn finish(mut self) -> object_store::Result<()> {
        let whole = std::mem::take(&mut self.first_part);
        match self.parts.take() {
            Some(parts) => parts.finish().await.map(drop),
            None => self.store.put_opts(&self.path, whole.into(), self.mode.clone().into()).await.map(drop),
        }
    }
}

/// Aborts the multipart upload of a failed or cancelled INSERT, whose parts would otherwise be billed.
impl Drop for ObjectUpload {
    fn drop(&mut self) {
        if let (Some(parts), Ok(runtime)) = (self.parts.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(parts.abort());
        }
    }
}
