//! Shares the server's memory between its caches and its consumers.
//!
//! - Consumers come first. Caches live in what they leave free, and are emptied before one is cancelled.
//! - A cache shrinks inside the very call that asks for its memory, and grows back once the peak has left the
//!   history window.
//! - Memory that no tracker counts is measured, where a [`ProcessMemory`] is installed.
//!
//! The budget calls into caches, so a cache must not call the budget while it holds a lock of its own.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::account;
use super::consumer::{Consumer, ConsumerState, Usage, limit_exceeded};
use super::overcommit::{CANCEL_GRACE, Claim, Decision, decide};
use crate::{Clock, Error, Event, Events, Metric, Metrics, Result, SystemClock, err};

/// Between two looks at the caches, all consumers together may grow by this share of the limit.
const STEP_SHARE: i64 = 64;

/// A cache that gives way to queries.
pub trait Reclaimable: Send + Sync {
    /// What it holds now, bookkeeping included.
    fn bytes(&self) -> u64;

    /// Evicts until it holds at most `max_bytes`, and stays within that until the next call. A cache's own
    /// maximum still applies.
    fn fit(&self, max_bytes: u64);

    /// What it keeps unless a query would otherwise be cancelled.
    fn min_bytes(&self) -> u64 {
        0
    }
}

/// What the allocator and the operating system know about the whole process.
pub trait ProcessMemory: Send + Sync {
    fn resident(&self) -> Resident;

    /// Hands freed memory back to the operating system now.
    fn release_freed(&self);
}

/// The bytes of this process that are in RAM.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resident {
    pub total: u64,
    /// The part that is mapped from files, which is mostly the program's code.
    pub mapped: u64,
}

static PROCESS: OnceLock<Box<dyn ProcessMemory>> = OnceLock::new();
/// The budget of a process that is one server.
pub(super) static PROCESS_BUDGET: OnceLock<Arc<MemoryBudget>> = OnceLock::new();

/// For the binary that chooses the allocator. Only the first call has an effect.
pub fn install_process_memory(process: impl ProcessMemory + 'static) {
    PROCESS.get_or_init(|| Box::new(process));
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MemoryLimits {
    pub server_bytes: u64,
    /// The share of `server_bytes` that caches leave unused.
    pub free_ratio: f64,
    /// How long a peak keeps the caches small.
    pub history_window: Duration,
}

impl Default for MemoryLimits {
    fn default() -> Self {
        Self { server_bytes: u64::MAX, free_ratio: 0.15, history_window: Duration::from_secs(1) }
    }
}

#[derive(Debug)]
pub struct MemoryBudget {
    limits: MemoryLimits,
    /// That of `limits`, until the config changes it.
    server_bytes: AtomicU64,
    clock: Arc<dyn Clock>,
    events: Events,
    metrics: Metrics,
    threads: i64,
    /// By address.
    consumers: Mutex<HashMap<usize, Weak<ConsumerState>>>,
    /// How much a new consumer may take before the budget looks at it.
    first_alarm: AtomicI64,
    /// What was last resident outside the caches and the trackers: code, stacks and fragmentation.
    overhead: AtomicI64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    caches: Vec<Weak<dyn Reclaimable>>,
    peaks: Peaks,
}

#[derive(Clone, Copy)]
struct Request<'a> {
    consumer: &'a ConsumerState,
    usage: Usage,
    bytes: i64,
}

/// Why a request is not granted now.
enum Denial {
    Refused(Error),
    /// Others have been cancelled for it. The error is for when they take too long to end.
    Pending(Error),
}

impl MemoryBudget {
    pub fn new(limits: MemoryLimits, clock: Arc<dyn Clock>, events: Events, metrics: Metrics) -> Arc<Self> {
        Arc::new(Self {
            server_bytes: limits.server_bytes.into(),
            limits,
            clock,
            events,
            metrics,
            threads: std::thread::available_parallelism().map_or(1, usize::from).max(2) as i64,
            consumers: Mutex::default(),
            first_alarm: AtomicI64::new(0),
            overhead: AtomicI64::new(0),
            state: Mutex::default(),
        })
    }

    pub fn unlimited() -> Arc<Self> {
        Self::new(MemoryLimits::default(), Arc::new(SystemClock), Events::default(), Metrics::default())
    }

    pub fn limit(&self) -> u64 {
        self.server_bytes.load(Relaxed)
    }

    /// The caches adapt within a period of the worker.
    pub fn set_limit(&self, bytes: u64) {
        self.server_bytes.store(bytes, Relaxed);
    }

    /// When memory is short, caches that were registered earlier keep theirs longer.
    pub fn register(&self, cache: Weak<dyn Reclaimable>) {
        self.state.lock().caches.push(cache);
    }

