//! Takes a bound plan through DataFusion's optimizers, and runs it.

use std::sync::{Arc, LazyLock};

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Filter, LogicalPlan, lit};
use datafusion::optimizer::{
    Optimizer, OptimizerRule, common_subexpr_eliminate, eliminate_cross_join, eliminate_filter,
    eliminate_limit, extract_equijoin_predicate, optimize_projections, push_down_filter, push_down_limit,
};
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionConfig;
use hothouse_context::{Batches, ExecutionContext};
use hothouse_core::{Error, Result};
use hothouse_execution::expr::in_order;
use hothouse_execution::guards;
use hothouse_execution::operators::OperatorPlanner;
use hothouse_execution::session::{configure, execute};
use hothouse_execution::spilling_join::let_joins_spill;

use crate::aggregation::{AggregationPlanner, wrap_aggregates};
use crate::{Delivery, DistributedPlan, QueryContext, distinct, join_order, top_rows};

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
        let session =
            SessionStateBuilder::new().with_runtime_env(hothouse_context::memory::runtime(context)?);
        let config = configure(SessionConfig::new(), context);
        Ok(Self { context: context.clone(), session: session.with_config(config).build() })
    }

    pub fn reservation(&self, consumer: &str) -> MemoryReservation {
        MemoryConsumer::new(consumer).register(&self.session.runtime_env().memory_pool)
    }

    pub async fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = OPTIMIZER.optimize(plan, &self.session, |_, _| {})?;
        let Transformed { data: mut plan, transformed, .. } =
            join_order::reorder(&self.context, plan).await?;
        if transformed {
            plan = optimize_projections::OptimizeProjections::new().rewrite(plan, &self.session)?.data;
        }
        let plan = top_rows::narrow_scans(&self.context, distinct::group_distinct(plan)?).await?;
        let finish = |node| guard_filter(node)?.transform_data(|node| guards::add(&self.context, node));
        Ok(plan.transform_up(finish)?.data)
    }

    /// The physical plan as text. Under `make_distributed_plan`, it says where each step runs.
    pub async fn explain(&self, plan: LogicalPlan) -> Result<String> {
        let (plan, mut heading) =
            (wrap_aggregates(self.optimize(plan).await?, &self.context.settings)?, String::new());
        if self.context.settings.make_distributed_plan {
            match self.distribute(&plan).await {
                Ok(distributed) => return distributed.explain().await,
                Err(reason) => heading = format!("On the coordinator, since {reason}\n"),
            }
        }
        Ok(format!("{heading}{}", displayable(&*self.physical(&plan).await?).indent(false)))
    }

    /// Starts no work until the stream is polled.
    pub async fn run(&self, plan: LogicalPlan, delivery: Delivery) -> Result<Batches> {
        let plan = wrap_aggregates(self.optimize(plan).await?, &self.context.settings)?;
        if self.context.settings.make_distributed_plan
            && let Ok(distributed) = self.distribute(&plan).await
        {
            return distributed.run(delivery).await;
        }
        self.run_here(&plan).await
    }

    /// Takes an optimized plan after `wrap_aggregates`.
    pub async fn run_here(&self, plan: &LogicalPlan) -> Result<Batches> {
        let plan = guards::unshare_strings(&self.context, self.physical(plan).await?)?;
        Ok(execute(let_joins_spill(&self.context, plan)?, self.session.task_ctx()))
    }

    async fn distribute(&self, plan: &LogicalPlan) -> Result<Box<dyn DistributedPlan>, &'static str> {
        let distributor = self.context.distributor.clone().ok_or("the config has no cluster")?;
        distributor.distribute(&self.context, plan).await
    }

    async fn physical(&self, plan: &LogicalPlan) -> Result<Arc<dyn ExecutionPlan>> {
        physical_planner(&self.context).create_physical_plan(plan, &self.session).await.map_err(Error::from)
    }
}

pub fn physical_planner(context: &ExecutionContext) -> DefaultPhysicalPlanner {
    let aggregations = AggregationPlanner(context.clone());
    DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(OperatorPlanner), Arc::new(aggregations)])
}

fn guard_filter(plan: LogicalPlan) -> datafusion::error::Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = plan else { return Ok(Transformed::no(plan)) };
    let guarded = in_order(split_conjunction_owned(filter.predicate))?.unwrap_or(lit(true));
    Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(guarded, filter.input)?)))
}
