//! Sends one HTTP request to a cloud store, and gives it up when the store falls silent.
//!
//! Redirects are never followed: one could lead past `remote_url_allow_hosts`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Result, err};
use http::header::CONTENT_LENGTH;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpRequestBody};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

/// A body is handed over in chunks of this size, so that its progress shows.
const CHUNK_BYTES: usize = 64 << 10;
/// Sockets and proxies hold bytes that were handed over, and nothing shows them draining. A connection is trusted
/// to drain this many in each period of the time-out: 70 KB/s by default.
const DRAINED_BYTES_PER_PERIOD: usize = 2 << 20;
/// So they are taken to hold at most 16 MiB.
const MAX_DRAINING_PERIODS: u32 = 8;
/// Stands for no time-out, and fits the socket option.
const MAX_SILENCE: Duration = Duration::from_secs(7 * 24 * 3600);

pub(super) type Chunks = BoxStream<'static, Result<Bytes, HttpError>>;
pub(super) type Reply = http::Response<Chunks>;

#[derive(Clone, Debug)]
pub(super) struct Transport {
    client: reqwest::Client,
    silence: Duration,
}

impl Transport {
    /// A zero time-out means none.
    pub fn new(connect_timeout: Duration, silence: Duration) -> Result<Self> {
        let silence = if silence.is_zero() { MAX_SILENCE } else { silence.min(MAX_SILENCE) };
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
        // Only the kernel sees that the bytes in its own buffer have stopped moving.
        #[cfg(target_os = "linux")]
        let builder = builder.tcp_user_timeout(silence);
        let client = builder.build().map_err(|error| err!(NetworkError, "Cannot set up HTTP: {error}"))?;
        Ok(Self { client, silence })
    }

    /// Returns once the head of the reply has come.
    pub async fn send(&self, request: HttpRequest) -> Result<Reply, HttpError> {
        let (mut head, body) = request.into_parts();
        let drained_at = Arc::new(Mutex::new(Instant::now()));
        let body = match body.content_length() {
            0 => Bytes::new().into(),
            length => {
                head.headers.insert(CONTENT_LENGTH, length.into());
                self.watched_body(body, drained_at.clone())
            }
        };
        let request = http::Request::from_parts(head, body).try_into().map_err(http_error)?;
        let silence = async {
            let deadline = || *drained_at.lock() + self.silence;
            while Instant::now() < deadline() {
                sleep_until(deadline()).await;
            }
        };
        tokio::select! {
            biased;
            reply = self.client.execute(request) => {
                Ok(http::Response::from(reply.map_err(http_error)?).map(|body| self.chunks(body)))
            }
            () = silence => Err(timed_out()),
        }
    }

    /// Keeps `drained_at` at the time by which all that was handed over must have arrived.
    fn watched_body(&self, body: HttpRequestBody, drained_at: Arc<Mutex<Instant>>) -> reqwest::Body {
        let split = |bytes: Bytes| {
            let starts = (0..bytes.len()).step_by(CHUNK_BYTES);
            stream::iter(
                starts.map(move |start| Ok(bytes.slice(start..bytes.len().min(start + CHUNK_BYTES)))),
            )
        };
        let period = self.silence;
        let hand_over = move |chunk: Bytes| {
            let (now, mut drained_at) = (Instant::now(), drained_at.lock());
            let draining = period.mul_f64(chunk.len() as f64 / DRAINED_BYTES_PER_PERIOD as f64);
            *drained_at = (now.max(*drained_at) + draining).min(now + period * MAX_DRAINING_PERIODS);
            Frame::data(chunk)
        };
        let chunks = body.into_data_stream().map_ok(split).try_flatten();
        reqwest::Body::wrap(StreamBody::new(
            chunks.map(move |chunk: Result<_, HttpError>| chunk.map(&hand_over)),
        ))
    }

    fn chunks(&self, body: reqwest::Body) -> Chunks {
        let silence = self.silence;
        let next = move |mut chunks: http_body_util::BodyDataStream<reqwest::Body>| async move {
            let chunk = timeout(silence, chunks.try_next()).await.map_err(|_| timed_out())?;
            Ok(chunk.map_err(http_error)?.map(|chunk| (chunk, chunks)))
        };
        stream::try_unfold(body.into_data_stream(), next).boxed()
    }
}

fn timed_out() -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, io::Error::from(io::ErrorKind::TimedOut))
}

/// Leaves out the URL, which may hold a signature.
fn http_error(error: reqwest::Error) -> HttpError {
    let kind = if error.is_timeout() { HttpErrorKind::Timeout } else { HttpErrorKind::Interrupted };
    HttpError::new(kind, error.without_url())
}
