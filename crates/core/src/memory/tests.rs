use std::alloc::System;
use std::hint::black_box;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use tokio_util::sync::CancellationToken;

use super::*;
use crate::{Error, ErrorCode, Events, ManualClock, Metrics};

#[global_allocator]
static ALLOCATOR: Counting<System> = Counting(System);

const MIB: u64 = 1 << 20;

/// Fills whatever it is given.
struct GreedyCache {
    bytes: AtomicU64,
    min: u64,
}

impl Reclaimable for GreedyCache {
    fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    fn fit(&self, max_bytes: u64) {
        self.bytes.store(max_bytes, Relaxed);
    }

    fn min_bytes(&self) -> u64 {
        self.min
    }
}

fn budget(limit: u64, window_ms: u64, min: u64) -> (Arc<MemoryBudget>, Arc<GreedyCache>, Arc<ManualClock>) {
    let clock = Arc::new(ManualClock::starting_at(UNIX_EPOCH));
    let history_window = Duration::from_millis(window_ms);
    let limits = MemoryLimits { server_bytes: limit, free_ratio: 0.25, history_window };
    let budget = MemoryBudget::new(limits, clock.clone(), Events::default(), Metrics::default());
    let cache = Arc::new(GreedyCache { bytes: 0.into(), min });
    budget.register(Arc::<GreedyCache>::downgrade(&cache));
    budget.rebalance();
    (budget, cache, clock)
}

fn query(budget: &Arc<MemoryBudget>, limit: u64) -> Arc<MemoryTracker> {
    let tracker = budget.polled_tracker(Consumer::Query);
    tracker.set_limits(QueryLimits { max_memory_usage: limit, ..QueryLimits::default() });
    tracker
}

fn allocate(tracker: &Arc<MemoryTracker>, bytes: u64) -> Vec<u8> {
    tracker.run(|| black_box(vec![0; bytes as usize]))
}

#[test]
fn an_allocation_of_any_size_is_credited_to_its_owner_wherever_it_is_freed() {
    let budget = MemoryBudget::unlimited();
    let (owner, other) = (query(&budget, 0), query(&budget, 0));
    for bytes in [1, 1019, 1023, 1024, 1025, 70_000, 3 * MIB] {
        let mut block = allocate(&owner, bytes);
        assert_eq!(owner.used(), bytes);
        owner.run(|| block.reserve_exact(bytes as usize));
        assert_eq!(owner.used(), 2 * bytes);
        std::thread::scope(|threads| drop(threads.spawn(|| other.run(|| drop(block)))));
        assert_eq!((owner.used(), other.peak()), (0, 0));
    }
}

#[test]
fn what_outlives_a_query_is_not_credited_to_the_next() {
    let budget = MemoryBudget::unlimited();
    let survivor = allocate(&query(&budget, 0), MIB);
    let next = query(&budget, 0);
    let _own = allocate(&next, 2 * MIB);
    next.run(|| drop(survivor));
    assert_eq!(next.used(), 2 * MIB);
}

#[test]
fn what_goes_into_a_cache_is_not_the_querys() {
    let tracker = query(&MemoryBudget::unlimited(), MIB);
    let _entry = tracker.run(|| charge_to_server(|| black_box(vec![0u8; 5 << 20])));
    assert_eq!((tracker.peak(), tracker.check()), (0, Ok(())));
}

#[tokio::test(flavor = "multi_thread")]
async fn tasks_are_charged_to_the_query_that_started_them() {
    let tracker = query(&MemoryBudget::unlimited(), 0);
    let block = || black_box(vec![0u8; 2 << 20]);
    let _blocks =
        tracker.track(async { (spawn(async move { block() }).await, spawn_blocking(block).await) }).await;
    assert_eq!(tracker.used() / MIB, 4);
}

#[test]
fn a_query_that_passed_its_limit_fails_even_after_freeing() {
    let tracker = query(&MemoryBudget::unlimited(), 5 * MIB);
    drop(allocate(&tracker, 6 * MIB));
    let message = "Query memory limit exceeded: would use 6.00 MiB, maximum: 5.00 MiB";
    assert_eq!(tracker.check().unwrap_err().message(), message);
}

#[test]
fn a_reservation_keeps_others_out_and_is_not_counted_twice() {
    let (budget, ..) = budget(100 * MIB, 0, 0);
    let (first, second) = (query(&budget, 0), query(&budget, 0));
    let reserve_elsewhere =
        |bytes| std::thread::scope(|threads| threads.spawn(|| second.run(|| reserve(bytes))).join().unwrap());
    first.run(|| {
        reserve(45 * MIB).unwrap();
        assert!(reserve_elsewhere(60 * MIB).is_err());
        let _block = black_box(vec![0u8; 45 << 20]);
        reserve_elsewhere(50 * MIB).unwrap();
        reserve(50 * MIB).unwrap();
    });
    reserve_elsewhere(99 * MIB).unwrap();
}

