//! The right side of IN, where it is too large to be kept as values.
//!
//! A member is known by a 128-bit hash, as in ClickHouse. The hashes are gathered in a temporary file, by shard. Each
//! shard is then sorted, and stays in memory while that lasts. The others are looked up in the file.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use arrow::array::{ArrayRef, BooleanArray};
use hothouse_core::{DataType, Result, err, memory};
use itertools::Itertools;
use xxhash_rust::xxh3::xxh3_128;

use crate::columns::{RowKeys, check_cancelled};
use crate::context::FunctionContext;
use crate::in_set::InOperator;
use crate::typed::TypedExpr;

const SHARDS: usize = 256;
const PENDING_PER_SHARD: usize = 1024;
/// The hashes that one read from the file takes.
const BLOCK: usize = 32;
const HASH_BYTES: usize = size_of::<u128>();

pub struct LargeSetBuilder<'a> {
    operator: InOperator<'a>,
    left: TypedExpr,
    set_type: DataType,
    file: HashFile,
    /// For each shard, the hashes that are not written yet, and where the others are.
    shards: Vec<(Vec<u128>, Vec<Range<u64>>)>,
}

struct LargeSet {
    file: HashFile,
    shards: Vec<Shard>,
}

struct Shard {
    /// The first hash of each block.
    fences: Vec<u128>,
    hashes: Hashes,
}

enum Hashes {
    Held(Vec<u128>),
    Spilled(Range<u64>),
}

/// Its positions count hashes.
struct HashFile {
    file: File,
    length: u64,
}

fn hashes_of(values: &ArrayRef) -> Result<impl Iterator<Item = u128>> {
    let keys = RowKeys::of(values)?;
    Ok((0..values.len()).map(move |row| xxh3_128(keys.get(row))))
}

fn shard_of(hash: u128) -> usize {
    hash as usize % SHARDS
}

impl<'a> LargeSetBuilder<'a> {
    pub fn new(
        operator: &str,
        left: TypedExpr,
        set_type: DataType,
        file: File,
        context: &'a FunctionContext,
    ) -> Self {
        let (operator, file) = (InOperator::new(operator, context), HashFile { file, length: 0 });
        Self { operator, left, set_type, file, shards: vec![Default::default(); SHARDS] }
    }

    pub fn add(&mut self, values: &ArrayRef) -> Result<()> {
        for hash in hashes_of(&self.operator.members(values, &self.set_type, &self.left.data_type)?)? {
            let (pending, written) = &mut self.shards[shard_of(hash)];
            pending.push(hash);
            if pending.len() == PENDING_PER_SHARD {
                written.push(self.file.append(pending)?);
                pending.clear();
            }
        }
        Ok(())
    }

    /// `left IN` the set, which keeps about `max_bytes` in memory.
    pub fn finish(mut self, mut max_bytes: u64) -> Result<TypedExpr> {
        let (mut shards, mut fingerprint) = (Vec::new(), 0u128);
        for (mut hashes, written) in self.shards {
            check_cancelled()?;
            memory::reserve((written.len() * PENDING_PER_SHARD * HASH_BYTES) as u64)?;
            hashes.reserve_exact(written.len() * PENDING_PER_SHARD);
            written.into_iter().try_for_each(|place| self.file.read(place, &mut hashes))?;
            hashes.sort_unstable();
            hashes.dedup();
            fingerprint = hashes.iter().copied().fold(fingerprint, u128::wrapping_add);
            let fences = hashes.iter().step_by(BLOCK).copied().collect();
            max_bytes = max_bytes.saturating_sub((hashes.capacity() * HASH_BYTES) as u64);
            let hashes = if max_bytes > 0 {
                Hashes::Held(hashes)
            } else {
                Hashes::Spilled(self.file.append(&hashes)?)
            };
            shards.push(Shard { fences, hashes });
        }
        let set = LargeSet { file: self.file, shards };
        self.operator.lower_to_kernel(self.left, move |values| set.find(values), fingerprint, None)
    }
}

impl LargeSet {
    fn find(&self, values: &ArrayRef) -> Result<BooleanArray> {
        let mut block = Vec::new();
        let has = |hash: u128| {
            let Shard { fences, hashes } = &self.shards[shard_of(hash)];
            let Some(number) = fences.partition_point(|first| *first <= hash).checked_sub(1) else {
                return Ok(false);
            };
            match hashes {
                Hashes::Held(all) => Ok(all[number * BLOCK..].iter().take(BLOCK).contains(&hash)),
                Hashes::Spilled(all) => {
                    let start = all.start + (number * BLOCK) as u64;
                    block.clear();
                    self.file
                        .read(start..all.end.min(start + BLOCK as u64), &mut block)
                        .map(|()| block.contains(&hash))
                }
            }
        };
        Ok(hashes_of(values)?.map(has).collect::<Result<Vec<_>>>()?.into())
    }
}

impl HashFile {
    fn append(&mut self, hashes: &[u128]) -> Result<Range<u64>> {
        let (start, bytes) = (self.length, hashes.iter().flat_map(|hash| hash.to_le_bytes()).collect_vec());
        self.file.write_all_at(&bytes, start * HASH_BYTES as u64).map_err(file_error)?;
        self.length += hashes.len() as u64;
        Ok(start..self.length)
    }

    fn read(&self, place: Range<u64>, into: &mut Vec<u128>) -> Result<()> {
        let mut bytes = vec![0; (place.end - place.start) as usize * HASH_BYTES];
        self.file.read_exact_at(&mut bytes, place.start * HASH_BYTES as u64).map_err(file_error)?;
        into.extend(bytes.as_chunks().0.iter().map(|hash| u128::from_le_bytes(*hash)));
        Ok(())
    }
}

fn file_error(cause: std::io::Error) -> hothouse_core::Error {
    err!(SystemError, "Cannot use the temporary file of an IN set: {cause}")
}