    /// Rebalances each `period`, and whenever the allocator asks. It has a thread of its own, so that it works
    /// while every runtime is busy.
    pub fn start_worker(self: &Arc<Self>, period: Duration) -> Result<()> {
        self.rebalance();
        let budget = Arc::downgrade(self);
        let work = move || {
            while budget.upgrade().inspect(|budget| budget.rebalance()).is_some() {
                std::thread::park_timeout(period);
            }
        };
        let worker = std::thread::Builder::new().name("memory".into()).spawn(work)?;
        if PROCESS.get().is_some() && PROCESS_BUDGET.set(self.clone()).is_ok() {
            account::WORKER.get_or_init(|| worker.thread().clone());
        }
        Ok(())
    }

    /// Gives the caches what is free now, and cancels the biggest consumers under any limit that is passed.
    pub fn rebalance(&self) {
        self.arbitrate(&mut self.state.lock(), None);
    }

    pub(super) fn add_consumer(&self, kind: Consumer, cancellation: CancellationToken) -> Arc<ConsumerState> {
        let consumer = Arc::new(ConsumerState::new(kind, self.threads, cancellation));
        consumer.account.alarm.store(self.first_alarm.load(Relaxed), Relaxed);
        self.consumers.lock().insert(Arc::as_ptr(&consumer).addr(), Arc::downgrade(&consumer));
        consumer
    }

    pub(super) fn remove_consumer(&self, consumer: &Arc<ConsumerState>) {
        self.consumers.lock().remove(&Arc::as_ptr(consumer).addr());
    }

    /// Calls `grant` while no other request is being decided, so that two cannot both pass on the same bytes.
    pub(super) fn admit(
        &self,
        consumer: &ConsumerState,
        usage: Usage,
        bytes: i64,
        grant: impl FnOnce(),
    ) -> Result<()> {
        // What can never fit must not empty the caches on its way to being refused.
        if bytes > self.ceiling() {
            return Err(limit_exceeded("(total)", bytes, bytes, self.ceiling()));
        }
        self.events.increment(Event::PageCacheOvercommitResize);
        let started = Instant::now();
        loop {
            let mut state = self.state.lock();
            let denial = self.arbitrate(&mut state, Some(Request { consumer, usage, bytes }));
            consumer.stop_cause().cloned().map_or(Ok(()), Err)?;
            match denial {
                None => {
                    grant();
                    return Ok(());
                }
                Some(Denial::Pending(_)) if started.elapsed() < CANCEL_GRACE => drop(state),
                Some(Denial::Pending(error) | Denial::Refused(error)) => return Err(error),
            }
            pause();
        }
    }

    /// What the server's limit and its user's leave for `consumer`.
    pub(super) fn allowance(&self, consumer: &ConsumerState) -> i64 {
        let mut of_server = self.ceiling() - self.overhead.load(Relaxed);
        let mut of_user = consumer.user_limit().unwrap_or(i64::MAX);
        for other in self.all_consumers().iter().filter(|other| !std::ptr::eq(&***other, consumer)) {
            of_server -= other.account.demand();
            of_user -= if other.user() == consumer.user() { other.account.used().max(0) } else { 0 };
        }
        of_server.min(of_user)
    }

    /// Where the process is measured, a margin is left for what is allocated before the budget can act. That does
    /// not shrink with the limit, so a small limit leaves a larger share.
    fn ceiling(&self) -> i64 {
        const USUAL_MARGIN: u64 = 64 << 20;
        let limit = self.limit().min(1 << 58);
        (limit - PROCESS.get().map_or(0, |_| USUAL_MARGIN.clamp(limit / 16, limit / 8))) as i64
    }

    fn all_consumers(&self) -> Vec<Arc<ConsumerState>> {
        self.consumers.lock().values().filter_map(Weak::upgrade).collect()
    }

    fn arbitrate(&self, state: &mut State, request: Option<Request>) -> Option<Denial> {
        let consumers = self.all_consumers();
        let asked =
            |consumer| request.filter(|own| std::ptr::eq(own.consumer, consumer)).map(|own| own.bytes);
        consumers.iter().for_each(|consumer| consumer.enforce_own_limit());
        let claims: Vec<_> =
            consumers.iter().map(|consumer| Claim::of(consumer, asked(&**consumer))).collect();
        let (in_use, free) = self.fit_caches(state, &claims, request.is_some());
        let headroom = claims.iter().map(Claim::unspillable_headroom).sum::<i64>().max(0);
        let mut denial = enforce("(total)", &claims, in_use, headroom, self.ceiling(), request);

        let step = free.min(self.ceiling() / STEP_SHARE) / claims.len().max(1) as i64;
        self.first_alarm.store(step, Relaxed);
        let mut by_user = BTreeMap::<_, Vec<_>>::new();
        for claim in claims {
            by_user.entry(claim.consumer.user()).or_default().push(claim);
        }
        for claims in by_user.values() {
            let (mut step, asked) = (step, request.filter(|request| request.usage.counts_against_query()));
            if let Some(limit) = claims.iter().filter_map(|claim| claim.consumer.user_limit()).max() {
                let asked = asked.filter(|_| claims.iter().any(|claim| claim.is_asking));
                let used: i64 = claims.iter().map(|claim| claim.consumer.account.used()).sum();
                let used = used + asked.map_or(0, |request| request.bytes);
                denial = enforce("User", claims, used, 0, limit, asked).or(denial);
                step = step.min((limit - used).max(0) / claims.len() as i64);
            }
            for Claim { consumer, used, promised, headroom, .. } in claims {
                let own_step = step.min(consumer.limit().saturating_sub(*used).max(0));
                consumer.account.alarm.store(used + promised + headroom + own_step, Relaxed);
            }
        }
        if let Some(request) = request.filter(|_| denial.is_some()) {
            request.consumer.account.alarm.store(0, Relaxed);
        }
        denial
    }

