//! SHOW, which for the most part is a SELECT from a system table.

use hothouse_core::quoting::quote_string;
use hothouse_core::{Event, Metric, Result};
use hothouse_planner::Select;
use hothouse_sql::{Show, ShowFilter, TableSource};

use super::results::{lines, rows};
use super::{Scope, tables};

pub(super) async fn execute(scope: &Scope, show: &Show) -> Result<Select> {
    let context = &scope.context;
    let query = match show {
        Show::Create(object) => return tables::show_create(context, object).await,
        Show::QueryCache => return query_cache(scope),
        Show::FilesystemCaches => {
            return lines("Caches", context.engine.storage.filesystem_caches().keys().map(String::as_str));
        }
        Show::FilesystemCache(name) => {
            context.engine.storage.filesystem_cache(name)?;
            format!(
                "SELECT * FROM system.filesystem_cache_settings WHERE cache_name = {}",
                quote_string(name)
            )
        }
        Show::Databases(filter) => listing("name", "databases", "1", filter, "name"),
        Show::Tables { database, temporary, full, filter } => {
            let database = database.as_deref().unwrap_or(&context.database);
            tables::check_database(context, database).await?;
            let place = if *temporary {
                "is_temporary".into()
            } else {
                format!("database = {}", quote_string(database))
            };
            listing(if *full { "name, engine" } else { "name" }, "tables", &place, filter, "name")
        }
        Show::Columns { table, full, filter } => {
            hothouse_planner::describe(context, &TableSource::Table(table.clone())).await?;
            let name = table.resolve(&context.database);
            let place = format!(
                "database = {} AND table = {}",
                quote_string(name.database),
                quote_string(name.table)
            );
            let columns = format!(
                "name AS field, type, if(match(type, '^(LowCardinality[(])?Nullable[(]'), 'YES', 'NO') AS `null`, \
                 multiIf(is_in_primary_key, 'PRI SOR', is_in_sorting_key, 'SOR', '') AS key, \
                 if(default_kind = '', NULL, default_expression) AS `default`, '' AS extra{}",
                if *full { ", NULL AS collation, comment, '' AS privileges" } else { "" }
            );
            listing(&columns, "columns", &place, filter, "name")
        }
        Show::Dictionaries { database, filter } => {
            let database = database.as_deref().unwrap_or(&context.database);
            tables::check_database(context, database).await?;
            listing("name", "dictionaries", &format!("database = {}", quote_string(database)), filter, "name")
        }
        Show::Functions(filter) => listing("*", "functions", "1", filter, "name"),
        Show::Settings { changed, filter } => {
            listing("name, type, value", "settings", if *changed { "changed" } else { "1" }, filter, "name")
        }
        Show::Setting(name) => {
            format!("SELECT value FROM system.settings WHERE name = {}", quote_string(name))
        }
        Show::Merges(filter) => listing("*", "merges", "1", filter, "elapsed DESC"),
        Show::Processlist => "SELECT * FROM system.processes ORDER BY elapsed DESC".into(),
        Show::Engines => "SELECT * FROM system.table_engines ORDER BY name".into(),
    };
    select(scope, &query).await
}

pub(super) async fn select(scope: &Scope, query: &str) -> Result<Select> {
    hothouse_planner::select(&scope.context, &hothouse_sql::parse_select(query)?).await
}

fn listing(columns: &str, table: &str, condition: &str, filter: &ShowFilter, order: &str) -> String {
    let more = filter.condition.as_ref().map(|condition| format!(" AND ({condition})")).unwrap_or_default();
    let limit = filter.limit.as_ref().map(|limit| format!(" LIMIT {limit}")).unwrap_or_default();
    format!("SELECT {columns} FROM system.{table} WHERE {condition}{more} ORDER BY {order}{limit}")
}

fn query_cache(scope: &Scope) -> Result<Select> {
    let shared = &scope.session.shared;
    let (events, metrics) = (&shared.engine.events, &shared.engine.metrics);
    let row = vec![
        events.get(Event::QueryCacheHits).into(),
        events.get(Event::QueryCacheMisses).into(),
        shared.query_cache.limits().max_size_in_bytes.into(),
        metrics.get(Metric::QueryCacheBytes).into(),
        metrics.get(Metric::QueryCacheEntries).into(),
    ];
    rows("hits UInt64, misses UInt64, capacity UInt64, bytes UInt64, entries UInt64".parse()?, &[row])
}
