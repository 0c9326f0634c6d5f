//! AWS's own hosts, played by a function in place of the HTTP client. Nothing is sent anywhere.

use std::sync::Arc;

use async_trait::async_trait;
use hothouse_core::{ErrorCode, Events, Result};
use http::Method;
use object_store::ObjectStoreExt;
use object_store::client::{HttpClient, HttpError, HttpRequest, HttpResponse, HttpService};
use parking_lot::Mutex;

use super::endpoint::Endpoint;
use super::{BaseStore, BucketLister, Connections, HostFilter, StoreKind, remote, store_error};
use crate::{AllowedHosts, Credentials, RemoteConfig, Secret, Service};

const REGION: &str = "eu-south-2";
const EXPRESS_HOST: &str = "logs--usw2-az1--x-s3.s3express-usw2-az1.us-west-2.amazonaws.com";

#[derive(Clone, Debug)]
struct Aws {
    answer: fn(&HttpRequest) -> HttpResponse,
    requests: Arc<Mutex<Vec<HttpRequest>>>,
}

#[async_trait]
impl HttpService for Aws {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.requests.lock().push(request.clone());
        Ok((self.answer)(&request))
    }
}

impl Aws {
    fn urls(&self) -> Vec<String> {
        self.requests.lock().iter().map(|request| request.uri().to_string()).collect()
    }
}

fn config(url: &str) -> RemoteConfig {
    let key = Credentials::Key { id: "id".into(), secret: Secret("secret".into()), session_token: None };
    RemoteConfig::new(Service::S3, url, key)
}

fn filter(only_host: Option<&str>) -> HostFilter {
    let allowed = only_host.map(|host| AllowedHosts { hosts: vec![host.into()], host_regexps: vec![] });
    HostFilter::new(allowed.as_ref()).unwrap()
}

fn open(url: &str, only_host: Option<&str>, answer: fn(&HttpRequest) -> HttpResponse) -> (BucketLister, Aws) {
    let (aws, endpoint) =
        (Aws { answer, requests: Arc::default() }, Endpoint::parse(Service::S3, url).unwrap());
    let pages =
        remote::s3(&config(url), &endpoint, HttpClient::new(aws.clone()), &filter(only_host)).unwrap();
    let base = BaseStore::new(pages.clone(), StoreKind::S3, url, vec![]);
    (BucketLister { base, pages, lists_only_folders: endpoint.express_origin().is_some() }, aws)
}

async fn head(bucket: &BucketLister) -> Result<()> {
    bucket.base.store.head(&"a".into()).await.map(drop).map_err(store_error)
}

fn reply(status: u16, region: Option<&str>, body: &str) -> HttpResponse {
    let reply =
        http::Response::builder().status(status).header("content-length", body.len()).header("etag", "1");
    let reply = region.into_iter().fold(reply, |reply, region| reply.header("x-amz-bucket-region", region));
    reply.body(body.to_owned().into()).unwrap()
}

fn header<'a>(request: &'a HttpRequest, name: &str) -> &'a str {
    request.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

fn is_signed_for_region(request: &HttpRequest) -> bool {
    header(request, "authorization").contains(&format!("/{REGION}/s3/"))
}

/// Names the region only in the body of an error, which the reply to a HEAD lacks.
fn wants_signature(request: &HttpRequest) -> HttpResponse {
    match is_signed_for_region(request) {
        true => reply(200, None, ""),
        false if request.method() == Method::HEAD => reply(400, None, ""),
        false => reply(400, None, &format!("<Error><Region>{REGION}</Region></Error>")),
    }
}

fn wants_host(request: &HttpRequest) -> HttpResponse {
    let host = request.uri().host().unwrap();
    let is_right = is_signed_for_region(request) && host.contains(REGION) && header(request, "host") == host;
    reply(if is_right { 200 } else { 301 }, Some(REGION), "")
}

