//! Repeats a request to a cloud store until trouble has passed. No other layer retries HTTP.
//!
//! - Any request may be sent twice. So a conditional put can be refused because of its own first attempt.
//! - Dropping the call, or the body of its reply, ends the retries.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Event, Events};
use http::header::ETAG;
use http::uri::Authority;
use http::{HeaderValue, Method, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use object_store::client::{HttpError, HttpRequest, HttpResponse, HttpResponseBody, HttpService};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::transport::{Chunks, Reply, Transport};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_millis(1500);
/// Each allowed retry gives a second, within these bounds. A request is signed once, and its token may last
/// only five minutes more.
const MIN_RETRY_SECONDS: usize = 60;
const MAX_RETRY_SECONDS: usize = 300;
/// For an address that has never answered, and so is probably wrong.
const UNKNOWN_ADDRESS_RETRIES: usize = 2;
const UNKNOWN_ADDRESS_TIME: Duration = Duration::from_secs(5);
/// A small request that has had no reply for this long is hedged: sent again while the first still waits.
const HEDGE_DELAY: Duration = Duration::from_secs(2);
const MAX_HEDGED_BYTES: usize = 64 << 10;
/// For each address, so that hedges add little to the load of a slow store.
const MAX_HEDGES: usize = 4;
/// S3 sends the first with status 400. The others can come with status 200, after a long or a bulk request.
const TRANSIENT_CODES: [&str; 5] =
    ["RequestTimeout", "InternalError", "ServiceUnavailable", "SlowDown", "ServerBusy"];

/// An extension for the put of a name that others write too. It is never hedged, since a late copy could undo
/// their write.
#[derive(Clone, Debug, Default)]
pub(crate) struct ContestedPut(Arc<AtomicBool>);

impl ContestedPut {
    pub fn was_retried(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// The addresses that have answered this process, each with its permits for hedges.
#[derive(Debug, Default)]
pub(super) struct Addresses(RwLock<HashMap<Authority, Arc<Semaphore>>>);

impl Addresses {
    fn get(&self, request: &HttpRequest) -> Option<Arc<Semaphore>> {
        self.0.read().get(request.uri().authority()?).cloned()
    }

    fn add(&self, request: &HttpRequest) {
        const MAX_ADDRESSES: usize = 10_000;
        if let (None, Some(address)) = (self.get(request), request.uri().authority()) {
            let mut known = self.0.write();
            if known.len() >= MAX_ADDRESSES {
                known.clear();
            }
            known.insert(address.clone(), Arc::new(Semaphore::new(MAX_HEDGES)));
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Retrier {
    pub transport: Transport,
    pub max_retries: usize,
    pub addresses: Arc<Addresses>,
    pub events: Events,
}

#[async_trait]
impl HttpService for Retrier {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let backoff = Backoff::new(self.max_retries, Instant::now());
        let mut exchange = Exchange { retrier: self.clone(), request, backoff };
        let (head, chunks) = exchange.reply().await?.into_parts();
        let e_tag = head.headers.get(ETAG).cloned();
        let download = Download { exchange, chunks, status: head.status, e_tag, received: 0, delivered: 0 };
        // The lock only makes the stream `Sync`.
        let mut chunks = Mutex::new(stream::try_unfold(download, Download::next).boxed());
        let frames =
            stream::poll_fn(move |context| chunks.get_mut().poll_next_unpin(context)).map_ok(Frame::data);
        Ok(HttpResponse::from_parts(head, HttpResponseBody::new(StreamBody::new(frames))))
    }
}

/// One request, through all its attempts.
struct Exchange {
    retrier: Retrier,
    request: HttpRequest,
    backoff: Backoff,
}

impl Exchange {
    /// The first outcome that a retry would not change, or else the last one.
    async fn reply(&mut self) -> Result<Reply, HttpError> {
        loop {
            let (outcome, cause) = match self.attempt().await {
                Ok((reply, None)) => return Ok(reply),
                Ok((reply, Some(cause))) => (Ok(reply), cause),
                Err(error) => {
                    let cause = error.to_string();
                    (Err(error), cause)
                }
            };
            if !self.pause(outcome.as_ref().ok().map(Reply::status), &cause).await {
                return outcome;
            }
        }
    }

    /// Counts a failure and waits for the next attempt. False if there is to be none.
    async fn pause(&mut self, status: Option<StatusCode>, cause: &str) -> bool {
        /// By then the trouble has lasted for about a second.
        const LOGGED_RETRY: usize = 6;
        let is_throttled =
            matches!(status, Some(StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE));
        self.retrier.events.increment(match (self.request.method().is_safe(), is_throttled) {
            (true, true) => Event::S3ReadRequestsThrottling,
            (true, false) => Event::S3ReadRequestsErrors,
            (false, true) => Event::S3WriteRequestsThrottling,
            (false, false) => Event::S3WriteRequestsErrors,
        });
        let has_answered = self.retrier.addresses.get(&self.request).is_some();
        let Some(pause) = self.backoff.next(Instant::now(), has_answered) else { return false };
        if self.backoff.retries == LOGGED_RETRY {
            let host = self.request.uri().host().unwrap_or_default();
            tracing::warn!("A request to {host} keeps failing, and is being retried: {cause}");
        }
        if let Some(ContestedPut(was_retried)) = self.request.extensions().get() {
            was_retried.store(true, Ordering::Relaxed);
        }
        sleep(pause).await;
        true
    }

    /// The reply, and the cause if it is a transient failure. The body of an object is left to stream. Any other
    /// is read here, since it may tell of a failure, and could not be resumed.
    fn attempt(&self) -> impl Future<Output = Result<(Reply, Option<String>), HttpError>> {
        let Self { retrier, request, .. } = self;
        async move {
            let reply = tokio::select! {
                reply = retrier.transport.send(request.clone()) => reply?,
                Some(reply) = retrier.hedge(request) => reply,
            };
            retrier.addresses.add(request);
            let (status, is_get) = (reply.status(), request.method() == Method::GET);
            if is_get && status.is_success() && reply.headers().contains_key(ETAG) && !is_listing(request) {
                return Ok((reply, None));
            }
            let (head, chunks) = reply.into_parts();
            let body = read_body(chunks, status).await?;
            let cause = match is_get && status.is_success() {
                true => None,
                false => is_transient(status).then(|| status.to_string()).or_else(|| transient_code(&body)),
            };
            let chunks = stream::iter((!body.is_empty()).then_some(Ok(body))).boxed();
            Ok((Reply::from_parts(head, chunks), cause))
        }
    }
}

impl Retrier {
    /// A connection that swallowed a request may stay silent long after the store is back, which only a new
    /// request finds out. `None` if this one may not be hedged.
    async fn hedge(&self, request: &HttpRequest) -> Option<Reply> {
        let may_overlap =
            request.method() != Method::POST && request.extensions().get::<ContestedPut>().is_none();
        if !may_overlap || self.max_retries == 0 || request.body().content_length() > MAX_HEDGED_BYTES {
            return None;
        }
        let mut delay = sleep(HEDGE_DELAY);
        loop {
            delay.await;
            let _permit = self.addresses.get(request)?.acquire_owned().await.ok()?;
            delay = sleep(HEDGE_DELAY);
            // A conflict may be with the first attempt, which is then still under way.
            if let Ok(Ok(reply)) = timeout(HEDGE_DELAY, self.transport.send(request.clone())).await
                && !is_transient(reply.status())
                && reply.status() != StatusCode::CONFLICT
            {
                return Some(reply);
            }
        }
    }
}

fn is_listing(request: &HttpRequest) -> bool {
    request.uri().query().is_some_and(|query| query.contains("list-type=") || query.contains("comp=list"))
}

fn is_transient(status: StatusCode) -> bool {
    (status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED)
        || matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT)
}

fn transient_code(body: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(body);
    let mut codes = text.split("<Code>").skip(1).filter_map(|rest| rest.split('<').next());
    codes.find(|code| TRANSIENT_CODES.contains(code)).map(str::to_owned)
}

/// Of an error document, only the start.
async fn read_body(mut chunks: Chunks, status: StatusCode) -> Result<Bytes, HttpError> {
    const MAX_ERROR_BYTES: usize = 64 << 10;
    let mut body = Vec::new();
    while (status.is_success() || body.len() < MAX_ERROR_BYTES)
        && let Some(chunk) = chunks.try_next().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body.into())
}

/// The body of a reply. If it breaks off, the request is repeated as it is, since its range is signed, and what
/// was delivered already is skipped.
struct Download {
    exchange: Exchange,
    chunks: Chunks,
    status: StatusCode,
    e_tag: Option<HeaderValue>,
    /// Bytes of the current attempt.
    received: usize,
    delivered: usize,
}

impl Download {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, HttpError> {
        loop {
            match self.chunks.try_next().await {
                Ok(None) => return Ok(None),
                Ok(Some(mut chunk)) => {
                    self.received += chunk.len();
                    if self.received > self.delivered {
                        chunk.advance(chunk.len() - (self.received - self.delivered));
                        self.delivered = self.received;
                        self.exchange.backoff.failing_since = None;
                        return Ok(Some((chunk, self)));
                    }
                }
                Err(error) => {
                    if !self.exchange.pause(None, &error.to_string()).await {
                        return Err(error);
                    }
                    let reply = self.exchange.reply().await?;
                    if reply.status() != self.status || reply.headers().get(ETAG) != self.e_tag.as_ref() {
                        return Err(error);
                    }
                    (self.chunks, self.received) = (reply.into_body(), 0);
                }
            }
        }
    }
}

struct Backoff {
    max_retries: usize,
    retries: usize,
    started: Instant,
    /// Time counts from here, so that a long transfer does not use it up.
    failing_since: Option<Instant>,
}

impl Backoff {
    fn new(max_retries: usize, started: Instant) -> Self {
        Self { max_retries, retries: 0, started, failing_since: None }
    }

    /// The pause after a failure, or `None` to give up.
    fn next(&mut self, now: Instant, has_answered: bool) -> Option<Duration> {
        let limit = Duration::from_secs(self.max_retries.clamp(MIN_RETRY_SECONDS, MAX_RETRY_SECONDS) as u64);
        let is_spent =
            self.retries >= self.max_retries || now - *self.failing_since.get_or_insert(now) >= limit;
        let is_early = self.retries < UNKNOWN_ADDRESS_RETRIES && now - self.started < UNKNOWN_ADDRESS_TIME;
        if is_spent || !(has_answered || is_early) {
            return None;
        }
        let longest = MAX_PAUSE.min(FIRST_PAUSE * (1 << self.retries.min(16)));
        self.retries += 1;
        Some(longest.mul_f64(rand::random_range(0.5..=1.0)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Credentials, RemoteConfig, Service};

    /// The attempts and the whole seconds until it gives up, if each attempt fails after `attempt_seconds`.
    fn schedule(max_retries: usize, attempt_seconds: u64, has_answered: bool) -> (usize, u64) {
        let (start, attempt) = (Instant::now(), Duration::from_secs(attempt_seconds));
        let (mut backoff, mut now) = (Backoff::new(max_retries, start), start + attempt);
        while let Some(pause) = backoff.next(now, has_answered) {
            assert!(pause <= MAX_PAUSE);
            now += pause + attempt;
        }
        (backoff.retries + 1, (now - start).as_secs())
    }

    #[test]
    fn the_default_schedule_covers_about_a_minute() {
        let default = RemoteConfig::new(Service::S3, "", Credentials::Anonymous).retry_attempts;
        assert!((50..=61).contains(&schedule(default, 0, true).1));
        assert_eq!(schedule(default, 30, true), (3, 90));
        assert!((300..=301).contains(&schedule(usize::MAX, 0, true).1));
        assert_eq!(schedule(3, 0, true), (4, 0));
    }

    #[test]
    fn an_address_that_never_answered_gets_few_attempts() {
        assert_eq!([0, 1, 30].map(|seconds| schedule(60, seconds, false)), [(3, 0), (3, 3), (1, 30)]);
    }
}
