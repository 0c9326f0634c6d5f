//! Puts checks into a plan where DataFusion's operators would neither stop for a cancellation nor ask for
//! memory. Most are functions, since expressions are all that those operators call.

mod constants;
mod joins;
mod opaque;
mod strings;

use std::fmt;
use std::hash::{Hash, Hasher};

use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{
    ColumnarValue, LogicalPlan, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Sort, Volatility,
};
use hothouse_core::Result;
pub use opaque::{hidden_value, hide_huge_constants, opaque_constant};
pub use strings::{unshare_strings, unshared};

use crate::{QueryContext, to_datafusion};

/// For more rows a whole sort is better than a heap, which cannot spill and undercounts its memory.
const LARGEST_HEAP: usize = 1 << 19;

/// For one node of an optimized plan.
pub fn add(context: &QueryContext, node: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    match node {
        LogicalPlan::Join(join) => joins::guard(context, join).map(Transformed::yes),
        // The LIMIT itself stays above it.
        LogicalPlan::Sort(sort @ Sort { fetch: Some(LARGEST_HEAP..), .. }) => {
            Ok(Transformed::yes(LogicalPlan::Sort(Sort { fetch: None, ..sort })))
        }
        LogicalPlan::Projection(projection) if constants::is_very_wide(&projection) => {
            let guarded = constants::guard(context, constants::guard_each(context, projection))?;
            Ok(Transformed::yes(guarded.data))
        }
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => constants::guard(context, node),
        _ => Ok(Transformed::no(node)),
    }
}

/// For a worker, which gets them by name.
pub fn functions(context: &QueryContext) -> [ScalarUDF; 5] {
    [
        constants::within_budget(context),
        joins::unless_cancelled(context),
        joins::room_for_pairs(context),
        joins::room_for_copies(context),
        joins::row_bytes(),
    ]
}

type Run = dyn Fn(ScalarFunctionArgs) -> Result<ColumnarValue> + Send + Sync;

/// Without a `result` type, it has that of its first argument. It is volatile, so that no rule moves it.
fn function(
    name: &'static str,
    result: Option<DataType>,
    run: impl Fn(ScalarFunctionArgs) -> Result<ColumnarValue> + Send + Sync + 'static,
) -> ScalarUDF {
    Guard { name, result, run: Box::new(run), signature: Signature::variadic_any(Volatility::Volatile) }
        .into()
}

struct Guard {
    name: &'static str,
    result: Option<DataType>,
    run: Box<Run>,
    signature: Signature,
}

impl ScalarUDFImpl for Guard {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> PlanResult<DataType> {
        Ok(self.result.as_ref().unwrap_or(&arguments[0]).clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> PlanResult<ColumnarValue> {
        (self.run)(call).map_err(to_datafusion)
    }
}

/// A plan belongs to one query, so all those of a name in it are alike.
impl PartialEq for Guard {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Guard {}

impl Hash for Guard {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
