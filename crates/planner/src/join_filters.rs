//! Runs the small side of a join first, and gives its keys to the other side as a filter.
//!
//! The filter sinks through other joins and through aggregations to the scans, which prune by it. So
//! `part JOIN (SELECT key, avg(x) FROM lineitem GROUP BY key)` aggregates only the rows of the parts that it needs.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::{DataType as Arrow, Schema};
use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchemaRef, JoinType, NullEquality};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, TableScan,
};
use futures::TryStreamExt;
use hothouse_context::{Batches, batch, batch_bytes};
use hothouse_core::{DataType, Result};
use hothouse_execution::expr::{compile, evaluate};
use hothouse_functions::{TypedExpr, condition, in_set};
use itertools::Itertools;

use crate::QueryContext;
use crate::incremental::max_rows;
use crate::join_order::Estimator;
use crate::provider::{LARGE_TABLE, Provider};

const MAX_BUILD_ROWS: usize = 500_000;
/// The other side must read at least this many times the rows, and have this many times the keys.
const MIN_RATIO: usize = 4;
const ALLOWANCE_DIVISOR: u64 = 16;

#[async_trait]
pub trait Stages: Sync {
    /// Takes a plan that has been through this rule.
    async fn run_part(&self, plan: LogicalPlan) -> Result<Batches>;

    fn push_filters_down(&self, plan: LogicalPlan) -> Result<LogicalPlan>;
}

pub struct JoinFilters<'a> {
    pub context: &'a QueryContext,
    pub stages: &'a dyn Stages,
    pub estimator: Option<Estimator>,
}

impl JoinFilters<'_> {
    /// Takes a plan whose joins are in their final order.
    pub async fn add(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !plan.exists(|node| Ok(matches!(node, LogicalPlan::Join(_))))? {
            return Ok(plan);
        }
        let (mut inputs, mut done) = (plan.inputs().into_iter().cloned().collect_vec(), 0);
        if let LogicalPlan::Join(join) = &plan
            && self.may_pay(join)
        {
            (inputs[0], done) = (Box::pin(self.add(inputs[0].clone())).await?, 1);
            if let Some(rows) = self.collect(&inputs[0]).await? {
                inputs[1] = self.filtered(join, &rows)?;
                inputs[0] = given_rows(inputs[0].schema(), rows)?;
            }
        }
        for input in &mut inputs[done..] {
            *input = Box::pin(self.add(std::mem::take(input))).await?;
        }
        let mut inputs = inputs.into_iter();
        Ok(plan.map_children(|own| Ok(Transformed::yes(inputs.next().unwrap_or(own))))?.data)
    }

    fn may_pay(&self, join: &Join) -> bool {
        use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
        let estimate = self.estimator.as_ref().and_then(|estimator| estimator.of(&join.left));
        let rows = estimate.map(|own| own.rows as u64).or_else(|| max_rows(&join.left, |_| None));
        let Some(rows) = rows.filter(|rows| *rows <= MAX_BUILD_ROWS as u64) else { return false };
        let scans = scans_in(&join.right);
        let size = |scan: &&TableScan| Some(Provider::of(scan).ok()?.0.statistics()?.rows);
        // A dashboard keeps the states of the join's rows instead.
        let is_panel = |scan: &&TableScan| {
            Provider::of(scan).is_ok_and(|(own, _)| own.may_cache_locally() && own.has_window(&scan.filters))
        };
        matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
            && join.null_equality == NullEquality::NullEqualsNothing
            && !join.null_aware
            && !join.on.is_empty()
            && is_narrowed(&join.left)
            && scans.iter().filter_map(size).any(|probed| probed >= LARGE_TABLE.max(rows * MIN_RATIO as u64))
            && !scans.iter().any(is_panel)
    }

    /// `None` if the rows are too many after all.
    async fn collect(&self, plan: &LogicalPlan) -> Result<Option<Vec<RecordBatch>>> {
        let (mut batches, mut all) = (self.stages.run_part(plan.clone()).await?, Vec::new());
        let (mut rows, mut bytes) = (0, 0);
        while let Some(batch) = batches.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows(), bytes + batch_bytes(&batch) as u64);
            if rows > MIN_RATIO * MAX_BUILD_ROWS
                || bytes > self.context.memory.allowance() / ALLOWANCE_DIVISOR
            {
                return Ok(None);
            }
            all.push(batch);
        }
        Ok(Some(all))
    }

    /// The join's other side, with only the keys of `rows`.
    fn filtered(&self, join: &Join, rows: &[RecordBatch]) -> Result<LogicalPlan> {
        let (mut plan, functions) = (join.right.clone(), self.context.function_context());
        let empty = [RecordBatch::new_empty(Arc::new(Schema::clone(join.left.schema().as_arrow())))];
        for (build, probe) in
            join.on.iter().filter(|(build, probe)| !build.is_volatile() && !probe.is_volatile())
        {
            let form = probe.get_type(join.right.schema())?;
            let (Some(data_type), true) = (plain_type(&form), build.get_type(join.left.schema())? == form)
            else {
                continue;
            };
            let key = compile(build, join.left.schema())?;
            let keys: Vec<ArrayRef> =
                rows.iter().chain(&empty).map(|rows| evaluate(&key, rows)).try_collect()?;
            let keys = concat(&keys.iter().map(|keys| keys as &dyn Array).collect_vec())?;
            let probe = TypedExpr::new(probe.clone(), data_type.nullable());
            let filter: Expr = condition(in_set("in", probe, &keys, &data_type.nullable(), &functions)?)?;
            plan = LogicalPlan::Filter(Filter::try_new(filter, plan)?).into();
        }
        self.stages.push_filters_down(Arc::unwrap_or_clone(plan))
    }
}

/// A plan of rows that have been counted as read already. Its limit says how many they are.
fn given_rows(schema: &DFSchemaRef, rows: Vec<RecordBatch>) -> Result<LogicalPlan> {
    let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
    let count = rows.iter().map(RecordBatch::num_rows).sum();
    let plain = Arc::new(Schema::new(fields.collect_vec()));
    let rows =
        rows.iter().map(|rows| batch(&plain, rows.columns().to_vec(), rows.num_rows())).try_collect()?;
    let source = provider_as_source(Arc::new(MemTable::try_new(plain, vec![rows])?));
    let scan =
        LogicalPlanBuilder::scan_with_filters_fetch("joined_rows", source, None, Vec::new(), Some(count))?
            .build()?;
    let named = scan.schema().columns().into_iter().zip(schema.columns());
    let exprs =
        named.map(|(own, wanted)| Expr::from(own).alias_qualified(wanted.relation, wanted.name)).collect();
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, scan.into())?))
}

/// A type whose values are equal where these are.
fn plain_type(form: &Arrow) -> Option<DataType> {
    match form {
        Arrow::BinaryView => Some(DataType::String),
        Arrow::FixedSizeBinary(length) => Some(DataType::FixedString(*length as usize)),
        _ => form
            .is_integer()
            .then(|| DataType::integer(form.is_signed_integer(), form.primitive_width().unwrap_or(8))),
    }
}

fn scans_in(plan: &LogicalPlan) -> Vec<&TableScan> {
    match plan {
        LogicalPlan::TableScan(scan) => vec![scan],
        _ => plan.inputs().into_iter().flat_map(scans_in).collect(),
    }
}

/// A whole table is likely to have every key.
fn is_narrowed(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::TableScan(scan) => !scan.filters.is_empty() || scan.fetch.is_some(),
        LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::Union(_) => true,
        _ => plan.inputs().into_iter().any(is_narrowed),
    }
}
