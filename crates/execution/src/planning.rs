//! Takes a bound plan through DataFusion's optimizers, and runs it.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::context::ExecutionProps;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, lit, when};
use datafusion::optimizer::{
    Optimizer, OptimizerRule, common_subexpr_eliminate, eliminate_cross_join, eliminate_filter,
    eliminate_limit, extract_equijoin_predicate, optimize_projections, push_down_filter, push_down_limit,
};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::physical_plan::{ExecutionPlan, displayable, execute_stream};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt};
use hothouse_core::Result;
use hothouse_functions::{expanded, is_cheap};

use crate::aggregation::{AggregationPlanner, claim_aggregations};
use crate::cluster::{Coordinator, Delivery};
use crate::error::Ours;
use crate::filter::with_quick_comparisons;
use crate::operators::OperatorPlanner;
use crate::{Batches, QueryContext, from_datafusion, guards, joins, top_rows};

/// Small enough for a batch of a few columns to stay in a core's cache.
pub const BATCH_ROWS: u64 = 8192;

/// Only the rules that move and prune. Those that coerce or simplify assume standard SQL's types and
/// arithmetic, and the binder has folded the constants already.
static OPTIMIZER: LazyLock<Optimizer> = LazyLock::new(|| {
    Optimizer::with_rules(vec![
        Arc::new(extract_equijoin_predicate::ExtractEquijoinPredicate::new()),
        Arc::new(eliminate_filter::EliminateFilter::new()),
        Arc::new(eliminate_cross_join::EliminateCrossJoin::new()),
        Arc::new(eliminate_limit::EliminateLimit::new()),
        Arc::new(push_down_limit::PushDownLimit::new()),
        Arc::new(push_down_filter::PushDownFilter::new()),
        Arc::new(common_subexpr_eliminate::CommonSubexprEliminate::new()),
        Arc::new(optimize_projections::OptimizeProjections::new()),
    ])
});

pub struct Planner {
    context: QueryContext,
    session: SessionState,
}

impl Planner {
    pub fn new(context: &QueryContext) -> Result<Self> {
        let session = SessionStateBuilder::new().with_runtime_env(crate::memory::runtime(context)?);
        let config = configure(SessionConfig::new(), context);
        Ok(Self { context: context.clone(), session: session.with_config(config).build() })
    }

    pub fn reservation(&self, consumer: &str) -> MemoryReservation {
        MemoryConsumer::new(consumer).register(&self.session.runtime_env().memory_pool)
    }

    pub async fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = OPTIMIZER.optimize(plan, &self.session, |_, _| {}).ours()?;
        let Transformed { data: mut plan, transformed, .. } = joins::reorder(&self.context, plan).await?;
        if transformed {
            plan = optimize_projections::OptimizeProjections::new().rewrite(plan, &self.session).ours()?.data;
        }
        let plan = top_rows::narrow_scans(&self.context, plan).await?;
        let finish = |node| guard_filter(node)?.transform_data(|node| guards::add(&self.context, node));
        Ok(plan.transform_up(finish).ours()?.data)
    }

    /// The physical plan as text. Under `make_distributed_plan`, it says where each step runs.
    pub async fn explain(&self, plan: LogicalPlan) -> Result<String> {
        let (plan, mut heading) = (claim_aggregations(self.optimize(plan).await?)?, String::new());
        if self.context.settings.make_distributed_plan {
            match Coordinator::new(&self.context, &plan).await {
                Ok((coordinator, team)) => return coordinator.explain(team).await,
                Err(reason) => heading = format!("On the coordinator, since {reason}\n"),
            }
        }
        Ok(format!("{heading}{}", displayable(&*self.physical(&plan).await?).indent(false)))
    }

    /// Starts no work until the stream is polled.
    pub async fn run(&self, plan: LogicalPlan, delivery: Delivery) -> Result<Batches> {
        let plan = claim_aggregations(self.optimize(plan).await?)?;
        if self.context.settings.make_distributed_plan
            && let Ok((coordinator, team)) = Coordinator::new(&self.context, &plan).await
        {
            return coordinator.run(team, delivery).await;
        }
        self.run_here(&plan).await
    }

    /// Takes a plan that is optimized, and whose aggregations are claimed.
    pub async fn run_here(&self, plan: &LogicalPlan) -> Result<Batches> {
        let plan = guards::unshare_strings(&self.context, self.physical(plan).await?).ours()?;
        Ok(execute(plan, self.session.task_ctx()))
    }

    async fn physical(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        physical_planner(&self.context).create_physical_plan(plan, &self.session).await.ours()
    }
}

pub fn physical_planner(context: &QueryContext) -> DefaultPhysicalPlanner {
    let aggregations = AggregationPlanner(context.clone());
    DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(OperatorPlanner), Arc::new(aggregations)])
}

pub fn execute(plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Batches {
    futures::stream::once(async { execute_stream(plan, task) }).try_flatten().map_err(from_datafusion).boxed()
}

pub fn configure(config: SessionConfig, context: &QueryContext) -> SessionConfig {
    let settings = &context.settings;
    let mut config = config
        .with_create_default_catalog_and_schema(false)
        .with_target_partitions(settings.threads())
        .with_batch_size(settings.max_block_size.get().min(BATCH_ROWS) as usize);
    let options = config.options_mut();
    // Sources decide how many streams there are. One stream then keeps its order, as in ClickHouse.
    options.optimizer.enable_round_robin_repartition = false;
    options.optimizer.repartition_joins = false;
    options.optimizer.repartition_windows = false;
    // That is done on the logical plan, in `joins`.
    options.optimizer.join_reordering = false;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.execution.sort_spill_reservation_bytes = crate::memory::merge_reserve(context);
    // Every field of ours is declared nullable.
    options.execution.skip_physical_aggregate_schema_check = true;
    config
}

fn guard_filter(plan: LogicalPlan) -> datafusion::error::Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = plan else { return Ok(Transformed::no(plan)) };
    let guarded = in_order(split_conjunction_owned(filter.predicate))?.unwrap_or(lit(true));
    Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(guarded, filter.input)?)))
}

/// The AND of `conditions`, in which a function sees only the rows that passed those before it.
/// DataFusion merges the filters of subqueries and row policies into one AND, whose right side may be
/// evaluated for all rows: a function could then fail on, and so betray, a row it was never to see.
pub fn in_order(conditions: Vec<Expr>) -> datafusion::error::Result<Option<Expr>> {
    let mut conditions = conditions.into_iter();
    let Some(first) = conditions.next() else { return Ok(None) };
    let then =
        |earlier: Expr, next| if is_cheap(&next) { Ok(earlier.and(next)) } else { when(earlier, next).end() };
    conditions.try_fold(first, then).map(Some)
}

pub fn evaluate(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> Result<ArrayRef> {
    expanded(expr.evaluate(rows).ours()?, rows.num_rows())
}

pub fn compile(expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    let expr = with_quick_comparisons(expr.clone(), input).ours()?;
    create_physical_expr(&expr, input, &ExecutionProps::new(), &Default::default()).ours()
}
