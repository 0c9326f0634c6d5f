//! Calls to other nodes: connections, TLS and the secret.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::common::Result as PlanResult;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, WorkerChannel};
use futures::Stream;
use hothouse_core::{Error, Result, err};
use http::header::AUTHORIZATION;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tonic::client::Grpc;
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;
use url::Url;

use crate::config::Trust;
use crate::{ClusterConfig, wire};

const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// The most that HTTP/2 allows. With less, the streams of a stalled query could stall all the others.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;
const KEEP_ALIVE: Duration = Duration::from_secs(10);

pub struct Transport {
    authorization: HeaderValue,
    tls: Option<ClientTlsConfig>,
    timeout: Duration,
    io: Handle,
    channels: Mutex<HashMap<Url, Channel>>,
}

impl Transport {
    pub fn new(config: &ClusterConfig) -> Result<Self> {
        let token = blake3::Hash::from(blake3::derive_key("hothouse cluster", config.secret.0.as_bytes()));
        let mut authorization: HeaderValue = format!("Bearer {token}").parse().map_err(wire::malformed)?;
        authorization.set_sensitive(true);
        let tls = config.trust.as_ref().map(|Trust { authorities, identity }| {
            let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authorities));
            identity
                .iter()
                .fold(tls, |tls, [certificate, key]| tls.identity(Identity::from_pem(certificate, key)))
        });
        Ok(Self {
            authorization,
            tls,
            timeout: config.timeout,
            io: Handle::current(),
            channels: Mutex::default(),
        })
    }

    pub fn headers(&self) -> HeaderMap {
        HeaderMap::from_iter([(AUTHORIZATION, self.authorization.clone())])
    }

    pub fn admits(&self, headers: &HeaderMap) -> bool {
        // Hashes compare in constant time.
        let hash = |value: &HeaderValue| blake3::hash(value.as_bytes());
        headers.get(AUTHORIZATION).is_some_and(|given| hash(given) == hash(&self.authorization))
    }

    /// A new connection, opened on first use. The URL's path is the name on the node's certificate.
    pub fn connect(&self, url: &Url) -> Result<Channel> {
        let unusable =
            |cause| err!(InvalidConfigParameter, "Cannot call {}: {}", url.authority(), causes(&cause));
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{}", url.authority()))
            .map_err(unusable)?
            .connect_timeout(self.timeout)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE.max(self.timeout));
        if let Some(tls) = &self.tls {
            endpoint = endpoint
                .tls_config(tls.clone().domain_name(url.path().trim_start_matches('/')))
                .map_err(unusable)?;
        }
        let _io = self.io.enter();
        Ok(endpoint.connect_lazy())
    }

    /// The connection that all plans share.
    fn channel(&self, url: &Url) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if !channels.contains_key(url) {
            channels.insert(url.clone(), self.connect(url)?);
        }
        Ok(channels[url].clone())
    }

    /// Calls that are under way keep their connections.
    pub fn keep_channels(&self, is_kept: impl Fn(&Url) -> bool) {
        self.channels.lock().retain(|url, _| is_kept(url));
    }

    pub async fn ping(&self, channel: Channel, ping: wire::Ping) -> Result<wire::Pong> {
        let call = async {
            let (path, request) = (PathAndQuery::from_static(wire::PING), self.request(ping));
            ready(channel).await?.unary(request, path, ProstCodec::default()).await.map_err(failure)
        };
        let silent = |_| err!(NetworkError, "No answer in {} ms", self.timeout.as_millis());
        Ok(tokio::time::timeout(self.timeout, call).await.map_err(silent)??.into_inner())
    }

    /// Returns once the node has registered the query.
    pub async fn follow(
        &self,
        url: &Url,
        begin: impl Stream<Item = wire::Begin> + Send + 'static,
    ) -> Result<Streaming<wire::Report>> {
        let (path, request) = (PathAndQuery::from_static(wire::FOLLOW), self.request(begin));
        let reports = ready(self.channel(url)?).await?.streaming(request, path, ProstCodec::default()).await;
        Ok(reports.map_err(failure)?.into_inner())
    }

    fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(MetadataMap::from_headers(self.headers()), Default::default(), message)
    }
}

async fn ready(channel: Channel) -> Result<Grpc<Channel>> {
    let mut client = Grpc::new(channel);
    client.ready().await.map_err(|cause| err!(NetworkError, "{}", causes(&cause)))?;
    Ok(client)
}

pub fn failure(status: Status) -> Error {
    let cause = std::error::Error::source(&status).map_or_else(|| status.message().into(), causes);
    err!(NetworkError, "{cause}")
}

/// tonic's own messages say no more than "transport error".
fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

pub struct ChannelSource(pub Arc<Transport>);

#[async_trait]
impl ChannelResolver for ChannelSource {
    async fn get_worker_client_for_url(&self, url: &Url) -> PlanResult<Box<dyn WorkerChannel>> {
        Ok(create_worker_client(BoxCloneSyncChannel::new(self.0.channel(url)?)))
    }
}
