//! The plans that give rows through the cache: the candidates for ORDER BY with a LIMIT, and the matches of a search.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::DataFusionError;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{Result, bail};
use hothouse_functions::columns::converted;
use parking_lot::Mutex;

use super::admission::{Planned, plan_round};
use super::kept_rows::KeptRows;
use super::plan::IncrementalScan;
use super::read::Reader;
use super::reduction::{Reduction, ReductionKind, Sink, Summary};
use crate::tasks::in_parallel;

impl Reduction {
    pub fn of_rows(kind: ReductionKind, schema: SchemaRef) -> Self {
        let (own_kind, own_schema) = (kind.clone(), schema.clone());
        Self {
            depends_on_order: kind == ReductionKind::MatchingRows,
            kind,
            exprs: Vec::new(),
            input: schema.clone(),
            states: schema,
            new_summary: Arc::new(move || Ok(Box::new(KeptRows::new(own_kind.clone(), own_schema.clone())))),
        }
    }
}

fn new_sink(scan: &IncrementalScan) -> KeptRows {
    KeptRows::new(scan.request.reduction.kind.clone(), scan.request.reduction.states.clone())
}

/// Gives the top rows. `counters` get the number of rows that they were chosen from.
pub fn top_rows(scan: Arc<IncrementalScan>, counters: Vec<Arc<AtomicU64>>) -> Result<StreamingTable> {
    source(scan.request.reduction.states.clone(), 1, move |task| {
        let (scan, counters) = (scan.clone(), counters.clone());
        let rows = find_top_rows(scan, task).map(move |found| {
            let (rows, count) = found?;
            for counter in counters {
                counter.fetch_add(count, Relaxed);
            }
            Ok(rows)
        });
        Ok(rows.into_stream().boxed())
    })
}

async fn find_top_rows(mut scan: Arc<IncrementalScan>, task: Arc<TaskContext>) -> Result<(RecordBatch, u64)> {
    let mut round = 0;
    loop {
        let fills =
            Reader::start(&scan, &task)?.into_iter().map(|reader| reader.fill(new_sink(&scan)).boxed());
        let (mut all, mut count) = (Box::new(new_sink(&scan)), 0);
        for (sink, input_rows) in in_parallel(fills.collect()).await? {
            sink.batches.iter().try_for_each(|rows| all.add(rows))?;
            count += input_rows;
        }
        let rows = all.finish()?;
        let (Some(reach), ReductionKind::TopRows { order, limit }) =
            (scan.reach, &scan.request.reduction.kind)
        else {
            return Ok((rows, count));
        };
        if converted::<i64>(rows.column(order[0].0))?.get(limit - 1).is_some_and(|last| reach.has(*last)) {
            return Ok((rows, count));
        }
        round += 1;
        scan = match Box::pin(plan_round(scan.request.clone(), round)).await? {
            Planned::Cached(scan) => scan,
            Planned::Plain(_) => bail!(LogicalError, "The top rows cannot be looked for any further"),
        };
    }
}

pub fn matching_rows(scan: Arc<IncrementalScan>) -> Result<StreamingTable> {
    let unclaimed = Mutex::new(Vec::new());
    source(scan.request.reduction.states.clone(), scan.workers(), move |task| {
        let mut unclaimed = unclaimed.lock();
        if unclaimed.is_empty() {
            *unclaimed = Reader::start(&scan, &task)?;
        }
        let batches = stream::try_unfold((unclaimed.pop(), scan.clone()), |(reader, scan)| async move {
            let (Some(mut reader), mut sink) = (reader, new_sink(&scan)) else {
                return Result::<_>::Ok(None);
            };
            let goes_on = reader.step(&mut sink).await?;
            Ok(Some((stream::iter(sink.batches).map(Ok), (goes_on.then_some(reader), scan))))
        });
        Ok(batches.try_flatten().boxed())
    })
}

type Open = dyn Fn(Arc<TaskContext>) -> Result<Batches> + Send + Sync;

/// A leaf whose rows are not counted as read.
fn source(
    schema: SchemaRef,
    partitions: usize,
    open: impl Fn(Arc<TaskContext>) -> Result<Batches> + Send + Sync + 'static,
) -> Result<StreamingTable> {
    let partition: Arc<dyn PartitionStream> = Arc::new(CachedRows(schema.clone(), Box::new(open)));
    Ok(StreamingTable::try_new(schema, vec![partition; partitions])?)
}

struct CachedRows(SchemaRef, Box<Open>);

impl PartitionStream for CachedRows {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::iter([(self.1)(task)]).try_flatten().map_err(DataFusionError::from);
        Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), batches))
    }
}

impl fmt::Debug for CachedRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CachedRows")
    }
}
