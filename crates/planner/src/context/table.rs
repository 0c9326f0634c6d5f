//! What a `FROM` clause can name.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::logical_expr::Expr as PlanExpr;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use hothouse_context::stream_source;
use hothouse_core::{
    DataType, Error, Header, NamedType, Result, TableName, TableVersion, Value, bail, column,
};
use hothouse_execution::incremental::FinalParts;
use hothouse_functions::dictionary::Dictionary;
use hothouse_scan::Scan;
use hothouse_sql::{AsOf, Expr, IndexDeclaration, Query, SqlSecurity};

use crate::QueryContext;

pub use hothouse_sql::DefaultKind;

#[derive(Clone, Debug)]
pub enum Source {
    Table(Arc<dyn Table>),
    View(Arc<View>),
    Proxy(Arc<Proxy>),
}

/// A table whose rows are those of others. FINAL and SAMPLE are passed on to them.
#[derive(Debug)]
pub struct Proxy {
    pub kind: ProxyKind,
    pub tables: Vec<TableName>,
    /// Those of the tables are matched by name and converted.
    pub columns: Vec<TableColumn>,
    pub version: TableVersion,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProxyKind {
    /// Distributed and Buffer.
    Table,
    /// A column that one of its tables lacks has its default there.
    Merge,
    /// Its reader needs no grant on the table behind it.
    MaterializedView,
}

#[derive(Debug)]
pub struct View {
    pub query: Query,
    /// The default database for unqualified table names in the query.
    pub database: String,
    /// The columns that the view declares. The query's are matched by name and converted.
    pub columns: Option<Header>,
    /// `None` if the query has its reader's rights.
    pub security: Option<SqlSecurity>,
    pub version: TableVersion,
}

/// One snapshot of a table: its columns and rows stay as they are for as long as it is held.
#[async_trait]
pub trait Table: Any + Debug + Send + Sync {
    /// Names are unique.
    fn columns(&self) -> &[TableColumn];

    fn version(&self) -> TableVersion {
        TableVersion::default()
    }

    fn supports_final(&self) -> bool {
        false
    }

    fn indexes(&self) -> &[IndexDeclaration] {
        &[]
    }

    /// Of SAMPLE BY.
    fn sampling_key(&self) -> Option<&Expr> {
        None
    }

    /// `None` if they are not known without reading.
    fn statistics(&self) -> Option<Statistics> {
        None
    }

    /// A plan whose schema is `request.schema`. It must report its reads to
    /// [`hothouse_context::ExecutionContext::record_read`]. Nothing repartitions it, so it should have up to
    /// `Settings::threads` partitions; a small table should have one, which keeps its rows in order.
    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>>;

    /// The same rows as a [`Scan`], if they come straight from Parquet files. A query can then keep its states for
    /// each time bucket of a file.
    async fn parquet_scan(&self, _context: &QueryContext, _request: ScanRequest) -> Result<Option<Scan>> {
        Ok(None)
    }

    /// Whether [`Self::parquet_scan`] serves every request without FINAL. One element of a column can then be read alone.
    fn reads_elements(&self) -> bool {
        false
    }

    /// The parts that a scan with FINAL merges, if it has any such.
    async fn final_parts(
        &self,
        _context: &QueryContext,
        _request: &ScanRequest,
    ) -> Result<Option<FinalParts>> {
        Ok(None)
    }

    /// The integer and time columns of its keys, the likeliest to be its time first.
    fn time_columns(&self) -> Vec<String> {
        Vec::new()
    }

    /// The table as it was, and whether any of its columns had another name then.
    fn as_of(&self, _context: &QueryContext, _moment: Moment) -> Result<(Arc<dyn Table>, bool)> {
        Err(no_versions())
    }

