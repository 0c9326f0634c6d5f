//! Drops the branches of a union that a condition rules out. A condition on a column that is a constant in each, as
//! `_table` is, has no column left once it is pushed down.

use arrow::array::AsArray;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{EmptyRelation, Expr, LogicalPlan};
use hothouse_core::{DataType, Header, Result};
use hothouse_execution::expr::RowExpression;
use hothouse_functions::TypedExpr;

pub fn drop_dead_branches(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !plan.exists(|node| Ok(matches!(node, LogicalPlan::Union(_))))? {
        return Ok(plan);
    }
    let drop_if_dead = |node: LogicalPlan| {
        let is_dead = match &node {
            LogicalPlan::Filter(filter) => split_conjunction(&filter.predicate).into_iter().any(never_holds),
            LogicalPlan::TableScan(scan) => scan.filters.iter().any(never_holds),
            _ => false,
        };
        let empty = || {
            LogicalPlan::EmptyRelation(EmptyRelation {
                produce_one_row: false,
                schema: node.schema().clone(),
            })
        };
        Ok(if is_dead { Transformed::yes(empty()) } else { Transformed::no(node) })
    };
    Ok(plan.transform_down(drop_if_dead)?.data)
}

fn never_holds(condition: &Expr) -> bool {
    let value = || {
        RowExpression::new(&Header::default(), TypedExpr::new(condition.clone(), DataType::Bool))?
            .evaluate_alone()
    };
    !condition.any_column_refs()
        && !condition.is_volatile()
        && value().is_ok_and(|value| value.as_boolean_opt().is_some_and(|truth| truth.true_count() == 0))
}
