//! The record of one statement, and the list of those that are running.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant, SystemTime};

use hothouse_access::Id;
use hothouse_core::memory::MemoryTracker;
use hothouse_core::{Dependencies, Error, Event, Events, Progress, Result, Settings, bail, err};
use hothouse_planner::QueryContext;
use hothouse_query_cache::Reason;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::client::Client;

const MAX_LOGGED_TEXT_BYTES: usize = 100_000;

/// Holds nothing of the statement's data, so that the query log can keep it.
#[derive(Debug)]
pub struct Process {
    pub query_id: String,
    pub user: String,
    pub user_id: Id,
    pub client: Arc<Client>,
    pub database: String,
    /// Without secrets and without the data of an INSERT.
    pub text: String,
    pub kind: &'static str,
    pub settings: Arc<Settings>,
    pub started_at: SystemTime,
    pub events: Events,
    pub progress: Arc<Progress>,
    pub dependencies: Arc<Mutex<Dependencies>>,
    pub memory: Weak<MemoryTracker>,
    pub cache: Mutex<CacheReport>,
    /// Cancelled once the statement has ended.
    pub ended: CancellationToken,
    started: Instant,
    result_rows: AtomicU64,
    result_bytes: AtomicU64,
    cancellation: CancellationToken,
    stop_cause: OnceLock<Error>,
}

/// What the query cache did for a statement.
#[derive(Clone, Debug, Default)]
pub struct CacheReport {
    /// `None` unless it is a SELECT.
    pub status: Option<CacheStatus>,
    pub expires_at: Option<SystemTime>,
    /// Whether the result was copied for the cache, even if it was refused in the end.
    pub is_written: bool,
}

#[derive(Clone, Debug)]
pub enum CacheStatus {
    Hit { query_id: String, started_at: SystemTime, is_stale: bool },
    Miss { why: Reason, not_stored: Option<Reason> },
    Bypass(Reason),
}

/// What the partial aggregate cache did for a statement.
#[derive(Debug, Default)]
pub struct PartialAggregateReport {
    /// Empty if no part of the plan concerns it.
    pub status: &'static str,
    pub spared_rows: u64,
    /// What kept it from sparing more.
    pub reason: String,
}

impl PartialAggregateReport {
    pub fn new(events: &Events, progress: &Progress) -> Self {
        let reason = progress.partial_aggregate_limits();
        let status = match [Event::PartialAggregateCacheHits, Event::PartialAggregateCacheMisses]
            .map(|event| events.get(event) > 0)
        {
            [true, _] => "hit",
            [false, true] if events.get(Event::PartialAggregateCacheBypasses) == 0 => "miss",
            _ if reason.is_empty() => "",
            _ => "bypass",
        };
        Self { status, spared_rows: events.get(Event::PartialAggregateCacheSparedRows), reason }
    }
}

impl CacheReport {
    /// Notes why the result of a miss was not stored.
    pub fn refuse(&mut self, reason: Reason) {
        if let Some(CacheStatus::Miss { not_stored, .. }) = &mut self.status {
            *not_stored = Some(reason);
        }
    }
}

impl CacheStatus {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Hit { .. } => "hit",
            Self::Miss { .. } => "miss",
            Self::Bypass(_) => "bypass",
        }
    }

    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Hit { is_stale, .. } => is_stale.then(|| "stale".into()),
            Self::Miss { why, not_stored: Some(refusal) } => Some(format!("{why}; not stored: {refusal}")),
            Self::Miss { why, .. } | Self::Bypass(why) => Some(why.to_string()),
        }
    }
}

impl Process {
    pub fn new(
        context: &QueryContext,
        user_id: Id,
        client: Arc<Client>,
        kind: &'static str,
        mut text: String,
    ) -> Arc<Self> {
        text.truncate(text.floor_char_boundary(MAX_LOGGED_TEXT_BYTES));
        text.truncate(text.trim_end().len());
        text.shrink_to_fit();
        Arc::new(Self {
            query_id: context.query_id.clone(),
            user: context.user.clone(),
            user_id,
            client,
            database: context.database.clone(),
            text,
            kind,
            settings: context.settings.clone(),
            started_at: context.started_at,
            events: context.events.clone(),
            progress: context.progress.clone(),
            dependencies: context.dependencies.clone(),
            memory: Arc::downgrade(&context.memory),
            cache: Mutex::default(),
            ended: CancellationToken::new(),
            started: Instant::now(),
            result_rows: AtomicU64::new(0),
            result_bytes: AtomicU64::new(0),
            cancellation: context.cancellation.clone(),
            stop_cause: OnceLock::new(),
        })
    }

    pub fn partial_aggregates(&self) -> PartialAggregateReport {
        PartialAggregateReport::new(&self.events, &self.progress)
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Cancels the statement, which then fails with the first cause that was given.
    pub fn stop(&self, cause: Error) {
        self.stop_cause.get_or_init(|| cause);
        self.cancellation.cancel();
    }

    pub fn stop_cause(&self) -> Option<Error> {
        self.stop_cause.get().cloned().or_else(|| self.memory.upgrade()?.stop_cause().cloned())
    }

    pub fn add_result(&self, rows: usize, bytes: usize) {
        self.result_rows.fetch_add(rows as u64, Relaxed);
        self.result_bytes.fetch_add(bytes as u64, Relaxed);
    }

    /// Rows and bytes.
    pub fn result(&self) -> (u64, u64) {
        (self.result_rows.load(Relaxed), self.result_bytes.load(Relaxed))
    }
}

/// By query id.
#[derive(Debug, Default)]
pub struct ProcessList(Mutex<HashMap<String, Arc<Process>>>);

impl ProcessList {
    /// `max_queries` is the server's limit, with 0 for none.
    pub fn add(&self, process: &Arc<Process>, max_queries: u64) -> Result<()> {
        let mut running = self.0.lock();
        let max_for_user = process.settings.max_concurrent_queries_for_user;
        // KILL QUERY is exempt, so that an operator can stop queries on a full server.
        if process.kind != "KillQuery" {
            if max_queries > 0 && running.len() as u64 >= max_queries {
                bail!(TooManySimultaneousQueries, "Too many simultaneous queries. Maximum: {max_queries}");
            }
            let of_user = running.values().filter(|other| other.user_id == process.user_id);
            if max_for_user > 0 && of_user.count() as u64 >= max_for_user {
                bail!(
                    TooManySimultaneousQueries,
                    "Too many simultaneous queries for user {}. Maximum: {max_for_user}",
                    process.user
                );
            }
        }
        match running.get(&process.query_id) {
            Some(other) if process.settings.replace_running_query && other.user_id == process.user_id => {
                other.stop(err!(QueryWasCancelled, "Query was replaced by another with the same id"));
            }
            Some(_) => bail!(
                QueryWithSameIdIsAlreadyRunning,
                "Query with id = {} is already running",
                process.query_id
            ),
            None => {}
        }
        running.insert(process.query_id.clone(), process.clone());
        Ok(())
    }

    pub fn remove(&self, process: &Arc<Process>) {
        let mut running = self.0.lock();
        if running.get(&process.query_id).is_some_and(|listed| Arc::ptr_eq(listed, process)) {
            running.remove(&process.query_id);
        }
    }

    pub fn get(&self, query_id: &str) -> Option<Arc<Process>> {
        self.0.lock().get(query_id).cloned()
    }

    /// Oldest first.
    pub fn running(&self) -> Vec<Arc<Process>> {
        let mut running: Vec<_> = self.0.lock().values().cloned().collect();
        running.sort_by_key(|process| process.started);
        running
    }
}
