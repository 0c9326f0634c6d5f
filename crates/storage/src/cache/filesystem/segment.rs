//! One segment of an object as a file.
//!
//! The file is `<xx>/<object key>-<offset>-<length>-<serial>.v1`. It holds the bytes, then a checksum for
//! each 64 KiB of them, so that a small read checks only what it reads. The key is in every checksum, so
//! a torn, foreign or misplaced file fails the check, and no file needs to be synced.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::cache::{BlockKey, ObjectKey};

const CHECKED_BYTES: usize = 64 << 10;
const SUM_BYTES: usize = size_of::<u64>();

#[derive(Debug)]
pub(super) struct Segment {
    pub key: BlockKey,
    pub path: PathBuf,
    pub hits: AtomicU64,
    is_complete: AtomicBool,
    is_evicted: AtomicBool,
}

impl Segment {
    /// The serial keeps the removal of an evicted file from hitting its successor.
    pub fn unwritten(folder: &Path, key: BlockKey) -> Self {
        let BlockKey { object: ObjectKey(object), offset, length } = key;
        let serial: u32 = rand::random();
        let path =
            folder.join(format!("{:02x}/{object:032x}-{offset}-{length}-{serial:08x}.v1", object >> 120));
        Self::new(key, path, false)
    }

    /// `None` for a file that is none of ours.
    pub fn existing(path: PathBuf) -> Option<Self> {
        let mut fields = path.file_name()?.to_str()?.strip_suffix(".v1")?.split('-');
        let object = ObjectKey(u128::from_str_radix(fields.next()?, 16).ok()?);
        let (offset, length): (u64, u32) = (fields.next()?.parse().ok()?, fields.next()?.parse().ok()?);
        offset.checked_add(length.into())?;
        Some(Self::new(BlockKey { object, offset, length: length.into() }, path, true))
    }

    fn new(key: BlockKey, path: PathBuf, is_complete: bool) -> Self {
        Self { key, path, hits: 0.into(), is_complete: is_complete.into(), is_evicted: false.into() }
    }

    pub fn file_size(&self) -> u64 {
        self.key.length + self.key.length.div_ceil(CHECKED_BYTES as u64) * SUM_BYTES as u64
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete.load(Ordering::Acquire)
    }

    /// The file is deleted when the last reference to it is dropped.
    pub fn evict(&self) {
        self.is_evicted.store(true, Ordering::Release);
    }

    pub fn is_evicted(&self) -> bool {
        self.is_evicted.load(Ordering::Acquire)
    }

    pub fn write(&self, block: &[u8]) -> io::Result<()> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = File::create_new(&self.path)?;
        file.write_all(block)?;
        file.write_all(&self.sums(0, block))?;
        self.is_complete.store(true, Ordering::Release);
        Ok(())
    }

    pub fn read(&self, part: Range<usize>) -> io::Result<Bytes> {
        let mut file = File::open(&self.path)?;
        let mut read = |start: usize, length: usize| {
            let mut bytes = Vec::with_capacity(length);
            file.seek(SeekFrom::Start(start as u64))?;
            Read::take(&mut file, length as u64).read_to_end(&mut bytes).map(|_| bytes)
        };
        let length = self.key.length as usize;
        let (first, end) = (part.start / CHECKED_BYTES, part.end.div_ceil(CHECKED_BYTES));
        let span = first * CHECKED_BYTES..length.min(end * CHECKED_BYTES);
        let bytes = read(span.start, span.len())?;
        let sums = read(length + first * SUM_BYTES, (end - first) * SUM_BYTES)?;
        if bytes.len() != span.len() || sums != self.sums(first, &bytes) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum does not match"));
        }
        Ok(Bytes::from(bytes).slice(part.start - span.start..part.end - span.start))
    }

    fn sums(&self, first: usize, bytes: &[u8]) -> Vec<u8> {
        let seed = xxh3_64_with_seed(&self.key.object.0.to_le_bytes(), self.key.offset);
        let pieces = bytes.chunks(CHECKED_BYTES).zip(first as u64..);
        pieces.flat_map(|(piece, index)| xxh3_64_with_seed(piece, seed ^ index).to_le_bytes()).collect()
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if self.is_evicted() {
            // A file that stays is picked up again at the next start.
            drop(fs::remove_file(&self.path));
        }
    }
}
