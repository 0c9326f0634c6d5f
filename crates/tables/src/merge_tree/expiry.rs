//! When TTL rules are applied: whole parts are dropped on a timer, and the rest is left to merges.

use std::slice::from_ref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{Event, Header, Result};
use hothouse_planner::QueryContext;
use hothouse_sql::{AlterAction, Partition};
use hothouse_storage::table::{Part, PartTtl, Replacement, TableChange, TableState};

use super::activity::ActivityKind;
use super::part_file::PartWriter;
use super::{MergeTree, Snapshot, Versioning};
use crate::spec::TableSpec;
use crate::spec::keys::TableKeys;
use crate::ttl::{Deadlines, Expiry, Verdict, verdict};

const PARTS_MEASURED_AT_ONCE: usize = 8;

/// What an ALTER does about the TTL of the parts that exist.
pub(super) struct TtlChange {
    /// For all parts, if a rule is new.
    step: Option<TtlStep>,
    /// The partitions that MATERIALIZE TTL names. `None` is every one.
    materialized: Vec<Option<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TtlStep {
    Materialize,
    Defer,
}

impl TtlChange {
    pub async fn of(
        context: &QueryContext,
        old: &TableSpec,
        new: &TableSpec,
        actions: &[AlterAction],
    ) -> Result<Self> {
        let (keys, mut materialized) = (TableKeys::of(context, new).await?, Vec::new());
        for action in actions {
            if let AlterAction::MaterializeTtl(partition) = action {
                materialized
                    .push(keys.partition_id(context, partition.as_ref().unwrap_or(&Partition::All)).await?);
            }
        }
        let has_new_rule = new.ttl.iter().any(|rule| old.ttl.iter().all(|earlier| earlier.id != rule.id));
        let step =
            if context.settings.materialize_ttl_after_modify { TtlStep::Materialize } else { TtlStep::Defer };
        Ok(Self { step: has_new_rule.then_some(step), materialized })
    }

    pub fn step(&self, part: &Part) -> Option<TtlStep> {
        let is_named =
            self.materialized.iter().any(|id| id.as_ref().is_none_or(|id| *id == part.partition_id));
        if is_named { Some(TtlStep::Materialize) } else { self.step }
    }
}

impl MergeTree {
    /// The time, unless expiry is stopped.
    pub(super) fn expiry_time(&self) -> Option<u64> {
        let is_stopped =
            self.ttl_merges_are_stopped.load(Ordering::SeqCst) || self.check_merges_allowed().is_err();
        (!is_stopped).then(|| self.scheduler.engine.clock.since_epoch().as_secs())
    }

    /// What is due in the background.
    pub(super) fn due_expiry(&self, spec: &TableSpec, part: &Part) -> Verdict {
        let Some(now) = self.expiry_time().filter(|_| !spec.ttl.is_empty()) else { return Verdict::Keep };
        match verdict(spec, part, now, spec.settings.merge_with_ttl_timeout) {
            Verdict::Measure | Verdict::Rewrite if self.damage(part).is_some() => Verdict::Keep,
            verdict => verdict,
        }
    }

    /// Drops the parts that have expired whole, and finds the deadlines of those that were written under other rules.
    /// Makes no store request unless this server's current state has such a part.
    pub async fn expire_parts(self: &Arc<Self>, context: &QueryContext) -> Result<()> {
        let state = self.stored.current();
        if !self.parts_with(&state, Verdict::Measure).is_empty() {
            // Dropping goes on whatever becomes of this.
            let measured = self.snapshot(Duration::ZERO).await?.measure_parts(context).await;
            return self.drop_expired_parts(context).await.and(measured);
        }
        self.drop_expired_parts(context).await
    }

    pub(super) async fn drop_expired_parts(self: &Arc<Self>, context: &QueryContext) -> Result<()> {
        if self.parts_with(&self.stored.current(), Verdict::Drop).is_empty() {
            return Ok(());
        }
        let (table, count) = (self.clone(), Arc::new(parking_lot::Mutex::new(0)));
        let counted = count.clone();
        let prepare = move |state: &TableState| {
            let expired = table.parts_with(state, Verdict::Drop);
            *counted.lock() = expired.len() as u64;
            Ok((!expired.is_empty())
                .then(|| TableChange::Delete { parts: Replacement::new(&expired, Vec::new()) }))
        };
        self.request_collection();
        self.commit(context, None, Versioning::None, prepare).await?;
        context.events.add(Event::ExpiredParts, *count.lock());
        Ok(())
    }

    pub(super) fn has_ttl(&self) -> bool {
        self.spec.get(&self.stored.current().schema).is_ok_and(|spec| !spec.ttl.is_empty())
    }

    pub(super) fn has_due_expiry(&self) -> bool {
        let state = self.stored.current();
        let is_due = |spec: Arc<TableSpec>| {
            state.parts.iter().any(|part| self.due_expiry(&spec, part) != Verdict::Keep)
        };
        self.spec.get(&state.schema).is_ok_and(is_due)
    }

