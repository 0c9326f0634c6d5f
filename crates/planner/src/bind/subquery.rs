//! Subqueries in expressions: scalar and EXISTS.
//!
//! An uncorrelated subquery runs during binding and becomes a constant. One whose WHERE refers to the outer query
//! becomes a join.

use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::JoinType;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr as PlanExpr, ident, lit, when};
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{Batches, ExecutionContext, stream_source};
use hothouse_core::{DataType, Error, Result, bail, err};
use hothouse_execution::operators::LimitBy;
use hothouse_functions::{self as functions, TypedExpr};
use hothouse_sql::{Query, QueryBody, Visitor};
use parking_lot::Mutex;

use super::environment::Definition;
use super::rows::{JoinSpec, Rows, name_of, project};
use super::scan::{numbered_columns, with_names};
use super::scope::{Correlated, DeferredStep, Scope};
use super::{Binder, Environment, Relation, bind};
use crate::planner::Planner;
use crate::{Delivery, QueryContext, ScanRequest, Table, TableColumn};

fn more_than_one_row() -> Error {
    err!(IncorrectResultOfScalarSubquery, "Scalar subquery returned more than one row")
}

impl Scope<'_> {
    pub(super) fn scalar_subquery(&mut self, query: &Query) -> Result<TypedExpr> {
        if let Some(known) = self.subqueries.scalars.get(query).filter(|_| self.lambdas.is_empty()) {
            return Ok(known.clone());
        }
        let mut relation = self.bind_subquery(query)?;
        let value = self.as_one_value(&relation)?;
        let bound = if relation.correlation.is_empty() {
            let is_one_tuple =
                relation.columns.len() == 1 && matches!(value.data_type.values(), DataType::Tuple(_));
            relation.columns = vec![super::Named { name: String::new(), value }];
            let scalar = self.run_scalar(relation)?;
            scalar.retyped(scalar.data_type.nullable_if(is_one_tuple))
        } else if value.data_type.nullable().is_nullable() {
            let data_type = value.data_type.nullable();
            self.defer(
                DeferredStep::Subquery(Box::new(Correlated { relation, value: Some(value) })),
                data_type,
            )
        } else {
            return Err(Error::unsupported(format_args!(
                "A correlated subquery of type {}",
                value.data_type
            )));
        };
        self.subqueries.scalars.insert(query.clone(), bound.clone());
        Ok(bound)
    }

    fn run_scalar(&self, mut relation: Relation) -> Result<TypedExpr> {
        if relation.constant_row()?.is_none() {
            relation.limit(0, Some(2))?;
        }
        let rows = self.binder.collect(&self.environment.context, &relation)?;
        let data_type = &relation.columns[0].value.data_type;
        let stays_plain = data_type.is_composite() || data_type.is_low_cardinality();
        match rows.num_rows() {
            0 if data_type.nullable().is_nullable() => TypedExpr::default_of(data_type.nullable()),
            0 => bail!(
                IncorrectResultOfScalarSubquery,
                "Scalar subquery returned no row, and {data_type} cannot be NULL"
            ),
            1 => TypedExpr::from_array(rows.column(0), data_type.nullable_if(!stays_plain)),
            _ => Err(more_than_one_row()),
        }
    }

    /// Several columns make a tuple, named after them.
    fn as_one_value(&self, relation: &Relation) -> Result<TypedExpr> {
        if let [only] = &relation.columns[..] {
            return Ok(only.value.clone());
        }
        let mut elements: Vec<(String, DataType)> = Vec::new();
        for (position, column) in relation.columns.iter().enumerate() {
            let is_taken = elements.iter().any(|(name, _)| *name == column.name);
            let name = if is_taken { format!("{}_{position}", column.name) } else { column.name.clone() };
            elements.push((name, column.value.data_type.clone()));
        }
        Ok(self.call("tuple", relation.values())?.retyped(DataType::named_tuple(elements)))
    }

    pub(super) fn exists(&mut self, query: &Query) -> Result<TypedExpr> {
        if let Some(known) = self.subqueries.exists.get(query).filter(|_| self.lambdas.is_empty()) {
            return Ok(known.clone());
        }
        let mut simplified = query.clone();
        if let QueryBody::Select(select) = &mut simplified.body
            && select.offset.is_none()
        {
            // Neither changes whether a row exists, and both would prevent the rewrite into a join.
            select.distinct = false;
            select.limit.take_if(|limit| limit.as_literal().and_then(|limit| limit.as_u64()) > Some(0));
        }
        let mut relation = self.bind_subquery(&simplified)?;
        let bound = if relation.correlation.is_empty() {
            relation.limit(0, Some(1))?;
            relation.columns = vec![super::Named { name: String::new(), value: TypedExpr::literal(1u8)? }];
            TypedExpr::literal(self.binder.collect(&self.environment.context, &relation)?.num_rows())?
        } else if relation.is_one_group {
            if simplified.first_select().having.is_some() {
                return Err(Error::unsupported("A correlated EXISTS with HAVING and no GROUP BY"));
            }
            TypedExpr::literal(1u8)?
        } else {
            self.defer(
                DeferredStep::Subquery(Box::new(Correlated { relation, value: None })),
                DataType::UInt8,
            )
        };
        self.subqueries.exists.insert(query.clone(), bound.clone());
        Ok(bound)
    }

    /// The subquery also sees this SELECT's aliases, lambda parameters and columns.
    pub(super) fn bind_subquery(&mut self, query: &Query) -> Result<Relation> {
        let mut environment = self.environment.clone();
        for (alias, definition) in self.aliases.0.iter().filter(|(alias, _)| !self.is_expanding(alias)) {
            environment.define(alias, Definition::Expression(definition.clone()));
        }
        for (name, value) in
            self.lambdas.iter().filter(|frame| !frame.is_hidden).flat_map(|frame| &frame.parameters)
        {
            environment.define(name, Definition::Value(value.clone()));
        }
        environment.outer = Some(Rc::new(self.sources.clone()));
        self.binder.subquery(&environment, query)
    }

    /// Adds `column`, the value of a correlated subquery for each row.
    pub(super) fn join_subquery(
        &self,
        rows: &mut Rows,
        subquery: &Correlated,
        column: &TypedExpr,
    ) -> Result<()> {
        let Relation { rows: inner, correlation, .. } = &subquery.relation;
        let exprs = correlation.iter().chain(subquery.value.iter().map(|value| &value.expr));
        for used in exprs.flat_map(PlanExpr::column_refs).filter(|used| !inner.has(&used.name)) {
            self.provide(rows, &PlanExpr::Column(used.clone()))?;
        }
        let (mut inner, filter) = (Rows::from(inner.plan.clone()), conjunction(correlation.iter().cloned()));
        let Some(value) = &subquery.value else {
            let kept: Vec<_> = rows.plan.schema().columns().into_iter().map(PlanExpr::Column).collect();
            rows.join(inner, JoinSpec::filtered(JoinType::LeftMark, filter))?;
            let mark = functions::from_condition(ident("mark"), false).expr.alias(name_of(column));
            return rows.then(|plan| project(plan, kept.into_iter().chain([mark]).collect()));
        };
        let is_matched = self.binder.new_column("matched", DataType::Bool);
        inner.extend(vec![lit(true).alias(name_of(&is_matched))])?;
        let number = self.number_rows(rows)?;
        rows.join(inner, JoinSpec::filtered(JoinType::Left, filter))?;
        rows.apply(LimitBy {
            on_excess: Some(more_than_one_row()),
            ..LimitBy::first(vec![name_of(&number)])
        })?;
        // The value may use the outer row, so it is computed after the join.
        rows.extend(vec![when(is_matched.expr, value.expr.clone()).end()?.alias(name_of(column))])
    }
}

