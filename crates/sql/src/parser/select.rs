//! SELECT and set operations. The FROM clause has a file of its own.

use hothouse_core::{Result, bail};

use super::Parser;
use super::limits::SELECT_LEVELS;
use crate::lexer::Kind;
use crate::{
    Expr, Fill, GroupBy, Interpolation, LimitBy, OrderByItem, Query, QueryBody, Select, SetMode, SetOperator,
    WithItem,
};

impl Parser<'_> {
    /// Whether a query that is not in parentheses starts here.
    pub fn at_query(&self, ahead: usize) -> bool {
        self.at_ahead(ahead, "SELECT") || self.at_ahead(ahead, "WITH") || self.at_from_clause(ahead)
    }

    pub fn query(&mut self) -> Result<Query> {
        self.nested(|parser| {
            let first = parser.query_operand()?;
            parser.set_operations(first)
        })
    }

    pub fn set_operations(&mut self, first: Query) -> Result<Query> {
        let mut left = self.intersections(first)?;
        while let Some(operator) =
            self.choose(&[("UNION", SetOperator::Union), ("EXCEPT", SetOperator::Except)])
        {
            left = self.set_operation(left, operator)?;
        }
        Ok(left)
    }

    fn intersections(&mut self, mut left: Query) -> Result<Query> {
        while self.eat("INTERSECT") {
            left = self.set_operation(left, SetOperator::Intersect)?;
        }
        Ok(left)
    }

    fn set_operation(&mut self, left: Query, operator: SetOperator) -> Result<Query> {
        let mode = self.choose(&[("ALL", SetMode::All), ("DISTINCT", SetMode::Distinct)]);
        let right = self.nested(|parser| {
            let first = parser.query_operand()?;
            if operator == SetOperator::Intersect { Ok(first) } else { parser.intersections(first) }
        })?;
        self.add_parent(1)?;
        Ok(Query {
            body: QueryBody::SetOperation { operator, mode, left: Box::new(left), right: Box::new(right) },
        })
    }

    fn query_operand(&mut self) -> Result<Query> {
        if self.at("(") {
            return self.parenthesized(Self::query);
        }
        let mut select = Box::<Select>::default();
        self.select_head(&mut select)?;
        self.select_conditions(&mut select)?;
        self.order_by(&mut select)?;
        self.limits(&mut select)?;
        if select.with_ties && select.order_by.is_empty() {
            bail!(WithTiesWithoutOrderBy, "WITH TIES needs ORDER BY");
        }
        select.settings = self.settings_clause()?;
        self.add_parent(SELECT_LEVELS).map(|()| Query { body: QueryBody::Select(select) })
    }

    pub fn with_clause(&mut self, select: &mut Select) -> Result<()> {
        if self.eat("WITH") {
            select.with_recursive = !self.at_ahead(1, "AS") && self.skip("RECURSIVE");
            select.with.push(self.with_item()?);
            while self.eat(",") && !self.at("SELECT") {
                select.with.push(self.with_item()?);
            }
        }
        Ok(())
    }

    /// From WITH to FROM.
    fn select_head(&mut self, select: &mut Select) -> Result<()> {
        self.with_clause(select)?;
        select.from = self.after("FROM", Self::tables)?;
        if select.from.is_some() && !self.at("SELECT") {
            select.columns.push(Expr::asterisk());
            return Ok(());
        }
        self.expect("SELECT")?;
        if self.skip("DISTINCT ON (") {
            let keys = self.list(Self::aliased_expr)?;
            self.expect(")")?;
            select.limit_by = Some(LimitBy { limit: Expr::literal(1u8), offset: None, keys });
        } else if !self.at_ahead(1, ",") && !self.at_from_clause(1) && !self.skip("ALL") {
            select.distinct = self.skip("DISTINCT");
        }
        let number_at = if self.at_ahead(1, "(") { 2 } else { 1 };
        if self.peek_at(number_at).kind == Kind::Number && self.skip("TOP") {
            select.limit = Some(Expr::literal(self.one_or_parenthesized(|parser, _| parser.whole_number())?));
            select.with_ties = self.eat("WITH TIES");
        }
        select.columns.push(self.column_expr()?);
        while self.eat(",") && !self.at_from_clause(0) && !self.at_end() && !self.at(")") {
            select.columns.push(self.column_expr()?);
        }
        if select.from.is_none() {
            select.from = self.after("FROM", Self::tables)?;
        }
        Ok(())
    }

    fn with_item(&mut self) -> Result<WithItem> {
        let names_table =
            self.at_name(0) && ["AS (", "AS MATERIALIZED (", "("].iter().any(|next| self.at_ahead(1, next));
        let head = |parser: &mut Self| {
            let head = (parser.name()?, parser.optional_names()?);
            if !parser.at_any(&["AS (", "AS MATERIALIZED ("]) {
                return Err(parser.unexpected());
            }
            Ok(head)
        };
        if names_table && let Some((name, column_aliases)) = self.attempt(head)? {
            self.advance();
            self.skip("MATERIALIZED");
            return Ok(WithItem::Table { name, column_aliases, query: self.parenthesized(Self::query)? });
        }
        self.column_expr().map(WithItem::Expression)
    }

    /// From PREWHERE to QUALIFY.
    fn select_conditions(&mut self, select: &mut Select) -> Result<()> {
        select.prewhere = self.after("PREWHERE", Self::aliased_expr)?;
        select.filter = self.after("WHERE", Self::aliased_expr)?;
        select.group_by = self.after("GROUP BY", Self::group_by)?;
        self.group_by_modifier(select)?;
        select.with_totals = self.eat("WITH TOTALS");
        self.group_by_modifier(select)?;
        select.having = self.after("HAVING", Self::aliased_expr)?;
        if self.eat("WINDOW") {
            select.windows = self.list(|parser| {
                let name = parser.name()?;
                parser.expect("AS")?;
                Ok((name, parser.window_definition()?))
            })?;
        }
        select.qualify = self.after("QUALIFY", Self::aliased_expr)?;
        Ok(())
    }

    fn group_by(&mut self) -> Result<GroupBy> {
        let keys = |parser: &mut Self| parser.items_until(")", Self::aliased_expr);
        if self.skip("ROLLUP (") {
            keys(self).map(GroupBy::Rollup)
        } else if self.skip("CUBE (") {
            keys(self).map(GroupBy::Cube)
        } else if self.skip("GROUPING SETS (") {
            let set = |parser: &mut Self| {
                if parser.skip("(") { keys(parser) } else { Ok(vec![parser.aliased_expr()?]) }
            };
            self.items_until(")", set).map(GroupBy::Sets)
        } else if self.skip("ALL") {
            Ok(GroupBy::All)
        } else {
            self.list(Self::aliased_expr).map(GroupBy::Keys)
        }
    }

    fn group_by_modifier(&mut self, select: &mut Select) -> Result<()> {
        let modifier = |parser: &mut Self| parser.choose(&[("WITH ROLLUP", true), ("WITH CUBE", false)]);
        select.group_by = match select.group_by.take() {
            Some(GroupBy::All) if let Some(is_rollup) = modifier(self) => {
                Some(GroupBy::AllWith { is_rollup })
            }
            Some(GroupBy::Keys(keys)) => Some(match modifier(self) {
                Some(true) => GroupBy::Rollup(keys),
                Some(false) => GroupBy::Cube(keys),
                None => GroupBy::Keys(keys),
            }),
            other => other,
        };
        Ok(())
    }

    fn order_by(&mut self, select: &mut Select) -> Result<()> {
        if !self.eat("ORDER BY") {
            return Ok(());
        }
        let starts_with_all = self.at("ALL");
        select.order_by = self.list(Self::order_by_item)?;
        if let [only] = &mut select.order_by[..]
            && starts_with_all
            && only.expr.as_name().is_some()
        {
            only.expr = Expr::identifier("ALL");
            select.order_by_all = true;
        }
        if select.order_by.iter().any(|item| item.fill.is_some()) && self.eat("INTERPOLATE") {
            let item = |parser: &mut Self| {
                Ok(Interpolation { column: parser.name()?, expr: parser.after("AS", Self::expr)? })
            };
            select.interpolate = Some(if self.eat("(") { self.items_until(")", item)? } else { Vec::new() });
        }
        Ok(())
    }

    pub fn order_by_item(&mut self) -> Result<OrderByItem> {
        let directions = [("ASC", false), ("DESC", true), ("ASCENDING", false), ("DESCENDING", true)];
        Ok(OrderByItem {
            expr: self.aliased_expr()?,
            descending: self.choose(&directions).unwrap_or(false),
            nulls_first: self.choose(&[("NULLS FIRST", true), ("NULLS LAST", false)]).unwrap_or(false),
            collation: self.after("COLLATE", Self::string)?,
            fill: self.after("WITH FILL", |parser| {
                Ok(Box::new(Fill {
                    from: parser.after("FROM", Self::expr)?,
                    to: parser.after("TO", Self::expr)?,
                    step: parser.after("STEP", Self::expr)?,
                    staleness: parser.after("STALENESS", Self::expr)?,
                }))
            })?,
        })
    }

    /// `LIMIT ... BY`, then LIMIT or OFFSET and FETCH.
    fn limits(&mut self, select: &mut Select) -> Result<()> {
        let mut range = self.after("LIMIT", Self::limit_range)?;
        if self.at("BY")
            && let Some((limit, offset)) = range.take()
        {
            if select.limit_by.is_some() {
                bail!(UnsupportedMethod, "DISTINCT ON and LIMIT BY cannot be used together");
            }
            self.advance();
            let keys = if self.skip("ALL") { Vec::new() } else { self.list(Self::aliased_expr)? };
            select.limit_by = Some(LimitBy { limit, offset, keys });
            range = self.after("LIMIT", Self::limit_range)?;
        }
        if let Some((limit, offset)) = range {
            select.offset = offset;
            select.with_ties |= self.eat("WITH TIES");
            return Self::set_limit(select, limit);
        }
        select.offset = self.after("OFFSET", Self::expr)?;
        if select.offset.is_some() {
            self.eat_any(&["ROWS", "ROW"]);
        }
        if self.skip("FETCH FIRST") || self.skip("FETCH NEXT") {
            let limit = if self.at_any(&["ROWS", "ROW"]) { Expr::literal(1u8) } else { self.expr()? };
            let ties =
                self.eat_any(&["ROWS", "ROW"]).then(|| self.choose(&[("ONLY", false), ("WITH TIES", true)]));
            select.with_ties = ties.flatten().ok_or_else(|| self.unexpected())?;
            Self::set_limit(select, limit)?;
        }
        Ok(())
    }

    fn set_limit(select: &mut Select, limit: Expr) -> Result<()> {
        if select.limit.replace(limit).is_some() {
            bail!(TopAndLimitTogether, "TOP and LIMIT cannot be used together");
        }
        Ok(())
    }

    /// `limit`, `limit OFFSET offset` or `offset, limit`.
    fn limit_range(&mut self) -> Result<(Expr, Option<Expr>)> {
        let first = self.aliased_expr()?;
        if self.eat(",") {
            Ok((self.aliased_expr()?, Some(first)))
        } else {
            Ok((first, self.after("OFFSET", Self::aliased_expr)?))
        }
    }
}
