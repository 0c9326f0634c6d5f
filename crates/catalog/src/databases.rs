//! Finds tables by name, and keeps them open.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use hothouse_context::Engine;
use hothouse_core::{Error, Result, ScanRecord, Settings, TableName, TableVersion, bail, err, suggestion};
use hothouse_files::engine as external;
use hothouse_planner::{Host, QueryContext, RowsTable, Source, View};
use hothouse_sql::{ObjectName, SqlSecurity, TablePath};
use hothouse_storage::catalog::{Catalog, Location, TableEntry};
use hothouse_storage::log::{Log, Snapshot};
use hothouse_storage::{Storage, is_damage};
use hothouse_tables::memory::InlineTable;
use hothouse_tables::merge_tree::{self, MergeTree, Peers, align};
use hothouse_tables::scheduler::Scheduler;
use hothouse_tables::spec::{TableEngine, TableSpec};
use parking_lot::Mutex;
use uuid::Uuid;

use crate::graph::Graph;
use crate::loaded::LoadedTables;
use crate::refreshers::Refreshers;
use crate::unlinked::UnlinkedFolders;

pub const BUILT_IN_DATABASES: [&str; 3] = ["INFORMATION_SCHEMA", "information_schema", "system"];

/// What a server knows of its tables.
pub struct DatabaseCatalog {
    pub(crate) storage: Arc<Storage>,
    pub(crate) catalog: Arc<Log<Catalog>>,
    pub(crate) open: Mutex<OpenTables>,
    pub(crate) loaded: LoadedTables,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) unlinked: Arc<UnlinkedFolders>,
    pub(crate) refreshers: Refreshers,
    /// Has every right, and finds the definers of views.
    pub(crate) server_host: OnceLock<Arc<dyn Host>>,
    graph: Mutex<Arc<Graph>>,
    peers: Weak<dyn Peers>,
}

#[derive(Default)]
pub(crate) struct OpenTables {
    /// Each open table, with a catalog version that contains it.
    pub tables: HashMap<Uuid, (u64, Handle)>,
    /// Tables dropped up to this catalog version have been removed from `tables`.
    pruned_at: u64,
}

#[derive(Clone)]
pub(crate) enum Handle {
    MergeTree(Arc<MergeTree>),
    Inline(Arc<InlineTable>),
}

impl Handle {
    pub fn merge_tree(self) -> Option<Arc<MergeTree>> {
        if let Self::MergeTree(table) = self { Some(table) } else { None }
    }
}

/// The table or view that a name resolved to at one moment.
#[derive(Clone)]
pub(crate) struct ResolvedTable {
    pub name: TableName,
    pub entry: Arc<TableEntry>,
    pub spec: Arc<TableSpec>,
    pub rows: TableData,
}

#[derive(Clone)]
pub(crate) enum TableData {
    MergeTree(merge_tree::Snapshot),
    Inline(Arc<InlineTable>),
}

