//! Databases, tables and views: their statements, their engines and their background work.
//!
//! [`open`] gives a query its snapshot of a table, [`Insertion`] adds rows, and [`define`] runs the rest.
//!
//! - A statement's change to a table is one commit: all of it is seen or none, and it is durable when the
//!   statement returns. An ALTER that mixes kinds of action makes one commit for each run of a kind.
//! - A read sees all commits of this server, and those of others within `table_refresh_interval_ms`.
//!   A write always starts from the newest catalog.
//!
//! The server checks privileges before it calls any of this.

mod alter;
mod background;
mod create;
mod ddl;
mod external;
mod insert;
mod memory;
mod merge_tree;
mod mutation;
mod references;
mod settings;
mod shaper;
mod spec;
mod system;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, Result, ScanRecord, Settings, TableName, TableVersion, bail, err, suggestion};
use hothouse_sql::{CreateSource, ObjectName};
use hothouse_storage::Storage;
use hothouse_storage::catalog::{Catalog, Location, TableEntry};
use hothouse_storage::log::{Log, Snapshot};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

pub use self::background::{maintain, set_merges_stopped, start};
pub use self::ddl::{define, show_create};
pub(crate) use self::external::declared_structure;
pub use self::insert::Insertion;
use self::memory::InlineTable;
use self::merge_tree::MergeTree;
pub use self::merge_tree::prewarm_page_cache;
use self::spec::{TableEngine, TableSpec};
pub use self::system::BUILT_IN_DATABASES;
use crate::{QueryContext, RowsTable, Source, View};

/// What a server knows of its tables.
pub struct Tables {
    storage: Arc<Storage>,
    catalog: Arc<Log<Catalog>>,
    open: Mutex<OpenTables>,
    background: background::Background,
    closed: CancellationToken,
}

#[derive(Default)]
struct OpenTables {
    /// Each with a version of the catalog that names it.
    tables: HashMap<Uuid, (u64, Handle)>,
    /// Tables that were dropped up to this version of the catalog have been let go.
    pruned_at: u64,
}

#[derive(Clone)]
enum Handle {
    MergeTree(Arc<MergeTree>),
    Inline(Arc<InlineTable>),
}

/// A table or view, as a name stood for it at one moment.
#[derive(Clone)]
struct Found {
    name: TableName,
    entry: Arc<TableEntry>,
    spec: Arc<TableSpec>,
    rows: Rows,
}

#[derive(Clone)]
enum Rows {
    MergeTree(merge_tree::Snapshot),
    Inline(Arc<InlineTable>),
}

impl Tables {
    /// Contacts no store; see [`start`].
    pub fn new(storage: Arc<Storage>) -> Self {
        let catalog = Catalog::log(storage.database_log_store());
        let (open, background, closed) = Default::default();
        Self { storage, catalog, open, background, closed }
    }

    /// Ends the background work. What it leaves half done is never committed.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// The id of what `name` stands for, as far as this server has seen. It asks no store.
    pub fn known_id(&self, name: &TableName) -> Option<u128> {
        self.catalog.current().state.table(name).map(|entry| entry.id.as_u128())
    }

    /// Whether `scans` of a table at `version` would find the same rows in the newest table of this name.
    pub(crate) async fn is_unchanged(
        &self,
        context: &QueryContext,
        name: &TableName,
        version: TableVersion,
        scans: Vec<&ScanRecord>,
    ) -> Result<bool> {
        let found = self.look_up(name, Duration::ZERO).await?;
        let Some(found) = found.filter(|found| found.version().id == version.id) else { return Ok(false) };
        match &found.rows {
            Rows::MergeTree(snapshot) if found.version() != version && !scans.is_empty() => {
                let checks = scans.into_iter().map(|scan| snapshot.gives_same_rows(context, scan));
                Ok(!futures::future::try_join_all(checks).await?.contains(&false))
            }
            // The rows of a table without a content version are files, which are checked by their listing.
            _ => Ok(found.version() == version && (version.content.is_some() || !scans.is_empty())),
        }
    }

