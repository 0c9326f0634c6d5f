//! Finds what a table's name or a table function stands for.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::join_all;
use hothouse_context::Batches;
use hothouse_core::{DataType, Error, NamedType, Result, TableName, Value, bail, is_listed, suggestion};
use hothouse_files::{inline_table, input_table, random_table};
use hothouse_planner::{Catalog, QueryContext, RowsTable, Source, table_function_arguments};
use hothouse_sql::{OutsideSource, SqlSecurity, TableFunctionCall};
use hothouse_storage::catalog::{Location, TableEntry};
use hothouse_tables::merge_tree::{MergeTree, Peers, PendingInsert, Snapshot};
use hothouse_tables::numbers::Numbers;
use uuid::Uuid;

use crate::databases::{BUILT_IN_DATABASES, DatabaseCatalog, ResolvedTable, max_age};
use crate::{dictionaries, lakes, proxies, routes, system};

const NUMBERS: [&str; 6] =
    ["numbers", "numbers_mt", "zeros", "zeros_mt", "generate_series", "generateSeries"];

/// ClickHouse's table functions that Hothouse lacks.
const UNSUPPORTED: &str = "arrowFlight arrowstream bigquery cosn elasticsearch eval executable \
    filesystem fuzzJSON fuzzQuery hdfs hdfsCluster hive hudi hudiCluster icebergHDFS icebergHDFSCluster \
    jdbc loop mergeTreeAnalyzeIndexes mergeTreeAnalyzeIndexesUUID mergeTreeCodecBlockCounts \
    mergeTreeIndex mergeTreeProjection mergeTreeTextIndex mongodb mysql obfuscate odbc oss paimon \
    paimonAzure paimonAzureCluster paimonCluster paimonHDFS paimonHDFSCluster paimonLocal paimonS3 \
    paimonS3Cluster postgresql primes prometheusQuery prometheusQueryRange redis sqlite \
    SQLStandardValues timeSeriesData timeSeriesMetricFamilies timeSeriesMetrics timeSeriesSamples \
    timeSeriesSelector timeSeriesTags timeSeriesTimeRanges traceView ytsaurus";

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

    async fn with_security(
        &self,
        context: &QueryContext,
        security: Option<&SqlSecurity>,
    ) -> Result<QueryContext> {
        Ok(match (security, self.server_host.get()) {
            (Some(SqlSecurity::Definer(Some(user))), Some(server)) => {
                QueryContext { host: server.for_user(user).await?.0, ..context.with_own_dependencies() }
            }
            (Some(SqlSecurity::None), _) => self.unrestricted(&context.with_own_dependencies()),
            _ => context.clone(),
        })
    }
}

#[async_trait]
impl Peers for DatabaseCatalog {
    async fn table_by_id(&self, id: Uuid) -> Result<Option<Arc<MergeTree>>> {
        if let Some(table) = self.open_table(id) {
            return Ok(Some(table));
        }
        for max_age in [Duration::MAX, Duration::ZERO] {
            let catalog = self.catalog(max_age).await?;
            let named = catalog
                .state
                .entries()
                .find(|(_, entry)| entry.id == id)
                .map(|(_, entry)| TableEntry::clone(entry));
            let unlinked = || {
                Some(TableEntry::new(id, 0, Location::Disk(catalog.state.unlinked.get(&id)?.disk.clone())))
            };
            if let Some(entry) = named.or_else(unlinked) {
                return Ok(self.handle(&entry, catalog.version)?.merge_tree());
            }
        }
        Ok(None)
    }

    async fn successor(&self, context: &QueryContext, moved: &Snapshot) -> Result<Snapshot> {
        crate::moves::successor(context, moved).await
    }

    fn open_table(&self, id: Uuid) -> Option<Arc<MergeTree>> {
        self.open.lock().tables.get(&id)?.1.clone().merge_tree()
    }

