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
use arrow_flight::sql::Command;
use futures::FutureExt;
use hothouse_core::{Error, ErrorCode, Metric};
use tonic::codegen::Service as _;
use tonic::{Code, Status};

pub use self::logins::Logins;
use self::service::Service;
use crate::grpc::{self, Limits};
use crate::listener::Connection;

const MAX_MESSAGE_BYTES: usize = 256 << 20;
const LIMITS: Limits = Limits { ping_interval: Duration::from_secs(60), max_calls: 200 };

pub async fn serve(logins: Arc<Logins>, connection: Connection) {
    let _open = logins.shared.engine.metrics.track(Metric::ArrowFlightConnection);
    let stopping = logins.shared.stopping.clone();
    let service = Service::new(logins, connection.peer);
    let is_known = service.is_known.clone();
    let server = FlightServiceServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
    grpc::serve(connection, LIMITS, stopping, is_known, move |call| {
        server.clone().call(call).map(|Ok(reply)| reply).boxed()
    })
    .await;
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

fn unsupported(command: &Command) -> Error {
    Error::unsupported(format_args!(
        "The command '{}'",
        command.type_url().rsplit('.').next().unwrap_or_default()
    ))
}