impl DatabaseCatalog {
    /// Contacts no store; see [`crate::start`].
    pub fn new(engine: &Arc<Engine>) -> Arc<Self> {
        let (storage, catalog) = (engine.storage.clone(), Catalog::log(engine.storage.database_log_store()));
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            scheduler: Scheduler::new(engine.clone(), this.clone()),
            unlinked: UnlinkedFolders::new(storage.clone(), catalog.clone(), this.clone()),
            refreshers: Refreshers::default(),
            server_host: OnceLock::new(),
            graph: Mutex::default(),
            peers: this.clone(),
            open: Mutex::default(),
            loaded: LoadedTables::default(),
            storage,
            catalog,
        })
    }

    /// Downcasts the context's catalog, which the planner holds as a trait object.
    pub fn of(context: &QueryContext) -> &Self {
        (&*context.catalog as &dyn Any).downcast_ref().expect("there is no other catalog")
    }

    /// Stops the background work. Unfinished work is never committed.
    pub fn close(&self) {
        self.scheduler.close();
    }

    /// Writes the queued inserts of every table.
    pub async fn flush_inserts(&self) {
        let tables = self
            .open
            .lock()
            .tables
            .values()
            .filter_map(|(_, handle)| handle.clone().merge_tree())
            .collect::<Vec<_>>();
        futures::future::join_all(tables.iter().map(MergeTree::flush_inserts)).await;
    }

    /// The id of the table `name` in the last catalog seen, or 0 in a lake's database. Makes no store request.
    pub fn known_id(&self, name: &TableName) -> Option<u128> {
        let catalog = self.catalog.current().state;
        catalog.table(name).map(|entry| entry.id.as_u128()).or(catalog.is_lake(&name.database).then_some(0))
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
        // A lake's table is checked by its listing.
        if version.id == 0 && self.known_id(name) == Some(0) {
            return Ok(true);
        }
        let Some(mut found) = found.filter(|found| found.version().id == version.id) else {
            return Ok(false);
        };
        ResolvedTable::align(std::slice::from_mut(&mut found), Duration::ZERO).await?;
        match &found.rows {
            TableData::MergeTree(snapshot) if !scans.is_empty() => {
                let checks = scans.into_iter().map(|scan| snapshot.gives_same_rows(context, scan));
                Ok(!futures::future::try_join_all(checks).await?.contains(&false))
            }
            // The rows of a table without a content version are files, which are checked by their listing.
            _ => Ok(found.version() == version && (version.content.is_some() || !scans.is_empty())),
        }
    }

    /// Asks the store only about an unknown name, so that a session can begin while the store is unreachable.
    pub async fn database_exists(&self, name: &str) -> Result<bool> {
        let has_it = |catalog: Snapshot<Catalog>| catalog.state.databases.contains_key(name);
        Ok(BUILT_IN_DATABASES.contains(&name)
            || has_it(self.catalog.current())
            || has_it(self.catalog(Duration::ZERO).await?))
    }

    pub(crate) async fn catalog(&self, max_age: Duration) -> Result<Snapshot<Catalog>> {
        let explain = |error: Error| match is_damage(&error) {
            true => error.context("while reading the catalog (SYSTEM RESTORE CATALOG recovers what is left)"),
            false => error,
        };
        self.catalog.refresh(max_age).await.map_err(explain).inspect(|catalog| self.prune(catalog))
    }

    pub(crate) fn prune(&self, catalog: &Snapshot<Catalog>) {
        let mut open = self.open.lock();
        if open.pruned_at < catalog.version {
            open.pruned_at = catalog.version;
            let named: HashSet<_> = catalog.state.tables().map(|(_, entry)| entry.id).collect();
            open.tables.retain(|id, (named_at, _)| *named_at > catalog.version || named.contains(id));
            self.loaded.retain(|id| open.tables.contains_key(id));
            self.refreshers.retain(|id| open.tables.contains_key(id));
        }
    }

    pub(crate) fn graph(&self, catalog: &Snapshot<Catalog>) -> Arc<Graph> {
        let mut known = self.graph.lock();
        if known.version != catalog.version {
            *known = Arc::new(Graph::new(&catalog.state, catalog.version));
        }
        known.clone()
    }

    pub(crate) fn unrestricted(&self, context: &QueryContext) -> QueryContext {
        QueryContext { host: self.server_host.get().unwrap_or(&context.host).clone(), ..context.clone() }
    }

    pub(crate) async fn as_definer(&self, context: &QueryContext, view: &TableSpec) -> Result<QueryContext> {
        context.catalog.with_security(context, view.create.view.security.as_ref()).await
    }

    pub(crate) fn handle(&self, entry: &TableEntry, named_at: u64) -> Result<Handle> {
        let mut open = self.open.lock();
        if let Some((_, handle)) = open.tables.get(&entry.id) {
            return Ok(handle.clone());
        }
        let handle = match &entry.location {
            Location::Disk(disk) => Handle::MergeTree(MergeTree::new(
                &self.storage,
                &self.scheduler,
                self.peers.clone(),
                disk,
                entry.id,
            )?),
            Location::Inline(_) => Handle::Inline(Arc::default()),
        };
        open.tables.insert(entry.id, (named_at, handle.clone()));
        Ok(handle)
    }

    pub(crate) async fn load(
        &self,
        catalog: &Snapshot<Catalog>,
        name: &TableName,
        max_age: Duration,
    ) -> Result<Option<ResolvedTable>> {
        let Some(entry) = catalog.state.table(name) else { return Ok(None) };
        let (spec, rows) = match (self.handle(entry, catalog.version)?, &entry.location) {
            (Handle::MergeTree(table), _) => {
                let snapshot = table.snapshot(max_age).await;
                let snapshot = snapshot.map_err(|error| match is_damage(&error) {
                    true => error.context(format_args!(
                        "while opening table {name} (SYSTEM RESTORE REPLICA recovers what is left)"
                    )),
                    false => error.context(format_args!("while opening table {name}")),
                })?;
                (snapshot.spec.clone(), TableData::MergeTree(snapshot))
            }
            (Handle::Inline(table), Location::Inline(schema)) => {
                (table.spec(schema)?, TableData::Inline(table))
            }
            (Handle::Inline(_), Location::Disk(_)) => {
                return Err(err!(CorruptedData, "Table {name} has changed its kind"));
            }
        };
        Ok(Some(ResolvedTable { name: name.clone(), entry: entry.clone(), spec, rows }))
    }

    /// Refreshes the catalog and the table concurrently, so that both take one round trip.
    pub(crate) async fn look_up(&self, name: &TableName, max_age: Duration) -> Result<Option<ResolvedTable>> {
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

    pub(crate) async fn find(
        &self,
        context: &QueryContext,
        name: &TableName,
        max_age: Duration,
    ) -> Result<ResolvedTable> {
        let found = self.look_up(name, max_age).await?;
        let found = found.ok_or_else(|| unknown(&self.catalog.current().state, name, Some(context)))?;
        if let TableData::MergeTree(snapshot) = &found.rows {
            snapshot.table.on_open();
        }
        Ok(found)
    }

    /// Looks up the newest catalog, so that a write cannot go to a table that another server has replaced.
    pub(crate) async fn find_newest(
        &self,
        context: &QueryContext,
        name: &TableName,
    ) -> Result<ResolvedTable> {
        check_writable(&name.database)?;
        self.catalog.current().state.check_not_lake(&name.database)?;
        self.find(context, name, Duration::ZERO).await
    }

    /// The session's temporary table with parts, or else the newest table of this name.
    pub(crate) async fn find_to_write(
        &self,
        context: &QueryContext,
        path: &TablePath,
    ) -> Result<ResolvedTable> {
        match ResolvedTable::temporary(context, path) {
            Some(found) => Ok(found),
            None => self.find_newest(context, &path.resolve(&context.database)).await,
        }
    }

    /// The same, with all the rows that views have committed to it. A view's own table stands for the view.
    pub(crate) async fn find_rows(&self, context: &QueryContext, path: &TablePath) -> Result<ResolvedTable> {
        let mut found = self.find_to_write(context, path).await?;
        if let Some(inner) = found.entry.inner_table(&found.name) {
            found = self.find_newest(context, &inner).await?;
        }
        if let TableData::MergeTree(snapshot) = &mut found.rows {
            snapshot.table.settle().await?;
            *snapshot = snapshot.table.snapshot(Duration::MAX).await?;
            found.spec = snapshot.spec.clone();
        }
        Ok(found)
    }
}

