//! CREATE TABLE and CREATE VIEW.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, Result, Settings, TableName, bail};
use hothouse_files::engine as external;
use hothouse_planner::{QueryContext, Source, select_header};
use hothouse_sql::{CreateSource, CreateTable, ExprKind, IfExists, Query, TableKind, TablePath};
use hothouse_storage::catalog::{Catalog, CatalogEdit, Location, TableEntry, Unlinked};
use hothouse_storage::table::{Replacement, TableChange};
use hothouse_tables::definition::{
    check, complete_storage, declarations, first_spec, has_parameters, infer_types,
};
use hothouse_tables::memory::{InlineTable, MemoryRows};
use hothouse_tables::merge_tree::MergeTree;
use hothouse_tables::spec::{TableEngine, TableSpec, settings};
use uuid::Uuid;

use crate::databases::{
    BUILT_IN_DATABASES, DatabaseCatalog, Handle, ResolvedTable, TableData, check_writable,
};
use crate::dictionaries;
use crate::edits::Edits;
use crate::insert::{Destination, Insertion};

pub async fn create_table(context: &QueryContext, statement: &CreateTable) -> Result<()> {
    let (context, mut create) = take_query_settings(context, statement)?;
    let (name, if_exists) = (create.table.resolve(&context.database), create.if_exists);
    if !needs_creating(&context, &create, &name).await? {
        return Ok(());
    }
    if create.kind == TableKind::Dictionary {
        dictionaries::complete(&context, &mut create).await?;
    }
    let rows = inherit(&context, &mut create).await?;
    complete_storage(&mut create)?;
    if TableEngine::of(&create)?.is_external() {
        external::complete(&context, &mut create).await?;
    }
    infer_types(&context, &mut create.columns).await?;
    let spec = first_spec(&context, create)?;
    check(&context, &spec).await?;
    dictionaries::check(&context, &name, &spec).await?;
    if spec.create.kind == TableKind::Temporary {
        create_temporary(&context, &name.table, spec, rows).await
    } else {
        create_in_catalog(&context, name, if_exists, spec, rows).await
    }
}

/// As in ClickHouse, the table's SETTINGS may hold settings of the statement too.
fn take_query_settings(
    context: &QueryContext,
    statement: &CreateTable,
) -> Result<(QueryContext, CreateTable)> {
    let mut create = statement.clone();
    let is_of_query = |name: &str| {
        Settings::kind_of(name).is_some() && (name == "async_insert" || settings::check_known(name).is_err())
    };
    let engine = TableEngine::of(&create).ok();
    let is_of_query =
        |name: &str| is_of_query(name) && !engine.as_ref().is_some_and(|engine| engine.has_own_setting(name));
    let mut changes: Vec<_> =
        create.storage.settings.extract_if(.., |change| is_of_query(&change.name)).collect();
    if let (Some(CreateSource::Select { query, .. }), false) =
        (&create.source, create.kind == TableKind::View)
    {
        changes.extend(query.last_select().settings.iter().cloned());
    }
    let mut settings = Settings::clone(&context.settings);
    if !changes.is_empty() {
        context.host.change_settings(&mut settings, &changes)?;
    }
    Ok((context.with_settings(settings), create))
}

/// Checks for a name conflict early, so that a long SELECT does not run in vain.
async fn needs_creating(context: &QueryContext, create: &CreateTable, name: &TableName) -> Result<bool> {
    let is_taken = if create.kind == TableKind::Temporary {
        if create.table.database.is_some() {
            bail!(BadDatabaseForTemporaryTable, "A temporary table is in no database");
        }
        context.temporary_tables.lock().contains_key(&name.table)
    } else {
        check_writable(&name.database)?;
        let catalog = DatabaseCatalog::of(context).catalog(Duration::ZERO).await?.state;
        if create.if_exists == IfExists::Fail
            && catalog.table(name).is_some_and(|entry| dictionaries::is_dictionary(entry))
        {
            bail!(DictionaryAlreadyExists, "Dictionary {name} already exists");
        }
        is_taken(&catalog, name)?
    };
    may_take(name, is_taken, create.if_exists)
}

fn is_taken(catalog: &Catalog, name: &TableName) -> Result<bool> {
    let database = catalog
        .databases
        .get(&name.database)
        .ok_or_else(|| crate::databases::unknown(catalog, name, None))?;
    Ok(database.tables.contains_key(&name.table))
}

fn may_take(name: &TableName, is_taken: bool, if_exists: IfExists) -> Result<bool> {
    match if_exists {
        IfExists::Fail if is_taken => bail!(TableAlreadyExists, "Table {name} already exists"),
        _ => Ok(!is_taken || if_exists == IfExists::Replace),
    }
}

/// Takes the definition from the AS clause, and returns the query that gives the initial rows.
async fn inherit(context: &QueryContext, create: &mut CreateTable) -> Result<Option<Query>> {
    match create.source.clone() {
        Some(CreateSource::Select { query, empty }) => {
            let is_view = create.kind == TableKind::View;
            if is_view && has_parameters(&ExprKind::Subquery(Box::new(query.clone())).into()) {
                return Ok(None);
            }
            let header = select_header(context, &query).await?;
            if create.columns.is_empty() {
                create.columns = declarations(&header);
            }
            create.source.take_if(|_| !is_view);
            Ok((!is_view && !empty).then_some(query))
        }
        Some(CreateSource::Table(path)) => {
            create.source = None;
            copy_structure(context, &path, create).await.map(|()| None)
        }
        Some(CreateSource::Clone(_)) => Err(Error::unsupported("CLONE AS")),
        Some(CreateSource::Function(_)) | None => Ok(None),
    }
}

