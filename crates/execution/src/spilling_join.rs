//! A hash join whose build side may not fit in memory.
//!
//! If it fits, DataFusion's join runs as planned. If not, both sides are split by the hash of their keys into
//! [`Buckets`] on disk, and the same join runs on each pair.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, ExecutionContext, batch, batch_bytes, once_per_run};
use hothouse_core::memory::readable_size;
use hothouse_core::scheduling::yield_if_due;
use hothouse_core::{Error, Result, bail};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::buckets::{BUCKETS, BucketChunk, Buckets};
use crate::expr::evaluate_all;
use crate::operators::with_inputs;
use crate::tasks::in_parallel;

type Plan = Arc<dyn ExecutionPlan>;

/// Each thread writes its rows out once they take this share of the query's memory.
const HELD_DIVISOR: usize = 32;
/// A build side of more times the memory is refused, since it may be endless.
const MAX_TIMES_MEMORY: u64 = 16;

/// For a plan that is about to run. A join that promises an order, or hashed partitions, stays as it is.
pub fn let_joins_spill(context: &ExecutionContext, plan: Plan) -> PlanResult<Plan> {
    let wrap = |node: Plan| {
        let may_spill = |join: &&HashJoinExec| {
            join.mode == PartitionMode::CollectLeft
                && !join.null_aware
                && node.output_ordering().is_none()
                && !matches!(node.output_partitioning(), Partitioning::Hash(..))
        };
        let Some(join) = node.downcast_ref().filter(may_spill) else { return Ok(Transformed::no(node)) };
        let (build_keys, probe_keys) = join.on.iter().cloned().unzip();
        let (build, probe) = ((join.left.clone(), build_keys), (join.right.clone(), probe_keys));
        let job = Arc::new(Job { context: context.clone(), join: node.clone(), build, probe });
        let run = Box::new(once_per_run(node.output_partitioning().partition_count(), Arc::default));
        let spilling: Plan = Arc::new(SpillingJoinExec { job, run });
        // The join's own limit would hold for each bucket.
        let limited = node.fetch().map(|rows| Arc::new(LocalLimitExec::new(spilling.clone(), rows)) as Plan);
        Ok(Transformed::yes(limited.unwrap_or(spilling)))
    };
    Ok(plan.transform_up(wrap)?.data)
}

/// An input, and its keys.
type Side = (Plan, Vec<Arc<dyn PhysicalExpr>>);

struct Job {
    context: ExecutionContext,
    join: Plan,
    build: Side,
    probe: Side,
}

enum Prepared {
    InMemory(Plan),
    /// The build and the probe side of the buckets that no partition has taken yet.
    Split(Mutex<Vec<[Vec<BucketChunk>; 2]>>),
}

/// About what the join needs for these rows of its build side: themselves, and their share of its table.
fn cost(rows: &RecordBatch) -> usize {
    const BYTES_PER_ENTRY: usize = 24;
    batch_bytes(rows) * 3 / 2 + rows.num_rows() * BYTES_PER_ENTRY
}

fn execute(plan: &Plan, partition: usize, task: &Arc<TaskContext>) -> Result<Batches> {
    Ok(plan.execute(partition, task.clone())?.map_err(Error::from).boxed())
}

impl Job {
    async fn prepare(self: Arc<Self>, task: Arc<TaskContext>) -> Result<Prepared> {
        let memory = MemoryConsumer::new("JoinBuildSide").with_can_spill(true).register(task.memory_pool());
        let (mut rest, mut held) = (execute(&self.build.0, 0, &task)?, Vec::new());
        loop {
            let Some(rows) = rest.try_next().await? else {
                let build = given(self.build.0.schema(), stream::iter(held).map(Ok).boxed())?;
                return Ok(Prepared::InMemory(self.join_of(vec![build, self.probe_in_order()?])?));
            };
            let fits = memory.try_grow(cost(&rows)).is_ok();
            held.push(rows);
            if !fits {
                break;
            }
        }
        drop(memory);
        let (most, mut total) = (self.context.memory.allowance().saturating_mul(MAX_TIMES_MEMORY), 0);
        let bounded = stream::iter(held).map(Ok).chain(rest).map(move |rows| {
            total += rows.as_ref().map_or(0, cost) as u64;
            if total > most {
                bail!(
                    MemoryLimitExceeded,
                    "Memory limit exceeded: the build side of a join would take over {}",
                    readable_size(most)
                );
            }
            rows
        });
        let build = self.split(&self.build, bounded.boxed()).await?;
        let mut pairs: Vec<_> = build.into_iter().map(|build| [build, Vec::new()]).collect();
        let mut splits = Vec::new();
        for partition in 0..self.probe.0.output_partitioning().partition_count() {
            let (job, rows) = (self.clone(), execute(&self.probe.0, partition, &task)?);
            splits.push(async move { job.split(&job.probe, rows).await }.boxed());
        }
        for buckets in in_parallel(splits).await? {
            pairs.iter_mut().zip(buckets).for_each(|([_, probe], own)| probe.extend(own));
        }
        Ok(Prepared::Split(Mutex::new(pairs)))
    }

