//! Flight's calls, for one connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{
    ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Any, Command,
    DoPutPreparedStatementResult, DoPutUpdateResult, ProstMessageExt,
};
use arrow_flight::utils::batches_to_flight_data;
use arrow_flight::{
    Action, ActionType, Criteria, Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo,
    HandshakeRequest, HandshakeResponse, PollInfo, PutResult, SchemaResult, Ticket,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Error, Result, bail, err};
use parking_lot::Mutex;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::metadata::MetadataMap;
use tonic::{Request, Response, Status, Streaming};

use super::caller::Caller;
use super::prepared::Prepared;
use super::{Logins, MAX_MESSAGE_BYTES, ingest, ipc, metadata, status, unsupported};
use crate::client::{Client, Interface};
use crate::pipeline::{Chunk, Options, Running};
use crate::session::Session;

const CREATE_PREPARED: &str = "CreatePreparedStatement";
const CLOSE_PREPARED: &str = "ClosePreparedStatement";

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub struct Service {
    logins: Arc<Logins>,
    peer: SocketAddr,
    /// The session of the last call without a token. It is reused while the calls come from the same user.
    session: Mutex<Option<Arc<Session>>>,
    /// Cancelled by the first login.
    pub is_known: CancellationToken,
}

impl Service {
    pub fn new(logins: Arc<Logins>, peer: SocketAddr) -> Self {
        Self { logins, peer, session: Mutex::default(), is_known: CancellationToken::new() }
    }

    async fn log_in(&self, authorization: Option<&[u8]>) -> Result<Arc<Session>, Status> {
        self.logins
            .session(authorization, self.peer)
            .await
            .map_err(status)
            .inspect(|_| self.is_known.cancel())
    }

    async fn caller(&self, headers: &MetadataMap) -> Result<Caller, Status> {
        let text =
            |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        let authorization = headers.get("authorization").map(|value| value.as_bytes());
        let mut session = self.log_in(authorization).await?;
        if !authorization.is_some_and(|header| header.starts_with(b"Bearer ")) {
            let mut last = self.session.lock();
            session = last.take().filter(|last| last.user == session.user).unwrap_or(session);
            *last = Some(session.clone());
        }
        let client = Client {
            interface: Interface::Flight,
            address: self.peer,
            name: text("user-agent").unwrap_or_default(),
        };
        let options = Options {
            database: text("x-clickhouse-database").or_else(|| text("database")),
            ..Options::default()
        };
        Ok(Caller { session, client: Arc::new(client), options })
    }
}

#[async_trait::async_trait]
impl FlightService for Service {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;
    type DoExchangeStream = Replies<FlightData>;

    async fn handshake(&self, request: Request<Streaming<HandshakeRequest>>) -> Reply<Self::HandshakeStream> {
        let headers = request.into_parts().0;
        let authorization = headers.get("authorization").map(|value| value.as_bytes());
        let session = self.log_in(authorization).await?;
        let token = self.logins.issue_token(session, self.peer);
        let mut response =
            replies([HandshakeResponse { protocol_version: 0, payload: token.clone().into() }]);
        set(response.metadata_mut(), "authorization", &format!("Bearer {token}"));
        Ok(response)
    }

