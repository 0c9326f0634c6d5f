//! CREATE TABLE and CREATE VIEW, and the checks that every schema must pass.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{DataType, Error, Header, NamedType, Result, Settings, TableName, bail};
use hothouse_sql::{
    ColumnDeclaration, CreateSource, CreateTable, DefaultKind, Expr, ExprKind, IfExists, Query, Storage,
    TableFunctionCall, TableKind, TablePath,
};
use hothouse_storage::catalog::{Catalog, CatalogEdit, Location, TableEntry, Unlinked};
use hothouse_storage::table::{Replacement, Schema, StoredColumn, TableChange};
use uuid::Uuid;

use super::ddl::{Edits, check_writable};
use super::insert::{Destination, Insertion};
use super::memory::{InlineTable, MemoryRows};
use super::merge_tree::{Keys, MergeTree};
use super::shaper::Shaper;
use super::spec::{TableEngine, TableSpec, dependency_order};
use super::{BUILT_IN_DATABASES, Found, Handle, Rows, external, settings};
use crate::{QueryContext, RowExpression, Source, select_header};

const CODECS: &[&str] =
    &["NONE", "LZ4", "LZ4HC", "ZSTD", "Default", "Delta", "DoubleDelta", "Gorilla", "FPC", "T64", "GCD"];

pub async fn create_table(context: &QueryContext, statement: &CreateTable) -> Result<()> {
    let (context, mut create) = take_query_settings(context, statement)?;
    let (name, if_exists) = (create.table.resolve(&context.database), create.if_exists);
    if !needs_creating(&context, &create, &name).await? {
        return Ok(());
    }
    let rows = inherit(&context, &mut create).await?;
    complete_storage(&mut create)?;
    if TableEngine::of(&create)?.is_external() {
        external::complete(&context, &mut create).await?;
    }
    infer_types(&context, &mut create.columns).await?;
    let spec = first_spec(&context, create)?;
    check(&context, &spec).await?;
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
    let is_of_query = |name: &str| settings::check_known(name).is_err() && Settings::kind_of(name).is_some();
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
    Ok((QueryContext { settings: Arc::new(settings), ..context.clone() }, create))
}

/// Finds out early what the commit would, before a long SELECT runs in vain.
async fn needs_creating(context: &QueryContext, create: &CreateTable, name: &TableName) -> Result<bool> {
    let is_taken = if create.kind == TableKind::Temporary {
        if create.table.database.is_some() {
            bail!(BadDatabaseForTemporaryTable, "A temporary table is in no database");
        }
        context.temporary_tables.lock().contains_key(&name.table)
    } else {
        check_writable(&name.database)?;
        is_taken(&context.engine.tables.catalog(Duration::ZERO).await?.state, name)?
    };
    may_take(name, is_taken, create.if_exists)
}

fn is_taken(catalog: &Catalog, name: &TableName) -> Result<bool> {
    let database =
        catalog.databases.get(&name.database).ok_or_else(|| super::unknown(catalog, name, None))?;
    Ok(database.tables.contains_key(&name.table))
}

fn may_take(name: &TableName, is_taken: bool, if_exists: IfExists) -> Result<bool> {
    match if_exists {
        IfExists::Fail if is_taken => bail!(TableAlreadyExists, "Table {name} already exists"),
        _ => Ok(!is_taken || if_exists == IfExists::Replace),
    }
}

pub fn declarations(header: &Header) -> Vec<ColumnDeclaration> {
    let declare = |column: &NamedType| ColumnDeclaration {
        name: column.name.clone(),
        data_type: Some(column.data_type.clone()),
        ..ColumnDeclaration::default()
    };
    header.iter().map(declare).collect()
}

/// Takes over what follows AS, and returns the query that gives the first rows.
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
        Some(CreateSource::Function(_)) | None => Ok(None),
    }
}

async fn copy_structure(context: &QueryContext, path: &TablePath, create: &mut CreateTable) -> Result<()> {
    let name = path.resolve(&context.database);
    let temporary = MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none());
    let model = match temporary {
        Some(rows) => rows.spec,
        None if BUILT_IN_DATABASES.contains(&name.database.as_str()) => {
            let Source::Table(table) = crate::resolve::table(context, &name, false).await? else {
                return Err(Error::unsupported("CREATE TABLE AS a built-in view"));
            };
            create.columns =
                declarations(&table.columns().iter().map(|column| column.named_type()).collect());
            return Ok(());
        }
        None => context.engine.tables.find(context, &name, Duration::ZERO).await?.spec,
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
    if TableEngine::of(create)?.has_parts() {
        let storage = &mut create.storage;
        create.indexes.clone_from(&model.create.indexes);
        storage.partition_by = storage.partition_by.take().or_else(|| inherited.partition_by.clone());
        if storage.order_by.is_none() && storage.primary_key.is_none() {
            (storage.order_by, storage.primary_key) =
                (inherited.order_by.clone(), inherited.primary_key.clone());
        }
    }
    Ok(())
}

