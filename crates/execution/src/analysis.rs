//! What EXPLAIN ANALYZE measures: the rows and the time of each step, and what the caches did for each table.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as PlanResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, displayable};
use futures::StreamExt;
use hothouse_core::memory::readable_size;
use hothouse_core::{Event, Events, Result};
use parking_lot::Mutex;

use crate::operators::with_inputs;

type Plan = Arc<dyn ExecutionPlan>;

const MAX_LABEL_BYTES: usize = 160;

/// Each with its hits and its misses.
const CACHES: [(&str, Event, Event); 5] = [
    ("partial aggregate cache", Event::PartialAggregateCacheHits, Event::PartialAggregateCacheMisses),
    ("columns cache", Event::ColumnsCacheHits, Event::ColumnsCacheMisses),
    ("footer cache", Event::ParquetMetadataCacheHits, Event::ParquetMetadataCacheMisses),
    ("page cache", Event::PageCacheHits, Event::PageCacheMisses),
    (
        "filesystem cache",
        Event::CachedReadBufferReadFromCacheHits,
        Event::CachedReadBufferReadFromCacheMisses,
    ),
];

#[derive(Debug, Default)]
pub struct Analysis {
    /// In the order in which they began. A subquery or the small side of a join can be a plan of its own.
    plans: Mutex<Vec<Arc<Step>>>,
    reads: Mutex<Vec<(String, Events)>>,
}

#[derive(Debug)]
struct Step {
    label: String,
    inputs: Vec<Arc<Step>>,
    rows: AtomicU64,
    /// From the first request for its rows to its last answer, in any partition.
    span: Mutex<Option<(Instant, Instant)>>,
}

impl Analysis {
    /// The counts for one read of a table.
    pub fn add_read(&self, table: &str, events: &Events) -> Events {
        let own = events.for_step();
        self.reads.lock().push((table.into(), own.clone()));
        own
    }

    pub fn watch(&self, plan: Plan) -> Result<Plan> {
        let (plan, step) = watched(plan)?;
        self.plans.lock().push(step);
        Ok(plan)
    }

    /// `events` are those of the whole statement.
    pub fn report(&self, events: &Events) -> String {
        let mut text = String::new();
        self.plans.lock().iter().for_each(|step| step.print(0, &mut text));
        let reads = self.reads.lock();
        for (table, own) in reads
            .iter()
            .map(|(table, own)| (format!("Caches for {table}"), own))
            .chain([("Caches in all".into(), events)])
        {
            let used = CACHES.iter().filter(|(_, hits, misses)| own.get(*hits) + own.get(*misses) > 0);
            let mut facts: Vec<_> = used
                .map(|(name, hits, misses)| {
                    format!("{name} {} hits, {} misses", own.get(*hits), own.get(*misses))
                })
                .collect();
            let fetched = own.get(Event::ReadBufferFromS3Bytes) + own.get(Event::ReadBufferFromAzureBytes);
            facts.extend((fetched > 0).then(|| format!("{} from the store", readable_size(fetched))));
            let spared = own.get(Event::PartialAggregateCacheSparedRows);
            facts.extend((spared > 0).then(|| format!("{spared} rows spared")));
            text.extend((!facts.is_empty()).then(|| format!("{table}: {}\n", facts.join("; "))));
        }
        text
    }
}

fn watched(plan: Plan) -> Result<(Plan, Arc<Step>)> {
    let label = displayable(&*plan).one_line().to_string();
    let label = label[..label.floor_char_boundary(MAX_LABEL_BYTES)].trim_end().to_owned();
    let (inputs, steps): (Vec<_>, _) =
        plan.children().into_iter().map(|input| watched(input.clone())).collect::<Result<_>>()?;
    let step = Arc::new(Step { label, inputs: steps, rows: AtomicU64::new(0), span: Mutex::default() });
    let input = if inputs.is_empty() { plan } else { with_inputs(&plan, inputs)? };
    Ok((Arc::new(WatchedExec { input, step: step.clone() }), step))
}

impl Step {
    fn print(&self, depth: usize, text: &mut String) {
        let time = self.span.lock().map_or(Duration::ZERO, |(start, end)| end - start).as_secs_f64() * 1e3;
        let _ = writeln!(
            text,
            "{:width$}{} (time: {time:.2} ms, rows: {})",
            "",
            self.label,
            self.rows.load(Relaxed),
            width = 2 * depth
        );
        self.inputs.iter().for_each(|input| input.print(depth + 1, text));
    }

    fn note_time(&self) {
        let (mut span, now) = (self.span.lock(), Instant::now());
        span.get_or_insert((now, now)).1 = now;
    }
}

#[derive(Debug)]
struct WatchedExec {
    input: Plan,
    step: Arc<Step>,
}

impl ExecutionPlan for WatchedExec {
    fn name(&self) -> &str {
        "WatchedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> PlanResult<TreeNodeRecursion>,
    ) -> PlanResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut inputs: Vec<Plan>) -> PlanResult<Plan> {
        Ok(Arc::new(Self { input: inputs.swap_remove(0), step: self.step.clone() }))
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> PlanResult<SendableRecordBatchStream> {
        let (mut batches, step) = (self.input.execute(partition, task)?, self.step.clone());
        let counted = futures::stream::poll_fn(move |context| {
            step.note_time();
            let batch = std::task::ready!(batches.poll_next_unpin(context));
            step.note_time();
            step.rows.fetch_add(batch.iter().flatten().map(|batch| batch.num_rows() as u64).sum(), Relaxed);
            batch.into()
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counted)))
    }
}

impl DisplayAs for WatchedExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
