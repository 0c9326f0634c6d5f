//! Opens a scan: reads its footers, and prunes it to row ranges.

use std::sync::Arc;

use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, ExecutionContext, once_per_run, stream_source};
use hothouse_core::{Result, Settings};
use hothouse_formats::FormatOptions;
use hothouse_storage::{TimeSpan, footer_value, guard_parquet};
use itertools::Itertools;

use crate::file::OpenFile;
use crate::range::{RowRange, narrow_to};
use crate::ranges::ROWS_PER_PARTITION;
use crate::scan::ScanState;
use crate::statistics::row_group_bounds;
use crate::{
    ColumnSource, IndexPruner, Pruner, Queue, Ranges, Reading, Scan, ScanOrigin, Search, over_containers,
};

const PARALLEL_FOOTERS: usize = 64;

impl Scan {
    /// Reads the footers now, and the rows on up to `max_threads` partitions when the plan runs.
    pub async fn plan(self, context: &ExecutionContext) -> Result<Arc<dyn ExecutionPlan>> {
        self.open(context).await?.plan()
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
        let (shared, pruner) = (self.state(context), Pruner::new(&self.columns, &self.filters));
        let search = self
            .filters
            .iter()
            .rev()
            .find_map(|filter| Search::of_filter(filter, &self.columns))
            .map(Arc::new);
        let search = search.filter(|_| context.settings.input_format_parquet_filter_push_down);
        let mut wanted = self.limit.filter(|_| self.filters.is_empty()).unwrap_or(usize::MAX);
        // The first file is likely to satisfy a limit.
        let parallel = if wanted < ROWS_PER_PARTITION { 1 } else { PARALLEL_FOOTERS };
        let indexes = self.index_pruner(&self.filters, &context.settings);
        let open = async |position, file| {
            let file = OpenFile::open(shared.clone(), position, file).await?;
            let search = search.as_ref().filter(|search| file.run_starts(search.column).is_some());
            ranges_of(&shared, &file, &pruner, search.cloned(), indexes.as_ref()).await
        };
        let opening = self.files.into_iter().enumerate().map(|(position, file)| open(position, file).boxed());
        let (mut files, mut ranges) = (stream::iter(opening.collect_vec()).buffered(parallel), Vec::new());
        while wanted > 0
            && let Some(own) = files.try_next().await?
        {
            for mut range in own {
                wanted -= range.truncate(wanted);
                ranges.extend((range.rows() > 0).then_some(range));
            }
        }
        Ok(Ranges { scan: shared.clone(), ranges: ranges.into() })
    }

    fn state(&self, context: &ExecutionContext) -> Arc<ScanState> {
        // Only files from outside have their columns found by name.
        let mut sources = self.files.iter().flat_map(|file| &file.columns);
        let is_stored =
            !sources.any(|source| matches!(source, ColumnSource::Named(_) | ColumnSource::Field(_)));
        let options =
            FormatOptions { is_stored, ..FormatOptions::new(&context.settings, context.time_zone()) };
        let (schema, columns) = (self.schema.clone(), self.columns.clone());
        let (origin, reading) = (self.origin.clone(), Reading::default());
        Arc::new(ScanState { context: context.clone(), schema, columns, options, origin, reading })
    }

    /// For conditions over the names of its columns.
    pub fn index_pruner(&self, filters: &[Expr], settings: &Settings) -> Option<IndexPruner> {
        let ScanOrigin { indexes, elements, .. } = &*self.origin;
        IndexPruner::new(
            Some(indexes).filter(|own| !own.is_empty())?,
            &over_containers(filters, elements),
            settings,
        )
    }
}

/// What all kinds of pruning leave of a file.
async fn ranges_of(
    scan: &ScanState,
    file: &Arc<OpenFile>,
    pruner: &Pruner,
    search: Option<Arc<Search>>,
    indexes: Option<&IndexPruner>,
) -> Result<Vec<RowRange>> {
    scan.context.check_cancelled()?;
    let mut ranges = RowRange::of_file(scan, file, pruner)?;
    search.map(|search| narrow_to(&search, scan, &mut ranges)).transpose()?;
    ranges.retain(|range| range.rows() > 0);
    if let Some(indexes) = indexes {
        indexes.narrow(scan, &mut ranges).await?;
    }
    Ok(ranges)
}

impl Ranges {
    pub fn plan(self) -> Result<Arc<dyn ExecutionPlan>> {
        let (scan, partitions) = (self.scan.clone(), self.partitions());
        scan.context.progress.add_rows_to_read(self.rows() as u64);
        let queues = once_per_run(partitions, move || self.queue());
        stream_source(&scan.context, scan.schema.clone(), partitions, move |_| queues().batches())
    }
}

/// A scan's files, for a reader that needs only some of them. They are named by their positions.
pub struct ScanFiles<'a> {
    state: Arc<ScanState>,
    scan: &'a Scan,
    opened: Vec<Option<Arc<OpenFile>>>,
}

impl<'a> ScanFiles<'a> {
    pub fn new(scan: &'a Scan, context: &ExecutionContext) -> Self {
        Self { state: scan.state(context), scan, opened: vec![None; scan.files.len()] }
    }

    /// Reads the footers that are not read yet. The other methods know only of such files.
    pub async fn open(&mut self, positions: Vec<usize>) -> Result<()> {
        let missing = positions.into_iter().filter(|position| self.opened[*position].is_none());
        let open = |position: usize| {
            OpenFile::open(self.state.clone(), position, self.scan.files[position].clone()).boxed()
        };
        let mut files = stream::iter(missing.map(open).collect_vec()).buffer_unordered(PARALLEL_FOOTERS);
        while let Some(file) = files.try_next().await? {
            self.state.context.check_cancelled()?;
            let position = file.position;
            self.opened[position] = Some(file);
        }
        Ok(())
    }

    pub fn rows(&self, file: usize) -> u64 {
        self.opened[file].as_ref().map_or(0, |file| file.footer.metadata().file_metadata().num_rows() as u64)
    }

    pub fn footer_value(&self, file: usize, key: &str) -> Option<&str> {
        footer_value(self.opened[file].as_ref()?.footer.metadata(), key)
    }

    /// The bounds of a column that is stored as integers.
    pub fn span(&self, file: usize, column: usize) -> Option<TimeSpan> {
        let trusts_statistics = self.state.context.settings.input_format_parquet_filter_push_down;
        let file = self.opened[file].as_ref().filter(|_| trusts_statistics)?;
        let bounds =
            guard_parquet(&file.object, || Ok(row_group_bounds(&self.state, file, column))).ok()??;
        bounds.spans().into_iter().try_fold(TimeSpan::EMPTY, |all, span| Some(all.hull(span?)))
    }

    /// The rows of these files that may pass `filters` and their search. `wanted` is in order.
    pub async fn ranges(&self, filters: &[Expr], wanted: Vec<(usize, Option<Search>)>) -> Result<Ranges> {
        let pruner = Pruner::new(&self.state.columns, filters);
        let indexes = self.scan.index_pruner(filters, &self.state.context.settings);
        let of_file = |(file, search): (usize, Option<Search>)| {
            let file = self.opened[file].as_ref()?;
            Some(ranges_of(&self.state, file, &pruner, search.map(Arc::new), indexes.as_ref()).boxed())
        };
        let all = stream::iter(wanted.into_iter().filter_map(of_file).collect_vec())
            .buffered(PARALLEL_FOOTERS)
            .try_concat()
            .await?;
        Ok(Ranges { scan: self.state.clone(), ranges: all.into() })
    }
}