    /// Asks the store only about a name that this server does not know, so that a session can begin
    /// while the store is away.
    pub async fn database_exists(&self, name: &str) -> Result<bool> {
        let has_it = |catalog: Snapshot<Catalog>| catalog.state.databases.contains_key(name);
        Ok(BUILT_IN_DATABASES.contains(&name)
            || has_it(self.catalog.current())
            || has_it(self.catalog(Duration::ZERO).await?))
    }

    async fn catalog(&self, max_age: Duration) -> Result<Snapshot<Catalog>> {
        self.catalog.refresh(max_age).await.inspect(|catalog| self.prune(catalog))
    }

    fn prune(&self, catalog: &Snapshot<Catalog>) {
        let mut open = self.open.lock();
        if open.pruned_at < catalog.version {
            open.pruned_at = catalog.version;
            let named: HashSet<_> = catalog.state.tables().map(|(_, entry)| entry.id).collect();
            open.tables.retain(|id, (named_at, _)| *named_at > catalog.version || named.contains(id));
        }
    }

    fn handle(&self, entry: &TableEntry, named_at: u64) -> Result<Handle> {
        let mut open = self.open.lock();
        if let Some((_, handle)) = open.tables.get(&entry.id) {
            return Ok(handle.clone());
        }
        let handle = match &entry.location {
            Location::Disk(disk) => Handle::MergeTree(MergeTree::new(&self.storage, disk, entry.id)?),
            Location::Inline(_) => Handle::Inline(Arc::default()),
        };
        open.tables.insert(entry.id, (named_at, handle.clone()));
        Ok(handle)
    }

    async fn load(
        &self,
        catalog: &Snapshot<Catalog>,
        name: &TableName,
        max_age: Duration,
    ) -> Result<Option<Found>> {
        let Some(entry) = catalog.state.table(name) else { return Ok(None) };
        let (spec, rows) = match (self.handle(entry, catalog.version)?, &entry.location) {
            (Handle::MergeTree(table), _) => {
                let snapshot = table.snapshot(max_age).await;
                let snapshot =
                    snapshot.map_err(|error| error.context(format_args!("while opening table {name}")))?;
                (snapshot.spec.clone(), Rows::MergeTree(snapshot))
            }
            (Handle::Inline(table), Location::Inline(schema)) => (table.spec(schema)?, Rows::Inline(table)),
            (Handle::Inline(_), Location::Disk(_)) => {
                return Err(err!(CorruptedData, "Table {name} has changed its kind"));
            }
        };
        Ok(Some(Found { name: name.clone(), entry: entry.clone(), spec, rows }))
    }

    /// Checks the name and the table side by side, so that both take one round trip.
    async fn look_up(&self, name: &TableName, max_age: Duration) -> Result<Option<Found>> {
        let known = self.catalog.current();
        let (catalog, found) = tokio::join!(self.catalog(max_age), self.load(&known, name, max_age));
        let mut catalog = catalog?;
        if catalog.state.table(name).is_none() && !max_age.is_zero() {
            catalog = self.catalog(Duration::ZERO).await?;
        }
        if catalog.state.table(name) == known.state.table(name) {
            found
        } else {
            self.load(&catalog, name, max_age).await
        }
    }

    async fn find(&self, context: &QueryContext, name: &TableName, max_age: Duration) -> Result<Found> {
        let found = self.look_up(name, max_age).await?;
        let found = found.ok_or_else(|| unknown(&self.catalog.current().state, name, Some(context)))?;
        if let Rows::MergeTree(snapshot) = &found.rows {
            background::on_open(&context.engine, &snapshot.table);
        }
        Ok(found)
    }

    /// For a change, which must not go to a table that another server has replaced.
    async fn find_newest(&self, context: &QueryContext, name: &TableName) -> Result<Found> {
        ddl::check_writable(&name.database)?;
        self.find(context, name, Duration::ZERO).await
    }
}

impl Found {
    fn version(&self) -> TableVersion {
        let content = match &self.rows {
            Rows::MergeTree(snapshot) => Some(snapshot.state.content_version),
            Rows::Inline(table) => table.content_version(&self.spec),
        };
        TableVersion { id: self.entry.id.as_u128(), content }
    }

