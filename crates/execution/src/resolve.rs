//! Finds what a table's name or a table function stands for.

use std::sync::Arc;

use hothouse_core::{DataType, Error, NamedType, Result, TableName, Value, bail, suggestion};
use hothouse_sql::TableFunctionCall;

use crate::files::inline_table;
use crate::numbers::Numbers;
use crate::{FILE_FUNCTIONS, FileSpec, QueryContext, RowsTable, Source, table_function_arguments};

const NUMBERS: [&str; 6] =
    ["numbers", "numbers_mt", "zeros", "zeros_mt", "generate_series", "generateSeries"];

/// The tables in `system` that need nothing of the server.
pub const SYSTEM_TABLES: [&str; 5] = ["one", "numbers", "numbers_mt", "zeros", "zeros_mt"];

/// ClickHouse's table functions that Hothouse lacks.
const UNSUPPORTED: &[&str] = &[
    "cluster",
    "clusterAllReplicas",
    "deltaLake",
    "dictionary",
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

/// With `in_order` false, the reader does not care about the order of the rows.
pub async fn table(context: &QueryContext, name: &TableName, in_order: bool) -> Result<Source> {
    match (name.database.as_str(), name.table.as_str()) {
        ("system", "one") => {
            let header = vec![NamedType::new("dummy", DataType::UInt8)].into();
            return Ok(RowsTable::from_values(&header, &[vec![Value::UInt(0)]])?.into());
        }
        ("system", table) if SYSTEM_TABLES.contains(&table) => {
            return Ok(Source::Table(Arc::new(Numbers::open(table, &[], in_order)?)));
        }
        _ => {}
    }
    match context.host.table(context, name).await? {
        Some(source) => Ok(source),
        None => crate::tables::open(context, name).await,
    }
}

/// The names of all table functions, with those that the binder handles itself.
pub fn table_functions() -> impl Iterator<Item = &'static str> {
    NUMBERS.into_iter().chain(FILE_FUNCTIONS).chain(["format", "null", "values", "view", "viewIfPermitted"])
}

pub async fn table_function(
    context: &QueryContext,
    call: &TableFunctionCall,
    in_order: bool,
) -> Result<Source> {
    let name = call.name.as_str();
    if NUMBERS.contains(&name) {
        let arguments = table_function_arguments(context, &call.arguments).await?;
        return Ok(Source::Table(Arc::new(Numbers::open(name, &arguments, in_order)?)));
    }
    if FILE_FUNCTIONS.contains(&name) {
        return FileSpec::from_call(context, call).await?.open(context).await;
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
