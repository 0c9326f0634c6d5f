//! Tables whose rows are those of others: Distributed, Buffer, Merge, `cluster()`, `merge()` and materialized views.

use std::sync::Arc;

use hothouse_core::{
    Dependencies, Error, Result, TableDependency, TableName, TableVersion, bail, common_type,
};
use hothouse_planner::{
    Proxy, ProxyKind, QueryContext, Source, TableColumn, declared_columns, retain_matching,
    table_function_arguments,
};
use hothouse_sql::{ColumnDeclaration, CreateTable, Expr, TableFunctionCall, TableSource};
use hothouse_tables::spec::TableEngine;
use itertools::Itertools;

use crate::databases::{DatabaseCatalog, ResolvedTable, max_age};

/// `None` for a table of another kind.
pub async fn open(context: &QueryContext, found: &ResolvedTable) -> Result<Option<Source>> {
    let (name, spec) = (&found.name, &found.spec);
    let (kind, tables) = if let Some(target) = found.entry.target(name) {
        if found.is_populating() {
            bail!(
                TableIsReadOnly,
                "View {name} is still being populated. If that was interrupted, drop it and create it again"
            );
        } else if found.entry.inner_table(name).is_none() {
            let read = Dependencies {
                tables: [(target.clone(), TableDependency::default())].into(),
                ..Dependencies::default()
            };
            DatabaseCatalog::of(context).as_definer(context, spec).await?.host.check_read(&read)?;
        }
        (ProxyKind::MaterializedView, vec![target])
    } else if let Some(target) = spec.proxied_table() {
        (ProxyKind::Table, vec![target])
    } else if let (TableEngine::Merge, Some(engine)) = (&spec.engine, &spec.create.storage.engine) {
        let mut tables = matching_tables(context, &engine.arguments).await?;
        tables.retain(|table| table != name);
        (ProxyKind::Merge, tables)
    } else {
        return Ok(None);
    };
    let content = found.version().content.filter(|_| kind != ProxyKind::Merge);
    let version = TableVersion { content, ..found.version() };
    Ok(Some(Source::Proxy(Arc::new(Proxy { kind, tables, columns: spec.columns.clone(), version }))))
}

/// `merge([database,] pattern)`.
pub async fn merge_function(context: &QueryContext, arguments: &[Expr]) -> Result<Source> {
    let arguments = match arguments {
        [pattern] => vec![Expr::literal(""), pattern.clone()],
        [_, _] => arguments.to_vec(),
        _ => bail!(
            NumberOfArgumentsDoesntMatch,
            "The table function merge takes a pattern, and maybe a database before it"
        ),
    };
    let tables = matching_tables(context, &as_texts(context, &arguments, 0).await?).await?;
    // No cache would notice a new table that matches.
    context.dependencies.lock().reads_session_data = true;
    let columns = columns_of(context, &tables).await?;
    Ok(Source::Proxy(Arc::new(Proxy {
        kind: ProxyKind::Merge,
        tables,
        columns,
        version: TableVersion::default(),
    })))
}

/// `cluster(name, database.table)` or `cluster(name, database, table)`. The cluster is one shard, so that is the table itself.
pub async fn cluster_function(context: &QueryContext, call: &TableFunctionCall) -> Result<Source> {
    if call.name == "clusterAllReplicas" && context.distributor.is_some() {
        return Err(Error::unsupported("clusterAllReplicas on a cluster of several servers"));
    }
    let path = call.arguments.get(1).and_then(Expr::as_table_path);
    let path = path.filter(|path| path.database.is_some() || call.arguments.len() == 2);
    let table = match (&call.arguments[..], path) {
        (_, Some(path)) => path.resolve(&context.database),
        ([] | [_], _) => TableName::new("system", "one"),
        ([_, _], _) => return Err(Error::unsupported(format_args!("{} of a table function", call.name))),
        ([_, names @ ..], _) => {
            let names = as_texts(context, &names[..2], 0).await?;
            TableName::new(text(&names[0]), text(&names[1]))
        }
    };
    let tables = vec![table];
    let columns = columns_of(context, &tables).await?;
    Ok(Source::Proxy(Arc::new(Proxy {
        kind: ProxyKind::Table,
        tables,
        columns,
        version: TableVersion::default(),
    })))
}

