//! GROUP BY with a LIMIT, in the order of a key or in none.
//!
//! Once a worker has enough groups up to some value of a key, no group beyond that value is needed, and all workers
//! drop its rows. The bound only ever tightens, so the groups within the last one are complete.

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, Scalar};
use arrow::compute::kernels::cmp;
use arrow::compute::{SortOptions, filter_record_batch, sort_limit};
use hothouse_core::Result;
use parking_lot::Mutex;

/// Which of an aggregation's groups its reader needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Hash)]
pub struct WantedGroups {
    pub count: usize,
    /// The position of the key by which they are sorted first, if any.
    pub key: Option<usize>,
    pub descending: bool,
}

pub(super) struct KeyBound {
    wanted: WantedGroups,
    key_count: usize,
    current: Mutex<Option<Bound>>,
}

#[derive(Clone)]
struct Bound {
    key: usize,
    last: Scalar<ArrayRef>,
}

impl KeyBound {
    pub fn new(wanted: WantedGroups, key_count: usize) -> Self {
        Self { wanted, key_count, current: Mutex::default() }
    }

    /// How many groups a table should have before it is cut, if `kept` were left the last time.
    pub fn next_cut(&self, kept: usize) -> usize {
        const MIN_GROUPS: usize = 1 << 14;
        kept.max(self.wanted.count).saturating_mul(4).max(MIN_GROUPS)
    }

    /// The rows within the bound. `key` gives their key at a position.
    pub fn narrow(&self, rows: &RecordBatch, key: impl Fn(usize) -> Result<ArrayRef>) -> Result<RecordBatch> {
        let Some(bound) = self.current.lock().clone() else { return Ok(rows.clone()) };
        Ok(filter_record_batch(rows, &self.within(&bound, &key(bound.key)?)?)?)
    }

    /// The same, for rows that start with the keys.
    pub fn narrow_groups(&self, groups: &RecordBatch) -> Result<RecordBatch> {
        self.narrow(groups, |key| Ok(groups.column(key).clone()))
    }

    /// Takes distinct groups. If no order is wanted, the first call settles on the key that leaves the fewest.
    pub fn tighten(&self, groups: &RecordBatch) -> Result<()> {
        let (WantedGroups { count, key, descending }, mut current) = (self.wanted, self.current.lock());
        let keys =
            current.as_ref().map(|bound| bound.key).or(key).map_or(0..self.key_count, |key| key..key + 1);
        let mut fewest = groups.num_rows();
        if let Some(bound) = &*current {
            fewest = self.within(bound, groups.column(bound.key))?.true_count();
        }
        for (key, values) in keys.map(|key| (key, groups.column(key))) {
            if values.data_type().is_nested() || values.len() - values.logical_null_count() < count {
                continue;
            }
            let first =
                sort_limit(values, Some(SortOptions { descending, nulls_first: false }), Some(count))?;
            let bound = Bound { key, last: Scalar::new(first.slice(count - 1, 1)) };
            let kept = self.within(&bound, values)?.true_count();
            if kept < fewest {
                (fewest, *current) = (kept, Some(bound));
            }
        }
        Ok(())
    }

    /// NULL is always within, wherever it sorts.
    fn within(&self, bound: &Bound, keys: &ArrayRef) -> Result<BooleanArray> {
        let compare = if self.wanted.descending { cmp::gt_eq } else { cmp::lt_eq };
        let (within, valid) = compare(keys, &bound.last)?.into_parts();
        Ok(valid.map_or(within.clone(), |valid| &within | &!valid.inner()).into())
    }
}
