//! The server's one memory budget.
//!
//! - Queries come first. Caches live in what queries leave free, and are emptied before a query is
//!   refused, down to nothing if need be.
//! - A cache shrinks inside the very call that asks for its room, and grows back once the peak has left
//!   the history window.
//! - Memory that nobody reserved counts too, where a [`ProcessMemory`] is installed.
//!
//! The budget calls into caches, so a cache must not call the budget while it holds a lock of its own.

use std::fmt::Debug;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::{Clock, Event, Events, Metric, Metrics, Result, SystemClock, bail};

/// A cache that gives way to queries.
pub trait Reclaimable: Send + Sync {
    /// What it holds now, bookkeeping included.
    fn bytes(&self) -> u64;

    /// Evicts until it holds at most `room`, and stays within that until the next call. A cache's own
    /// maximum still applies.
    fn fit(&self, room: u64);

    /// The room that it keeps unless a query would otherwise be refused.
    fn min_bytes(&self) -> u64 {
        0
    }
}

/// What the allocator and the operating system know about the whole process.
pub trait ProcessMemory: Send + Sync {
    fn resident_bytes(&self) -> u64;

    /// Hands freed memory back to the operating system now.
    fn release_freed(&self);
}

static PROCESS: OnceLock<Box<dyn ProcessMemory>> = OnceLock::new();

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
    clock: Arc<dyn Clock>,
    events: Events,
    metrics: Metrics,
    reserved: AtomicU64,
    /// How far `reserved` may rise before the caches must be asked again.
    cleared: AtomicU64,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    caches: Vec<Weak<dyn Reclaimable>>,
    peaks: Peaks,
}

impl MemoryBudget {
    pub fn new(limits: MemoryLimits, clock: Arc<dyn Clock>, events: Events, metrics: Metrics) -> Arc<Self> {
        let (reserved, cleared, state) = Default::default();
        Arc::new(Self { limits, clock, events, metrics, reserved, cleared, state })
    }

    pub fn unlimited() -> Arc<Self> {
        Self::new(MemoryLimits::default(), Arc::new(SystemClock), Events::default(), Metrics::default())
    }

    pub fn limit(&self) -> u64 {
        self.limits.server_bytes
    }

    /// Where the process is measured, a margin is left for what is allocated before it is counted. That does
    /// not shrink with the limit, so a small limit leaves a larger share.
    fn ceiling(&self) -> u64 {
        const USUAL_MARGIN: u64 = 64 << 20;
        let limit = self.limit();
        limit - PROCESS.get().map_or(0, |_| USUAL_MARGIN.clamp(limit / 16, limit / 8))
    }

    /// What queries hold now.
    pub fn reserved(&self) -> u64 {
        self.reserved.load(Relaxed)
    }

    pub fn resident_bytes(&self) -> Option<u64> {
        PROCESS.get().map(|process| process.resident_bytes())
    }

    /// When room is short, caches that were registered earlier keep theirs longer.
    pub fn register(&self, cache: Weak<dyn Reclaimable>) {
        self.state.lock().caches.push(cache);
    }

    /// An account for one query. A `limit` of 0 means that only the server's applies.
    pub fn for_query(self: &Arc<Self>, limit: u64) -> Arc<QueryMemory> {
        let limit = if limit == 0 { u64::MAX } else { limit };
        Arc::new(QueryMemory { budget: self.clone(), limit, used: 0.into(), peak: 0.into() })
    }

    /// Gives the caches the room that is free now. Call it at short intervals.
    pub fn rebalance(&self) {
        self.make_room(0);
    }

