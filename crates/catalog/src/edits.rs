//! The changes that one commit makes to the catalog.

use std::sync::Arc;

use hothouse_core::{Result, TableName, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::catalog::{
    Catalog, CatalogEdit, Database, DroppedTable, Location, TableEntry, Unlinked,
};
use uuid::Uuid;

use crate::databases::{BUILT_IN_DATABASES, DatabaseCatalog, check_writable, unknown};

/// The edits of one commit, and the catalog as they leave it.
pub struct Edits {
    catalog: Catalog,
    edits: Vec<CatalogEdit>,
    /// In microseconds since 1970.
    now: u64,
}

impl Edits {
    /// Calls `prepare` again if another server commits first.
    pub async fn commit(
        context: &QueryContext,
        mut prepare: impl FnMut(&mut Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let tables = DatabaseCatalog::of(context);
        let now = context.engine.clock.since_epoch().as_micros() as u64;
        let outcome = tables.catalog.commit(move |catalog| {
            let mut edits = Self { catalog: catalog.clone(), edits: Vec::new(), now };
            prepare(&mut edits).map(|()| Some(edits.edits).filter(|edits| !edits.is_empty()))
        });
        outcome.await?;
        // Closes the dropped tables. This makes no store request.
        tables.prune(&tables.catalog.current());
        tables.unlinked.request_collection(&tables.scheduler);
        tables.unlinked.free_space().await;
        Ok(())
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn push(&mut self, edit: CatalogEdit) {
        self.catalog.edit(&edit);
        self.edits.push(edit);
    }

    pub fn set(&mut self, name: &TableName, table: Option<Arc<TableEntry>>) {
        self.push(CatalogEdit::SetTable { database: name.database.clone(), name: name.table.clone(), table });
    }

    /// Names a new table.
    pub fn link(&mut self, name: &TableName, entry: &Arc<TableEntry>) -> Result<()> {
        if matches!(entry.location, Location::Disk(_)) {
            if self.catalog.unlinked.get(&entry.id).is_none_or(|folder| folder.is_dropped) {
                bail!(Aborted, "Creating {name} took so long that it was given up");
            }
            self.push(CatalogEdit::SetUnlinked { id: entry.id, folder: None });
        }
        self.set(name, Some(entry.clone()));
        Ok(())
    }

    /// Does nothing if there is no such table.
    pub fn drop_table(&mut self, name: &TableName) {
        if let Some(entry) = self.catalog.entry(name).cloned() {
            self.set(name, None);
            self.unlink(name, &entry, None);
            entry.inner_table(name).inspect(|inner| self.drop_table(inner));
        }
    }

    pub fn unlink(&mut self, name: &TableName, entry: &Arc<TableEntry>, moved_to: Option<Uuid>) {
        let (TableName { database, table: name }, at) = (name.clone(), self.now);
        let table = DroppedTable { database, name, at, entry: entry.clone(), moved_to };
        self.push(CatalogEdit::SetDropped { id: entry.id, table: Some(table) });
        if let Location::Disk(disk) = &entry.location {
            self.push(CatalogEdit::SetUnlinked {
                id: entry.id,
                folder: Some(Unlinked { disk: disk.clone(), is_dropped: true }),
            });
        }
    }

    /// Brings back the last table that was dropped under this name, or the one with this id.
    pub fn undrop(&mut self, name: &TableName, id: Option<Uuid>) -> Result<()> {
        let is_wanted = |own: &&DroppedTable| {
            (&own.database, &own.name, own.moved_to) == (&name.database, &name.table, None)
                && id.is_none_or(|id| id == own.entry.id)
        };
        let Some(DroppedTable { entry, .. }) =
            self.catalog.dropped.values().filter(is_wanted).max_by_key(|own| own.at).cloned()
        else {
            bail!(
                UnknownTable,
                "No table {name} was dropped recently enough; system.dropped_tables lists those that were"
            );
        };
        if !self.has_database(&name.database) {
            return Err(unknown(&self.catalog, name, None));
        } else if self.catalog.entry(name).is_some() {
            bail!(TableAlreadyExists, "Table {name} already exists: rename it first");
        }
        self.push(CatalogEdit::SetDropped { id: entry.id, table: None });
        self.push(CatalogEdit::SetUnlinked { id: entry.id, folder: None });
        self.set(name, Some(entry.clone()));
        entry.inner_table(name).map_or(Ok(()), |inner| self.undrop(&inner, None))
    }

    fn table(&self, name: &TableName) -> Result<Arc<TableEntry>> {
        check_writable(&name.database)?;
        self.catalog.check_not_lake(&name.database)?;
        self.catalog.table(name).cloned().ok_or_else(|| unknown(&self.catalog, name, None))
    }

    pub fn rename(&mut self, from: &TableName, to: &TableName, if_exists: bool) -> Result<()> {
        if if_exists && self.catalog.table(from).is_none() {
            return Ok(());
        }
        let entry = self.table(from)?;
        check_writable(&to.database)?;
        self.catalog.check_not_lake(&to.database)?;
        if !self.has_database(&to.database) {
            return Err(unknown(&self.catalog, to, None));
        } else if self.catalog.entry(to).is_some() {
            bail!(TableAlreadyExists, "Table {to} already exists");
        }
        self.set(from, None);
        self.put(from, to, entry);
        Ok(())
    }

    /// A view's own table follows it to another database.
    fn put(&mut self, from: &TableName, to: &TableName, entry: Arc<TableEntry>) {
        if let Some((old, new)) =
            entry.inner_table(from).zip(entry.inner_table(to)).filter(|(old, new)| old != new)
        {
            let inner = self.catalog.entry(&old).cloned();
            self.set(&old, None);
            self.set(&new, inner);
        }
        self.set(to, Some(entry));
    }

    pub fn set_detached(&mut self, name: &TableName, is_detached: bool) {
        if let Some(entry) = self.catalog.entry(name) {
            self.set(name, Some(Arc::new(TableEntry { is_detached, ..TableEntry::clone(entry) })));
        }
    }

    pub fn exchange(&mut self, first: &TableName, second: &TableName) -> Result<()> {
        let entries = (self.table(first)?, self.table(second)?);
        self.put(second, first, entries.1);
        self.put(first, second, entries.0);
        Ok(())
    }

    pub fn has_database(&self, name: &str) -> bool {
        BUILT_IN_DATABASES.contains(&name) || self.catalog.databases.contains_key(name)
    }

    pub fn add_database(&mut self, name: &str, database: Database) -> Result<()> {
        if self.has_database(name) {
            bail!(DatabaseAlreadyExists, "Database {name} already exists");
        }
        self.push(CatalogEdit::SetDatabase { name: name.to_owned(), database: Some(database) });
        Ok(())
    }

    pub fn take_database(&mut self, name: &str) -> Result<Database> {
        check_writable(name)?;
        let database = self.catalog.databases.get(name).cloned();
        let database = database.ok_or_else(|| unknown(&self.catalog, &TableName::new(name, ""), None))?;
        self.push(CatalogEdit::SetDatabase { name: name.to_owned(), database: None });
        Ok(database)
    }
}
