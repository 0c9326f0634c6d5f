//! Cuts a physical plan into stages. datafusion-distributed cuts at each exchange; this module prepares our operators
//! for that, and decides where each stage may run.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result as PlanResult;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::{
    BroadcastExec, DesiredTaskCountEvent, DesiredTaskCountEventResponse as TaskCount, DistributedExt,
    DistributedLeafExec, RouteTasksEvent, RouteTasksEventResponse, ScaleUpLeafNodeEvent,
    ScaleUpLeafNodeEventResponse, SessionStateBuilderExt, WorkerResolver,
};
use hothouse_context::ExecutionContext;
use hothouse_core::Result;
use hothouse_execution::aggregation::AggregationExec;
use hothouse_execution::distributed_scan::{DistributedScanExec, DistributedSession};
use hothouse_execution::operators::with_inputs;
use hothouse_planner::{distributed_rules, physical_planner};
use url::Url;

use crate::Cluster;
use crate::codec::Codec;
use crate::enclosed::Enclosed;
use crate::nodes::Workers;
use crate::query::DistributedQuery;

type Plan = Arc<dyn ExecutionPlan>;

/// The coordinator's session, which plans for `workers` and runs the final stage.
pub fn coordinating_session(
    cluster: &Cluster,
    query: &DistributedQuery,
    workers: &Workers,
) -> Result<SessionState> {
    let config = query.configure(Default::default())?;
    let partitions = config.target_partitions().max(2);
    // Buffers between nodes count as the query's memory, and cannot spill.
    let buffer =
        (query.context.memory.allowance() / 16 / workers.members.len() as u64).clamp(1 << 20, 64 << 20);
    let (urls, own) = (workers.urls(), workers.own.clone());
    let (codec, count, names, routes) = (query.codec.clone(), urls.len(), urls.clone(), urls.clone());
    let config = config
        .with_target_partitions(partitions)
        .with_extension(Arc::new(DistributedSession))
        .with_distributed_worker_resolver(Urls(urls))
        .with_distributed_local_worker_context(cluster.worker.to_local_worker_context(own.clone()))
        .with_distributed_desired_task_count_handler(move |event: DesiredTaskCountEvent| {
            task_count(event.plan, &codec, count).map(Ok)
        })
        .with_distributed_scale_up_leaf_node_handler(move |event: ScaleUpLeafNodeEvent| {
            (event.task_count > 1)
                .then(|| assign_slices(event.plan, &names).map(ScaleUpLeafNodeEventResponse::new))
        })
        .with_distributed_route_tasks_handler(move |event: RouteTasksEvent| {
            Some(Ok(RouteTasksEventResponse::new(if event.task_count == 1 {
                vec![own.clone()]
            } else {
                routes.clone()
            })))
        })
        // This would run each side of a union on only some nodes, which may not own its parts.
        .with_distributed_children_isolator_unions(false)
        .and_then(|config| config.with_distributed_metrics_collection(false))
        .and_then(|config| config.with_distributed_worker_connection_buffer_budget_bytes(buffer as usize))?;
    let planner = Arc::new(Planner { context: query.context.clone(), codec: query.codec.clone() });
    let session = SessionStateBuilder::new().with_config(config).with_runtime_env(query.runtime.clone());
    Ok(session
        .with_physical_optimizer_rules(distributed_rules())
        .with_query_planner(planner)
        .with_distributed_planner()
        .build())
}

/// `None` lets the plan node's inputs decide. Sources other than parts then get one task.
fn task_count(node: &Plan, codec: &Codec, nodes: usize) -> Option<TaskCount> {
    if !node.is::<BroadcastExec>() && codec.check(node).is_err() {
        return Some(TaskCount::maximum(1));
    }
    node.is::<DistributedScanExec>().then(|| TaskCount::desired(nodes))
}

fn assign_slices(leaf: &Plan, nodes: &[Url]) -> PlanResult<Plan> {
    let Some(parts) = leaf.downcast_ref::<DistributedScanExec>() else {
        return datafusion::common::internal_err!("{} would run once on each node", leaf.name());
    };
    let scans = parts.per_node_scans(&nodes.iter().map(Url::as_str).collect::<Vec<_>>())?;
    Ok(Arc::new(DistributedLeafExec::try_new(leaf.clone(), scans)?))
}

struct Urls(Vec<Url>);

impl WorkerResolver for Urls {
    fn get_urls(&self) -> PlanResult<Vec<Url>> {
        Ok(self.0.clone())
    }
}

#[derive(Debug)]
struct Planner {
    context: ExecutionContext,
    codec: Arc<Codec>,
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> PlanResult<Plan> {
        use datafusion::physical_planner::PhysicalPlanner;
        Ok(self.arrange(&physical_planner(&self.context).create_physical_plan(plan, session).await?)?.plan)
    }
}

struct Arranged {
    plan: Plan,
    /// Whether the plan's output is partitioned across the nodes.
    is_distributed: bool,
}

impl Planner {
    fn arrange(&self, node: &Plan) -> PlanResult<Arranged> {
        let inputs =
            node.children().into_iter().map(|input| self.arrange(input)).collect::<PlanResult<Vec<_>>>()?;
        let is_any_distributed = inputs.iter().any(|input| input.is_distributed);
        let has_local_branch = node.is::<UnionExec>() && inputs.iter().any(|input| !input.is_distributed);
        let node = with_inputs(node, inputs.iter().map(|input| input.plan.clone()).collect())?;
        let gathered = |plan| Ok(Arranged { plan, is_distributed: false });
        if let Some(limit) = node.downcast_ref::<CoalescePartitionsExec>().and_then(ExecutionPlan::fetch) {
            // Without a limit node, the library would copy this to each node of a join, each taking different rows.
            return gathered(Arc::new(GlobalLimitExec::new(node, 0, Some(limit))));
        }
        if !is_any_distributed || node.is::<CoalescePartitionsExec>() {
            return Ok(Arranged { is_distributed: node.is::<DistributedScanExec>(), plan: node });
        }
        if node.is::<SortPreservingMergeExec>() {
            // Each node merges its own partitions first. They share one network buffer, which a fast partition could
            // fill while the merge waits for a slow one.
            return gathered(with_inputs(&node, vec![Arc::new(Enclosed(node.clone()))])?);
        }
        if let Some(whole) = node.downcast_ref::<AggregationExec>() {
            let plan = whole.split()?;
            if self.codec.check(&plan).is_ok() {
                return Ok(Arranged { plan, is_distributed: whole.job().spec.key_count() > 0 });
            }
        } else if !has_local_branch && self.codec.check(&node).is_ok() {
            return Ok(Arranged { plan: node, is_distributed: true });
        }
        // This operator runs on the coordinator, but its inputs may stay distributed.
        let gather =
            |Arranged { plan, is_distributed }| match is_distributed && plan.output_ordering().is_none() {
                true => Arc::new(CoalescePartitionsExec::new(plan)),
                false => plan,
            };
        gathered(with_inputs(&node, inputs.into_iter().map(gather).collect())?)
    }
}
