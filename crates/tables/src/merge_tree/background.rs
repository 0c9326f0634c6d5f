//! When a table's merges, expiry and garbage collection run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hothouse_core::memory::Consumer;
use hothouse_core::{ErrorCode, Result, err};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, TableState};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinSet;

use super::MergeTree;
use super::activity::ActivityKind;
use super::merge::MergeOptions;
use super::policy::best_run;
use crate::scheduler::Job;
use crate::ttl::Verdict;

/// Lets a burst of inserts be merged once.
const MERGE_DELAY: Duration = Duration::from_secs(1);
const MAX_SMALL_MERGE_BYTES: u64 = 16 << 20;

/// The jobs of one table.
#[derive(Debug, Default)]
pub struct TableJobs {
    merging: Arc<Job>,
    expiring: Arc<Job>,
    collecting: Arc<Job>,
    pub(super) settling: Arc<Job>,
    pub(super) recovering: Arc<Job>,
    was_opened: AtomicBool,
}

impl MergeTree {
    /// Schedules a garbage collection on first open, since a crashed server may have left files behind.
    pub fn on_open(self: &Arc<Self>) {
        if !self.jobs.was_opened.swap(true, Ordering::Relaxed) {
            self.request_collection();
        }
        if !self.stored.current().transactions.prepared.is_empty() {
            self.request_recovery();
        }
        self.request_expiry();
    }

    /// A write may leave garbage, and parts to merge.
    pub fn on_write(self: &Arc<Self>) {
        self.request_collection();
        self.request_expiry();
        self.request_merges();
    }