    async fn feed_views(
        &self,
        context: &QueryContext,
        insert: &mut PendingInsert,
        table: &Snapshot,
        views: &[Uuid],
        rows: Batches,
    ) -> Result<()> {
        routes::feed_late_views(context, insert, table, views, rows).await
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
        None if let Some(header) = hothouse_planner::absent::empty_table(name)? => {
            RowsTable::from_values(&header, &[])?.into()
        }
        None if name.is_system() && is_listed(system::UNSUPPORTED, &name.table) => {
            return Err(Error::unsupported(format_args!("The table {name}")));
        }
        None if BUILT_IN_DATABASES.contains(&name.database.as_str()) => {
            bail!(UnknownTable, "Table {name} does not exist")
        }
        None if let Some(lake) = lakes::catalog_of(context, &name.database).await? => {
            Box::pin(lake.table(context, name)).await?
        }
        None => {
            let mut family = find_family(context, name).await?;
            let found = family.swap_remove(0);
            for other in family {
                let (name, source) = (other.name.clone(), source_of(context, other).await?);
                context.snapshots.lock().entry(name).or_insert(source);
            }
            source_of(context, found).await?
        }
    };
    Ok(context.snapshots.lock().entry(name.clone()).or_insert(source).clone())
}

/// The table, and after it those that views tie to it, all at one moment.
async fn find_family(context: &QueryContext, name: &TableName) -> Result<Vec<ResolvedTable>> {
    let (tables, max_age) = (DatabaseCatalog::of(context), max_age(&context.settings));
    // One that cannot be read fails only the statements that name it.
    let load_others = async |catalog: hothouse_storage::log::Snapshot<_>| {
        let graph = tables.graph(&catalog);
        let others = graph.family_of(name).iter().filter(|other| *other != name);
        let loaded =
            join_all(others.map(|other| tables.load(&catalog, other, max_age)).collect::<Vec<_>>()).await;
        (catalog.version, loaded.into_iter().flatten().flatten().collect::<Vec<_>>())
    };
    let (found, (version, mut family)) =
        tokio::join!(tables.find(context, name, max_age), load_others(tables.catalog.current()));
    if version != tables.catalog.current().version {
        family = load_others(tables.catalog.current()).await.1;
    }
    family.insert(0, found?);
    ResolvedTable::align(&mut family, max_age).await.map(|()| family)
}

async fn source_of(context: &QueryContext, found: ResolvedTable) -> Result<Source> {
    if let Some(source) = dictionaries::open(context, &found).await? {
        return Ok(source);
    }
    match proxies::open(context, &found).await? {
        Some(source) => Ok(source),
        None => found.into_source(context).await,
    }
}

/// The names of all table functions, with those that the binder handles itself.
pub fn table_functions() -> impl Iterator<Item = &'static str> {
    NUMBERS.into_iter().chain(OutsideSource::functions()).chain([
        "cluster",
        "clusterAllReplicas",
        "dictionary",
        "format",
        "generateRandom",
        "input",
        "merge",
        "null",
        "values",
        "view",
        "viewExplain",
        "viewIfPermitted",
    ])
}

async fn table_function(context: &QueryContext, call: &TableFunctionCall, in_order: bool) -> Result<Source> {
    let name = call.name.as_str();
    if NUMBERS.contains(&name) {
        let arguments = table_function_arguments(context, &call.arguments).await?;
        return Ok(Source::Table(Arc::new(Numbers::open(name, &arguments, in_order)?)));
    }
    if OutsideSource::functions().any(|own| own == name) {
        return Box::pin(hothouse_files::engine::function(context, call)).await;
    }
    if name == "dictionary" {
        return dictionaries::table_function(context, &call.arguments).await;
    }
    if name == "cluster" || name == "clusterAllReplicas" {
        return proxies::cluster_function(context, call).await;
    }
    if name == "merge" {
        return proxies::merge_function(context, &call.arguments).await;
    }
    if name == "generateRandom" {
        return random_table(context, call).await;
    }
    if name == "viewExplain" {
        return Box::pin(hothouse_planner::explain_as_table(context, &call.arguments)).await;
    }
    if name == "input" {
        return input_table(context);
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
    if is_listed(UNSUPPORTED, name) {
        return Err(Error::unsupported(format_args!("The table function {name}")));
    }
    bail!(UnknownFunction, "Unknown table function {name}{}", suggestion(name, table_functions()))
}
