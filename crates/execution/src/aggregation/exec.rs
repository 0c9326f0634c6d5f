//! Runs the workers of an aggregation, and merges their groups.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt, TryStreamExt, stream};
use hothouse_context::{ExecutionContext, batch_bytes};
use hothouse_core::{Result, memory};
use parking_lot::Mutex;

use super::groups::{AggregateSpec, Groups};
use super::key_bound::{KeyBound, WantedGroups};
use super::shards::{Shard, add_counts};
use super::worker::Worker;
use crate::buckets::{BUCKETS, BucketChunk};
use crate::distributed_scan::DistributedScanExec;
use crate::group_keys::KeyCounts;
use crate::incremental::{Feed, IncrementalScan, Planned, Reader, Request, Sink};
use crate::row_transforms::{RowTransform, apply};
use crate::tasks::in_parallel;

/// The saved sets that are merged at once take at most this share of the query's memory. Their tables take up to four times that.
const SHARD_DIVISOR: u64 = 16;

#[derive(Clone)]
pub enum Input {
    Plan(Arc<dyn ExecutionPlan>),
    Cached(Arc<IncrementalScan>),
}

#[derive(Clone)]
pub struct AggregationJob {
    pub context: ExecutionContext,
    pub spec: Arc<AggregateSpec>,
    pub transforms: Arc<[RowTransform]>,
    pub input: Input,
    pub phase: Phase,
    /// Enables the partial aggregate cache over a [`DistributedScanExec`], whose ranges are known only at run time.
    /// The first transform is then the scan's filter.
    pub uses_cache: bool,
    /// Other groups may be left out, in the phase [`Phase::Whole`].
    pub wanted: Option<WantedGroups>,
}

/// In a cluster, each node aggregates its own rows (`Partial`), and each key's owner merges the states (`Final`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Whole,
    Partial,
    Final,
}

/// The groups that no output partition has taken yet.
struct AggregatedGroups {
    finished: Option<RecordBatch>,
    buckets: Vec<Vec<BucketChunk>>,
    memory: MemoryReservation,
    /// The groups beyond it lack rows.
    bound: Option<Arc<KeyBound>>,
    /// Of the latest bucket. The others have about as many.
    counts: KeyCounts,
}

type Run = Shared<BoxFuture<'static, Result<Arc<Mutex<AggregatedGroups>>>>>;

impl AggregationJob {
    fn workers(&self) -> usize {
        match &self.input {
            Input::Plan(plan) => plan.output_partitioning().partition_count(),
            Input::Cached(input) => input.workers(),
        }
    }

    fn emit(&self, groups: Groups) -> Result<RecordBatch> {
        reserve_for_copying(&groups)?;
        if self.phase == Phase::Partial { groups.into_partial() } else { groups.into_result() }
    }

    async fn run(mut self, task: Arc<TaskContext>) -> Result<Arc<Mutex<AggregatedGroups>>> {
        if let (Input::Plan(plan), true) = (&self.input, self.uses_cache)
            && let Some(DistributedScanExec { context, scan, .. }) = plan.downcast_ref()
            && let [RowTransform::Filter(filter), steps @ ..] = &self.transforms[..]
        {
            let request = Request {
                context: context.clone(),
                feed: Feed::Files { scan: scan.clone(), has_spare_column: false },
                width: filter.width(),
                steps: steps.to_vec(),
                reduction: self.spec.reduction(),
            };
            if let Planned::Cached(scan) = IncrementalScan::plan(request).await? {
                self.input = Input::Cached(scan);
            }
        }
        let wanted = self.wanted.filter(|_| self.phase == Phase::Whole);
        let bound = wanted.map(|wanted| Arc::new(KeyBound::new(wanted, self.spec.key_count())));
        let new_worker = || Worker::new(&self.spec, &self.context, &task, bound.clone());
        let mut fills = Vec::new();
        match &self.input {
            Input::Plan(plan) => {
                for partition in 0..self.workers() {
                    let rows = plan.execute(partition, task.clone())?;
                    fills.push(fill(new_worker()?, rows, self.transforms.clone(), self.phase).boxed());
                }
            }
            Input::Cached(input) => {
                for reader in Reader::start(input, &task)? {
                    fills.push(reader.fill(new_worker()?).map_ok(|(worker, _)| worker).boxed());
                }
            }
        }
        let workers = in_parallel(fills).await?;
        let memory = MemoryConsumer::new("Aggregation").register(task.memory_pool());
        let mut outcome = AggregatedGroups {
            finished: None,
            buckets: Vec::new(),
            memory,
            bound,
            counts: KeyCounts::default(),
        };
        if workers.iter().any(|worker| worker.needs_buckets(workers.len())) {
            outcome.gather_buckets(workers).await?;
        } else {
            outcome.merge_tables(workers, &self)?;
        }
        Ok(Arc::new(Mutex::new(outcome)))
    }
}

