//! Databases with the engine DataLakeCatalog. Their tables are not in our catalog, and are asked for at each use.

use hothouse_core::{Result, TableName};
use hothouse_files::RestCatalog;
use hothouse_planner::QueryContext;
use hothouse_sql::{TableFunctionCall, parse_expression};
use hothouse_storage::catalog::Database;

use crate::databases::{DatabaseCatalog, max_age};

pub(crate) fn engine_of(database: &Database) -> Option<TableFunctionCall> {
    let engine = parse_expression(database.engine.as_deref()?).ok()?;
    engine
        .as_function()
        .map(|call| TableFunctionCall { name: call.name.clone(), arguments: call.arguments.clone() })
}

/// Asks the store only if the database is a lake's or unknown.
pub(crate) async fn catalog_of(context: &QueryContext, database: &str) -> Result<Option<RestCatalog>> {
    let tables = DatabaseCatalog::of(context);
    let known = tables.catalog.current().state;
    if known.databases.contains_key(database) && !known.is_lake(database) {
        return Ok(None);
    }
    let catalog = tables.catalog(max_age(&context.settings)).await?.state;
    let engine = catalog.databases.get(database).filter(|_| catalog.is_lake(database)).and_then(engine_of);
    engine.as_ref().map(RestCatalog::new).transpose()
}

pub(crate) async fn table_names(context: &QueryContext, database: &str) -> Result<Vec<TableName>> {
    let Some(lake) = catalog_of(context, database).await? else { return Ok(Vec::new()) };
    Ok(lake.table_names(context).await?.into_iter().map(|table| TableName::new(database, table)).collect())
}
