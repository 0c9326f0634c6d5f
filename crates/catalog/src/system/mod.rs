//! The system tables that describe tables and disks, and `information_schema`.
//!
//! Each lists only what the user may see, and opens only the tables that can match the query's conditions.

mod caches;
mod columns;
mod damage;
mod dictionaries;
mod elements;
mod history;
mod inventory;
mod parts;
mod storage;
mod tables;
mod views;

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;
use hothouse_core::{Header, Result, TableName, TableVersion, Value};
use hothouse_planner::{
    ColumnDefault, QueryContext, RowsTable, ScanRequest, Source, Table, TableColumn, View, select_header,
};
use hothouse_sql::{
    ColumnDeclaration, CreateSource, CreateTable, DefaultKind, Expr, IfExists, TableFunctionCall, TableKind,
    parse_select,
};

use crate::databases::BUILT_IN_DATABASES;

/// The tables in `system` that generate rows, and describe nothing.
pub const GENERATED_TABLES: [&str; 5] = ["one", "numbers", "numbers_mt", "zeros", "zeros_mt"];

/// ClickHouse's tables that Hothouse lacks, but for its logs, which need not exist there either.
pub const UNSUPPORTED: &str = "asynchronous_inserts asynchronous_loader azure_queue_metadata \
    azure_queue_metadata_cache azure_queue_settings background_schedule_pool build_options certificates \
    codecs collations columns_cache connections constraints contributors dashboards \
    data_skipping_index_types database_engines dictionary_layouts dictionary_sources dimensional_metrics \
    disk_types dns_cache documentation dropped_tables_parts fail_points handlers histogram_metrics \
    hypothetical_indexes hypothetical_projections iceberg_files iceberg_history iceberg_metadata_log_entries \
    jemalloc_arena_bins jemalloc_bins jemalloc_profile_text jemalloc_sampled_allocations jemalloc_stats \
    licenses primes privileges projection_parts_columns query_condition_cache remote_data_paths \
    replicated_merge_tree_settings s3_queue_metadata s3_queue_settings s3queue_metadata_cache scheduler \
    schema_inference_cache session_query_ids settings_changes settings_profile_elements stack_trace \
    statements symbols tokenizers unicode user_defined_functions user_directories user_processes";

type Open = fn() -> Result<Source>;

const SYSTEM_TABLES: &[(&str, Open)] = &[
    ("columns", || columns::COLUMNS.open()),
    ("damaged_files", || damage::DAMAGED_FILES.open()),
    ("data_skipping_indices", || elements::INDICES.open()),
    ("databases", || tables::DATABASES.open()),
    ("detached_parts", || damage::DETACHED_PARTS.open()),
    ("detached_tables", || tables::DETACHED_TABLES.open()),
    ("dictionaries", || dictionaries::DICTIONARIES.open()),
    ("disks", || storage::DISKS.open()),
    ("dropped_tables", || history::DROPPED_TABLES.open()),
    ("filesystem_cache", || caches::FILESYSTEM_CACHE.open()),
    ("filesystem_cache_settings", || caches::FILESYSTEM_CACHE_SETTINGS.open()),
    ("merge_tree_settings", || storage::TABLE_SETTINGS.open()),
    ("merges", || parts::MERGES.open()),
    ("mutations", || history::MUTATIONS.open()),
    ("page_cache", || caches::PAGE_CACHE.open()),
    ("parts", || parts::PARTS.open()),
    ("parts_columns", || parts::PARTS_COLUMNS.open_after(parts::PARTS.columns)),
    ("projections", || elements::PROJECTIONS.open()),
    ("storage_policies", || storage::POLICIES.open()),
    ("table_engines", || storage::ENGINES.open()),
    ("table_versions", || history::TABLE_VERSIONS.open()),
    ("tables", || tables::TABLES.open()),
    ("view_refreshes", || views::VIEW_REFRESHES.open()),
];

/// Each view is there in lower and in upper case, and so is each of its columns.
const INFORMATION_SCHEMA: &[(&str, &str)] = &[
    ("columns", include_str!("information_schema/columns.sql")),
    ("key_column_usage", include_str!("information_schema/key_column_usage.sql")),
    ("referential_constraints", include_str!("information_schema/referential_constraints.sql")),
    ("schemata", include_str!("information_schema/schemata.sql")),
    ("statistics", include_str!("information_schema/statistics.sql")),
    ("tables", include_str!("information_schema/tables.sql")),
    ("views", include_str!("information_schema/views.sql")),
];

pub fn built_in_table(name: &TableName) -> Result<Option<Source>> {
    if name.database == "system" {
        return SYSTEM_TABLES
            .iter()
            .find(|(table, _)| *table == name.table)
            .map(|(_, open)| open())
            .transpose();
    }
    let is_named = |view: &str| name.table == view || name.table == view.to_ascii_uppercase();
    let view = INFORMATION_SCHEMA.iter().find(|(view, _)| is_named(view));
    let Some((_, text)) = view.filter(|_| BUILT_IN_DATABASES.contains(&name.database.as_str())) else {
        return Ok(None);
    };
    let mut query = parse_select(text)?;
    if let hothouse_sql::QueryBody::Select(select) = &mut query.body {
        let upper = |name: String| Expr::identifier(&name).aliased(name.to_ascii_uppercase());
        let both: Vec<_> = select.columns.iter().map(Expr::column_name).map(upper).collect();
        select.columns.extend(both);
    }
    Ok(Some(Source::View(Arc::new(View {
        query,
        database: "system".into(),
        columns: None,
        security: None,
        version: TableVersion::default(),
    }))))
}

