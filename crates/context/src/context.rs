//! The per-statement state that scans and operators share.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use hothouse_core::memory::{Consumer, MemoryTracker, QueryLimits};
use hothouse_core::settings::OverflowMode;
use hothouse_core::{Dependencies, Event, Events, Progress, Result, Settings, TimeZone, bail};
use hothouse_functions::FunctionContext;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::engine::{Engine, VERSION};

/// Clones share the counters, the cancellation token and the dependencies. A subquery with its own settings runs on a
/// modified clone.
#[derive(Clone)]
pub struct ExecutionContext {
    pub engine: Arc<Engine>,
    pub settings: Arc<Settings>,
    pub user: String,
    pub database: String,
    pub query_id: String,
    /// Its text, without secrets or data. Empty for background work.
    pub statement: Arc<str>,
    pub started_at: SystemTime,
    pub events: Events,
    pub progress: Arc<Progress>,
    pub cancellation: CancellationToken,
    /// Run all work on the statement under this tracker; see [`MemoryTracker::track`].
    pub memory: Arc<MemoryTracker>,
    /// Filled in by the binder; complete once the statement is planned.
    pub dependencies: Arc<Mutex<Dependencies>>,
}

impl ExecutionContext {
    /// A context with default settings.
    pub fn new(engine: Arc<Engine>, consumer: Consumer) -> Self {
        let cancellation = CancellationToken::new();
        Self {
            settings: Arc::default(),
            user: "default".into(),
            database: "default".into(),
            query_id: String::new(),
            statement: Arc::default(),
            started_at: engine.clock.now(),
            events: engine.events.for_query(),
            progress: Arc::default(),
            memory: engine.storage.memory().tracker(consumer, cancellation.clone()),
            cancellation,
            dependencies: Arc::default(),
            engine,
        }
    }

    pub fn time_zone(&self) -> TimeZone {
        self.settings.session_timezone.unwrap_or(self.engine.time_zone)
    }

    pub fn function_context(&self) -> FunctionContext {
        FunctionContext {
            settings: self.settings.clone(),
            time_zone: self.time_zone(),
            server_time_zone: self.engine.time_zone,
            user: self.user.clone(),
            database: self.database.clone(),
            query_id: self.query_id.clone(),
            host_name: self.engine.host_name.clone(),
            display_name: self.engine.display_name.clone(),
            tcp_port: self.engine.tcp_port,
            version: VERSION.into(),
            now: self.started_at,
            uptime: self.started_at.duration_since(self.engine.started_at).unwrap_or_default(),
            macros: self.engine.macros.clone(),
            top_level_domains: self.engine.top_level_domains.clone(),
            cancellation: self.cancellation.clone(),
            origin: None,
            dictionary: None,
        }
    }

    /// Call this once the user and the settings are final.
    pub fn apply_limits(&self) {
        let Settings { max_memory_usage, max_memory_usage_for_user, .. } = *self.settings;
        self.memory.cpu.set_priority(self.settings.priority);
        self.memory.set_limits(QueryLimits {
            max_memory_usage,
            max_memory_usage_for_user,
            user: self.user.clone(),
        });
    }

    /// Fails if the statement was cancelled or has exceeded a memory limit.
    pub fn check_cancelled(&self) -> Result<()> {
        self.memory.check()?;
        if self.cancellation.is_cancelled() {
            bail!(QueryWasCancelled, "Query was cancelled");
        }
        Ok(())
    }

    /// Every source calls this for each batch that it has read. It fails once the query is cancelled
    /// or over a read limit, and returns false when this batch must be the source's last.
    pub fn record_read(&self, rows: usize, bytes: usize) -> Result<bool> {
        self.check_cancelled()?;
        self.progress.add_read(rows as u64, bytes as u64);
        self.events.add(Event::SelectedRows, rows as u64);
        self.events.add(Event::SelectedBytes, bytes as u64);
        self.check_read_limits()
    }

    /// Fails if a read limit is exceeded, or returns false under `read_overflow_mode = break`.
    pub fn check_read_limits(&self) -> Result<bool> {
        let Settings { max_rows_to_read, max_bytes_to_read, read_overflow_mode, .. } = *self.settings;
        let read = self.progress.values();
        let too_many_rows = (1..read.read_rows).contains(&max_rows_to_read);
        let too_many_bytes = (1..read.read_bytes).contains(&max_bytes_to_read);
        match read_overflow_mode {
            OverflowMode::Throw if too_many_rows => {
                bail!(TooManyRows, "The query reads more than max_rows_to_read = {max_rows_to_read} rows")
            }
            OverflowMode::Throw if too_many_bytes => {
                bail!(TooManyBytes, "The query reads more than max_bytes_to_read = {max_bytes_to_read} bytes")
            }
            _ => Ok(!too_many_rows && !too_many_bytes),
        }
    }
}

impl fmt::Debug for ExecutionContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExecutionContext").field("query_id", &self.query_id).finish_non_exhaustive()
    }
}
