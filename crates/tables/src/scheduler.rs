//! Runs background jobs. Each starts when there is work and ends when there is none, so an idle server makes
//! no request.

use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use hothouse_context::{Engine, ExecutionContext};
use hothouse_core::Result;
use hothouse_core::memory::Consumer;
use hothouse_planner::{Catalog, QueryContext};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

/// How often a waiting job checks the clock and its settings. This makes no store request.
const TICK: Duration = Duration::from_millis(500);

/// After this many failures in a row, a job waits for the next write.
const MAX_FAILURES: u32 = 5;

/// What the background jobs of one server share.
pub struct Scheduler {
    pub(crate) engine: Arc<Engine>,
    catalog: Weak<dyn Catalog>,
    /// Small merges mostly wait for the store, so there are more slots than cores to spare.
    pub(crate) merge_slots: Arc<Semaphore>,
    /// A large merge takes one of these too, so that it cannot hold up the small ones.
    pub(crate) large_merge_slots: Arc<Semaphore>,
    pub part_log: OnceLock<Box<dyn Fn(PartEvent) + Send + Sync>>,
    closed: CancellationToken,
}

/// With ClickHouse's numbers.
#[derive(Clone, Copy, Debug)]
pub enum PartEventKind {
    NewPart = 1,
    MergeParts = 2,
    RemovePart = 4,
    MutatePart = 5,
}

#[derive(Debug)]
pub struct PartEvent {
    pub kind: PartEventKind,
    pub table: uuid::Uuid,
    pub disk: String,
    pub part: Arc<hothouse_storage::table::Part>,
    /// The names of the parts that it replaces.
    pub sources: Vec<String>,
    pub at: SystemTime,
    /// Of the statement or the merge so far.
    pub duration: Duration,
    pub query_id: String,
}

impl Scheduler {
    pub fn new(engine: Arc<Engine>, catalog: Weak<dyn Catalog>) -> Arc<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let large = cores.div_ceil(4).max(2);
        Arc::new(Self {
            engine,
            catalog,
            merge_slots: Arc::new(Semaphore::new(3 * large)),
            large_merge_slots: Arc::new(Semaphore::new(large)),
            part_log: OnceLock::new(),
            closed: CancellationToken::new(),
        })
    }

    /// Stops all jobs. Unfinished work is never committed.
    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn closed(&self) -> CancellationToken {
        self.closed.clone()
    }

    pub fn context(&self, consumer: Consumer) -> Option<QueryContext> {
        Some(QueryContext::new(ExecutionContext::new(self.engine.clone(), consumer), self.catalog.upgrade()?))
    }
}

/// Work that at most one task does at a time.
#[derive(Debug, Default)]
pub struct Job {
    state: Mutex<JobState>,
}

#[derive(Debug, Default)]
struct JobState {
    is_running: bool,
    is_wanted: bool,
}

impl Job {
    /// Runs `step` after `delay`, and repeats it while it returns true or the job is requested again. The job keeps
    /// neither the catalog nor a table alive while it waits.
    pub fn request<F: Future<Output = Result<bool>> + Send>(
        self: &Arc<Self>,
        scheduler: &Arc<Scheduler>,
        delay: impl Fn() -> Duration + Send + 'static,
        step: impl Fn(QueryContext) -> F + Send + 'static,
    ) {
        let mut state = self.state.lock();
        state.is_wanted = true;
        if std::mem::replace(&mut state.is_running, true) {
            return;
        }
        let (job, closed, scheduler) = (self.clone(), scheduler.closed.clone(), Arc::downgrade(scheduler));
        tokio::spawn(closed.run_until_cancelled_owned(async move {
            let mut failures = 0;
            while job.goes_on() {
                let mut waited = Duration::ZERO;
                while waited < delay() * (1 << failures) && scheduler.strong_count() > 0 {
                    tokio::time::sleep(TICK).await;
                    waited += TICK;
                }
                let Some(context) =
                    scheduler.upgrade().and_then(|scheduler| scheduler.context(Consumer::Merge))
                else {
                    return;
                };
                job.state.lock().is_wanted = false;
                let outcome = step(context)
                    .await
                    .inspect_err(|error| tracing::warn!("Background work on a table failed: {error}"));
                failures = if outcome.is_ok() { 0 } else { (failures + 1).min(MAX_FAILURES) };
                job.state.lock().is_wanted |= outcome.unwrap_or(failures < MAX_FAILURES);
            }
        }));
    }

    fn goes_on(&self) -> bool {
        let mut state = self.state.lock();
        state.is_running = state.is_wanted;
        state.is_wanted
    }
}
