//! OPTIMIZE.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Result, bail};
use hothouse_planner::{QueryContext, select_header};
use hothouse_sql::{DefaultKind, Expr, Partition, StatementKind, parse_stored};
use hothouse_storage::table::Part;
use itertools::Itertools;

use super::activity::ActivityKind;
use super::merge::MergeOptions;
use super::{MAX_ATTEMPTS, MergeTree, Snapshot};
use crate::spec::TableEngine;
use crate::spec::keys::TableKeys;
use crate::spec::references::referenced;
use crate::ttl::{Verdict, verdict};

#[derive(Clone, Debug, Default)]
pub struct Optimize {
    pub partition: Option<Partition>,
    /// Also rewrite a partition's only part.
    pub is_final: bool,
    pub deduplicate: bool,
    /// Names of columns, and matchers such as `* EXCEPT a`. None means all columns.
    pub deduplicate_by: Vec<Expr>,
    pub cleanup: bool,
}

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
        let deduplicate_by = match request.deduplicate {
            true => Some(self.compared_columns(context, &request.deduplicate_by).await?),
            false => None,
        };
        let options = MergeOptions { deduplicate_by, cleanup: request.cleanup };
        let keys = TableKeys::of(context, &self.spec).await?;
        let only = keys.partition_id(context, request.partition.as_ref().unwrap_or(&Partition::All)).await?;
        self.table.check_merges_allowed()?;
        let _turn = self.table.replacing.lock().await;
        self.table.drop_expired_parts(context).await?;
        let newest = self.table.snapshot(Duration::ZERO).await?;
        let mut has_work = request.is_final;
        for parts in newest.state.partitions() {
            if only.as_ref().is_none_or(|id| *id == parts[0].partition_id) {
                has_work |= parts.len() > 1;
                self.table.optimize_partition(context, parts, request.is_final, &options).await?;
            }
        }
        if !has_work && context.settings.optimize_throw_if_noop {
            bail!(CannotAssignOptimize, "There are no parts to merge, and optimize_throw_if_noop is set");
        }
        Ok(())
    }

    /// The columns that DEDUPLICATE BY names.
    async fn compared_columns(&self, context: &QueryContext, items: &[Expr]) -> Result<Vec<String>> {
        let (spec, mut names) = (&self.spec, Vec::new());
        let stored = || spec.header.iter().map(|column| column.name.clone());
        if items.is_empty() {
            return Ok(stored().collect());
        }
        let is_ordinary = |name: &String| {
            spec.column(name).and_then(|own| own.default_kind()) != Some(DefaultKind::Materialized)
        };
        let row =
            stored().filter(is_ordinary).map(|name| format!("0 AS {}", Expr::identifier(name))).join(", ");
        for item in items {
            match (item.as_name(), parse_stored(&format!("SELECT {item} FROM (SELECT {row})"))?.kind) {
                (None, StatementKind::Select(query)) => {
                    names.extend(
                        select_header(context, &query).await?.iter().map(|column| column.name.clone()),
                    );
                }
                (name, _) => names.extend(name.map(str::to_owned)),
            }
        }
        let key_columns = referenced(spec.sorting_key().iter().chain(spec.partition_key()));
        if let Some(name) = names.iter().find(|name| spec.header.position(name).is_none()) {
            bail!(
                NoSuchColumnInTable,
                "DEDUPLICATE BY names the column {name}, which the table does not store"
            );
        } else if let Some(name) = names.iter().duplicates().next() {
            bail!(ColumnQueriedMoreThanOnce, "DEDUPLICATE BY names the column {name} more than once");
        } else if let Some(name) = stored().find(|name| key_columns.contains(name) && !names.contains(name)) {
            bail!(
                ThereIsNoColumn,
                "DEDUPLICATE BY must name the columns of the table's keys, but {name} is missing"
            );
        }
        Ok(names)
    }
}

impl MergeTree {
    /// Merges whatever parts hold the rows of `parts` by now, and leaves later ones alone.
    async fn optimize_partition(
        self: &Arc<Self>,
        context: &QueryContext,
        parts: &[Arc<Part>],
        is_final: bool,
        options: &MergeOptions,
    ) -> Result<()> {
        let reserved = self.activities.begin(context, ActivityKind::Reservation, parts);
        let mut lost_races = 0;
        while lost_races < MAX_ATTEMPTS {
            self.activities.wait_for_merges(|part| reserved.blocks.overlaps(part)).await;
            let snapshot = self.snapshot(Duration::MAX).await?;
            let parts: Vec<_> =
                snapshot.state.parts.iter().filter(|part| reserved.blocks.overlaps(part)).cloned().collect();
            let rewrites_one = is_final || options.deduplicate_by.is_some() || options.cleanup;
            let is_unexpired = |part: &Part| {
                self.expiry_time().is_none_or(|now| verdict(&snapshot.spec, part, now, 0) == Verdict::Keep)
            };
            match &parts[..] {
                [] => return Ok(()),
                [only] if !rewrites_one && only.deleted.is_none() && is_unexpired(only) => return Ok(()),
                _ => {}
            }
            let width = snapshot.merge_width(context, &parts);
            let is_last_round = parts.len() <= width;
            let smallest =
                parts.windows(width).min_by_key(|run| run.iter().map(|part| part.bytes).sum::<u64>());
            let activity = self.activities.begin(context, ActivityKind::Merge, smallest.unwrap_or(&parts));
            // A delete marker may be dropped only when no older row is left for it to hide.
            let round = MergeOptions { cleanup: options.cleanup && is_last_round, ..options.clone() };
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
