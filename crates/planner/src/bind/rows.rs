//! A plan under construction, and the relation that it ends up as.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arrow::array::RecordBatch;
use datafusion::common::{JoinConstraint, JoinType, NullEquality};
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, Union, ident, lit,
};
use hothouse_core::{Error, Header, NamedType, Result};
use hothouse_execution::guards::hide_huge_constants;
use hothouse_execution::operators::{self, Operator, SizeLimit};
use hothouse_functions::TypedExpr;
use itertools::Itertools;

use super::Binder;

#[derive(Clone, Debug)]
pub struct Named {
    pub name: String,
    pub value: TypedExpr,
}

/// A bound query.
#[derive(Clone, Debug)]
pub struct Relation {
    pub(super) rows: Rows,
    /// Expressions over `rows`.
    pub columns: Vec<Named>,
    /// The conditions that correlate `rows` with the outer query, which must apply them in a join.
    pub(super) correlation: Vec<Expr>,
    /// It aggregates without keys, and so has a row also where `correlation` finds none.
    pub(super) is_one_group: bool,
}

impl Relation {
    pub(super) fn new(rows: Rows, columns: Vec<Named>) -> Self {
        Self { rows, columns, correlation: Vec::new(), is_one_group: false }
    }

    pub fn header(&self) -> Header {
        self.columns
            .iter()
            .map(|column| NamedType::new(&column.name, column.value.data_type.clone()))
            .collect()
    }

    pub(super) fn values(&self) -> Vec<TypedExpr> {
        self.columns.iter().map(|column| column.value.clone()).collect()
    }

    pub fn plan(&self) -> Result<LogicalPlan> {
        self.project(&self.rows.plan)
    }

    pub fn totals(&self) -> Result<Option<LogicalPlan>> {
        self.rows.totals.as_ref().map(|totals| self.project(totals)).transpose()
    }

    pub fn rows_before_limit(&self) -> Option<Arc<AtomicU64>> {
        self.rows.before_limit.clone()
    }

    pub fn limit(&mut self, offset: usize, count: Option<usize>) -> Result<()> {
        self.rows.limit(offset, count)
    }

    /// The whole result of a SELECT of constants without FROM, which needs no plan.
    pub fn constant_row(&self) -> Result<Option<RecordBatch>> {
        let is_one_row =
            matches!(&self.rows.plan, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row);
        let columns = is_one_row.then(|| self.columns.iter().map(|column| column.value.to_array()).collect());
        columns.flatten().map(|columns| self.header().batch(columns, 1)).transpose()
    }

    fn project(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let exprs = self.columns.iter().enumerate();
        project(
            plan.clone(),
            exprs.map(|(index, column)| column.value.expr.clone().alias(format!("_{index}"))).collect(),
        )
    }
}

#[derive(Clone, Debug)]
pub(super) struct Rows {
    pub plan: LogicalPlan,
    /// The row of WITH TOTALS. It gains the same columns as `plan`, but is not filtered or sorted.
    pub totals: Option<LogicalPlan>,
    pub before_limit: Option<Arc<AtomicU64>>,
}

impl From<LogicalPlan> for Rows {
    fn from(plan: LogicalPlan) -> Self {
        Self { plan, totals: None, before_limit: None }
    }
}

impl Rows {
    pub fn one() -> Result<Self> {
        Ok(LogicalPlanBuilder::empty(true).build()?.into())
    }

    pub fn has(&self, column: &str) -> bool {
        self.plan.schema().has_column_with_unqualified_name(column)
    }

    /// Whether `expr` needs only columns that these rows have.
    pub fn covers(&self, expr: &Expr) -> bool {
        expr.column_refs().iter().all(|column| self.has(&column.name))
    }

    /// Changes the plan, but not the totals.
    pub fn then(&mut self, step: impl FnOnce(LogicalPlan) -> Result<LogicalPlan>) -> Result<()> {
        self.plan = step(std::mem::take(&mut self.plan))?;
        Ok(())
    }

    pub fn then_with_totals(&mut self, step: impl Fn(LogicalPlan) -> Result<LogicalPlan>) -> Result<()> {
        self.totals = self.totals.take().map(&step).transpose()?;
        self.then(step)
    }

    pub fn apply(&mut self, operator: impl Operator) -> Result<()> {
        self.then(|plan| operators::apply(Arc::new(operator), vec![plan]).map_err(Error::from))
    }

    pub fn limit_size(&mut self, limit: SizeLimit) -> Result<()> {
        if limit.is_set() { self.apply(limit) } else { Ok(()) }
    }

    /// Adds a column for each aliased expression.
    pub fn extend(&mut self, added: Vec<Expr>) -> Result<()> {
        if added.is_empty() {
            return Ok(());
        }
        self.then_with_totals(|plan| {
            let kept = plan.schema().columns().into_iter().map(Expr::Column);
            project(plan, kept.chain(added.iter().cloned()).collect())
        })
    }

    /// Drops all other columns.
    pub fn narrow(&mut self, columns: &[String]) -> Result<()> {
        self.then_with_totals(|plan| project(plan, columns.iter().map(ident).collect()))
    }

