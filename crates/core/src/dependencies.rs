//! What a query read. The query cache stores this beside a result, so that a hit can be checked
//! for privileges and freshness without planning the query again.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use crate::quoting::quote_identifier;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableName {
    pub database: String,
    pub table: String,
}

impl TableName {
    pub fn new(database: impl Into<String>, table: impl Into<String>) -> Self {
        Self { database: database.into(), table: table.into() }
    }

    pub fn is_system(&self) -> bool {
        self.database == "system" || self.database.eq_ignore_ascii_case("information_schema")
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", quote_identifier(&self.database), quote_identifier(&self.table))
    }
}

/// Which table a name stood for, and the state of its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct TableVersion {
    /// Never reused: a table that is dropped and created again gets another.
    pub id: u128,
    /// Changes whenever the rows or columns do. `None` where that cannot be known.
    pub content: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TableDependency {
    pub version: TableVersion,
    pub columns: BTreeSet<String>,
    /// The text of the row policy condition that was applied.
    pub row_filter: Option<String>,
    /// It was read only as the target of a materialized view, so the grant on that view is enough.
    pub is_behind_view: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Dependencies {
    /// Tables and views, also those behind views and in subqueries.
    pub tables: BTreeMap<TableName, TableDependency>,
    /// Those that the statement creates, changes or drops.
    pub targets: BTreeSet<TableName>,
    /// Table functions, by their canonical names.
    pub table_functions: BTreeSet<String>,
    /// Dictionaries that were read with the privilege `dictGet`.
    pub dictionaries: BTreeSet<TableName>,
    /// Functions made by `CREATE FUNCTION`, each with the text of its definition, and executable ones with their ids.
    pub sql_functions: BTreeMap<String, String>,
    /// Built-in functions whose value is not fixed by their arguments.
    pub nondeterministic_functions: BTreeMap<String, Nondeterminism>,
    /// Whether a temporary table or external data was read.
    pub reads_session_data: bool,
    /// Whether a function writes JSON, which makes the `output_format_json_` settings part of the result.
    pub writes_json: bool,
    pub scans: Vec<ScanRecord>,
}

/// The partitions or files that a scan read. This is finer than the table's version.
#[derive(Clone, Debug)]
pub struct ScanRecord {
    /// As in [`TableVersion`]; 0 for a table function.
    pub table_id: u128,
    /// Opaque here: the scanning code knows the type, and checks whether it is still current.
    pub detail: Arc<dyn Any + Send + Sync>,
}

/// What, besides its arguments, a function's value depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Nondeterminism {
    /// The time at which the query started, as `now()`.
    Clock,
    /// Who asks, as `currentUser()`.
    Identity,
    /// The server or the query, but not the row, as `uptime()` and `queryID()`.
    Query,
    /// The row or its block, as `rand()` and `rowNumberInBlock()`.
    Row,
}

impl Dependencies {
    /// A table that was read at two versions, as through a cached subquery, is recorded without a version.
    pub fn add_table(&mut self, name: TableName, table: TableDependency) {
        let known = self.tables.entry(name).or_insert_with(|| table.clone());
        if known.version != table.version {
            known.version.content = None;
        }
        known.is_behind_view &= table.is_behind_view;
        known.columns.extend(table.columns);
    }

    /// Adds what a subquery read.
    pub fn add(&mut self, other: Self) {
        other.tables.into_iter().for_each(|(name, table)| self.add_table(name, table));
        self.targets.extend(other.targets);
        self.table_functions.extend(other.table_functions);
        self.dictionaries.extend(other.dictionaries);
        self.sql_functions.extend(other.sql_functions);
        self.nondeterministic_functions.extend(other.nondeterministic_functions);
        self.reads_session_data |= other.reads_session_data;
        self.writes_json |= other.writes_json;
        self.scans.extend(other.scans);
    }

    pub fn reads_system_tables(&self) -> bool {
        self.tables.keys().any(TableName::is_system)
    }
}
