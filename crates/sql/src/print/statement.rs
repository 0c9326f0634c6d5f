//! Statements, but for the definitions of tables and of users.

use std::fmt::{self, Display, Formatter};

use super::expr::enclosed;
use super::{Name, Text, clause, flag, gap, list, list_clause, optional, optional_list, optional_names};
use crate::{
    Explain, ExplainKind, FilesystemCacheScope, IfExists, Insert, InsertSource, InsertTarget, KillMode,
    ObjectName, QueryCacheScope, SettingChange, Show, ShowFilter, Statement, StatementKind, System,
};

impl Display for Statement {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.kind {
            StatementKind::Insert(insert) => return insert.fmt_with(&self.settings, f),
            // Without the parentheses, the SELECT would take the statement's settings.
            StatementKind::Select(query) if self.format.is_none() && !self.settings.is_empty() => {
                write!(f, "({query})")?
            }
            kind => kind.fmt(f)?,
        }
        clause(f, "FORMAT", self.format.as_deref().map(format_name))?;
        list_clause(f, "SETTINGS", &self.settings)
    }
}

fn format_name(name: &str) -> impl Display {
    let is_word = ["Null", "Values"].iter().any(|word| word.eq_ignore_ascii_case(name));
    fmt::from_fn(move |f| if is_word { f.write_str(name) } else { Name(name).fmt(f) })
}

/// `CREATE [OR REPLACE] kind [IF NOT EXISTS]`.
pub fn create(kind: &str, if_exists: IfExists) -> String {
    let replace = flag(if_exists == IfExists::Replace, " OR REPLACE");
    format!("CREATE{replace} {kind}{}", flag(if_exists == IfExists::Keep, " IF NOT EXISTS"))
}

impl Display for StatementKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Select(query) => query.fmt(f),
            Self::Insert(insert) => insert.fmt_with(&[], f),
            Self::Explain(explain) => explain.fmt(f),
            Self::Describe(source) => write!(f, "DESCRIBE TABLE {source}"),
            Self::Exists(object) => write!(f, "EXISTS {object}"),
            Self::Check { table: None, .. } => f.write_str("CHECK ALL TABLES"),
            Self::Check { table: Some(table), parts } => {
                write!(f, "CHECK TABLE {table}{}", optional(" ", parts.as_ref()))
            }
            Self::Show(show) => write!(f, "SHOW {show}"),
            Self::Set(changes) => write!(f, "SET {}", list(changes)),
            Self::Use(database) => write!(f, "USE {}", Name(database)),
            Self::KillQuery { filter, mode } => {
                let mode = match mode {
                    KillMode::Async => "ASYNC",
                    KillMode::Sync => "SYNC",
                    KillMode::Test => "TEST",
                };
                write!(f, "KILL QUERY WHERE {} {mode}", enclosed(filter))
            }
            Self::System(system) => write!(f, "SYSTEM {system}"),
            Self::Definition(definition) => definition.fmt(f),
            Self::Backup(backup) => backup.fmt(f),
            Self::Access(access) => access.fmt(f),
            Self::CreateFunction { name, if_exists, definition } => {
                write!(f, "{} {} AS {}", create("FUNCTION", *if_exists), Name(name), enclosed(definition))
            }
            Self::DropFunction { name, if_exists } => {
                write!(f, "DROP FUNCTION{} {}", flag(*if_exists, " IF EXISTS"), Name(name))
            }
        }
    }
}

impl Insert {
    fn fmt_with(&self, settings: &[SettingChange], f: &mut Formatter<'_>) -> fmt::Result {
        match &self.target {
            InsertTarget::Table(table) => write!(f, "INSERT INTO {table}")?,
            InsertTarget::Function { call, partition_by } => {
                let key = partition_by.as_ref().map(|key| format!("({key})"));
                write!(f, "INSERT INTO FUNCTION {call}{}", optional(" PARTITION BY ", key))?;
            }
        }
        if !self.columns.is_empty() {
            write!(f, " ({})", list(&self.columns))?;
        }
        write!(f, "{}{}", optional_list(" SETTINGS ", settings), gap(f))?;
        match &self.source {
            InsertSource::Data { format } => write!(f, "FORMAT {}", format_name(format)),
            InsertSource::Select(query) => query.fmt(f),
            InsertSource::Input { query, format, .. } => write!(f, "{query} FORMAT {}", format_name(format)),
        }
    }
}

impl ExplainKind {
    /// With the space before it.
    pub(crate) fn keyword(self) -> &'static str {
        match self {
            Self::Ast => " AST",
            Self::Syntax => " SYNTAX",
            Self::Plan => "",
            Self::Pipeline => " PIPELINE",
            Self::Estimate => " ESTIMATE",
            Self::Cache => " CACHE",
            Self::Analyze => " ANALYZE",
        }
    }
}

impl Display for Explain {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "EXPLAIN{}{}{}", self.kind.keyword(), optional_list(" ", &self.options), gap(f))?;
        self.statement.fmt(f)
    }
}

impl Display for ObjectName {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Database(name) => write!(f, "DATABASE {}", Name(name)),
            Self::Table(table) => write!(f, "TABLE {table}"),
            Self::TemporaryTable(name) => write!(f, "TEMPORARY TABLE {}", Name(name)),
            Self::View(view) => write!(f, "VIEW {view}"),
            Self::Dictionary(dictionary) => write!(f, "DICTIONARY {dictionary}"),
        }
    }
}

