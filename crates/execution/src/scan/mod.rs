//! The one scan of Parquet, for tables, `s3()` and `file()`.
//!
//! A [`Scan`] is planned into row ranges: the rows of a row group that its statistics do not rule out.
//! All partitions take ranges from one queue, which fetches ahead of them.
//!
//! - A scan may return rows that fail its filters, but never leaves out one that passes.
//! - A column comes from the columns cache if it is there; otherwise only its needed pages are fetched.
//! - A corrupt file is an error, never a panic.

mod decode;
mod file;
mod prune;
mod queue;
mod range;
mod ranges;
mod statistics;

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_core::{NamedType, Result, Settings};
use hothouse_formats::FormatOptions;
use hothouse_storage::Object;
pub use prune::{Bounds, Pruner};

use crate::{Batches, QueryContext, stream_source};
use file::OpenFile;
pub(crate) use file::footer;
pub(crate) use queue::Queue;
use range::RowRange;
use ranges::ROWS_PER_PARTITION;
pub(crate) use ranges::{RangeFacts, Ranges};

const PARALLEL_FOOTERS: usize = 64;

#[derive(Clone, Debug)]
pub struct Scan {
    /// Of the batches. It matches `columns` by position.
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub files: Vec<ScanFile>,
    /// Conditions over the names of `columns`. They serve only to skip rows.
    pub filters: Vec<Expr>,
    /// No more rows than this are needed.
    pub limit: Option<usize>,
    pub shared: Option<SharedParts>,
}

/// Says that a scan's files are parts on a disk that other servers reach too.
#[derive(Clone, Debug)]
pub struct SharedParts {
    pub disk: String,
    pub rows: u64,
}

/// A row group belongs to the slice of its file in which it begins.
pub(crate) fn slice_bytes(settings: &Settings) -> u64 {
    settings.distributed_plan_slice_bytes.max(4096)
}

#[derive(Clone, Debug)]
pub struct ScanFile {
    pub object: Object,
    /// One for each column of the scan.
    pub columns: Vec<ColumnSource>,
    /// The numbers of the slices to read, in order. `None` means all.
    pub slices: Option<Vec<u64>>,
}

/// Where a file has a column. What it stores is converted to the column's type.
#[derive(Clone, Debug)]
pub enum ColumnSource {
    /// A top-level column, in any case if no name is exact. Without one, the type's default value.
    Named(String),
    /// Among the top-level columns.
    Position(usize),
    /// One row, which stands for every row.
    Constant(ArrayRef),
}

/// What the ranges of a running scan share.
struct Shared {
    context: QueryContext,
    schema: SchemaRef,
    columns: Vec<NamedType>,
    options: FormatOptions,
}

impl Scan {
    /// Reads the footers now, and the rows on up to `max_threads` partitions when the plan runs.
    pub async fn plan(self, context: &QueryContext) -> Result<Arc<dyn ExecutionPlan>> {
        let ranges = self.open(context).await?;
        context.progress.add_rows_to_read(ranges.rows() as u64);
        let (schema, partitions) = (ranges.scan.schema.clone(), ranges.partitions());
        let queues = Queue::for_partitions(ranges, partitions);
        stream_source(context, schema, partitions, move |_| queues().batches())
    }

    /// The rows in the order of the files. They are not reported as read.
    pub async fn stream(self, context: &QueryContext) -> Result<Batches> {
        Ok(self.open(context).await?.queue().batches())
    }

    /// Fetches what the scan would decode, and so leaves it in the caches that its objects go through.
    pub async fn prefetch(self, context: &QueryContext) -> Result<()> {
        self.open(context).await?.queue().drain().await
    }

    /// Reads the footers, and prunes.
    pub(crate) async fn open(self, context: &QueryContext) -> Result<Ranges> {
        let Self { schema, columns, files, filters, limit, .. } = self;
        let pruner = Pruner::new(&columns, &filters);
        let memory = Some(context.memory().clone());
        let options = FormatOptions { memory, ..FormatOptions::new(&context.settings, context.time_zone()) };
        let shared = Arc::new(Shared { context: context.clone(), schema, columns, options });
        let mut wanted = limit.filter(|_| filters.is_empty()).unwrap_or(usize::MAX);
        // The first file is likely to satisfy a limit.
        let parallel = if wanted < ROWS_PER_PARTITION { 1 } else { PARALLEL_FOOTERS };
        let opening = files.into_iter().map(|file| OpenFile::open(shared.clone(), file).boxed());
        let mut files = stream::iter(opening.collect::<Vec<_>>()).buffered(parallel);
        let mut ranges = Vec::new();
        while wanted > 0
            && let Some(file) = files.try_next().await?
        {
            context.check_cancelled()?;
            for mut range in RowRange::of_file(&shared, &file, &pruner)? {
                range.truncate(wanted);
                wanted -= range.rows();
                ranges.extend((range.rows() > 0).then_some(range));
            }
        }
        Ok(Ranges { scan: shared, ranges: ranges.into() })
    }
}