async fn fill(
    mut worker: Worker,
    mut rows: SendableRecordBatchStream,
    transforms: Arc<[RowTransform]>,
    phase: Phase,
) -> Result<Worker> {
    while let Some(batch) = rows.try_next().await? {
        // A join can produce rows for a long time without reading any, so no source would check.
        worker.context.check_cancelled()?;
        match phase {
            Phase::Final => worker.merge(&batch)?,
            _ => apply(&transforms, batch, &mut |rows| {
                worker.context.check_cancelled().and_then(|()| worker.add(&rows))
            })?,
        }
    }
    Ok(worker)
}

impl AggregatedGroups {
    fn merge_tables(&mut self, workers: Vec<Worker>, job: &AggregationJob) -> Result<()> {
        let mut tables = workers.into_iter().map(Worker::into_groups);
        let Some((mut all, memory)) = tables.next() else { return Ok(()) };
        drop(memory);
        for (groups, _memory) in tables {
            self.memory.try_resize(all.bytes())?;
            reserve_for_copying(&groups)?;
            let partial = groups.into_partial()?;
            reserve_for_merging(batch_bytes(&partial))?;
            all.merge(&partial)?;
        }
        self.memory.try_resize(all.bytes())?;
        self.finished = Some(job.emit(all)?);
        Ok(())
    }

    async fn gather_buckets(&mut self, workers: Vec<Worker>) -> Result<()> {
        let split = |worker: Worker| {
            async move { worker.into_buckets().and_then(|(buckets, memory)| Ok((buckets.into_pieces()?, memory))) }.boxed()
        };
        self.buckets.resize_with(BUCKETS, Vec::new);
        for (buckets, memory) in in_parallel(workers.into_iter().map(split).collect()).await? {
            drop(memory);
            self.memory.grow(buckets.iter().flatten().map(BucketChunk::bytes).sum());
            self.buckets.iter_mut().zip(buckets).for_each(|(all, own)| all.extend(own));
        }
        self.buckets.retain(|pieces| !pieces.is_empty());
        Ok(())
    }
}

/// States are copied when they leave their table.
fn reserve_for_copying(groups: &Groups) -> Result<()> {
    memory::reserve_estimate(groups.bytes() as u64)
}

/// One serialized state can hold any number of values, and a hash set is at least half empty after it grows.
fn reserve_for_merging(saved_bytes: usize) -> Result<()> {
    memory::reserve_estimate(4 * saved_bytes as u64)
}

/// The next batch of finished groups. Any output partition may take it.
async fn next_result(outcome: &Mutex<AggregatedGroups>, job: &AggregationJob) -> Result<Option<RecordBatch>> {
    hothouse_core::scheduling::yield_if_due().await;
    job.context.check_cancelled()?;
    let (pieces, memory) = {
        let mut outcome = outcome.lock();
        let Some(pieces) = outcome.buckets.pop() else { return Ok(outcome.finished.take()) };
        let memory = outcome.memory.split(pieces.iter().map(BucketChunk::bytes).sum());
        (pieces, memory)
    };
    let (held, bytes) = (memory.size(), pieces.iter().map(BucketChunk::loaded_bytes).sum::<usize>() as u64);
    let may_shard = job.phase != Phase::Partial && job.spec.sets().next().is_some();
    let threads = if job.spec.key_count() == 0 { 1 } else { job.workers() as u64 };
    let count =
        if may_shard { 1 + bytes * threads / (job.context.memory.allowance() / SHARD_DIVISOR) } else { 1 };
    let mut all = None;
    for (number, pieces) in (0..).zip(std::iter::repeat_n(pieces, count as usize)) {
        let (mut groups, counts) = (Groups::new(&job.spec)?, outcome.lock().counts.clone());
        groups.keys().into_iter().for_each(|keys| keys.expect(&counts));
        for piece in pieces {
            hothouse_core::scheduling::yield_if_due().await;
            job.context.check_cancelled()?;
            memory::reserve_estimate(2 * piece.loaded_bytes() as u64)?;
            for partial in piece.load()? {
                let partial = Shard { number, count }.narrow(&job.spec, partial)?;
                reserve_for_merging(batch_bytes(&partial))?;
                groups.merge(&partial)?;
            }
            memory.try_resize(held + groups.bytes())?;
        }
        outcome.lock().counts = groups.keys().map(|keys| keys.counts()).unwrap_or_default();
        let own = job.emit(groups)?;
        all = Some(all.map_or(Ok(own.clone()), |earlier| add_counts(&job.spec, &earlier, &own))?);
    }
    Ok(all)
}