    fn parts_with(&self, state: &TableState, wanted: Verdict) -> Vec<Arc<Part>> {
        let Ok(spec) = self.spec.get(&state.schema) else { return Vec::new() };
        state.parts.iter().filter(|part| self.due_expiry(&spec, part) == wanted).cloned().collect()
    }
}

impl Snapshot {
    async fn measure_parts(&self, context: &QueryContext) -> Result<()> {
        let unknown = self.table.parts_with(&self.state, Verdict::Measure);
        let measuring: Vec<_> = unknown.iter().map(|part| self.measured(context, part).boxed()).collect();
        let measured: Vec<_> = stream::iter(measuring).buffered(PARTS_MEASURED_AT_ONCE).try_collect().await?;
        let version = self.spec.schema.version;
        let prepare = move |state: &TableState| {
            let fitting: Vec<_> =
                measured.iter().filter(|part| state.has_all(from_ref(part))).cloned().collect();
            let parts = Replacement::new(&fitting, fitting.clone());
            Ok((state.schema.version == version && !fitting.is_empty())
                .then_some(TableChange::Merge { parts, keeps_rows: true }))
        };
        self.table.stored.commit(prepare).await.map(drop)
    }

    /// The same part, with the deadlines of its rows. Reads only the columns that those depend on.
    pub(super) async fn measured(&self, context: &QueryContext, part: &Arc<Part>) -> Result<Arc<Part>> {
        let needed: Vec<_> =
            self.spec.deadlines(context).await?.iter().flat_map(|own| own.expr.column_refs()).collect();
        let columns =
            self.spec.header.iter().filter(|column| needed.iter().any(|own| own.name == column.name));
        let header: Header = columns.cloned().collect();
        let mut deadlines = Deadlines::new(context, &self.spec, &header, 0).await?;
        let mut rows = self.read_uncached(context, part, &header, Vec::new(), 1).await?;
        while let Some(batch) = rows.try_next().await? {
            context.check_cancelled()?;
            deadlines.add(&batch)?;
        }
        Ok(Arc::new(Part { ttl: deadlines.finish(), ..Part::clone(part) }))
    }

    /// The same part, marked so that the rules which it has no deadlines for wait for its next merge.
    pub(super) fn deferred(&self, part: &Part) -> Arc<Part> {
        let known = part.ttl.clone().unwrap_or_default();
        let deadlines = self
            .spec
            .ttl
            .iter()
            .map(|rule| (rule.id.clone(), known.deadlines.get(&rule.id).copied().flatten()));
        Arc::new(Part { ttl: Some(PartTtl { deadlines: deadlines.collect(), ..known }), ..part.clone() })
    }

    /// What is left now of a part whose deadlines are known.
    pub(super) async fn expired(&self, writer: &PartWriter, part: Arc<Part>) -> Result<Option<Arc<Part>>> {
        let now = writer.context.engine.clock.since_epoch().as_secs();
        match verdict(&self.spec, &part, now, 0) {
            Verdict::Drop => Ok(None),
            Verdict::Rewrite if self.spec.settings.materialize_ttl_recalculate_only == 0 => {
                let activity =
                    self.table.activities.begin(&writer.context, ActivityKind::Mutation, from_ref(&part));
                let rows = activity.count(self.read_whole(&writer.context, &part, 1).await?);
                Ok(self.write_unexpired(writer, Part::succeeding(from_ref(&part)), rows, Some(now)).await?.0)
            }
            _ => Ok(Some(part)),
        }
    }

    /// Writes what is left of `rows` at the second `now`, if that is given. Also says whether any had expired.
    pub(super) async fn write_unexpired(
        &self,
        writer: &PartWriter,
        like: Part,
        rows: Batches,
        now: Option<u64>,
    ) -> Result<(Option<Arc<Part>>, bool)> {
        let Some(now) = now.filter(|_| !self.spec.ttl.is_empty()) else {
            return Ok((writer.write(&self.spec, like, rows).await?, false));
        };
        let has_expired: Arc<AtomicBool> =
            writer.lineage.as_ref().map(|lineage| lineage.has_expired_rows.clone()).unwrap_or_default();
        let rows = Expiry::bind(&writer.context, &self.spec, now).await?.apply(rows, &has_expired);
        let like = Part { ttl: Some(PartTtl { applied_at: now, ..PartTtl::default() }), ..like };
        let (mut written, has_expired) =
            (writer.write(&self.spec, like, rows).await?, has_expired.load(Ordering::Relaxed));
        if let Some(ttl) =
            written.as_mut().and_then(|part| Arc::make_mut(part).ttl.as_mut()).filter(|_| !has_expired)
        {
            ttl.applied_at = 0;
        }
        Ok((written, has_expired))
    }
}
