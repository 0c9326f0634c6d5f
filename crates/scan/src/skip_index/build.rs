//! Builds a part's indexes as its rows go by.
//!
//! A block is the summaries of its granules, each after its length in four little-endian bytes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::concat;
use foldhash::HashSet;
use hothouse_core::{Result, Value, column};
use hothouse_formats::parquet_files::ParquetWriter;
use hothouse_functions::columns::Lists;
use hothouse_storage::table::StoredValue;

use super::terms::{each_hash, each_value, folds_into_ascii};
use super::{Directory, GRANULES_PER_BLOCK, bloom};
use crate::{IndexKind, SkipIndex, extremes};

/// Blocks are held back up to this size, so that a lookup reads few places of the file.
const HELD_BYTES: usize = 16 << 20;
/// A granule with more is never ruled out.
const MAX_HASHES: usize = 1 << 20;
const MAX_BOUND_BYTES: usize = 256;

pub struct IndexWriter {
    directory: Directory,
    rows: usize,
    /// In the order given. One whose expression has failed is `None`.
    builders: Vec<Option<Builder>>,
}

#[derive(Default)]
struct Granule {
    hashes: HashSet<u64>,
    is_unknown: bool,
    extremes: Option<ArrayRef>,
    has_nulls: bool,
}

struct Builder {
    index: Arc<SkipIndex>,
    granule: Granule,
    granules: usize,
    /// The last may be unfinished.
    blocks: Vec<Vec<u8>>,
    written: Vec<(u64, u64)>,
}

impl IndexWriter {
    pub fn new(indexes: impl Iterator<Item = Arc<SkipIndex>>, granule_rows: usize) -> Self {
        let builder = |index| {
            Some(Builder {
                index,
                granule: Granule::default(),
                granules: 0,
                blocks: Vec::new(),
                written: Vec::new(),
            })
        };
        Self {
            directory: Directory { granule_rows, ..Directory::default() },
            rows: 0,
            builders: indexes.map(builder).collect(),
        }
    }

    /// Takes the next `rows`. An index for whose position `values` fails is left out of the part, whose rows are sound.
    pub fn add(&mut self, rows: usize, values: impl Fn(usize) -> Result<ArrayRef>) {
        let granule_rows = self.directory.granule_rows;
        for (position, slot) in self.builders.iter_mut().enumerate() {
            let add = |builder: &mut Builder| {
                let (values, mut start) = (values(position)?, 0);
                while start < rows {
                    let count = (granule_rows - (self.rows + start) % granule_rows).min(rows - start);
                    builder.add(values.slice(start, count))?;
                    start += count;
                    if (self.rows + start).is_multiple_of(granule_rows) {
                        builder.end_granule();
                    }
                }
                Result::<_>::Ok(())
            };
            slot.take_if(|builder| add(builder).is_err());
        }
        self.rows += rows;
    }

    pub fn write_if_large(&mut self, file: &mut ParquetWriter, out: &mut Vec<u8>) -> Result<()> {
        let held = self.builders.iter().flatten().flat_map(|builder| &builder.blocks).map(Vec::len);
        if held.sum::<usize>() >= HELD_BYTES {
            for builder in self.builders.iter_mut().flatten() {
                let unfinished = usize::from(!builder.granules.is_multiple_of(GRANULES_PER_BLOCK));
                builder.write(builder.blocks.len() - unfinished, file, out)?;
            }
        }
        Ok(())
    }

    pub fn finish(mut self, file: &mut ParquetWriter, out: &mut Vec<u8>) -> Result<()> {
        for mut builder in self.builders.into_iter().flatten() {
            if !self.rows.is_multiple_of(self.directory.granule_rows) {
                builder.end_granule();
            }
            builder.write(builder.blocks.len(), file, out)?;
            self.directory.blocks.insert(builder.index.id.clone(), builder.written);
        }
        let text = serde_json::to_string(&self.directory).ok().filter(|_| !self.directory.blocks.is_empty());
        text.into_iter().for_each(|text| file.add_to_footer(Directory::FOOTER_KEY, text));
        Ok(())
    }
}

impl Builder {
    fn add(&mut self, mut values: ArrayRef) -> Result<()> {
        let (kind, granule) = (self.index.kind, &mut self.granule);
        if kind == IndexKind::MinMax {
            granule.has_nulls |= values.null_count() > 0;
            granule.extremes = match (granule.extremes.take(), extremes(&values)) {
                (Some(earlier), Some(later)) => extremes(&concat(&[&earlier, &later])?),
                (_, first) => first,
            };
            return Ok(());
        }
        if values.as_list_opt::<i32>().is_some() {
            values = Lists::of(&values)?.elements;
        }
        let mut lowered = Vec::new();
        let add = |bytes: &[u8]| {
            granule.is_unknown |= kind != IndexKind::Values && folds_into_ascii(bytes);
            if !granule.is_unknown {
                each_hash(kind, bytes, [true; 2], &mut lowered, |hash| {
                    granule.is_unknown |= granule.hashes.len() >= MAX_HASHES;
                    granule.hashes.extend((!granule.is_unknown).then_some(hash));
                });
            }
        };
        granule.is_unknown |= !each_value(&values, add);
        Ok(())
    }

    fn end_granule(&mut self) {
        let summary = match self.index.kind {
            IndexKind::MinMax => self.bounds().unwrap_or_default(),
            _ if self.granule.is_unknown => bloom::FULL.to_vec(),
            _ => bloom::build(self.granule.hashes.iter().copied()),
        };
        let mut hashes = std::mem::take(&mut self.granule).hashes;
        hashes.clear();
        self.granule.hashes = hashes;
        let is_first = self.granules.is_multiple_of(GRANULES_PER_BLOCK);
        let mut block = self.blocks.pop_if(|_| !is_first).unwrap_or_default();
        block.extend((summary.len() as u32).to_le_bytes());
        block.extend(summary);
        self.blocks.push(block);
        self.granules += 1;
    }

    /// JSON with the least value, the greatest, and whether there are NULLs.
    fn bounds(&self) -> Option<Vec<u8>> {
        let extremes = self.granule.extremes.as_ref()?;
        let at = |row| {
            StoredValue(if extremes.is_valid(row) {
                column::value_at(&self.index.data_type, extremes, row)
            } else {
                Value::Null
            })
        };
        serde_json::to_vec(&(at(0), at(1), self.granule.has_nulls))
            .ok()
            .filter(|text| text.len() <= MAX_BOUND_BYTES)
    }

    fn write(&mut self, count: usize, file: &mut ParquetWriter, out: &mut Vec<u8>) -> Result<()> {
        for block in self.blocks.drain(..count) {
            let start = file.write_aside(&block, out)?;
            self.written.push((start, start + block.len() as u64));
        }
        Ok(())
    }
}
