//! Moves a table to another disk. A copy with a new id is made there, the old table's log is closed with that id, and
//! the copy gets the name. Whoever finds a closed log takes that last step, so a crash before it loses nothing.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, Result, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_storage::table::TableChange;
use hothouse_tables::merge_tree::Snapshot;
use hothouse_tables::spec::TableSpec;

use crate::databases::{DatabaseCatalog, ResolvedTable};
use crate::draft::Draft;
use crate::edits::Edits;

/// `spec` is the table's with the settings that name the disk.
pub async fn move_table(
    context: &QueryContext,
    found: &ResolvedTable,
    old: &Snapshot,
    spec: Arc<TableSpec>,
) -> Result<()> {
    if found.name.database.is_empty() {
        return Err(Error::unsupported("Moving a temporary table to another disk"));
    }
    let mut draft = Draft::new(context, found.name.clone(), spec.clone()).await?;
    let Some(target) = draft.table.snapshot().map(|own| own.table.clone()) else {
        bail!(LogicalError, "A table lost its parts")
    };
    draft.outlive_statement();
    if let Err(error) = old.move_to(context, &target, &spec.schema).await {
        if error.code() != hothouse_core::ErrorCode::UnknownStatusOfInsert {
            DatabaseCatalog::of(context).unlinked.abandon(target.id);
        }
        return Err(error);
    }
    successor(context, &old.table.snapshot(Duration::MAX).await?).await.map(|new| new.table.on_write())
}

/// The table that stands for one whose log is closed.
pub async fn successor(context: &QueryContext, old: &Snapshot) -> Result<Snapshot> {
    let (tables, old_id) = (DatabaseCatalog::of(context), old.table.id);
    let Some(id) = old.state.moved_to else { return Ok(old.clone()) };
    Edits::commit(context, move |edits| {
        let named = edits
            .catalog()
            .entries()
            .find(|(_, entry)| entry.id == old_id)
            .map(|(name, entry)| (name, entry.clone()));
        let folder = edits.catalog().unlinked.get(&id).filter(|folder| !folder.is_dropped).cloned();
        let Some(((name, entry), folder)) = named.zip(folder) else { return Ok(()) };
        edits.unlink(&name, &entry, Some(id));
        edits.link(
            &name,
            &Arc::new(TableEntry { id, location: Location::Disk(folder.disk), ..TableEntry::clone(&entry) }),
        )
    })
    .await?;
    let catalog = tables.catalog.current();
    let entry =
        catalog.state.entries().map(|(_, entry)| entry).find(|entry| entry.id == id || entry.id == old_id);
    match entry
        .map(|entry| tables.handle(entry, catalog.version))
        .transpose()?
        .and_then(|handle| handle.merge_tree())
    {
        None => bail!(TableIsDropped, "The table was dropped, or moved again, while the statement ran"),
        Some(table) if table.id == id => table.snapshot(Duration::ZERO).await,
        // The copy waited so long for its name that it was collected.
        Some(table) => {
            table
                .stored
                .commit(move |state| Ok((state.moved_to == Some(id)).then_some(TableChange::Move(None))))
                .await?;
            table.snapshot(Duration::MAX).await
        }
    }
}