impl Binder {
    /// Binds a subquery of any kind. The query cache may answer one that refers to nothing outside itself.
    pub(super) fn subquery(&self, outside: &Environment, query: &Query) -> Result<Relation> {
        let environment = outside.for_subquery()?;
        let mut relation = self.query(&environment, query)?;
        let own = environment.with_settings(&query.last_select().settings)?;
        let stands_alone = || {
            let sees_outer_constants = outside
                .outer
                .iter()
                .flat_map(|outer| &outer.columns)
                .any(|column| column.value.is_constant() && column.table.is_some());
            relation.correlation.is_empty()
                && !sees_outer_constants
                && !outside.is_used_by(|search| search.query(query))
        };
        if own.context.settings.use_query_cache && relation.rows.totals.is_none() && stands_alone() {
            self.check_access(&own.context)?;
            if let Some(result) = self.wait(own.context.host.subquery(&own.context, query))? {
                let header = result.header.clone();
                let table = CachedSubquery {
                    columns: numbered_columns(&header),
                    query: query.clone(),
                    rows: Mutex::new(Some(result.into_rows())),
                };
                relation = with_names(self.scan(&own, "subquery", Arc::new(table), false)?, &header);
            }
        }
        Ok(relation)
    }
}

/// The rows of a subquery, as they come from the query cache or pass into it.
struct CachedSubquery {
    columns: Vec<TableColumn>,
    query: Query,
    /// Taken by the first scan. A later one, as for totals, runs the subquery again.
    rows: Mutex<Option<Batches>>,
}

impl std::fmt::Debug for CachedSubquery {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("CachedSubquery")
    }
}

#[async_trait]
impl Table for CachedSubquery {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let first = self.rows.lock().take();
        let rows = match first {
            Some(rows) => rows,
            None => {
                Planner::new(context)?
                    .run(bind(context, &self.query).await?.plan()?, Delivery::Streamed)
                    .await?
            }
        };
        let (rows, schema) = (Mutex::new(Some(rows)), request.schema.clone());
        // Whatever was read for these rows is counted already.
        let uncounted = ExecutionContext {
            progress: Arc::default(),
            events: Default::default(),
            ..context.execution.clone()
        };
        stream_source(&uncounted, schema, 1, move |_| {
            let request = request.clone();
            let rows = futures::stream::iter(rows.lock().take()).flatten();
            rows.and_then(move |batch| std::future::ready(request.project(&batch))).boxed()
        })
    }
}
