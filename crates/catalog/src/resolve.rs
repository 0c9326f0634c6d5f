//! Finds what a table's name or a table function stands for.

use std::sync::Arc;

use async_trait::async_trait;
use hothouse_core::{DataType, Error, NamedType, Result, TableName, Value, bail, suggestion};
use hothouse_files::{FILE_FUNCTIONS, FileSpec, inline_table};
use hothouse_planner::{Catalog, QueryContext, RowsTable, Source, table_function_arguments};
use hothouse_sql::TableFunctionCall;
use hothouse_tables::numbers::Numbers;

use crate::databases::{BUILT_IN_DATABASES, DatabaseCatalog, max_age};
use crate::{dictionaries, system};

const NUMBERS: [&str; 6] =
    ["numbers", "numbers_mt", "zeros", "zeros_mt", "generate_series", "generateSeries"];

/// ClickHouse's table functions that Hothouse lacks.
const UNSUPPORTED: &[&str] = &[
    "cluster",
    "clusterAllReplicas",
    "deltaLake",
    "executable",
    "generateRandom",
    "hdfs",
    "hudi",
    "iceberg",
    "input",
    "jdbc",
    "loop",
    "merge",
    "mongodb",
    "mysql",
    "odbc",
    "postgresql",
    "redis",
    "remote",
    "remoteSecure",
    "s3Cluster",
    "sqlite",
    "url",
];

#[async_trait]
impl Catalog for DatabaseCatalog {
    async fn table(&self, context: &QueryContext, name: &TableName, in_order: bool) -> Result<Source> {
        table(context, name, in_order).await
    }

    async fn table_function(
        &self,
        context: &QueryContext,
        call: &TableFunctionCall,
        in_order: bool,
    ) -> Result<Source> {
        table_function(context, call, in_order).await
    }
}

async fn table(context: &QueryContext, name: &TableName, in_order: bool) -> Result<Source> {
    match (name.database.as_str(), name.table.as_str()) {
        ("system", "one") => {
            let header = vec![NamedType::new("dummy", DataType::UInt8)].into();
            return Ok(RowsTable::from_values(&header, &[vec![Value::UInt(0)]])?.into());
        }
        ("system", table) if system::GENERATED_TABLES.contains(&table) => {
            return Ok(Source::Table(Arc::new(Numbers::open(table, &[], in_order)?)));
        }
        _ => {}
    }
    match context.host.table(context, name).await? {
        Some(source) => Ok(source),
        None => open(context, name).await,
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
            let found = DatabaseCatalog::of(context).find(context, name, max_age(&context.settings)).await?;
            match dictionaries::open(context, &found).await? {
                Some(source) => source,
                None => found.into_source(context).await?,
            }
        }
    };
    Ok(context.snapshots.lock().entry(name.clone()).or_insert(source).clone())
}

/// The names of all table functions, with those that the binder handles itself.
pub fn table_functions() -> impl Iterator<Item = &'static str> {
    NUMBERS.into_iter().chain(FILE_FUNCTIONS).chain([
        "dictionary",
        "format",
        "null",
        "values",
        "view",
        "viewIfPermitted",
    ])
}

async fn table_function(context: &QueryContext, call: &TableFunctionCall, in_order: bool) -> Result<Source> {
    let name = call.name.as_str();
    if NUMBERS.contains(&name) {
        let arguments = table_function_arguments(context, &call.arguments).await?;
        return Ok(Source::Table(Arc::new(Numbers::open(name, &arguments, in_order)?)));
    }
    if FILE_FUNCTIONS.contains(&name) {
        return FileSpec::from_call(context, call).await?.open(context).await;
    }
    if name == "dictionary" {
        return dictionaries::table_function(context, &call.arguments).await;
    }
    if name == "format" {
        return inline_table(context, call).await;
    }
    if name == "null" {
        let arguments = table_function_arguments(context, &call.arguments).await?;
        let (Some(structure), 1) = (arguments.first().and_then(Value::as_str), arguments.len()) else {
            bail!(NumberOfArgumentsDoesntMatch, "The table function null takes one string, its structure");
        };
        return Ok(RowsTable::from_values(&structure.parse()?, &[])?.into());
    }
    if UNSUPPORTED.contains(&name) {
        return Err(Error::unsupported(format_args!("The table function {name}")));
    }
    bail!(UnknownFunction, "Unknown table function {name}{}", suggestion(name, table_functions()))
}
