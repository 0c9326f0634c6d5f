//! Learns a bucket's region from S3's refusals, and signs for it from then on.
//!
//! A reply only ever names a region. The host is derived from that, and must pass `remote_url_allow_hosts`.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use http::header::{AUTHORIZATION, RANGE};
use http::{HeaderValue, Method, StatusCode};
use object_store::CredentialProvider;
use object_store::aws::{AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService};
use parking_lot::Mutex;
use url::{Position, Url};

use super::endpoint::Endpoint;
use super::{HostFilter, xml_element};

#[derive(Clone, Debug)]
pub(super) struct RegionFollower(Arc<Follower>);

#[derive(Debug)]
struct Follower {
    http: HttpClient,
    endpoint: Endpoint,
    hosts: HostFilter,
    /// The route that requests arrive with.
    configured: Arc<Route>,
    current: Mutex<Arc<Route>>,
    /// Weak, because a provider that fetches tokens holds this client.
    credentials: OnceLock<Weak<dyn CredentialProvider<Credential = AwsCredential>>>,
}

#[derive(Debug, PartialEq, Eq)]
struct Route {
    region: String,
    origin: Url,
}

/// A request went to the wrong host or was signed wrongly for a bucket in this region.
#[derive(Debug)]
pub(super) struct WrongRegion(String);

impl fmt::Display for WrongRegion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the bucket is in the region {}; give a URL with a host of that region", self.0)
    }
}

impl std::error::Error for WrongRegion {}

impl RegionFollower {
    pub fn new(http: HttpClient, endpoint: Endpoint, region: String, hosts: HostFilter) -> Self {
        let configured = Arc::new(Route { region, origin: endpoint.origin.clone() });
        let current = Mutex::new(configured.clone());
        Self(Arc::new(Follower { http, endpoint, hosts, configured, current, credentials: OnceLock::new() }))
    }

    pub fn sign_with(&self, credentials: &AwsCredentialProvider) {
        self.0.credentials.get_or_init(|| Arc::downgrade(credentials));
    }
}

#[async_trait]
impl HttpService for RegionFollower {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let follower = &self.0;
        // Requests for tokens go to other hosts.
        if request.uri().authority().is_none_or(|host| host != follower.endpoint.origin.authority()) {
            return follower.http.execute(request).await;
        }
        let route = follower.current.lock().clone();
        let region = match follower.ask(&request, &route).await? {
            Ok(reply) => return Ok(reply),
            Err(WrongRegion(region)) => region,
        };
        // Where the regional host is not allowed, the same host may take the right signature.
        let origin =
            follower.endpoint.origin_in(&region).filter(|origin| follower.hosts.check(origin).is_ok());
        let learned = Arc::new(Route { region, origin: origin.unwrap_or_else(|| route.origin.clone()) });
        *follower.current.lock() = learned.clone();
        follower.ask(&request, &learned).await?.map_err(failure)
    }
}

impl Follower {
    async fn ask(
        &self,
        request: &HttpRequest,
        route: &Route,
    ) -> Result<Result<HttpResponse, WrongRegion>, HttpError> {
        let routed = match *route == *self.configured {
            true => request.clone(),
            false => self.reroute(request.clone(), route).await?,
        };
        let (reply, mut wrong) = inspect(self.http.execute(routed).await?, route).await?;
        if wrong.is_none() && request.method() == Method::HEAD && may_be_misrouted(reply.status()) {
            // The refusal of a GET has a body.
            let mut get = request.clone();
            *get.method_mut() = Method::GET;
            get.headers_mut().insert(RANGE, HeaderValue::from_static("bytes=0-0"));
            (_, wrong) = inspect(self.http.execute(self.reroute(get, route).await?).await?, route).await?;
        }
        Ok(wrong.map_or(Ok(reply), Err))
    }

    async fn reroute(&self, mut request: HttpRequest, route: &Route) -> Result<HttpRequest, HttpError> {
        let path = request.uri().path_and_query().map_or("/", |path| path.as_str());
        *request.uri_mut() =
            format!("{}{path}", &route.origin[..Position::BeforePath]).parse().map_err(failure)?;
        let provider = self.credentials.get().and_then(Weak::upgrade);
        if let Some(provider) = provider.filter(|_| request.headers().contains_key(AUTHORIZATION)) {
            let credential = provider.get_credential().await.map_err(failure)?;
            let digest =
                request.headers().get("x-amz-content-sha256").and_then(|text| hex::decode(text).ok());
            AwsAuthorizer::new(&credential, "s3", &route.region)
                .with_sign_payload(digest.is_some())
                .authorize(&mut request, digest.as_deref());
        }
        Ok(request)
    }
}

fn may_be_misrouted(status: StatusCode) -> bool {
    matches!(status, StatusCode::MOVED_PERMANENTLY | StatusCode::TEMPORARY_REDIRECT | StatusCode::BAD_REQUEST)
}

/// Whether the reply says that the bucket is elsewhere, and where.
async fn inspect(
    reply: HttpResponse,
    route: &Route,
) -> Result<(HttpResponse, Option<WrongRegion>), HttpError> {
    if !may_be_misrouted(reply.status()) {
        return Ok((reply, None));
    }
    let (head, body) = reply.into_parts();
    let body = body.bytes().await?;
    let text = String::from_utf8_lossy(&body);
    let is_label = |name: &&str| {
        (1..64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    let in_header = head.headers.get("x-amz-bucket-region").and_then(|region| region.to_str().ok());
    let region = in_header.or_else(|| xml_element(&text, "Region")).filter(is_label);
    let is_wrong_host = head.status.is_redirection()
        || xml_element(&text, "Code") == Some("IllegalLocationConstraintException");
    let wrong = region
        .filter(|region| is_wrong_host || *region != route.region)
        .map(|region| WrongRegion(region.into()));
    Ok((HttpResponse::from_parts(head, body.into()), wrong))
}

fn failure(error: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, error)
}
