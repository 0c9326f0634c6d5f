//! Answers the calls that come to the cluster port.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use hothouse_context::{Engine, ExecutionContext};
use hothouse_core::memory::Consumer;
use hothouse_core::{ProgressValues, Result};
use http_body_util::BodyExt;
use tokio_util::sync::DropGuard;
use tokio_util::task::AbortOnDropHandle;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::server::{Grpc, StreamingService, UnaryService};
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;

use crate::query::DistributedQuery;
use crate::{Cluster, wire};

const REPORT_PERIOD: Duration = Duration::from_millis(100);

impl Cluster {
    /// Whether a call carries the secret.
    pub fn admits(&self, headers: &http::HeaderMap) -> bool {
        self.transport.admits(headers)
    }

    /// Must be called on the I/O threads, where a ping is answered however busy the query threads are.
    pub fn answer(
        self: Arc<Self>,
        engine: Arc<Engine>,
        call: http::Request<Body>,
    ) -> BoxFuture<'static, http::Response<Body>> {
        let (query_threads, halted) = (self.query_threads.clone(), self.halted.clone());
        let work = match call.uri().path() {
            _ if !self.admits(call.headers()) => {
                return std::future::ready(
                    Status::unauthenticated("The secret of the cluster is missing or wrong").into_http(),
                )
                .boxed();
            }
            wire::PING => {
                return async { Grpc::new(ProstCodec::default()).unary(Pings(self), call).await }.boxed();
            }
            wire::FOLLOW => {
                let mut server = Grpc::new(ProstCodec::default()).max_decoding_message_size(usize::MAX);
                async move { server.streaming(Followers(self, engine), call).await }.boxed()
            }
            _ => self.worker.clone().into_worker_server().call(call).map(|Ok(reply)| reply).boxed(),
        };
        // The tasks that a call starts stay on the threads where it ran.
        let reply = AbortOnDropHandle::new(query_threads.spawn(work));
        let unless_halted = move |body: Body| {
            let frames =
                http_body_util::BodyStream::new(body).map(move |frame| match halted.is_cancelled() {
                    true => Err(Status::unavailable("The node has stopped")),
                    false => frame,
                });
            Body::new(http_body_util::StreamBody::new(frames).boxed_unsync())
        };
        let finish = |reply: Result<http::Response<Body>, _>| match reply {
            Ok(reply) if reply.headers().contains_key(Status::GRPC_STATUS) => reply,
            Ok(reply) => reply.map(unless_halted),
            Err(failure) => Status::internal(format!("{failure}")).into_http(),
        };
        reply.map(finish).boxed()
    }
}

struct Pings(Arc<Cluster>);

impl UnaryService<wire::Ping> for Pings {
    type Response = wire::Pong;
    type Future = std::future::Ready<Result<Response<wire::Pong>, Status>>;

    fn call(&mut self, ping: Request<wire::Ping>) -> Self::Future {
        std::future::ready(Ok(Response::new(self.0.nodes.pong(ping.get_ref()))))
    }
}

struct Followers(Arc<Cluster>, Arc<Engine>);

impl StreamingService<wire::Begin> for Followers {
    type Response = wire::Report;
    type ResponseStream = BoxStream<'static, Result<wire::Report, Status>>;
    type Future = BoxFuture<'static, Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Streaming<wire::Begin>>) -> Self::Future {
        let (cluster, engine, mut request) = (self.0.clone(), self.1.clone(), request.into_inner());
        Box::pin(async move {
            let begin =
                request.message().await?.ok_or_else(|| Status::invalid_argument("No plan was named"))?;
            let query = join(&cluster, engine, begin).map_err(|error| Status::internal(error.to_string()))?;
            let _cancel = query.context.cancellation.clone().drop_guard();
            let followed = WorkerQuery { query, request, reported: ProgressValues::default(), _cancel };
            let reports = stream::unfold(Some(followed), |followed| async { Some(followed?.report().await) });
            Ok(Response::new(reports.map(Ok).boxed()))
        })
    }
}

fn join(cluster: &Cluster, engine: Arc<Engine>, begin: wire::Begin) -> Result<Arc<DistributedQuery>> {
    tracing::debug!(query_id = begin.query_id, user = begin.user, "A share of a distributed plan started");
    let context = ExecutionContext {
        settings: wire::read_settings(&begin.settings)?,
        user: begin.user,
        database: begin.database,
        query_id: begin.query_id,
        started_at: UNIX_EPOCH + Duration::from_nanos(begin.started_at_nanoseconds),
        ..ExecutionContext::new(engine, Consumer::Query)
    };
    context.apply_limits();
    let query = DistributedQuery::open(&cluster.queries, &cluster.transport, begin.query, context)?;
    begin.functions.iter().try_for_each(|function| query.codec.functions.import(function))?;
    Ok(query)
}

/// Dropping it cancels the query's tasks on this node, whether the coordinator finished, was cancelled or died.
struct WorkerQuery {
    query: Arc<DistributedQuery>,
    request: Streaming<wire::Begin>,
    reported: ProgressValues,
    _cancel: DropGuard,
}

impl WorkerQuery {
    async fn report(mut self) -> (wire::Report, Option<Self>) {
        let has_ended = tokio::time::timeout(REPORT_PERIOD, self.request.message()).await.is_ok();
        let now = self.query.context.progress.values();
        let added = now.since(std::mem::replace(&mut self.reported, now));
        let report = wire::Report {
            read_rows: added.read_rows,
            read_bytes: added.read_bytes,
            rows_to_read: added.total_rows_to_read,
            counts: self.query.codec.take_counts(),
        };
        (report, (!has_ended).then_some(self))
    }
}
