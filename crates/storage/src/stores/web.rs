//! Plain HTTP requests to the hosts that SQL may name.

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Error, Result, bail, err, memory};
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderMap, Method, StatusCode};
use tokio::runtime::Handle;
use url::Url;

use super::HostFilter;
use super::transport::Transport;

#[derive(Clone, Debug)]
pub struct WebClient {
    pub(super) transport: Transport,
    pub(super) hosts: HostFilter,
    pub(super) io: Handle,
    pub(super) max_redirects: u64,
}

#[derive(Clone, Debug)]
pub struct WebRequest {
    pub method: Method,
    url: Url,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub struct WebReply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: BoxStream<'static, Result<Bytes>>,
    /// Without its query.
    place: String,
}

impl WebRequest {
    /// A user and a password in the URL become a header.
    pub fn get(url: &str) -> Result<Self> {
        let url = Url::parse(url).map_err(|cause| err!(BadArguments, "The URL is malformed: {cause}"))?;
        let mut request = Self { method: Method::GET, url, headers: HeaderMap::new(), body: Bytes::new() };
        if !request.url.username().is_empty() {
            let pair = format!("{}:{}", request.url.username(), request.url.password().unwrap_or_default());
            let pair = Vec::from_iter(percent_encoding::percent_decode_str(&pair));
            let encoded = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, pair);
            request.set(AUTHORIZATION.as_str(), &format!("Basic {encoded}"))?;
            let _ = (request.url.set_username(""), request.url.set_password(None));
        }
        Ok(request)
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name.parse::<http::HeaderName>(), value.parse()) {
            (Ok(name), Ok(value)) => self.headers.insert(name, value),
            _ => bail!(BadArguments, "The header {name} has characters that HTTP does not allow"),
        };
        Ok(())
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Holds no secret.
    pub fn place(&self) -> String {
        format!("{}{}", self.url.origin().ascii_serialization(), self.url.path())
    }
}

impl WebClient {
    pub fn check(&self, request: &WebRequest) -> Result<()> {
        if !matches!(request.url.scheme(), "http" | "https") {
            bail!(BadArguments, "A URL must start with http:// or https://");
        }
        self.hosts.check(&request.url)
    }

    /// Follows redirects, each to an allowed host. Another host is not sent the request's headers, but for its range.
    pub async fn send(&self, mut request: WebRequest) -> Result<WebReply> {
        for _ in 0..=self.max_redirects {
            let reply = self.send_once(&request).await?;
            let target = reply.headers.get(LOCATION).filter(|_| reply.status.is_redirection());
            let Some(target) = target.and_then(|target| request.url.join(target.to_str().ok()?).ok()) else {
                return Ok(reply);
            };
            if target.origin() != request.url.origin() {
                let range = request.headers.remove(http::header::RANGE);
                request.headers = range.map(|range| (http::header::RANGE, range)).into_iter().collect();
            }
            request.url = target;
        }
        bail!(
            TooManyRedirects,
            "Too many redirects on the way to {}: max_http_get_redirects is {}",
            request.place(),
            self.max_redirects
        )
    }

    async fn send_once(&self, request: &WebRequest) -> Result<WebReply> {
        self.check(request)?;
        let (place, transport) = (request.place(), self.transport.clone());
        let mut sent = http::Request::new(request.body.clone().into());
        (*sent.method_mut(), *sent.headers_mut()) = (request.method.clone(), request.headers.clone());
        *sent.uri_mut() =
            request.url.as_str().parse().map_err(|_| err!(BadArguments, "The URL is malformed"))?;
        let sending = tokio_util::task::AbortOnDropHandle::new(
            self.io.spawn(async move { transport.send(sent).await }),
        );
        let reply =
            sending.await.map_err(|cause| broken(&place, &cause))?.map_err(|cause| broken(&place, &cause))?;
        let ((head, body), shown) = (reply.into_parts(), place.clone());
        let body = body.map_err(move |cause| broken(&shown, &cause)).boxed();
        Ok(WebReply { status: head.status, headers: head.headers, body, place })
    }
}

fn broken(place: &str, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    err!(NetworkError, "Cannot reach {place}: {cause}")
}

impl WebReply {
    /// Any other status than a success is an error, with the start of what the server said.
    pub async fn checked(mut self) -> Result<Self> {
        if self.status.is_success() {
            return Ok(self);
        }
        let text = self.body.next().await.and_then(Result::ok).unwrap_or_default();
        let text = String::from_utf8_lossy(&text[..text.len().min(300)]);
        bail!(ReceivedErrorFromRemoteIoServer, "{} answered {}: {}", self.place, self.status, text.trim())
    }

    pub async fn bytes(mut self) -> Result<Bytes> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.body.try_next().await? {
            memory::check()?;
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}
