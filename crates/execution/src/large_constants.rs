//! Has a large constant ask the memory budget before it is copied for each row, which DataFusion would not.

use std::hash::{Hash, Hasher};

use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use hothouse_core::room::charge_to;
use hothouse_functions::{expanded, is_large};

use crate::{QueryContext, to_datafusion};

/// Kernels and aggregations take constants as they are, which leaves whole columns and the branches of CASE.
pub fn guard(context: &QueryContext, plan: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    let is_constant = |expr: &Expr| expr.as_literal().is_some_and(is_large);
    let mut has_any = false;
    plan.apply_expressions(|expr| {
        has_any |= expr.exists(|node| Ok(is_constant(node)))?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !has_any || !matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Filter(_)) {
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
    WithinBudget { context: context.clone(), signature: Signature::any(1, Volatility::Immutable) }.into()
}

#[derive(Debug)]
struct WithinBudget {
    context: QueryContext,
    signature: Signature,
}

impl ScalarUDFImpl for WithinBudget {
    fn name(&self) -> &str {
        "withinBudget"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> PlanResult<DataType> {
        Ok(arguments[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        let _account = charge_to(Some(self.context.memory()));
        expanded(call.args.remove(0), call.number_rows).map(ColumnarValue::Array).map_err(to_datafusion)
    }
}

/// A plan belongs to one query, so all those in it are alike.
impl PartialEq for WithinBudget {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for WithinBudget {}

impl Hash for WithinBudget {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
