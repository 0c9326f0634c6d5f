//! What a scan knows of its reader, and learns of its filter.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;

/// So many batches or ranges say something of the rest.
pub(crate) const SAMPLE: usize = 4;

/// What the reader of a scan can take, and what it wants.
#[derive(Clone, Default)]
pub struct Reading {
    /// Strings may come as codes into a dictionary, whatever the schema says.
    pub keeps_dictionaries: bool,
    pub prewhere: Option<Arc<Prewhere>>,
}

pub struct Prewhere {
    /// Positions among the scan's.
    pub(crate) columns: Vec<usize>,
    pub(crate) may_pass: Box<dyn Fn(&RecordBatch) -> bool + Send + Sync>,
    pub(crate) batches: Tally,
    pub(crate) ranges: Tally,
    pub(crate) skipped_rows: AtomicUsize,
}

#[derive(Default)]
pub(crate) struct Tally {
    seen: AtomicUsize,
    passing: AtomicUsize,
}

impl Tally {
    pub fn add(&self, seen: usize, passing: usize) {
        self.seen.fetch_add(seen, Relaxed);
        self.passing.fetch_add(passing, Relaxed);
    }

    /// Whether under one in `divisor` passed. `None` until `sample` were seen.
    pub fn is_below(&self, divisor: usize, sample: usize) -> Option<bool> {
        let seen = self.seen.load(Relaxed);
        (seen >= sample).then(|| self.passing.load(Relaxed) * divisor < seen)
    }
}

impl Prewhere {
    /// `may_pass` gets batches of `columns`, with deleted rows too, and says whether any row of one may be wanted.
    pub fn new(columns: Vec<usize>, may_pass: impl Fn(&RecordBatch) -> bool + Send + Sync + 'static) -> Self {
        let (batches, ranges) = Default::default();
        Self { columns, may_pass: Box::new(may_pass), batches, ranges, skipped_rows: 0.into() }
    }

    /// They were recorded as read.
    pub fn skipped_rows(&self) -> usize {
        self.skipped_rows.load(Relaxed)
    }

    /// The filter runs twice on the batches that pass.
    pub(crate) fn pays(&self) -> bool {
        self.batches.is_below(2, SAMPLE * SAMPLE).unwrap_or(true)
    }

    /// Whether the other columns are so seldom needed that they are not fetched ahead.
    pub(crate) fn is_rare(&self) -> bool {
        self.ranges.is_below(8, SAMPLE).unwrap_or(false)
    }
}
