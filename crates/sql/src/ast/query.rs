//! SELECT and its clauses.

use hothouse_core::{TableName, Value};

use super::{Expr, WindowDefinition};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub body: QueryBody,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum QueryBody {
    Select(Box<Select>),
    /// INTERSECT binds tighter than UNION and EXCEPT, which group from the left. The WITH of the
    /// leftmost SELECT is not copied to the others.
    SetOperation {
        operator: SetOperator,
        mode: Option<SetMode>,
        left: Box<Query>,
        right: Box<Query>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SetMode {
    All,
    Distinct,
}

/// `DISTINCT ON (a)` is held as `LIMIT 1 BY a`, `TOP n` and `FETCH` as `limit`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Select {
    pub with: Vec<WithItem>,
    pub with_recursive: bool,
    pub distinct: bool,
    pub columns: Vec<Expr>,
    pub from: Option<FromClause>,
    pub prewhere: Option<Expr>,
    /// WHERE.
    pub filter: Option<Expr>,
    pub group_by: Option<GroupBy>,
    pub with_totals: bool,
    pub having: Option<Expr>,
    pub windows: Vec<(String, WindowDefinition)>,
    pub qualify: Option<Expr>,
    /// With `order_by_all`, this holds one item: the identifier `ALL` with the direction to use.
    pub order_by: Vec<OrderByItem>,
    pub order_by_all: bool,
    /// An empty list is a bare `INTERPOLATE`.
    pub interpolate: Option<Vec<Interpolation>>,
    pub limit_by: Option<LimitBy>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub with_ties: bool,
    pub settings: Vec<SettingChange>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WithItem {
    /// `expression AS name`, lambdas and scalar subqueries included.
    Expression(Expr),
    /// `name [(columns)] AS (query)`.
    Table { name: String, column_aliases: Vec<String>, query: Query },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct FromClause {
    pub table: TableReference,
    /// Applied from left to right.
    pub joins: Vec<FromItem>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FromItem {
    Join(Box<Join>),
    ArrayJoin { left: bool, arrays: Vec<Expr> },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableReference {
    pub source: TableSource,
    pub alias: Option<String>,
    /// The list of `AS t (a, b)`.
    pub column_aliases: Vec<String>,
    pub is_final: bool,
    pub sample: Option<Box<Sample>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TableSource {
    Table(TablePath),
    /// A table function, or a view with parameters. `view(SELECT ...)` has a subquery as its argument.
    Function(TableFunctionCall),
    Subquery(Box<Query>),
}

/// `[database.]table`, as written.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TablePath {
    pub database: Option<String>,
    pub table: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableFunctionCall {
    pub name: String,
    pub arguments: Vec<Expr>,
}

/// Each is a number, or `divide` of two.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sample {
    pub size: Expr,
    pub offset: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Join {
    /// A comma is `Cross`. A SEMI or ANTI join that names no side is `Left`.
    pub kind: JoinKind,
    pub strictness: Option<JoinStrictness>,
    pub table: TableReference,
    pub constraint: JoinConstraint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
    Cross,
    Paste,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JoinStrictness {
    All,
    Any,
    Semi,
    Anti,
    Asof,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum JoinConstraint {
    /// CROSS and PASTE only.
    None,
    On(Expr),
    Using(Vec<Expr>),
    Natural,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum GroupBy {
    All,
    Keys(Vec<Expr>),
    /// `ROLLUP(a, b)` or `a, b WITH ROLLUP`.
    Rollup(Vec<Expr>),
    Cube(Vec<Expr>),
    Sets(Vec<Vec<Expr>>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OrderByItem {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
    pub collation: Option<String>,
    pub fill: Option<Box<Fill>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fill {
    pub from: Option<Expr>,
    pub to: Option<Expr>,
    pub step: Option<Expr>,
    pub staleness: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Interpolation {
    pub column: String,
    /// `None` repeats the previous value.
    pub expr: Option<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct LimitBy {
    pub limit: Expr,
    pub offset: Option<Expr>,
    /// Empty for `BY ALL`.
    pub keys: Vec<Expr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SettingChange {
    pub name: String,
    /// `None` is `DEFAULT`. A map is an array of pairs.
    pub value: Option<Value>,
}

impl Query {
    /// The leftmost SELECT, which names the result's columns.
    pub fn first_select(&self) -> &Select {
        match &self.body {
            QueryBody::Select(select) => select,
            QueryBody::SetOperation { left, .. } => left.first_select(),
        }
    }

    /// The rightmost SELECT, whose SETTINGS apply to the whole statement.
    pub fn last_select(&self) -> &Select {
        match &self.body {
            QueryBody::Select(select) => select,
            QueryBody::SetOperation { right, .. } => right.last_select(),
        }
    }
}

impl From<Select> for Query {
    fn from(select: Select) -> Self {
        Self { body: QueryBody::Select(Box::new(select)) }
    }
}

impl From<TableSource> for TableReference {
    fn from(source: TableSource) -> Self {
        Self { source, alias: None, column_aliases: Vec::new(), is_final: false, sample: None }
    }
}

impl From<TableSource> for FromClause {
    fn from(source: TableSource) -> Self {
        Self { table: source.into(), joins: Vec::new() }
    }
}

impl From<Expr> for OrderByItem {
    fn from(expr: Expr) -> Self {
        Self { expr, descending: false, nulls_first: false, collation: None, fill: None }
    }
}

impl TablePath {
    pub fn resolve(&self, current_database: &str) -> TableName {
        TableName::new(self.database.as_deref().unwrap_or(current_database), &self.table)
    }
}

impl From<TableName> for TablePath {
    fn from(name: TableName) -> Self {
        Self { database: Some(name.database), table: name.table }
    }
}
