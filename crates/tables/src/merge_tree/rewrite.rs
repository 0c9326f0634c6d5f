//! Statements that replace or drop parts: DELETE, UPDATE, changes of columns, and DROP PARTITION.
//!
//! Each writes its new parts first, and then commits them all at once if the old ones are still there.
//! If not, it retries from the newest state, and reuses the new parts that are still valid.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Event, Result, TableName, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::{AlterAction, Partition};
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};

use super::merge::MAX_ATTEMPTS;
use super::part_file::PartWriter;
use super::{MergeTree, Snapshot};
use crate::alter::next_spec;
use crate::mutation::{Mutation, bind_mutations};
use crate::shaper::RowShaper;
use crate::spec::TableSpec;
use crate::spec::keys::TableKeys;

enum Outcome {
    Untouched,
    Replaced(Option<Arc<Part>>),
}

/// The outcome for each part processed so far, by file name. It is valid for one schema version.
#[derive(Default)]
struct Progress {
    schema_version: u64,
    outcomes: HashMap<String, Outcome>,
}

impl Progress {
    /// The parts of `snapshot` that are still to do.
    fn pending(&mut self, snapshot: &Snapshot) -> Vec<Arc<Part>> {
        if std::mem::replace(&mut self.schema_version, snapshot.spec.schema.version)
            != snapshot.spec.schema.version
        {
            self.outcomes.clear();
        }
        snapshot.state.parts.iter().filter(|part| !self.outcomes.contains_key(&part.file)).cloned().collect()
    }

    fn replacement(&self, state: &TableState) -> Replacement {
        let mut replacement = Replacement::default();
        for part in &state.parts {
            if let Some(Outcome::Replaced(new)) = self.outcomes.get(&part.file) {
                replacement.removed.push(part.file.clone());
                replacement.added.extend(new.clone());
            }
        }
        replacement
    }
}

fn next_level(part: &Arc<Part>) -> Part {
    Part::succeeding(std::slice::from_ref(part))
}

impl MergeTree {
    /// Affects the rows that were there when it began, and maybe some that were inserted while it ran.
    pub async fn mutate(
        self: &Arc<Self>,
        context: &QueryContext,
        name: &TableName,
        actions: &[AlterAction],
    ) -> Result<()> {
        let _turn = self.replacing.lock().await;
        let (writer, mut progress) = (PartWriter::new(context, self).await?, Progress::default());
        for _ in 0..MAX_ATTEMPTS {
            let snapshot = self.snapshot(Duration::ZERO).await?;
            let mutations = Arc::from(bind_mutations(context, name, &snapshot.spec, actions).await?);
            for part in progress.pending(&snapshot) {
                progress
                    .outcomes
                    .insert(part.file.clone(), snapshot.mutate_part(&writer, &part, &mutations).await?);
            }
            let (parts, version) = (progress.replacement(&snapshot.state), snapshot.spec.schema.version);
            let examined: Vec<_> = snapshot.state.parts.iter().map(|part| part.file.clone()).collect();
            let changed = parts.removed.len() as u64;
            // Unchanged parts must still exist too: another server's UPDATE may have made their rows match.
            let prepare = move |state: &TableState| {
                let still_fits = state.schema.version == version && state.has_all(&examined);
                Ok(still_fits.then(|| TableChange::Alter { schema: None, parts: parts.clone() }))
            };
            context.check_cancelled()?;
            if changed == 0 || writer.lease.commit(prepare).await? {
                context.events.add(Event::MutationTotalParts, changed);
                self.on_write();
                return Ok(());
            }
        }
        bail!(CannotAssignAlter, "Other servers kept replacing the table's parts; nothing was changed")
    }

    /// Changes the schema, and in the same commit each part that the new one cannot read.
    pub async fn alter(self: &Arc<Self>, context: &QueryContext, actions: &[AlterAction]) -> Result<()> {
        let _turn = self.replacing.lock().await;
        let (writer, mut progress) = (PartWriter::new(context, self).await?, Progress::default());
        let mut closed_gate = None;
        for _ in 0..MAX_ATTEMPTS {
            let snapshot = self.snapshot(Duration::ZERO).await?;
            let spec = next_spec(context, &snapshot.spec, actions).await?;
            for part in progress.pending(&snapshot).into_iter().filter(|part| !spec.schema.can_read(part)) {
                let converted = snapshot.convert(&writer, &[Arc::new(next_level(&part))], &spec).await?;
                progress.outcomes.insert(part.file.clone(), Outcome::Replaced(converted.into_iter().next()));
            }
            let (parts, schema) = (progress.replacement(&snapshot.state), spec.schema.clone());
            let prepare = move |state: &TableState| {
                let unreadable =
                    state.parts.iter().filter(|part| !schema.can_read(part)).map(|part| &part.file);
                let still_fits = state.schema.version + 1 == schema.version && unreadable.eq(&parts.removed);
                Ok(still_fits
                    .then(|| TableChange::Alter { schema: Some(schema.clone()), parts: parts.clone() }))
            };
            context.check_cancelled()?;
            if writer.lease.commit(prepare).await? {
                self.on_write();
                return Ok(());
            }
            if closed_gate.is_none() {
                closed_gate = Some(self.insert_gate.write().await);
            }
        }
        bail!(CannotAssignAlter, "Other servers kept changing the table; nothing was altered")
    }
}

