//! Rows, with their keys beside them.

use std::cmp::Ordering;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, make_comparator};
use arrow::compute::{SortColumn, concat, concat_batches, take, take_arrays};
use hothouse_core::Result;
use hothouse_core::sharing::{detach, detach_batch};
use hothouse_execution::sorter::{Runs, Sorter};
use itertools::Itertools;

use crate::spec::keys::Key;

/// The columns of a key. Without any, all rows are equal.
#[derive(Clone, Debug)]
pub struct Keys(pub Vec<SortColumn>);

#[derive(Clone, Debug)]
pub struct Keyed {
    pub rows: RecordBatch,
    pub keys: Keys,
}

impl Keys {
    /// `columns` are the values of the first expressions of `key`.
    pub fn new(key: &Key, columns: Vec<ArrayRef>) -> Self {
        let column = |(values, options): (_, &_)| SortColumn { values, options: Some(*options) };
        Self(columns.into_iter().zip(&key.directions).map(column).collect())
    }

    pub fn of(key: &Key, batch: &RecordBatch) -> Result<Self> {
        Ok(Self::new(key, key.columns(batch)?))
    }

    /// Compares a row of these with a row of `other`, by as many columns as both have.
    pub fn comparator(&self, other: &Self) -> Result<impl Fn(usize, usize) -> Ordering + use<>> {
        let pairs = self.0.iter().zip(&other.0);
        let columns = pairs
            .map(|(own, other)| make_comparator(&own.values, &other.values, own.options.unwrap_or_default()));
        let columns: Vec<_> = columns.try_collect()?;
        Ok(move |own, other| {
            columns
                .iter()
                .map(|compare| compare(own, other))
                .find(|order| order.is_ne())
                .unwrap_or(Ordering::Equal)
        })
    }

    /// The keys of some rows. They keep no other row's memory alive.
    pub fn copied(&self, rows: Range<usize>) -> Result<Self> {
        self.map(|_, values| detach(&values.slice(rows.start, rows.len())))
    }

    fn map(&self, mut change: impl FnMut(usize, &ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        let column =
            |(index, own): (_, &SortColumn)| Ok(SortColumn { values: change(index, &own.values)?, ..*own });
        self.0.iter().enumerate().map(column).collect::<Result<_>>().map(Self)
    }
}

impl Keyed {
    pub fn of(key: &Key, rows: RecordBatch) -> Result<Self> {
        Ok(Self { keys: Keys::of(key, &rows)?, rows })
    }

    /// There must be at least one piece.
    pub fn concat(pieces: &[Self]) -> Result<Self> {
        if let [only] = pieces {
            return Ok(only.clone());
        }
        let column = |index: usize| {
            pieces.iter().map(|piece| &*piece.keys.0[index].values).collect::<Vec<&dyn Array>>()
        };
        Ok(Self {
            rows: concat_batches(pieces[0].rows.schema_ref(), pieces.iter().map(|piece| &piece.rows))?,
            keys: pieces[0].keys.map(|index, _| Ok(concat(&column(index))?))?,
        })
    }

    pub fn count(&self) -> usize {
        self.rows.num_rows()
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let column =
            |own: &SortColumn| SortColumn { values: own.values.slice(rows.start, rows.len()), ..*own };
        Self {
            rows: self.rows.slice(rows.start, rows.len()),
            keys: Keys(self.keys.0.iter().map(column).collect()),
        }
    }

    pub fn take(&self, rows: &[u32]) -> Result<Self> {
        let positions = UInt32Array::from(rows.to_vec());
        let keys = self.keys.map(|_, values| Ok(take(values, &positions, None)?))?;
        Ok(Self { rows: take_rows(&self.rows, rows.to_vec())?, keys })
    }

    /// A copy that keeps no other row's memory alive.
    pub fn detached(&self) -> Result<Self> {
        Ok(Self { rows: detach_batch(&self.rows)?, keys: self.keys.copied(0..self.count())? })
    }

    pub fn runs(&self) -> Result<Runs> {
        Ok(Sorter::new(&self.keys.0)?.sort((0..self.count() as u32).collect()))
    }

    /// How many of these sorted rows compare with the row `at` of `bound` as `is_before` asks.
    pub fn count_before(&self, bound: &Keys, at: usize, is_before: fn(Ordering) -> bool) -> Result<usize> {
        let (compare, mut low, mut high) = (self.keys.comparator(bound)?, 0, self.count());
        while low < high {
            let middle = low.midpoint(high);
            if is_before(compare(middle, at)) { low = middle + 1 } else { high = middle }
        }
        Ok(low)
    }
}

/// Copies nothing if the rows are adjacent. The batch may have no columns.
pub fn take_rows(batch: &RecordBatch, rows: Vec<u32>) -> Result<RecordBatch> {
    if rows.windows(2).all(|pair| pair[0] + 1 == pair[1]) {
        return Ok(batch.slice(rows.first().map_or(0, |first| *first as usize), rows.len()));
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
    let columns = take_arrays(batch.columns(), &UInt32Array::from(rows), None)?;
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}
