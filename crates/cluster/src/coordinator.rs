//! Runs a plan across the live nodes, and retries without those that fail.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::DistributedExec;
use futures::future::{BoxFuture, select_all, try_join_all};
use futures::stream::{self, BoxStream, SelectAll};
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_core::{Error, ErrorCode, Event, Result, err};
use hothouse_execution::guards::unshare_strings;
use hothouse_execution::session::execute;
use hothouse_functions::is_stateful;
use hothouse_planner::{Delivery, DistributedPlan, Distributor, Planner, QueryContext};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::nodes::{WorkerNode, Workers};
use crate::query::DistributedQuery;
use crate::stages::coordinating_session;
use crate::transport::failure;
use crate::{Cluster, explain, wire};

/// After this many failed attempts, the coordinator runs the plan alone.
const MAX_ATTEMPTS: usize = 3;

struct Coordinator {
    cluster: Arc<Cluster>,
    context: QueryContext,
    /// Optimized, with its aggregations replaced by our extension nodes.
    plan: LogicalPlan,
    /// The workers for the first attempt.
    workers: Workers,
}

/// The plan, cut into stages for one set of workers.
struct Attempt {
    workers: Workers,
    query: Arc<DistributedQuery>,
    stages: Arc<dyn ExecutionPlan>,
    task: Arc<TaskContext>,
}

#[async_trait]
impl Distributor for Cluster {
    async fn distribute(
        self: Arc<Self>,
        context: &QueryContext,
        plan: &LogicalPlan,
    ) -> Result<Box<dyn DistributedPlan>, &'static str> {
        if numbers_rows(plan) {
            return Err("a function counts rows or blocks in their order");
        }
        let workers = self.nodes.workers().await?;
        Ok(Box::new(Coordinator { cluster: self, context: context.clone(), plan: plan.clone(), workers }))
    }
}

#[async_trait]
impl DistributedPlan for Coordinator {
    async fn explain(self: Box<Self>) -> Result<String> {
        let Attempt { stages, query, .. } = self.cut(self.workers.clone()).await?;
        Ok(explain::stages(&stages, &query.codec))
    }

    async fn run(self: Box<Self>, delivery: Delivery) -> Result<Batches> {
        let attempt = self.cut(self.workers.clone()).await?;
        if !attempt.stages.is::<DistributedExec>() {
            return Ok(execute(unshare_strings(&self.context, attempt.stages)?, attempt.task));
        }
        Ok(self.persist(attempt, delivery).try_flatten_stream().boxed())
    }
}

impl Coordinator {
    async fn cut(&self, workers: Workers) -> Result<Attempt> {
        let query = DistributedQuery::open(
            &self.cluster.queries,
            &self.cluster.transport,
            uuid::Uuid::new_v4().to_string(),
            self.context.execution.clone(),
        )?;
        let session = coordinating_session(&self.cluster, &query, &workers)?;
        let stages = session.query_planner().create_physical_plan(&self.plan, &session).await?;
        Ok(Attempt { workers, query, stages, task: session.task_ctx() })
    }

    async fn persist(self, mut attempt: Attempt, delivery: Delivery) -> Result<Batches> {
        self.context.events.increment(Event::DistributedPlans);
        for attempts in 1.. {
            let error = match self.first_rows(&attempt, delivery).await {
                Err(error) if may_be_a_nodes_fault(&error) => error,
                outcome => return outcome,
            };
            self.context.check_cancelled()?;
            self.context.events.increment(Event::DistributedPlanRetries);
            tracing::warn!(
                query_id = self.context.query_id,
                "A distributed plan starts again: {}",
                error.message()
            );
            if !attempt.workers.has_lost_one() {
                self.cluster.nodes.check(&attempt.workers).await;
            }
            attempt.query.codec.forget_counts();
            // If no node was lost, a retry on the same workers would most likely fail in the same way.
            match self.cluster.nodes.workers().await {
                Ok(workers) if attempt.workers.has_lost_one() && attempts < MAX_ATTEMPTS => {
                    attempt = self.cut(workers).await?
                }
                _ => break,
            }
        }
        drop(attempt);
        Planner::new(&self.context)?.run_here(&self.plan).await
    }

