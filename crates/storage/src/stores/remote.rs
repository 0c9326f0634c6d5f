//! Connects to S3, Google Cloud Storage and Azure.
//!
//! Only [`Credentials::Environment`] reads the environment or asks a metadata service.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Events, Result, Settings, bail, err};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::client::{HttpClient, HttpConnector, SpawnService};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig, StaticCredentialProvider};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::endpoint::Endpoint;
use super::lister::{BucketLister, CloudStore};
use super::region::RegionFollower;
use super::retry::{Addresses, Retrier};
use super::transport::Transport;
use super::{BaseStore, HostFilter, StoreKind, WebClient};
use crate::{Credentials, RemoteConfig, Service};

/// Keeps clients between queries, and with them open connections and fetched tokens.
#[derive(Debug)]
pub(crate) struct Connections {
    io: Handle,
    events: Events,
    hosts: HostFilter,
    addresses: Arc<Addresses>,
    transports: Mutex<HashMap<(Duration, Duration), Transport>>,
    buckets: Mutex<HashMap<RemoteConfig, Arc<dyn CloudStore>>>,
}

impl Connections {
    pub fn new(io: Handle, events: Events, hosts: HostFilter) -> Self {
        Self {
            io,
            events,
            hosts,
            addresses: Arc::default(),
            transports: Mutex::default(),
            buckets: Mutex::default(),
        }
    }

    /// The store under the endpoint's prefix.
    pub fn open_disk(&self, config: &RemoteConfig) -> Result<BaseStore> {
        let endpoint = Endpoint::parse(config.service, &config.endpoint)?;
        let prefix = Path::parse(&endpoint.key).map_err(|error| err!(BadArguments, "{error}"))?;
        let location = format!("{}/{prefix}", endpoint.bucket_url());
        let store = PrefixStore::new(self.bucket(config, &endpoint)? as Arc<dyn ObjectStore>, prefix);
        Ok(base_store(Arc::new(store), config, &location))
    }

    /// The endpoint's whole bucket, the bucket's name, and the key that follows it.
    pub fn open_bucket(&self, config: &RemoteConfig) -> Result<(BucketLister, String, String)> {
        let endpoint = Endpoint::parse(config.service, &config.endpoint)?;
        let sessions = endpoint.express_origin();
        sessions.iter().chain([&endpoint.origin]).try_for_each(|origin| self.hosts.check(origin))?;
        let pages = self.bucket(config, &endpoint)?;
        let base = base_store(pages.clone(), config, &endpoint.bucket_url());
        Ok((
            BucketLister { base, pages, lists_only_folders: sessions.is_some() },
            endpoint.bucket,
            endpoint.key,
        ))
    }

    pub fn web_client(&self, settings: &Settings) -> Result<WebClient> {
        let (connect, silence) = (settings.connect_timeout, settings.http_receive_timeout);
        Ok(WebClient {
            transport: remember(&self.transports, (connect, silence), || Transport::new(connect, silence))?,
            hosts: self.hosts.clone(),
            io: self.io.clone(),
            max_redirects: settings.max_http_get_redirects,
        })
    }

    pub fn check_host(&self, host: &str, port: u16) -> Result<()> {
        let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
        let url = url::Url::parse(&format!("http://{host}:{port}"))
            .ok()
            .filter(|url| url.path() == "/" && url.username().is_empty());
        self.hosts.check(&url.ok_or_else(|| err!(BadArguments, "{host} is no valid host"))?)
    }

    fn bucket(&self, config: &RemoteConfig, endpoint: &Endpoint) -> Result<Arc<dyn CloudStore>> {
        remember(&self.buckets, RemoteConfig { endpoint: endpoint.bucket_url(), ..config.clone() }, || {
            check_header_texts(config)?;
            let (connect, silence) = (config.connect_timeout, config.request_timeout);
            let transport =
                remember(&self.transports, (connect, silence), || Transport::new(connect, silence))?;
            let retrier = Retrier {
                transport,
                max_retries: config.retry_attempts,
                addresses: self.addresses.clone(),
                events: self.events.clone(),
            };
            let http = HttpClient::new(SpawnService::new(retrier, self.io.clone()));
            let store = match (config.service, &config.credentials) {
                // HMAC keys belong to Google's S3 interface.
                (Service::S3, _) | (Service::Gcs, Credentials::Key { .. }) => {
                    s3(config, endpoint, http, &self.hosts)
                }
                (Service::Gcs, _) => gcs(config, endpoint, http),
                (Service::Azure, _) => azure(config, endpoint, http),
            };
            // The library's message can quote the key that it failed to parse.
            store.map_err(|_| {
                err!(BadArguments, "The credentials for {} are malformed", endpoint.bucket_url())
            })
        })
    }
}

fn remember<K: Eq + Hash, V: Clone>(
    known: &Mutex<HashMap<K, V>>,
    key: K,
    make: impl FnOnce() -> Result<V>,
) -> Result<V> {
    const MAX_CLIENTS: usize = 64;
    if let Some(value) = known.lock().get(&key) {
        return Ok(value.clone());
    }
    let value = make()?;
    let mut known = known.lock();
    if known.len() >= MAX_CLIENTS {
        known.clear();
    }
    Ok(known.entry(key).or_insert(value).clone())
}

fn base_store(store: Arc<dyn ObjectStore>, config: &RemoteConfig, location: &str) -> BaseStore {
    let kind = if config.service == Service::Azure { StoreKind::Azure } else { StoreKind::S3 };
    let secrets = match &config.credentials {
        Credentials::Anonymous => vec![],
        Credentials::Environment => vec![String::new(); 2],
        Credentials::Key { id, secret, session_token } => {
            let token = session_token.as_ref().map(|token| token.0.clone());
            vec![id.clone(), secret.0.clone(), token.unwrap_or_default()]
        }
        Credentials::Token(token) => vec![token.0.clone()],
    };
    BaseStore::new(store, kind, location, secrets)
}

