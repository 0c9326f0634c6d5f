//! The rows of a dictionary or a Join table, indexed for `dictGet` and `joinGet`.

mod hierarchy;
mod keys;
mod prefixes;
mod ranges;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{concat, take};
use hothouse_core::memory::{self, MemoryTracker, Reservation, Usage};
use hothouse_core::sharing::{array_bytes, detach, reserve_unshared};
use hothouse_core::{Header, NamedType, Result, bail};

pub use self::hierarchy::Hierarchy;
use self::keys::{KeyIndex, NOT_FOUND};
use self::prefixes::PrefixIndex;
use self::ranges::RangeIndex;

/// More than any index takes for a row while it is built, besides the bytes of the key.
const MAX_INDEX_BYTES_PER_ROW: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One row for each key: the first, or the last.
    Hashed { keeps_last: bool },
    /// The two columns after the key are the bounds of a range. Of the ranges that match, the least wins, or the greatest.
    RangeHashed { prefers_greatest: bool },
    /// The key is a network such as `10.0.0.0/8`. The longest prefix that matches an address wins.
    IpTrie,
}

#[derive(Clone, Debug)]
pub struct Structure {
    /// The key, the bounds of a range if there is one, and the attributes.
    pub header: Header,
    pub key_count: usize,
    pub layout: Layout,
    /// The position in `header` of the HIERARCHICAL attribute.
    pub parent: Option<usize>,
}

/// Never changes: a reload makes another.
pub struct Dictionary {
    /// Differs wherever the rows may. Calls carry it as an argument, so that it is in every cache key.
    pub id: String,
    pub structure: Structure,
    /// Each ends with one more row, which holds the default values.
    columns: Vec<ArrayRef>,
    index: Index,
    hierarchy: Option<Hierarchy>,
    bytes: usize,
    /// How many keys were looked for, and how many of them were found.
    counts: [AtomicU64; 2],
    _memory: Reservation,
}

enum Index {
    Keys(KeyIndex),
    Ranges(RangeIndex),
    Prefixes(PrefixIndex),
}

impl Structure {
    pub fn keys(&self) -> &[NamedType] {
        &self.header[..self.key_count]
    }

    /// The columns of a range's bounds, or none.
    pub fn range(&self) -> &[NamedType] {
        let count = if matches!(self.layout, Layout::RangeHashed { .. }) { 2 } else { 0 };
        &self.header[self.key_count..][..count]
    }

    pub fn attributes(&self) -> &[NamedType] {
        &self.header[self.key_count + self.range().len()..]
    }

    /// The position of an attribute in `header`.
    pub fn attribute(&self, name: &str) -> Option<usize> {
        self.header.position(name).filter(|position| *position >= self.key_count + self.range().len())
    }
}

impl Dictionary {
    /// `batches` and the one row of `defaults` match the header by position. Rows with a NULL in the key are left out.
    /// `owner` holds the memory for as long as the dictionary lives.
    pub fn new(
        id: String,
        structure: Structure,
        batches: &[RecordBatch],
        defaults: &RecordBatch,
        owner: &Arc<MemoryTracker>,
    ) -> Result<Self> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if rows >= NOT_FOUND as usize {
            bail!(TooManyRows, "A dictionary has fewer than {NOT_FOUND} rows");
        }
        let whole_column = |position: usize| {
            let parts = || batches.iter().chain([defaults]).map(|batch| batch.column(position));
            memory::check()?;
            memory::reserve(parts().map(array_bytes).sum::<usize>() as u64)?;
            let whole = concat(&parts().map(AsRef::as_ref).collect::<Vec<&dyn Array>>())?;
            reserve_unshared([&whole]).map(|()| whole)
        };
        let indexed = (0..structure.key_count + structure.range().len())
            .map(|position| Ok(whole_column(position)?.slice(0, rows)))
            .collect::<Result<Vec<_>>>()?;
        let key_bytes: usize = indexed.iter().map(array_bytes).sum();
        let building = owner.hold(Usage::Held, (rows * MAX_INDEX_BYTES_PER_ROW + 2 * key_bytes) as u64)?;
        let (index, mut kept) = memory::charge_to_server(|| Index::new(&structure, &indexed))?;
        drop((indexed, building));
        let mut bytes = index.bytes();
        let mut held = owner.hold(Usage::Held, bytes as u64)?;

