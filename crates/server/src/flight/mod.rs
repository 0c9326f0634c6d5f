//! Arrow Flight SQL. Each call becomes statements on the common pipeline.
//!
//! The server keeps nothing but sessions: a ticket is the command itself, and the handle of a prepared
//! statement holds its text and its parameters.

mod caller;
mod ingest;
mod ipc;
mod logins;
mod metadata;
mod prepared;
mod service;

use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use futures::FutureExt;
use futures::future::BoxFuture;
use hothouse_core::{Error, ErrorCode, Metric};
use http::Request;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::codegen::Service as _;
use tonic::{Code, Status};

pub use self::logins::Logins;
use self::service::Service;
use crate::listener::{Connection, HANDSHAKE_TIMEOUT, Stream};

const LARGEST_MESSAGE: usize = 256 << 20;
const PING_INTERVAL: Duration = Duration::from_secs(60);

pub async fn serve(logins: Arc<Logins>, Connection { stream, peer }: Connection) {
    let _open = logins.shared.engine.metrics.track(Metric::ArrowFlightConnection);
    let mut stream = BufReader::new(stream);
    // hyper would wait for the first byte without end.
    if tokio::time::timeout(HANDSHAKE_TIMEOUT, stream.fill_buf()).await.is_ok() {
        let stopping = logins.shared.stopping.clone();
        answer_calls(Service::new(logins, peer), stream, stopping).await;
    }
}

/// Not an `async fn`, whose future the compiler could not prove to be `Send`.
fn answer_calls(
    service: Service,
    stream: BufReader<Stream>,
    stopping: CancellationToken,
) -> BoxFuture<'static, ()> {
    let server = FlightServiceServer::new(service).max_decoding_message_size(LARGEST_MESSAGE);
    let calls = hyper::service::service_fn(move |request| server.clone().call(with_strict_body(request)));
    let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
    builder.timer(TokioTimer::new()).keep_alive_interval(PING_INTERVAL).keep_alive_timeout(HANDSHAKE_TIMEOUT);
    let mut served = Box::pin(builder.serve_connection(TokioIo::new(stream), calls));
    let mut stop = Box::pin(stopping.cancelled_owned().fuse());
    Box::pin(std::future::poll_fn(move |context| {
        if stop.poll_unpin(context).is_ready() {
            served.as_mut().graceful_shutdown();
        }
        served.poll_unpin(context).map(drop)
    }))
}

/// tonic takes a cancelled upload for a whole one, and a part of it would be committed.
fn with_strict_body(request: Request<Incoming>) -> Request<Body> {
    request.map(|body| {
        Body::new(body.map_err(|error| Status::aborted(format!("The upload broke off: {error}"))))
    })
}

/// The message starts with ClickHouse's code.
fn status(error: Error) -> Status {
    use ErrorCode::*;
    let code = match error.code() {
        AuthenticationFailed | UnknownUser => Code::Unauthenticated,
        AccessDenied | Readonly => Code::PermissionDenied,
        UnknownTable | UnknownDatabase => Code::NotFound,
        TableAlreadyExists | DatabaseAlreadyExists => Code::AlreadyExists,
        NotImplemented => Code::Unimplemented,
        TimeoutExceeded => Code::DeadlineExceeded,
        QueryWasCancelled => Code::Cancelled,
        MemoryLimitExceeded | TooManySimultaneousQueries => Code::ResourceExhausted,
        LogicalError => Code::Internal,
        S3Error | NetworkError => Code::Unavailable,
        _ => Code::InvalidArgument,
    };
    // The message travels in a header, whose size clients limit.
    let text = error.to_string();
    Status::new(code, &text[..text.floor_char_boundary(2000)])
}