/// The signers panic on text that cannot stand in a header.
fn check_header_texts(config: &RemoteConfig) -> Result<()> {
    let mut texts = vec![config.region.as_ref()];
    if let Credentials::Key { id, session_token, .. } = &config.credentials {
        texts.extend([Some(id), session_token.as_ref().map(|token| &token.0)]);
    }
    if texts.into_iter().flatten().any(|text| !text.bytes().all(|byte| byte.is_ascii_graphic())) {
        bail!(BadArguments, "A key id, a session token or a region may hold only visible ASCII characters");
    }
    // A region becomes part of host names, and must not end one.
    if config.region.as_ref().is_some_and(|region| region.contains(['/', '\\', '?', '#', '@'])) {
        bail!(BadArguments, "The region is not a valid name");
    }
    Ok(())
}

/// Hands our client to `object_store`.
#[derive(Debug)]
struct Connector(HttpClient);

impl HttpConnector for Connector {
    fn connect(&self, _options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(self.0.clone())
    }
}

/// [`Retrier`] makes all retries.
fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

pub(super) fn s3(
    config: &RemoteConfig,
    endpoint: &Endpoint,
    http: HttpClient,
    hosts: &HostFilter,
) -> object_store::Result<Arc<dyn CloudStore>> {
    let builder = match &config.credentials {
        Credentials::Key { id, secret, session_token } => {
            let builder = AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(&secret.0);
            session_token.iter().fold(builder, |builder, token| builder.with_token(&token.0))
        }
        Credentials::Environment => s3_from_environment(),
        Credentials::Anonymous | Credentials::Token(_) => AmazonS3Builder::new().with_skip_signature(true),
    };
    let is_express = endpoint.express_origin().is_some();
    let region = config.region.as_deref().filter(|_| !is_express).or(endpoint.region());
    let builder = region
        .into_iter()
        .fold(builder, |builder, region| builder.with_region(region))
        // This key wins over any endpoint from the environment.
        .with_config(AmazonS3ConfigKey::S3Endpoint, endpoint.server())
        .with_bucket_name(&endpoint.bucket)
        .with_virtual_hosted_style_request(endpoint.bucket_is_in_host)
        .with_s3_express(is_express)
        .with_retry(no_retries());
    if is_express {
        return Ok(Arc::new(builder.with_http_connector(Connector(http)).build()?));
    }
    let region = builder.get_config_value(&AmazonS3ConfigKey::Region).unwrap_or_else(|| "us-east-1".into());
    let follower = RegionFollower::new(http, endpoint.clone(), region, hosts.clone());
    let store = builder.with_http_connector(Connector(HttpClient::new(follower.clone()))).build()?;
    follower.sign_with(store.credentials());
    Ok(Arc::new(store))
}

fn s3_from_environment() -> AmazonS3Builder {
    use AmazonS3ConfigKey as Key;
    let builder = AmazonS3Builder::from_env();
    // A source that lacks one of its variables is passed over.
    let sources: [&[Key]; 4] = [
        &[Key::AccessKeyId],
        &[Key::WebIdentityTokenFile, Key::RoleArn],
        &[Key::ContainerCredentialsRelativeUri],
        &[Key::ContainerCredentialsFullUri, Key::ContainerAuthorizationTokenFile],
    ];
    let needs_metadata =
        !sources.iter().any(|keys| keys.iter().all(|key| builder.get_config_value(key).is_some()));
    let metadata_is_off =
        std::env::var("AWS_EC2_METADATA_DISABLED").is_ok_and(|value| value.eq_ignore_ascii_case("true"));
    builder.with_skip_signature(needs_metadata && metadata_is_off)
}

fn gcs(
    config: &RemoteConfig,
    endpoint: &Endpoint,
    http: HttpClient,
) -> object_store::Result<Arc<dyn CloudStore>> {
    let builder = match &config.credentials {
        Credentials::Token(key) => GoogleCloudStorageBuilder::new().with_service_account_key(&key.0),
        Credentials::Environment => GoogleCloudStorageBuilder::from_env(),
        Credentials::Anonymous | Credentials::Key { .. } => GoogleCloudStorageBuilder::new()
            .with_credentials(Arc::new(StaticCredentialProvider::new(GcpCredential {
                bearer: String::new(),
            })))
            .with_skip_signature(true),
    };
    let builder = builder.with_base_url(&endpoint.server()).with_bucket_name(&endpoint.bucket);
    Ok(Arc::new(builder.with_retry(no_retries()).with_http_connector(Connector(http)).build()?))
}

fn azure(
    config: &RemoteConfig,
    endpoint: &Endpoint,
    http: HttpClient,
) -> object_store::Result<Arc<dyn CloudStore>> {
    let unsigned = MicrosoftAzureBuilder::new().with_account(endpoint.account());
    let builder = match &config.credentials {
        Credentials::Key { id, secret, .. } => unsigned.with_account(id).with_access_key(&secret.0),
        Credentials::Token(signature) => unsigned.with_config(AzureConfigKey::SasKey, &signature.0),
        Credentials::Environment => MicrosoftAzureBuilder::from_env().with_account(endpoint.account()),
        Credentials::Anonymous => unsigned.with_skip_signature(true),
    };
    let builder = builder.with_endpoint(endpoint.server()).with_container_name(&endpoint.bucket);
    Ok(Arc::new(builder.with_retry(no_retries()).with_http_connector(Connector(http)).build()?))
}
