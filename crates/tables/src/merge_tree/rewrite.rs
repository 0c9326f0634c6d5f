//! Statements that replace parts: DELETE, UPDATE and changes of columns.
//!
//! Each writes its new files first, for several parts at once and beside merges. It then commits them together if the
//! old parts are still there. If not, it redoes only the parts that were replaced meanwhile.

use std::collections::{HashMap, HashSet};
use std::slice::from_ref;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Event, Result, TableName, bail, err, memory};
use hothouse_planner::QueryContext;
use hothouse_scan::{footer, stored_index_ids};
use hothouse_sql::{AlterAction, ElementKind, Partition};
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};
use tokio_util::task::AbortOnDropHandle;

use super::activity::{Activity, ActivityKind};
use super::expiry::{TtlChange, TtlStep};
use super::part_file::PartWriter;
use super::{MAX_ATTEMPTS, MergeTree, Snapshot, Versioning};
use crate::alter::next_spec;
use crate::mutation::{Mutation, bind_mutations};
use crate::shaper::RowShaper;
use crate::spec::TableSpec;
use crate::spec::indexes::TableIndexes;
use crate::spec::keys::TableKeys;

/// Work on a smaller part is mostly waiting for the store.
const MAX_SMALL_PART_BYTES: u64 = 1 << 20;
const SMALL_PARTS_AT_ONCE: usize = 32;
const MEMORY_FOR_A_LARGE_PART: u64 = 512 << 20;

enum Outcome {
    Untouched,
    /// The activity keeps this server's merges off the old part.
    Replaced(Option<Arc<Part>>, #[expect(dead_code)] Option<Arc<Activity>>),
}

/// The outcome for each part processed so far. It is valid for one schema version.
#[derive(Default)]
struct Progress {
    schema_version: u64,
    outcomes: HashMap<(String, u64), Outcome>,
}

impl Progress {
    /// Runs `work` on the parts of `snapshot` that are concerned and still to do.
    async fn complete<F: Future<Output = Result<Outcome>> + Send + 'static>(
        &mut self,
        context: &QueryContext,
        snapshot: &Snapshot,
        is_concerned: impl Fn(&Part) -> bool,
        work: impl Fn(Arc<Part>) -> F,
    ) -> Result<()> {
        let version = snapshot.spec.schema.version;
        if std::mem::replace(&mut self.schema_version, version) != version {
            self.outcomes.clear();
        }
        let (mut small, mut large) = (Vec::new(), Vec::new());
        for part in &snapshot.state.parts {
            if is_concerned(part) && !self.outcomes.contains_key(&key(part)) {
                let (identity, work) = (key(part), work(part.clone()));
                let task = async move {
                    let outcome = AbortOnDropHandle::new(memory::spawn(work)).await;
                    Result::<_>::Ok((
                        identity,
                        outcome.map_err(|error| err!(LogicalError, "A mutation failed: {error}"))??,
                    ))
                };
                if part.uncompressed_bytes() <= MAX_SMALL_PART_BYTES {
                    small.push(task)
                } else {
                    large.push(task)
                }
            }
        }
        let fitting = (context.memory.allowance() / MEMORY_FOR_A_LARGE_PART).max(1) as usize;
        let outcomes = stream::select(
            stream::iter(small).buffer_unordered(SMALL_PARTS_AT_ONCE.min(8 * fitting)),
            stream::iter(large).buffer_unordered(context.settings.threads().max(4).min(fitting)),
        );
        self.outcomes.extend(outcomes.boxed().try_collect::<Vec<_>>().await?);
        Ok(())
    }

    /// The parts of `state` that have a replacement, and the change to make.
    fn replacement(&self, state: &TableState) -> (Vec<Arc<Part>>, Replacement) {
        let (mut old, mut added) = (Vec::new(), Vec::new());
        for part in &state.parts {
            if let Some(Outcome::Replaced(new, _)) = self.outcomes.get(&key(part)) {
                old.push(part.clone());
                added.extend(new.clone());
            }
        }
        let replacement = Replacement::new(&old, added);
        (old, replacement)
    }
}

/// A part that is detached and attached keeps its identity, but not its blocks.
fn key(part: &Part) -> (String, u64) {
    (part.identity().to_owned(), part.min_block)
}

