//! The commits that change a table's parts. Each may begin a version, and is told to the part log.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::Result;
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, Retention, Stamp, TableChange, TableState, VersionKind, Writer};
use parking_lot::Mutex;

use super::MergeTree;
use crate::scheduler::{PartEvent, PartEventKind};
use crate::spec::TableSpec;

/// Whether a commit begins a version.
#[derive(Clone, Copy, PartialEq)]
pub enum Versioning {
    /// It is background work.
    None,
    Statement,
    Restore,
}

impl MergeTree {
    pub(super) fn retention(&self, spec: &TableSpec) -> Retention {
        let kept = Duration::from_secs(spec.settings.history_retention_seconds);
        let ended_after = match kept.is_zero() {
            true => u64::MAX,
            false => self.scheduler.engine.clock.since_epoch().saturating_sub(kept).as_micros() as u64,
        };
        Retention { ended_after, max_inserts: spec.settings.history_max_inserts as usize }
    }

    /// As `StoredTable::commit`, under the `lease` of any new files.
    pub async fn commit(
        self: &Arc<Self>,
        context: &QueryContext,
        lease: Option<&Writer>,
        versioning: Versioning,
        mut prepare: impl FnMut(&TableState) -> Result<Option<TableChange>> + Send + 'static,
    ) -> Result<bool> {
        let (table, user, statement) = (self.clone(), context.user.clone(), context.statement.to_string());
        let events = Arc::new(Mutex::new(Vec::new()));
        let noted = events.clone();
        let stamped = move |state: &TableState| {
            let Some(change) = prepare(state)? else { return Ok(None) };
            *noted.lock() = change.members().into_iter().flat_map(|own| part_events(state, own)).collect();
            // A new retention holds for the statement that sets it.
            let spec = table.spec.get(change.schema().unwrap_or(&state.schema))?;
            let keeps_any = spec.settings.history_retention_seconds > 0 || !state.history.is_empty();
            let begin =
                change.version_kind().filter(|_| keeps_any && versioning != Versioning::None).map(|own| {
                    let (at, kind) = (
                        table.scheduler.engine.clock.since_epoch().as_micros() as u64,
                        if versioning == Versioning::Restore { VersionKind::Restore } else { own },
                    );
                    let stamp = Stamp { at, user: user.clone(), statement: statement.clone(), kind };
                    TableChange::BeginVersion { stamp, retention: table.retention(&spec) }
                });
            Ok(TableChange::batch(begin.into_iter().chain([change])))
        };
        let has_committed = match lease {
            Some(lease) => lease.commit(stamped).await?,
            None => self.stored.commit(stamped).await?,
        };
        if let Some(log) = self.scheduler.part_log.get().filter(|_| has_committed) {
            let at: SystemTime = context.engine.clock.now();
            let (duration, query_id) =
                (at.duration_since(context.started_at).unwrap_or_default(), &context.query_id);
            for (kind, part, sources) in std::mem::take(&mut *events.lock()) {
                let (table, disk) = (self.id, self.disk.name().into());
                log(PartEvent { kind, table, disk, part, sources, at, duration, query_id: query_id.clone() });
            }
        }
        Ok(has_committed)
    }

    /// Lets go of the versions that are past their time, if that frees parts. Returns whether others hold some.
    pub(super) async fn forget_versions(&self, all: bool) -> Result<bool> {
        let state = self.stored.current();
        if state.history.parts().next().is_none() || state.moved_to.is_some() {
            return Ok(false);
        }
        let ended_by =
            if all { u64::MAX } else { self.retention(&*self.spec.get(&state.schema)?).ended_after };
        let mut due =
            state.history.versions.iter().take_while(|own| own.end.is_some_and(|(end, _)| end <= ended_by));
        if due.any(|version| !version.own_parts.is_empty()) {
            self.stored.commit(move |_| Ok(Some(TableChange::ForgetVersions { ended_by }))).await?;
        }
        Ok(self.stored.current().history.parts().next().is_some())
    }

    /// One pass of garbage collection. Returns whether there is more to do.
    pub async fn collect(&self) -> Result<bool> {
        let holds_parts = self.forget_versions(false).await?;
        Ok(self.stored.collect(self.grace()).await? || holds_parts)
    }
}

fn part_events(state: &TableState, change: &TableChange) -> Vec<(PartEventKind, Arc<Part>, Vec<String>)> {
    let removed = change.replacement().map_or(&[][..], |parts| &parts.removed);
    let gone: Vec<_> = state.parts.iter().filter(|part| removed.contains(&part.file)).collect();
    let is_source = |old: &Part, new: &Part| {
        old.partition_id == new.partition_id && (new.min_block..=new.max_block).contains(&old.min_block)
    };
    let added = change.added().into_iter().map(|part| {
        let sources: Vec<_> = gone.iter().filter(|old| is_source(old, part)).map(|old| old.name()).collect();
        let kind = match change {
            TableChange::Merge { .. } => PartEventKind::MergeParts,
            _ if sources.is_empty() => PartEventKind::NewPart,
            _ => PartEventKind::MutatePart,
        };
        (kind, part.clone(), sources)
    });
    added.chain(gone.iter().map(|part| (PartEventKind::RemovePart, Arc::clone(part), Vec::new()))).collect()
}
