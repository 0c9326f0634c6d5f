//! The memory of one query, merge or connection.

use std::fmt;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::account::{self, Account};
use super::budget::MemoryBudget;
use super::readable_size;
use crate::{Error, Result, err};

/// Spilling copies whole blocks, however small the limit. So a query that can spill may allocate this much more than
/// its own limit. What its operators hold stays within the limit.
const SPILL_GRACE: i64 = 32 << 20;
/// As with ClickHouse's `max_untracked_memory`, any limit leaves enough to parse and plan, and so to raise the limit.
const MIN_ALLOCATION_LIMIT: i64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consumer {
    Query,
    Merge,
    /// What a client has sent, until a query is done with it.
    Connection,
    /// Data that outlives its statement, as the rows of a Memory table. It cannot be cancelled.
    Table,
}

/// For each, 0 means no limit.
#[derive(Clone, Debug, Default)]
pub struct QueryLimits {
    pub max_memory_usage: u64,
    pub max_memory_usage_for_user: u64,
    pub user: String,
}

/// What an explicit request for memory is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    /// An operator keeps it.
    Held,
    /// An operator keeps it, and spills when it is refused more. No other query is cancelled for it.
    Spillable,
    /// The server allocated it for this query, as with fetched pages. Only the server's limit applies.
    Borrowed,
    /// This thread is about to allocate it.
    Promised,
    /// The same, but an upper bound. Only the server's limit applies; the allocator enforces the query's.
    Estimated,
}

impl Usage {
    pub(super) fn counts_against_query(self) -> bool {
        !matches!(self, Self::Borrowed | Self::Estimated)
    }
}

pub struct MemoryTracker {
    pub(super) budget: Arc<MemoryBudget>,
    pub(super) consumer: Consumer,
    pub(super) account: AccountHandle,
    pub(super) limits: OnceLock<QueryLimits>,
    /// The part of the account's `held` that can go to disk.
    pub(super) spillable: AtomicI64,
    can_spill: AtomicBool,
    cancellation: CancellationToken,
    /// Why and when the budget cancelled it.
    pub(super) stopped: OnceLock<(Error, Instant)>,
}

/// With every slot taken, a tracker counts only its reservations.
pub(super) enum AccountHandle {
    Listed(&'static Account),
    Unlisted(Box<Account>),
}

impl Deref for AccountHandle {
    type Target = Account;

    #[inline]
    fn deref(&self) -> &Account {
        match self {
            Self::Listed(account) => account,
            Self::Unlisted(account) => account,
        }
    }
}

impl MemoryBudget {
    /// `cancellation` is cancelled if the budget must take this consumer's memory back.
    pub fn tracker(
        self: &Arc<Self>,
        consumer: Consumer,
        cancellation: CancellationToken,
    ) -> Arc<MemoryTracker> {
        let listed = Account::open(self.threads).map(AccountHandle::Listed);
        let tracker = Arc::new(MemoryTracker {
            budget: self.clone(),
            consumer,
            account: listed.unwrap_or_else(|| AccountHandle::Unlisted(Account::unlisted())),
            limits: OnceLock::new(),
            spillable: AtomicI64::new(0),
            can_spill: AtomicBool::new(false),
            cancellation,
            stopped: OnceLock::new(),
        });
        tracker.account.alarm.store(self.first_alarm.load(Relaxed), Relaxed);
        self.trackers.lock().insert(Arc::as_ptr(&tracker).addr(), Arc::downgrade(&tracker));
        tracker
    }

    /// The same, for a consumer that has nothing to wake, and learns of its end from its next check.
    pub fn polled_tracker(self: &Arc<Self>, consumer: Consumer) -> Arc<MemoryTracker> {
        self.tracker(consumer, CancellationToken::new())
    }
}

impl MemoryTracker {
    /// Only the first call has an effect.
    pub fn set_limits(&self, limits: QueryLimits) {
        if self.limits.set(limits).is_ok() && (self.limit() < i64::MAX || self.user_limit().is_some()) {
            self.account.alarm.store(0, Relaxed);
        }
    }

    /// Says that the query has an operator that can spill, which lets it pass its own limit a little.
    pub fn expect_spilling(&self) {
        self.can_spill.store(true, Relaxed);
    }

