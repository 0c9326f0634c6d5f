//! Hides a huge constant from the planner, which would print it each time that it names an expression.

use std::sync::Arc;

use arrow::array::ArrayData;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result as PlanResult, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Expr, ExpressionPlacement, ScalarUDF, Volatility};
use hothouse_core::sharing::detach;
use hothouse_functions::ClosureUdf;

/// A larger constant is hidden, also from pruning.
const MAX_VISIBLE_BYTES: usize = 64 << 10;

pub fn hide_huge_constants(expr: Expr) -> PlanResult<Expr> {
    let hide = |node: Expr| match node {
        Expr::Literal(value, _) if value.size() > MAX_VISIBLE_BYTES => {
            Ok(Transformed::yes(opaque_constant(value)?.call(Vec::new())))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(hide)?.data)
}

/// A function that returns `value`. Its name has a hash of the value, so cache keys still tell constants apart.
pub fn opaque_constant(value: ScalarValue) -> PlanResult<ScalarUDF> {
    let mut digest = blake3::Hasher::new();
    digest.update(value.data_type().to_string().as_bytes());
    feed(&mut digest, &detach(&value.to_array()?)?.to_data());
    let name = format!("constant_{}", digest.finalize());
    let (data_type, value) = (value.data_type(), Arc::new(value));
    let shared = value.clone();
    let constant = move |_| Ok(ColumnarValue::Scalar(ScalarValue::clone(&shared)));
    let function =
        ClosureUdf::new(name, Some(data_type), Volatility::Immutable, constant).with_payload(value);
    // Any other placement would let two uses become one column, with a copy in each row.
    Ok(function.with_placement(ExpressionPlacement::MoveTowardsLeafNodes).into())
}

fn feed(digest: &mut blake3::Hasher, data: &ArrayData) {
    digest.update(format!("{} {} {}", data.len(), data.null_count(), data.buffers().len()).as_bytes());
    for buffer in data.nulls().map(|nulls| nulls.buffer()).into_iter().chain(data.buffers()) {
        digest.update(&buffer.len().to_le_bytes()).update(buffer);
    }
    data.child_data().iter().for_each(|child| feed(digest, child));
}

pub fn hidden_value(function: &ScalarUDF) -> Option<&ScalarValue> {
    ClosureUdf::payload(function)
}
