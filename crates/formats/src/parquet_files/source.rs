//! The bytes of a file that is being decoded, and the memory that its current batch takes.

use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use hothouse_core::{Error, Result, bail, memory};
use parquet::errors::ParquetError;
use parquet::file::reader::ChunkReader;

use super::parquet_error;

/// A batch may take this much without asking, so that an ordinary one does not.
const FREE_BYTES: u64 = 16 << 20;

/// What the readers of a file's columns share.
pub(super) struct Source {
    get: Box<dyn Fn(u64, usize) -> Result<Bytes, ParquetError> + Send + Sync>,
    pub size: u64,
    pub max_page_bytes: u64,
    tally: Mutex<Tally>,
}

impl Source {
    pub fn new(file: impl ChunkReader + 'static, max_page_bytes: u64) -> Self {
        Self {
            size: file.len(),
            get: Box::new(move |start, length| file.get_bytes(start, length)),
            max_page_bytes,
            tally: Mutex::default(),
        }
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.end > self.size {
            bail!(IncorrectData, "A Parquet page lies beyond the end of the file");
        }
        (self.get)(range.start, (range.end - range.start) as usize).map_err(parquet_error)
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Saves the error, since the `parquet` crate passes on only its text.
    pub fn fail(&self, error: Error) -> ParquetError {
        ParquetError::General(self.tally().failure.insert(error).message().into())
    }

    pub fn tallied<T>(&self, decode: impl FnOnce() -> Result<T>) -> Result<T> {
        let promised = self.tally().promised;
        self.tally().take(promised)?;
        let outcome = decode();
        let mut tally = self.tally();
        tally.taken = 0;
        tally.failure.take().map_or(outcome, Err)
    }
}

/// Reserves memory for the batch that is being decoded.
#[derive(Default)]
pub(super) struct Tally {
    /// What a batch may take without reading another page.
    pub promised: u64,
    taken: u64,
    failure: Option<Error>,
}

impl Tally {
    pub fn take(&mut self, bytes: u64) -> Result<()> {
        self.taken = self.taken.saturating_add(bytes);
        memory::reserve(self.taken.saturating_sub(FREE_BYTES))
    }
}