#[test]
fn the_biggest_consumer_is_cancelled_and_not_the_next_to_check() {
    let (budget, cache, _) = budget(100 * MIB, 0, 10 * MIB);
    let cancellation = CancellationToken::new();
    let (merge, scan) = (budget.tracker(Consumer::Merge, cancellation.clone()), query(&budget, 0));
    let _merged = allocate(&merge, 80 * MIB);
    let _scanned = allocate(&scan, 15 * MIB);
    assert_eq!((scan.check(), merge.check(), cache.bytes()), (Ok(()), Ok(()), 5 * MIB));
    let _more = allocate(&scan, 15 * MIB);
    assert_eq!((scan.check(), cache.bytes(), cancellation.is_cancelled()), (Ok(()), 0, true));
    assert!(merge.check().unwrap_err().message().ends_with("biggest consumer, with 80.00 MiB"));
}

#[test]
fn a_request_waits_for_a_bigger_consumer_to_end() {
    let (budget, ..) = budget(100 * MIB, 0, 0);
    let (big, small) = (query(&budget, 0), query(&budget, 0));
    let block = allocate(&big, 80 * MIB);
    assert!(small.hold(Usage::Spillable, 5 * MIB).unwrap().try_grow(25 * MIB).is_err());
    assert!(small.hold(Usage::Held, 90 * MIB).is_err());
    assert_eq!(big.check(), Ok(()));
    std::thread::scope(|threads| {
        threads.spawn(|| {
            while big.stop_cause().is_none() {
                std::thread::yield_now();
            }
            drop(block);
        });
        drop(small.hold(Usage::Held, 30 * MIB).unwrap());
    });
}

#[test]
fn a_users_limit_spans_their_queries_and_spares_other_users() {
    let budget = MemoryBudget::unlimited();
    let [big, small, stranger] = ["ann", "ann", "bob"].map(|user| {
        let tracker = budget.polled_tracker(Consumer::Query);
        tracker.set_limits(QueryLimits {
            max_memory_usage_for_user: 10 * MIB,
            user: user.into(),
            max_memory_usage: 0,
        });
        tracker
    });
    let _blocks = [allocate(&big, 7 * MIB), allocate(&stranger, 9 * MIB)];
    assert_eq!((big.check(), small.allowance()), (Ok(()), 3 * MIB));
    let _more = allocate(&small, 4 * MIB);
    assert_eq!((small.check(), stranger.check()), (Ok(()), Ok(())));
    assert!(
        big.check().unwrap_err().message().starts_with("User memory limit exceeded: would use 11.00 MiB")
    );
}

#[test]
fn a_doubling_buffer_is_stopped_before_the_step_that_would_pass_the_limit() {
    let (budget, ..) = budget(100 * MIB, 0, 0);
    let (tracker, mut read) = (query(&budget, 0), Vec::new());
    let refusal = tracker.run(|| CheckedReader(io::repeat(0)).read_to_end(&mut read).unwrap_err());
    assert_eq!(Error::from(refusal).code(), ErrorCode::MemoryLimitExceeded);
    assert_eq!(read.capacity() as u64, 64 * MIB);
}

#[test]
fn a_cache_shrinks_at_once_and_grows_back_after_the_window() {
    let (budget, cache, clock) = budget(1000, 1000, 0);
    assert_eq!(cache.bytes(), 750);
    let held = query(&budget, 0).hold(Usage::Held, 600).unwrap();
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
    let (budget, cache, _) = budget(1000, 0, 0);
    drop(query(&budget, 0).hold(Usage::Held, 600).unwrap());
    budget.rebalance();
    assert_eq!(cache.bytes(), 750);
}

#[test]
fn the_minimum_yields_only_to_a_query_that_would_fail() {
    let (budget, cache, _) = budget(1000, 0, 200);
    let tracker = query(&budget, 0);
    let mut held = tracker.hold(Usage::Held, 700).unwrap();
    assert_eq!(cache.bytes(), 200);
    held.try_grow(300).unwrap();
    assert_eq!(cache.bytes(), 0);
    assert_eq!(held.try_grow(1).unwrap_err().code(), ErrorCode::MemoryLimitExceeded);
    drop(held);
    assert_eq!(tracker.used(), 0);
}

#[test]
fn a_hopeless_request_leaves_the_caches_alone() {
    let (budget, cache, _) = budget(1000, 1000, 0);
    let over_its_own = query(&budget, 100).try_grow(Usage::Held, 500).unwrap_err();
    assert!(over_its_own.message().starts_with("Query memory limit exceeded: would use 500.00 B"));
    assert!(query(&budget, 0).try_grow(Usage::Held, u64::MAX).is_err());
    assert_eq!(cache.bytes(), 750);
}
