//! Expressions. As in ClickHouse, an operator inside another is always in parentheses.

use std::fmt::{self, Display, Formatter};

use hothouse_core::Value;

use super::style::Style;
use super::{Name, Text, flag, indented, joined, list, names, optional, optional_list};
use crate::operators::{OPERATORS, Operator};
use crate::{
    Asterisk, ColumnMatcher, ColumnTransformer, Expr, ExprKind, Frame, FrameBound, FrameUnit, Function,
    NullsAction, Window, WindowDefinition,
};

/// Functions that have an operator, but read better as calls.
const PRINTED_AS_CALLS: &[&str] = &[
    "concat",
    "intDiv",
    "match",
    "matchCaseInsensitive",
    "notMatch",
    "notMatchCaseInsensitive",
    "toTimeZone",
];

/// With its alias. See [`enclosed`] for places that take none.
impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(alias) = &self.alias else { return self.kind.fmt(f) };
        match self.kind {
            ExprKind::Lambda { .. } => {
                write!(f, "({}) AS {}", self.kind, Name(alias))
            }
            _ => write!(f, "{} AS {}", self.kind, Name(alias)),
        }
    }
}

/// An expression for a place that takes no alias.
pub fn enclosed(expr: &Expr) -> impl Display {
    parenthesized_if(expr.alias.is_some(), expr)
}

fn parenthesized_if(condition: bool, expr: &Expr) -> impl Display {
    fmt::from_fn(move |f| if condition { write!(f, "({expr})") } else { write!(f, "{expr}") })
}

fn operand(expr: &Expr) -> impl Display {
    let is_compound = match &expr.kind {
        ExprKind::Function(function) => {
            matches!(shape(function), Shape::Infix(_) | Shape::Prefix(_) | Shape::Suffix(_))
        }
        ExprKind::Lambda { .. } | ExprKind::Asterisk(_) => true,
        _ => false,
    };
    parenthesized_if(is_compound || expr.alias.is_some(), expr)
}

impl Display for ExprKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        crate::with_stack(|| match self {
            Self::Literal(value) => write!(f, "{value}"),
            Self::Identifier(parts) => write!(f, "{}", joined(parts.iter().map(|part| Name(part)), ".")),
            Self::Function(function) => write!(f, "{function}"),
            Self::Lambda { parameters, body } if Style::current().has_calls => {
                write!(f, "lambda(tuple({}), {body})", names(parameters))
            }
            Self::Lambda { parameters, body } => match &parameters[..] {
                [only] => write!(f, "{} -> {}", Name(only), operand(body)),
                _ => write!(f, "({}) -> {}", names(parameters), operand(body)),
            },
            Self::Asterisk(asterisk) => write!(f, "{asterisk}"),
            Self::Subquery(query) if Style::current().has_lines => {
                write!(f, "({}\n)", indented(query))
            }
            Self::Subquery(query) => write!(f, "({query})"),
            Self::Parameter { name, type_name } if name.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
                write!(f, "{{{name}:{type_name}}}")
            }
            Self::Parameter { name, type_name } => write!(f, "{{{}:{type_name}}}", Name(name)),
        })
    }
}