async fn copy_structure(context: &QueryContext, path: &TablePath, create: &mut CreateTable) -> Result<()> {
    let name = path.resolve(&context.database);
    let temporary = MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none());
    let model = match temporary {
        Some(rows) => rows.spec,
        None if BUILT_IN_DATABASES.contains(&name.database.as_str()) => {
            let Source::Table(table) = context.catalog.table(context, &name, false).await? else {
                return Err(Error::unsupported("CREATE TABLE AS a built-in view"));
            };
            create.columns =
                declarations(&table.columns().iter().map(|column| column.named_type()).collect());
            return Ok(());
        }
        None => DatabaseCatalog::of(context).find(context, &name, Duration::ZERO).await?.spec,
    };
    let (storage, inherited) = (&mut create.storage, &model.create.storage);
    create.columns.clone_from(&model.create.columns);
    create.constraints.clone_from(&model.create.constraints);
    if storage.engine.is_none() && create.kind == TableKind::Table {
        if model.engine == TableEngine::View {
            bail!(IncorrectQuery, "{name} is a view, so the new table needs an engine");
        }
        storage.engine.clone_from(&inherited.engine);
        storage.settings.splice(..0, inherited.settings.iter().cloned());
    }
    if TableEngine::of(create)?.is_merge_tree() {
        let storage = &mut create.storage;
        create.indexes.clone_from(&model.create.indexes);
        create.projections.clone_from(&model.create.projections);
        storage.sample_by = storage.sample_by.take().or_else(|| inherited.sample_by.clone());
        if storage.ttl.is_empty() && storage.engine == inherited.engine {
            storage.ttl.clone_from(&inherited.ttl);
        }
        storage.partition_by = storage.partition_by.take().or_else(|| inherited.partition_by.clone());
        if storage.order_by.is_none() && storage.primary_key.is_none() {
            (storage.order_by, storage.primary_key) =
                (inherited.order_by.clone(), inherited.primary_key.clone());
            storage.descending.clone_from(&inherited.descending);
        }
    }
    Ok(())
}

async fn create_temporary(
    context: &QueryContext,
    name: &str,
    spec: Arc<TableSpec>,
    rows: Option<Query>,
) -> Result<()> {
    let (table, id) = (Arc::<InlineTable>::default(), Uuid::new_v4());
    let found = ResolvedTable {
        name: TableName::new("", name),
        entry: Arc::new(TableEntry { id, created_at: 0, location: Location::Inline(spec.schema.clone()) }),
        spec: spec.clone(),
        rows: TableData::Inline(table.clone()),
    };
    fill(context, found, rows).await?;
    table.snapshot(context, &spec, id.as_u128()).await?.into_temporary(context, name);
    Ok(())
}

async fn fill(context: &QueryContext, table: ResolvedTable, rows: Option<Query>) -> Result<()> {
    let Some(query) = rows else { return Ok(()) };
    Insertion::into_new_table(context, Destination::Unnamed(table)).select(&query).await
}

/// The table gets its name last, so that nobody sees it half filled.
async fn create_in_catalog(
    context: &QueryContext,
    name: TableName,
    if_exists: IfExists,
    spec: Arc<TableSpec>,
    rows: Option<Query>,
) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let location = match spec.engine.has_parts() {
        true => Location::Disk(spec.settings.choose_disk(&tables.storage)?.name().into()),
        false => Location::Inline(spec.schema.clone()),
    };
    let entry = Arc::new(TableEntry {
        id: Uuid::new_v4(),
        created_at: context.engine.clock.since_epoch().as_secs(),
        location,
    });
    let draft = Draft { context, id: entry.id };
    let handle = tables.handle(&entry, u64::MAX)?;
    let table_rows = match &handle {
        Handle::MergeTree(table) => TableData::MergeTree(start_folder(context, table, &spec).await?),
        Handle::Inline(table) => TableData::Inline(table.clone()),
    };
    fill(context, ResolvedTable { name: name.clone(), entry: entry.clone(), spec, rows: table_rows }, rows)
        .await?;
    Edits::commit(context, move |edits| {
        if may_take(&name, is_taken(edits.catalog(), &name)?, if_exists)? {
            edits.drop_table(&name);
            edits.link(&name, &entry)?;
        }
        Ok(())
    })
    .await?;
    drop(draft);
    Ok(())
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
    table.stored.commit(move |_| Ok(Some(first.clone()))).await?;
    table.snapshot(Duration::MAX).await
}

/// Keeps a table open while it has no name, however the statement ends.
struct Draft<'a> {
    context: &'a QueryContext,
    id: Uuid,
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let tables = DatabaseCatalog::of(self.context);
        let catalog = tables.catalog.current();
        let mut open = tables.open.lock();
        let is_named = catalog.state.tables().any(|(_, entry)| entry.id == self.id);
        match open.tables.get_mut(&self.id) {
            Some((named_at, _)) if is_named => *named_at = catalog.version,
            _ => {
                open.tables.remove(&self.id);
                tables.unlinked.abandon(self.id);
            }
        }
    }
}