    /// Resizes the caches for what is reserved, of which `fresh` bytes are not yet resident. Returns
    /// how much is in use outside the caches.
    fn make_room(&self, fresh: u64) -> u64 {
        /// Queries may grow by this share of the limit between two looks at the caches.
        const STEP: u64 = 64;
        let mut state = self.state.lock();
        let caches: Vec<_> = state.caches.iter().filter_map(Weak::upgrade).collect();
        let cached = || caches.iter().map(|cache| cache.bytes()).sum::<u64>();
        let (limit, reserved, before) = (self.limit(), self.reserved(), cached());
        let uncached = || reserved.max((self.resident_bytes().unwrap_or(0) + fresh).saturating_sub(cached()));

        let mut other = uncached();
        let share = (limit as f64 * (1.0 - self.limits.free_ratio.clamp(0.0, 1.0))) as u64;
        if other.saturating_add(before) > share && other > reserved && fresh > 0 {
            release_freed();
            other = uncached();
        }
        let peak = state.peaks.record(other, self.clock.since_epoch(), self.limits.history_window);
        let (mut room, mut hard_room) = (share.saturating_sub(peak), self.ceiling().saturating_sub(other));
        for cache in &caches {
            cache.fit(room.max(cache.min_bytes()).min(hard_room));
            room = room.saturating_sub(cache.bytes());
            hard_room = hard_room.saturating_sub(cache.bytes());
        }
        if cached() < before {
            release_freed();
        }
        self.cleared.store(reserved.saturating_add(hard_room.min(limit / STEP)), Relaxed);
        self.metrics.set(Metric::MemoryTracking, other.saturating_add(cached()) as i64);
        other
    }

    fn try_reserve(&self, bytes: u64) -> Result<()> {
        let limit = self.ceiling();
        let mut would_use = bytes;
        // What can never fit must not empty the caches on its way to being refused.
        if bytes <= limit {
            if self.reserved.fetch_add(bytes, Relaxed).saturating_add(bytes) <= self.cleared.load(Relaxed) {
                return Ok(());
            }
            self.events.increment(Event::PageCacheOvercommitResize);
            would_use = self.make_room(bytes);
            if would_use <= limit {
                return Ok(());
            }
            self.reserved.fetch_sub(bytes, Relaxed);
            self.cleared.store(0, Relaxed);
        }
        bail!(
            MemoryLimitExceeded,
            "(total) memory limit exceeded: would use {} without any cache (attempt to allocate {}), maximum: {}",
            readable_size(would_use),
            readable_size(bytes),
            readable_size(limit)
        )
    }
}

fn release_freed() {
    if let Some(process) = PROCESS.get() {
        process.release_freed();
    }
}

/// The highest use in the current window and in the one before it.
#[derive(Debug, Default)]
struct Peaks {
    window: u128,
    current: u64,
    previous: u64,
}

impl Peaks {
    fn record(&mut self, bytes: u64, now: Duration, length: Duration) -> u64 {
        let Some(window) = now.as_nanos().checked_div(length.as_nanos()) else { return bytes };
        if window != self.window {
            let previous = if window == self.window + 1 { self.current } else { 0 };
            *self = Self { window, current: 0, previous };
        }
        self.current = self.current.max(bytes);
        self.current.max(self.previous)
    }
}

/// One query's account. What it still holds returns to the budget when it is dropped.
#[derive(Debug)]
pub struct QueryMemory {
    budget: Arc<MemoryBudget>,
    limit: u64,
    used: AtomicU64,
    peak: AtomicU64,
}

impl QueryMemory {
    /// Fails with error 241 if the query's limit or, with all caches emptied, the server's is passed.
    pub fn try_grow(&self, bytes: u64) -> Result<()> {
        let would_use = self.used().saturating_add(bytes);
        if would_use > self.limit {
            bail!(
                MemoryLimitExceeded,
                "Query memory limit exceeded: would use {} (attempt to allocate {}), maximum: {}",
                readable_size(would_use),
                readable_size(bytes),
                readable_size(self.limit)
            );
        }
        self.budget.try_reserve(bytes)?;
        self.count(bytes);
        Ok(())
    }

    /// Counts memory that is taken already.
    pub fn grow(&self, bytes: u64) {
        let budget = &self.budget;
        if budget.reserved.fetch_add(bytes, Relaxed) + bytes > budget.cleared.load(Relaxed) {
            budget.rebalance();
        }
        self.count(bytes);
    }

    pub fn shrink(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
        self.budget.reserved.fetch_sub(bytes, Relaxed);
    }

    /// Holds `bytes` until the reservation is dropped.
    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation> {
        self.try_grow(bytes)?;
        Ok(Reservation { memory: self.clone(), bytes })
    }

    /// Error 241 unless the server, whatever this query's own limit, has room for `bytes` more.
    pub fn check_server_room(&self, bytes: u64) -> Result<()> {
        self.budget.try_reserve(bytes)?;
        self.budget.reserved.fetch_sub(bytes, Relaxed);
        Ok(())
    }