#[tokio::test]
async fn the_region_is_learned_once() {
    let (bucket, aws) = open("s3://logs", None, wants_host);
    head(&bucket).await.unwrap();
    bucket.base.store.put(&"a".into(), "bytes".into()).await.unwrap();
    let regional = "https://logs.s3.eu-south-2.amazonaws.com/a";
    assert_eq!(aws.urls(), ["https://logs.s3.amazonaws.com/a", regional, regional]);
    let sha256 = "277089d91c0bdf4f2e6862ba7e4a07605119431f5d13f726dd352b06f1b206a9";
    assert_eq!(header(&aws.requests.lock()[2], "x-amz-content-sha256"), sha256);
}

#[tokio::test]
async fn a_host_that_cannot_or_may_not_change_gets_another_signature() {
    for (url, only_host) in [
        ("http://localhost:9000/logs", None),
        ("https://logs.s3.amazonaws.com", Some("logs.s3.amazonaws.com")),
    ] {
        let (bucket, aws) = open(url, only_host, wants_signature);
        head(&bucket).await.unwrap();
        assert_eq!(aws.urls(), vec![format!("{url}/a"); 3]);
    }
}

#[tokio::test]
async fn a_region_that_cannot_be_reached_is_named() {
    let (bucket, aws) = open("s3://logs", Some("logs.s3.amazonaws.com"), wants_host);
    let error = head(&bucket).await.unwrap_err();
    assert!(error.message().contains("a: the bucket is in the region eu-south-2"), "{error}");
    assert_eq!(aws.urls(), ["https://logs.s3.amazonaws.com/a"; 2]);
}

#[tokio::test]
async fn a_region_that_is_no_name_is_not_followed() {
    let (bucket, aws) = open("s3://logs", None, |_| reply(307, Some("localhost/"), ""));
    assert!(head(&bucket).await.is_err());
    assert_eq!(aws.urls(), ["https://logs.s3.amazonaws.com/a"; 2]);
}

#[tokio::test]
async fn private_link_lists_the_bucket_and_not_the_service() {
    let url = "https://bucket.vpce-1a-2.s3.eu-south-2.vpce.amazonaws.com/logs";
    let (bucket, aws) = open(url, None, |_| reply(200, None, "<Page></Page>"));
    bucket.list("a", false, |_| true, &Events::default()).await.unwrap();
    assert_eq!(aws.urls(), [format!("{url}?list-type=2&prefix=a")]);
    assert!(is_signed_for_region(&aws.requests.lock()[0]));
}

#[tokio::test]
async fn an_express_bucket_is_used_in_a_session_and_listed_by_folder() {
    let (bucket, aws) = open("s3://logs--usw2-az1--x-s3", None, |_| {
        let keys = "<SessionToken>session</SessionToken><AccessKeyId>a</AccessKeyId><SecretAccessKey>b</SecretAccessKey>\
                    <Expiration>2100-01-01T00:00:00Z</Expiration>";
        reply(200, None, &format!("<Result><Credentials>{keys}</Credentials></Result>"))
    });
    bucket.list("days/2024-", false, |_| true, &Events::default()).await.unwrap();
    let urls =
        ["session", "list-type=2&prefix=days%2F"].map(|query| format!("https://{EXPRESS_HOST}/?{query}"));
    assert_eq!(aws.urls(), urls);
    assert_eq!(header(&aws.requests.lock()[1], "x-amz-s3session-token"), "session");
}

#[tokio::test]
async fn sessions_and_regions_lead_to_no_host_off_the_list() {
    let host = EXPRESS_HOST.replace(".us-", ".dualstack.us-");
    let connections =
        Connections::new(tokio::runtime::Handle::current(), Events::default(), filter(Some(&host)));
    let remote = config(&format!("https://{host}/a"));
    assert_eq!(connections.open_bucket(&remote).unwrap_err().code(), ErrorCode::UnacceptableUrl);
    let remote = RemoteConfig { region: Some("localhost/".into()), ..remote };
    assert_eq!(connections.open_disk(&remote).unwrap_err().code(), ErrorCode::BadArguments);
}
