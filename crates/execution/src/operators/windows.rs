//! Window functions that share PARTITION BY and ORDER BY.
//!
//! Few rows are sorted by both, in one piece. Many are split by the hash of their partition into [`Buckets`], which spill
//! when memory is short, and all threads sort and evaluate those.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{SortColumn, SortOptions, concat_batches, partition, take, take_record_batch};
use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, WindowFrame};
use datafusion::physical_expr::PhysicalExpr;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};
use hothouse_context::{Batches, ExecutionContext, batch, batch_bytes};
use hothouse_core::{Result, bail, memory};
use hothouse_functions::window::{Evaluate, WindowRows};
use itertools::Itertools;

use super::window_frames::frames;
use super::{Operator, OperatorContext};
use crate::buckets::{BucketChunk, Buckets};
use crate::expr::{compile_all, evaluate_all};
use crate::group_keys::GroupKeys;
use crate::sorter::Sorter;
use crate::tasks::spawn;

/// Up to this many rows come out in the order of their partitions.
const MAX_UNSPLIT_ROWS: usize = 100_000;
/// The batches, their concatenation, and that in order.
const COPIES: usize = 3;

#[derive(Clone)]
pub struct WindowColumn {
    pub field: FieldRef,
    pub evaluate: Arc<Evaluate>,
    pub call: WindowFunctionParams,
}

pub struct Windows {
    pub context: ExecutionContext,
    /// At least one.
    pub columns: Vec<WindowColumn>,
}

type Compiled = Vec<Arc<dyn PhysicalExpr>>;

struct Job {
    context: ExecutionContext,
    input: SchemaRef,
    output: SchemaRef,
    partition_by: Compiled,
    order_by: Compiled,
    order: Vec<SortOptions>,
    calls: Vec<(Arc<Evaluate>, Compiled, WindowFrame)>,
}

impl Operator for Windows {
    fn output(&self, mut input: Vec<FieldRef>) -> Vec<FieldRef> {
        input.extend(self.columns.iter().map(|column| column.field.clone()));
        input
    }

    fn encodes_keys(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let compile =
            |exprs: &[Expr]| compile_all(&unnormalize_cols(exprs.iter().cloned()), &run.input_schema);
        let WindowFunctionParams { partition_by, order_by, .. } = &self.columns[0].call;
        let call = |own: &WindowColumn| {
            Ok((own.evaluate.clone(), compile(&own.call.args)?, own.call.window_frame.clone()))
        };
        let job = Arc::new(Job {
            context: self.context.clone(),
            input: run.input_schema.clone(),
            output: run.schema.clone(),
            partition_by: compile(partition_by)?,
            order_by: compile(&order_by.iter().map(|key| key.expr.clone()).collect_vec())?,
            order: order_by.iter().map(|key| SortOptions::new(!key.asc, key.nulls_first)).collect(),
            calls: self.columns.iter().map(call).collect::<Result<_>>()?,
        });
        let size = run.batch_size();
        let slices = move |rows: RecordBatch| {
            let starts = (0..rows.num_rows()).step_by(size);
            stream::iter(starts).map(move |start| Ok(rows.slice(start, size.min(rows.num_rows() - start))))
        };
        Ok(job.run(input, run).try_flatten_stream().map_ok(slices).try_flatten().boxed())
    }
}

impl Job {
    async fn run(self: Arc<Self>, mut input: Batches, run: OperatorContext) -> Result<Batches> {
        let (memory, threads) = (run.reservation("Window"), self.context.settings.threads());
        let (mut held, mut count) = (Vec::new(), 0);
        while self.partition_by.is_empty() || threads == 1 || count <= MAX_UNSPLIT_ROWS {
            let Some(rows) = input.try_next().await? else {
                let rows = concat_batches(&self.input, &std::mem::take(&mut held))?;
                let rows = self.evaluate(&evaluate_all(&self.partition_by, &rows)?, rows);
                return Ok(stream::iter([rows]).inspect(move |_| _ = &memory).boxed());
            };
            memory.try_grow(COPIES * batch_bytes(&rows).max(rows.num_rows()))?;
            count += rows.num_rows();
            held.push(rows);
        }
        drop(memory);
        let memory = MemoryConsumer::new("Window").with_can_spill(true).register(run.task.memory_pool());
        let buckets = self.split(stream::iter(held).map(Ok).chain(input).boxed(), &memory).await?;
        let evaluate = move |chunks: Vec<BucketChunk>| {
            let (job, memory) = (self.clone(), memory.split(chunks.iter().map(BucketChunk::bytes).sum()));
            spawn(async move { job.evaluate_bucket(chunks).inspect(|_| drop(memory)) })
        };
        Ok(stream::iter(buckets).map(evaluate).buffered(threads).boxed())
    }

