//! Steps that keep DataFusion's rules from what would change an answer.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use hothouse_core::Result;
use hothouse_execution::operators::{self, Fence, Fill, KeepOrder, logical_operator};

const MORE_THAN_ANY_RESULT: usize = 1 << 60;

/// A condition without columns is moved below any step, also one that gives rows when it gets none. None passes a LIMIT.
pub fn keep_filters_above_new_rows(plan: LogicalPlan) -> Result<LogicalPlan> {
    let limit = |input: LogicalPlan| {
        let rows = match &input {
            LogicalPlan::Aggregate(own) if own.group_expr.is_empty() => 1,
            _ if logical_operator::<Fill>(&input).is_some() => MORE_THAN_ANY_RESULT,
            _ => return Ok(Transformed::no(input)),
        };
        LogicalPlanBuilder::from(input).limit(0, Some(rows))?.build().map(Transformed::yes)
    };
    let limit_inputs = |node: LogicalPlan| match node {
        LogicalPlan::Limit(_) => Ok(Transformed::no(node)),
        _ => node.map_children(limit),
    };
    change_below(plan, |node| matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)), limit_inputs)
}

/// A sort is moved below a LIMIT whose input shows no order, which changes the rows that it keeps.
pub fn keep_sorts_above_limits(plan: LogicalPlan) -> Result<LogicalPlan> {
    let hold = |node: LogicalPlan| match node {
        LogicalPlan::Limit(_) => {
            operators::apply(Arc::new(KeepOrder(Vec::new())), vec![node]).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(node)),
    };
    let sorts = |node: &LogicalPlan| matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Window(_));
    change_below(plan, sorts, hold)
}

/// Changes each step below those that `is_start` picks, once.
fn change_below(
    plan: LogicalPlan,
    is_start: fn(&LogicalPlan) -> bool,
    change: impl Fn(LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> + Copy,
) -> Result<LogicalPlan> {
    let below = |node: LogicalPlan| match is_start(&node) {
        true => {
            node.transform_up(change).map(|changed| Transformed { tnr: TreeNodeRecursion::Jump, ..changed })
        }
        false => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_down(below)?.data)
}

/// A column that is constant on one side of an outer join is not so after it, but sorts and windows would take it to be.
pub fn hide_padded_constants(node: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(mut join) = node else { return Ok(Transformed::no(node)) };
    let makes_constant = |step: &LogicalPlan| {
        Ok(match step {
            LogicalPlan::Projection(own) => own.expr.iter().any(|value| !Expr::any_column_refs(value)),
            other => matches!(other, LogicalPlan::Filter(_)),
        })
    };
    let mut is_changed = false;
    for (side, padded_by) in [(&mut join.left, JoinType::Right), (&mut join.right, JoinType::Left)] {
        if [padded_by, JoinType::Full].contains(&join.join_type) && side.exists(makes_constant)? {
            *side = Arc::new(operators::apply(Arc::new(Fence), vec![LogicalPlan::clone(side)])?);
            is_changed = true;
        }
    }
    Ok(Transformed::new_transformed(LogicalPlan::Join(join), is_changed))
}
