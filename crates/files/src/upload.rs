//! Uploads one file. It is created or appended to only after all bytes have arrived.

use std::fs::File;
use std::io::{Seek, Write};
use std::sync::Arc;

use hothouse_core::Result;
use hothouse_storage::UserFiles;
use object_store::path::Path;
use object_store::{ObjectStore, PutMode};

use crate::input::run_blocking;

/// S3 takes 10,000 pieces, so this allows a file of 160 GiB.
const PIECE_BYTES: usize = 16 << 20;

pub(crate) enum Upload {
    Object(hothouse_storage::Upload),
    Append { folder: UserFiles, path: String, spool: File, as_lines: bool },
}

impl Upload {
    pub fn object(store: Arc<dyn ObjectStore>, path: Path, mode: PutMode) -> Self {
        Self::Object(hothouse_storage::Upload::contested(store, path, PIECE_BYTES, mode))
    }

    pub async fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        match self {
            Self::Object(upload) => upload.put(bytes.into()).await,
            Self::Append { spool, .. } => Ok(spool.write_all(&bytes)?),
        }
    }

    pub async fn finish(self) -> Result<()> {
        match self {
            Self::Object(upload) => upload.finish().await,
            Self::Append { folder, path, mut spool, as_lines } => {
                spool.rewind()?;
                run_blocking(move || folder.append(&path, &mut spool, as_lines)).await
            }
        }
    }
}
