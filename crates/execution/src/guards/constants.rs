//! Has a large constant ask for room before it is copied for each row.

use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{ColumnarValue, Expr, LogicalPlan, ScalarUDF};
use hothouse_core::room::charge_to;
use hothouse_functions::{expanded, is_large};

use super::function;
use crate::QueryContext;

/// Kernels and aggregations take constants as they are, which leaves whole columns and the branches of CASE.
pub fn guard(context: &QueryContext, plan: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    let is_constant = |expr: &Expr| expr.as_literal().is_some_and(is_large);
    let mut has_any = false;
    plan.apply_expressions(|expr| {
        has_any |= expr.exists(|node| Ok(is_constant(node)))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !has_any {
        return Ok(Transformed::no(plan));
    }
    let guard_one = |expr: Expr| match is_constant(&expr) {
        true => Ok(Transformed::yes(within_budget(context).call(vec![expr]))),
        false => Ok(Transformed::no(expr)),
    };
    let guard_children = |expr: Expr| match expr {
        Expr::Alias(_) | Expr::Case(_) => expr.map_children(guard_one),
        _ => Ok(Transformed::no(expr)),
    };
    let names = NamePreserver::new(&plan);
    plan.map_expressions(|expr| {
        let name = names.save(&expr);
        let guarded = expr.transform_up(guard_children)?.transform_data(guard_one)?;
        Ok(guarded.update_data(|expr| name.restore(expr)))
    })
}

pub fn within_budget(context: &QueryContext) -> ScalarUDF {
    let memory = context.memory().clone();
    function("withinBudget", None, move |mut call| {
        let _account = charge_to(Some(&memory));
        expanded(call.args.remove(0), call.number_rows).map(ColumnarValue::Array)
    })
}
