//! Tables that have no name yet. One that never gets one is collected.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Result, TableName};
use hothouse_planner::QueryContext;
use hothouse_storage::catalog::{CatalogEdit, Location, TableEntry, Unlinked};
use hothouse_storage::table::{Replacement, TableChange};
use hothouse_tables::merge_tree::{MergeTree, Versioning};
use hothouse_tables::spec::TableSpec;
use uuid::Uuid;

use crate::databases::{DatabaseCatalog, Handle, ResolvedTable, TableData};
use crate::edits::Edits;

pub fn new_entry(context: &QueryContext, spec: &TableSpec) -> Result<TableEntry> {
    let location = match spec.engine.has_parts() {
        true => Location::Disk(spec.settings.choose_disk(&context.engine.storage)?.name().into()),
        false => Location::Inline(spec.schema.clone()),
    };
    Ok(TableEntry::new(Uuid::new_v4(), context.engine.clock.since_epoch().as_secs(), location))
}

async fn start_folder(
    context: &QueryContext,
    table: &Arc<MergeTree>,
    spec: &TableSpec,
) -> Result<hothouse_tables::merge_tree::Snapshot> {
    let (id, folder) = (table.id, Unlinked { disk: table.disk.name().into(), is_dropped: false });
    context.engine.storage.log_store(table.disk.name())?.check_writable().await?;
    Edits::commit(context, move |edits| {
        edits.push(CatalogEdit::SetUnlinked { id, folder: Some(folder.clone()) });
        Ok(())
    })
    .await?;
    let first = TableChange::Alter { schema: Some(spec.schema.clone()), parts: Replacement::default() };
    table.commit(context, None, Versioning::Statement, move |_| Ok(Some(first.clone()))).await?;
    table.snapshot(Duration::MAX).await
}

/// A table that has no name yet.
pub struct Draft<'a> {
    pub table: ResolvedTable,
    open: KeptOpen<'a>,
}

/// Keeps a table open while it has no name, however the statement ends.
struct KeptOpen<'a> {
    context: &'a QueryContext,
    id: Uuid,
    is_owed_name: bool,
}

impl<'a> Draft<'a> {
    pub async fn new(context: &'a QueryContext, name: TableName, spec: Arc<TableSpec>) -> Result<Self> {
        let entry = Arc::new(new_entry(context, &spec)?);
        let open = KeptOpen { context, id: entry.id, is_owed_name: false };
        let rows = match DatabaseCatalog::of(context).handle(&entry, u64::MAX)? {
            Handle::MergeTree(table) => TableData::MergeTree(start_folder(context, &table, &spec).await?),
            Handle::Inline(table) => TableData::Inline(table),
        };
        Ok(Self { table: ResolvedTable { name, entry, spec, rows }, open })
    }

    /// Another table's log may say that this one has taken its place, so any statement may give it that one's name.
    pub fn outlive_statement(&mut self) {
        self.open.is_owed_name = true;
    }
}

impl Drop for KeptOpen<'_> {
    fn drop(&mut self) {
        let tables = DatabaseCatalog::of(self.context);
        let catalog = tables.catalog.current();
        let mut open = tables.open.lock();
        let is_named = catalog.state.tables().any(|(_, entry)| entry.id == self.id);
        match open.tables.get_mut(&self.id) {
            Some((named_at, _)) if is_named => *named_at = catalog.version,
            _ => {
                open.tables.remove(&self.id);
                if !self.is_owed_name {
                    tables.unlinked.abandon(self.id);
                }
            }
        }
    }
}