/// Writes the engine's names as strings, and takes the columns from the tables behind it unless they are given.
pub async fn complete(context: &QueryContext, create: &mut CreateTable) -> Result<()> {
    let Some(engine) = &mut create.storage.engine else { return Ok(()) };
    let database = match engine.name.as_str() {
        "Distributed" => 1,
        "Buffer" | "Merge" => 0,
        _ => return Ok(()),
    };
    let texts = as_texts(context, &engine.arguments[..database + 2], database).await?;
    engine.arguments.splice(..database + 2, texts);
    let tables = match (text(&engine.arguments[database]), text(&engine.arguments[database + 1])) {
        _ if engine.name == "Merge" => matching_tables(context, &engine.arguments).await?,
        (_, "") => {
            return Err(Error::unsupported(format_args!(
                "A {} table without a table behind it",
                engine.name
            )));
        }
        (database, table) if create.table.resolve(&context.database) == TableName::new(database, table) => {
            bail!(InfiniteLoop, "The table {database}.{table} cannot stand for itself")
        }
        (database, table) => vec![TableName::new(database, table)],
    };
    if create.columns.is_empty() {
        let declare = |column: TableColumn| ColumnDeclaration {
            name: column.name,
            data_type: Some(column.data_type),
            default: column.default.map(|default| (default.kind, default.expr)),
            ..ColumnDeclaration::default()
        };
        create.columns = columns_of(context, &tables).await?.into_iter().map(declare).collect();
    }
    Ok(())
}

fn text(argument: &Expr) -> &str {
    argument.as_literal().and_then(|value| value.as_str()).unwrap_or_default()
}

/// A bare name stands for itself, and an empty database for the current one.
async fn as_texts(context: &QueryContext, arguments: &[Expr], database: usize) -> Result<Vec<Expr>> {
    let mut texts = Vec::new();
    for (position, argument) in arguments.iter().enumerate() {
        let pattern = argument.arguments_of("REGEXP").filter(|_| position == database);
        let value = match argument.as_name() {
            Some(name) => name.into(),
            None => table_function_arguments(context, pattern.unwrap_or(std::slice::from_ref(argument)))
                .await?
                .pop()
                .unwrap_or(0u8.into()),
        };
        texts.push(match value.as_str() {
            None => bail!(BadArguments, "The argument {argument} must be a string or a name"),
            Some(text) if pattern.is_some() => Expr::call("REGEXP", vec![Expr::literal(text)]),
            Some("") if position == database => Expr::literal(context.database.as_str()),
            Some(text) => Expr::literal(text),
        });
    }
    Ok(texts)
}

/// Those that the user may see. `arguments` are a database or a pattern for it, and a pattern for the name.
async fn matching_tables(context: &QueryContext, arguments: &[Expr]) -> Result<Vec<TableName>> {
    let [database, pattern] = arguments else { bail!(LogicalError, "A Merge table has two arguments") };
    let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?;
    let mut names = catalog.state.tables().map(|(name, _)| name).collect_vec();
    match database.arguments_of("REGEXP") {
        Some([pattern]) => {
            retain_matching(&mut names, |name| &name.database, text(pattern), true, &context.settings)?
        }
        _ if !catalog.state.databases.contains_key(text(database)) => {
            bail!(UnknownDatabase, "Database {} does not exist", text(database))
        }
        _ => names.retain(|name| name.database == text(database)),
    }
    retain_matching(&mut names, |name| &name.table, text(pattern), true, &context.settings)?;
    names.retain(|name| context.host.can_see(&name.database, Some(&name.table)));
    Ok(names)
}

/// Each column that any of the tables has, in a type that holds them all.
async fn columns_of(context: &QueryContext, tables: &[TableName]) -> Result<Vec<TableColumn>> {
    if tables.is_empty() {
        bail!(CannotExtractTableStructure, "No table matches, so the columns are unknown");
    }
    let mut columns: Vec<TableColumn> = Vec::new();
    for table in tables {
        for column in declared_columns(context, &TableSource::Table(table.clone().into()))
            .await?
            .into_iter()
            .filter(|column| !column.is_virtual)
        {
            match columns.iter_mut().find(|known| known.name == column.name) {
                Some(known) => known.data_type = common_type(&[known.data_type.clone(), column.data_type])?,
                None => columns.push(column),
            }
        }
    }
    Ok(columns)
}