    fn request_merges(self: &Arc<Self>) {
        let weak = Arc::downgrade(self);
        let merge = move |context| {
            let table = weak.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                table.merge_all_due(&context).await
            }
        };
        self.jobs.merging.request(&self.scheduler, || MERGE_DELAY, merge);
    }

    /// Makes no store request unless this server's current state shows a merge to be due. Returns whether one is left
    /// that has to wait, for a slot or for another server.
    pub async fn merge_all_due(self: &Arc<Self>, server: &QueryContext) -> Result<bool> {
        let (mut running, mut outcome) = (JoinSet::new(), Ok(()));
        let flatten = |ended: Result<_, _>| {
            ended.unwrap_or_else(|error| Err(err!(LogicalError, "A merge failed: {error}")))
        };
        loop {
            while outcome.is_ok() && self.due_merge(&self.stored.current(), u64::MAX, true).is_some() {
                let Ok(slot) = self.scheduler.merge_slots.clone().acquire_owned().await else { break };
                // The slot may be that of a merge that failed, and would be chosen again.
                tokio::task::yield_now().await;
                outcome = std::iter::from_fn(|| running.try_join_next()).try_for_each(flatten);
                if outcome.is_ok() {
                    let Some(merge) = self.begin_merge(server, slot).await? else { break };
                    running.spawn(merge);
                }
            }
            match tokio::time::timeout(MERGE_DELAY, running.join_next()).await {
                Ok(Some(ended)) => outcome = outcome.and(flatten(ended)),
                Ok(None) => break,
                // New parts may have come meanwhile.
                Err(_) => {}
            }
        }
        outcome?;
        let is_waiting = self.due_merge(&self.stored.current(), u64::MAX, false).is_some();
        if is_waiting {
            self.snapshot(MERGE_DELAY).await?;
        }
        Ok(is_waiting)
    }

    /// Takes the parts of the best merge that can begin now.
    async fn begin_merge(
        self: &Arc<Self>,
        server: &QueryContext,
        slot: OwnedSemaphorePermit,
    ) -> Result<Option<impl Future<Output = Result<()>> + use<>>> {
        let (snapshot, context) = (self.snapshot(Duration::MAX).await?, server.detached(Consumer::Merge));
        let mut large_slot = self.scheduler.large_merge_slots.clone().try_acquire_owned().ok();
        let max_bytes = if large_slot.is_some() { u64::MAX } else { MAX_SMALL_MERGE_BYTES };
        let Some(run) = self.due_merge(&snapshot.state, max_bytes, true) else { return Ok(None) };
        let sources = &run[..run.len().min(snapshot.merge_width(&context, run))];
        large_slot.take_if(|_| {
            sources.iter().map(|part| part.uncompressed_bytes()).sum::<u64>() <= MAX_SMALL_MERGE_BYTES
        });
        let activity = self.activities.begin(&context, ActivityKind::Merge, sources);
        let memory = context.memory.clone();
        let merge = memory.track(async move {
            let (table, _slots) = (&snapshot.table, (slot, large_slot));
            if !table.claim(&activity.sources, false).await? {
                return Ok(());
            }
            match snapshot.merge(&context, &activity, &MergeOptions::default()).await {
                // Later merges go around a damaged part.
                Err(_) if activity.sources.iter().any(|part| table.damage(part).is_some()) => Ok(()),
                Err(error) if error.code() != ErrorCode::Aborted => Err(error),
                _ => Ok(()),
            }
        });
        Ok(Some(merge.into_task()))
    }

    /// The cheapest merge of at most `max_bytes` before compression, among the parts that are sound and not in use.
    fn due_merge<'a>(
        &self,
        state: &'a TableState,
        max_bytes: u64,
        heeds_claims: bool,
    ) -> Option<&'a [Arc<Part>]> {
        self.check_merges_allowed().ok()?;
        let (spec, usable_bytes) = (self.spec.get(&state.schema).ok()?, self.disk.space().0 / 2);
        let max_stored_bytes = spec.settings.max_bytes_to_merge_at_max_space_in_pool.min(usable_bytes);
        let mut taken = if heeds_claims { self.claimed_by_others(state) } else { Vec::new() };
        taken.extend(self.activities.running().iter().map(|activity| activity.blocks.clone()));
        let is_unfit = |part: &Arc<Part>| {
            part.uncompressed_bytes() > max_bytes
                || taken.iter().any(|blocks| blocks.overlaps(part))
                || self.damage(part).is_some()
                || self.due_expiry(&spec, part) == Verdict::Drop
        };
        let best = |parts: &'a [Arc<Part>]| {
            let sizes: Vec<_> = parts.iter().map(|part| part.bytes).collect();
            let run =
                best_run(&sizes, max_stored_bytes.min(max_bytes)).map(|(price, run)| (price, &parts[run]));
            let is_due_alone = |part: &Arc<Part>| {
                let is_mostly_deleted = part.live_rows() <= part.rows / 2 && part.bytes <= max_stored_bytes;
                is_mostly_deleted
                    || (self.due_expiry(&spec, part) == Verdict::Rewrite && part.bytes <= usable_bytes)
            };
            run.or_else(|| {
                parts
                    .iter()
                    .find(|part| is_due_alone(part))
                    .map(|part| (part.bytes, std::slice::from_ref(part)))
            })
        };
        let runs = state.partitions().flat_map(|parts| parts.split(is_unfit));
        runs.filter_map(best).min_by_key(|(price, _)| *price).map(|(_, sources)| sources)
    }

    /// Watches the clock for as long as the table has a TTL. That makes no store request until something expires.
    pub fn request_expiry(self: &Arc<Self>) {
        const UNTIL_FURTHER_NOTICE: Duration = Duration::from_secs(24 * 3600);
        if !self.has_ttl() {
            return;
        }
        let (waiting, working) = (Arc::downgrade(self), Arc::downgrade(self));
        let delay = move || match waiting.upgrade() {
            Some(table) if table.has_ttl() && !table.has_due_expiry() => UNTIL_FURTHER_NOTICE,
            _ => MERGE_DELAY,
        };
        self.jobs.expiring.request(&self.scheduler, delay, move |context| {
            let table = working.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                if table.has_due_expiry() {
                    table.request_merges();
                    // A job that fails often enough ends, and nothing would ask for this one on an idle table.
                    table.request_expiry();
                    table.expire_parts(&context).await?;
                }
                Ok(table.has_ttl())
            }
        });
    }

    pub(super) fn request_collection(self: &Arc<Self>) {
        let (waiting, working) = (Arc::downgrade(self), Arc::downgrade(self));
        let delay = move || waiting.upgrade().map_or(Duration::ZERO, |table| table.grace());
        self.jobs.collecting.request(&self.scheduler, delay, move |_| {
            let table = working.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                table.collect().await
            }
        });
    }
}
