//! Plans each aggregation onto our own operator, and decides whether it may use the partial aggregate cache.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Aggregate, Expr, Extension, FetchType, LogicalPlan, SkipType, Sort, UserDefinedLogicalNode,
    UserDefinedLogicalNodeCore, lit,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::TryStreamExt;
use hothouse_context::ExecutionContext;
use hothouse_core::{Result, Settings, bail};
use hothouse_execution::aggregation::{
    AggregateSpec, AggregationExec, AggregationJob, Input, Phase, WantedGroups,
};
use hothouse_execution::distributed_scan::DistributedScanExec;
use hothouse_execution::filter::Filter;
use hothouse_execution::incremental::{Feed, IncrementalScan, Planned, Request, refusal};
use hothouse_execution::operators::passes_every_row;
use hothouse_execution::row_transforms::RowTransform;
use hothouse_execution::{guards, session};

use crate::incremental::Chain;
use crate::provider::{FilteredScan, Provider};

/// Replaces each `Aggregate` of an optimized plan with an extension node, which [`AggregationPlanner`] plans.
pub fn wrap_aggregates(plan: LogicalPlan, settings: &Settings) -> Result<LogicalPlan> {
    let claim = |plan| match plan {
        LogicalPlan::Aggregate(aggregate) => {
            let is_leaf = chain_below(&aggregate).is_some();
            Ok(Transformed::yes(LogicalPlan::Extension(Extension {
                node: Arc::new(Node { aggregate, is_leaf, wanted: None }),
            })))
        }
        other if settings.enable_group_by_top_k_optimization => limit_groups(other),
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up(claim)?.data)
}

/// Tells an aggregation right below a LIMIT, or a sort with one, how few of its groups are needed.
fn limit_groups(plan: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    let (count, order) = match &plan {
        LogicalPlan::Sort(Sort { expr, fetch, .. }) => (*fetch, expr.first().cloned()),
        LogicalPlan::Limit(limit) => match (limit.get_skip_type()?, limit.get_fetch_type()?) {
            (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                (fetch.map(|fetch| fetch.saturating_add(skip)), None)
            }
            _ => (None, None),
        },
        _ => (None, None),
    };
    let Some(count @ 1..) = count else { return Ok(Transformed::no(plan)) };
    let wanted =
        WantedGroups { count, key: None, descending: order.as_ref().is_some_and(|order| !order.asc) };
    plan.map_children(|input| pass_down(input, wanted, order.as_ref().map(|order| order.expr.clone())))
}

fn pass_down(
    plan: LogicalPlan,
    wanted: WantedGroups,
    order: Option<Expr>,
) -> PlanResult<Transformed<LogicalPlan>> {
    let position = |order: Expr| plan.schema().maybe_index_of_column(order.unalias().try_as_col()?);
    let key = match order.clone().map(position) {
        Some(None) => return Ok(Transformed::no(plan)),
        key => key.flatten(),
    };
    let order = match &plan {
        LogicalPlan::Projection(step) if !step.expr.iter().any(Expr::is_volatile) => {
            key.map(|key| step.expr[key].clone())
        }
        _ if passes_every_row(&plan) => order,
        LogicalPlan::Extension(Extension { node }) => {
            let has_key = |node: &&Node| key.unwrap_or(0) < node.aggregate.group_expr.len();
            let Some(node) = node.as_any().downcast_ref().filter(has_key) else {
                return Ok(Transformed::no(plan));
            };
            let node = Arc::new(Node { wanted: Some(WantedGroups { key, ..wanted }), ..node.clone() });
            return Ok(Transformed::yes(LogicalPlan::Extension(Extension { node })));
        }
        _ => return Ok(Transformed::no(plan)),
    };
    plan.map_children(|input| pass_down(input, wanted, order.clone()))
}

/// The original `Aggregate`, if `node` was made by [`wrap_aggregates`].
pub fn unwrap_aggregate(node: &LogicalPlan) -> Option<LogicalPlan> {
    let LogicalPlan::Extension(Extension { node }) = node else { return None };
    node.as_any().downcast_ref().map(|Node { aggregate, .. }| LogicalPlan::Aggregate(aggregate.clone()))
}

fn chain_below(aggregate: &Aggregate) -> Option<Chain<'_>> {
    Chain::below(&aggregate.input, |_| false)
        .or_else(|| Chain::cacheable_below(&aggregate.input, unwrap_aggregate))
}

/// Whether an aggregation reads what another one gives.
fn is_over_groups(plan: &LogicalPlan) -> bool {
    unwrap_aggregate(plan).is_some() || matches!(plan.inputs()[..], [input] if is_over_groups(input))
}

pub struct AggregationPlanner(pub ExecutionContext);

