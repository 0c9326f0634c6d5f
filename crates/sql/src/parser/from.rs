//! The FROM clause: tables, joins and ARRAY JOIN.

use hothouse_core::Result;

use super::Parser;
use super::limits::SELECT_LEVELS;
use crate::{
    AsOf, Expr, ExprKind, FromClause, FromItem, Join, JoinConstraint, JoinKind, JoinStrictness, Sample,
    StatementKind, TableFunctionCall, TablePath, TableReference, TableSource,
};

const KINDS: &[(&str, JoinKind)] = &[
    ("INNER", JoinKind::Inner),
    ("LEFT", JoinKind::Left),
    ("RIGHT", JoinKind::Right),
    ("FULL", JoinKind::Full),
    ("CROSS", JoinKind::Cross),
    ("PASTE", JoinKind::Paste),
];

const STRICTNESSES: &[(&str, JoinStrictness)] = &[
    ("ALL", JoinStrictness::All),
    ("ANY", JoinStrictness::Any),
    ("SEMI", JoinStrictness::Semi),
    ("ANTI", JoinStrictness::Anti),
    ("ONLY", JoinStrictness::Anti),
    ("ASOF", JoinStrictness::Asof),
];

impl Parser<'_> {
    pub fn tables(&mut self) -> Result<FromClause> {
        let mut from = FromClause { table: self.table_reference()?, joins: Vec::new() };
        loop {
            let array_joins = [("ARRAY JOIN", false), ("LEFT ARRAY JOIN", true), ("INNER ARRAY JOIN", false)];
            let item = if let Some((_, left)) = array_joins.into_iter().find(|(phrase, _)| self.skip(phrase))
            {
                FromItem::ArrayJoin { left, arrays: self.list(Self::column_expr)? }
            } else if self.eat(",") {
                let (table, constraint) = (self.table_reference()?, JoinConstraint::None);
                FromItem::Join(Box::new(Join { kind: JoinKind::Cross, strictness: None, table, constraint }))
            } else if let Some(join) = self.join()? {
                FromItem::Join(Box::new(join))
            } else {
                return Ok(from);
            };
            // Joins are a list here, but each is a level of the plan.
            self.add_parent(SELECT_LEVELS)?;
            from.joins.push(item);
        }
    }

    fn join_word<T: Copy>(&mut self, words: &[(&str, T)]) -> Option<T> {
        words.iter().find(|(word, _)| self.skip(word)).map(|(_, meaning)| *meaning)
    }

    fn join(&mut self) -> Result<Option<Join>> {
        let start = self.consumed();
        let _ = self.skip("GLOBAL") || self.skip("LOCAL");
        let is_natural = self.skip("NATURAL");
        let early_strictness = self.join_word(STRICTNESSES);
        let kind = self.join_word(KINDS);
        let is_outer = matches!(kind, Some(JoinKind::Left | JoinKind::Right | JoinKind::Full));
        let had_outer = is_outer && self.skip("OUTER");
        let strictness = early_strictness.or_else(|| self.join_word(STRICTNESSES));
        let _ = is_outer && !had_outer && self.skip("OUTER");
        if !self.eat("JOIN") {
            return if self.consumed() == start { Ok(None) } else { Err(self.unexpected()) };
        }
        let is_one_sided = matches!(strictness, Some(JoinStrictness::Semi | JoinStrictness::Anti));
        let kind = kind.unwrap_or(if is_one_sided { JoinKind::Left } else { JoinKind::Inner });
        let has_keys = !matches!(kind, JoinKind::Cross | JoinKind::Paste);
        if is_one_sided && !matches!(kind, JoinKind::Left | JoinKind::Right) {
            return Err(self.syntax_error("A SEMI or ANTI join must be LEFT or RIGHT"));
        } else if !has_keys && (strictness.is_some() || is_natural) {
            return Err(self.syntax_error("A CROSS or PASTE join has no strictness and is not NATURAL"));
        }
        let table = self.table_reference()?;
        let constraint = if !has_keys {
            JoinConstraint::None
        } else if is_natural {
            JoinConstraint::Natural
        } else if self.eat("USING") {
            JoinConstraint::Using(self.one_or_parenthesized(|parser, _| parser.list(Self::aliased_expr))?)
        } else {
            self.expect("ON")?;
            JoinConstraint::On(self.aliased_expr()?)
        };
        Ok(Some(Join { kind, strictness, table, constraint }))
    }

    fn table_reference(&mut self) -> Result<TableReference> {
        let mut table = TableReference::from(self.table_source()?);
        let kinds = [("FOR VERSION AS OF", false), ("FOR TIMESTAMP AS OF", true)];
        if let Some((_, is_time)) = kinds.into_iter().find(|(phrase, _)| self.skip(phrase)) {
            table.as_of = Some(Box::new(AsOf { is_time, value: self.expr()? }));
        }
        table.alias = self.alias()?;
        table.column_aliases = self.optional_names()?;
        table.is_final = self.eat("FINAL");
        if self.skip("SAMPLE") {
            table.sample =
                Some(Box::new(Sample { size: self.expr()?, offset: self.after("OFFSET", Self::expr)? }));
        }
        Ok(table)
    }

    /// As in ClickHouse, it is a call of `viewExplain`.
    fn explain_as_table(&mut self) -> Result<TableFunctionCall> {
        self.expect("EXPLAIN")?;
        let explain = self.explain()?;
        let (kind, options) = (
            format!("EXPLAIN{}", explain.kind.keyword()),
            Vec::from_iter(explain.options.iter().map(ToString::to_string)).join(", "),
        );
        let StatementKind::Select(query) = explain.statement.kind else {
            hothouse_core::bail!(BadArguments, "EXPLAIN in a subquery takes only a SELECT");
        };
        let arguments =
            vec![Expr::literal(kind), Expr::literal(options), ExprKind::Subquery(Box::new(query)).into()];
        Ok(TableFunctionCall { name: "viewExplain".into(), arguments })
    }

    pub fn table_source(&mut self) -> Result<TableSource> {
        if self.at("( EXPLAIN") {
            self.parenthesized(Self::explain_as_table).map(TableSource::Function)
        } else if self.skip("( VALUES") {
            let arguments = self.items_until(")", Self::expr)?;
            Ok(TableSource::Function(TableFunctionCall { name: "values".into(), arguments }))
        } else if self.at("(") {
            Ok(TableSource::Subquery(Box::new(self.parenthesized(Self::query)?)))
        } else if self.at_ahead(1, "(") {
            self.table_function().map(TableSource::Function)
        } else if self.at_ahead(1, ".") && self.at_ahead(3, "(") {
            let database = self.name().and_then(|name| self.expect(".").map(|()| name))?;
            let view = self.table_function()?;
            Ok(TableSource::Function(TableFunctionCall { name: format!("{database}.{}", view.name), ..view }))
        } else if self.at_string(0) {
            let arguments = vec![Expr::literal(self.string()?)];
            Ok(TableSource::Function(TableFunctionCall { name: "file".into(), arguments }))
        } else {
            self.table_path().map(TableSource::Table)
        }
    }

    pub fn table_path(&mut self) -> Result<TablePath> {
        let first = self.name()?;
        Ok(match self.skip(".") {
            true => TablePath { database: Some(first), table: self.name()? },
            false => TablePath { database: None, table: first },
        })
    }
}