/// Lets the session's next statement see what this one did to its temporary tables. Makes no store request.
pub async fn refresh_temporary(context: &QueryContext) -> Result<()> {
    let names: Vec<_> = context.temporary_tables.lock().keys().cloned().collect();
    for table in names {
        let found = ResolvedTable::temporary(context, &TablePath { database: None, table: table.clone() });
        if let Some(snapshot) = found.as_ref().and_then(ResolvedTable::snapshot) {
            let newest = snapshot.table.snapshot(Duration::MAX).await?;
            context.temporary_tables.lock().insert(table, Arc::new(newest));
        }
    }
    Ok(())
}

impl ResolvedTable {
    /// A temporary table that has parts.
    pub(crate) fn temporary(context: &QueryContext, path: &TablePath) -> Option<Self> {
        let table: Arc<dyn Any + Send + Sync> =
            context.temporary_tables.lock().get(&path.table).filter(|_| path.database.is_none())?.clone();
        let snapshot: &merge_tree::Snapshot = table.downcast_ref()?;
        Some(Self {
            name: TableName::new("", &path.table),
            entry: Arc::new(TableEntry::new(
                snapshot.table.id,
                0,
                Location::Disk(snapshot.table.disk.name().into()),
            )),
            spec: snapshot.spec.clone(),
            rows: TableData::MergeTree(snapshot.clone()),
        })
    }

    pub(crate) fn snapshot(&self) -> Option<&merge_tree::Snapshot> {
        if let TableData::MergeTree(snapshot) = &self.rows { Some(snapshot) } else { None }
    }

    pub(crate) fn is_populating(&self) -> bool {
        self.entry.view.as_ref().is_some_and(|view| view.is_populating)
    }

    /// Brings the tables to one moment, with all that has committed by then.
    pub(crate) async fn align(tables: &mut [Self], max_age: Duration) -> Result<()> {
        let snapshots = tables.iter_mut().filter_map(|found| {
            if let TableData::MergeTree(snapshot) = &mut found.rows { Some(snapshot) } else { None }
        });
        align(&mut snapshots.collect::<Vec<_>>(), max_age).await?;
        for found in tables {
            found.spec = found.snapshot().map_or(&found.spec, |snapshot| &snapshot.spec).clone();
        }
        Ok(())
    }

