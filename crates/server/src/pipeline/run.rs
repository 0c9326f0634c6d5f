//! Runs a statement: first the query cache on an I/O thread, then the work on a query thread.

use std::time::Duration;

use hothouse_core::settings::OverflowMode;
use hothouse_core::{ErrorCode, Event, Metric, MetricGuard, Result, memory};
use hothouse_sql::StatementKind;

use super::caching::{self, Route};
use super::delivery::Delivery;
use super::lifecycle::{guarded, record_end, with_time_limit};
use super::{Encoder, Input, Running, Statement};
use crate::shared::Shared;

/// A cancelled write gets this long to finish its commit, or to stop before it. One that waits for a store that is away
/// is then dropped, which is as safe as a crash.
const WRITE_GRACE: Duration = Duration::from_millis(500);

impl Statement {
    pub fn start(self, input: Input, encoder: Box<dyn Encoder>) -> Running {
        let (delivery, running) = Delivery::new(&self.process, encoder);
        let (shared, process) = (self.scope.session.shared.clone(), self.process.clone());
        let memory = self.scope.memory().clone();
        shared
            .tasks
            .spawn(async move { with_time_limit(&process, memory.track(self.run(input, delivery))).await });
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
        } else if let Err(error) = shared.query_threads.spawn(memory::inherit(answer).into_task()).await {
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
        let only_reads =
            matches!(process.kind, "Select" | "Explain" | "Describe" | "Show" | "Check" | "KillQuery");
        let stop = async {
            cancellation.cancelled().await;
            if !only_reads {
                tokio::time::sleep(WRITE_GRACE).await;
            }
        };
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
