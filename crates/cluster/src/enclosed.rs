//! Wraps a plan node, and runs it unchanged except for three things.
//!
//! - datafusion-distributed does not see its type, and so starts no new stage below it.
//! - A panic in it or its inputs becomes an error. The library would take it for the end of the rows.
//! - Its memory is charged to the plan's query, on whichever task the library polls it.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;
use hothouse_core::err;
use hothouse_core::memory::MemoryTracker;
use hothouse_execution::operators::with_inputs;

type Plan = Arc<dyn ExecutionPlan>;

#[derive(Debug)]
pub struct Enclosed(pub Plan);

impl ExecutionPlan for Enclosed {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.0.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.0.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(with_inputs(&self.0, inputs)?)))
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Some(memory) = task.session_config().get_extension::<MemoryTracker>() else {
            return datafusion::common::internal_err!("A task has no memory tracker");
        };
        let batches = memory.track(memory.run(|| self.0.execute(partition, task))?);
        let batches = AssertUnwindSafe(batches).catch_unwind();
        let panicked =
            |_| Err(DataFusionError::from(err!(LogicalError, "A task of a distributed plan panicked")));
        let batches = batches.map(move |batch| batch.unwrap_or_else(panicked));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl DisplayAs for Enclosed {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_as(format, f)
    }
}
