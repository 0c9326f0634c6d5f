//! The steps of ClickHouse's SELECT that DataFusion has no operator for.
//!
//! Each is an [`Operator`]: a function from streams to a stream that finds its columns by name and
//! passes the others through. `node.rs` fits any of them into logical and physical plans.

mod array_join;
mod asof_join;
mod best_per_key;
mod fill;
mod fill_grid;
mod limit;
mod limit_by;
mod node;
mod passing;
mod size_limit;
mod sort_key;
mod window_frames;
mod windows;

use std::any::Any;
use std::fmt::{Debug, Display};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::SortExpr;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{Batches, batch, batch_bytes};
use hothouse_core::{Result, err};

pub use array_join::ArrayJoin;
pub use asof_join::AsofJoin;
pub use best_per_key::BestPerKey;
pub use fill::{Fill, Interpolation};
pub use fill_grid::{Axis, FillStep, Point};
pub use limit::{LimitWithTies, RelativeLimit, RowCount};
pub use limit_by::LimitBy;
pub use node::{
    OperatorPlanner, apply, apply_physical, logical_operator, operator_of, passes_every_row, with_inputs,
};
pub use passing::{CountRows, Fence, KeepOrder, SpillHeadroom};
pub use size_limit::SizeLimit;
pub use sort_key::{is_sort_key, sort_key, sort_key_named};
pub use windows::{WindowColumn, Windows};

pub trait Operator: Any + Debug + Display + Send + Sync + 'static {
    /// The input columns that it reads.
    fn reads(&self) -> Vec<String> {
        Vec::new()
    }

    /// Its output columns, given the concatenated columns of its inputs.
    fn output(&self, input: Vec<FieldRef>) -> Vec<FieldRef> {
        input
    }

    /// Whether it must see all rows in one stream. If not, it runs once for each partition.
    fn is_serial(&self) -> bool {
        true
    }

    /// The columns by which its input must be sorted.
    fn required_order(&self) -> &[SortExpr] {
        &[]
    }

    /// Whether a filter on the columns that it passes through may run before it.
    fn lets_filters_pass(&self) -> bool {
        false
    }

    /// Whether an input row may give no output row.
    fn drops_rows(&self) -> bool {
        true
    }

    fn lets_limit_pass(&self) -> bool {
        false
    }

    /// Whether it hashes or copies the keys of a whole batch at once.
    fn encodes_keys(&self) -> bool {
        false
    }

    /// Whether its output keeps all plan properties of its input, such as order and partitioning.
    fn is_transparent(&self) -> bool {
        false
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches>;
}

/// What an operator needs to run on one partition.
pub struct OperatorContext {
    input_schema: SchemaRef,
    schema: SchemaRef,
    /// The second input of a join.
    right: Option<(SchemaRef, Batches)>,
    task: Arc<TaskContext>,
}

impl OperatorContext {
    fn batch_size(&self) -> usize {
        self.task.session_config().batch_size()
    }

    fn reservation(&self, operator: &str) -> MemoryReservation {
        MemoryConsumer::new(operator).register(self.task.memory_pool())
    }

    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        batch(&self.schema, columns, rows)
    }

    /// The same rows, under the output's schema.
    fn pass(self, input: Batches) -> Batches {
        input
            .map(move |rows| rows.and_then(|rows| self.batch(rows.columns().to_vec(), rows.num_rows())))
            .boxed()
    }
}

fn columns_named(batch: &RecordBatch, names: &[String]) -> Result<Vec<ArrayRef>> {
    let column =
        |name| batch.column_by_name(name).cloned().ok_or_else(|| err!(LogicalError, "No column {name}"));
    names.iter().map(|name| column(name)).collect()
}

/// All of a stream as one batch, charged to `memory`.
async fn collect(mut input: Batches, schema: &SchemaRef, memory: &MemoryReservation) -> Result<RecordBatch> {
    let mut batches = Vec::new();
    while let Some(batch) = input.try_next().await? {
        memory.try_grow(batch_bytes(&batch))?;
        batches.push(batch);
    }
    Ok(concat_batches(schema, &batches)?)
}