pub struct AggregationExec {
    job: AggregationJob,
    properties: Arc<PlanProperties>,
    /// A handle on the current run for each partition that has not started yet. The run ends with their streams.
    unclaimed: Mutex<Vec<Run>>,
}

impl AggregationExec {
    pub fn plan(job: AggregationJob) -> Arc<dyn ExecutionPlan> {
        let schema = if job.phase == Phase::Partial { &job.spec.partial_schema } else { &job.spec.schema };
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(schema.clone()),
            Partitioning::UnknownPartitioning(if job.spec.key_count() == 0 { 1 } else { job.workers() }),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Arc::new(Self { job, properties, unclaimed: Mutex::default() })
    }

    pub fn job(&self) -> &AggregationJob {
        &self.job
    }

    /// Splits this aggregation into a partial and a final phase, with an exchange between them.
    pub fn split(&self) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let partial = Self::plan(AggregationJob { phase: Phase::Partial, ..self.job.clone() });
        let key = |index| Arc::new(Column::new(partial.schema().field(index).name(), index)) as _;
        let keys: Vec<_> = (0..self.job.spec.key_count()).map(key).collect();
        let exchange: Arc<dyn ExecutionPlan> = match keys.is_empty() {
            true => Arc::new(CoalescePartitionsExec::new(partial)),
            false => {
                Arc::new(RepartitionExec::try_new(partial, Partitioning::Hash(keys, self.job.workers()))?)
            }
        };
        let (input, transforms) = (Input::Plan(exchange), Arc::default());
        Ok(Self::plan(AggregationJob {
            input,
            transforms,
            phase: Phase::Final,
            uses_cache: false,
            ..self.job.clone()
        }))
    }
}

impl ExecutionPlan for AggregationExec {
    fn name(&self) -> &str {
        "AggregationExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        match &self.job.input {
            Input::Plan(plan) => vec![plan],
            Input::Cached(_) => Vec::new(),
        }
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> PlanResult<Arc<dyn ExecutionPlan>> {
        let input = children.pop().map_or_else(|| self.job.input.clone(), Input::Plan);
        Ok(Self::plan(AggregationJob { input, ..self.job.clone() }))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let mut unclaimed = self.unclaimed.lock();
        let run = unclaimed.pop().unwrap_or_else(|| {
            let run = self.job.clone().run(task).boxed().shared();
            unclaimed.resize(self.properties.partitioning.partition_count() - 1, run.clone());
            run
        });
        let results = stream::try_unfold((run, self.job.clone()), |(run, job)| async move {
            let outcome = run.clone().await?;
            let Some(groups) = next_result(&outcome, &job).await? else { return Result::<_>::Ok(None) };
            let bound = outcome.lock().bound.clone();
            let narrowed = bound.map(|bound| bound.narrow_groups(&groups)).transpose()?;
            Ok(Some((narrowed.unwrap_or(groups), (run, job))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), results.map_err(DataFusionError::from))))
    }
}

impl DisplayAs for AggregationExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let AggregationJob { spec, phase, .. } = &self.job;
        if *phase != Phase::Whole {
            write!(f, "{phase:?}")?;
        }
        write!(f, "Aggregation: keys={}, functions={}", spec.key_count(), spec.calls.len())?;
        match &self.job.input {
            Input::Plan(_) => Ok(()),
            Input::Cached(input) => write!(f, ", {input}"),
        }
    }
}

impl fmt::Debug for AggregationExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}