impl MergeTree {
    /// Affects the rows that were there when it began, and maybe some that were inserted while it ran.
    pub async fn mutate(
        self: &Arc<Self>,
        context: &QueryContext,
        name: &TableName,
        actions: &[AlterAction],
    ) -> Result<()> {
        let is_lightweight = matches!(actions, [AlterAction::Delete { is_lightweight: true, .. }]);
        let _turn = self.replacing.lock().await;
        let (writer, mut progress) = (PartWriter::new(context, self).await?, Progress::default());
        let last_block = self.stored.current().last_block;
        for _ in 0..MAX_ATTEMPTS {
            // The statement began with a refresh, and a commit that is turned down brings another.
            let snapshot = self.snapshot(Duration::MAX).await?;
            let mutations: Arc<[_]> = bind_mutations(context, name, &snapshot.spec, actions).await?.into();
            let keys = TableKeys::of(context, &snapshot.spec).await?;
            let mut partitions = Vec::new();
            for mutation in mutations.iter() {
                partitions.push(
                    keys.partition_id(context, mutation.partition.as_ref().unwrap_or(&Partition::All))
                        .await?,
                );
            }
            let work = |part: Arc<Part>| {
                let applies =
                    |index: &usize| partitions[*index].as_ref().is_none_or(|id| *id == part.partition_id);
                let applying = (0..mutations.len()).filter(applies).collect();
                snapshot.clone().mutate_part(
                    writer.clone(),
                    part,
                    mutations.clone(),
                    applying,
                    is_lightweight,
                )
            };
            progress.complete(context, &snapshot, |part| part.min_block <= last_block, work).await?;
            let ((old, parts), version) =
                (progress.replacement(&snapshot.state), snapshot.state.content_version);
            let changed = old.len() as u64;
            let prepare = move |state: &TableState| {
                // The other parts may have been merged, but an UPDATE could have made their rows match.
                let still_fits = state.altered_at <= version && state.has_all(&old);
                Ok(still_fits.then(|| match is_lightweight {
                    true => TableChange::Delete { parts: parts.clone() },
                    false => TableChange::Alter { schema: None, parts: parts.clone() },
                }))
            };
            context.check_cancelled()?;
            if changed == 0
                || self.commit(context, Some(&writer.lease), Versioning::Statement, prepare).await?
            {
                context.events.add(Event::MutationTotalParts, changed);
                self.on_write();
                return Ok(());
            }
        }
        bail!(CannotAssignAlter, "Other servers kept replacing the table's parts; nothing was changed")
    }

    /// Changes the schema, and in the same commit each part that the new one cannot read or that a new TTL applies to.
    pub async fn alter(self: &Arc<Self>, context: &QueryContext, actions: &[AlterAction]) -> Result<()> {
        let _turn = self.replacing.lock().await;
        let (writer, mut progress) = (PartWriter::new(context, self).await?, Progress::default());
        let mut closed_gate = None;
        for _ in 0..MAX_ATTEMPTS {
            let snapshot = self.snapshot(Duration::MAX).await?;
            let spec = next_spec(context, &snapshot.spec, actions).await?;
            let ttl = TtlChange::of(context, &snapshot.spec, &spec, actions).await?;
            let unindexed = snapshot.lacking_indexes(context, &spec, actions).await?;
            let needs_rewrite = |part: &Part| !spec.schema.can_read(part) || unindexed.contains(&part.file);
            let work = |part: Arc<Part>| {
                let (step, rewrites) = (ttl.step(&part), needs_rewrite(&part));
                snapshot.clone().alter_part(writer.clone(), part, spec.clone(), rewrites, step)
            };
            let is_concerned = |part: &Part| needs_rewrite(part) || ttl.step(part).is_some();
            progress.complete(context, &snapshot, is_concerned, work).await?;
            let ((old, parts), schema) = (progress.replacement(&snapshot.state), spec.schema.clone());
            let prepare = move |state: &TableState| {
                let replaced: HashSet<_> = parts.removed.iter().collect();
                let still_fits = state.schema.version + 1 == schema.version
                    && state.has_all(&old)
                    && state.parts.iter().all(|part| schema.can_read(part) || replaced.contains(&part.file))
                    && state.prepared_parts().all(|part| schema.can_read(part));
                Ok(still_fits
                    .then(|| TableChange::Alter { schema: Some(schema.clone()), parts: parts.clone() }))
            };
            context.check_cancelled()?;
            if self.commit(context, Some(&writer.lease), Versioning::Statement, prepare).await? {
                self.on_write();
                return Ok(());
            }
            if closed_gate.is_none() {
                closed_gate = Some(self.insert_gate.write().await);
            }
            self.settle_all().await?;
        }
        bail!(CannotAssignAlter, "Other servers kept changing the table; nothing was altered")
    }
}

