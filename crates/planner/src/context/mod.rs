//! The binder's per-statement context, and the traits through which it reaches tables, the server and the cluster.

mod catalog;
mod distributor;
mod host;
mod output;
mod table;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use hothouse_context::ExecutionContext;
use hothouse_core::memory::Consumer;
use hothouse_core::{Dependencies, Header, Result, Settings, TableDependency, TableName};
use hothouse_execution::analysis::Analysis;
use parking_lot::Mutex;

pub use self::catalog::Catalog;
pub use self::distributor::{Delivery, DistributedPlan, Distributor};
pub use self::host::{ExternalFunction, Host};
pub use self::output::{Output, Select};
pub(crate) use self::table::no_versions;
pub use self::table::{
    ColumnDefault, DefaultKind, Lookup, Moment, Proxy, ProxyKind, RowsTable, ScanRequest, Source, Statistics,
    Table, TableColumn, View,
};

/// An [`ExecutionContext`], with what is needed to resolve names.
#[derive(Clone)]
pub struct QueryContext {
    pub execution: ExecutionContext,
    pub catalog: Arc<dyn Catalog>,
    pub host: Arc<dyn Host>,
    /// `None` unless the server is in a cluster.
    pub distributor: Option<Arc<dyn Distributor>>,
    /// The values of `{name:Type}`, as escaped text.
    pub parameters: Arc<BTreeMap<String, String>>,
    /// The session's temporary tables and the statement's external data.
    pub temporary_tables: Arc<Mutex<BTreeMap<String, Arc<dyn Table>>>>,
    /// The tables that the statement has opened, so that it sees each in one state.
    pub snapshots: Arc<Mutex<BTreeMap<TableName, Source>>>,
    /// The ids of the dictionaries whose sources are being read, outermost first.
    pub loading_dictionaries: Vec<u128>,
    /// In `INSERT INTO t SELECT * FROM f()`, the columns of `t`, for a table function that names none.
    pub insertion: Option<Header>,
    /// Under EXPLAIN ANALYZE.
    pub analysis: Option<Arc<Analysis>>,
}

impl QueryContext {
    /// A context with no limits on access.
    pub fn new(execution: ExecutionContext, catalog: Arc<dyn Catalog>) -> Self {
        Self {
            execution,
            catalog,
            host: Arc::new(host::OpenHost),
            distributor: None,
            parameters: Arc::default(),
            temporary_tables: Arc::default(),
            snapshots: Arc::default(),
            loading_dictionaries: Vec::new(),
            insertion: None,
            analysis: None,
        }
    }

    /// A context on the same server that shares nothing with this statement, and has default settings.
    #[must_use]
    pub fn detached(&self, consumer: Consumer) -> Self {
        Self::new(ExecutionContext::new(self.engine.clone(), consumer), self.catalog.clone())
    }

    #[must_use]
    pub fn with_settings(&self, settings: Settings) -> Self {
        let mut changed = self.clone();
        changed.settings = Arc::new(settings);
        changed
    }

    /// Records that the statement reads a dictionary, and fails unless its user may.
    pub fn read_dictionary(&self, name: &TableName) -> Result<()> {
        let mut dependencies = self.dependencies.lock();
        dependencies.dictionaries.insert(name.clone());
        self.host.check_read(&dependencies)
    }

    /// Whether the user may read every row and each of these columns of a table.
    pub fn sees_all_of(&self, name: &TableName, columns: &[TableColumn]) -> bool {
        let columns =
            columns.iter().filter(|column| !column.is_virtual).map(|column| column.name.clone()).collect();
        let tables = [(name.clone(), TableDependency { columns, ..TableDependency::default() })].into();
        self.host.check_read(&Dependencies { tables, ..Dependencies::default() }).is_ok()
            && matches!(self.host.row_filter(name), Ok(None))
    }

    /// A clone whose reads are not recorded as dependencies of this statement.
    #[must_use]
    pub fn with_own_dependencies(&self) -> Self {
        let mut changed = self.clone();
        changed.dependencies = Arc::default();
        changed
    }
}

impl Deref for QueryContext {
    type Target = ExecutionContext;

    fn deref(&self) -> &ExecutionContext {
        &self.execution
    }
}

impl DerefMut for QueryContext {
    fn deref_mut(&mut self) -> &mut ExecutionContext {
        &mut self.execution
    }
}

impl fmt::Debug for QueryContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.execution.fmt(f)
    }
}
