//! One SELECT, clause by clause, in the order in which they run.

use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{BinaryExpr, Expr as PlanExpr, ExprSchemable, Operator, lit};
use hothouse_core::{DataType, Error, Result, bail};
use hothouse_execution::operators::{LimitBy, SizeLimit};
use hothouse_functions::{self as functions, TypedExpr};
use hothouse_sql::{Expr, ExprKind, FromItem, GroupBy, OrderByItem, Select, TableSource};
use itertools::Itertools;

use super::rows::{Rows, names_of};
use super::scope::{Aliases, DeferredStep, Place, Scope};
use super::{Binder, Environment, Named, Relation};

/// The bound expressions of the clauses that run after aggregation.
pub(super) struct Outputs {
    pub columns: Vec<Named>,
    pub order: Vec<(TypedExpr, OrderByItem)>,
    pub limit_keys: Vec<TypedExpr>,
}

impl Outputs {
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut TypedExpr> {
        let columns = self.columns.iter_mut().map(|column| &mut column.value);
        columns.chain(self.order.iter_mut().map(|(key, _)| key)).chain(&mut self.limit_keys)
    }
}

impl Binder {
    pub(super) fn select(&self, environment: &Environment, select: &Select) -> Result<Relation> {
        let mut environment = environment.with_settings(&select.settings)?;
        environment.define_with_clause(select);
        let mut scope = Scope::new(self, environment);
        scope.aliases = Aliases::collect(|collector| select.walk(collector))?;
        scope.define_windows(&select.windows)?;
        scope.select(select)
    }
}

