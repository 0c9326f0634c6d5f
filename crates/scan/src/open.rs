//! Opens a scan: reads its footers, and prunes it to row ranges.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, ExecutionContext, once_per_run, stream_source};
use hothouse_core::Result;
use hothouse_formats::FormatOptions;

use crate::file::OpenFile;
use crate::range::RowRange;
use crate::ranges::ROWS_PER_PARTITION;
use crate::scan::ScanState;
use crate::{ColumnSource, Pruner, Queue, Ranges, Scan};

const PARALLEL_FOOTERS: usize = 64;

impl Scan {
    /// Reads the footers now, and the rows on up to `max_threads` partitions when the plan runs.
    pub async fn plan(self, context: &ExecutionContext) -> Result<Arc<dyn ExecutionPlan>> {
        let ranges = self.open(context).await?;
        context.progress.add_rows_to_read(ranges.rows() as u64);
        let (schema, partitions) = (ranges.scan.schema.clone(), ranges.partitions());
        let queues = once_per_run(partitions, move || ranges.queue());
        stream_source(context, schema, partitions, move |_| queues().batches())
    }

    /// Streams the rows in file order, without recording them as read.
    pub async fn stream(self, context: &ExecutionContext) -> Result<Batches> {
        Ok(self.open(context).await?.queue().batches())
    }

    /// The same, holding only a few times `max_bytes` at once, or a page of each column.
    pub async fn stream_within(self, context: &ExecutionContext, max_bytes: u64) -> Result<Batches> {
        let Ranges { scan, ranges } = self.open(context).await?;
        let pieces = ranges.iter().flat_map(|range| range.split(max_bytes)).collect();
        Ok(Queue::new(scan, pieces, max_bytes).batches())
    }

    /// Fetches the scan's bytes into the caches, without decoding them.
    pub async fn prefetch(self, context: &ExecutionContext) -> Result<()> {
        self.open(context).await?.queue().drain().await
    }

    /// Reads the footers, and prunes.
    pub async fn open(self, context: &ExecutionContext) -> Result<Ranges> {
        let Self { schema, columns, files, filters, limit, .. } = self;
        let pruner = Pruner::new(&columns, &filters);
        // Only files from outside have their columns found by name.
        let trusts_states = !files
            .iter()
            .flat_map(|file| &file.columns)
            .any(|source| matches!(source, ColumnSource::Named(_)));
        let options =
            FormatOptions { trusts_states, ..FormatOptions::new(&context.settings, context.time_zone()) };
        let shared = Arc::new(ScanState { context: context.clone(), schema, columns, options });
        let mut wanted = limit.filter(|_| filters.is_empty()).unwrap_or(usize::MAX);
        // The first file is likely to satisfy a limit.
        let parallel = if wanted < ROWS_PER_PARTITION { 1 } else { PARALLEL_FOOTERS };
        let opening = files
            .into_iter()
            .enumerate()
            .map(|(position, file)| OpenFile::open(shared.clone(), position, file).boxed());
        let mut files = stream::iter(opening.collect::<Vec<_>>()).buffered(parallel);
        let mut ranges = Vec::new();
        while wanted > 0
            && let Some(file) = files.try_next().await?
        {
            context.check_cancelled()?;
            for mut range in RowRange::of_file(&shared, &file, &pruner)? {
                wanted -= range.truncate(wanted);
                ranges.extend((range.rows() > 0).then_some(range));
            }
        }
        Ok(Ranges { scan: shared, ranges: ranges.into() })
    }
}
