//! What surrounds any run of a statement: its cancellation, its time limit and the record of its end.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
use hothouse_core::{Error, ErrorCode, Event, Result, err};

use crate::process::Process;
use crate::query_log::Record;
use crate::shared::Shared;

/// Runs `work` until `stop`, and turns a panic into an error. Once the process has been stopped, that is
/// the cause of any failure.
pub(super) async fn guarded<T>(
    process: &Process,
    stop: impl Future<Output = ()>,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let outcome = tokio::select! {
        biased;
        () = stop => Err(err!(QueryWasCancelled, "Query was cancelled")),
        outcome = AssertUnwindSafe(work).catch_unwind() => outcome.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            Err(err!(LogicalError, "The statement panicked: {}", text.unwrap_or("no message")))
        }),
    };
    outcome.map_err(|error| process.stop_cause().unwrap_or(error))
}

/// Must run on the I/O threads, whose timers fire even while every query thread is busy.
pub(super) async fn with_time_limit(process: &Process, work: impl Future<Output = ()>) {
    let limit = process.settings.max_execution_time;
    let mut work = std::pin::pin!(work);
    if limit.is_zero() {
        return work.await;
    }
    if tokio::time::timeout(limit, &mut work).await.is_err() {
        let [elapsed, limit] = [process.elapsed(), limit].map(|time| time.as_secs_f64() * 1e3);
        process.stop(err!(TimeoutExceeded, "Timeout exceeded: elapsed {elapsed:.3} ms, maximum: {limit} ms"));
        work.await;
    }
}

pub(super) fn record_end(shared: &Shared, process: &Arc<Process>, error: Option<&Error>, has_started: bool) {
    let error = error.map(|own| Error::new(own.code(), hothouse_sql::without_keys(own.message())));
    let error = error.as_ref();
    let Process { query_id, user, text: query, .. } = &**process;
    if let Some(error) = error {
        process.events.increment(Event::FailedQuery);
        shared.errors.add(error, query_id, shared.engine.clock.since_epoch().as_secs());
        let error_text = error.to_string();
        if error.code() == ErrorCode::LogicalError {
            tracing::error!(query_id, user, query, error = error_text, "A statement failed");
        } else {
            tracing::info!(query_id, user, query, error = error_text, "A statement failed");
        }
    } else {
        let (milliseconds, read_rows) =
            (process.elapsed().as_secs_f64() * 1e3, process.progress.values().read_rows);
        tracing::debug!(query_id, user, milliseconds, read_rows, "A statement finished");
    }
    if process.settings.log_queries
        && process.elapsed() >= process.settings.log_queries_min_query_duration_ms.duration()
    {
        process.dependencies.lock().scans = Vec::new();
        let (error, has_started) = (error.cloned(), has_started || error.is_none());
        let peak_memory = process.memory.upgrade().map_or(0, |memory| memory.peak());
        shared.query_log.add(Record {
            process: process.clone(),
            duration: process.elapsed(),
            peak_memory,
            error,
            has_started,
        });
    }
    shared.processes.remove(process);
    process.ended.cancel();
}