    /// Error 241 if it has passed a limit, or was chosen to make way for others.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if self.stopped.get().is_none() {
            self.enforce_own_limit();
            if self.account.is_past_alarm(0) {
                self.budget.rebalance();
            }
        }
        self.stop_cause().map_or(Ok(()), |cause| Err(cause.clone()))
    }

    /// The error with which the budget has cancelled it.
    #[inline]
    pub fn stop_cause(&self) -> Option<&Error> {
        self.stopped.get().map(|(cause, _)| cause)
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
        let would_use = self.account.used() + promised + growth;
        let would_hold = self.account.held.load(Relaxed) + bytes;
        if usage.counts_against_query() && (would_hold > self.limit() || would_use > self.hard_limit()) {
            return Err(limit_exceeded("Query", would_use, bytes, self.limit()));
        }
        if self.account.is_past_alarm(growth) {
            self.budget.admit(self, usage, growth, || self.grow(usage, bytes as u64))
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
        let counted = self.account.used() - self.account.held.load(Relaxed);
        bytes.saturating_sub(counted.max(0) as u64)
    }

    /// What counts against its limit: the greater of what it has allocated and what its operators have reserved.
    pub fn used(&self) -> u64 {
        self.account.used().max(0) as u64
    }

    pub fn allocated(&self) -> u64 {
        self.account.allocated.load(Relaxed).max(0) as u64
    }

    /// The most that it has had allocated.
    pub fn peak(&self) -> u64 {
        self.account.peak.load(Relaxed) as u64
    }

    /// The most that it could hold, given its limits and what others hold now.
    pub fn allowance(&self) -> u64 {
        self.budget.allowance(self).min(self.limit()).max(0) as u64
    }

    pub(super) fn limit(&self) -> i64 {
        self.limits.get().and_then(|limits| as_limit(limits.max_memory_usage)).unwrap_or(i64::MAX)
    }

    fn hard_limit(&self) -> i64 {
        let limit = self.limit();
        let grace = if self.can_spill.load(Relaxed) { SPILL_GRACE } else { 0 };
        limit.saturating_add(grace).max(MIN_ALLOCATION_LIMIT)
    }

    pub(super) fn user(&self) -> Option<&str> {
        self.limits.get().map(|limits| limits.user.as_str())
    }

    pub(super) fn user_limit(&self) -> Option<i64> {
        as_limit(self.limits.get()?.max_memory_usage_for_user)
    }

    /// Goes by the peak, so that the outcome does not depend on when it is asked.
    #[inline]
    pub(super) fn enforce_own_limit(&self) {
        let peak = self.account.peak.load(Relaxed);
        if peak > self.hard_limit() {
            self.stop(limit_exceeded("Query", peak, 0, self.limit()));
        }
    }

    pub(super) fn stop(&self, cause: Error) {
        if self.stopped.set((cause, Instant::now())).is_ok() {
            self.cancellation.cancel();
        }
    }

    fn add(&self, usage: Usage, bytes: i64) {
        let counter = match usage {
            Usage::Held | Usage::Spillable => &self.account.held,
            Usage::Borrowed => &self.account.borrowed,
            Usage::Promised | Usage::Estimated => &self.account.promised,
        };
        counter.fetch_add(bytes, Relaxed);
        if usage == Usage::Spillable {
            self.spillable.fetch_add(bytes, Relaxed);
        }
    }
}

impl Drop for MemoryTracker {
    fn drop(&mut self) {
        self.budget.trackers.lock().remove(&std::ptr::from_ref(self).addr());
        if let AccountHandle::Listed(account) = self.account {
            account.close();
        }
    }
}

impl fmt::Debug for MemoryTracker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MemoryTracker({:?}, {})", self.consumer, readable_size(self.used()))
    }
}

fn as_limit(setting: u64) -> Option<i64> {
    i64::try_from(setting).ok().filter(|&limit| limit > 0)
}

/// `whose` is "Query", "User" or "(total)", as in ClickHouse.
#[cold]
pub(super) fn limit_exceeded(whose: &str, would_use: i64, asked: i64, limit: i64) -> Error {
    let [would_use, limit] = [would_use, limit].map(|bytes| readable_size(bytes as u64));
    let attempt = match asked {
        0 => String::new(),
        bytes => format!(" (attempt to allocate {})", readable_size(bytes as u64)),
    };
    err!(
        MemoryLimitExceeded,
        "{whose} memory limit exceeded: would use {would_use}{attempt}, maximum: {limit}"
    )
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
