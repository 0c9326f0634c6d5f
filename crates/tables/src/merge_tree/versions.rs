//! Earlier versions of a table: reading one, and going back to one.

use std::sync::Arc;

use hothouse_core::{Result, bail};
use hothouse_planner::{Moment, QueryContext};
use hothouse_storage::table::{Replacement, Schema, TableChange, TableState, Version};

use super::{MergeTree, Snapshot, Versioning};
use crate::spec::TableSpec;

/// The position of a version in the history. `ended_after` is as in its retention.
fn find(state: &TableState, moment: Moment, ended_after: u64) -> Result<usize> {
    let versions = &state.history.versions;
    let is_wanted = |own: &Arc<Version>| match moment {
        Moment::Version(number) => own.number == number,
        Moment::Time(time) => own.stamp.at <= time && own.end.is_none_or(|(end, _)| time < end),
    };
    match versions.iter().position(|own| is_wanted(own) && own.end.is_none_or(|(end, _)| end > ended_after)) {
        Some(position) => Ok(position),
        None => {
            let wanted =
                if let Moment::Version(number) = moment { number.to_string() } else { "of that time".into() };
            bail!(
                BadArguments,
                "The table keeps no version {wanted}. system.table_versions lists those that the table settings \
                 history_retention_seconds and history_max_inserts have kept"
            )
        }
    }
}

impl Snapshot {
    /// Those that can be read, oldest first.
    pub fn versions(&self) -> impl Iterator<Item = &Arc<Version>> {
        let ended_after = self.table.retention(&self.spec).ended_after;
        self.state.history.versions.iter().filter(move |own| own.end.is_none_or(|(end, _)| end > ended_after))
    }

    pub(super) fn earlier(&self, moment: Moment) -> Result<Self> {
        let state =
            self.state.rewound(find(&self.state, moment, self.table.retention(&self.spec).ended_after)?);
        let spec = if state.schema == self.spec.schema {
            self.spec.clone()
        } else {
            Arc::new(TableSpec::parse(state.schema.clone())?)
        };
        Ok(Self { table: self.table.clone(), spec, state: self.table.stored.hold(Arc::new(state)) })
    }

    /// Whether a column has another name in `other`, or a name stands for another column there.
    pub(super) fn has_other_names_than(&self, other: &Self) -> bool {
        let pairs = itertools::iproduct!(&self.spec.schema.columns, &other.spec.schema.columns);
        let first_id = |column: &hothouse_storage::table::StoredColumn| {
            column.former_ids.first().copied().unwrap_or(column.id)
        };
        pairs.into_iter().any(|(own, other)| (first_id(own) == first_id(other)) != (own.name == other.name))
    }
}

impl MergeTree {
    /// Gives the table the rows and the definition of an earlier version, as a new version. No file is written.
    pub async fn restore_version(self: &Arc<Self>, context: &QueryContext, moment: Moment) -> Result<()> {
        let _turn = self.replacing.lock().await;
        self.settle_all().await?;
        let ended_after = self.retention(&*self.spec.get(&self.stored.current().schema)?).ended_after;
        let prepare = move |state: &TableState| {
            let old = state.rewound(find(state, moment, ended_after)?);
            // No version of the schema and no id of a column may come twice.
            let (version, next_column_id) = (state.schema.version + 1, state.schema.next_column_id);
            let definition = with_retention_of(&state.schema, &old.schema)?;
            let schema = (old.schema != state.schema).then(|| Schema {
                version,
                next_column_id,
                definition,
                ..Schema::clone(&old.schema)
            });
            if !state.prepared_parts().all(|part| old.schema.can_read(part)) {
                bail!(CannotAssignAlter, "A view is writing to the table; nothing was restored");
            }
            let only_in = |own: &TableState, other: &TableState| -> Vec<_> {
                own.parts.iter().filter(|part| !other.has_all(std::slice::from_ref(part))).cloned().collect()
            };
            let mut parts = Replacement::new(&only_in(state, &old), only_in(&old, state));
            // A part that comes back may be detached now.
            parts.removed.extend(parts.added.iter().map(|part| part.file.clone()));
            Ok(Some(TableChange::Alter { schema: schema.map(Arc::new), parts }))
        };
        self.commit(context, None, Versioning::Restore, prepare).await?;
        self.on_write();
        Ok(())
    }
}

/// The definition of `old`. A shorter retention must not come back with it, or the restore could not be undone.
fn with_retention_of(today: &Arc<Schema>, old: &Arc<Schema>) -> Result<String> {
    let is_retention = |name: &str| name.starts_with("history_") || name == "old_parts_lifetime";
    let (today, mut create) =
        (TableSpec::parse(today.clone())?.create, TableSpec::parse(old.clone())?.create);
    create.storage.settings.retain(|change| !is_retention(&change.name));
    create
        .storage
        .settings
        .extend(today.storage.settings.into_iter().filter(|change| is_retention(&change.name)));
    Ok(create.to_string())
}
