//! Hides a huge constant from the planner, which would print it each time that it names an expression.

use std::fmt;
use std::hash::{Hash, Hasher};

use arrow::array::ArrayData;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result as PlanResult, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExpressionPlacement, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use hothouse_core::sharing::detach;

use crate::to_datafusion;

/// In bytes. Pruning cannot read a larger one.
const LARGEST_VISIBLE: usize = 64 << 10;

pub fn hide_huge_constants(expr: Expr) -> PlanResult<Expr> {
    let hide = |node: Expr| match node {
        Expr::Literal(value, _) if value.size() > LARGEST_VISIBLE => {
            Ok(Transformed::yes(opaque_constant(value)?.call(Vec::new())))
        }
        other => Ok(Transformed::no(other)),
    };
    Ok(expr.transform_up(hide)?.data)
}

/// Its name stands for the value, also in the keys of caches.
pub fn opaque_constant(value: ScalarValue) -> PlanResult<ScalarUDF> {
    let mut digest = blake3::Hasher::new();
    digest.update(value.data_type().to_string().as_bytes());
    feed(&mut digest, &detach(&value.to_array()?).map_err(to_datafusion)?.to_data());
    let name = format!("constant_{}", digest.finalize());
    Ok(Opaque { name, value, signature: Signature::nullary(Volatility::Immutable) }.into())
}

fn feed(digest: &mut blake3::Hasher, data: &ArrayData) {
    digest.update(format!("{} {} {}", data.len(), data.null_count(), data.buffers().len()).as_bytes());
    for buffer in data.nulls().map(|nulls| nulls.buffer()).into_iter().chain(data.buffers()) {
        digest.update(&buffer.len().to_le_bytes()).update(buffer);
    }
    data.child_data().iter().for_each(|child| feed(digest, child));
}

pub fn hidden_value(function: &ScalarUDF) -> Option<&ScalarValue> {
    function.inner().downcast_ref::<Opaque>().map(|opaque| &opaque.value)
}

struct Opaque {
    name: String,
    value: ScalarValue,
    signature: Signature,
}

impl ScalarUDFImpl for Opaque {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(self.value.data_type())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        Ok(ColumnarValue::Scalar(self.value.clone()))
    }

    /// Any other would let two uses become one column, with a copy in each row.
    fn placement(&self, _: &[ExpressionPlacement]) -> ExpressionPlacement {
        ExpressionPlacement::MoveTowardsLeafNodes
    }
}

impl PartialEq for Opaque {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Opaque {}

impl Hash for Opaque {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for Opaque {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
