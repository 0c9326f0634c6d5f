//! Operators, by precedence climbing, and aliases.

use hothouse_core::{Result, Value};

use super::Parser;
use super::limits::{CALL_LEVELS, SELECT_LEVELS};
use super::literal::cast_source;
use crate::lexer::Kind;
use crate::operators::{OPERATORS, Operator, Precedence};
use crate::{Expr, ExprKind, Query, Select, TableSource};

/// Words that are an alias only after AS.
const NOT_ALIASES: &[&str] = &[
    "ALL",
    "ANTI",
    "ANY",
    "ARRAY",
    "AS",
    "ASOF",
    "BETWEEN",
    "CROSS",
    "EXCEPT",
    "FETCH",
    "FINAL",
    "ELSE",
    "FORMAT",
    "FROM",
    "FULL",
    "GLOBAL",
    "GROUP",
    "HAVING",
    "ILIKE",
    "INNER",
    "INTERSECT",
    "INTO",
    "JOIN",
    "LEFT",
    "LIKE",
    "LIMIT",
    "LOCAL JOIN",
    "NATURAL",
    "NOT",
    "OFFSET",
    "ON",
    "ONLY",
    "ORDER",
    "PASTE",
    "PREWHERE",
    "QUALIFY",
    "RIGHT",
    "SAMPLE",
    "SELECT",
    "SEMI",
    "SETTINGS",
    "UNION",
    "USING",
    "WHERE",
    "WINDOW",
    "WITH",
];

/// What may follow IS: the function, and its second argument.
const IS_TESTS: &[(&str, (&str, Option<bool>))] = &[
    ("NULL", ("isNull", None)),
    ("NOT NULL", ("isNotNull", None)),
    ("UNKNOWN", ("isNull", None)),
    ("NOT UNKNOWN", ("isNotNull", None)),
    ("TRUE", ("isNotDistinctFrom", Some(true))),
    ("NOT TRUE", ("isDistinctFrom", Some(true))),
    ("FALSE", ("isNotDistinctFrom", Some(false))),
    ("NOT FALSE", ("isDistinctFrom", Some(false))),
];

