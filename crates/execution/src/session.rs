//! Configures DataFusion for a statement, and runs a physical plan.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{BATCH_ROWS, Batches, ExecutionContext};
use hothouse_core::Error;

pub fn configure(config: SessionConfig, context: &ExecutionContext) -> SessionConfig {
    let settings = &context.settings;
    let mut config = config
        .with_extension(context.memory.clone())
        .with_create_default_catalog_and_schema(false)
        .with_target_partitions(settings.threads())
        .with_batch_size(BATCH_ROWS.min(settings.max_block_size.get() as usize));
    let options = config.options_mut();
    // Sources decide how many streams there are. One stream then keeps its order, as in ClickHouse.
    options.optimizer.enable_round_robin_repartition = false;
    options.optimizer.repartition_joins = false;
    options.optimizer.repartition_windows = false;
    // Our planner reorders joins on the logical plan.
    options.optimizer.join_reordering = false;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.execution.sort_spill_reservation_bytes = hothouse_context::memory::merge_reserve(context);
    // Every field of ours is declared nullable.
    options.execution.skip_physical_aggregate_schema_check = true;
    config
}

/// Starts no work until the stream is polled.
pub fn execute(plan: Arc<dyn ExecutionPlan>, task: Arc<TaskContext>) -> Batches {
    futures::stream::once(async { execute_stream(plan, task) }).try_flatten().map_err(Error::from).boxed()
}
