//! The names of databases and tables, as a commit log on the database disk. All of this is stored format.
//!
//! A table's folder is recorded here before anything is written to it and until it is empty again, so a
//! crash leaks nothing, and nothing is ever deleted merely for being unknown.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Not;
use std::sync::Arc;

use futures::TryStreamExt;
use hothouse_core::{Error, Result, TableName};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::log::{Log, LogStore, Salvage, State};
use crate::store_error;
use crate::table::{Schema, table_prefix};

const VIEWS: &str = "views";
const DETACHED_TABLES: &str = "detached_tables";
const DATABASE_ENGINES: &str = "database_engines";
const DROPPED_TABLES: &str = "dropped_tables";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    pub databases: BTreeMap<String, Database>,
    /// Table folders that have no name.
    pub unlinked: BTreeMap<Uuid, Unlinked>,
    /// Those that UNDROP can bring back, and those that have moved to another disk.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub dropped: BTreeMap<Uuid, DroppedTable>,
    /// Each stays from its first use on.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    features: BTreeSet<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Database {
    pub id: Uuid,
    pub comment: String,
    /// As written, for a Replicated or a DataLakeCatalog database.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub engine: Option<String>,
    pub tables: BTreeMap<String, Arc<TableEntry>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TableEntry {
    /// Never reused, and kept by RENAME.
    pub id: Uuid,
    /// In seconds since 1970. It is only shown.
    pub created_at: u64,
    pub location: Location,
    /// It keeps its name and its rows, but no statement finds it.
    #[serde(default, skip_serializing_if = "Not::not")]
    pub is_detached: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub view: Option<ViewLinks>,
}

/// The tables of a materialized view, each as a database and a name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ViewLinks {
    /// Inserts into this table feed the view.
    pub source: Option<(String, String)>,
    /// `None` is the view's own table, beside it.
    pub target: Option<(String, String)>,
    pub is_refreshable: bool,
    /// While this is set, the source's log says whether inserts feed the view.
    pub is_populating: bool,
}

impl TableEntry {
    pub fn new(id: Uuid, created_at: u64, location: Location) -> Self {
        Self { id, created_at, location, is_detached: false, view: None }
    }

    /// For a materialized view of this name, the table that it has to itself.
    pub fn inner_table(&self, name: &TableName) -> Option<TableName> {
        let is_own = self.view.as_ref()?.target.is_none();
        is_own.then(|| TableName::new(&name.database, format!(".inner_id.{}", self.id)))
    }

    /// For a materialized view of this name, the table that it writes to.
    pub fn target(&self, name: &TableName) -> Option<TableName> {
        let named =
            self.view.as_ref()?.target.as_ref().map(|(database, table)| TableName::new(database, table));
        named.or_else(|| self.inner_table(name))
    }

