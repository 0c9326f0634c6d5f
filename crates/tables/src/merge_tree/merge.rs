//! Merges neighbouring parts into one.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Event, Metric, Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::Partition;
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};

use super::activity::Activity;
use super::merged_rows::{self, Origins};
use super::part_file::PartWriter;
use super::policy::MAX_PARTS;
use super::{MAX_ATTEMPTS, MergeTree, Snapshot};
use crate::spec::keys::TableKeys;

/// A merge of more rows does not remember where each came from, so a DELETE in its sources makes it start over.
const MAX_TRACED_ROWS: u64 = 64 << 20;

#[derive(Clone, Debug, Default)]
pub struct Optimize {
    pub partition: Option<Partition>,
    /// Also rewrite a partition's only part.
    pub is_final: bool,
    pub deduplicate: bool,
    /// Drop the rows of a ReplacingMergeTree that are marked as deleted.
    pub cleanup: bool,
}

impl MergeTree {
    /// When stopping, waits until no merge can commit.
    pub async fn set_merges_stopped(&self, stopped: bool) {
        self.merges_are_stopped.store(stopped, Ordering::SeqCst);
        if stopped {
            self.activities.wait_for_merges(|_| true).await;
        }
    }

    pub(super) fn check_merges_allowed(&self) -> Result<()> {
        if self.merges_are_stopped.load(Ordering::SeqCst) {
            bail!(Aborted, "Merges of the table are stopped");
        }
        Ok(())
    }

    /// The parts as they are now, unless one is gone.
    fn find_all(&self, parts: &[Arc<Part>]) -> Option<Vec<Arc<Part>>> {
        let state = self.stored.current();
        parts.iter().map(|part| state.find(part).cloned()).collect()
    }
}

impl Snapshot {
    /// How many of `parts` one merge can read side by side. Each takes at least a few pages of every column.
    pub(super) fn merge_width(&self, context: &QueryContext, parts: &[Arc<Part>]) -> usize {
        const PAGE_BYTES: u64 = 1 << 20;
        const ALLOWANCE_DIVISOR: u64 = 16;
        let page_bytes = |part: &Arc<Part>| -> u64 {
            let pages = part.rows.div_ceil(self.spec.settings.index_granularity).max(1);
            let bytes = part.columns.iter().map(|column| column.uncompressed_bytes);
            bytes.map(|bytes| (bytes / pages).min(PAGE_BYTES).max(bytes / part.rows.max(1))).sum()
        };
        let each = parts.iter().map(page_bytes).max().unwrap_or(0).max(1);
        (context.memory.allowance() / ALLOWANCE_DIVISOR / each).clamp(2, MAX_PARTS as u64) as usize
    }

    /// Merges the sources of `activity`, which this server has claimed. False if one of them was replaced first, or
    /// the table altered.
    pub(super) async fn merge(
        &self,
        context: &QueryContext,
        activity: &Arc<Activity>,
        request: &Optimize,
    ) -> Result<bool> {
        let _running = context.engine.metrics.track(Metric::Merge);
        let work = Box::pin(self.write_and_commit(context, activity, request));
        let has_merged = self.table.keeping_claim(&activity.sources, work).await?;
        context.events.increment(if has_merged { Event::Merge } else { Event::MergesDiscarded });
        context.events.add(Event::MergedRows, activity.rows_read.load(Ordering::Relaxed));
        Ok(has_merged)
    }

    async fn write_and_commit(
        &self,
        context: &QueryContext,
        activity: &Arc<Activity>,
        request: &Optimize,
    ) -> Result<bool> {
        let (sources, like) = (&activity.sources, Part::succeeding(&activity.sources));
        let context = &self.keeping_cached(context, sources).await;
        let writer = PartWriter::new(context, &self.table).await?;
        let key = TableKeys::of(context, &self.spec).await?.sorting.clone();
        let open = |part: &Arc<Part>| {
            let (snapshot, context, part, inputs) =
                (self.clone(), context.clone(), part.clone(), sources.len());
            let rows = stream::once(async move { snapshot.read_whole(&context, &part, inputs).await });
            activity.count(rows.try_flatten().boxed())
        };
        let origins =
            (like.rows <= MAX_TRACED_ROWS.min(context.memory.allowance() / 32)).then(Origins::default);
        let (table, watched) = (self.table.clone(), sources.clone());
        let mut rows = merged_rows::merge(sources.iter().map(open).collect(), key.clone(), origins.clone())
            .map(move |batch| match table.find_all(&watched) {
                Some(_) => table.check_merges_allowed().and(batch),
                None => bail!(Aborted, "A source of the merge was replaced"),
            })
            .boxed();
        rows = merged_rows::replace(rows, &self.spec.header, &self.spec.engine, key.clone(), request.cleanup);
        if request.deduplicate {
            rows = merged_rows::deduplicate(rows, key);
        }
        let rows_read = like.rows;
        let merged = match writer.write(&self.spec, like, rows).await {
            Err(_) if self.table.find_all(sources).is_none() => return Ok(false),
            merged => merged?,
        };

        let keeps_rows = merged.as_ref().is_some_and(|part| part.rows == rows_read);
        let origins = origins.filter(|_| keeps_rows).map(|origins| std::mem::take(&mut *origins.lock()));
        let (mut expected, mut result) = (sources.clone(), merged.clone());
        for _ in 0..MAX_ATTEMPTS {
            self.table.check_merges_allowed()?;
            if commit(&writer, expected.clone(), result, keeps_rows).await? {
                return Ok(true);
            }
            let now = self.table.find_all(sources).filter(|now| *now != expected);
            let (Some(now), Some(merged), Some(origins)) = (now, &merged, &origins) else { break };
            result = Some(writer.carry_over_deletions(merged, sources, &now, origins).await?);
            expected = now;
        }
        Ok(false)
    }

    /// A context that writes the merged part to the distributed cache, if its largest source is cached there.
    async fn keeping_cached(&self, context: &QueryContext, sources: &[Arc<Part>]) -> QueryContext {
        let mut context = context.clone();
        if let Some(largest) = sources.iter().max_by_key(|part| part.bytes) {
            let path = self.table.stored.part_path(&largest.file);
            if self.table.disk.is_in_distributed_cache(&path, largest.bytes, &context.events).await {
                Arc::make_mut(&mut context.settings).write_through_distributed_cache = true;
            }
        }
        context
    }
}

async fn commit(
    writer: &PartWriter,
    sources: Vec<Arc<Part>>,
    result: Option<Arc<Part>>,
    keeps_rows: bool,
) -> Result<bool> {
    let parts = Replacement::new(&sources, Vec::from_iter(result));
    let prepare = move |state: &TableState| {
        let still_fits =
            state.has_all(&sources) && parts.added.iter().all(|part| state.schema.can_read(part));
        Ok(still_fits.then(|| TableChange::Merge { parts: parts.clone(), keeps_rows }))
    };
    let outcome = writer.lease.commit(prepare).await;
    writer.table.request_collection();
    outcome
}
