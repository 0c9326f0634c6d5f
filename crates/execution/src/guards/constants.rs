//! Reserves memory before a large constant is copied for each row, and checks the limit between the columns of a very
//! wide projection.

use std::sync::Arc;

use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{ColumnarValue, Expr, LogicalPlan, Projection, ScalarUDF};
use hothouse_core::copies::row_bytes;
use hothouse_core::memory;
use hothouse_functions::{expanded, is_large};

use super::{function, hidden_value};

/// Guards large constants that are a whole column or a branch of CASE. Kernels and aggregations do not expand theirs.
pub fn guard(plan: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    let is_constant = |expr: &Expr| match expr {
        Expr::ScalarFunction(call) => hidden_value(&call.func).is_some(),
        other => other.as_literal().is_some_and(is_large),
    };
    let mut has_any = false;
    plan.apply_expressions(|expr| {
        has_any |= expr.exists(|node| Ok(is_constant(node)))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !has_any {
        return Ok(Transformed::no(plan));
    }
    let guard_one = |expr: Expr| match is_constant(&expr) {
        true => Ok(Transformed::yes(within_budget().call(vec![expr]))),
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

fn is_computed(expr: &Expr) -> bool {
    match expr {
        Expr::Alias(alias) => is_computed(&alias.expr),
        other => !matches!(other, Expr::Column(_)),
    }
}

pub fn is_very_wide(projection: &Projection) -> bool {
    const WIDEST_ROW: usize = 4096;
    let computed =
        projection.expr.iter().zip(projection.schema.fields()).filter(|(expr, _)| is_computed(expr));
    computed.map(|(_, field)| row_bytes(field.data_type())).sum::<usize>() > WIDEST_ROW
}

pub fn guard_each(mut projection: Projection) -> LogicalPlan {
    let (names, guard) = (NamePreserver::new_for_projection(), Arc::new(within_budget()));
    for expr in projection.expr.iter_mut().filter(|expr| is_computed(expr)) {
        let name = names.save(expr);
        let guarded = ScalarFunction::new_udf(guard.clone(), vec![std::mem::take(expr).unalias()]);
        *expr = name.restore(Expr::ScalarFunction(guarded));
    }
    LogicalPlan::Projection(projection)
}

pub fn within_budget() -> ScalarUDF {
    function("withinBudget", None, move |mut call| {
        let values = expanded(call.args.remove(0), call.number_rows)?;
        memory::check()?;
        Ok(ColumnarValue::Array(values))
    })
}