impl Display for Show {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(object) => write!(f, "CREATE {object}"),
            Self::Databases(filter) => write!(f, "DATABASES{filter}"),
            Self::Tables { database, temporary, full, filter } => {
                let database = optional(" FROM ", database.as_deref().map(Name));
                write!(
                    f,
                    "{}{}TABLES{database}{filter}",
                    flag(*full, "FULL "),
                    flag(*temporary, "TEMPORARY ")
                )
            }
            Self::Columns { table, full, filter } => {
                write!(f, "{}COLUMNS FROM {table}{filter}", flag(*full, "FULL "))
            }
            Self::Functions(filter) => write!(f, "FUNCTIONS{filter}"),
            Self::Settings { changed, filter } => write!(f, "{}SETTINGS{filter}", flag(*changed, "CHANGED ")),
            Self::Setting(name) => write!(f, "SETTING {}", Name(name)),
            Self::Dictionaries { database, filter } => {
                write!(f, "DICTIONARIES{}{filter}", optional(" FROM ", database.as_deref().map(Name)))
            }
            Self::Merges(filter) => write!(f, "MERGES{filter}"),
            Self::Processlist => f.write_str("PROCESSLIST"),
            Self::Engines => f.write_str("ENGINES"),
            Self::FilesystemCache(name) => write!(f, "FILESYSTEM CACHE {}", Text(name)),
            Self::FilesystemCaches => f.write_str("FILESYSTEM CACHES"),
            Self::QueryCache => f.write_str("QUERY CACHE"),
        }
    }
}

impl Display for ShowFilter {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        optional(" WHERE ", self.condition.as_ref().map(enclosed)).fmt(f)?;
        optional(" LIMIT ", self.limit.as_ref().map(enclosed)).fmt(f)
    }
}

impl Display for System {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::DropQueryCache(scope) => {
                f.write_str("DROP QUERY CACHE")?;
                match scope {
                    QueryCacheScope::All => Ok(()),
                    QueryCacheScope::Tag(tag) => write!(f, " TAG {}", Text(tag)),
                    QueryCacheScope::Database(name) => write!(f, " FOR DATABASE {}", Name(name)),
                    QueryCacheScope::Table(table) => write!(f, " FOR TABLE {table}"),
                }
            }
            Self::DropPageCache => f.write_str("DROP PAGE CACHE"),
            Self::DropDistributedCache => f.write_str("DROP DISTRIBUTED CACHE"),
            Self::DropColumnsCache => f.write_str("DROP COLUMNS CACHE"),
            Self::DropPartialAggregateCache => f.write_str("DROP PARTIAL AGGREGATE CACHE"),
            Self::DropParquetMetadataCache => f.write_str("DROP PARQUET METADATA CACHE"),
            Self::DropFilesystemCache(FilesystemCacheScope { name, key, offset }) => {
                write!(f, "DROP FILESYSTEM CACHE{}", optional(" ", name.as_deref().map(Text)))?;
                write!(f, "{}{}", optional(" KEY ", key.as_deref().map(Text)), optional(" OFFSET ", *offset))
            }
            Self::SyncFilesystemCache(name) => {
                write!(f, "SYNC FILESYSTEM CACHE{}", optional(" ", name.as_deref().map(Text)))
            }
            Self::DropAbsentCache(name) => write!(f, "DROP {name} CACHE"),
            Self::PrewarmPageCache { table, columns } => {
                write!(f, "PREWARM PAGE CACHE {table}{}", optional_names(columns))
            }
            Self::FlushLogs => f.write_str("FLUSH LOGS"),
            Self::FlushAsyncInsertQueue(tables) => {
                write!(f, "FLUSH ASYNC INSERT QUEUE{}{}", flag(!tables.is_empty(), " "), list(tables))
            }
            Self::RestoreReplica(table) => write!(f, "RESTORE REPLICA {table}"),
            Self::RestoreCatalog => f.write_str("RESTORE CATALOG"),
            Self::ReloadConfig => f.write_str("RELOAD CONFIG"),
            Self::ReloadDictionary(Some(name)) => write!(f, "RELOAD DICTIONARY {name}"),
            Self::ReloadDictionary(None) => f.write_str("RELOAD DICTIONARIES"),
            Self::ReloadFunction(Some(name)) => write!(f, "RELOAD FUNCTION {}", Name(name)),
            Self::ReloadFunction(None) => f.write_str("RELOAD FUNCTIONS"),
            Self::ReloadUsers => f.write_str("RELOAD USERS"),
            Self::StopMerges(table) => write!(f, "STOP MERGES{}", optional(" ", table.as_ref())),
            Self::StartMerges(table) => write!(f, "START MERGES{}", optional(" ", table.as_ref())),
            Self::StopTtlMerges(table) => write!(f, "STOP TTL MERGES{}", optional(" ", table.as_ref())),
            Self::StartTtlMerges(table) => write!(f, "START TTL MERGES{}", optional(" ", table.as_ref())),
            Self::View(command, None) => write!(f, "{} VIEWS", command.keyword()),
            Self::View(command, Some(view)) => write!(f, "{} VIEW {view}", command.keyword()),
            Self::SyncReplica(table) => write!(f, "SYNC REPLICA {table}"),
            Self::AbsentQueue(command, table) => write!(f, "{command}{}", optional(" ", table.as_ref())),
        }
    }
}
