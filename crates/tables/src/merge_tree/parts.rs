//! Statements on whole parts: DROP, DETACH and ATTACH of a part or a partition, and TRUNCATE.

use std::sync::Arc;

use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::{PartSelector, PartsCommand};
use hothouse_storage::table::{DetachedPart, Part, Replacement, TableChange, TableState};
use itertools::Itertools;

use super::part_file::PartWriter;
use super::{MergeTree, Snapshot, Versioning};
use crate::spec::keys::TableKeys;

pub(super) enum Selection {
    /// `None` is every partition.
    Partition(Option<String>),
    Part(String),
}

impl Selection {
    pub fn active<'a>(&self, state: &'a TableState) -> Result<Vec<&'a Arc<Part>>> {
        let parts: Vec<_> = state.parts.iter().filter(|part| self.has(part, &part.name())).collect();
        match self {
            Self::Part(name) if parts.is_empty() => bail!(NoSuchDataPart, "The table has no part {name}"),
            _ => Ok(parts),
        }
    }

    fn detached<'a>(&self, state: &'a TableState) -> Result<Vec<&'a DetachedPart>> {
        let parts: Vec<_> = state.detached.iter().filter(|own| self.has(&own.part, &own.name())).collect();
        match self {
            Self::Part(name) if parts.is_empty() => {
                bail!(BadDataPartName, "The table has no detached part {name}")
            }
            _ => Ok(parts),
        }
    }

    fn has(&self, part: &Part, name: &str) -> bool {
        match self {
            Self::Partition(id) => id.as_ref().is_none_or(|id| *id == part.partition_id),
            Self::Part(wanted) => wanted == name,
        }
    }
}

impl Snapshot {
    pub(super) async fn selection(&self, context: &QueryContext, parts: &PartSelector) -> Result<Selection> {
        Ok(match parts {
            PartSelector::Part(name) => Selection::Part(name.clone()),
            PartSelector::Partition(partition) => Selection::Partition(
                TableKeys::of(context, &self.spec).await?.partition_id(context, partition).await?,
            ),
        })
    }

    /// Runs one command on all of `selectors`, as one commit.
    pub async fn change_parts(
        &self,
        context: &QueryContext,
        command: PartsCommand,
        selectors: &[&PartSelector],
    ) -> Result<()> {
        let mut selections = Vec::new();
        for selector in selectors {
            selections.push(self.selection(context, selector).await?);
        }
        match command {
            PartsCommand::Attach => return self.attach(context, &selections).await,
            PartsCommand::DropDetached if !context.settings.allow_drop_detached => {
                bail!(SupportIsDisabled, "DROP DETACHED needs the setting allow_drop_detached")
            }
            PartsCommand::Drop => {
                selections.iter().try_for_each(|selection| self.check_size_to_drop(context, selection))?
            }
            _ => {}
        }
        let prepare = move |state: &TableState| {
            let mut chosen = Vec::new();
            for selection in &selections {
                match command {
                    PartsCommand::DropDetached => {
                        chosen.extend(selection.detached(state)?.into_iter().map(|own| &own.part))
                    }
                    _ => chosen.extend(selection.active(state)?),
                }
            }
            let chosen: Vec<_> = chosen.into_iter().unique_by(|part| &part.file).cloned().collect();
            let mut parts = Replacement::new(&chosen, Vec::new());
            match command {
                PartsCommand::Detach => {
                    parts
                        .detached
                        .extend(chosen.into_iter().map(|part| DetachedPart { part, reason: String::new() }));
                }
                // Active parts may have come to span the same blocks.
                PartsCommand::DropDetached => parts.emptied.clear(),
                _ => {}
            }
            Ok((!parts.removed.is_empty()).then_some(TableChange::Alter { schema: None, parts }))
        };
        self.table.request_collection();
        self.table.commit(context, None, Versioning::Statement, prepare).await.map(drop)
    }

    pub fn check_may_be_dropped(&self, context: &QueryContext) -> Result<()> {
        self.check_size_to_drop(context, &Selection::Partition(None))
    }

    fn check_size_to_drop(&self, context: &QueryContext, selection: &Selection) -> Result<()> {
        let (setting, limit) = match selection {
            Selection::Partition(None) => ("max_table_size_to_drop", context.settings.max_table_size_to_drop),
            _ => ("max_partition_size_to_drop", context.settings.max_partition_size_to_drop),
        };
        let bytes: u64 =
            if limit == 0 { 0 } else { selection.active(&self.state)?.iter().map(|part| part.bytes).sum() };
        if bytes > limit {
            bail!(
                TableSizeExceedsMaxDropSizeLimit,
                "Nothing was dropped: it has {bytes} bytes, and {setting} is {limit}"
            );
        }
        Ok(())
    }

    /// A part that was set aside by a restore is attached only by its name.
    async fn attach(&self, context: &QueryContext, selections: &[Selection]) -> Result<()> {
        let mut chosen = Vec::new();
        for selection in selections {
            let is_wanted =
                |own: &&DetachedPart| own.reason.is_empty() || matches!(selection, Selection::Part(_));
            chosen.extend(selection.detached(&self.state)?.into_iter().filter(is_wanted).cloned());
        }
        let chosen: Vec<_> = chosen.into_iter().unique_by(|own| own.part.file.clone()).collect();
        let (writer, mut added) = (PartWriter::new(context, &self.table).await?, Vec::new());
        for own @ DetachedPart { part, reason } in &chosen {
            if !self.spec.schema.can_read(part) {
                bail!(
                    IncompatibleColumns,
                    "The detached part {} lacks a column of the table, or has it in another type",
                    own.name()
                );
            } else if reason.is_empty() {
                self.read_through(context, part).await?;
                added.push(part.clone());
            } else {
                // Its partition and bounds may be unknown.
                added.extend(self.write_parts(&writer, self.read_whole(context, part, 1).await?).await?);
            }
        }
        let version = self.spec.schema.version;
        let prepare = move |state: &TableState| {
            if state.schema.version != version || !chosen.iter().all(|own| state.detached.contains(own)) {
                bail!(CannotAssignAlter, "The table was altered while the ATTACH ran; nothing was attached");
            }
            let removed: Vec<_> = chosen.iter().map(|own| own.part.file.clone()).collect();
            let parts = Replacement {
                removed,
                added: Part::numbered(state.last_block + 1, &added),
                ..Replacement::default()
            };
            Ok((!chosen.is_empty()).then_some(TableChange::Alter { schema: None, parts }))
        };
        self.table.commit(context, Some(&writer.lease), Versioning::Statement, prepare).await?;
        self.table.on_write();
        Ok(())
    }
}

impl MergeTree {
    /// On a local disk that is nearly full, forgets the earlier versions, and deletes without a grace period the files
    /// that no query here reads.
    pub async fn free_space(&self) {
        if self.disk.is_short_of_space()
            && let Err(error) = async {
                self.forget_versions(true).await?;
                self.stored.collect_at_once().await
            }
            .await
        {
            tracing::warn!("Cannot free the space of table {}: {error}", self.id);
        }
    }
}