    /// Gives no schema, since finding it would plan a query that a cache may answer.
    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> Reply<FlightInfo> {
        let (caller, descriptor) = (self.caller(request.metadata()).await?, request.into_inner());
        let mut info = FlightInfo::new()
            .with_endpoint(FlightEndpoint::new().with_ticket(Ticket::new(descriptor.cmd.clone())));
        if let Wanted::Metadata(command) = wanted(&descriptor.cmd).map_err(status)? {
            let schema = metadata::answer(&caller, *command).await.map_err(status)?.schema();
            info = info.try_with_schema(&schema).map_err(|error| status(error.into()))?;
        }
        Ok(Response::new(info.with_descriptor(descriptor)))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> Reply<SchemaResult> {
        let schema = match wanted(&request.get_ref().cmd).map_err(status)? {
            Wanted::Statement(statement) => {
                statement.schema(self.caller(request.metadata()).await?).await.map_err(status)?
            }
            Wanted::Metadata(_) => self.get_flight_info(request).await?.into_inner().schema,
        };
        Ok(Response::new(SchemaResult { schema }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> Reply<Self::DoGetStream> {
        let caller = self.caller(request.metadata()).await?;
        let answer = async {
            match wanted(&request.get_ref().ticket)? {
                Wanted::Statement(statement) => {
                    let (caller, sql) = statement.bound(caller)?;
                    result(caller.query(&sql).await?).await
                }
                Wanted::Metadata(command) => {
                    let batch = metadata::answer(&caller, *command).await?;
                    Ok(replies(batches_to_flight_data(&batch.schema(), vec![batch])?))
                }
            }
        };
        answer.await.map_err(status)
    }

    async fn do_put(&self, request: Request<Streaming<FlightData>>) -> Reply<Self::DoPutStream> {
        let (headers, _, upload) = request.into_parts();
        let caller = self.caller(&headers).await?;
        let app_metadata = put(caller, upload).await.map_err(status)?.into();
        Ok(replies([PutResult { app_metadata }]))
    }

    async fn do_action(&self, request: Request<Action>) -> Reply<Self::DoActionStream> {
        let (caller, action) = (self.caller(request.metadata()).await?, request.into_inner());
        match action.r#type.as_str() {
            CREATE_PREPARED => {
                Ok(replies([arrow_flight::Result::new(prepare(caller, action.body).await.map_err(status)?)]))
            }
            CLOSE_PREPARED => Ok(replies([])),
            other => Err(status(Error::unsupported(format_args!("The action {other}")))),
        }
    }

    async fn list_actions(&self, _: Request<Empty>) -> Reply<Self::ListActionsStream> {
        let action =
            |name: &str| ActionType { r#type: name.into(), description: "As Flight SQL defines it.".into() };
        Ok(replies([CREATE_PREPARED, CLOSE_PREPARED].map(action)))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> Reply<Self::ListFlightsStream> {
        Err(status(Error::unsupported("ListFlights")))
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> Reply<PollInfo> {
        Err(status(Error::unsupported("PollFlightInfo")))
    }

    async fn do_exchange(&self, _: Request<Streaming<FlightData>>) -> Reply<Self::DoExchangeStream> {
        Err(status(Error::unsupported("DoExchange")))
    }
}

enum Wanted {
    Statement(Prepared),
    Metadata(Box<Command>),
}

fn wanted(bytes: &[u8]) -> Result<Wanted> {
    Ok(match command(bytes)? {
        Command::CommandStatementQuery(query) => {
            Wanted::Statement(Prepared { sql: query.query, values: Bytes::new() })
        }
        Command::CommandPreparedStatementQuery(query) => {
            Wanted::Statement(Prepared::from_handle(query.prepared_statement_handle)?)
        }
        other => Wanted::Metadata(Box::new(other)),
    })
}

fn command(bytes: &[u8]) -> Result<Command> {
    let command = Any::decode(bytes).ok().and_then(|any| Command::try_from(any).ok());
    command.ok_or_else(|| err!(BadArguments, "The request holds no Flight SQL command"))
}

async fn prepare(caller: Caller, body: Bytes) -> Result<Vec<u8>> {
    let request =
        Any::decode(body).ok().and_then(|any| any.unpack::<ActionCreatePreparedStatementRequest>().ok()?);
    let Some(request) = request else { bail!(BadArguments, "The action holds no statement to prepare") };
    let statement = Prepared { sql: request.query, values: Bytes::new() };
    let result = ActionCreatePreparedStatementResult {
        prepared_statement_handle: statement.handle(),
        parameter_schema: statement.parameter_schema(&caller)?,
        dataset_schema: statement.schema(caller).await?,
    };
    Ok(result.as_any().encode_to_vec())
}

/// Waits for the first rows, so that the headers can say what the query cache did.
async fn result(mut running: Running) -> Result<Response<Replies<FlightData>>> {
    let (first, process) = (running.next().await, running.process.clone());
    if let Chunk::Failed(error, _) = first {
        return Err(error);
    }
    let chunks = stream::try_unfold(Some((Some(first), running)), |state| async {
        let Some((first, mut running)) = state else { return Ok(None) };
        let chunk = if let Some(first) = first { first } else { running.next().await };
        match chunk {
            Chunk::Part(bytes) => Ok(Some((ipc::messages(bytes)?, Some((None, running))))),
            Chunk::End(bytes) => Ok(Some((ipc::messages(bytes)?, None))),
            Chunk::Failed(error, _) => Err(error),
        }
    });
    let messages = chunks.map_err(status).map_ok(|messages| stream::iter(messages).map(Ok)).try_flatten();
    let mut response = Response::new(messages.boxed());
    set(response.metadata_mut(), "x-clickhouse-query-id", &process.query_id);
    process
        .cache
        .lock()
        .status
        .iter()
        .for_each(|status| set(response.metadata_mut(), "x-query-cache", status.name()));
    Ok(response)
}

/// Returns the encoded result.
async fn put(caller: Caller, upload: Streaming<FlightData>) -> Result<Vec<u8>> {
    let mut upload = messages_in_time(upload, caller.settings().receive_timeout);
    let first = upload.try_next().await?.unwrap_or_default();
    let command = command(&first.flight_descriptor.clone().unwrap_or_default().cmd)?;
    let frames = stream::iter([Ok(first)]).chain(upload).map_ok(|message| ipc::framed(&message));
    let frames = frames.try_filter(|frame| std::future::ready(!frame.is_empty())).boxed();
    let inserted = match command {
        Command::CommandStatementUpdate(update) => caller.update(&update.query, None).await?,
        Command::CommandPreparedStatementUpdate(update) => {
            bind(update.prepared_statement_handle, frames).await?.update(caller).await?
        }
        Command::CommandPreparedStatementQuery(query) => {
            let prepared_statement_handle =
                Some(bind(query.prepared_statement_handle, frames).await?.handle());
            return Ok(DoPutPreparedStatementResult { prepared_statement_handle }.encode_to_vec());
        }
        Command::CommandStatementIngest(command) => {
            // A task of its own, so that it cleans up after a client who goes away.
            let task = caller.session.shared.tasks.clone().spawn(ingest::ingest(caller, command, frames));
            task.await.map_err(|error| err!(LogicalError, "The ingest failed: {error}"))??
        }
        other => return Err(unsupported(&other)),
    };
    Ok(DoPutUpdateResult { record_count: inserted as i64 }.encode_to_vec())
}

/// Zero is no limit.
fn messages_in_time(
    upload: Streaming<FlightData>,
    timeout: Duration,
) -> BoxStream<'static, Result<FlightData>> {
    let timeout = if timeout.is_zero() { Duration::MAX } else { timeout };
    let next = move |mut upload: Streaming<FlightData>| async move {
        match tokio::time::timeout(timeout, upload.message()).await {
            Ok(Ok(message)) => Ok(message.map(|message| (message, upload))),
            Ok(Err(status)) => Err(err!(CannotReadAllData, "{}", status.message())),
            Err(_) => Err(err!(SocketTimeout, "No more of the upload came within receive_timeout")),
        }
    };
    stream::try_unfold(upload, next).boxed()
}

async fn bind(handle: Bytes, mut frames: BoxStream<'static, Result<Bytes>>) -> Result<Prepared> {
    let mut values = Vec::new();
    while let Some(frame) = frames.try_next().await? {
        if values.len() + frame.len() > MAX_MESSAGE_BYTES {
            bail!(
                TooLargeArraySize,
                "The bound values exceed {MAX_MESSAGE_BYTES} bytes: use an ingest for so many"
            );
        }
        values.extend_from_slice(&frame);
    }
    Ok(Prepared { values: values.into(), ..Prepared::from_handle(handle)? })
}

fn replies<T: Send + 'static>(items: impl IntoIterator<Item = T>) -> Response<Replies<T>> {
    Response::new(stream::iter(Vec::from_iter(items)).map(Ok).boxed())
}

fn set(headers: &mut MetadataMap, name: &'static str, text: &str) {
    if let Ok(value) = text.parse() {
        headers.insert(name, value);
    }
}
