//! The life of a statement: its threads, its time limit, its cancellation and its end.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;
use hothouse_core::settings::OverflowMode;
use hothouse_core::{Error, ErrorCode, Event, Metric, MetricGuard, Result, err};
use hothouse_sql::StatementKind;

use super::caching::{self, Route};
use super::delivery::Delivery;
use super::{Encoder, Input, Running, Statement};
use crate::process::Process;
use crate::query_log::Record;
use crate::shared::Shared;

impl Statement {
    pub fn start(self, input: Input, encoder: Box<dyn Encoder>) -> Running {
        let (delivery, running) = Delivery::new(&self.process, self.scope.context.memory().clone(), encoder);
        let (shared, process) = (self.scope.session.shared.clone(), self.process.clone());
        shared.tasks.spawn(async move { with_time_limit(&process, self.run(input, delivery)).await });
        running
    }

    async fn run(self, input: Input, delivery: Delivery) {
        let shared = self.scope.session.shared.clone();
        let running = shared.engine.metrics.track(Metric::Query);
        let route =
            guarded(&self.process, self.scope.context.cancellation.cancelled(), self.route(&shared)).await;
        // Errors and small hits are answered here, so that they need not wait for a busy core.
        let is_quick = match &route {
            Ok(Route::Hit(entry)) => entry.is_small(),
            route => route.is_err(),
        };
        let answer = self.answer(route, input, delivery, running);
        if is_quick {
            answer.await;
        } else if let Err(error) = shared.query_threads.spawn(answer).await {
            tracing::error!("A statement was lost: {error}");
        }
    }

    async fn route(&self, shared: &Shared) -> Result<Route> {
        shared.processes.add(&self.process, shared.config().max_concurrent_queries)?;
        tracing::debug!(
            query_id = self.process.query_id,
            user = self.process.user,
            query = self.process.text,
            "A statement started"
        );
        match &self.parsed.statement.kind {
            StatementKind::Select(query) => {
                self.process.events.increment(Event::SelectQuery);
                return caching::route(self, query).await;
            }
            StatementKind::Insert(_) => self.process.events.increment(Event::InsertQuery),
            _ => {}
        }
        Ok(Route::Run(None))
    }

    async fn answer(self, route: Result<Route>, input: Input, mut delivery: Delivery, running: MetricGuard) {
        let (process, cancellation) = (self.process.clone(), self.scope.context.cancellation.clone());
        let only_reads = matches!(process.kind, "Select" | "Explain" | "Describe" | "Show" | "KillQuery");
        // A write is never dropped half-way: it sees the cancellation itself, where stopping is safe.
        let stop =
            async { if only_reads { cancellation.cancelled().await } else { std::future::pending().await } };
        let work = async {
            match route? {
                Route::Hit(entry) => caching::replay(&entry, &process, &mut delivery).await,
                Route::Run(claim) => self.execute(claim.map(|claim| *claim), input, &mut delivery).await,
            }
        };
        let mut outcome = guarded(&process, stop, work).await;
        let breaks =
            process.kind == "Select" && process.settings.timeout_overflow_mode == OverflowMode::Break;
        if breaks
            && delivery.has_started
            && outcome.as_ref().is_err_and(|error| error.code() == ErrorCode::TimeoutExceeded)
        {
            outcome = Ok(());
        }
        let outcome =
            guarded(&process, std::future::pending(), async { outcome.and_then(|()| delivery.finish()) })
                .await;

        // Whatever the statement still has running in the background is of no use now.
        cancellation.cancel();
        record_end(&self.scope.session.shared, &process, outcome.as_ref().err(), delivery.has_started);
        drop((self, running));
        delivery.close(outcome).await;
    }
}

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
    outcome.map_err(|error| process.stop_cause().cloned().unwrap_or(error))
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
    let Process { query_id, user, text: query, .. } = &**process;
    if let Some(error) = error {
        process.events.increment(Event::FailedQuery);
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
    if process.settings.log_queries {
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
