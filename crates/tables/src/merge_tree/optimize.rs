//! OPTIMIZE.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::Partition;
use hothouse_storage::table::Part;

use super::activity::ActivityKind;
use super::merge::Optimize;
use super::{MAX_ATTEMPTS, MergeTree, Snapshot};
use crate::spec::TableEngine;
use crate::spec::keys::TableKeys;

impl Snapshot {
    /// Merges what each chosen partition holds now into one part.
    pub async fn optimize(&self, context: &QueryContext, request: Optimize) -> Result<()> {
        if request.cleanup
            && !matches!(
                self.spec.engine,
                TableEngine::MergeTree(crate::spec::engine::MergeMode::Replacing { is_deleted: Some(_), .. })
            )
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
        for parts in newest.state.partitions() {
            if only.as_ref().is_none_or(|id| *id == parts[0].partition_id) {
                self.table.optimize_partition(context, parts, &request).await?;
            }
        }
        Ok(())
    }
}

impl MergeTree {
    /// Merges whatever parts hold the rows of `parts` by now, and leaves later ones alone.
    async fn optimize_partition(
        self: &Arc<Self>,
        context: &QueryContext,
        parts: &[Arc<Part>],
        request: &Optimize,
    ) -> Result<()> {
        let reserved = self.activities.begin(context, ActivityKind::Reservation, parts);
        let mut lost_races = 0;
        while lost_races < MAX_ATTEMPTS {
            self.activities.wait_for_merges(|part| reserved.blocks.overlaps(part)).await;
            let snapshot = self.snapshot(Duration::MAX).await?;
            let parts: Vec<_> =
                snapshot.state.parts.iter().filter(|part| reserved.blocks.overlaps(part)).cloned().collect();
            let rewrites_one = request.is_final || request.deduplicate || request.cleanup;
            match &parts[..] {
                [] => return Ok(()),
                [only] if !rewrites_one && only.deleted.is_none() => return Ok(()),
                _ => {}
            }
            let width = snapshot.merge_width(context, &parts);
            let is_last_round = parts.len() <= width;
            let smallest =
                parts.windows(width).min_by_key(|run| run.iter().map(|part| part.bytes).sum::<u64>());
            let activity = self.activities.begin(context, ActivityKind::Merge, smallest.unwrap_or(&parts));
            // A delete marker may be dropped only when no older row is left for it to hide.
            let round = Optimize { cleanup: request.cleanup && is_last_round, ..request.clone() };
            match self.claim(&activity.sources, true).await?
                && snapshot.merge(context, &activity, &round).await?
            {
                true if is_last_round => return Ok(()),
                has_merged => lost_races += usize::from(!has_merged),
            }
        }
        bail!(
            CannotAssignOptimize,
            "Other servers kept replacing the parts of partition {}",
            reserved.blocks.partition_id
        )
    }
}
