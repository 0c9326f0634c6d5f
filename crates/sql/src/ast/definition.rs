//! Statements that define or change databases, tables and views.

use hothouse_core::DataType;

use super::{Expr, Query, SettingChange, TableFunctionCall, TablePath};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Definition {
    CreateDatabase {
        name: String,
        if_not_exists: bool,
        comment: Option<String>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    RenameDatabase {
        from: String,
        to: String,
    },
    CreateTable(Box<CreateTable>),
    DropTables {
        tables: Vec<TablePath>,
        kind: TableKind,
        if_exists: bool,
    },
    Truncate {
        table: TablePath,
        temporary: bool,
        if_exists: bool,
    },
    RenameTables {
        pairs: Vec<(TablePath, TablePath)>,
        if_exists: bool,
    },
    ExchangeTables(Vec<(TablePath, TablePath)>),
    /// `DELETE FROM` and `UPDATE` too, each as one action.
    Alter {
        table: TablePath,
        actions: Vec<AlterAction>,
    },
    Optimize {
        table: TablePath,
        partition: Option<Partition>,
        is_final: bool,
        deduplicate: bool,
        cleanup: bool,
    },
}

/// What a CREATE does when the name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum IfExists {
    Fail,
    /// `IF NOT EXISTS`.
    Keep,
    /// `OR REPLACE`.
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TableKind {
    Table,
    Temporary,
    View,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateTable {
    pub table: TablePath,
    pub kind: TableKind,
    pub if_exists: IfExists,
    pub columns: Vec<ColumnDeclaration>,
    pub indexes: Vec<IndexDeclaration>,
    pub constraints: Vec<Constraint>,
    pub storage: Storage,
    pub source: Option<CreateSource>,
    pub comment: Option<String>,
}

/// What follows AS.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CreateSource {
    Table(TablePath),
    Function(TableFunctionCall),
    /// With `EMPTY`, only the columns are taken.
    Select {
        query: Query,
        empty: bool,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Storage {
    pub engine: Option<TableFunctionCall>,
    pub partition_by: Option<Expr>,
    pub primary_key: Option<Expr>,
    pub order_by: Option<Expr>,
    pub settings: Vec<SettingChange>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ColumnDeclaration {
    pub name: String,
    /// `NULL` after the type has been applied to it.
    pub data_type: Option<DataType>,
    pub default: Option<(DefaultKind, Expr)>,
    pub comment: Option<String>,
    /// The list of `CODEC(...)`.
    pub codecs: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DefaultKind {
    Default,
    /// Stored, but no part of `*`.
    Materialized,
    /// Computed when it is read, and no part of `*`.
    Alias,
}

/// `INDEX name expr TYPE kind GRANULARITY n`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct IndexDeclaration {
    pub name: String,
    pub expr: Expr,
    pub kind: Expr,
    pub granularity: u64,
}

/// `CONSTRAINT name CHECK condition`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Constraint {
    pub name: String,
    pub condition: Expr,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum AlterAction {
    AddColumn {
        column: ColumnDeclaration,
        if_not_exists: bool,
        position: Option<ColumnPosition>,
    },
    DropColumn {
        name: String,
        if_exists: bool,
    },
    RenameColumn {
        from: String,
        to: String,
        if_exists: bool,
    },
    /// `COMMENT COLUMN` too.
    ModifyColumn {
        column: ColumnDeclaration,
        if_exists: bool,
        position: Option<ColumnPosition>,
    },
    RemoveColumnProperty {
        name: String,
        if_exists: bool,
        property: ColumnProperty,
    },
    ModifyComment(String),
    /// `RESET SETTING` is a change to `DEFAULT`.
    ModifySettings(Vec<SettingChange>),
    Delete {
        partition: Option<Partition>,
        filter: Expr,
        /// Written as `DELETE FROM`.
        is_lightweight: bool,
    },
    Update {
        assignments: Vec<(String, Expr)>,
        partition: Option<Partition>,
        filter: Expr,
    },
    Parts(PartsCommand, PartSelector),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PartsCommand {
    Drop,
    Detach,
    Attach,
    DropDetached,
}

impl PartsCommand {
    pub const ALL: [Self; 4] = [Self::Drop, Self::Detach, Self::Attach, Self::DropDetached];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Drop => "DROP",
            Self::Detach => "DETACH",
            Self::Attach => "ATTACH",
            Self::DropDetached => "DROP DETACHED",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PartSelector {
    Partition(Partition),
    Part(String),
}

impl AlterAction {
    pub const TRUNCATE: Self = Self::Parts(PartsCommand::Drop, PartSelector::Partition(Partition::All));
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ColumnPosition {
    First,
    After(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ColumnProperty {
    Default(DefaultKind),
    Comment,
    Codec,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Partition {
    Value(Expr),
    Id(String),
    All,
}

impl CreateTable {
    pub fn new(table: TablePath, kind: TableKind, if_exists: IfExists) -> Self {
        Self {
            table,
            kind,
            if_exists,
            columns: Vec::new(),
            indexes: Vec::new(),
            constraints: Vec::new(),
            storage: Storage::default(),
            source: None,
            comment: None,
        }
    }
}

impl DefaultKind {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Default => "DEFAULT",
            Self::Materialized => "MATERIALIZED",
            Self::Alias => "ALIAS",
        }
    }
}
