//! Turns streams of batches into the leaf of a plan.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, MAX_INLINE_VIEW_LEN, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_core::Result;
use hothouse_core::scheduling::yield_if_due;
use hothouse_core::sharing::array_bytes;
use hothouse_functions::columns::encoded::as_encoded;
use parking_lot::Mutex;

use crate::ExecutionContext;

/// Small enough for a batch of a few columns to stay in a core's cache.
pub const BATCH_ROWS: usize = 8192;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// A leaf plan that calls `open` with each partition's index, and records each batch as read.
pub fn stream_source(
    context: &ExecutionContext,
    schema: SchemaRef,
    partitions: usize,
    open: impl Fn(usize) -> Batches + Send + Sync + 'static,
) -> Result<Arc<dyn ExecutionPlan>> {
    let open: Arc<dyn Fn(usize) -> Batches + Send + Sync> = Arc::new(open);
    let partition = |index| {
        Arc::new(Partition { context: context.clone(), schema: schema.clone(), index, open: open.clone() })
            as _
    };
    let partitions = (0..partitions.max(1)).map(partition).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, [], false, None)?))
}

/// Creates state that the partitions of one execution share. Each partition calls the returned function once and gets a
/// clone of the same value, which is dropped with their streams.
pub fn once_per_run<T: Clone>(partitions: usize, make: impl Fn() -> T) -> impl Fn() -> T {
    let unclaimed = Mutex::new(Vec::new());
    move || {
        let mut unclaimed = unclaimed.lock();
        unclaimed.pop().unwrap_or_else(|| {
            let value = make();
            unclaimed.resize(partitions - 1, value.clone());
            value
        })
    }
}

pub fn batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}

/// The bytes of a batch's values, without the spare capacity of its buffers.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(array_bytes).sum()
}

/// Like [`batch_bytes`], but samples string lengths, since the query itself may never read them.
pub fn estimated_bytes(batch: &RecordBatch) -> usize {
    const SAMPLE: usize = 16;
    // Adjacent views, since scattered ones would each miss the CPU cache.
    let sampled = |rows: usize, view: &dyn Fn(usize) -> u128| {
        let count = if rows >= 64 * SAMPLE { SAMPLE } else { rows };
        let long = (0..count).map(|row| view(row) as u32).filter(|&length| length > MAX_INLINE_VIEW_LEN);
        rows * size_of::<u128>() + long.map(|length| length as usize).sum::<usize>() * rows / count.max(1)
    };
    let bytes = |array: &ArrayRef| match (array.as_binary_view_opt(), as_encoded(array)) {
        (Some(strings), _) => sampled(array.len(), &|row| strings.views()[row]),
        (_, Some(strings)) => {
            let (views, codes) = (strings.values().as_binary_view().views(), strings.keys().values());
            sampled(array.len(), &|row| views[codes[row] as usize])
        }
        _ => array_bytes(array),
    };
    batch.columns().iter().map(bytes).sum()
}

struct Partition {
    context: ExecutionContext,
    schema: SchemaRef,
    index: usize,
    open: Arc<dyn Fn(usize) -> Batches + Send + Sync>,
}

impl fmt::Debug for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Partition {}", self.index)
    }
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let start = Some(((self.open)(self.index), self.context.clone()));
        let batches = futures::stream::try_unfold(start, |state| async move {
            let Some((mut batches, context)) = state else { return Ok(None) };
            yield_if_due().await;
            let Some(batch) = batches.next().await.transpose()? else { return Ok(None) };
            // Rows without columns count too, or `max_bytes_to_read` would not end `count()`.
            let goes_on =
                context.record_read(batch.num_rows(), estimated_bytes(&batch).max(batch.num_rows()))?;
            Result::<_>::Ok(Some((batch, goes_on.then_some((batches, context)))))
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), batches.map_err(DataFusionError::from)))
    }
}