    pub fn source(&self) -> Option<TableName> {
        self.view.as_ref()?.source.as_ref().map(|(database, table)| TableName::new(database, table))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Location {
    /// The table has parts, and a log of its own that holds its schema.
    Disk(String),
    /// A view, or a table whose rows are not ours to keep.
    Inline(Arc<Schema>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Unlinked {
    pub disk: String,
    /// If not, the table is being created.
    pub is_dropped: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DroppedTable {
    pub database: String,
    pub name: String,
    /// In microseconds since 1970.
    pub at: u64,
    pub entry: Arc<TableEntry>,
    /// The table that has taken its place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moved_to: Option<Uuid>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum CatalogEdit {
    /// `None` removes it.
    SetDatabase {
        name: String,
        database: Option<Database>,
    },
    SetTable {
        database: String,
        name: String,
        table: Option<Arc<TableEntry>>,
    },
    SetUnlinked {
        id: Uuid,
        folder: Option<Unlinked>,
    },
    SetDropped {
        id: Uuid,
        table: Option<DroppedTable>,
    },
}

impl Catalog {
    /// Reads nothing yet.
    pub fn log(store: Arc<LogStore>) -> Arc<Log<Self>> {
        Log::new(store, "catalog".into())
    }

    pub fn table(&self, name: &TableName) -> Option<&Arc<TableEntry>> {
        self.entry(name).filter(|entry| !entry.is_detached)
    }

    /// Whether the tables of a database are those of an Iceberg catalog.
    pub fn is_lake(&self, database: &str) -> bool {
        let engine = self.databases.get(database).and_then(|database| database.engine.as_deref());
        engine.is_some_and(|engine| engine.starts_with("DataLakeCatalog"))
    }

    pub fn check_not_lake(&self, database: &str) -> Result<()> {
        match self.is_lake(database) {
            true => {
                Err(Error::unsupported(format_args!("Changing the tables of the lake's database {database}")))
            }
            false => Ok(()),
        }
    }

    /// Whatever holds the name, detached or not.
    pub fn entry(&self, name: &TableName) -> Option<&Arc<TableEntry>> {
        self.databases.get(&name.database)?.tables.get(&name.table)
    }

    pub fn tables(&self) -> impl Iterator<Item = (TableName, &Arc<TableEntry>)> {
        self.entries().filter(|(_, entry)| !entry.is_detached)
    }

    pub fn entries(&self) -> impl Iterator<Item = (TableName, &Arc<TableEntry>)> {
        self.databases.iter().flat_map(|(database, contents)| {
            contents.tables.iter().map(move |(table, entry)| (TableName::new(database, table), entry))
        })
    }

    pub fn edit(&mut self, edit: &CatalogEdit) {
        let uses = match edit {
            CatalogEdit::SetDatabase { database: Some(Database { engine: Some(_), .. }), .. } => {
                Some(DATABASE_ENGINES)
            }
            CatalogEdit::SetDropped { .. } => Some(DROPPED_TABLES),
            CatalogEdit::SetTable { table: Some(entry), .. } if entry.is_detached => Some(DETACHED_TABLES),
            CatalogEdit::SetTable { table: Some(entry), .. } if entry.view.is_some() => Some(VIEWS),
            _ => None,
        };
        self.features.extend(uses.map(Into::into));
        match edit {
            CatalogEdit::SetDatabase { name, database } => set(&mut self.databases, name, database),
            CatalogEdit::SetUnlinked { id, folder } => set(&mut self.unlinked, id, folder),
            CatalogEdit::SetDropped { id, table } => set(&mut self.dropped, id, table),
            CatalogEdit::SetTable { database, name, table } => {
                if let Some(database) = self.databases.get_mut(database) {
                    set(&mut database.tables, name, table);
                }
            }
        }
    }
}

impl From<Salvage<Self>> for Catalog {
    /// No table's folder is forgotten or left to be collected, unless its DROP is among the changes.
    fn from(left: Salvage<Self>) -> Self {
        let mut catalog = left.base;
        // The tables that have had a name, and no DROP.
        let mut kept: BTreeMap<_, _> =
            catalog.entries().map(|(_, entry)| (entry.id, entry.clone())).collect();
        for edit in left.changes.iter().flatten() {
            let moved = match edit {
                CatalogEdit::SetTable { database, table: Some(entry), .. } => {
                    catalog.databases.entry(database.clone()).or_default();
                    kept.insert(entry.id, entry.clone());
                    vec![entry.id]
                }
                CatalogEdit::SetDatabase { database: Some(database), .. } => {
                    kept.extend(database.tables.values().map(|entry| (entry.id, entry.clone())));
                    database.tables.values().map(|entry| entry.id).collect()
                }
                CatalogEdit::SetUnlinked { id, .. } => {
                    kept.remove(id);
                    vec![*id]
                }
                _ => Vec::new(),
            };
            // A lost RENAME leaves a table under a name that it no longer has.
            for database in catalog.databases.values_mut() {
                database.tables.retain(|_, entry| !moved.contains(&entry.id));
            }
            catalog.edit(edit);
        }
        // The lost entry may be the one that named a new table.
        for (id, folder) in catalog.unlinked.extract_if(.., |_, folder| !folder.is_dropped) {
            kept.insert(id, Arc::new(TableEntry::new(id, 0, Location::Disk(folder.disk))));
        }
        catalog.entries().for_each(|(_, entry)| drop(kept.remove(&entry.id)));
        for (id, entry) in kept.into_iter().filter(|(_, entry)| matches!(entry.location, Location::Disk(_))) {
            let database = catalog.databases.entry("default".into()).or_default();
            database.tables.insert(format!("restored_{}", id.simple()), entry);
        }
        catalog
    }
}

fn set<K: Ord + Clone, V: Clone>(map: &mut BTreeMap<K, V>, key: &K, value: &Option<V>) {
    match value {
        Some(value) => map.insert(key.clone(), value.clone()),
        None => map.remove(key),
    };
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            databases: [("default".into(), Database::default())].into(),
            unlinked: BTreeMap::new(),
            dropped: BTreeMap::new(),
            features: BTreeSet::new(),
        }
    }
}

impl State for Catalog {
    type Change = Vec<CatalogEdit>;

    const FEATURES: &[&str] = &[VIEWS, DETACHED_TABLES, DATABASE_ENGINES, DROPPED_TABLES];

    fn features(&self) -> BTreeSet<String> {
        self.features.clone()
    }

    fn apply(&mut self, edits: &Self::Change) {
        edits.iter().for_each(|edit| self.edit(edit));
    }
}

/// Deletes the parts and the log of a dropped table.
pub async fn delete_table_folder(store: &LogStore, id: Uuid) -> Result<()> {
    let listing = store.objects.list(Some(&table_prefix(id))).map_ok(|object| object.location);
    store.delete(listing.try_collect().await.map_err(store_error)?).await
}
