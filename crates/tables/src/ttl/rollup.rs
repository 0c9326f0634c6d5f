//! TTL … GROUP BY: adjacent expired rows that agree in the first columns of the key become one row.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use datafusion::common::DFSchema;
use datafusion::logical_expr::ident;
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::{DataType, Error, Header, NamedType, Result, bail};
use hothouse_execution::expr::{RowExpression, compile, evaluate};
use hothouse_functions::aggregate::{self, BoundCall, Groups, States};
use hothouse_functions::{FunctionKind, TypedExpr};
use hothouse_planner::{QueryContext, bind_expression, table_function_arguments};
use hothouse_sql::{Expr, Function, Query, VisitorMut};

use crate::merging::{Keyed, Keys};
use crate::spec::TableSpec;
use crate::spec::keys::TableKeys;

pub(super) struct Rollup {
    header: Header,
    keys: Arc<TableKeys>,
    /// How many columns of the sorting key make a group.
    group_columns: usize,
    /// `any` of each column, and then the calls in SET.
    aggregates: Vec<Aggregate>,
    results: Header,
    /// By column, over `results`.
    assignments: Vec<(usize, RowExpression)>,
    /// The key of the group that the last batch ended in.
    open_group: Option<Keys>,
    /// Of the last row that was given out, and of the first that came in.
    last_key: Option<Keys>,
    partition: Option<Keys>,
}

struct Aggregate {
    arguments: Vec<Arc<dyn PhysicalExpr>>,
    states: Box<dyn States>,
}

impl Rollup {
    pub async fn bind(
        context: &QueryContext,
        spec: &TableSpec,
        group_columns: usize,
        written: &[(String, Expr)],
    ) -> Result<Self> {
        let (header, functions) = (&spec.header, context.function_context());
        let (mut bound, mut results) = (Vec::new(), header.to_vec());
        for NamedType { name, data_type } in header.iter() {
            let values = if data_type.is_aggregate_state() { &DataType::String } else { data_type.values() };
            bound.push(aggregate::bind(
                "any",
                &[],
                vec![TypedExpr::new(ident(name), values.clone())],
                &functions,
            )?);
        }
        let mut assignments = Vec::<(usize, _)>::new();
        for (column, value) in written {
            let Some(position) = header.position(column) else {
                bail!(NoSuchColumnInTable, "A TTL sets the column {column}, which the table does not store");
            };
            let (mut value, mut calls) =
                (spec.expand(value)?, Calls { first_number: results.len(), found: Vec::new() });
            calls.expr(&mut value);
            if calls.found.is_empty() {
                bail!(
                    BadTtlExpression,
                    "The value that a TTL sets the column {column} to has no aggregate function"
                );
            } else if assignments.iter().any(|(other, _)| *other == position) {
                bail!(BadTtlExpression, "A TTL sets the column {column} more than once");
            }
            for call in calls.found {
                let (parameters, mut arguments) = (call.parameters.unwrap_or_default(), Vec::new());
                for argument in call.arguments.iter().filter(|argument| **argument != Expr::asterisk()) {
                    let argument = bind_expression(context, header, argument, None).await?;
                    arguments.push(TypedExpr::new(argument.expr, argument.data_type));
                }
                let parameters = table_function_arguments(context, &parameters).await?;
                let call = aggregate::bind(&call.name, &parameters, arguments, &functions)?;
                results.push(NamedType::new(result_name(results.len()), call.bound.result.clone()));
                bound.push(call);
            }
            let data_type = Some(&header[position].data_type);
            assignments.push((
                position,
                bind_expression(context, &results.clone().into(), &value, data_type).await?,
            ));
        }
        let (schema, results) = (DFSchema::try_from(header.arrow_schema())?, Header::from(results));
        let aggregate = |BoundCall { bound, arguments, .. }| {
            let arguments =
                arguments.iter().map(|argument| compile(argument, &schema)).collect::<Result<_>>()?;
            Ok(Aggregate { arguments, states: bound.create(0) })
        };
        Ok(Self {
            header: header.clone(),
            keys: TableKeys::of(context, spec).await?,
            group_columns,
            aggregates: bound.into_iter().map(aggregate).collect::<Result<_>>()?,
            results,
            assignments,
            open_group: None,
            last_key: None,
            partition: None,
        })
    }