fn built_in_names(context: &QueryContext) -> Vec<TableName> {
    let system = SYSTEM_TABLES
        .iter()
        .map(|(name, _)| *name)
        .chain(GENERATED_TABLES)
        .chain(context.host.system_tables());
    let views =
        INFORMATION_SCHEMA.iter().flat_map(|(view, _)| [(*view).to_owned(), view.to_ascii_uppercase()]);
    let views = BUILT_IN_DATABASES[..2]
        .iter()
        .flat_map(|database| views.clone().map(|view| TableName::new(*database, view)));
    views.chain(system.map(|table| TableName::new("system", table))).collect()
}

/// What SHOW CREATE gives for a built-in table, or one of a lake's database.
pub async fn declaration(context: &QueryContext, name: &TableName) -> Result<CreateTable> {
    // Describing a table is not reading it.
    let context = context.with_own_dependencies();
    let mut create = CreateTable::new(name.clone().into(), TableKind::Table, IfExists::Fail);
    let columns = match context.catalog.table(&context, name, false).await? {
        Source::Table(table) => {
            let capitalize = |word: &str| {
                word.chars()
                    .take(1)
                    .flat_map(char::to_uppercase)
                    .chain(word.chars().skip(1))
                    .collect::<String>()
            };
            let engine = match name.is_system() {
                true => format!("System{}", name.table.split('_').map(capitalize).collect::<String>()),
                false => "Iceberg".into(),
            };
            create.storage.engine = Some(TableFunctionCall { name: engine, arguments: Vec::new() });
            table.columns().iter().filter(|column| !column.is_virtual).cloned().collect()
        }
        Source::Proxy(proxy) => proxy.columns.clone(),
        Source::View(view) => {
            (create.kind, create.source) =
                (TableKind::View, Some(CreateSource::Select { query: view.query.clone(), empty: false }));
            TableColumn::from_header(&select_header(&context, &view.query).await?)
        }
    };
    let declare = |column: TableColumn| ColumnDeclaration {
        name: column.name,
        data_type: Some(column.data_type),
        default: column.default.map(|default| (default.kind, default.expr)),
        ..ColumnDeclaration::default()
    };
    create.columns = columns.into_iter().map(declare).collect();
    Ok(create)
}

/// A column's name and type, and its value in a row.
type Column<Row> = (&'static str, fn(&Row) -> Value);

/// A system table whose rows are made from values of `Row`.
struct SystemTable<Row: 'static> {
    columns: &'static [Column<Row>],
    /// Other names for columns.
    aliases: &'static [(&'static str, &'static str)],
    rows: for<'a> fn(&'a QueryContext, &'a Request) -> BoxFuture<'a, Result<Vec<Row>>>,
}

/// The columns and filters of a query on a system table.
struct Request {
    columns: Header,
    filters: Vec<datafusion::logical_expr::Expr>,
}

struct OpenSystemTable<Row: 'static> {
    listing: &'static SystemTable<Row>,
    cells: Vec<Column<Row>>,
    columns: Vec<TableColumn>,
}

impl<Row> SystemTable<Row> {
    fn open(&'static self) -> Result<Source> {
        self.open_after(&[])
    }

    fn open_after(&'static self, first: &[Column<Row>]) -> Result<Source> {
        let cells = [first, self.columns].concat();
        let header: Header =
            cells.iter().map(|(declaration, _)| *declaration).collect::<Vec<_>>().join(", ").parse()?;
        let aliases = self.aliases.iter().filter_map(|(alias, name)| {
            let default = Some(ColumnDefault { kind: DefaultKind::Alias, expr: Expr::identifier(*name) });
            Some(TableColumn {
                default,
                ..TableColumn::new(*alias, header[header.position(name)?].data_type.clone())
            })
        });
        let columns = TableColumn::from_header(&header).into_iter().chain(aliases).collect();
        Ok(Source::Table(Arc::new(OpenSystemTable { listing: self, cells, columns })))
    }
}

impl<Row> fmt::Debug for OpenSystemTable<Row> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SystemTable")
    }
}

#[async_trait]
impl<Row> Table for OpenSystemTable<Row> {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let columns = request.columns.iter().map(|position| self.columns[*position].named_type()).collect();
        let wanted = Request { columns, filters: request.filters.clone() };
        let cells = |row: Row| request.columns.iter().map(|position| self.cells[*position].1(&row)).collect();
        let rows: Vec<Vec<Value>> =
            (self.listing.rows)(context, &wanted).await?.into_iter().map(cells).collect();
        let request = ScanRequest { columns: (0..wanted.columns.len()).collect(), ..request };
        RowsTable::from_values(&wanted.columns, &rows)?.scan(context, request).await
    }
}

fn uuid_value(id: uuid::Uuid) -> Value {
    id.as_bytes()[..].into()
}

fn zero<Row>(_: &Row) -> Value {
    Value::UInt(0)
}

fn empty<Row>(_: &Row) -> Value {
    "".into()
}
