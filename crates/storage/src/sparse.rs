//! The fetched parts of an object, kept as the slices in which they came.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use hothouse_core::{Result, bail};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};

/// Lets the Parquet reader decode straight from cached blocks. Only what spans two slices is copied.
#[derive(Clone, Debug)]
pub struct SparseBytes {
    size: u64,
    /// With their offsets, in order, and none empty.
    slices: Arc<[(u64, Bytes)]>,
}

impl SparseBytes {
    /// Each span is an offset and the chunks that follow it.
    pub(crate) fn new(size: u64, spans: Vec<(u64, Vec<Bytes>)>) -> Self {
        let mut slices = Vec::new();
        for (mut offset, chunks) in spans {
            for chunk in chunks.into_iter().filter(|chunk| !chunk.is_empty()) {
                let length = chunk.len() as u64;
                slices.push((offset, chunk));
                offset += length;
            }
        }
        Self { size, slices: slices.into() }
    }

    pub fn get(&self, range: Range<u64>) -> Result<Bytes> {
        let mut pieces = Vec::new();
        let mut position = range.start;
        while position < range.end {
            let mut piece = self.slice_from(position);
            if piece.is_empty() {
                bail!(IncorrectData, "Byte {position} lies outside the parts that the file's metadata names");
            }
            piece.truncate((range.end - position) as usize);
            position += piece.len() as u64;
            pieces.push(piece);
        }
        Ok(match pieces.as_mut_slice() {
            [only] => std::mem::take(only),
            pieces => pieces.concat().into(),
        })
    }

    /// `None` if a byte of `range` was not fetched.
    pub(crate) fn crc32(&self, mut range: Range<u64>) -> Option<u32> {
        let mut hasher = crc32fast::Hasher::new();
        while !range.is_empty() {
            let piece = Some(self.slice_from(range.start)).filter(|piece| !piece.is_empty())?;
            let length = (range.end - range.start).min(piece.len() as u64);
            hasher.update(&piece[..length as usize]);
            range.start += length;
        }
        Some(hasher.finalize())
    }

    /// The rest of the slice that holds `position`; empty if none does.
    fn slice_from(&self, position: u64) -> Bytes {
        let after = self.slices.partition_point(|(offset, _)| *offset <= position);
        let holder = self.slices[..after].last();
        let holder = holder.filter(|(offset, slice)| position - offset < slice.len() as u64);
        holder.map(|(offset, slice)| slice.slice((position - offset) as usize..)).unwrap_or_default()
    }
}

impl Length for SparseBytes {
    fn len(&self) -> u64 {
        self.size
    }
}

impl ChunkReader for SparseBytes {
    type T = SparseCursor;

    fn get_read(&self, start: u64) -> Result<SparseCursor, ParquetError> {
        Ok(SparseCursor { bytes: self.clone(), current: Bytes::new(), next: start })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.get(start..start.saturating_add(length as u64))
            .map_err(|error| ParquetError::External(error.into()))
    }
}

/// Reads on until it meets a gap.
#[derive(Debug)]
pub struct SparseCursor {
    bytes: SparseBytes,
    current: Bytes,
    next: u64,
}

impl io::Read for SparseCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() {
            self.current = self.bytes.slice_from(self.next);
            self.next += self.current.len() as u64;
        }
        (&mut self.current).reader().read(buffer)
    }
}
