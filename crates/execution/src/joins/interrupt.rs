//! Lets a join's condition stop a cancelled query. One batch of a join can meet billions of rows, and
//! DataFusion tries them all without a pause in which anything else could.

use std::hash::{Hash, Hasher};

use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{
    ColumnarValue, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::{QueryContext, to_datafusion};

pub fn make_interruptible(context: &QueryContext, mut plan: LogicalPlan) -> Transformed<LogicalPlan> {
    let LogicalPlan::Join(join) = &mut plan else { return Transformed::no(plan) };
    join.filter = join.filter.take().map(|condition| unless_cancelled(context).call(vec![condition]));
    Transformed::yes(plan)
}

pub fn unless_cancelled(context: &QueryContext) -> ScalarUDF {
    UnlessCancelled { context: context.clone(), signature: Signature::any(1, Volatility::Immutable) }.into()
}

#[derive(Debug)]
struct UnlessCancelled {
    context: QueryContext,
    signature: Signature,
}

impl ScalarUDFImpl for UnlessCancelled {
    fn name(&self) -> &str {
        "unlessCancelled"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> PlanResult<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        self.context.check_cancelled().map(|()| call.args.remove(0)).map_err(to_datafusion)
    }
}

/// A plan belongs to one query, so all those in it are alike.
impl PartialEq for UnlessCancelled {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for UnlessCancelled {}

impl Hash for UnlessCancelled {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
