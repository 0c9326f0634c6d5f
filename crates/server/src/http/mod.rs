//! ClickHouse's HTTP interface.

mod body;
mod encoder;
mod headers;
mod long_url;
mod multipart;
mod pages;
mod parameters;
mod reply;
mod sessions;
mod socket;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hothouse_access::Privilege;
use hothouse_core::{ErrorCode, Metric, Result, bail, err};
use hothouse_formats::compression::Codec;
use http::request::Parts;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use hyper_util::rt::{TokioIo, TokioTimer};

use self::body::RequestBody;
use self::encoder::{FormatEncoder, Negotiation};
use self::parameters::{Parameters, header_text};
use self::reply::{Body, Reply};
use self::sessions::Sessions;
use self::socket::Socket;
use crate::client::{Client, Interface};
use crate::pipeline::{Input, Scope};
use crate::session::{self, Session};
use crate::shared::Shared;
use crate::{listener, prometheus};

pub struct Frontend {
    shared: Arc<Shared>,
    sessions: Arc<Sessions>,
    spellings: http::Extensions,
}

/// What a port serves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Routes {
    All,
    Metrics,
}

#[derive(Clone)]
struct Connection {
    peer: SocketAddr,
    routes: Routes,
    socket: Arc<socket::Control>,
}

impl Frontend {
    pub async fn new(shared: &Arc<Shared>) -> Arc<Self> {
        let sessions = Sessions::start(shared.engine.clock.clone());
        Arc::new(Self { shared: shared.clone(), sessions, spellings: headers::spellings().await })
    }

    pub async fn serve(
        self: Arc<Self>,
        listener::Connection { stream, peer, handshake_timeout }: listener::Connection,
        routes: Routes,
    ) {
        let _open = self.shared.engine.metrics.track(Metric::HTTPConnection);
        let connection = Connection { peer, routes, socket: socket::Control::new(handshake_timeout) };
        let socket = TokioIo::new(Socket::new(stream, connection.socket.clone()));
        let service = hyper::service::service_fn(|request: Request<Incoming>| {
            let (mut head, body) = request.into_parts();
            let body = RequestBody::new(body, connection.socket.urls.begin(&mut head.extensions));
            let (frontend, connection) = (self.clone(), connection.clone());
            async move { Ok::<_, Infallible>(frontend.respond(head, body, connection).await) }
        });
        let idle_time =
            Duration::from_secs(self.shared.config().keep_alive_timeout.clamp(1, u32::MAX.into()));
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(idle_time).title_case_headers(true);
        let mut served = std::pin::pin!(builder.serve_connection(socket, service));
        if self.shared.stopping.run_until_cancelled(served.as_mut()).await.is_none() {
            served.as_mut().graceful_shutdown();
            drop(served.await);
        }
    }

    async fn respond(&self, head: Parts, mut body: RequestBody, connection: Connection) -> Response<Body> {
        let is_read = matches!(head.method, Method::GET | Method::HEAD);
        // Java's HTTP client accepts text/html too, and must get "Ok.".
        let is_browser =
            header_text(&head.headers, "accept").is_some_and(|types| types.contains("application/xhtml+xml"));
        let mut response = match (head.uri.path(), long_url::query(&head)) {
            (path, _) if is_read && path == self.shared.config().prometheus.endpoint => {
                self.metrics(&head, &connection).await.unwrap_or_else(|error| reply::failure(&error))
            }
            _ if connection.routes == Routes::Metrics => {
                reply::text(StatusCode::NOT_FOUND, "This port serves only metrics.\n")
            }
            ("/", "")
                if is_read
                    && is_browser
                    && let Some(page) = pages::find("/") =>
            {
                page
            }
            ("/ping" | "/replicas_status", _) | ("/", "") if is_read => reply::text(StatusCode::OK, "Ok.\n"),
            ("/" | "/query", _) if is_read || head.method == Method::POST => {
                let mut headers = HeaderMap::new();
                headers::set(&mut headers, headers::DISPLAY_NAME, &self.shared.config().display_name);
                let outcome = self.statement(&head, &mut body, connection, &mut headers).await;
                let mut response = outcome.unwrap_or_else(|error| reply::failure(&error));
                response.headers_mut().extend(headers);
                response
            }
            ("/" | "/query", _) => reply::text(StatusCode::METHOD_NOT_ALLOWED, "Use GET or POST.\n"),
            (path, _) => pages::find(path).filter(|_| is_read).unwrap_or_else(|| {
                let advice = "There is no such page. Send statements to /, or open /play or /dashboard.\n";
                reply::text(StatusCode::NOT_FOUND, advice)
            }),
        };
        response.extensions_mut().extend(self.spellings.clone());
        response
    }