impl Scope<'_> {
    fn select(&mut self, select: &Select) -> Result<Relation> {
        self.settings().check_use(|| clauses_of(select))?;
        let mut rows = self.bind_from(select)?;
        let has_sets = !matches!(select.group_by, None | Some(GroupBy::All | GroupBy::Keys(_)));
        if select.from.is_some() && (has_sets || select.with_totals) {
            // A subquery's constant must become a column, since some output rows lack its value.
            rows.compute(self.binder, self.sources.columns.iter_mut().map(|column| &mut column.value))?;
        }
        let results = self.expand(&select.columns)?;
        if results.is_empty() {
            bail!(EmptyListOfColumnsQueried, "The query selects no column");
        }
        let mut correlation = self.bind_where(&mut rows, select)?;

        if let Some(group_by) = &select.group_by {
            self.bind_group_by(group_by, &results)?;
        }
        let mut outputs = self.at(Place::Result, |scope| scope.bind_outputs(select, &results))?;
        let having = self.condition(select.having.as_ref(), Place::Groups("HAVING"))?;
        let qualify = self.condition(select.qualify.as_ref(), Place::Result)?;
        // A subquery's LIMIT is reported past an aggregation, if no other follows.
        let before_inner_limit = rows.before_limit.clone();
        if self.aggregation.is_present {
            correlation = self.group_by_correlation(correlation, &rows)?;
            self.aggregate(&mut rows, having, select.with_totals)?;
        } else if select.with_totals {
            return Err(Error::unsupported("WITH TOTALS without aggregation"));
        } else {
            self.filter(&mut rows, having)?;
        }

        if outputs.columns.iter().any(|column| self.is_correlated(&column.value.expr)) {
            correlation.push(lit(true));
        }

        let before_windows = rows.plan.schema().fields().len();
        self.provide_steps(&mut rows, 0, |step| matches!(step, DeferredStep::Window(_)))?;
        let has_windows = rows.plan.schema().fields().len() > before_windows;
        if !correlation.is_empty()
            && (has_windows
                || select.distinct
                || select.limit_by.is_some()
                || select.limit.is_some()
                || select.offset.is_some())
        {
            return Err(Error::unsupported(
                "A correlated subquery with DISTINCT, LIMIT or a window function",
            ));
        }
        self.filter(&mut rows, qualify)?;
        let keys = outputs.order.iter().map(|(key, _)| key).chain(&outputs.limit_keys);
        let columns_of = |value: &TypedExpr| {
            value.expr.column_refs().into_iter().sorted().cloned().map(PlanExpr::Column).collect_vec()
        };
        let results_use = outputs.columns.iter().flat_map(|column| columns_of(&column.value));
        let used = keys.flat_map(columns_of).chain(results_use.filter(|column| !self.is_correlated(column)));
        // Rows are multiplied first, so that each has its own value of a function such as `rand`.
        let (elements, others): (Vec<_>, Vec<_>) = used.partition(|column| self.is_array_join(column));
        elements.iter().try_for_each(|column| self.provide(&mut rows, column))?;
        if !self.aggregation.is_present {
            self.provide_steps(&mut rows, 0, DeferredStep::is_array_join)?;
        }
        others.iter().try_for_each(|column| self.provide(&mut rows, column))?;
        if select.distinct {
            self.distinct(&mut rows, &mut outputs)?;
            rows.limit_size(SizeLimit::of_distinct(self.settings()))?;
        }
        self.sort_and_limit(&mut rows, &mut outputs, select)?;
        rows.before_limit = rows.before_limit.or(before_inner_limit);
        outputs.columns.truncate(results.len());
        let is_one_group = self.aggregation.is_present && select.group_by.is_none();
        Ok(Relation { rows, columns: outputs.columns, correlation, is_one_group })
    }

    /// Returns the conditions that refer to the outer query.
    fn bind_where(&mut self, rows: &mut Rows, select: &Select) -> Result<Vec<PlanExpr>> {
        let reads_a_table =
            select.from.as_ref().is_some_and(|from| !matches!(from.table.source, TableSource::Subquery(_)));
        if select.prewhere.is_some() && !reads_a_table {
            bail!(IllegalPrewhere, "PREWHERE needs a table to read from");
        }
        let mut correlation = Vec::new();
        for (clause, filter) in [("PREWHERE", &select.prewhere), ("WHERE", &select.filter)] {
            let first_step = self.deferred_count();
            let conditions =
                self.condition(filter.as_ref(), Place::Input(clause))?.map(split_conjunction_owned);
            if clause == "PREWHERE" && self.deferred[first_step..].iter().any(|own| own.step.is_array_join())
            {
                bail!(IllegalPrewhere, "PREWHERE cannot call arrayJoin");
            }
            self.provide_steps(rows, first_step, DeferredStep::is_array_join)?;
            let (outer, own): (Vec<_>, Vec<_>) =
                conditions.into_iter().flatten().partition(|condition| self.is_correlated(condition));
            // Conditions that need no step of their own go first, where they can reach the scan.
            let (plain, others): (Vec<_>, Vec<_>) =
                own.into_iter().partition(|condition| rows.covers(condition));
            for condition in others.iter().filter(|condition| self.needs_all_rows(condition)) {
                self.provide(rows, condition)?;
            }
            self.filter(rows, conjunction(plain))?;
            self.filter(rows, conjunction(others))?;
            correlation.extend(outer);
        }
        Ok(correlation)
    }

    fn is_correlated(&self, condition: &PlanExpr) -> bool {
        let Some(outer) = &self.environment.outer else { return false };
        let used = condition.column_refs();
        outer
            .columns
            .iter()
            .any(|column| column.value.expr.try_as_col().is_some_and(|column| used.contains(column)))
    }

    /// Decorrelates an aggregate: groups by each inner value that is compared with the outer row.
    fn group_by_correlation(&mut self, correlation: Vec<PlanExpr>, rows: &Rows) -> Result<Vec<PlanExpr>> {
        let unsupported =
            || Error::unsupported("A correlated subquery that aggregates under anything but equalities");
        let mut regrouped = Vec::new();
        for condition in correlation {
            let PlanExpr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = condition else {
                return Err(unsupported());
            };
            let (inner, outer) = if rows.covers(&left) { (*left, *right) } else { (*right, *left) };
            let mixes_sides = outer.column_refs().iter().any(|column| rows.has(&column.name));
            if inner.get_type(rows.plan.schema()).is_err() || mixes_sides {
                return Err(unsupported());
            }
            regrouped.push(self.add_hidden_key(TypedExpr::new(inner, DataType::Nothing)).expr.eq(outer));
        }
        Ok(regrouped)
    }

    fn condition(&mut self, expr: Option<&Expr>, place: Place) -> Result<Option<PlanExpr>> {
        expr.map(|expr| functions::condition(self.at(place, |scope| scope.bind(expr))?)).transpose()
    }

    fn filter(&self, rows: &mut Rows, condition: Option<PlanExpr>) -> Result<()> {
        let Some(condition) = condition else { return Ok(()) };
        self.provide(rows, &condition)?;
        rows.filter(condition)
    }

    fn bind_outputs(&mut self, select: &Select, results: &[Expr]) -> Result<Outputs> {
        let mut columns = Vec::new();
        for expr in results {
            let (name, value) = (self.result_name(expr), self.bind(expr)?);
            if value.data_type == DataType::Nothing {
                bail!(IllegalTypeOfArgument, "The result column {name} has the type Nothing");
            }
            columns.push(Named { name, value });
        }
        // INTERPOLATE may read columns that are not selected. They are dropped after it.
        let mut read = Vec::new();
        for expr in select.interpolate.iter().flatten().filter_map(|item| item.expr.as_ref()) {
            expr.for_each_expr(|part| read.extend(part.as_name().map(str::to_owned)));
        }
        for name in read.into_iter().filter(|_| !select.distinct) {
            if columns.iter().all(|column| column.name != name)
                && let Some(value) = self.resolve(std::slice::from_ref(&name))?
            {
                columns.push(Named { name, value });
            }
        }
        let mut order = Vec::new();
        for item in &select.order_by {
            let keys = if select.order_by_all {
                results.to_vec()
            } else {
                self.positional(std::slice::from_ref(&item.expr), results)?
            };
            for expr in keys {
                let item = OrderByItem { expr, ..item.clone() };
                order.push((self.bind_order_key(&item)?, item));
            }
        }
        let limit_keys = match &select.limit_by {
            Some(limit_by) if limit_by.keys.is_empty() => self.keys_of_all(results)?,
            Some(limit_by) => self.positional(&limit_by.keys, results)?,
            None => Vec::new(),
        };
        Ok(Outputs { columns, order, limit_keys: self.bind_all(&limit_keys)? })
    }

    pub(super) fn bind_order_key(&mut self, item: &OrderByItem) -> Result<TypedExpr> {
        if item.collation.is_some() {
            return Err(Error::unsupported("ORDER BY with COLLATE"));
        }
        let key = self.bind(&item.expr)?;
        if key.data_type.holds(DataType::is_json) {
            return Err(Error::unsupported("ORDER BY a whole JSON document"));
        } else if key.data_type.holds(DataType::is_dynamic) {
            bail!(IllegalColumn, "Cannot sort by {}: cast it to the type that is meant", key.data_type);
        } else if !key.data_type.has_order() {
            bail!(IllegalColumn, "Cannot sort by {}, whose values are not comparable", key.data_type);
        }
        Ok(key)
    }

    /// Expands a list of keys, in which a number means the result column at that position.
    pub(super) fn positional(&mut self, keys: &[Expr], results: &[Expr]) -> Result<Vec<Expr>> {
        let mut keys = self.expand(keys)?;
        for key in
            keys.iter_mut().filter(|key| key.alias.is_none() && self.settings().enable_positional_arguments)
        {
            let number = key.as_literal().filter(|value| !matches!(value, hothouse_core::Value::Bool(_)));
            let Some(position) = number.and_then(|number| number.as_i128()) else { continue };
            let index = if position < 0 { results.len() as i128 + position } else { position - 1 };
            match usize::try_from(index).ok().and_then(|index| results.get(index)) {
                Some(result) => key.clone_from(result),
                None => bail!(
                    BadArguments,
                    "Position {position} is not among the {} result columns",
                    results.len()
                ),
            }
        }
        Ok(keys)
    }

    fn distinct(&self, rows: &mut Rows, outputs: &mut Outputs) -> Result<()> {
        rows.compute(self.binder, outputs.values_mut().filter(|value| !value.is_constant()))?;
        let keys =
            names_of(outputs.columns.iter().map(|column| &column.value).filter(|value| !value.is_constant()));
        let needs_no_more =
            names_of(outputs.values_mut().map(|value| &*value).filter(|value| !value.is_constant())) == keys;
        if keys.is_empty() {
            rows.limit(0, Some(1))
        } else if needs_no_more && !outputs.order.is_empty() {
            // The rows get sorted anyway, so all cores may share the work.
            rows.group(&keys, Vec::new())
        } else {
            rows.apply(LimitBy::first(keys))
        }
    }
}

/// For [`hothouse_core::Settings::check_use`].
fn clauses_of(select: &Select) -> Vec<String> {
    let joins = || select.from.iter().flat_map(|from| &from.joins);
    let clauses = [
        ("WITH", !select.with.is_empty()),
        ("asterisk", select.columns.iter().any(|column| matches!(column.kind, ExprKind::Asterisk(_)))),
        ("JOIN", joins().any(|item| matches!(item, FromItem::Join(_)))),
        ("ARRAY_JOIN", joins().any(|item| matches!(item, FromItem::ArrayJoin { .. }))),
        ("GROUP_BY", select.group_by.is_some()),
        ("HAVING", select.having.is_some()),
        ("ORDER_BY_ALL", select.order_by_all),
        ("WITH_FILL", select.order_by.iter().any(|item| item.fill.is_some())),
        ("LIMIT", select.limit.is_some()),
    ];
    clauses.into_iter().filter(|(_, is_there)| *is_there).map(|(clause, _)| clause.into()).collect()
}