/// Writes out the engine and the sorting key, so that later defaults cannot change them.
fn complete_storage(create: &mut CreateTable) -> Result<()> {
    let engine = TableEngine::of(create)?;
    let storage = &mut create.storage;
    if engine.has_parts() {
        let key = storage.order_by.take().or_else(|| storage.primary_key.clone());
        if key.is_none() && engine != TableEngine::MergeTree {
            bail!(NumberOfArgumentsDoesntMatch, "A ReplacingMergeTree needs ORDER BY");
        }
        storage.order_by = Some(key.unwrap_or_else(|| Expr::call("tuple", Vec::new())));
    } else if *storage
        != (Storage {
            engine: storage.engine.clone(),
            partition_by: storage.partition_by.clone().filter(|_| engine.is_external()),
            ..Storage::default()
        })
    {
        bail!(
            BadArguments,
            "The engine {} has no PARTITION BY, PRIMARY KEY, ORDER BY or SETTINGS",
            engine.name()
        );
    }
    if create.kind == TableKind::Temporary && engine != TableEngine::Memory {
        return Err(Error::unsupported(format_args!("A temporary table with the engine {}", engine.name())));
    }
    if create.kind != TableKind::View && create.source.is_none() {
        storage
            .engine
            .get_or_insert_with(|| TableFunctionCall { name: engine.name().into(), arguments: Vec::new() });
    }
    Ok(())
}

/// Gives each column without a type that of its default.
pub async fn infer_types(context: &QueryContext, columns: &mut [ColumnDeclaration]) -> Result<()> {
    for position in dependency_order(columns)? {
        let ColumnDeclaration { name, data_type: None, default, .. } = &columns[position] else { continue };
        let Some((_, default)) = default else {
            bail!(IncorrectQuery, "Column {name} needs a type or a default")
        };
        let typed =
            columns.iter().filter_map(|column| Some(NamedType::new(&column.name, column.data_type.clone()?)));
        let bound = RowExpression::bind(context, &typed.collect(), default, None).await?;
        columns[position].data_type = Some(bound.data_type);
    }
    Ok(())
}

pub fn is_stored(column: &ColumnDeclaration) -> bool {
    !matches!(column.default, Some((DefaultKind::Alias, _)))
}

pub fn first_spec(context: &QueryContext, mut create: CreateTable) -> Result<Arc<TableSpec>> {
    create.table = TablePath { database: None, table: "_".into() };
    create.if_exists = IfExists::Fail;
    let stored = create.columns.iter().filter(|column| is_stored(column));
    let columns: Vec<_> = (1..)
        .zip(stored)
        .filter_map(|(id, column)| Some(StoredColumn::new(id, &column.name, column.data_type.clone()?)))
        .collect();
    let schema = Schema {
        version: 1,
        definition: create.to_string(),
        time_zone: context.engine.time_zone.to_string(),
        database: context.database.clone(),
        next_column_id: columns.len() as u32 + 1,
        columns,
    };
    Ok(Arc::new(TableSpec::parse(Arc::new(schema))?))
}