    /// Turns each value that is not a column yet into one. Equal values share a column.
    pub fn compute<'a>(
        &mut self,
        binder: &Binder,
        values: impl IntoIterator<Item = &'a mut TypedExpr>,
    ) -> Result<()> {
        let mut computed: Vec<(Expr, Expr)> = Vec::new();
        for value in values.into_iter().filter(|value| value.expr.try_as_col().is_none()) {
            let known = computed.iter().position(|(expr, _)| *expr == value.expr).unwrap_or_else(|| {
                computed.push((value.expr.clone(), binder.new_column("", value.data_type.clone()).expr));
                computed.len() - 1
            });
            value.expr = computed[known].1.clone();
        }
        self.extend(
            computed.into_iter().map(|(expr, column)| expr.alias(column.qualified_name().1)).collect(),
        )
    }

    /// Computes each value into a new column of its own.
    pub fn copy(&mut self, binder: &Binder, values: &[TypedExpr]) -> Result<Vec<TypedExpr>> {
        let copies: Vec<_> =
            values.iter().map(|value| binder.new_column("", value.data_type.clone())).collect();
        self.extend(
            values.iter().zip(&copies).map(|(value, copy)| value.expr.clone().alias(name_of(copy))).collect(),
        )?;
        Ok(copies)
    }

    pub fn filter(&mut self, condition: Expr) -> Result<()> {
        let condition = hide_huge_constants(condition)?;
        self.then(|plan| {
            Filter::try_new(condition, Arc::new(plan)).map(LogicalPlan::Filter).map_err(Error::from)
        })
    }

    pub fn limit(&mut self, offset: usize, count: Option<usize>) -> Result<()> {
        // DataFusion adds the two as signed numbers.
        const MAX: usize = i64::MAX as usize / 4;
        let (offset, count) = (offset.min(MAX), count.filter(|&count| count < MAX));
        if offset == 0 && count.is_none() {
            return Ok(());
        }
        self.then(|plan| {
            LogicalPlanBuilder::from(plan)
                .limit(offset, count)
                .and_then(|plan| plan.build())
                .map_err(Error::from)
        })
    }

    /// One row for each distinct value of these columns, in any order. No other column is left.
    pub fn group(&mut self, keys: &[String], aggregates: Vec<Expr>) -> Result<()> {
        let (keys, aggregates) = (keys.iter().map(ident).collect(), for_planner(aggregates)?);
        self.then(|plan| {
            Aggregate::try_new(Arc::new(plan), keys, aggregates)
                .map(LogicalPlan::Aggregate)
                .map_err(Error::from)
        })
    }

    /// Adds the rows of `more`, which has at least the same columns.
    pub fn append(&mut self, more: LogicalPlan) -> Result<()> {
        self.then(|plan| {
            let more = project(more, plan.schema().columns().into_iter().map(Expr::Column).collect())?;
            Union::try_new_with_loose_types(vec![Arc::new(plan), Arc::new(more)])
                .map(LogicalPlan::Union)
                .map_err(Error::from)
        })
    }

    /// Joins these rows, as the probe side, with the build side `build`.
    pub fn join(&mut self, build: Self, join: JoinSpec) -> Result<()> {
        let on: Vec<_> = join.keys.into_iter().map(|(own, other)| (other.expr, own.expr)).collect();
        let filter = join.filter.map(hide_huge_constants).transpose()?;
        let filter = filter.or_else(|| (on.is_empty() && join.kind != JoinType::Inner).then(|| lit(true)));
        let nulls =
            if join.nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing };
        self.totals = None;
        self.then(|plan| {
            // DataFusion builds on its left input.
            let (left, right) = (Arc::new(build.plan), Arc::new(plan));
            let join =
                Join::try_new(left, right, on, filter, join.kind.swap(), JoinConstraint::On, nulls, false);
            join.map(LogicalPlan::Join).map_err(Error::from)
        })
    }
}

/// Left is the probe side, and right is the build side.
pub(super) struct JoinSpec {
    pub kind: JoinType,
    pub keys: Vec<(TypedExpr, TypedExpr)>,
    pub filter: Option<Expr>,
    pub nulls_match: bool,
}

impl JoinSpec {
    pub fn filtered(kind: JoinType, filter: Option<Expr>) -> Self {
        Self { kind, keys: Vec::new(), filter, nulls_match: false }
    }

    /// Compares whole rows, in which NULL equals NULL.
    pub fn on_equal_rows(kind: JoinType, left: Vec<TypedExpr>, right: Vec<TypedExpr>) -> Self {
        Self { kind, keys: left.into_iter().zip(right).collect(), filter: None, nulls_match: true }
    }
}

pub(super) fn project(plan: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Projection::try_new(for_planner(exprs)?, Arc::new(plan)).map(LogicalPlan::Projection).map_err(Error::from)
}

fn for_planner(exprs: Vec<Expr>) -> Result<Vec<Expr>> {
    exprs.into_iter().map(|expr| hide_huge_constants(expr).map_err(Error::from)).collect()
}

/// The name of a value that is a column.
pub(super) fn name_of(column: &TypedExpr) -> String {
    column.expr.qualified_name().1
}

/// The names of values that are columns, each once.
pub(super) fn names_of<'a>(columns: impl IntoIterator<Item = &'a TypedExpr>) -> Vec<String> {
    columns.into_iter().map(name_of).unique().collect()
}
