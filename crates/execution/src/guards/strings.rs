//! Copies long strings that rows share, a few rows at a time, before an operator that would copy or hash them all at
//! once. That operator's memory reservation then matches what it allocates.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use datafusion::common::Result as PlanResult;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, ExecutionContext, batch_bytes};
use hothouse_core::sharing::{detach_batch, shared_bytes, small_slices};
use hothouse_core::{Result, memory};

use crate::operators::{Operator, OperatorContext, SpillHeadroom, apply_physical, operator_of, with_inputs};

type Plan = Arc<dyn ExecutionPlan>;

/// For a plan that is about to run.
pub fn unshare_strings(context: &ExecutionContext, plan: Plan) -> PlanResult<Plan> {
    let guard = |node: Plan| {
        if !reads_whole_batches(&node) || !node.children().into_iter().any(may_share) {
            return Ok(Transformed::no(node));
        }
        let may_spill = node.is::<SortExec>() && node.fetch().is_none();
        let inputs = node.children().into_iter().map(|input| {
            let rows = unshared(context, input.clone())?;
            if may_spill {
                apply_physical(
                    SpillHeadroom::new(context, input.properties().partitioning.partition_count()),
                    rows,
                )
            } else {
                Ok(rows)
            }
        });
        with_inputs(&node, inputs.collect::<PlanResult<_>>()?).map(Transformed::yes)
    };
    Ok(plan.transform_up(guard)?.data)
}

pub fn unshared(context: &ExecutionContext, rows: Plan) -> PlanResult<Plan> {
    if may_share(&rows) { apply_physical(Unshare(context.clone()), rows) } else { Ok(rows) }
}

fn reads_whole_batches(node: &Plan) -> bool {
    node.is::<SortExec>()
        || node.is::<SortPreservingMergeExec>()
        || node.is::<HashJoinExec>()
        || node.is::<BoundedWindowAggExec>()
        || operator_of(node).is_some_and(|operator| operator.encodes_keys())
}

fn may_share(rows: &Plan) -> bool {
    let has_strings = |form: &DataType| form.is_nested() || *form == DataType::BinaryView;
    rows.schema().fields().iter().any(|field| has_strings(field.data_type()))
}

struct Unshare(ExecutionContext);

impl Unshare {
    fn copy(&self, piece: &RecordBatch) -> Result<RecordBatch> {
        self.0.check_cancelled()?;
        // Twice the size, since the next operator makes another copy.
        memory::reserve(2 * batch_bytes(piece) as u64)?;
        detach_batch(piece)
    }
}

impl Operator for Unshare {
    fn is_serial(&self) -> bool {
        false
    }

    fn is_transparent(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, _: OperatorContext) -> Result<Batches> {
        let pieces = input.map_ok(move |rows| {
            if shared_bytes(rows.columns()).is_none() {
                return stream::iter([Ok(rows)]).left_stream();
            }
            let unshare = self.clone();
            stream::iter(small_slices(rows).map(move |piece| unshare.copy(&piece))).right_stream()
        });
        Ok(pieces.try_flatten().boxed())
    }
}

impl fmt::Debug for Unshare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Unshare")
    }
}

impl fmt::Display for Unshare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
