//! Takes a bound plan through DataFusion's optimizers, and runs it.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Filter, LogicalPlan, lit};
use datafusion::optimizer::{OptimizerRule, optimize_projections};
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
use crate::join_filters::{JoinFilters, Stages};
use crate::join_order::{self, Estimator};
use crate::{
    Delivery, DistributedPlan, QueryContext, barriers, distinct, elements, optimizers, top_rows, windows,
};

pub struct Planner {
    context: QueryContext,
    session: SessionState,
}

impl Planner {
    pub fn new(context: &QueryContext) -> Result<Self> {
        let session = SessionStateBuilder::new()
            .with_runtime_env(hothouse_context::memory::runtime(context)?)
            .with_physical_optimizer_rules(vec![optimizers::PHYSICAL.clone()]);
        let config = configure(SessionConfig::new(), context);
        Ok(Self { context: context.clone(), session: session.with_config(config).build() })
    }

    /// Runs no part of the plan, though it may read samples.
    pub async fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        self.finish(self.arrange(plan).await?.0).await
    }

    /// Moves filters and limits down, and orders the joins.
    async fn arrange(&self, plan: LogicalPlan) -> Result<(LogicalPlan, Option<Estimator>)> {
        let plan =
            crate::dead_branches::drop_dead_branches(optimizers::move_and_prune(plan, &self.session)?)?;
        let Some(estimator) = join_order::estimate(&self.context, &plan).await? else {
            return Ok((plan, None));
        };
        Ok((self.pruned(join_order::reorder(&self.context, &estimator, plan)?)?, Some(estimator)))
    }

    async fn finish(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = distinct::group_distinct(self.pruned(elements::read_elements(plan)?)?)?;
        let plan = barriers::keep_sorts_above_limits(top_rows::narrow_scans(&self.context, plan).await?)?;
        let finish = |node| {
            let node =
                guard_filter(node)?.transform_data(|node| windows::plan_window(&self.context, node))?;
            node.transform_data(barriers::hide_padded_constants)?
                .transform_data(|node| guards::add(&self.context, node))
        };
        Ok(plan.transform_up(finish)?.data)
    }

    /// Drops the columns that a rule has left unused.
    fn pruned(&self, plan: Transformed<LogicalPlan>) -> Result<LogicalPlan> {
        match plan.transformed {
            true => {
                Ok(optimize_projections::OptimizeProjections::new().rewrite(plan.data, &self.session)?.data)
            }
            false => Ok(plan.data),
        }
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

    /// Runs the small sides of joins now, and the rest when the stream is polled.
    pub async fn run(&self, plan: LogicalPlan, delivery: Delivery) -> Result<Batches> {
        let ((mut plan, estimator), settings) = (self.arrange(plan).await?, &self.context.settings);
        if settings.enable_join_runtime_filters && !settings.make_distributed_plan {
            plan = JoinFilters { context: &self.context, stages: self, estimator }.add(plan).await?;
        }
        let plan = wrap_aggregates(self.finish(plan).await?, settings)?;
        if self.context.settings.make_distributed_plan
            && let Ok(distributed) = self.distribute(&plan).await
        {
            return distributed.run(delivery).await;
        }
        self.run_here(&plan).await
    }

    /// Takes an optimized plan after `wrap_aggregates`.
    pub async fn run_here(&self, plan: &LogicalPlan) -> Result<Batches> {
        let mut plan = guards::unshare_strings(&self.context, self.physical(plan).await?)?;
        if let Some(analysis) = &self.context.analysis {
            plan = analysis.watch(plan)?;
        }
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

#[async_trait]
impl Stages for Planner {
    async fn run_part(&self, plan: LogicalPlan) -> Result<Batches> {
        self.run_here(&wrap_aggregates(self.finish(plan).await?, &self.context.settings)?).await
    }

    fn push_filters_down(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        optimizers::push_filters_down(plan, &self.session)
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