    /// The same rows indexed by key, if it is a table that this kind of function reads.
    async fn lookup(&self, _context: &QueryContext, _lookup: Lookup) -> Result<Option<Arc<Dictionary>>> {
        Ok(None)
    }
}

/// Picks a version of a table.
#[derive(Clone, Copy, Debug)]
pub enum Moment {
    Version(u64),
    /// In microseconds since 1970.
    Time(u64),
}

impl Moment {
    /// `value` is that of [`AsOf::as_integer`].
    pub fn new(as_of: &AsOf, value: Option<&Value>) -> Result<Self> {
        match value.and_then(Value::as_u64) {
            Some(number) => Ok(if as_of.is_time { Self::Time(number) } else { Self::Version(number) }),
            None => bail!(BadArguments, "A version is a constant number, and a time a constant after 1970"),
        }
    }
}

pub(crate) fn no_versions() -> Error {
    Error::unsupported("Reading an earlier version of anything but a stored table with parts")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    DictGet,
    JoinGet,
}

#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub rows: u64,
    /// For integer columns, by name: the number of values from the minimum to the maximum.
    pub spans: Vec<(String, f64)>,
}

#[derive(Clone, Debug)]
pub struct ScanRequest {
    /// Positions in [`Table::columns`], never of an ALIAS column. May be empty, as for `count()`.
    pub columns: Vec<usize>,
    pub schema: SchemaRef,
    /// Conditions over the table's column names. They are applied again above the scan, so they
    /// serve only to skip rows.
    pub filters: Vec<PlanExpr>,
    /// No more rows than this are needed. Never set together with `filters`.
    pub limit: Option<usize>,
    pub is_final: bool,
}

impl ScanRequest {
    /// The wanted columns of a batch that has all of the table's.
    pub fn project(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.columns.iter().map(|&index| batch.column(index).clone()).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TableColumn {
    pub name: String,
    pub data_type: DataType,
    pub default: Option<ColumnDefault>,
    pub comment: String,
    /// The list of its `CODEC(...)`.
    pub codecs: String,
    /// The expression of its TTL.
    pub ttl: String,
    /// Like `_path`: readable by name, but left out of `*` and DESCRIBE.
    pub is_virtual: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnDefault {
    pub kind: DefaultKind,
    pub expr: Expr,
}

impl TableColumn {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            default: None,
            comment: String::new(),
            codecs: String::new(),
            ttl: String::new(),
            is_virtual: false,
        }
    }

    pub fn from_header(header: &Header) -> Vec<Self> {
        header.iter().map(|column| Self::new(&column.name, column.data_type.clone())).collect()
    }

    pub fn named_type(&self) -> NamedType {
        NamedType::new(&self.name, self.data_type.clone())
    }

    pub fn default_kind(&self) -> Option<DefaultKind> {
        self.default.as_ref().map(|default| default.kind)
    }
}

/// Rows that are already in memory, as those of a system table. They are read in order.
#[derive(Debug)]
pub struct RowsTable {
    columns: Vec<TableColumn>,
    batches: Vec<RecordBatch>,
}

impl RowsTable {
    /// The batches match the columns by position.
    pub fn new(columns: Vec<TableColumn>, batches: Vec<RecordBatch>) -> Self {
        Self { columns, batches }
    }

    pub fn from_values(header: &Header, rows: &[Vec<Value>]) -> Result<Self> {
        Ok(Self::new(TableColumn::from_header(header), vec![column::batch_from_rows(header, rows)?]))
    }
}

impl From<RowsTable> for Source {
    fn from(table: RowsTable) -> Self {
        Self::Table(Arc::new(table))
    }
}

#[async_trait]
impl Table for RowsTable {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(Statistics {
            rows: self.batches.iter().map(|batch| batch.num_rows() as u64).sum(),
            spans: Vec::new(),
        })
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let batches: Vec<_> = self.batches.iter().map(|batch| request.project(batch)).collect();
        stream_source(context, request.schema, 1, move |_| futures::stream::iter(batches.clone()).boxed())
    }
}
