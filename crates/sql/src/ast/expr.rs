//! Expressions. Operators and special forms are calls, named as in ClickHouse's `EXPLAIN AST`.

use hothouse_core::Value;

use super::{OrderByItem, Query};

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