    /// The chunks have the keys before the side's own columns.
    async fn split(&self, (plan, keys): &Side, mut rows: Batches) -> Result<Vec<Vec<BucketChunk>>> {
        let (own, context, mut buckets) = (plan.schema(), &self.context, Buckets::new(keys.len()));
        let key_field =
            |key: &Arc<dyn PhysicalExpr>| Ok(Arc::new(Field::new("key", key.data_type(&own)?, true)));
        let fields = keys.iter().map(key_field).collect::<Result<Vec<_>>>()?;
        let schema = Arc::new(Schema::new([&fields[..], own.fields()].concat()));
        let most = context.memory.allowance() as usize / HELD_DIVISOR / context.settings.threads();
        while let Some(rows) = rows.try_next().await? {
            yield_if_due().await;
            context.check_cancelled()?;
            buckets.push(batch(
                &schema,
                [&evaluate_all(keys, &rows)?, rows.columns()].concat(),
                rows.num_rows(),
            )?)?;
            if buckets.bytes() > most {
                buckets.spill(context)?;
            }
        }
        buckets.spill(context)?;
        buckets.into_pieces()
    }

    fn join_bucket(&self, pair: [Vec<BucketChunk>; 2], task: &Arc<TaskContext>) -> Result<Batches> {
        let input = |((plan, keys), chunks): (&Side, Vec<BucketChunk>)| {
            let (schema, skipped, context) = (plan.schema(), keys.len(), self.context.clone());
            let load = move |chunk: BucketChunk| {
                context.check_cancelled()?;
                let own =
                    |rows: &RecordBatch| batch(&schema, rows.columns()[skipped..].to_vec(), rows.num_rows());
                Result::<_>::Ok(stream::iter(chunk.load()?.iter().map(own).collect::<Vec<_>>()))
            };
            given(plan.schema(), stream::iter(chunks).map(load).try_flatten().boxed())
        };
        let inputs = [&self.build, &self.probe].into_iter().zip(pair).map(input).collect::<Result<_>>()?;
        execute(&self.join_of(inputs)?, 0, task)
    }

    /// DataFusion puts the unmatched rows of a batch last, unless the probe side says that it is sorted. Only the join
    /// hears this claim.
    fn probe_in_order(&self) -> Result<Plan> {
        let (probe, schema) = (&self.probe.0, self.probe.0.schema());
        let is_outer = self
            .join
            .downcast_ref::<HashJoinExec>()
            .is_some_and(|join| matches!(join.join_type, JoinType::Right | JoinType::Full));
        let Some(first) = schema.fields().first().filter(|_| is_outer) else { return Ok(probe.clone()) };
        let order = LexOrdering::new([PhysicalSortExpr::new_default(Arc::new(Column::new(first.name(), 0)))]);
        let partition =
            |number| Arc::new(Partition { plan: probe.clone(), schema: schema.clone(), number }) as _;
        let partitions = (0..probe.output_partitioning().partition_count()).map(partition).collect();
        Ok(Arc::new(StreamingTableExec::try_new(schema.clone(), partitions, None, order, false, None)?))
    }

    fn join_of(&self, inputs: Vec<Plan>) -> Result<Plan> {
        Ok(with_inputs(&self.join, inputs)?.reset_state()?)
    }
}

#[derive(Debug)]
struct Partition {
    plan: Plan,
    schema: SchemaRef,
    number: usize,
}

impl PartitionStream for Partition {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = stream::iter([self.plan.execute(self.number, task)]).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), rows))
    }
}

/// A plan that gives these rows, once.
fn given(schema: SchemaRef, rows: Batches) -> Result<Plan> {
    let partition = Arc::new(Given(schema.clone(), Mutex::new(Some(rows))));
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![partition], None, [], false, None)?))
}

struct Given(SchemaRef, Mutex<Option<Batches>>);

impl PartitionStream for Given {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = stream::iter(self.1.lock().take()).flatten().map_err(DataFusionError::from);
        Box::pin(RecordBatchStreamAdapter::new(self.0.clone(), rows))
    }
}

impl fmt::Debug for Given {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Given")
    }
}

type Run = Arc<OnceCell<Result<Prepared>>>;

/// A leaf, since it runs its inputs itself.
struct SpillingJoinExec {
    job: Arc<Job>,
    run: Box<dyn Fn() -> Run + Send + Sync>,
}

impl ExecutionPlan for SpillingJoinExec {
    fn name(&self) -> &str {
        "SpillingJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.job.join.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> PlanResult<Plan> {
        Ok(self)
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let (job, run) = (self.job.clone(), (self.run)());
        let joins = stream::iter(0..BUCKETS).then(move |number| {
            let (job, run, task) = (job.clone(), run.clone(), task.clone());
            async move {
                let joined = match run.get_or_init(|| job.clone().prepare(task.clone())).await {
                    Ok(Prepared::InMemory(join)) => (number == 0).then(|| execute(join, partition, &task)),
                    Ok(Prepared::Split(pairs)) => pairs.lock().pop().map(|pair| job.join_bucket(pair, &task)),
                    Err(error) => Some(Err(error.clone())),
                };
                joined.transpose()
            }
        });
        let joins = joins.try_take_while(|joined| std::future::ready(Ok(joined.is_some())));
        let rows = joins.map_ok(|joined| stream::iter(joined).flatten()).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows.map_err(DataFusionError::from))))
    }
}

impl DisplayAs for SpillingJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.job.join.fmt_as(format, f)
    }
}

impl fmt::Debug for SpillingJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}