impl Snapshot {
    async fn mutate_part(
        &self,
        writer: &PartWriter,
        part: &Arc<Part>,
        mutations: &Arc<[Mutation]>,
    ) -> Result<Outcome> {
        let context = &writer.context;
        let keys = TableKeys::of(context, &self.spec).await?;
        let (mut applying, mut is_touched) = (Vec::new(), false);
        for (index, mutation) in mutations.iter().enumerate() {
            let partition =
                keys.partition_id(context, mutation.partition.as_ref().unwrap_or(&Partition::All)).await?;
            if partition.is_some_and(|id| id != part.partition_id) {
                continue;
            }
            // Until one mutation matches, the next sees the rows as they are stored.
            if !is_touched {
                match self.count_matches(context, part, mutation).await? {
                    0 => continue,
                    matches if matches == part.rows && mutation.deletes() => {
                        return Ok(Outcome::Replaced(None));
                    }
                    _ => is_touched = true,
                }
            }
            applying.push(index);
        }
        if !is_touched {
            return Ok(Outcome::Untouched);
        }
        let (activity, mutations) =
            (self.table.begin(context, std::slice::from_ref(part), true), mutations.clone());
        let rows = activity.count(self.read_whole(context, part).await?);
        let rows = rows.map(move |batch| {
            applying.iter().try_fold(batch?, |batch, index| mutations[*index].apply(batch))
        });
        Ok(Outcome::Replaced(writer.write(&self.spec, next_level(part), rows.boxed()).await?))
    }

    async fn count_matches(
        &self,
        context: &QueryContext,
        part: &Arc<Part>,
        mutation: &Mutation,
    ) -> Result<u64> {
        let mut matches = 0;
        for part in self.prune(context, std::slice::from_ref(part), &mutation.pruning).await? {
            let mut rows =
                self.read_uncached(context, &part, &mutation.filter_header, mutation.pruning.clone()).await?;
            while let Some(batch) = rows.try_next().await? {
                context.check_cancelled()?;
                matches += mutation.matches.test(&batch)?.count_set_bits() as u64;
            }
        }
        Ok(matches)
    }

    /// Rewrites those of `parts` that a later schema cannot read.
    pub(super) async fn convert(
        &self,
        writer: &PartWriter,
        parts: &[Arc<Part>],
        spec: &TableSpec,
    ) -> Result<Vec<Arc<Part>>> {
        let shaper = Arc::new(RowShaper::between(&writer.context, &self.spec, spec).await?);
        let mut converted = Vec::new();
        for part in parts {
            if spec.schema.can_read(part) {
                converted.push(part.clone());
                continue;
            }
            let (activity, shaper) =
                (self.table.begin(&writer.context, std::slice::from_ref(part), true), shaper.clone());
            let rows = activity
                .count(self.read_whole(&writer.context, part).await?)
                .map(move |batch| shaper.shape(&batch?, &[]));
            converted.extend(writer.write(spec, Part::clone(part), rows.boxed()).await?);
        }
        Ok(converted)
    }

    /// DROP PARTITION, DROP PART and TRUNCATE.
    pub async fn drop_parts(&self, context: &QueryContext, actions: &[AlterAction]) -> Result<()> {
        let keys = TableKeys::of(context, &self.spec).await?;
        let (mut partitions, mut names) = (Vec::new(), Vec::new());
        for action in actions {
            match action {
                AlterAction::DropPartition(partition) => {
                    partitions.push(keys.partition_id(context, partition).await?)
                }
                AlterAction::DropPart(name) => names.push(name.clone()),
                _ => {}
            }
        }
        let prepare = move |state: &TableState| {
            if let Some(name) =
                names.iter().find(|name| !state.parts.iter().any(|part| part.name() == **name))
            {
                bail!(NoSuchDataPart, "The table has no part {name}");
            }
            let in_partitions = |part: &Part| {
                partitions.iter().any(|id| id.as_ref().is_none_or(|id| *id == part.partition_id))
            };
            let dropped =
                state.parts.iter().filter(|part| in_partitions(part) || names.contains(&part.name()));
            let parts =
                Replacement { removed: dropped.map(|part| part.file.clone()).collect(), added: Vec::new() };
            Ok((!parts.removed.is_empty()).then_some(TableChange::Alter { schema: None, parts }))
        };
        self.table.request_collection();
        self.table.stored.commit(prepare).await.map(drop)
    }
}
