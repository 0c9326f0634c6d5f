//! A scan's row ranges, for a reader that wants them one by one.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};
use arrow::compute::{concat, take};
use hothouse_storage::guard_parquet;
use itertools::Itertools;
use parquet::file::metadata::ParquetMetaData;

use crate::queue::Queue;
use crate::range::{RowRange, overlaps};
use crate::reading::Reading;
use crate::scan::ScanState;
use crate::statistics::row_group_bounds;

/// Fewer rows are not worth another thread, and one thread keeps them in order.
pub const ROWS_PER_PARTITION: usize = 100_000;

/// The ranges that pruning left, in the order of the files.
pub struct Ranges {
    pub(crate) scan: Arc<ScanState>,
    pub(crate) ranges: Arc<[RowRange]>,
}

/// Some rows of one of a scan's files.
#[derive(Clone, Debug)]
pub struct FileRows {
    /// The index among the scan's files.
    pub file: usize,
    /// Row numbers: sorted, disjoint and non-empty.
    pub spans: Vec<Range<usize>>,
}

impl Ranges {
    pub fn rows(&self) -> usize {
        self.ranges.iter().map(RowRange::rows).sum()
    }

    /// A few ranges from the start, the middle and the end.
    #[must_use]
    pub fn sample(&self) -> Self {
        let count = self.ranges.len();
        self.select(
            [0, count / 2, count.saturating_sub(1)].into_iter().filter(|&position| position < count).dedup(),
        )
    }

    /// The least and the greatest value of a column in each range, if all are known.
    pub fn bounds(&self, column: usize) -> Option<[ArrayRef; 2]> {
        let mut ends = [Vec::new(), Vec::new()];
        for ranges in self.ranges.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file)) {
            let file = &ranges[0].file;
            let bounds =
                guard_parquet(&file.object, || Ok(row_group_bounds(&self.scan, file, column))).ok()??;
            let row_groups = UInt32Array::from_iter_values(ranges.iter().map(|range| range.row_group as u32));
            for (ends, own) in ends.iter_mut().zip([bounds.min, bounds.max]) {
                ends.push(take(&own, &row_groups, None).ok().filter(|own| own.null_count() == 0)?);
            }
        }
        let [least, greatest] = ends.map(|ends| concat(&ends.iter().map(AsRef::as_ref).collect_vec()).ok());
        Some([least?, greatest?])
    }

    /// How many threads are worth using.
    pub fn partitions(&self) -> usize {
        self.scan
            .context
            .settings
            .threads()
            .min(self.ranges.len())
            .min(self.rows() / ROWS_PER_PARTITION)
            .max(1)
    }

    #[must_use]
    pub fn select(&self, positions: impl Iterator<Item = usize>) -> Self {
        Self {
            scan: self.scan.clone(),
            ranges: positions.map(|position| self.ranges[position].clone()).collect(),
        }
    }

    /// The rows of each file that has any, with its footer.
    pub fn files(&self) -> impl Iterator<Item = (FileRows, &ParquetMetaData)> {
        self.ranges.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file)).map(|ranges| {
            let file = &ranges[0].file;
            let spans = ranges.iter().flat_map(|range| {
                let first = file.first_rows[range.row_group];
                range.spans.iter().map(move |span| first + span.start..first + span.end)
            });
            (FileRows { file: file.position, spans: spans.collect() }, &**file.footer.metadata())
        })
    }

    /// Narrows them to exactly these rows. `files` are in order.
    #[must_use]
    pub fn within(&self, files: &[FileRows]) -> Self {
        let mut ranges = Vec::new();
        for FileRows { file, spans: wanted } in files {
            let start = self.ranges.partition_point(|range| range.file.position < *file);
            for range in self.ranges[start..].iter().take_while(|range| range.file.position == *file) {
                let first = range.file.first_rows[range.row_group];
                let spans = range
                    .spans
                    .iter()
                    .flat_map(|span| overlaps(wanted, first + span.start..first + span.end));
                let spans = spans.map(|span| span.start - first..span.end - first).collect_vec();
                ranges.extend((!spans.is_empty()).then(|| RowRange { spans, ..range.clone() }));
            }
        }
        Self { scan: self.scan.clone(), ranges: ranges.into() }
    }

    #[must_use]
    pub fn read_as(self, reading: Reading) -> Self {
        Self { scan: Arc::new(ScanState { reading, ..Arc::unwrap_or_clone(self.scan) }), ..self }
    }

    /// The rows that were read and left out, by a [`crate::Prewhere`].
    pub fn skipped_rows(&self) -> usize {
        self.scan.reading.prewhere.as_ref().map_or(0, |prewhere| prewhere.skipped_rows())
    }

    pub fn queue(&self) -> Queue {
        self.queue_within(u64::MAX)
    }

    /// One that stops fetching ahead at `max_bytes`.
    pub fn queue_within(&self, max_bytes: u64) -> Queue {
        Queue::new(self.scan.clone(), self.ranges.clone(), max_bytes)
    }
}