    /// The chunks have the partition's keys before the input's columns.
    async fn split(
        self: &Arc<Self>,
        input: Batches,
        memory: &MemoryReservation,
    ) -> Result<Vec<Vec<BucketChunk>>> {
        let key_field =
            |key: &Arc<dyn PhysicalExpr>| Ok(Arc::new(Field::new("key", key.data_type(&self.input)?, true)));
        let keys = self.partition_by.iter().map(key_field).collect::<Result<Vec<_>>>()?;
        let schema = Arc::new(Schema::new([&keys[..], self.input.fields()].concat()));
        let threads = self.context.settings.threads();
        let most = self.context.memory.allowance() as usize / 64 / threads;
        let portions = stream::try_unfold(
            (input.fuse(), self.clone(), schema),
            move |(mut input, job, schema)| async move {
                let mut own = Buckets::new(job.partition_by.len());
                while !own.is_due() && own.bytes() < most {
                    let Some(rows) = input.try_next().await? else { break };
                    let columns = [&evaluate_all(&job.partition_by, &rows)?, rows.columns()].concat();
                    own.hold(batch(&schema, columns, rows.num_rows())?);
                }
                Result::<_>::Ok(
                    (own.bytes() > 0).then(|| (spawn(async { own.into_pieces() }), (input, job, schema))),
                )
            },
        );
        let (mut portions, mut all) = (portions.try_buffered(threads).boxed(), Buckets::new(keys.len()));
        while let Some(pieces) = portions.try_next().await? {
            self.context.check_cancelled()?;
            all.absorb(pieces);
            if memory.try_resize(all.bytes()).is_err() {
                all.spill(&self.context)?;
                memory.free();
            }
        }
        all.into_pieces()
    }

    fn evaluate_bucket(&self, chunks: Vec<BucketChunk>) -> Result<RecordBatch> {
        memory::reserve((COPIES * chunks.iter().map(BucketChunk::loaded_bytes).sum::<usize>()) as u64)?;
        let batches = chunks.into_iter().map(BucketChunk::load).collect::<Result<Vec<_>>>()?.concat();
        let Some(schema) = batches.first().map(RecordBatch::schema) else {
            return Ok(RecordBatch::new_empty(self.output.clone()));
        };
        let all = concat_batches(&schema, &batches)?;
        drop(batches);
        let ((keys, columns), mut groups) = (all.columns().split_at(self.partition_by.len()), Vec::new());
        // The order of the partitions is free here, and their numbers sort faster than their keys.
        GroupKeys::new(keys.iter().map(|key| key.data_type()))?.intern(keys, &mut groups)?;
        let numbers = UInt32Array::from_iter_values(groups.into_iter().map(|group| group as u32));
        self.evaluate(&[Arc::new(numbers)], batch(&self.input, columns.to_vec(), all.num_rows())?)
    }

    fn evaluate(&self, partition_keys: &[ArrayRef], rows: RecordBatch) -> Result<RecordBatch> {
        self.context.check_cancelled()?;
        let count = match u32::try_from(rows.num_rows()) {
            Ok(0) => return Ok(RecordBatch::new_empty(self.output.clone())),
            Ok(count) => count,
            Err(_) => bail!(TooManyRows, "A window has more than {} rows in one piece", u32::MAX),
        };
        // The order, the edges, the frames and the sort's own codes.
        memory::reserve(u64::from(count) * 32)?;
        let ascending = partition_keys.iter().map(|key| (key.clone(), SortOptions::default()));
        let keys =
            ascending.chain(evaluate_all(&self.order_by, &rows)?.into_iter().zip(self.order.iter().copied()));
        let mut keys =
            keys.map(|(values, options)| SortColumn { values, options: Some(options) }).collect_vec();
        let runs = Sorter::new(&keys)?.sort((0..count).collect());
        let (peers, order) = (runs.edges, UInt32Array::from(runs.order));
        let rows =
            if keys.is_empty() || rows.num_columns() == 0 { rows } else { take_record_batch(&rows, &order)? };
        for key in &mut keys {
            key.values = take(&key.values, &order, None)?;
        }
        let order_keys = keys.split_off(partition_keys.len());
        let starts = match keys.is_empty() {
            true => vec![0],
            false => {
                let ranges = partition(&keys.into_iter().map(|key| key.values).collect_vec())?.ranges();
                ranges.iter().map(|range| range.start as u32).collect()
            }
        };
        let (partitions, mut columns) = ([starts, vec![count]].concat(), rows.columns().to_vec());
        let layout = WindowRows { partitions: &partitions, peers: &peers, frames: &[] };
        for (evaluate, arguments, frame) in &self.calls {
            self.context.check_cancelled()?;
            let frames = frames(frame, &layout, &order_keys)?;
            columns
                .push(evaluate(&evaluate_all(arguments, &rows)?, &WindowRows { frames: &frames, ..layout })?);
        }
        batch(&self.output, columns, rows.num_rows())
    }
}

impl fmt::Display for Windows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Window: functions={}", self.columns.len())
    }
}

impl fmt::Debug for Windows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
