//! Filters first, and decodes the other columns after: only in the batches that have a passing row.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use hothouse_context::estimated_bytes;
use hothouse_core::Result;

use crate::decode::RangeReader;
use crate::range::{join_spans, overlaps};
use crate::reading::{Prewhere, SAMPLE, Tally};

impl Prewhere {
    /// What is left of the spans of `reader`, which has the filter's columns.
    pub(crate) fn narrow(&self, mut reader: RangeReader) -> Result<Vec<Range<usize>>> {
        let (spans, own, mut kept) = (reader.range.spans.clone(), Tally::default(), Vec::new());
        while let Some((rows, batch)) = reader.next_whole_batch()? {
            let wanted: usize = overlaps(&spans, rows.clone()).map(|span| span.len()).sum();
            let passes = (self.may_pass)(&batch);
            [&own, &self.batches].into_iter().for_each(|tally| tally.add(1, passes.into()));
            if !passes {
                self.skipped_rows.fetch_add(wanted, Relaxed);
                reader
                    .scan
                    .context
                    .record_read(wanted, estimated_bytes(&batch) * wanted / batch.num_rows())?;
            } else if own.is_below(2, SAMPLE) == Some(false) {
                kept.extend(overlaps(&spans, rows.start..usize::MAX));
                break;
            } else {
                kept.extend(overlaps(&spans, rows));
            }
        }
        self.ranges.add(1, (!kept.is_empty()).into());
        Ok(join_spans(kept))
    }
}