enum Shape {
    Call,
    Infix(&'static Operator),
    Prefix(&'static str),
    Suffix(&'static str),
    Brackets(char, char),
    Subscript,
}

fn shape(function: &Function) -> Shape {
    let Function { name, parameters: None, arguments, window: None, nulls: None } = function else {
        return Shape::Call;
    };
    // In brackets, literals alone would parse back as one literal.
    let would_fold = || arguments.iter().all(|item| item.alias.is_none() && item.as_literal().is_some());
    match (name.as_str(), &arguments[..]) {
        _ if Style::current().has_calls => Shape::Call,
        ("not", [_]) => Shape::Prefix("NOT "),
        // A sign before a number would join it, and two signs would start a comment.
        ("negate", [argument])
            if argument.as_literal().is_none() && argument.arguments_of("arrayElement").is_none() =>
        {
            Shape::Prefix("-")
        }
        ("isNull", [_]) => Shape::Suffix(" IS NULL"),
        ("isNotNull", [_]) => Shape::Suffix(" IS NOT NULL"),
        ("array", _) if !would_fold() => Shape::Brackets('[', ']'),
        ("tuple", [_, _, ..]) if !would_fold() => Shape::Brackets('(', ')'),
        ("arrayElement", [_, _]) => Shape::Subscript,
        (name, [_, _, more @ ..]) if !PRINTED_AS_CALLS.contains(&name) => OPERATORS
            .iter()
            .find(|operator| operator.function == name && (more.is_empty() || operator.is_variadic()))
            .map_or(Shape::Call, Shape::Infix),
        _ => Shape::Call,
    }
}

impl Display for Function {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match (shape(self), &self.arguments[..]) {
            (Shape::Infix(operator), [left, right])
                if operator.spelling.ends_with("IN") && is_scalar(right) =>
            {
                write!(f, "{} {} ({right})", operand(left), operator.spelling)
            }
            (Shape::Infix(operator), arguments) => {
                write!(f, "{}", joined(arguments.iter().map(operand), &format!(" {} ", operator.spelling)))
            }
            (Shape::Prefix(prefix), [argument]) => write!(f, "{prefix}{}", operand(argument)),
            (Shape::Suffix(suffix), [argument]) => write!(f, "{}{suffix}", operand(argument)),
            (Shape::Brackets(opening, closing), items) => write!(f, "{opening}{}{closing}", list(items)),
            (Shape::Subscript, [array, index]) => write!(f, "{}[{index}]", operand(array)),
            _ => self.fmt_as_call(f),
        }
    }
}

fn is_scalar(expr: &Expr) -> bool {
    expr.as_literal().is_some_and(|value| !matches!(value, Value::Array(_) | Value::Tuple(_)))
}

impl Function {
    fn fmt_as_call(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.name.as_str() {
            "array" => f.write_str("array")?,
            name @ "range" if Style::current().has_lines => f.write_str(name)?,
            name if Style::current().has_calls => f.write_str(name)?,
            name => Name(name).fmt(f)?,
        }
        if let Some(parameters) = &self.parameters {
            write!(f, "({})", list(parameters))?;
        }
        write!(f, "({})", list(&self.arguments))?;
        f.write_str(match self.nulls {
            Some(NullsAction::Respect) => " RESPECT NULLS",
            Some(NullsAction::Ignore) => " IGNORE NULLS",
            None => "",
        })?;
        write!(f, "{}", optional(" OVER ", self.window.as_ref()))
    }
}

impl Display for Window {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => Name(name).fmt(f),
            Self::Definition(definition) => definition.fmt(f),
        }
    }
}

impl Display for WindowDefinition {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let clauses = format!(
            "{}{}{}{}",
            optional(" ", self.parent.as_deref().map(Name)),
            optional_list(" PARTITION BY ", &self.partition_by),
            optional_list(" ORDER BY ", &self.order_by),
            optional(" ", self.frame.as_ref()),
        );
        write!(f, "({})", clauses.trim_start())
    }
}

impl Display for Frame {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let unit = match self.unit {
            FrameUnit::Rows => "ROWS",
            FrameUnit::Range => "RANGE",
            FrameUnit::Groups => "GROUPS",
        };
        write!(f, "{unit} BETWEEN {} AND {}", self.start, self.end)
    }
}

impl Display for FrameBound {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnboundedPreceding => f.write_str("UNBOUNDED PRECEDING"),
            Self::Preceding(offset) => write!(f, "{} PRECEDING", enclosed(offset)),
            Self::CurrentRow => f.write_str("CURRENT ROW"),
            Self::Following(offset) => write!(f, "{} FOLLOWING", enclosed(offset)),
            Self::UnboundedFollowing => f.write_str("UNBOUNDED FOLLOWING"),
        }
    }
}

impl Display for Asterisk {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.qualifier.iter().try_for_each(|part| write!(f, "{}.", Name(part)))?;
        match &self.matcher {
            ColumnMatcher::All => f.write_str("*")?,
            ColumnMatcher::Pattern(pattern) => write!(f, "COLUMNS({})", Text(pattern))?,
            ColumnMatcher::List(columns) => write!(f, "COLUMNS({})", list(columns.iter().map(enclosed)))?,
        }
        self.transformers.iter().try_for_each(|transformer| write!(f, " {transformer}"))
    }
}

impl Display for ColumnTransformer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Except { names: columns, strict } => {
                write!(f, "EXCEPT{} ({})", flag(*strict, " STRICT"), names(columns))
            }
            Self::ExceptPattern(pattern) => write!(f, "EXCEPT ({})", Text(pattern)),
            Self::Replace { replacements, strict } => {
                let items =
                    replacements.iter().map(|(expr, name)| format!("{} AS {}", enclosed(expr), Name(name)));
                write!(f, "REPLACE{} ({})", flag(*strict, " STRICT"), list(items))
            }
            Self::Apply { function, parameters: None } => write!(f, "APPLY ({})", Name(function)),
            Self::Apply { function, parameters: Some(parameters) } => {
                write!(f, "APPLY ({}({}))", Name(function), list(parameters.iter().map(enclosed)))
            }
            Self::ApplyLambda { parameter, body } => {
                write!(f, "APPLY ({} -> {})", Name(parameter), enclosed(body))
            }
        }
    }
}