/// Refuses a schema that rows could not be written to or read from.
pub async fn check(context: &QueryContext, spec: &TableSpec) -> Result<()> {
    let mut names = BTreeSet::new();
    if let Some(column) = spec.columns.iter().find(|column| !names.insert(&column.name)) {
        bail!(IllegalColumn, "There are two columns named {}", column.name);
    } else if spec.engine == TableEngine::View {
        return Ok(());
    } else if spec.columns.is_empty() {
        bail!(IncorrectQuery, "A table needs a list of columns, or AS");
    } else if spec.header.is_empty() {
        bail!(EmptyListOfColumnsPassed, "A table needs a column that is not an ALIAS");
    }
    for (column, declaration) in spec.columns.iter().zip(&spec.create.columns) {
        if !can_be_stored(&column.data_type) {
            bail!(
                DataTypeCannotBeUsedInTables,
                "The type {} of column {} cannot be used in tables",
                column.data_type,
                column.name
            );
        }
        if declaration.default.as_ref().is_some_and(|(_, default)| has_parameters(default)) {
            return Err(Error::unsupported("A query parameter in a column's default"));
        }
        declaration.codecs.iter().try_for_each(check_codec)?;
        if !is_stored(declaration) {
            RowExpression::bind(context, &spec.header, &spec.expand(&Expr::identifier(&column.name))?, None)
                .await?;
        }
    }
    for index in &spec.create.indexes {
        RowExpression::bind(context, &spec.header, &spec.expand(&index.expr)?, None).await?;
    }
    let no_inputs = vec![None; spec.header.len()];
    Shaper::new(context, spec, &Header::default(), &no_inputs, false).await?.checking(context, spec).await?;
    if spec.engine.has_parts() {
        Keys::of(&context.engine, spec).await?.check(spec)?;
    }
    Ok(())
}

fn has_parameters(expr: &Expr) -> bool {
    let mut has_any = false;
    expr.for_each_expr(|expr| has_any |= matches!(expr.kind, ExprKind::Parameter { .. }));
    has_any
}

fn can_be_stored(data_type: &DataType) -> bool {
    match data_type.base() {
        DataType::Nothing | DataType::Interval(_) => false,
        DataType::Tuple(tuple) => tuple.elements.iter().all(can_be_stored),
        other => other.element().is_none_or(|element| can_be_stored(&element)),
    }
}

pub fn codec_name(codec: &Expr) -> &str {
    codec.as_name().or(codec.as_function().map(|call| call.name.as_str())).unwrap_or_default()
}

fn check_codec(codec: &Expr) -> Result<()> {
    match codec_name(codec) {
        name if CODECS.iter().any(|known| known.eq_ignore_ascii_case(name)) => Ok(()),
        name if name.starts_with("AES_") => Err(Error::unsupported("An encrypting codec")),
        _ => bail!(UnknownCodec, "Unknown codec {codec}"),
    }
}

async fn create_temporary(
    context: &QueryContext,
    name: &str,
    spec: Arc<TableSpec>,
    rows: Option<Query>,
) -> Result<()> {
    let (table, id) = (Arc::<InlineTable>::default(), Uuid::new_v4());
    let found = Found {
        name: TableName::new("", name),
        entry: Arc::new(TableEntry { id, created_at: 0, location: Location::Inline(spec.schema.clone()) }),
        spec: spec.clone(),
        rows: Rows::Inline(table.clone()),
    };
    fill(context, found, rows).await?;
    table.snapshot(context, &spec, id.as_u128()).await?.into_temporary(context, name);
    Ok(())
}

async fn fill(context: &QueryContext, table: Found, rows: Option<Query>) -> Result<()> {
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
    let tables = &context.engine.tables;
    let location = match (&spec.settings.disk, &spec.settings.storage_policy) {
        _ if !spec.engine.has_parts() => Location::Inline(spec.schema.clone()),
        (Some(disk), _) => Location::Disk(tables.storage.disk(disk)?.name().into()),
        (None, Some(policy)) => Location::Disk(tables.storage.policy_disk(policy)?.name().into()),
        (None, None) => Location::Disk(tables.storage.default_disk()?.name().into()),
    };
    let entry = Arc::new(TableEntry {
        id: Uuid::new_v4(),
        created_at: context.engine.clock.since_epoch().as_secs(),
        location,
    });
    let draft = Draft { context, id: entry.id };
    let handle = tables.handle(&entry, u64::MAX)?;
    let table_rows = match &handle {
        Handle::MergeTree(table) => Rows::MergeTree(start_folder(context, table, &spec).await?),
        Handle::Inline(table) => Rows::Inline(table.clone()),
    };
    fill(context, Found { name: name.clone(), entry: entry.clone(), spec, rows: table_rows }, rows).await?;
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
) -> Result<super::merge_tree::Snapshot> {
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
        let tables = &self.context.engine.tables;
        let catalog = tables.catalog.current();
        let mut open = tables.open.lock();
        let is_named = catalog.state.tables().any(|(_, entry)| entry.id == self.id);
        match open.tables.get_mut(&self.id) {
            Some((named_at, _)) if is_named => *named_at = catalog.version,
            _ => {
                open.tables.remove(&self.id);
                tables.background.abandon(self.id);
            }
        }
    }
}