    /// Metrics need no login on the port that the `prometheus` config names. On other ports they need SELECT
    /// on their system tables.
    async fn metrics(&self, head: &Parts, connection: &Connection) -> Result<Response<Body>> {
        let config = self.shared.config();
        let is_their_port = config.prometheus.port.is_none() || connection.routes == Routes::Metrics;
        if !(config.prometheus.is_public && is_their_port) {
            let user = self.log_in(head, &Parameters::parse(head)?, connection.peer).await?;
            for table in ["events", "metrics", "asynchronous_metrics"] {
                user.check(Privilege::Select, &["system", table])?;
            }
        }
        let text = prometheus::exposition(&self.shared, &config.prometheus);
        Ok(reply::typed(prometheus::CONTENT_TYPE, text))
    }

    /// `headers` collects the reply headers that are sent even with an error.
    async fn statement(
        &self,
        head: &Parts,
        body: &mut RequestBody,
        connection: Connection,
        headers: &mut HeaderMap,
    ) -> Result<Response<Body>> {
        let has_length = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING]
            .iter()
            .any(|name| head.headers.contains_key(name));
        let mut parameters = Parameters::parse(head)?;
        if head.method == Method::POST && !has_length && parameters.query.is_empty() {
            bail!(HttpLengthRequired, "A POST needs Content-Length or chunked transfer encoding");
        }
        let user = self.log_in(head, &parameters, connection.peer).await?;
        let lease = parameters
            .session()?
            .map(|wanted| self.sessions.lease(&self.shared, &user, wanted))
            .transpose()?;
        let session =
            lease.as_ref().map_or_else(|| Session::new(&self.shared, &user), |lease| lease.session.clone());

        let boundary = multipart::boundary(&head.headers);
        let options = parameters.options(head, boundary.is_some());
        let name = header_text(&head.headers, header::USER_AGENT.as_str()).unwrap_or_default();
        let client = Arc::new(Client { interface: Interface::Http, address: connection.peer, name });
        let mut scope = Scope::new(session, client, options).await?;
        headers::set(headers, headers::QUERY_ID, scope.query_id());

        body.receive_timeout = scope.settings().http_receive_timeout;
        body.max_frame_bytes = scope.settings().max_decompressed_block_size;
        *connection.socket.send_timeout.lock() = scope.settings().http_send_timeout;
        body.codecs
            .extend(Codec::from_name(&header_text(&head.headers, "content-encoding").unwrap_or_default())?);
        body.codecs.extend(parameters.is_on("decompress").then_some(Codec::Frames));
        let mut text = std::mem::take(&mut parameters.query);
        let memory = scope.memory().clone();
        if let Some(boundary) = boundary {
            memory.track(multipart::read(body, &boundary, &parameters, &mut scope, &mut text)).await?;
        }
        if !text.is_empty() {
            text.push(b'\n');
        }
        let rest = memory.track(body.read_start(&mut text, scope.settings().max_query_size)).await?;

        let statement = scope.prepare(&text)?;
        let negotiation = Negotiation::new(head, &parameters, &statement, self.shared.engine.time_zone)?;
        let mut data = std::io::Cursor::new(text);
        data.set_position(statement.parsed.data_offset.unwrap_or_default() as u64);
        let input = Input::Bytes(Box::new(std::io::Read::chain(data, rest)));
        let running = statement.start(input, Box::new(FormatEncoder::new(&negotiation)));
        Reply { running, negotiation, lease, socket: connection.socket }.respond(&self.shared).await
    }

    async fn log_in(
        &self,
        head: &Parts,
        parameters: &Parameters,
        peer: SocketAddr,
    ) -> Result<Arc<hothouse_access::Principal>> {
        let credentials = parameters.credentials(&head.headers)?;
        let (user, password) = credentials.clone().unwrap_or_default();
        parameters::check_origin(&head.headers, password.is_empty())?;
        session::log_in(&self.shared, &user, &password, peer).await.map_err(|error| match credentials {
            None if error.code() == ErrorCode::AuthenticationFailed => {
                err!(RequiredPassword, "{}", error.message())
            }
            _ => error,
        })
    }
}