impl AggregationPlanner {
    async fn job(
        &self,
        planner: &dyn PhysicalPlanner,
        session: &dyn Session,
        aggregate: &Aggregate,
        input: Option<&Arc<dyn ExecutionPlan>>,
    ) -> Result<AggregationJob> {
        let Aggregate { group_expr, aggr_expr, schema, .. } = aggregate;
        let spec = AggregateSpec::new(
            aggregate.input.schema().inner().clone(),
            group_expr,
            aggr_expr,
            schema.as_arrow(),
        )?;
        let (spec, note) = (Arc::new(spec), |reason| self.0.progress.note_partial_aggregate_limit(reason));
        let job = |input, transforms: Vec<_>, uses_cache| AggregationJob {
            context: self.0.clone(),
            spec: spec.clone(),
            transforms: transforms.into(),
            input,
            phase: Phase::Whole,
            uses_cache,
            wanted: None,
        };
        if let Some(plan) = input {
            if !is_over_groups(&aggregate.input) {
                note(
                    "an aggregation reads a union, a sort, a window or non-deterministic function, or a join that is large or keeps unmatched rows of its small side",
                );
            }
            return Ok(job(Input::Plan(plan.clone()), Vec::new(), false));
        }
        let Some(chain) = chain_below(aggregate) else { bail!(LogicalError, "An aggregation has no input") };
        let (provider, FilteredScan { request, condition, width }) = Provider::of(chain.scan)?;
        let (context, mut joined) = (provider.context(), Vec::new());
        for small_side in chain.joins().map(|join| &join.left).collect::<Vec<_>>() {
            joined.push(self.collect(planner, session, small_side).await?);
        }
        let steps = chain.transforms(joined.into_iter())?;
        let (schema, plain_steps) = (request.schema.clone(), steps.clone());
        let filter = || Filter::new(&condition.unwrap_or(lit(true)), &schema, width);
        let after = |filter: Filter| [vec![RowTransform::Filter(filter.into())], plain_steps].concat();
        let is_volatile = chain.is_volatile() || group_expr.iter().chain(aggr_expr).any(Expr::is_volatile);
        let reason = refusal(&context.settings)
            .or(is_volatile.then_some("a non-deterministic function comes before the aggregation"))
            .or((request.columns.is_empty() && !request.is_final)
                .then_some("counting all rows reads only footers"));
        let is_local = !DistributedScanExec::may_distribute(session, context);
        let feed = if reason.is_none() { provider.feed(request.clone(), is_local).await? } else { None };
        match feed {
            Some(Feed::Files { scan, .. })
                if DistributedScanExec::should_distribute(session, context, &scan) =>
            {
                let scan = DistributedScanExec::plan(context, scan, context.settings.threads())?;
                return Ok(job(Input::Plan(scan), after(filter()?), true));
            }
            Some(feed) => {
                let (context, reduction) = (context.execution.clone(), spec.reduction());
                if let Planned::Cached(scan) =
                    IncrementalScan::plan(Request { context, feed, width, steps, reduction }).await?
                {
                    return Ok(job(Input::Cached(scan), Vec::new(), false));
                }
            }
            None => note(reason.unwrap_or("it serves only MergeTree tables and Parquet files")),
        }
        let filter = filter()?;
        let rows = provider.unfiltered(session, request, Some(&filter)).await?;
        Ok(job(Input::Plan(rows), after(filter), false))
    }

    async fn collect(
        &self,
        planner: &dyn PhysicalPlanner,
        session: &dyn Session,
        plan: &LogicalPlan,
    ) -> Result<Vec<RecordBatch>> {
        let plan = guards::unshare_strings(&self.0, planner.create_physical_plan(plan, session).await?)?;
        session::execute(plan, session.task_ctx()).try_collect().await
    }
}

#[async_trait]
impl ExtensionPlanner for AggregationPlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> PlanResult<Option<Arc<dyn ExecutionPlan>>> {
        let Some(Node { aggregate, wanted, .. }) = node.as_any().downcast_ref() else { return Ok(None) };
        let job = self.job(planner, session, aggregate, inputs.first()).await?;
        Ok(Some(AggregationExec::plan(AggregationJob { wanted: *wanted, ..job })))
    }
}

/// An `Aggregate` as an extension node. Over a [`Chain`] it is a leaf, since it plans and runs those steps itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Node {
    aggregate: Aggregate,
    is_leaf: bool,
    wanted: Option<WantedGroups>,
}

impl UserDefinedLogicalNodeCore for Node {
    fn name(&self) -> &str {
        "Aggregation"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        if self.is_leaf { Vec::new() } else { vec![&self.aggregate.input] }
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.aggregate.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Aggregation")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> PlanResult<Self> {
        let mut aggregate = self.aggregate.clone();
        aggregate.input = inputs.pop().map_or(aggregate.input, Arc::new);
        Ok(Self { aggregate, ..*self })
    }
}
