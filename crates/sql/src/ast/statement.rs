//! Statements, but for the definitions of tables and of users.

use super::{
    AccessStatement, Backup, Definition, Expr, IfExists, PartSelector, Query, SettingChange,
    TableFunctionCall, TablePath, TableSource, ViewCommand,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed {
    pub statement: Statement,
    /// For an INSERT of data, where the data starts. It is the text's length if none is there.
    pub data_offset: Option<usize>,
    pub file: Option<ClientFile>,
}

/// `FROM INFILE` of an INSERT, or `INTO OUTFILE` of another statement. Only the client reads or writes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClientFile {
    pub path: String,
    pub compression: Option<String>,
    pub level: Option<u64>,
    pub if_exists: Option<FileReuse>,
    pub also_prints: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileReuse {
    Append,
    Truncate,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Statement {
    pub kind: StatementKind,
    /// The format of the result. That of an INSERT's data is in [`InsertSource`].
    pub format: Option<String>,
    /// SETTINGS that are part of no SELECT: after FORMAT, or on an INSERT, ALTER and so on.
    pub settings: Vec<SettingChange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum StatementKind {
    Select(Query),
    Insert(Box<Insert>),
    Explain(Box<Explain>),
    Describe(TableSource),
    Exists(ObjectName),
    /// `CHECK TABLE`, or without a table `CHECK ALL TABLES`.
    Check {
        table: Option<TablePath>,
        parts: Option<PartSelector>,
    },
    Show(Box<Show>),
    Set(Vec<SettingChange>),
    Use(String),
    KillQuery {
        filter: Expr,
        mode: KillMode,
    },
    System(System),
    /// BACKUP and RESTORE.
    Backup(Box<Backup>),
    /// Databases, tables and views: CREATE, ALTER, DROP, DELETE, OPTIMIZE and so on.
    Definition(Box<Definition>),
    /// Users, roles, profiles, row policies and grants.
    Access(Box<AccessStatement>),
    /// `definition` is a lambda.
    CreateFunction {
        name: String,
        if_exists: IfExists,
        definition: Expr,
    },
    DropFunction {
        name: String,
        if_exists: bool,
    },
}

impl StatementKind {
    /// Whether it answers with rows.
    pub fn has_result(&self) -> bool {
        use AccessStatement::*;
        match self {
            Self::Select(_) | Self::Explain(_) | Self::Describe(_) | Self::Exists(_) | Self::Show(_) => true,
            Self::Backup(_)
            | Self::Check { .. }
            | Self::KillQuery { .. }
            | Self::System(System::SyncFilesystemCache(_)) => true,
            Self::Access(statement) => {
                matches!(
                    **statement,
                    ShowGrants(_)
                        | ShowCreate(_)
                        | ShowList(_)
                        | ShowPolicies(_)
                        | ShowCurrentRoles
                        | ShowEnabledRoles
                )
            }
            _ => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Insert {
    pub target: InsertTarget,
    /// Identifiers or asterisks; empty when there is no list.
    pub columns: Vec<Expr>,
    pub source: InsertSource,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum InsertTarget {
    Table(TablePath),
    Function { call: TableFunctionCall, partition_by: Option<Expr> },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum InsertSource {
    /// Data follows the statement or comes from the client. `VALUES` is the format `Values`.
    Data {
        format: String,
    },
    Select(Query),
    /// A query of `input()`, whose data follows or comes from the client.
    Input {
        query: Query,
        call: TableFunctionCall,
        format: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Explain {
    pub kind: ExplainKind,
    /// The `header = 1` of `EXPLAIN PLAN header = 1`.
    pub options: Vec<SettingChange>,
    pub statement: Statement,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ExplainKind {
    Ast,
    Syntax,
    Plan,
    Pipeline,
    Estimate,
    Cache,
    Analyze,
}

/// The subject of EXISTS and SHOW CREATE.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ObjectName {
    Database(String),
    Table(TablePath),
    TemporaryTable(String),
    View(TablePath),
    Dictionary(TablePath),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Show {
    Create(ObjectName),
    Databases(ShowFilter),
    Tables {
        database: Option<String>,
        temporary: bool,
        full: bool,
        filter: ShowFilter,
    },
    Columns {
        table: TablePath,
        full: bool,
        filter: ShowFilter,
    },
    Dictionaries {
        database: Option<String>,
        filter: ShowFilter,
    },
    Functions(ShowFilter),
    Settings {
        changed: bool,
        filter: ShowFilter,
    },
    Setting(String),
    Merges(ShowFilter),
    Processlist,
    Engines,
    FilesystemCaches,
    /// Also written `DESCRIBE FILESYSTEM CACHE`.
    FilesystemCache(String),
    QueryCache,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ShowFilter {
    /// WHERE. `[NOT] [I]LIKE 'pattern'` is held as that condition on the column `name` (for merges, `table`).
    pub condition: Option<Expr>,
    pub limit: Option<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KillMode {
    Async,
    Sync,
    Test,
}

/// DROP and CLEAR are the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum System {
    DropQueryCache(QueryCacheScope),
    DropPageCache,
    DropColumnsCache,
    DropDistributedCache,
    DropPartialAggregateCache,
    DropParquetMetadataCache,
    DropFilesystemCache(FilesystemCacheScope),
    SyncFilesystemCache(Option<String>),
    /// A cache of ClickHouse's that Hothouse lacks, so that it is always empty: `MARK`, `DNS`, ...
    DropAbsentCache(String),
    PrewarmPageCache {
        table: TablePath,
        columns: Vec<String>,
    },
    FlushLogs,
    /// Of these tables, or of all.
    FlushAsyncInsertQueue(Vec<TablePath>),
    /// Recovers a table whose log is damaged.
    RestoreReplica(TablePath),
    /// The same for the logs of the catalog and of the users.
    RestoreCatalog,
    ReloadConfig,
    ReloadUsers,
    /// One, or all.
    ReloadDictionary(Option<TablePath>),
    /// An executable function, or all.
    ReloadFunction(Option<String>),
    StopMerges(Option<TablePath>),
    StartMerges(Option<TablePath>),
    StopTtlMerges(Option<TablePath>),
    StartTtlMerges(Option<TablePath>),
    /// For one refreshable view, or for all.
    View(ViewCommand, Option<TablePath>),
    /// Takes in what other servers have committed to the table.
    SyncReplica(TablePath),
    /// A command for the queues between ClickHouse's servers, which Hothouse lacks: `FLUSH DISTRIBUTED`, ...
    AbsentQueue(&'static str, Option<TablePath>),
}

/// Each field narrows the one before it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FilesystemCacheScope {
    pub name: Option<String>,
    pub key: Option<String>,
    pub offset: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum QueryCacheScope {
    All,
    Tag(String),
    Database(String),
    Table(TablePath),
}

impl From<StatementKind> for Statement {
    fn from(kind: StatementKind) -> Self {
        Self { kind, format: None, settings: Vec::new() }
    }
}

impl Statement {
    /// The changes that hold for the whole statement, in the order to apply them: those of its
    /// outermost SELECT and its own.
    pub fn setting_changes(&self) -> Vec<&SettingChange> {
        let inner = match &self.kind {
            StatementKind::Select(query) => query.last_select().settings.iter().collect(),
            StatementKind::Explain(explain) => explain.statement.setting_changes(),
            StatementKind::Insert(insert) => match &insert.source {
                InsertSource::Select(query) | InsertSource::Input { query, .. } => {
                    query.last_select().settings.iter().collect()
                }
                InsertSource::Data { .. } => Vec::new(),
            },
            _ => Vec::new(),
        };
        inner.into_iter().chain(&self.settings).collect()
    }
}
