//! Adds cancellation and memory checks to DataFusion's operators that lack them. Most checks are scalar functions,
//! since expressions are the only hook that those operators offer.

mod constants;
mod joins;
mod opaque;
mod strings;

use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{ColumnarValue, LogicalPlan, ScalarFunctionArgs, ScalarUDF, Sort, Volatility};
use hothouse_context::ExecutionContext;
use hothouse_core::Result;
use hothouse_functions::ClosureUdf;

pub use joins::unguarded;
pub use opaque::{hidden_value, hide_huge_constants, opaque_constant};
pub use strings::{unshare_strings, unshared};

/// From this limit on, a full sort replaces the top-k heap, which cannot spill and undercounts its memory.
const MAX_HEAP_ROWS: usize = 1 << 19;

/// Adds the guards for one node of an optimized plan.
pub fn add(context: &ExecutionContext, node: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
    match node {
        LogicalPlan::Join(join) => joins::guard(context, join).map(Transformed::yes),
        // The LIMIT itself stays above it.
        LogicalPlan::Sort(sort @ Sort { fetch: Some(MAX_HEAP_ROWS..), .. }) => {
            Ok(Transformed::yes(LogicalPlan::Sort(Sort { fetch: None, ..sort })))
        }
        LogicalPlan::Projection(projection) if constants::is_very_wide(&projection) => {
            let guarded = constants::guard(constants::guard_each(projection))?;
            Ok(Transformed::yes(guarded.data))
        }
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => constants::guard(node),
        _ => Ok(Transformed::no(node)),
    }
}

/// The guard functions, for a cluster's worker to look up by name.
pub fn functions(context: &ExecutionContext) -> [ScalarUDF; 5] {
    [
        constants::within_budget(),
        joins::unless_cancelled(context),
        joins::reserve_for_pairs(),
        joins::reserve_for_copies(),
        joins::row_bytes(),
    ]
}

/// Builds a guard function, volatile so that no optimizer rule moves it. `result` defaults to the first argument's
/// type.
fn function(
    name: &'static str,
    result: Option<DataType>,
    run: impl Fn(ScalarFunctionArgs) -> Result<ColumnarValue> + Send + Sync + 'static,
) -> ScalarUDF {
    ClosureUdf::new(name, result, Volatility::Volatile, move |call| Ok(run(call)?)).into()
}
