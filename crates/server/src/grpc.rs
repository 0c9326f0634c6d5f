//! Serves gRPC on one connection, for Flight SQL and for the cluster.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;

use crate::listener::{Connection, Stream};

/// How long a peer may take to answer a ping.
const PING_TIMEOUT: Duration = Duration::from_secs(10);

type Answer = Arc<dyn Fn(Request<Body>) -> BoxFuture<'static, Response<Body>> + Send + Sync>;

#[derive(Clone, Copy)]
pub struct Limits {
    /// How often a silent peer is asked whether it is still there.
    pub ping_interval: Duration,
    pub max_calls: u32,
}

/// Once `stopping` is cancelled, finishes the running calls and accepts no more. A login must cancel
/// `is_known` within the handshake timeout, or the connection is closed.
pub async fn serve(
    Connection { stream, peer, handshake_timeout }: Connection,
    limits: Limits,
    stopping: CancellationToken,
    is_known: CancellationToken,
    answer: impl Fn(Request<Body>) -> BoxFuture<'static, Response<Body>> + Send + Sync + 'static,
) {
    tokio::select! {
        () = answer_calls(Arc::new(answer), stream, limits, stopping) => {}
        Err(_) = tokio::time::timeout(handshake_timeout, is_known.cancelled()) => {
            tracing::debug!(%peer, "A gRPC client did not log in");
        }
    }
}

/// Not an `async fn`, whose future the compiler could not prove to be `Send`.
fn answer_calls(
    answer: Answer,
    stream: Stream,
    limits: Limits,
    stopping: CancellationToken,
) -> BoxFuture<'static, ()> {
    let calls =
        hyper::service::service_fn(move |request| answer(with_strict_body(request)).map(Ok::<_, Infallible>));
    let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(limits.ping_interval)
        .keep_alive_timeout(PING_TIMEOUT);
    builder
        .max_concurrent_streams(limits.max_calls)
        .max_pending_accept_reset_streams(limits.max_calls as usize);
    let mut served = Box::pin(builder.serve_connection(TokioIo::new(stream), calls));
    let mut stop = Box::pin(stopping.cancelled_owned().fuse());
    Box::pin(std::future::poll_fn(move |context| {
        if stop.poll_unpin(context).is_ready() {
            served.as_mut().graceful_shutdown();
        }
        served.poll_unpin(context).map(drop)
    }))
}

/// tonic treats a cancelled upload as complete, which would commit partial data.
fn with_strict_body(request: Request<Incoming>) -> Request<Body> {
    request.map(|body| {
        Body::new(body.map_err(|error| Status::aborted(format!("The upload broke off: {error}"))))
    })
}
