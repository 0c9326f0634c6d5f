//! CREATE TABLE and CREATE VIEW.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, Result, Settings, TableName, bail};
use hothouse_files::engine as external;
use hothouse_planner::{QueryContext, Source, select_header};
use hothouse_sql::{
    ColumnDeclaration, CreateSource, CreateTable, ExprKind, IfExists, Partition, TableKind, TablePath,
    TransferCommand,
};
use hothouse_storage::catalog::{Catalog, TableEntry};
use hothouse_tables::definition::{
    check, complete_storage, declarations, first_spec, has_parameters, infer_types,
};
use hothouse_tables::memory::MemoryRows;
use hothouse_tables::spec::{TableEngine, TableSpec, settings};

use crate::databases::{
    BUILT_IN_DATABASES, DatabaseCatalog, ResolvedTable, TableData, all_of, check_writable,
};
use crate::draft::{Draft, new_entry};
use crate::edits::Edits;
use crate::insert::Insertion;
use crate::{dictionaries, proxies, refresh, views};

pub async fn create_table(context: &QueryContext, statement: &CreateTable) -> Result<()> {
    let (context, mut create) = take_query_settings(context, statement)?;
    if context.settings.create_if_not_exists && create.if_exists == IfExists::Fail {
        create.if_exists = IfExists::Keep;
    }
    if context.settings.flatten_nested {
        create.columns = create.columns.into_iter().flat_map(ColumnDeclaration::flattened).collect();
    }
    let (name, if_exists) = (create.table.resolve(&context.database), create.if_exists);
    if !needs_creating(&context, &create, &name).await? {
        return Ok(());
    }
    if create.kind == TableKind::Dictionary {
        dictionaries::complete(&context, &mut create).await?;
    }
    let is_nullable = context.settings.data_type_default_nullable && create.kind != TableKind::Dictionary;
    if is_nullable {
        infer_types(&context, &mut create.columns).await?;
    }
    create
        .columns
        .iter_mut()
        .try_for_each(|column| column.settle_nullability(is_nullable || column.defaults_to_null()))?;
    views::complete(&context, &mut create)?;
    if create.kind == TableKind::MaterializedView {
        return Box::pin(create_materialized_view(&context, name, create)).await;
    }
    let rows = inherit(&context, &mut create).await?;
    let spec = checked_spec(&context, create).await?;
    dictionaries::check(&context, &name, &spec).await?;
    if spec.create.kind == TableKind::Temporary {
        return create_temporary(&context, &name.table, spec, rows).await;
    }
    // The table gets its name last, so that nobody sees it half filled.
    let draft = Draft::new(&context, name.clone(), spec).await?;
    fill(&context, &draft.table, rows).await?;
    link(&context, if_exists, vec![(name, draft.table.entry.clone())]).await.map(drop)
}

async fn checked_spec(context: &QueryContext, mut create: CreateTable) -> Result<Arc<TableSpec>> {
    complete_storage(&mut create, &context.settings)?;
    proxies::complete(context, &mut create).await?;
    if TableEngine::of(&create)?.is_external() {
        external::complete(context, &mut create).await?;
    }
    infer_types(context, &mut create.columns).await?;
    let spec = first_spec(context, create)?;
    check(context, &spec).await.map(|()| spec)
}

