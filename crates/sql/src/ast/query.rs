//! SELECT, its clauses, and expressions. They are one module because each can contain the others.

use hothouse_core::{TableName, Value};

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
    /// `FOR VERSION AS OF` or `FOR TIMESTAMP AS OF`.
    pub as_of: Option<Box<AsOf>>,
}

/// A version of a table, by its number or by a time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AsOf {
    pub is_time: bool,
    pub value: Expr,
}

impl AsOf {
    pub fn keyword(&self) -> &'static str {
        if self.is_time { "TIMESTAMP" } else { "VERSION" }
    }

    /// The number, or the microseconds since 1970.
    pub fn as_integer(&self) -> Expr {
        match self.is_time {
            true => Expr::call(
                "toUnixTimestamp64Micro",
                vec![Expr::call("toDateTime64", vec![self.value.clone(), Expr::literal(6u8)])],
            ),
            false => Expr::call("accurateCast", vec![self.value.clone(), Expr::literal("Int64")]),
        }
    }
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
    /// `ALL WITH ROLLUP` or `ALL WITH CUBE`.
    AllWith {
        is_rollup: bool,
    },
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

/// Operators and special forms are calls, named as in ClickHouse's `EXPLAIN AST`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Expr {
    pub kind: ExprKind,
    pub alias: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ExprKind {
    /// An array or tuple written with literals only is one literal.
    Literal(Value),
    /// The parts of `a.b.c`; never empty.
    Identifier(Vec<String>),
    Function(Box<Function>),
    Lambda {
        parameters: Vec<String>,
        body: Box<Expr>,
    },
    Asterisk(Box<Asterisk>),
    Subquery(Box<Query>),
    /// `{name:Type}`. The parser itself fills in parameters of type `Identifier`.
    Parameter {
        name: String,
        type_name: String,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Function {
    /// As written, or ClickHouse's name for the operator. `count(DISTINCT x)` is `countDistinct`,
    /// and `FILTER (WHERE c)` adds `If` and an argument.
    pub name: String,
    /// The first list of `quantile(0.5)(x)`.
    pub parameters: Option<Vec<Expr>>,
    pub arguments: Vec<Expr>,
    pub window: Option<Window>,
    pub nulls: Option<NullsAction>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NullsAction {
    Respect,
    Ignore,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Window {
    Named(String),
    Definition(Box<WindowDefinition>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct WindowDefinition {
    /// The named window that this one extends.
    pub parent: Option<String>,
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<OrderByItem>,
    pub frame: Option<Frame>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: FrameBound,
    pub end: FrameBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum FrameBound {
    UnboundedPreceding,
    Preceding(Expr),
    CurrentRow,
    Following(Expr),
    UnboundedFollowing,
}

/// `*`, `t.*` or `COLUMNS(...)`, with its transformers in the order written.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Asterisk {
    /// The `db.t` of `db.t.*`; empty for a bare one.
    pub qualifier: Vec<String>,
    pub matcher: ColumnMatcher,
    pub transformers: Vec<ColumnTransformer>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub enum ColumnMatcher {
    #[default]
    All,
    /// `COLUMNS('regular expression')`.
    Pattern(String),
    /// `COLUMNS(a, t.b)`; each is an identifier.
    List(Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ColumnTransformer {
    Except {
        names: Vec<String>,
        strict: bool,
    },
    ExceptPattern(String),
    /// Each expression with the name of the column that it replaces.
    Replace {
        replacements: Vec<(Expr, String)>,
        strict: bool,
    },
    /// `APPLY f` or `APPLY f(parameters)`.
    Apply {
        function: String,
        parameters: Option<Vec<Expr>>,
    },
    ApplyLambda {
        parameter: String,
        body: Expr,
    },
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
        Self { source, alias: None, column_aliases: Vec::new(), is_final: false, sample: None, as_of: None }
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

impl Expr {
    pub fn literal(value: impl Into<Value>) -> Self {
        ExprKind::Literal(value.into()).into()
    }

    pub fn identifier(name: impl Into<String>) -> Self {
        ExprKind::Identifier(vec![name.into()]).into()
    }

    pub fn call(name: impl Into<String>, arguments: Vec<Self>) -> Self {
        Function { name: name.into(), parameters: None, arguments, window: None, nulls: None }.into()
    }

    pub fn asterisk() -> Self {
        ExprKind::Asterisk(Box::default()).into()
    }

    #[must_use]
    pub fn aliased(self, alias: impl Into<String>) -> Self {
        Self { alias: Some(alias.into()), ..self }
    }

    pub fn as_literal(&self) -> Option<&Value> {
        match &self.kind {
            ExprKind::Literal(value) => Some(value),
            _ => None,
        }
    }

    /// The name, if this is an identifier of one part.
    pub fn as_name(&self) -> Option<&str> {
        match &self.kind {
            ExprKind::Identifier(parts) if parts.len() == 1 => Some(&parts[0]),
            _ => None,
        }
    }

    /// Whether it has an identifier that could be this column.
    pub fn mentions(&self, column: &str) -> bool {
        let mut is_found = false;
        self.for_each_expr(|expr| {
            is_found |= matches!(&expr.kind, ExprKind::Identifier(parts) if parts[0] == column || parts.join(".") == column)
        });
        is_found
    }

    pub fn as_function(&self) -> Option<&Function> {
        match &self.kind {
            ExprKind::Function(function) => Some(function),
            _ => None,
        }
    }

    /// The arguments, if this is a call of `name`.
    pub fn arguments_of(&self, name: &str) -> Option<&[Self]> {
        self.as_function().filter(|function| function.name == name).map(|function| &function.arguments[..])
    }
}

impl From<ExprKind> for Expr {
    fn from(kind: ExprKind) -> Self {
        Self { kind, alias: None }
    }
}

impl From<Function> for Expr {
    fn from(function: Function) -> Self {
        ExprKind::Function(Box::new(function)).into()
    }
}
