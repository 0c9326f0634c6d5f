//! Turns DISTINCT into an aggregation, which runs on all cores, spills, and can keep its states.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use hothouse_execution::operators::{LimitBy, logical_operator};

use crate::incremental::{Chain, max_rows};
use crate::provider::{LARGE_TABLE, Provider};

/// It leaves a DISTINCT that a LIMIT may end early, or whose rows come in an order that can be relied on.
pub fn group_distinct(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(rewrite(plan, false)?.data)
}

fn rewrite(plan: LogicalPlan, is_limited: bool) -> Result<Transformed<LogicalPlan>> {
    if !is_limited && is_distinct(&plan) && !is_ordered(plan.inputs()[0]) && is_large(plan.inputs()[0]) {
        let keys = plan.schema().columns().into_iter().map(Expr::Column).collect();
        let grouped = Aggregate::try_new(plan.inputs()[0].clone().into(), keys, Vec::new())?;
        return Ok(Transformed::yes(LogicalPlan::Aggregate(grouped)));
    }
    let is_limited = match &plan {
        LogicalPlan::Limit(_) => true,
        LogicalPlan::Sort(_) | LogicalPlan::Aggregate(_) => false,
        _ => is_limited,
    };
    plan.map_children(|input| rewrite(input, is_limited))
}

fn is_distinct(plan: &LogicalPlan) -> bool {
    logical_operator::<LimitBy>(plan).is_some_and(|own| {
        own.keep == (0..1)
            && own.on_excess.is_none()
            && !own.keys.is_empty()
            && plan.schema().fields().iter().all(|field| own.keys.contains(field.name()))
    })
}

fn is_ordered(plan: &LogicalPlan) -> bool {
    !matches!(plan, LogicalPlan::Aggregate(_))
        && (matches!(plan, LogicalPlan::Sort(_)) || plan.inputs().into_iter().any(is_ordered))
}

/// Or of unknown size, or a dashboard's.
fn is_large(plan: &LogicalPlan) -> bool {
    let is_panel = |chain: Chain| {
        Provider::of(chain.scan)
            .is_ok_and(|(provider, _)| provider.may_cache_rows() && provider.has_window(&chain.scan.filters))
    };
    max_rows(plan, |_| None).is_none_or(|rows| rows >= LARGE_TABLE)
        || Chain::below(plan, |_| false).is_some_and(is_panel)
}