async fn create_materialized_view(
    context: &QueryContext,
    name: TableName,
    mut create: CreateTable,
) -> Result<()> {
    let Some(CreateSource::Select { query, .. }) = &create.source else {
        bail!(LogicalError, "A view has no query")
    };
    let header = views::header(context, &create, query).await?;
    if create.columns.is_empty() {
        create.columns = declarations(&header);
    }
    let (populates, if_exists) = (std::mem::take(&mut create.view.populate), create.if_exists);
    let mut inner = None;
    if let Some(target) = &create.view.to {
        views::check_target(context, &name, &target.resolve(&context.database), &header).await?;
    } else {
        let own = CreateTable {
            kind: TableKind::Table,
            view: Default::default(),
            source: None,
            comment: None,
            ..create.clone()
        };
        let spec = checked_spec(context, own).await?;
        views::check_columns(context, &spec, &header)?;
        (create.columns, create.storage) = (spec.create.columns.clone(), spec.create.storage.clone());
        inner = Some(Draft::new(context, name.clone(), spec).await?);
    }
    infer_types(context, &mut create.columns).await?;
    let spec = first_spec(context, create)?;
    check(context, &spec).await?;
    let view = TableEntry { view: views::links(&spec, populates), ..new_entry(context, &spec)? };
    let own = view.inner_table(&name).zip(inner.as_ref().map(|inner| inner.table.entry.clone()));
    let id = view.id;
    match link(context, if_exists, [(name.clone(), Arc::new(view))].into_iter().chain(own).collect()).await? {
        true if populates => views::populate(context, &name, id).await,
        _ => refresh::begin_due(context).await,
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
        settings.check_use(|| vec!["Create".into()])?;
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
    catalog.check_not_lake(&name.database)?;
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

/// Takes the definition from the AS clause, and returns what gives the initial rows.
async fn inherit(context: &QueryContext, create: &mut CreateTable) -> Result<Option<CreateSource>> {
    let source = create.source.clone();
    match &source {
        Some(CreateSource::Select { query, empty }) => {
            let is_view = create.kind == TableKind::View;
            if is_view && has_parameters(&ExprKind::Subquery(Box::new(query.clone())).into()) {
                return Ok(None);
            }
            let header = views::header(context, create, query).await?;
            if create.columns.is_empty() {
                create.columns = declarations(&header);
            }
            create.source.take_if(|_| !is_view);
            Ok(source.clone().filter(|_| !is_view && !empty))
        }
        Some(CreateSource::Table(path) | CreateSource::Clone(path)) => {
            create.source = None;
            copy_structure(context, path, create).await?;
            Ok(source)
        }
        Some(CreateSource::Function(call)) => {
            let header = select_header(context, &all_of(call)?).await?;
            if create.columns.is_empty() {
                create.columns = declarations(&header);
            }
            Ok(None)
        }
        None => Ok(None),
    }
}

async fn copy_structure(context: &QueryContext, path: &TablePath, create: &mut CreateTable) -> Result<()> {
    let name = path.resolve(&context.database);
    let temporary = MemoryRows::temporary(context, &path.table).filter(|_| path.database.is_none());
    let model =
        match temporary.map(|rows| rows.spec).or_else(|| Some(ResolvedTable::temporary(context, path)?.spec))
        {
            Some(spec) => spec,
            None if BUILT_IN_DATABASES.contains(&name.database.as_str()) => {
                let Source::Table(table) = context.catalog.table(context, &name, false).await? else {
                    return Err(Error::unsupported("CREATE TABLE AS a built-in view"));
                };
                create.columns =
                    declarations(&table.columns().iter().map(|column| column.named_type()).collect());
                for (own, column) in create.columns.iter_mut().zip(table.columns()) {
                    own.default = column.default.clone().map(|default| (default.kind, default.expr));
                }
                return Ok(());
            }
            None => DatabaseCatalog::of(context).find(context, &name, Duration::ZERO).await?.spec,
        };
    let (storage, inherited) = (&mut create.storage, &model.create.storage);
    create.columns.clone_from(&model.create.columns);
    create.constraints.clone_from(&model.create.constraints);
    if storage.engine.is_none() && create.kind == TableKind::Table {
        if model.engine.is_view() {
            bail!(IncorrectQuery, "{name} is a view, so the new table needs an engine");
        }
        create.source.clone_from(&model.create.source);
        storage.engine.clone_from(&inherited.engine);
        let own = std::mem::replace(&mut storage.settings, inherited.settings.clone());
        storage.settings.retain(|kept| own.iter().all(|change| change.name != kept.name));
        storage.settings.extend(own);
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
    } else {
        create.columns.iter_mut().for_each(|column| column.ttl = None);
    }
    Ok(())
}

async fn create_temporary(
    context: &QueryContext,
    name: &str,
    spec: Arc<TableSpec>,
    rows: Option<CreateSource>,
) -> Result<()> {
    let draft = Draft::new(context, TableName::new("", name), spec.clone()).await?;
    fill(context, &draft.table, rows).await?;
    match &draft.table.rows {
        TableData::Inline(table) => table
            .snapshot(context, &spec, draft.table.entry.id.as_u128())
            .await?
            .into_temporary(context, name),
        TableData::MergeTree(snapshot) => {
            DatabaseCatalog::of(context).unlinked.keep_while_held(&snapshot.table);
            context.temporary_tables.lock().insert(name.to_owned(), Arc::new(snapshot.clone()));
        }
    }
    Ok(())
}

async fn fill(context: &QueryContext, table: &ResolvedTable, rows: Option<CreateSource>) -> Result<()> {
    match rows {
        Some(CreateSource::Select { query, .. }) => {
            Insertion::into_new_table(context, table.clone()).select(&query).await
        }
        Some(CreateSource::Clone(path)) => {
            let source = DatabaseCatalog::of(context).find_rows(context, &path).await?;
            let Some((clone, source)) = table.snapshot().zip(source.snapshot()) else {
                return Err(source.unsupported("CLONE AS"));
            };
            clone.take_partition(context, TransferCommand::AttachFrom, &Partition::All, source.clone()).await
        }
        _ => Ok(()),
    }
}

/// Names the first of `tables`, and the others with it. Returns false if it exists and is kept.
async fn link(
    context: &QueryContext,
    if_exists: IfExists,
    tables: Vec<(TableName, Arc<TableEntry>)>,
) -> Result<bool> {
    let (name, id) = (tables[0].0.clone(), tables[0].1.id);
    Edits::commit(context, move |edits| {
        let name = &tables[0].0;
        if may_take(name, is_taken(edits.catalog(), name)?, if_exists)? {
            edits.drop_table(name);
            tables.iter().try_for_each(|(name, entry)| edits.link(name, entry))?;
        }
        Ok(())
    })
    .await?;
    Ok(DatabaseCatalog::of(context).known_id(&name) == Some(id.as_u128()))
}
