//! The memory of one query, merge or connection.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio_util::sync::CancellationToken;

use super::account;
use super::budget::MemoryBudget;
use super::consumer::{Consumer, ConsumerState, QueryLimits, Usage, limit_exceeded};
use super::readable_size;
use crate::scheduling::CpuShare;
use crate::{Error, Result};

pub struct MemoryTracker {
    budget: Arc<MemoryBudget>,
    pub(super) state: Arc<ConsumerState>,
    /// It is here since the tracker follows a query into all its tasks.
    pub cpu: Arc<CpuShare>,
}

impl MemoryBudget {
    /// `cancellation` is cancelled if the budget must take this consumer's memory back.
    pub fn tracker(
        self: &Arc<Self>,
        consumer: Consumer,
        cancellation: CancellationToken,
    ) -> Arc<MemoryTracker> {
        let cpu = Arc::new(CpuShare::new(consumer == Consumer::Merge));
        Arc::new(MemoryTracker {
            budget: self.clone(),
            state: self.add_consumer(consumer, cancellation),
            cpu,
        })
    }

    /// The same, for a consumer that has nothing to wake, and learns of its end from its next check.
    pub fn polled_tracker(self: &Arc<Self>, consumer: Consumer) -> Arc<MemoryTracker> {
        self.tracker(consumer, CancellationToken::new())
    }
}

impl MemoryTracker {
    /// Only the first call has an effect.
    pub fn set_limits(&self, limits: QueryLimits) {
        if self.state.limits.set(limits).is_ok()
            && (self.state.limit() < i64::MAX || self.state.user_limit().is_some())
        {
            self.state.account.alarm.store(0, Relaxed);
        }
    }

    /// Says that the query has an operator that can spill, which lets it pass its own limit a little.
    pub fn expect_spilling(&self) {
        self.state.can_spill.store(true, Relaxed);
    }

    /// Error 241 if it has passed a limit, or was chosen to make way for others.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.state.stopped.get().is_none() {
            self.state.enforce_own_limit();
            if self.state.account.is_past_alarm(0) {
                self.budget.rebalance();
            }
        }
        self.stop_cause().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// The error with which the budget has cancelled it.
    #[inline]
    pub fn stop_cause(&self) -> Option<&Error> {
        self.state.stop_cause()
    }

    /// Error 241 if `bytes` more would pass a limit, even with the caches emptied and larger consumers cancelled.
    /// It waits a moment for those to end.
    pub fn try_grow(&self, usage: Usage, bytes: u64) -> Result<()> {
        if let Some(cause) = self.stop_cause() {
            return Err(cause.clone());
        }
        let bytes = bytes.min(1 << 60) as i64;
        let growth = match usage {
            Usage::Held | Usage::Spillable => self.growth_if_held(bytes as u64) as i64,
            _ => bytes,
        };
        let promised = if usage == Usage::Promised { account::promised_to_thread() } else { 0 };
        let would_use = self.state.account.used() + promised + growth;
        let would_hold = self.state.account.held.load(Relaxed) + bytes;
        if usage.counts_against_query()
            && (would_hold > self.state.limit() || would_use > self.state.hard_limit())
        {
            return Err(limit_exceeded("Query", would_use, bytes, self.state.limit()));
        }
        if self.state.account.is_past_alarm(growth) {
            self.budget.admit(&self.state, usage, growth, || self.grow(usage, bytes as u64))
        } else {
            self.grow(usage, bytes as u64);
            Ok(())
        }
    }

    /// Counts memory that is taken already.
    pub fn grow(&self, usage: Usage, bytes: u64) {
        self.add(usage, bytes as i64);
    }

    pub fn shrink(&self, usage: Usage, bytes: u64) {
        self.add(usage, -(bytes as i64));
    }

    /// An empty reservation.
    pub fn reservation(self: &Arc<Self>, usage: Usage) -> Reservation {
        Reservation { tracker: self.clone(), usage, bytes: 0 }
    }

    /// Holds `bytes` until the reservation is dropped.
    pub fn hold(self: &Arc<Self>, usage: Usage, bytes: u64) -> Result<Reservation> {
        let mut reservation = self.reservation(usage);
        reservation.try_grow(bytes).map(|()| reservation)
    }

    /// By how much [`Self::used`] would rise. An operator mostly reports what the allocator has counted already.
    pub fn growth_if_held(&self, bytes: u64) -> u64 {
        let counted = self.state.account.used() - self.state.account.held.load(Relaxed);
        bytes.saturating_sub(counted.max(0) as u64)
    }

    /// What counts against its limit: the greater of what it has allocated and what its operators have reserved.
    pub fn used(&self) -> u64 {
        self.state.account.used().max(0) as u64
    }

    pub fn allocated(&self) -> u64 {
        self.state.account.allocated.load(Relaxed).max(0) as u64
    }

    /// The most that it has had allocated.
    pub fn peak(&self) -> u64 {
        self.state.account.peak.load(Relaxed) as u64
    }

    /// The most that it could hold, given its limits and what others hold now.
    pub fn allowance(&self) -> u64 {
        self.budget.allowance(&self.state).min(self.state.limit()).max(0) as u64
    }

    fn add(&self, usage: Usage, bytes: i64) {
        let counter = match usage {
            Usage::Held | Usage::Spillable => &self.state.account.held,
            Usage::Borrowed => &self.state.account.borrowed,
            Usage::Promised | Usage::Estimated => &self.state.account.promised,
        };
        counter.fetch_add(bytes, Relaxed);
        if usage == Usage::Spillable {
            self.state.spillable.fetch_add(bytes, Relaxed);
        }
    }
}

impl Drop for MemoryTracker {
    fn drop(&mut self) {
        self.budget.remove_consumer(&self.state);
    }
}

impl fmt::Debug for MemoryTracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MemoryTracker({:?}, {})", self.state.kind, readable_size(self.used()))
    }
}

#[derive(Debug)]
#[must_use]
pub struct Reservation {
    tracker: Arc<MemoryTracker>,
    usage: Usage,
    bytes: u64,
}

impl Reservation {
    pub fn try_grow(&mut self, bytes: u64) -> Result<()> {
        self.tracker.try_grow(self.usage, bytes)?;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.tracker.shrink(self.usage, self.bytes);
    }
}