impl Snapshot {
    /// `applying` are the indexes of the mutations that concern the part's partition.
    async fn mutate_part(
        self,
        writer: PartWriter,
        part: Arc<Part>,
        mutations: Arc<[Mutation]>,
        mut applying: Vec<usize>,
        is_lightweight: bool,
    ) -> Result<Outcome> {
        let context = &writer.context;
        // Until one mutation matches, the next sees the rows as they are stored.
        loop {
            let Some(mutation) = applying.first().map(|index| &mutations[*index]) else {
                return Ok(Outcome::Untouched);
            };
            match self.matching_rows(context, &part, mutation).await? {
                rows if rows.is_empty() => applying.remove(0),
                rows if rows.len() == part.live_rows() && mutation.deletes() => {
                    return Ok(Outcome::Replaced(None, None));
                }
                // A merge of the part takes such rows over, so it need not be kept off.
                rows if is_lightweight => {
                    return Ok(Outcome::Replaced(Some(writer.delete_rows(&part, rows).await?), None));
                }
                _ => break,
            };
        }
        let held = self.table.activities.begin(context, ActivityKind::Reservation, from_ref(&part));
        let apply =
            move |batch| applying.iter().try_fold(batch, |batch, index| mutations[*index].apply(batch));
        let rewritten =
            self.rewrite(&writer, &part, Part::succeeding(from_ref(&part)), &self.spec, apply).await?;
        Ok(Outcome::Replaced(rewritten, Some(held)))
    }

    /// The files of the parts that MATERIALIZE INDEX has to write again.
    async fn lacking_indexes(
        &self,
        context: &QueryContext,
        spec: &TableSpec,
        actions: &[AlterAction],
    ) -> Result<HashSet<String>> {
        let (reader, mut files) =
            (self.table.disk.reader(&context.settings, &context.events), HashSet::new());
        for action in actions {
            let AlterAction::RebuildElement {
                kind: ElementKind::Index,
                name,
                is_clear: false,
                partition,
                ..
            } = action
            else {
                continue;
            };
            let (keys, declared) =
                (TableKeys::of(context, spec).await?, TableIndexes::of(context, spec).await?);
            let wanted = keys.partition_id(context, partition.as_ref().unwrap_or(&Partition::All)).await?;
            for part in self
                .state
                .parts
                .iter()
                .filter(|part| wanted.as_ref().is_none_or(|id| *id == part.partition_id))
            {
                let stored = stored_index_ids(
                    footer(context, &self.table.part_object(&reader, part)).await?.metadata(),
                );
                if declared.built.iter().any(|(index, _)| index.name == *name && !stored.contains(&index.id))
                {
                    files.insert(part.file.clone());
                }
            }
        }
        Ok(files)
    }

    async fn alter_part(
        self,
        writer: PartWriter,
        mut part: Arc<Part>,
        spec: Arc<TableSpec>,
        rewrites: bool,
        step: Option<TtlStep>,
    ) -> Result<Outcome> {
        let held = self.table.activities.begin(&writer.context, ActivityKind::Reservation, from_ref(&part));
        let altered = Self { spec, ..self.clone() };
        if rewrites {
            match self.convert(&writer, &part, Part::succeeding(from_ref(&part)), &altered.spec).await? {
                Some(converted) => part = converted,
                None => return Ok(Outcome::Replaced(None, Some(held))),
            }
        } else if step == Some(TtlStep::Materialize) {
            part = altered.measured(&writer.context, &part).await?;
        }
        let left = match step {
            Some(TtlStep::Materialize) => altered.expired(&writer, part).await?,
            Some(TtlStep::Defer) => Some(altered.deferred(&part)),
            None => Some(part),
        };
        Ok(Outcome::Replaced(left, Some(held)))
    }

    /// Rewrites a part for a later schema.
    pub(super) async fn convert(
        &self,
        writer: &PartWriter,
        part: &Arc<Part>,
        like: Part,
        spec: &TableSpec,
    ) -> Result<Option<Arc<Part>>> {
        let shaper = RowShaper::between(&writer.context, &self.spec, spec).await?;
        self.rewrite(writer, part, like, spec, move |batch| shaper.shape(&batch, &[])).await
    }

    async fn rewrite(
        &self,
        writer: &PartWriter,
        part: &Arc<Part>,
        like: Part,
        spec: &TableSpec,
        change: impl Fn(RecordBatch) -> Result<RecordBatch> + Send + 'static,
    ) -> Result<Option<Arc<Part>>> {
        let activity = self.table.activities.begin(&writer.context, ActivityKind::Mutation, from_ref(part));
        let rows = activity.count(self.read_whole(&writer.context, part, 1).await?);
        writer.write(spec, like, rows.map(move |batch| change(batch?)).boxed()).await
    }
}
