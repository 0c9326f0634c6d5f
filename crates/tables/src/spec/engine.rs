//! What the ENGINE clause of a table means.

use hothouse_core::{Error, Result, bail, err, suggestion};
use hothouse_sql::{CreateSource, CreateTable, Expr, OutsideSource, TableFunctionCall, TableKind, TablePath};

use super::join::JoinEngine;

const MERGE_TREES: [&str; 7] = [
    "AggregatingMergeTree",
    "CoalescingMergeTree",
    "CollapsingMergeTree",
    "MergeTree",
    "ReplacingMergeTree",
    "SummingMergeTree",
    "VersionedCollapsingMergeTree",
];

/// The bucket is the replica, so a MergeTree with one of these before its name is its plain form.
const REPLICATED_PREFIXES: [&str; 2] = ["Replicated", "Shared"];

const OTHER_ENGINES: &[&str] = &[
    "Buffer",
    "Dictionary",
    "Distributed",
    "File",
    "GenerateRandom",
    "Join",
    "Log",
    "MaterializedView",
    "Memory",
    "Merge",
    "Null",
    "Set",
    "StripeLog",
    "TinyLog",
    "View",
];

const UNSUPPORTED_ENGINES: &str = "Alias ArrowStream AzureQueue BigQuery COSN Elasticsearch \
    EmbeddedRocksDB Executable ExecutablePool File FileLog FuzzJSON FuzzQuery GCS HDFS Hudi \
    IcebergHDFS JDBC Kafka KeeperMap Loop MaterializedPostgreSQL MongoDB MySQL NATS Obfuscate ODBC OSS \
    Paimon PaimonAzure PaimonHDFS PaimonLocal PaimonS3 PostgreSQL QueryRunner RabbitMQ Redis Remote \
    RemoteSecure S3Queue SQLite TimeSeries YTsaurus";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableEngine {
    MergeTree(MergeMode),
    /// Log, TinyLog, StripeLog and File: parts without a key.
    Log,
    Memory,
    Null,
    /// Files in a bucket, in a lake or at a URL.
    External,
    /// Buffer and Distributed: reads and writes go to one other table.
    Proxy,
    /// GenerateRandom, or made by CREATE TABLE AS a table function. Each statement calls the function anew.
    Function,
    /// The union of the tables whose names match a pattern.
    Merge,
    View,
    MaterializedView,
    /// Parts without a key, which are read through an index in memory.
    Join(JoinEngine),
    Set,
    /// Made by CREATE DICTIONARY.
    Dictionary,
    /// The engine Dictionary, which shows one as a table.
    DictionaryTable(TablePath),
}

/// What a merge makes of rows with equal sorting keys. Each string is a column's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MergeMode {
    Ordinary,
    Replacing {
        version: Option<String>,
        is_deleted: Option<String>,
    },
    /// No columns means all that can be summed.
    Summing {
        columns: Vec<String>,
    },
    Aggregating,
    Collapsing {
        sign: String,
    },
    VersionedCollapsing {
        sign: String,
        version: String,
    },
    /// No columns means all.
    Coalescing {
        columns: Vec<String>,
    },
}

/// Every engine that a table can have, in order.
pub fn engine_names() -> Vec<String> {
    let prefixes = [""].into_iter().chain(REPLICATED_PREFIXES);
    let merge_trees = prefixes.flat_map(|prefix| MERGE_TREES.map(|name| format!("{prefix}{name}")));
    let mut names: Vec<_> = merge_trees
        .chain(OTHER_ENGINES.iter().copied().chain(OutsideSource::engines()).map(Into::into))
        .collect();
    names.sort();
    names
}

pub fn plain_name(name: &str) -> &str {
    let plain = REPLICATED_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix));
    plain.filter(|plain| MERGE_TREES.contains(plain)).unwrap_or(name)
}

impl TableEngine {
    pub fn of(create: &CreateTable) -> Result<Self> {
        let is_function = matches!(create.source, Some(CreateSource::Function(_)));
        match (&create.storage.engine, create.kind) {
            (None, TableKind::Table) if is_function => Ok(Self::Function),
            _ if is_function => {
                bail!(IncorrectQuery, "A table AS a table function has no engine, and is not temporary")
            }
            (_, TableKind::MaterializedView) => Ok(Self::MaterializedView),
            (_, TableKind::Dictionary) => Ok(Self::Dictionary),
            (Some(call), _) if call.name == "Join" => {
                JoinEngine::new(&call.arguments, &create.storage.settings).map(Self::Join)
            }
            (Some(call), _) => Self::named(call),
            (None, TableKind::View) => Ok(Self::View),
            (None, TableKind::Temporary) => Ok(Self::Memory),
            (None, TableKind::Table) => Ok(Self::MergeTree(MergeMode::Ordinary)),
        }
    }

