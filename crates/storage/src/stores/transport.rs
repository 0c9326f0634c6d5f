//! The HTTP client under every cloud store. Its sockets are served by the I/O runtime.
//!
//! Redirects are never followed: one could lead past `remote_url_allow_hosts`.

use std::time::Duration;

use async_trait::async_trait;
use futures::TryStreamExt;
use hothouse_core::{Event, Events, Result, err};
use http::StatusCode;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, SpawnService,
};
use tokio::runtime::Handle;

/// Fewer than for other failures, so that a wrong address is reported quickly.
const CONNECT_PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(200)];

#[derive(Clone, Debug)]
pub(super) struct Transport {
    client: reqwest::Client,
    io: Handle,
    events: Events,
}

impl Transport {
    /// A zero time-out means none.
    pub fn new(connect_timeout: Duration, silence: Duration, io: Handle, events: Events) -> Result<Self> {
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("hothouse/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            // Parallel reads are faster over connections of their own.
            .http1_only()
            // Shorter than the time after which S3 closes an idle connection.
            .pool_idle_timeout(Duration::from_secs(15));
        if !connect_timeout.is_zero() {
            builder = builder.connect_timeout(connect_timeout);
        }
        if !silence.is_zero() {
            builder = builder.read_timeout(silence);
        }
        let client = builder.build().map_err(|error| err!(NetworkError, "Cannot set up HTTP: {error}"))?;
        Ok(Self { client, io, events })
    }

    async fn attempt(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (errors, throttling) = if request.method().is_safe() {
            (Event::S3ReadRequestsErrors, Event::S3ReadRequestsThrottling)
        } else {
            (Event::S3WriteRequestsErrors, Event::S3WriteRequestsThrottling)
        };
        let reply = match self.client.call(request).await {
            Ok(reply) if reply.status() == StatusCode::BAD_REQUEST => with_time_out_as_such(reply).await,
            reply => reply,
        };
        match reply.as_ref().map(HttpResponse::status) {
            Ok(StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) => {
                self.events.increment(throttling);
            }
            Ok(status) if !status.is_server_error() => {}
            _ => self.events.increment(errors),
        }
        reply
    }
}

/// S3 answers an upload that stalled with status 400, and asks clients to try again. The store's retries go by
/// the status alone.
async fn with_time_out_as_such(reply: HttpResponse) -> Result<HttpResponse, HttpError> {
    const MAX_ERROR_BYTES: usize = 64 << 10;
    let ((mut head, body), mut text) = (reply.into_parts(), Vec::new());
    let mut chunks = body.bytes_stream();
    while text.len() < MAX_ERROR_BYTES
        && let Some(chunk) = chunks.try_next().await?
    {
        text.extend_from_slice(&chunk);
    }
    if String::from_utf8_lossy(&text).contains("<Code>RequestTimeout</Code>") {
        head.status = StatusCode::REQUEST_TIMEOUT;
    }
    Ok(HttpResponse::from_parts(head, bytes::Bytes::from(text).into()))
}

fn never_connected(error: &HttpError) -> bool {
    let source = std::error::Error::source(error);
    source.and_then(|source| source.downcast_ref()).is_some_and(reqwest::Error::is_connect)
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        for pause in CONNECT_PAUSES {
            match self.attempt(request.clone()).await {
                Err(error) if never_connected(&error) => tokio::time::sleep(pause).await,
                reply => return reply,
            }
        }
        // `object_store` does not retry errors of this kind.
        let give_up = |error| HttpError::new(HttpErrorKind::Unknown, error);
        self.attempt(request)
            .await
            .map_err(|error| if never_connected(&error) { give_up(error) } else { error })
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(SpawnService::new(self.clone(), self.io.clone())))
    }
}