impl Parser<'_> {
    pub fn expr(&mut self) -> Result<Expr> {
        self.nested(|parser| {
            let expr = parser.operators(Precedence::Lambda)?;
            if parser.at("->") { parser.lambda(expr, "->") } else { Ok(expr) }
        })
    }

    /// `expr [AS name]`.
    pub fn aliased_expr(&mut self) -> Result<Expr> {
        let expr = self.expr()?;
        let takes_alias = !matches!(expr.kind, ExprKind::Asterisk(_));
        Ok(if takes_alias && self.eat("AS") { expr.aliased(self.name()?) } else { expr })
    }

    /// `expr [[AS] name]`.
    pub fn column_expr(&mut self) -> Result<Expr> {
        let expr = self.expr()?;
        if matches!(expr.kind, ExprKind::Asterisk(_)) {
            return Ok(expr);
        }
        Ok(match self.alias()? {
            Some(alias) => expr.aliased(alias),
            None => expr,
        })
    }

    pub fn alias(&mut self) -> Result<Option<String>> {
        self.refuse("", &["SIMILAR TO", "NOT SIMILAR TO"])?;
        let starts_comment = self.at("COMMENT") && self.at_string(1);
        let is_bare = self.at_name(0) && !self.at_any(NOT_ALIASES) && !starts_comment;
        (is_bare || self.eat("AS")).then(|| self.name()).transpose()
    }

    /// Builds a call on what this level has parsed.
    pub fn call(&mut self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        self.add_parent(CALL_LEVELS).map(|()| Expr::call(name, arguments))
    }

    pub fn lambda(&mut self, head: Expr, separator: &'static str) -> Result<Expr> {
        let names = head.arguments_of("tuple").unwrap_or(std::slice::from_ref(&head));
        let parameters = names.iter().map(|name| name.as_name().map(str::to_owned)).collect::<Option<_>>();
        let parameters =
            parameters.ok_or_else(|| self.syntax_error("A lambda's parameters must be plain names"))?;
        self.expect(separator)?;
        let body = Box::new(self.expr()?);
        self.add_parent(CALL_LEVELS).map(|()| ExprKind::Lambda { parameters, body }.into())
    }

    /// An expression whose operators all bind tighter than `floor`.
    pub fn tighter_than(&mut self, floor: Precedence) -> Result<Expr> {
        self.nested(|parser| parser.operators(floor))
    }

    fn operators(&mut self, floor: Precedence) -> Result<Expr> {
        let start = self.peek().start;
        let mut left = self.prefixed()?;
        loop {
            if let Some(operator) = self.operator_at(0) {
                let starts_clause = self.at("IN PARTITION") && !self.at_ahead(2, ".");
                if operator.precedence <= floor || starts_clause {
                    return Ok(left);
                }
                left = self.infix(left, operator)?;
            } else if self.at_any(&["[", ".", "::"]) {
                left = self.postfix(left, start)?;
            } else if floor < Precedence::Is && self.skip("IS") {
                let (function, truth) = self.choose(IS_TESTS).ok_or_else(|| self.missing("DISTINCT FROM"))?;
                left = self.call(function, [left].into_iter().chain(truth.map(Expr::literal)).collect())?;
            } else if floor < Precedence::Between && self.at_any(&["BETWEEN", "NOT BETWEEN"]) {
                left = self.between(left)?;
            } else if floor < Precedence::Ternary && self.skip("?") {
                let then = self.expr()?;
                self.expect(":")?;
                let otherwise = self.tighter_than(Precedence::Lambda)?;
                left = self.call("if", vec![left, then, otherwise])?;
            } else {
                return Ok(left);
            }
        }
    }

    pub fn operator_at(&self, ahead: usize) -> Option<&'static Operator> {
        let first = self.spelling(ahead).bytes().next()?.to_ascii_uppercase();
        OPERATORS.iter().find(|operator| {
            operator.spelling.as_bytes()[0] == first && self.at_ahead(ahead, operator.spelling)
        })
    }

    fn prefixed(&mut self) -> Result<Expr> {
        if let Some(value) = self.scalar_literal()? {
            Ok(Expr::literal(value))
        } else if self.at_minus() {
            self.advance();
            let operand = self.tighter_than(Precedence::Sign)?;
            self.call("negate", vec![operand])
        } else if self.skip("+") {
            self.tighter_than(Precedence::Sign)
        } else if self.skip("NOT") {
            let operand = self.tighter_than(Precedence::Not)?;
            self.call("not", vec![operand])
        } else {
            self.operand()
        }
    }

    fn infix(&mut self, left: Expr, operator: &Operator) -> Result<Expr> {
        self.skip(operator.spelling);
        if let Some(is_all) = self.quantifier(operator) {
            return self.quantified(left, operator.function, is_all);
        }
        let mut arguments = vec![left, self.tighter_than(operator.precedence)?];
        while operator.is_variadic() && self.skip(operator.spelling) {
            arguments.push(self.tighter_than(operator.precedence)?);
        }
        if operator.spelling.ends_with("LIKE") && self.at("ESCAPE") && self.at_string(1) {
            self.advance();
            arguments.push(Expr::literal(self.string()?));
        }
        self.call(operator.function, arguments)
    }

    fn quantifier(&mut self, operator: &Operator) -> Option<bool> {
        let compares = operator.spelling.starts_with(['=', '!', '<', '>']) && operator.spelling != "<=>";
        let is_all = self.at("ALL (");
        if !compares || !(is_all || self.at_any(&["ANY (", "SOME ("])) || !self.at_query(2) {
            return None;
        }
        self.advance();
        Some(is_all)
    }

    /// `x > ALL (query)` and its kin, as a comparison with an aggregate of the query.
    fn quantified(&mut self, left: Expr, comparison: &str, is_all: bool) -> Result<Expr> {
        let mut query = self.parenthesized(Self::query)?;
        let (function, aggregate) = match (comparison, is_all) {
            ("equals", false) => ("in", None),
            ("notEquals", true) => ("notIn", None),
            ("equals", true) => ("in", Some("singleValueOrNull")),
            ("notEquals", false) => ("notIn", Some("singleValueOrNull")),
            _ => (comparison, Some(if comparison.starts_with("greater") == is_all { "max" } else { "min" })),
        };
        if let Some(aggregate) = aggregate {
            let columns = vec![Expr::call(aggregate, vec![Expr::asterisk()])];
            let from = Some(TableSource::Subquery(Box::new(query)).into());
            query = Query::from(Select { columns, from, ..Select::default() });
            self.add_parent(SELECT_LEVELS)?;
        }
        self.call(function, vec![left, ExprKind::Subquery(Box::new(query)).into()])
    }

    fn between(&mut self, subject: Expr) -> Result<Expr> {
        let is_negated = self.skip("NOT");
        self.advance();
        let low = self.tighter_than(Precedence::Between)?;
        self.expect("AND")?;
        let high = self.tighter_than(Precedence::Between)?;
        // The subject is copied, so a chain of BETWEENs doubles the tree at each step.
        self.add_nodes(subject.to_string().len() / 8)?;
        self.add_parent(CALL_LEVELS)?;
        let [both, lower, upper] =
            if is_negated { ["or", "less", "greater"] } else { ["and", "greaterOrEquals", "lessOrEquals"] };
        self.call(
            both,
            vec![Expr::call(lower, vec![subject.clone(), low]), Expr::call(upper, vec![subject, high])],
        )
    }

    /// `x[i]`, `x.1`, `x.name` or `x::Type`, where `x` began at `start`.
    fn postfix(&mut self, left: Expr, start: usize) -> Result<Expr> {
        let written = &self.text[start..self.consumed()];
        if self.skip("[") {
            let index = self.aliased_expr()?;
            self.expect("]")?;
            self.call("arrayElement", vec![left, index])
        } else if self.skip(".") {
            if self.skip("*") {
                return self.call("untuple", vec![left]);
            }
            if self.skip(":") {
                let name = Expr::literal(self.name()?);
                return self.call("dynamicElement", vec![left, name]);
            }
            let element = if self.peek().kind == Kind::Number {
                Value::UInt(self.whole_number()?)
            } else {
                self.name()?.into()
            };
            self.call("tupleElement", vec![left, Expr::literal(element)])
        } else {
            self.advance();
            let text = left.as_literal().and_then(|value| cast_source(value, written));
            let type_name = Expr::literal(self.type_name()?);
            self.call("CAST", vec![text.map_or(left, Expr::literal), type_name])
        }
    }
}
