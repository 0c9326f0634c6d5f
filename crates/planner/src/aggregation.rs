//! Plans each aggregation onto our own operator, and decides whether it may use the partial aggregate cache.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{
    Aggregate, Expr, Extension, LogicalPlan, TableScan, UserDefinedLogicalNode, UserDefinedLogicalNodeCore,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use hothouse_context::ExecutionContext;
use hothouse_core::Result;
use hothouse_execution::aggregation::{
    AggregateSpec, AggregationExec, AggregationJob, CachedInput, Input, Phase, RowTransforms, cache_key,
};
use hothouse_execution::distributed_scan::DistributedScanExec;

use crate::QueryContext;
use crate::provider::{FilteredScan, Provider};

/// Replaces each `Aggregate` of an optimized plan with an extension node, which [`AggregationPlanner`] plans.
pub fn wrap_aggregates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let claim = |plan| match plan {
        LogicalPlan::Aggregate(aggregate) => {
            Ok(Transformed::yes(LogicalPlan::Extension(Extension { node: Arc::new(Node(aggregate)) })))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(plan.transform_up(claim)?.data)
}

/// The original `Aggregate`, if `node` was made by [`wrap_aggregates`].
pub fn unwrap_aggregate(node: &LogicalPlan) -> Option<LogicalPlan> {
    let LogicalPlan::Extension(Extension { node }) = node else { return None };
    node.as_any().downcast_ref().map(|Node(aggregate)| LogicalPlan::Aggregate(aggregate.clone()))
}

/// Why no aggregation of an optimized plan can use the partial aggregate cache.
pub async fn cache_refusal(context: &QueryContext, plan: &LogicalPlan) -> Result<Option<&'static str>> {
    let mut scans = Vec::new();
    let collect = |node: &LogicalPlan| {
        if let LogicalPlan::Aggregate(aggregate) = node {
            scans.push(scan_below(&aggregate.input).map(|(scan, _)| scan.clone()));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(collect)?;
    let mut refusal = "the query has no aggregation";
    for scan in scans {
        refusal = match scan {
            None => {
                "the aggregation reads a join, another step or a non-deterministic function, not one table"
            }
            Some(scan) => {
                let (provider, filtered) = Provider::of(&scan)?;
                match provider.ranges(filtered.request).await? {
                    Some(_) => return Ok(cache_key::refusal(&context.settings)),
                    None => "it serves only MergeTree tables, read without FINAL",
                }
            }
        };
    }
    Ok(cache_key::refusal(&context.settings).or(Some(refusal)))
}

pub struct AggregationPlanner(pub ExecutionContext);

impl AggregationPlanner {
    async fn job(
        &self,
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
        let (spec, mut transforms, mut cache_digest) = (Arc::new(spec), RowTransforms::default(), None);
        let input = match (input, scan_below(&aggregate.input)) {
            (Some(plan), _) => Input::Plan(plan.clone()),
            (None, None) => hothouse_core::bail!(LogicalError, "An aggregation has no input"),
            (None, Some((scan, between))) => {
                let (provider, FilteredScan { request, condition, width }) = Provider::of(scan)?;
                if let Some(condition) = &condition {
                    transforms.filter(condition, &DFSchema::try_from(request.schema.clone())?, width)?;
                }
                between.iter().try_for_each(|node| transforms.push(node))?;
                let context = provider.context();
                let is_volatile = |node: &&LogicalPlan| node.expressions().iter().any(Expr::is_volatile);
                // Counting all rows reads nothing but footers.
                let may_cache = cache_key::refusal(&context.settings).is_none()
                    && !request.columns.is_empty()
                    && !between.iter().any(is_volatile)
                    && !aggregate.group_expr.iter().chain(&aggregate.aggr_expr).any(Expr::is_volatile);
                let ranges = if may_cache { provider.ranges(request.clone()).await? } else { None };
                match ranges {
                    Some(ranges) if DistributedScanExec::should_distribute(session, context, &ranges) => {
                        cache_digest = Some(cache_key::plan_digest(context, aggregate, &between)?);
                        Input::Plan(DistributedScanExec::plan(context, ranges, context.settings.threads())?)
                    }
                    Some(ranges) => {
                        let digest = cache_key::plan_digest(context, aggregate, &between)?;
                        Input::Cached(Arc::new(CachedInput::plan(context, &spec, digest, ranges).await?))
                    }
                    None => Input::Plan(provider.unfiltered(session, request).await?),
                }
            }
        };
        Ok(AggregationJob {
            context: self.0.clone(),
            spec,
            transforms: Arc::new(transforms),
            input,
            phase: Phase::Whole,
            cache_digest,
        })
    }
}

#[async_trait]
impl ExtensionPlanner for AggregationPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> PlanResult<Option<Arc<dyn ExecutionPlan>>> {
        let Some(Node(aggregate)) = node.as_any().downcast_ref() else { return Ok(None) };
        let job = self.job(session, aggregate, inputs.first()).await?;
        Ok(Some(AggregationExec::plan(job)))
    }
}

/// An `Aggregate` as an extension node. Over a scan it is a leaf, since it plans and runs the steps below it itself.
#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
struct Node(Aggregate);

impl UserDefinedLogicalNodeCore for Node {
    fn name(&self) -> &str {
        "Aggregation"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        if scan_below(&self.0.input).is_some() { Vec::new() } else { vec![&self.0.input] }
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.0.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Aggregation")
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> PlanResult<Self> {
        let mut aggregate = self.0.clone();
        aggregate.input = inputs.pop().map_or(aggregate.input, Arc::new);
        Ok(Self(aggregate))
    }
}

/// The scan below `plan` and the steps between them, lowest first, if those are all filters and projections.
fn scan_below(mut plan: &LogicalPlan) -> Option<(&TableScan, Vec<&LogicalPlan>)> {
    let mut between = Vec::new();
    loop {
        let input = match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => return Some((scan, between)),
            LogicalPlan::Filter(filter) => &filter.input,
            LogicalPlan::Projection(projection) => &projection.input,
            _ => return None,
        };
        between.insert(0, plan);
        plan = input;
    }
}