    pub(crate) fn version(&self) -> TableVersion {
        let content = match &self.rows {
            TableData::MergeTree(snapshot) => Some(snapshot.state.content_version),
            TableData::Inline(table) => table.content_version(&self.spec),
        };
        TableVersion { id: self.entry.id.as_u128(), content }
    }

    pub(crate) async fn into_source(self, context: &QueryContext) -> Result<Source> {
        let version = self.version();
        let table = match self.rows {
            TableData::MergeTree(snapshot) => return Ok(Source::Table(Arc::new(snapshot))),
            TableData::Inline(table) => table,
        };
        let query = self
            .spec
            .table_function()
            .as_ref()
            .map(all_of)
            .transpose()?
            .or_else(|| self.spec.query().cloned());
        Ok(match (&self.spec.engine, query) {
            (_, Some(query)) => Source::View(Arc::new(View {
                security: self
                    .spec
                    .create
                    .view
                    .security
                    .clone()
                    .filter(|security| *security != SqlSecurity::Invoker),
                query,
                database: self.spec.schema.database.clone(),
                columns: Some(self.spec.header.clone()).filter(|header| !header.is_empty()),
                version,
            })),
            (TableEngine::Memory, _) => {
                Source::Table(Arc::new(table.snapshot(context, &self.spec, version.id).await?))
            }
            (TableEngine::External, _) => external::open(context, &self.spec, version).await?,
            _ => RowsTable::new(self.spec.columns.clone(), Vec::new()).into(),
        })
    }

    pub(crate) fn unsupported(&self, action: &str) -> Error {
        Error::unsupported(format_args!("{action} on a table with the engine {}", self.spec.engine_name()))
    }
}

/// The query that reads a table function whole.
pub(crate) fn all_of(call: &hothouse_sql::TableFunctionCall) -> Result<hothouse_sql::Query> {
    hothouse_sql::parse_select(&format!("SELECT * FROM {call}"))
}

/// The answer to EXISTS.
pub async fn exists(context: &QueryContext, object: &ObjectName) -> Result<bool> {
    let tables = DatabaseCatalog::of(context);
    let (ObjectName::Table(path) | ObjectName::View(path)) = object else {
        return match object {
            ObjectName::Database(name) => {
                tables.catalog(max_age(&context.settings)).await?;
                tables.database_exists(name).await
            }
            ObjectName::Dictionary(path) => {
                let found =
                    tables.look_up(&path.resolve(&context.database), max_age(&context.settings)).await?;
                Ok(found.is_some_and(|found| found.spec.engine == TableEngine::Dictionary))
            }
            ObjectName::TemporaryTable(name) => Ok(context.temporary_tables.lock().contains_key(name)),
            _ => Ok(false),
        };
    };
    let name = path.resolve(&context.database);
    let is_foreign = tables.catalog.current().state.is_lake(&name.database);
    let is_view = if is_foreign || BUILT_IN_DATABASES.contains(&name.database.as_str()) {
        context
            .catalog
            .table(context, &name, false)
            .await
            .ok()
            .map(|source| matches!(source, Source::View(_)))
    } else {
        tables.look_up(&name, max_age(&context.settings)).await?.map(|found| found.spec.engine.is_view())
    };
    Ok(is_view.is_some_and(|is_view| is_view || matches!(object, ObjectName::Table(_))))
}

/// Resets the settings that would cut a query's rows short or make them stale, for rows that are to be kept.
pub(crate) fn without_shortcuts(mut settings: Settings) -> Result<Settings> {
    let is_shortcut = |name: &&str| {
        ["limit", "offset", "additional_table_filters", "use_query_cache", "query_results_cache_max_age"]
            .contains(name)
            || name.starts_with("max_result_")
            || name.ends_with("_overflow_mode")
    };
    let names: Vec<_> = settings.changed().map(|setting| setting.name).filter(is_shortcut).collect();
    names.into_iter().try_for_each(|name| settings.reset(name)).map(|()| settings)
}

/// How stale this server's view of other servers' commits may be.
pub fn max_age(settings: &Settings) -> Duration {
    let wants_newest =
        settings.select_sequential_consistency || settings.query_cache_use_only_when_data_was_not_changed;
    if wants_newest { Duration::ZERO } else { settings.table_refresh_interval_ms.duration() }
}

/// With a context, suggests the nearest name that its user may see.
pub(crate) fn unknown(catalog: &Catalog, name: &TableName, context: Option<&QueryContext>) -> Error {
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

pub fn check_writable(database: &str) -> Result<()> {
    if BUILT_IN_DATABASES.contains(&database) {
        bail!(TableIsReadOnly, "The database {database} is read-only");
    }
    Ok(())
}