        kept.push(rows as u32);
        let (kept, mut columns) = (UInt32Array::from(kept), Vec::new());
        for position in 0..structure.header.len() {
            let column = take(&whole_column(position)?, &kept, None)?;
            held.try_grow(array_bytes(&column) as u64)?;
            bytes += array_bytes(&column);
            columns.push(memory::charge_to_server(|| detach(&column))?);
        }
        let mut hierarchy = None;
        if let Some(parent) = structure.parent {
            held.try_grow((kept.len() * Hierarchy::BYTES_PER_ROW) as u64)?;
            bytes += kept.len() * Hierarchy::BYTES_PER_ROW;
            hierarchy = Some(memory::charge_to_server(|| Hierarchy::new(&columns[0], &columns[parent]))?);
        }
        Ok(Self {
            id,
            structure,
            columns,
            index,
            hierarchy,
            bytes,
            counts: Default::default(),
            _memory: held,
        })
    }

    pub fn row_count(&self) -> usize {
        self.columns[0].len() - 1
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Without the row of defaults.
    pub fn rows(&self) -> Result<RecordBatch> {
        let columns = self.columns.iter().map(|column| column.slice(0, self.row_count()));
        self.structure.header.batch(columns.collect(), self.row_count())
    }

    /// With the default value last, at [`Self::row_count`].
    pub fn column(&self, position: usize) -> &ArrayRef {
        &self.columns[position]
    }

    pub fn hierarchy(&self) -> Option<&Hierarchy> {
        self.hierarchy.as_ref()
    }

    /// The row for each key, or [`Self::row_count`] if there is none. `keys` has the types of the key's columns, and
    /// then the point in a range; for an IP trie it is one column of IPv4 or IPv6 addresses.
    pub fn find(&self, keys: &[ArrayRef]) -> Result<Vec<u32>> {
        let mut rows = match &self.index {
            Index::Keys(index) => index.find(keys)?,
            Index::Ranges(index) => index.find(keys)?,
            Index::Prefixes(index) => index.find(&keys[0])?,
        };
        let missing = self.row_count() as u32;
        rows.iter_mut().for_each(|row| *row = missing.min(*row));
        for nulls in keys.iter().filter_map(Array::nulls) {
            (!nulls.inner()).set_indices().for_each(|row| rows[row] = missing);
        }
        self.counts[0].fetch_add(rows.len() as u64, Relaxed);
        self.counts[1].fetch_add(rows.iter().filter(|row| **row != missing).count() as u64, Relaxed);
        Ok(rows)
    }

    pub fn query_count(&self) -> u64 {
        self.counts[0].load(Relaxed)
    }

    pub fn found_rate(&self) -> f64 {
        self.counts[1].load(Relaxed) as f64 / self.query_count().max(1) as f64
    }
}

impl Index {
    /// Also gives the rows to keep, in the order in which the index numbers them.
    fn new(structure: &Structure, columns: &[ArrayRef]) -> Result<(Self, Vec<u32>)> {
        match structure.layout {
            Layout::Hashed { keeps_last } => {
                let (index, numbers) = KeyIndex::new(columns)?;
                let mut kept = Vec::new();
                for (row, number) in (0..).zip(numbers).filter(|(_, number)| *number != NOT_FOUND) {
                    match kept.get_mut(number as usize) {
                        None => kept.push(row),
                        Some(earlier) if keeps_last => *earlier = row,
                        Some(_) => {}
                    }
                }
                Ok((Self::Keys(index), kept))
            }
            Layout::RangeHashed { prefers_greatest } => {
                RangeIndex::new(columns, prefers_greatest).map(|(index, kept)| (Self::Ranges(index), kept))
            }
            Layout::IpTrie => {
                PrefixIndex::new(&columns[0]).map(|(index, kept)| (Self::Prefixes(index), kept))
            }
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Keys(index) => index.bytes(),
            Self::Ranges(index) => index.bytes(),
            Self::Prefixes(index) => index.bytes(),
        }
    }
}

impl fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Dictionary({})", self.id)
    }
}
