//! What the budget knows of one consumer: its account, its limits, and whether it was cancelled.

use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use super::account::Account;
use super::readable_size;
use crate::{Error, err};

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

pub(super) struct ConsumerState {
    pub kind: Consumer,
    pub account: AccountHandle,
    pub limits: OnceLock<QueryLimits>,
    /// The part of the account's `held` that can go to disk.
    pub spillable: AtomicI64,
    pub can_spill: AtomicBool,
    cancellation: CancellationToken,
    /// Why and when the budget cancelled it.
    pub stopped: OnceLock<(Error, Instant)>,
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

impl ConsumerState {
    pub fn new(kind: Consumer, threads: i64, cancellation: CancellationToken) -> Self {
        let listed = Account::open(threads).map(AccountHandle::Listed);
        Self {
            kind,
            account: listed.unwrap_or_else(|| AccountHandle::Unlisted(Account::unlisted())),
            limits: OnceLock::new(),
            spillable: AtomicI64::new(0),
            can_spill: AtomicBool::new(false),
            cancellation,
            stopped: OnceLock::new(),
        }
    }

    pub fn limit(&self) -> i64 {
        self.limits.get().and_then(|limits| as_limit(limits.max_memory_usage)).unwrap_or(i64::MAX)
    }

    pub fn hard_limit(&self) -> i64 {
        let limit = self.limit();
        let grace = if self.can_spill.load(Relaxed) { SPILL_GRACE } else { 0 };
        limit.saturating_add(grace).max(MIN_ALLOCATION_LIMIT)
    }

    pub fn user(&self) -> Option<&str> {
        self.limits.get().map(|limits| limits.user.as_str())
    }

    pub fn user_limit(&self) -> Option<i64> {
        as_limit(self.limits.get()?.max_memory_usage_for_user)
    }

    /// Goes by the peak, so that the outcome does not depend on when it is asked.
    #[inline]
    pub fn enforce_own_limit(&self) {
        let peak = self.account.peak.load(Relaxed);
        if peak > self.hard_limit() {
            self.stop(limit_exceeded("Query", peak, 0, self.limit()));
        }
    }

    pub fn stop(&self, cause: Error) {
        if self.stopped.set((cause, Instant::now())).is_ok() {
            self.cancellation.cancel();
        }
    }

    #[inline]
    pub fn stop_cause(&self) -> Option<&Error> {
        self.stopped.get().map(|(cause, _)| cause)
    }
}

impl Drop for ConsumerState {
    fn drop(&mut self) {
        if let AccountHandle::Listed(account) = self.account {
            account.close();
        }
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