    /// Buffers the first rows, or all of them under [`Delivery::AtTheEnd`], and then returns the whole stream. An error
    /// up to that point can be retried.
    async fn first_rows(&self, attempt: &Attempt, delivery: Delivery) -> Result<Batches> {
        let mut running = Running::begin(&self.cluster, attempt).await?;
        let mut held = Vec::new();
        while held.is_empty() || delivery == Delivery::AtTheEnd {
            let Some(batch) = running.next().await? else { return Ok(stream::iter(held).map(Ok).boxed()) };
            self.context.check_cancelled()?;
            held.extend((batch.num_rows() > 0).then_some(batch));
        }
        let rest = stream::try_unfold(running, async |mut running| {
            Ok(running.next().await?.map(|batch| (batch, running)))
        });
        Ok(stream::iter(held).map(Ok).chain(rest).boxed())
    }
}

fn numbers_rows(node: &LogicalPlan) -> bool {
    let aggregate = hothouse_planner::unwrap_aggregate(node);
    let node = aggregate.as_ref().unwrap_or(node);
    node.expressions().iter().any(is_stateful) || node.inputs().into_iter().any(numbers_rows)
}

/// Any other error comes from the query itself, and would recur on a retry.
fn may_be_a_nodes_fault(error: &Error) -> bool {
    use ErrorCode::*;
    matches!(
        error.code(),
        NetworkError | LogicalError | NotImplemented | Aborted | QueryWasCancelled | S3Error | UnknownDisk
    )
}

/// A running attempt. Dropping it ends the query on the other nodes.
struct Running {
    query: Arc<DistributedQuery>,
    rows: Batches,
    reports: SelectAll<BoxStream<'static, Result<wire::Report>>>,
    /// Dropping this closes the `Follow` requests, and each node then sends its last report.
    following: Option<DropGuard>,
    loss: BoxFuture<'static, Error>,
}

impl Running {
    async fn begin(cluster: &Cluster, Attempt { workers, query, stages, task }: &Attempt) -> Result<Self> {
        let context = &query.context;
        let begin = wire::Begin {
            query: query.id.clone(),
            query_id: context.query_id.clone(),
            user: context.user.clone(),
            database: context.database.clone(),
            started_at_nanoseconds: context
                .started_at
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default()
                .as_nanos() as u64,
            settings: wire::write_settings(&context.settings)?,
            functions: query.codec.functions.written(),
        };
        let end = CancellationToken::new();
        let following = Some(end.clone().drop_guard());
        let follow = |member: &WorkerNode| {
            let request = stream::iter([begin.clone()])
                .chain(stream::pending().take_until(end.clone().cancelled_owned()));
            let (transport, url) = (cluster.transport.clone(), member.url().clone());
            async move {
                let place = format!("on the node {}", url.authority());
                let reports = transport.follow(&url, request).await.map_err(|error| error.context(&place))?;
                Result::<_>::Ok(reports.map_err(move |status| failure(status).context(&place)).boxed())
            }
        };
        let others: Vec<_> = workers.members.iter().filter(|member| *member.url() != workers.own).collect();
        let mut loss = first_loss(&others);
        let follows: Vec<_> = others.iter().copied().map(follow).collect();
        let reports = tokio::select! {
            reports = try_join_all(follows) => stream::select_all(reports?),
            error = &mut loss => return Err(error),
        };
        Ok(Self {
            query: query.clone(),
            rows: execute(stages.clone(), task.clone()),
            reports,
            following,
            loss,
        })
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        while self.following.is_some() {
            tokio::select! {
                biased;
                error = &mut self.loss => return Err(error),
                Some(report) = self.reports.next() => self.record(&report?)?,
                batch = self.rows.try_next() => match batch? {
                    None => self.following = None,
                    batch => return Ok(batch),
                },
            }
        }
        // The rows are complete, so a node that fails now loses only its progress counts.
        loop {
            tokio::select! {
                _ = &mut self.loss => return Ok(None),
                report = self.reports.next() => match report {
                    Some(Ok(report)) => self.record(&report)?,
                    _ => return Ok(None),
                },
            }
        }
    }

    fn record(&self, report: &wire::Report) -> Result<()> {
        let DistributedQuery { context, codec, .. } = &*self.query;
        context.progress.add_rows_to_read(report.rows_to_read);
        context.progress.add_read(report.read_rows, report.read_bytes);
        codec.add_counts(&report.counts);
        context.check_read_limits().map(drop)
    }
}

fn first_loss(members: &[&WorkerNode]) -> BoxFuture<'static, Error> {
    let loss = |member: &&WorkerNode| {
        let error = err!(NetworkError, "The node {} has stopped answering", member.url().authority());
        member.lost.clone().cancelled_owned().map(|()| error).boxed()
    };
    select_all(members.iter().map(loss)).map(|(error, ..)| error).boxed()
}
