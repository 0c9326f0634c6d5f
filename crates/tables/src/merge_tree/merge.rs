//! Merges: those that the policy finds due, and those that OPTIMIZE asks for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use hothouse_context::Batches;
use hothouse_core::memory::Consumer;
use hothouse_core::{ErrorCode, Event, Metric, Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::Partition;
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};

use super::part_file::PartWriter;
use super::policy::{MAX_PARTS, best_run};
use super::{MergeTree, Snapshot, merged_rows};
use crate::spec::TableEngine;
use crate::spec::keys::TableKeys;

/// The most attempts at replacing parts, when other servers keep replacing them first.
pub const MAX_ATTEMPTS: usize = 20;

#[derive(Clone, Debug, Default)]
pub struct Optimize {
    pub partition: Option<Partition>,
    /// Also rewrite a partition's only part.
    pub is_final: bool,
    pub deduplicate: bool,
    /// Drop the rows of a ReplacingMergeTree that are marked as deleted.
    pub cleanup: bool,
}

/// A row of `system.merges`.
#[derive(Debug)]
pub struct Activity {
    pub sources: Vec<Arc<Part>>,
    pub is_mutation: bool,
    pub started_at: SystemTime,
    pub rows_read: AtomicU64,
}

impl MergeTree {
    /// When stopping, waits until no merge can commit.
    pub async fn set_merges_stopped(&self, stopped: bool) {
        self.merges_are_stopped.store(stopped, Ordering::SeqCst);
        let is_mutating = self.activity.lock().upgrade().is_some_and(|activity| activity.is_mutation);
        if stopped && !is_mutating {
            drop(self.replacing.lock().await);
        }
    }

    fn check_merges_allowed(&self) -> Result<()> {
        if self.merges_are_stopped.load(Ordering::SeqCst) {
            bail!(Aborted, "Merges of the table are stopped");
        }
        Ok(())
    }

    pub(super) fn begin(
        &self,
        context: &QueryContext,
        sources: &[Arc<Part>],
        is_mutation: bool,
    ) -> Arc<Activity> {
        let started_at = context.engine.clock.now();
        let activity = Arc::new(Activity {
            sources: sources.to_vec(),
            is_mutation,
            started_at,
            rows_read: AtomicU64::new(0),
        });
        *self.activity.lock() = Arc::downgrade(&activity);
        activity
    }

    /// Makes no store request unless this server's current state shows a merge to be due.
    pub async fn merge_all_due(self: &Arc<Self>, server: &QueryContext) -> Result<()> {
        while self.check_merges_allowed().is_ok() && self.due_merge(&self.stored.current()).is_some() {
            let _slot = self.scheduler.merge_slots.acquire().await;
            let _turn = self.replacing.lock().await;
            let snapshot = self.snapshot(Duration::ZERO).await?;
            let Some(sources) = self.due_merge(&snapshot.state) else { break };
            let context = server.detached(Consumer::Merge);
            match context.memory.track(snapshot.merge(&context, sources, &Optimize::default())).await {
                Err(error) if error.code() != ErrorCode::Aborted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn due_merge<'a>(&self, state: &'a TableState) -> Option<&'a [Arc<Part>]> {
        let max_bytes = self.spec.get(&state.schema).ok()?.settings.max_bytes_to_merge_at_max_space_in_pool;
        let best = |parts: &'a [Arc<Part>]| {
            let (price, run) = best_run(&parts.iter().map(|part| part.bytes).collect::<Vec<_>>(), max_bytes)?;
            Some((price, &parts[run]))
        };
        state.partitions().filter_map(best).min_by_key(|(price, _)| *price).map(|(_, sources)| sources)
    }
}