    /// Returns what is in use or promised outside the caches, and what is then left free.
    fn fit_caches(&self, state: &mut State, claims: &[Claim], is_urgent: bool) -> (i64, i64) {
        let caches: Vec<_> = state.caches.iter().filter_map(Weak::upgrade).collect();
        let cached = || caches.iter().map(|cache| cache.bytes() as i64).sum::<i64>();
        let total = |part: fn(&Claim) -> i64| claims.iter().map(part).sum::<i64>();
        let (tracked, promised) = (total(|claim| claim.used), total(|claim| claim.promised));
        let (headroom, cached_before) = (total(|claim| claim.headroom), cached());
        // An allocation is tracked before it is resident, and much that is resident has no tracker.
        let measure = || {
            let resident = PROCESS.get().map(|process| process.resident()).unwrap_or_default();
            let (counted, measured) = (tracked + resident.mapped as i64, resident.total as i64 - cached());
            (counted.max(measured) + promised, measured > counted)
        };
        let share =
            (self.limit().min(1 << 58) as f64 * (1.0 - self.limits.free_ratio.clamp(0.0, 1.0))) as i64;
        let (mut in_use, may_be_freed) = measure();
        let is_short = in_use + headroom + if is_urgent { cached_before } else { 0 } > share;
        if may_be_freed && is_short {
            release_freed();
            in_use = measure().0;
        }

        // Bounded, since memory that has just been freed looks the same for a moment.
        self.overhead.store((in_use - tracked - promised).min(self.ceiling() / 4), Relaxed);

        let peak =
            state.peaks.record(in_use + headroom, self.clock.since_epoch(), self.limits.history_window);
        let (mut usual, mut free) = (share - peak, self.ceiling() - in_use - headroom);
        for cache in &caches {
            cache.fit(usual.max(cache.min_bytes() as i64).min(free).max(0) as u64);
            usual -= cache.bytes() as i64;
            free -= cache.bytes() as i64;
        }
        if cached() < cached_before {
            release_freed();
        }
        let merging = total(|claim| if claim.consumer.kind == Consumer::Merge { claim.used } else { 0 });
        self.metrics.set(Metric::MergesMutationsMemoryTracking, merging);
        self.metrics.set(Metric::MemoryTracking, in_use + cached());
        (in_use, free.max(0))
    }
}

/// Cancels as many of `claims` as it takes to keep them within `limit`, and answers `request`.
fn enforce(
    whose: &str,
    claims: &[Claim],
    in_use: i64,
    headroom: i64,
    limit: i64,
    request: Option<Request>,
) -> Option<Denial> {
    let error = |asked| limit_exceeded(whose, in_use + headroom, asked, limit);
    let spills_instead = |request: Request| {
        request.usage == Usage::Spillable && claims.iter().any(|claim| claim.is_asking && claim.can_spill())
    };
    let victims = match (decide(claims, in_use + headroom - limit), request) {
        (Decision::Fits, _) => return None,
        (Decision::Cancel(victims), None) => victims,
        (Decision::Cancel(victims), Some(request)) if !spills_instead(request) => victims,
        (_, request) => return request.map(|request| Denial::Refused(error(request.bytes))),
    };
    for victim in victims {
        let Claim { consumer, used, .. } = claims[victim];
        let (cause, used) = (error(0), super::readable_size(used.max(0) as u64));
        consumer.stop(err!(
            MemoryLimitExceeded,
            "{}. This was the biggest consumer, with {used}",
            cause.message()
        ));
    }
    request.filter(|_| in_use > limit).map(|request| Denial::Pending(error(request.bytes)))
}

fn release_freed() {
    if let Some(process) = PROCESS.get() {
        process.release_freed();
    }
}

/// The cancelled consumers may need this very thread's other tasks to run.
fn pause() {
    crate::scheduling::step_aside(|| std::thread::sleep(Duration::from_millis(5)));
}

/// The highest use in the current window and in the one before it.
#[derive(Debug, Default)]
struct Peaks {
    window: u128,
    current: i64,
    previous: i64,
}

impl Peaks {
    fn record(&mut self, bytes: i64, now: Duration, length: Duration) -> i64 {
        let Some(window) = now.as_nanos().checked_div(length.as_nanos()) else { return bytes };
        if window != self.window {
            let previous = if window == self.window + 1 { self.current } else { 0 };
            *self = Self { window, current: 0, previous };
        }
        self.current = self.current.max(bytes);
        self.current.max(self.previous)
    }
}