    async fn into_source(self, context: &QueryContext) -> Result<Source> {
        let version = self.version();
        let table = match self.rows {
            Rows::MergeTree(snapshot) => return Ok(Source::Table(Arc::new(snapshot))),
            Rows::Inline(table) => table,
        };
        Ok(match (&self.spec.engine, &self.spec.create.source) {
            (_, Some(CreateSource::Select { query, .. })) => Source::View(Arc::new(View {
                query: query.clone(),
                database: self.spec.schema.database.clone(),
                columns: Some(self.spec.header.clone()).filter(|header| !header.is_empty()),
                version,
            })),
            (TableEngine::Memory, _) => {
                Source::Table(Arc::new(table.snapshot(context, &self.spec, version.id).await?))
            }
            (TableEngine::External(_), _) => external::open(context, &self.spec, version).await?,
            _ => RowsTable::new(self.spec.columns.clone(), Vec::new()).into(),
        })
    }

    fn unsupported(&self, action: &str) -> Error {
        Error::unsupported(format_args!("{action} on a table with the engine {}", self.spec.engine.name()))
    }
}

/// The table or view of this name. Within a statement, it is always the same snapshot.
pub async fn open(context: &QueryContext, name: &TableName) -> Result<Source> {
    if let Some(source) = context.snapshots.lock().get(name) {
        return Ok(source.clone());
    }
    let source = match system::built_in_table(name)? {
        Some(source) => source,
        None if BUILT_IN_DATABASES.contains(&name.database.as_str()) => {
            bail!(UnknownTable, "Table {name} does not exist")
        }
        None => {
            let found = context.engine.tables.find(context, name, max_age(&context.settings)).await?;
            found.into_source(context).await?
        }
    };
    Ok(context.snapshots.lock().entry(name.clone()).or_insert(source).clone())
}

/// The answer to EXISTS.
pub async fn exists(context: &QueryContext, object: &ObjectName) -> Result<bool> {
    let tables = &context.engine.tables;
    let (ObjectName::Table(path) | ObjectName::View(path)) = object else {
        return match object {
            ObjectName::Database(name) => {
                tables.catalog(max_age(&context.settings)).await?;
                tables.database_exists(name).await
            }
            ObjectName::TemporaryTable(name) => Ok(context.temporary_tables.lock().contains_key(name)),
            _ => Ok(false),
        };
    };
    let name = path.resolve(&context.database);
    let is_view = if BUILT_IN_DATABASES.contains(&name.database.as_str()) {
        crate::resolve::table(context, &name, false)
            .await
            .ok()
            .map(|source| matches!(source, Source::View(_)))
    } else {
        tables
            .look_up(&name, max_age(&context.settings))
            .await?
            .map(|found| found.spec.engine == TableEngine::View)
    };
    Ok(is_view.is_some_and(|is_view| is_view || matches!(object, ObjectName::Table(_))))
}

/// How old this server's knowledge of what other servers did may be.
pub fn max_age(settings: &Settings) -> Duration {
    let wants_newest =
        settings.select_sequential_consistency || settings.query_cache_use_only_when_data_was_not_changed;
    if wants_newest { Duration::ZERO } else { settings.table_refresh_interval_ms.duration() }
}

/// With a context, suggests the nearest name that its user may see.
fn unknown(catalog: &Catalog, name: &TableName, context: Option<&QueryContext>) -> Error {
    let can_see =
        |database: &str, table| context.is_some_and(|context| context.host.can_see(database, table));
    match catalog.databases.get(&name.database) {
        Some(database) => {
            let visible = database
                .tables
                .keys()
                .map(String::as_str)
                .filter(|table| can_see(&name.database, Some(table)));
            err!(UnknownTable, "Table {name} does not exist{}", suggestion(&name.table, visible))
        }
        None => {
            let visible =
                catalog.databases.keys().map(String::as_str).filter(|database| can_see(database, None));
            err!(
                UnknownDatabase,
                "Database {} does not exist{}",
                name.database,
                suggestion(&name.database, visible)
            )
        }
    }
}