impl Snapshot {
    /// Merges what each chosen partition holds now into one part.
    pub async fn optimize(&self, context: &QueryContext, request: Optimize) -> Result<()> {
        if request.cleanup && !matches!(self.spec.engine, TableEngine::Replacing { is_deleted: Some(_), .. })
        {
            bail!(
                CannotAssignOptimize,
                "OPTIMIZE with CLEANUP needs a ReplacingMergeTree with an is_deleted column"
            );
        }
        let keys = TableKeys::of(context, &self.spec).await?;
        let only = keys.partition_id(context, request.partition.as_ref().unwrap_or(&Partition::All)).await?;
        self.table.check_merges_allowed()?;
        let _turn = self.table.replacing.lock().await;
        let newest = self.table.snapshot(Duration::ZERO).await?;
        for parts in newest
            .state
            .partitions()
            .filter(|parts| only.as_ref().is_none_or(|id| *id == parts[0].partition_id))
        {
            self.table
                .optimize_partition(context, &parts[0].partition_id, newest.state.last_block, &request)
                .await?;
        }
        Ok(())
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

    /// False if another server replaced a source or altered the table first.
    async fn merge(&self, context: &QueryContext, sources: &[Arc<Part>], request: &Optimize) -> Result<bool> {
        let _running = context.engine.metrics.track(Metric::Merge);
        let context = &self.keeping_cached(context, sources).await;
        let (activity, writer) =
            (self.table.begin(context, sources, false), PartWriter::new(context, &self.table).await?);
        let key = TableKeys::of(context, &self.spec).await?.sorting.clone();
        let mut inputs = Vec::new();
        for part in sources {
            inputs.push(activity.count(self.read_whole(context, part).await?));
        }
        let table = self.table.clone();
        let mut rows = merged_rows::merge(inputs, key.clone())
            .map(move |batch| table.check_merges_allowed().and(batch))
            .boxed();
        rows = merged_rows::replace(rows, &self.spec.header, &self.spec.engine, key.clone(), request.cleanup);
        if request.deduplicate {
            rows = merged_rows::deduplicate(rows, key);
        }
        let merged = writer.write(&self.spec, Part::succeeding(sources), rows).await?;

        let rows_read: u64 = sources.iter().map(|part| part.rows).sum();
        let keeps_rows = merged.as_ref().is_some_and(|part| part.rows == rows_read);
        let parts = Replacement {
            removed: sources.iter().map(|part| part.file.clone()).collect(),
            added: Vec::from_iter(merged),
        };
        self.table.check_merges_allowed()?;
        let prepare = move |state: &TableState| {
            let still_fits =
                state.has_all(&parts.removed) && parts.added.iter().all(|part| state.schema.can_read(part));
            Ok(still_fits.then(|| TableChange::Merge { parts: parts.clone(), keeps_rows }))
        };
        let has_merged = writer.lease.commit(prepare).await?;
        context.events.add(Event::Merge, has_merged.into());
        context.events.add(Event::MergedRows, rows_read);
        self.table.request_collection();
        Ok(has_merged)
    }
}

impl MergeTree {
    /// Leaves alone the parts that were inserted after `last_block`.
    async fn optimize_partition(
        self: &Arc<Self>,
        context: &QueryContext,
        id: &str,
        last_block: u64,
        request: &Optimize,
    ) -> Result<()> {
        let mut lost_races = 0;
        while lost_races < MAX_ATTEMPTS {
            let snapshot = self.snapshot(Duration::MAX).await?;
            let parts = snapshot
                .state
                .parts
                .iter()
                .filter(|part| part.partition_id == id && part.min_block <= last_block);
            let parts: Vec<_> = parts.cloned().collect();
            let rewrites_one = request.is_final || request.deduplicate || request.cleanup;
            if parts.len() < if rewrites_one { 1 } else { 2 } {
                return Ok(());
            }
            let is_last_round = parts.len() <= MAX_PARTS;
            let smallest =
                parts.windows(MAX_PARTS).min_by_key(|run| run.iter().map(|part| part.bytes).sum::<u64>());
            // A delete marker may be dropped only when no older row is left for it to hide.
            let round = Optimize { cleanup: request.cleanup && is_last_round, ..request.clone() };
            match snapshot.merge(context, smallest.unwrap_or(&parts), &round).await? {
                true if is_last_round => return Ok(()),
                has_merged => lost_races += usize::from(!has_merged),
            }
        }
        bail!(CannotAssignOptimize, "Other servers kept replacing the parts of partition {id}")
    }
}

impl Activity {
    pub(super) fn count(self: &Arc<Self>, rows: Batches) -> Batches {
        let activity = self.clone();
        let count = move |batch: &Result<arrow::array::RecordBatch>| {
            activity
                .rows_read
                .fetch_add(batch.as_ref().map_or(0, |batch| batch.num_rows() as u64), Ordering::Relaxed);
        };
        rows.inspect(count).boxed()
    }
}