    fn named(TableFunctionCall { name, arguments }: &TableFunctionCall) -> Result<Self> {
        let (engine, counts) = match name.as_str() {
            _ if MERGE_TREES.contains(&plain_name(name)) => {
                return MergeMode::of(name, arguments).map(Self::MergeTree);
            }
            "Log" | "TinyLog" | "StripeLog" => (Self::Log, 0..=0),
            "Set" => (Self::Set, 0..=0),
            // Without a path, no client can tell in which format the rows are kept.
            "File" if arguments.len() == 1 => {
                let format = arguments[0].as_literal().and_then(|name| name.as_str().map(Into::into));
                hothouse_formats::Format::from_name(&format.unwrap_or_else(|| arguments[0].column_name()))?;
                (Self::Log, 1..=1)
            }
            "Dictionary" => {
                let path = arguments.first().and_then(Expr::as_table_path);
                let wrong = || err!(BadArguments, "The engine Dictionary takes the name of a dictionary");
                (Self::DictionaryTable(path.ok_or_else(wrong)?), 1..=1)
            }
            "GenerateRandom" => (Self::Function, 0..=3),
            "Memory" => (Self::Memory, 0..=0),
            "Null" => (Self::Null, 0..=0),
            "Buffer" => (Self::Proxy, 9..=12),
            "Distributed" => (Self::Proxy, 3..=5),
            "Merge" => (Self::Merge, 2..=2),
            _ if OutsideSource::engines().any(|engine| engine == name) => return Ok(Self::External),
            "View" | "MaterializedView" => {
                bail!(IncorrectQuery, "A table cannot have the engine {name}: use CREATE VIEW")
            }
            _ if name.ends_with("MergeTree") || hothouse_core::is_listed(UNSUPPORTED_ENGINES, name) => {
                return Err(Error::unsupported(format_args!("The table engine {name}")));
            }
            _ => {
                let hint = suggestion(name, engine_names().iter().map(String::as_str));
                bail!(UnknownStorage, "Unknown table engine {name}{hint}")
            }
        };
        check_count(name, arguments, counts).map(|()| engine)
    }

    pub fn is_external(&self) -> bool {
        *self == Self::External
    }

    pub fn is_view(&self) -> bool {
        matches!(self, Self::View | Self::MaterializedView)
    }

    /// Whether it can have keys, indexes and settings.
    pub fn is_merge_tree(&self) -> bool {
        matches!(self, Self::MergeTree(_))
    }

    pub fn has_parts(&self) -> bool {
        matches!(self, Self::MergeTree(_) | Self::Log | Self::Join(_) | Self::Set)
    }

    pub fn is_dictionary(&self) -> bool {
        matches!(self, Self::Dictionary | Self::DictionaryTable(_))
    }

    /// Whether the engine itself reads this table setting.
    pub fn has_own_setting(&self, name: &str) -> bool {
        match self {
            Self::Join(_) => ["join_any_take_last_row", "join_use_nulls", "persistent"].contains(&name),
            _ => *self == Self::Set && name == "persistent",
        }
    }
}

impl MergeMode {
    fn of(name: &str, arguments: &[Expr]) -> Result<Self> {
        let is_text = |argument: &Expr| argument.as_literal().is_some_and(|value| value.as_str().is_some());
        // A Replicated engine may begin with a path in Keeper and a replica's name.
        let arguments = match arguments {
            [path, replica, rest @ ..] if plain_name(name) != name && is_text(path) && is_text(replica) => {
                rest
            }
            all => all,
        };
        let column = |argument: &Expr| match &argument.kind {
            hothouse_sql::ExprKind::Identifier(parts) => Ok(parts.join(".")),
            _ => Err(err!(BadArguments, "The arguments of {name} must be names of columns")),
        };
        let optional = |index: usize| arguments.get(index).map(column).transpose();
        let required = |index: usize| optional(index).map(Option::unwrap_or_default);
        let columns = || {
            let items = arguments
                .iter()
                .take(1)
                .flat_map(|list| list.arguments_of("tuple").unwrap_or(std::slice::from_ref(list)));
            items.map(column).collect::<Result<_>>()
        };
        let (mode, counts) = match plain_name(name) {
            "ReplacingMergeTree" => {
                (Self::Replacing { version: optional(0)?, is_deleted: optional(1)? }, 0..=2)
            }
            "SummingMergeTree" => (Self::Summing { columns: columns()? }, 0..=1),
            "AggregatingMergeTree" => (Self::Aggregating, 0..=0),
            "CollapsingMergeTree" => (Self::Collapsing { sign: required(0)? }, 1..=1),
            "VersionedCollapsingMergeTree" => {
                (Self::VersionedCollapsing { sign: required(0)?, version: required(1)? }, 2..=2)
            }
            "CoalescingMergeTree" => (Self::Coalescing { columns: columns()? }, 0..=1),
            _ => (Self::Ordinary, 0..=0),
        };
        check_count(name, arguments, counts).map(|()| mode)
    }

    /// The columns that Summing or Coalescing is confined to, if any.
    pub fn folded_columns(&self) -> &[String] {
        if let Self::Summing { columns } | Self::Coalescing { columns } = self { columns } else { &[] }
    }

    /// The columns that the engine's arguments name.
    pub fn columns(&self) -> Vec<&String> {
        match self {
            Self::Ordinary | Self::Aggregating => Vec::new(),
            Self::Replacing { version, is_deleted } => version.iter().chain(is_deleted).collect(),
            Self::Summing { columns } | Self::Coalescing { columns } => columns.iter().collect(),
            Self::Collapsing { sign } => vec![sign],
            Self::VersionedCollapsing { sign, version } => vec![sign, version],
        }
    }
}

fn check_count(name: &str, arguments: &[Expr], counts: std::ops::RangeInclusive<usize>) -> Result<()> {
    match arguments.len() {
        count if count > *counts.end() => {
            bail!(NumberOfArgumentsDoesntMatch, "The engine {name} takes at most {} arguments", counts.end())
        }
        count if count < *counts.start() => bail!(
            NumberOfArgumentsDoesntMatch,
            "The engine {name} takes at least {} arguments",
            counts.start()
        ),
        _ => Ok(()),
    }
}
