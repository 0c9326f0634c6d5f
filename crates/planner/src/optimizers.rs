//! Which of DataFusion's optimizer rules run. For a panel with cached states, they would be most of its time.

use std::sync::{Arc, LazyLock};

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{
    Optimizer, OptimizerContext, common_subexpr_eliminate, eliminate_cross_join, eliminate_filter,
    eliminate_limit, extract_equijoin_predicate, optimize_projections, push_down_filter, push_down_limit,
};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_coop::EnsureCooperative;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::join_selection::JoinSelection;
use datafusion::physical_optimizer::limit_pushdown::LimitPushdown;
use datafusion::physical_optimizer::limit_pushdown_past_window::LimitPushPastWindows;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_optimizer::output_requirements::OutputRequirements;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_optimizer::sanity_checker::SanityCheckPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use hothouse_core::Result;

use crate::barriers::keep_filters_above_new_rows;

/// Only the rules that move and prune. Those that coerce or simplify assume standard SQL's types and
/// arithmetic, and the binder has folded the constants already.
pub fn move_and_prune(plan: LogicalPlan, session: &SessionState) -> Result<LogicalPlan> {
    static ALL: LazyLock<Optimizer> = LazyLock::new(|| {
        Optimizer::with_rules(vec![
            Arc::new(extract_equijoin_predicate::ExtractEquijoinPredicate::new()),
            Arc::new(eliminate_cross_join::EliminateCrossJoin::new()),
            Arc::new(eliminate_filter::EliminateFilter::new()),
            Arc::new(eliminate_limit::EliminateLimit::new()),
            Arc::new(push_down_filter::PushDownFilter::new()),
            Arc::new(push_down_limit::PushDownLimit::new()),
            Arc::new(common_subexpr_eliminate::CommonSubexprEliminate::new()),
            Arc::new(optimize_projections::OptimizeProjections::new()),
        ])
    });
    static WITHOUT_JOINS: LazyLock<Optimizer> =
        LazyLock::new(|| Optimizer::with_rules(ALL.rules[2..].to_vec()));
    let plan = keep_filters_above_new_rows(plan)?;
    // Only between joins does one pass make work for the next.
    Ok(match plan.exists(|node| Ok(node.inputs().len() > 1))? {
        true => ALL.optimize(plan, session, |_, _| {})?,
        false => WITHOUT_JOINS.optimize(
            plan,
            &OptimizerContext::new_with_config_options(ONE_PASS.clone()),
            |_, _| {},
        )?,
    })
}

pub fn push_filters_down(plan: LogicalPlan, session: &SessionState) -> Result<LogicalPlan> {
    let rule = Arc::new(push_down_filter::PushDownFilter::new());
    Ok(Optimizer::with_rules(vec![rule]).optimize(keep_filters_above_new_rows(plan)?, session, |_, _| {})?)
}

static ONE_PASS: LazyLock<Arc<ConfigOptions>> = LazyLock::new(|| {
    let mut options = ConfigOptions::new();
    options.optimizer.max_passes = 1;
    Arc::new(options)
});

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// The others are for DataFusion's own aggregations and data sources.
pub static PHYSICAL: LazyLock<Rule> = LazyLock::new(|| {
    Arc::new(UnlessOneStream(vec![
        Arc::new(OutputRequirements::new_add_mode()),
        Arc::new(JoinSelection::new()),
        Arc::new(EnsureRequirements::new()),
        Arc::new(OutputRequirements::new_remove_mode()),
        Arc::new(LimitPushPastWindows::new()),
        Arc::new(LimitPushdown::new()),
        Arc::new(SortWhereUnproven),
        Arc::new(SanityCheckPlan::new()),
        Arc::new(ProjectionPushdown::new()),
        Arc::new(EnsureCooperative::new()),
    ]))
});

/// All of DataFusion's, since a distributed plan is cut at the steps that they add.
pub fn distributed_rules() -> Vec<Rule> {
    let mut rules = PhysicalOptimizer::new().rules;
    let check = rules.iter().position(|rule| rule.name() == SanityCheckPlan::new().name());
    rules.insert(check.unwrap_or(rules.len()), Arc::new(SortWhereUnproven));
    rules
}

/// A chain of steps on one stream, each of which has the order that it needs, runs as it was planned.
#[derive(Debug)]
struct UnlessOneStream(Vec<Rule>);

impl PhysicalOptimizerRule for UnlessOneStream {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let branches = |step: &Arc<dyn ExecutionPlan>| {
            Ok(step.output_partitioning().partition_count() != 1 || step.children().len() > 1)
        };
        if !plan.exists(branches)? && SanityCheckPlan::new().optimize(plan.clone(), config).is_ok() {
            return EnsureCooperative::new().optimize(plan, config);
        }
        self.0.iter().try_fold(plan, |plan, rule| rule.optimize(plan, config))
    }

    fn name(&self) -> &str {
        "UnlessOneStream"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// A sort that moves below a join is dropped if its column is constant there, which the join's output no longer shows.
#[derive(Debug)]
struct SortWhereUnproven;

impl PhysicalOptimizerRule for SortWhereUnproven {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|step| {
            let mut inputs: Vec<_> = step.children().into_iter().cloned().collect();
            for (input, order) in inputs.iter_mut().zip(step.required_input_ordering()) {
                let Some(order) = order.map(|order| order.into_single()) else { continue };
                if !input.equivalence_properties().ordering_satisfy_requirement(order.clone())? {
                    *input =
                        Arc::new(SortExec::new(order.into(), input.clone()).with_preserve_partitioning(true));
                }
            }
            replace_children_if_necessary(step, inputs).map(Transformed::yes)
        })
        .data()
    }

    fn name(&self) -> &str {
        "SortWhereUnproven"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
