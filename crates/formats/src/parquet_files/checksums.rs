//! The checksums of a part. All of this is stored format.
//!
//! A table after the last row group gives the length and the CRC-32 of the file's magic and of each page, in the file's
//! order. That table, the page index and the footer are the file's *tail*, whose own checksum is kept in the commit.
//! Other readers never look at the table, since the footer does not lead them to it.

use std::ops::Range;

use hothouse_core::{Result, bail};
use parquet::file::metadata::ParquetMetaData;
use serde::{Deserialize, Serialize};

use super::pages::page_length;

const MAGIC_LENGTH: usize = 4;
/// The footer's key for the offset of the table.
pub(super) const TABLE_OFFSET_KEY: &str = "hothouse.page_checksums";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TailChecksum {
    pub bytes: u64,
    pub crc32: u32,
}

impl TailChecksum {
    pub fn of(tail: &[u8]) -> Self {
        Self { bytes: tail.len() as u64, crc32: crc32fast::hash(tail) }
    }
}

/// Where the tail begins, if the file has checksums.
pub fn tail_start(footer: &ParquetMetaData) -> Option<u64> {
    let pair =
        footer.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == TABLE_OFFSET_KEY)?;
    pair.value.as_ref()?.parse().ok()
}

#[derive(Debug, Default)]
pub struct PageChecksums {
    /// The end of each page, and its checksum.
    pages: Vec<(u64, u32)>,
}

impl PageChecksums {
    /// Reads the table at the start of a verified tail.
    pub fn read(tail: &[u8]) -> Result<Self> {
        let mut words = tail.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
        let (count, mut checksums) = (words.next().unwrap_or(u32::MAX), Self::default());
        for _ in 0..count {
            let Some((length, crc32)) = words.next().zip(words.next()) else {
                bail!(IncorrectData, "The table of page checksums is cut short");
            };
            checksums.pages.push((checksums.end() + u64::from(length), crc32));
        }
        Ok(checksums)
    }

    /// The bytes and the checksum of each page that overlaps `range`.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u32)> {
        let first = self.pages.partition_point(|(end, _)| *end <= range.start);
        let page = |index: usize| {
            let start = index.checked_sub(1).map_or(0, |before| self.pages[before].0);
            (start..self.pages[index].0, self.pages[index].1)
        };
        (first..self.pages.len())
            .map(page)
            .take_while(move |(page, _)| page.start.max(range.start) < range.end)
    }

    pub fn memory_size(&self) -> usize {
        self.pages.capacity() * size_of::<(u64, u32)>()
    }

    fn end(&self) -> u64 {
        self.pages.last().map_or(0, |(end, _)| *end)
    }

    /// Takes the file's next bytes, which must be whole pages.
    pub(super) fn add(&mut self, mut rest: &[u8]) -> Result<()> {
        while !rest.is_empty() {
            let length = if self.pages.is_empty() { MAGIC_LENGTH } else { page_length(rest)? };
            let Some(page) = rest.split_off(..length) else {
                bail!(LogicalError, "The Parquet writer gave out a part of a page");
            };
            self.add_one(page);
        }
        Ok(())
    }

    /// Takes the file's next bytes as one page.
    pub(super) fn add_one(&mut self, page: &[u8]) {
        self.pages.push((self.end() + page.len() as u64, crc32fast::hash(page)));
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let pages =
            self.overlapping(0..u64::MAX).flat_map(|(page, crc32)| [(page.end - page.start) as u32, crc32]);
        [self.pages.len() as u32].into_iter().chain(pages).flat_map(u32::to_le_bytes).collect()
    }
}