    /// Error 241 if the process is over the server's limit now, even with all caches emptied.
    pub fn check_resident(&self) -> Result<()> {
        if self.budget.resident_bytes().is_none_or(|bytes| bytes <= self.budget.ceiling()) {
            return Ok(());
        }
        self.budget.cleared.store(0, Relaxed);
        self.check_server_room(1)
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    /// The most that this query could hold, given its limit and what other queries hold now.
    pub fn allowance(&self) -> u64 {
        let others = self.budget.reserved().saturating_sub(self.used());
        self.limit.min(self.budget.ceiling().saturating_sub(others))
    }

    fn count(&self, bytes: u64) {
        self.peak.fetch_max(self.used.fetch_add(bytes, Relaxed) + bytes, Relaxed);
    }
}

impl Drop for QueryMemory {
    fn drop(&mut self) {
        self.shrink(self.used());
    }
}

#[derive(Debug)]
#[must_use]
pub struct Reservation {
    memory: Arc<QueryMemory>,
    bytes: u64,
}

impl Reservation {
    pub fn try_grow(&mut self, bytes: u64) -> Result<()> {
        self.memory.try_grow(bytes)?;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.shrink(self.bytes);
    }
}

/// As in `1.50 GiB`.
pub fn readable_size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog(1024);
    format!("{:.2} {}", bytes as f64 / 1024f64.powi(power as i32), UNITS[power as usize])
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;
    use crate::{ErrorCode, ManualClock};

    /// Fills whatever room it is given.
    struct Greedy {
        bytes: AtomicU64,
        min: u64,
    }

    impl Reclaimable for Greedy {
        fn bytes(&self) -> u64 {
            self.bytes.load(Relaxed)
        }

        fn fit(&self, room: u64) {
            self.bytes.store(room, Relaxed);
        }

        fn min_bytes(&self) -> u64 {
            self.min
        }
    }

    fn budget(window_ms: u64, min: u64) -> (Arc<MemoryBudget>, Arc<Greedy>, Arc<ManualClock>) {
        let clock = Arc::new(ManualClock::starting_at(UNIX_EPOCH));
        let history_window = Duration::from_millis(window_ms);
        let limits = MemoryLimits { server_bytes: 1000, free_ratio: 0.25, history_window };
        let budget = MemoryBudget::new(limits, clock.clone(), Events::default(), Metrics::default());
        let cache = Arc::new(Greedy { bytes: 0.into(), min });
        budget.register(Arc::<Greedy>::downgrade(&cache));
        budget.rebalance();
        (budget, cache, clock)
    }

    #[test]
    fn a_cache_shrinks_at_once_and_grows_back_after_the_window() {
        let (budget, cache, clock) = budget(1000, 0);
        assert_eq!(cache.bytes(), 750);
        let held = budget.for_query(0).reserve(600).unwrap();
        assert_eq!(cache.bytes(), 150);
        drop(held);
        for expected in [150, 750] {
            clock.advance(Duration::from_secs(1));
            budget.rebalance();
            assert_eq!(cache.bytes(), expected);
        }
    }

    #[test]
    fn without_a_window_a_peak_is_forgotten_at_once() {
        let (budget, cache, _) = budget(0, 0);
        drop(budget.for_query(0).reserve(600).unwrap());
        budget.rebalance();
        assert_eq!(cache.bytes(), 750);
    }

    #[test]
    fn the_minimum_yields_only_to_a_query_that_would_fail() {
        let (budget, cache, _) = budget(0, 200);
        let mut held = budget.for_query(0).reserve(700).unwrap();
        assert_eq!(cache.bytes(), 200);
        held.try_grow(300).unwrap();
        assert_eq!(cache.bytes(), 0);
        assert_eq!(held.try_grow(1).unwrap_err().code(), ErrorCode::MemoryLimitExceeded);
        drop(held);
        assert_eq!(budget.reserved(), 0);
    }

    #[test]
    fn a_hopeless_request_leaves_the_caches_alone() {
        let (budget, cache, _) = budget(1000, 0);
        let over_its_own = budget.for_query(100).try_grow(500).unwrap_err();
        assert!(over_its_own.message().starts_with("Query memory limit exceeded: would use 500.00 B"));
        assert!(budget.for_query(0).try_grow(u64::MAX).is_err());
        assert_eq!((cache.bytes(), budget.reserved()), (750, 0));
    }
}