    /// The rows that have not expired, and those of the groups that have ended.
    pub fn add(&mut self, batch: &RecordBatch, expired: &BooleanBuffer) -> Result<RecordBatch> {
        let Some(last) = batch.num_rows().checked_sub(1) else { return Ok(batch.clone()) };
        if self.partition.is_none() {
            self.partition = Some(Keys::of(&self.keys.partition, &batch.slice(0, 1))?.copied(0..1)?);
        }
        let mut keys = Keys::of(&self.keys.sorting, batch)?;
        keys.0.truncate(self.group_columns);
        let (compare, across) =
            (keys.comparator(&keys)?, self.open_group.take().map(|open| open.comparator(&keys)).transpose()?);
        let mut count = usize::from(across.is_some());
        let group = |row: usize| {
            let continues = match row {
                0 => across.as_ref().is_some_and(|compare| compare(0, 0).is_eq()),
                _ => expired.value(row - 1) && compare(row - 1, row).is_eq(),
            };
            count += usize::from(!continues);
            count - 1
        };
        let groups: Vec<_> = expired.set_indices().map(group).collect();
        let members = filter_record_batch(batch, &expired.clone().into())?;
        for Aggregate { arguments, states } in self.aggregates.iter_mut().filter(|_| !groups.is_empty()) {
            let arguments = arguments.iter().map(|argument| evaluate(argument, &members));
            states.grow(count);
            states.add(&arguments.collect::<Result<Vec<_>>>()?, Groups::Each(&groups))?;
        }
        self.open_group = expired.value(last).then(|| keys.copied(last..last + 1)).transpose()?;
        let ended = self.take_groups(count - usize::from(self.open_group.is_some()))?;
        let kept = filter_record_batch(batch, &(!expired).into())?;
        self.in_order(concat_batches(batch.schema_ref(), [&ended, &kept])?)
    }

    /// The row of the last group.
    pub fn finish(&mut self) -> Result<RecordBatch> {
        let ended = self.take_groups(usize::from(self.open_group.is_some()))?;
        self.in_order(ended)
    }

    fn take_groups(&mut self, count: usize) -> Result<RecordBatch> {
        if count == 0 {
            return Ok(RecordBatch::new_empty(self.header.arrow_schema()));
        }
        let result = |Aggregate { states, .. }: &mut Aggregate| {
            let values = states.finish(count)?;
            states.forget(count).map(|()| values)
        };
        let results =
            self.results.batch(self.aggregates.iter_mut().map(result).collect::<Result<_>>()?, count)?;
        let mut columns: Vec<ArrayRef> = results.columns()[..self.header.len()].to_vec();
        for (position, value) in &self.assignments {
            columns[*position] = value.evaluate(&results)?;
        }
        let rows = self.header.batch(columns, count)?;
        let partitions = Keys::of(&self.keys.partition, &rows)?;
        let compare = self.partition.as_ref().map(|own| own.comparator(&partitions)).transpose()?;
        if compare.is_some_and(|compare| (0..count).any(|row| compare(0, row).is_ne())) {
            return Err(Error::unsupported("A TTL whose SET moves a row to another partition"));
        }
        Ok(rows)
    }

    /// SET may change the columns of the key.
    fn in_order(&mut self, rows: RecordBatch) -> Result<RecordBatch> {
        let Some(last) = rows.num_rows().checked_sub(1) else { return Ok(rows) };
        let rows = Keyed::of(&self.keys.sorting, rows)?;
        let Keyed { rows, keys } = rows.take(&rows.runs()?.order)?;
        let earlier = self.last_key.replace(keys.copied(last..last + 1)?);
        if earlier
            .map(|earlier| earlier.comparator(&keys))
            .transpose()?
            .is_some_and(|compare| compare(0, 0).is_gt())
        {
            return Err(Error::unsupported(
                "A TTL whose SET moves a row far from its place in the order of the key",
            ));
        }
        Ok(rows)
    }
}

fn result_name(number: usize) -> String {
    format!("\0aggregate {number}")
}

/// Replaces the calls of aggregate functions by the names of their results.
struct Calls {
    first_number: usize,
    found: Vec<Function>,
}

impl VisitorMut for Calls {
    fn expr(&mut self, expr: &mut Expr) {
        let is_aggregate = |call: &&Function| {
            call.window.is_none()
                && hothouse_functions::find(&call.name)
                    .is_some_and(|info| info.kind == FunctionKind::Aggregate)
        };
        let Some(call) = expr.as_function().filter(is_aggregate).cloned() else { return expr.walk_mut(self) };
        expr.kind = Expr::identifier(result_name(self.first_number + self.found.len())).kind;
        self.found.push(call);
    }

    fn query(&mut self, _: &mut Query) {}
}
