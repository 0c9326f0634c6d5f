//! Statements that define or change databases, tables and views.

use hothouse_core::{DataType, Value};

use super::{
    AsOf, DictionaryClauses, Expr, Query, Refresh, SettingChange, SqlSecurity, TableFunctionCall, TablePath,
    ViewClauses,
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Definition {
    CreateDatabase {
        name: String,
        if_not_exists: bool,
        /// Kept for Replicated, which behaves as Atomic, and for DataLakeCatalog, with its SETTINGS as `name = value`.
        engine: Option<TableFunctionCall>,
        comment: Option<String>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    /// `TRUNCATE DATABASE` drops its tables. `TRUNCATE ALL TABLES FROM` keeps them, empty.
    TruncateDatabase {
        name: String,
        if_exists: bool,
        keeps_tables: bool,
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
    DetachTables {
        tables: Vec<TablePath>,
        if_exists: bool,
    },
    AttachTable {
        table: TablePath,
        if_not_exists: bool,
    },
    Undrop {
        table: TablePath,
        uuid: Option<String>,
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
        /// Identifiers or asterisks; empty for all columns.
        deduplicate_by: Vec<Expr>,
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
    MaterializedView,
    Dictionary,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CreateTable {
    pub table: TablePath,
    pub kind: TableKind,
    pub if_exists: IfExists,
    pub columns: Vec<ColumnDeclaration>,
    pub indexes: Vec<IndexDeclaration>,
    pub constraints: Vec<Constraint>,
    pub projections: Vec<Projection>,
    pub storage: Storage,
    pub view: ViewClauses,
    pub dictionary: Option<Box<DictionaryClauses>>,
    pub source: Option<CreateSource>,
    pub comment: Option<String>,
}

/// What follows AS.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CreateSource {
    Table(TablePath),
    /// `CLONE AS`: the table's rows too.
    Clone(TablePath),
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
    /// The positions in `order_by` that are marked DESC.
    pub descending: Vec<usize>,
    pub sample_by: Option<Expr>,
    pub ttl: Vec<TtlRule>,
    pub settings: Vec<SettingChange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TtlRule {
    pub expr: Expr,
    pub action: TtlAction,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TtlAction {
    Delete {
        filter: Option<Expr>,
    },
    GroupBy {
        keys: Vec<Expr>,
        assignments: Vec<(String, Expr)>,
    },
    /// The list of `CODEC(...)`.
    Recompress(Vec<Expr>),
    ToDisk(String),
    ToVolume(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ColumnDeclaration {
    pub name: String,
    /// `NULL` after the type has been applied to it.
    pub data_type: Option<DataType>,
    /// `NOT NULL` is written, and [`Self::settle_nullability`] is yet to see it.
    pub is_not_null: bool,
    pub default: Option<(DefaultKind, Expr)>,
    pub comment: Option<String>,
    /// The list of `CODEC(...)`.
    pub codecs: Vec<Expr>,
    /// The list of `STATISTICS(...)`.
    pub statistics: Vec<Expr>,
    pub ttl: Option<Expr>,
    pub settings: Vec<SettingChange>,
}

impl ColumnDeclaration {
    /// Applies the setting `data_type_default_nullable`.
    pub fn settle_nullability(&mut self, is_nullable_by_default: bool) -> hothouse_core::Result<()> {
        let is_nullable = !std::mem::take(&mut self.is_not_null) && is_nullable_by_default;
        if is_nullable { self.make_nullable() } else { Ok(()) }
    }

    /// For `n Nested(a T, b U)`, the arrays `n.a` and `n.b`. Any other column stays as it is.
    pub fn flattened(self) -> Vec<Self> {
        let Some(DataType::Tuple(fields)) = self.data_type.as_ref().and_then(DataType::nested_fields) else {
            return vec![self];
        };
        let array = |(field, element): (&String, &DataType)| Self {
            name: format!("{}.{field}", self.name),
            data_type: Some(DataType::array(element.clone())),
            ..self.clone()
        };
        fields.names.iter().flatten().zip(&fields.elements).map(array).collect()
    }

    /// In a CREATE TABLE, `DEFAULT NULL` makes a column nullable, as in MySQL.
    pub fn defaults_to_null(&self) -> bool {
        matches!(&self.default, Some((DefaultKind::Default, value)) if value.as_literal().is_some_and(Value::is_null))
    }

    pub fn is_ephemeral(&self) -> bool {
        matches!(self.default, Some((DefaultKind::Ephemeral, _)))
    }

    /// What `EPHEMERAL` means without an expression.
    pub(crate) fn blank(&self) -> Option<Expr> {
        let name = self.data_type.as_ref()?.to_string();
        Some(Expr::call("defaultValueOfTypeName", vec![Expr::literal(name)]))
    }

    pub(crate) fn make_nullable(&mut self) -> hothouse_core::Result<()> {
        let Some(data_type) = &mut self.data_type else { return Ok(()) };
        if !data_type.nullable().is_nullable() {
            hothouse_core::bail!(
                IllegalTypeOfArgument,
                "Nested type {data_type} cannot be inside Nullable type"
            );
        }
        *data_type = data_type.nullable();
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DefaultKind {
    Default,
    /// Stored, but no part of `*`.
    Materialized,
    /// Computed when it is read, and no part of `*`.
    Alias,
    /// Never stored or read. An INSERT may give it, for the defaults of other columns.
    Ephemeral,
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
    /// `ASSUME` in place of `CHECK`: nothing is checked.
    pub is_assumed: bool,
}

/// `PROJECTION name (SELECT ...)`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Projection {
    pub name: String,
    pub query: Query,
}

/// What a table declares besides its columns.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Element {
    Index(IndexDeclaration),
    Constraint(Constraint),
    Projection(Projection),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ElementKind {
    Index,
    Constraint,
    Projection,
}

impl ElementKind {
    pub const ALL: [Self; 3] = [Self::Index, Self::Constraint, Self::Projection];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Index => "INDEX",
            Self::Constraint => "CONSTRAINT",
            Self::Projection => "PROJECTION",
        }
    }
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
    /// `CLEAR COLUMN`, which sets it to its default, or `MATERIALIZE COLUMN`, which computes that again.
    ResetColumn {
        name: String,
        if_exists: bool,
        is_clear: bool,
        partition: Option<Partition>,
    },
    AddElement {
        element: Element,
        if_not_exists: bool,
        position: Option<ColumnPosition>,
    },
    DropElement {
        kind: ElementKind,
        name: String,
        if_exists: bool,
    },
    /// `MATERIALIZE` or `CLEAR` of an index or a projection.
    RebuildElement {
        kind: ElementKind,
        name: String,
        if_exists: bool,
        is_clear: bool,
        partition: Option<Partition>,
    },
    ModifyOrderBy {
        key: Expr,
        descending: Vec<usize>,
    },
    /// `None` for `REMOVE SAMPLE BY`.
    ModifySampleBy(Option<Expr>),
    ModifyTtl(Vec<TtlRule>),
    RemoveTtl,
    /// `RESTORE TO VERSION` or `RESTORE TO TIMESTAMP`.
    Restore(AsOf),
    MaterializeTtl(Option<Partition>),
    ModifyQuery(Query),
    ModifyRefresh(Refresh),
    ModifySqlSecurity(SqlSecurity),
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
    /// Parts go between the table and `other`.
    Transfer {
        command: TransferCommand,
        partition: Partition,
        other: TablePath,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TransferCommand {
    AttachFrom,
    ReplaceFrom,
    MoveTo,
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

    /// Whether it changes nothing but a comment.
    pub fn only_comments(&self) -> bool {
        match self {
            Self::ModifyColumn { column, position: None, .. } => {
                let (name, comment) = (column.name.clone(), column.comment.clone());
                *column == ColumnDeclaration { name, comment, ..ColumnDeclaration::default() }
            }
            other => matches!(other, Self::ModifyComment(_)),
        }
    }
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
    Ttl,
    Settings,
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
            projections: Vec::new(),
            storage: Storage::default(),
            view: ViewClauses::default(),
            dictionary: None,
            source: None,
            comment: None,
        }
    }
}

impl IndexDeclaration {
    /// The value in `TYPE text(name = value)`.
    pub fn option(&self, name: &str) -> Option<&Expr> {
        let mut pairs =
            self.kind.as_function()?.arguments.iter().filter_map(|pair| pair.arguments_of("equals"));
        pairs.find(|pair| pair.first().and_then(Expr::as_name) == Some(name))?.get(1)
    }

    /// Without its arguments.
    pub fn type_name(&self) -> &str {
        self.kind.as_name().or(self.kind.as_function().map(|call| call.name.as_str())).unwrap_or_default()
    }
}

impl TableKind {
    pub fn is_view(self) -> bool {
        matches!(self, Self::View | Self::MaterializedView)
    }
}

impl DefaultKind {
    pub fn keyword(self) -> &'static str {
        match self {
            Self::Default => "DEFAULT",
            Self::Materialized => "MATERIALIZED",
            Self::Alias => "ALIAS",
            Self::Ephemeral => "EPHEMERAL",
        }
    }
}
