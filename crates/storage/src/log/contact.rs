//! Whether a store is answering, and how old the snapshots are that queries get while it is not.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

/// A store that gives no reply for this long counts as away.
const PATIENCE: Duration = Duration::from_millis(1500);
/// Once it does, each log waits only this long.
const PATIENCE_WHILE_AWAY: Duration = Duration::from_millis(250);
/// It counts as away no longer, once queries have not needed it for this long.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(super) struct Contact(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    last_reply: Option<Instant>,
    /// When the oldest snapshot that was used since the last reply was known to be the newest.
    stale_since: Option<SystemTime>,
    last_stale_read: Option<SystemTime>,
    last_warning: Option<Instant>,
}

impl State {
    fn stale_since(&self, now: SystemTime) -> Option<SystemTime> {
        self.stale_since.filter(|_| self.last_stale_read.is_some_and(|read| now < read + FORGOTTEN_AFTER))
    }
}

impl Contact {
    pub fn on_reply(&self) {
        let mut state = self.0.lock();
        (state.last_reply, state.stale_since) = (Some(Instant::now()), None);
    }

    /// When to stop waiting for a poll that began at `started`, unless the store replies before.
    pub fn deadline(&self, started: Instant, now: SystemTime) -> Instant {
        let state = self.0.lock();
        let patience = if state.stale_since(now).is_some() { PATIENCE_WHILE_AWAY } else { PATIENCE };
        state.last_reply.map_or(started, |reply| reply.max(started)) + patience
    }

    /// Returns whether it is time for a warning.
    pub fn on_stale_read(&self, confirmed: SystemTime, now: SystemTime) -> bool {
        let mut state = self.0.lock();
        state.stale_since = Some(state.stale_since(now).map_or(confirmed, |since| since.min(confirmed)));
        state.last_stale_read = Some(now);
        let is_due = state.last_warning.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL);
        if is_due {
            state.last_warning = Some(Instant::now());
        }
        is_due
    }

    pub fn stale_snapshot_age(&self, now: SystemTime) -> Option<Duration> {
        Some(now.duration_since(self.0.lock().stale_since(now)?).unwrap_or_default())
    }

    pub fn last_stale_read(&self) -> Option<SystemTime> {
        self.0.lock().last_stale_read
    }
}
