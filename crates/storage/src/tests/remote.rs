//! The HTTP side of cloud stores, against a loopback server that follows a script.

mod outages;

use std::collections::VecDeque;

use hothouse_core::{ErrorCode, Event, Result};
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::*;
use crate::{AllowedHosts, Credentials, RemoteConfig, Secret, Service};

const BODY: &str = "0123456789";

#[derive(Clone, Copy, Debug)]
enum Mishap {
    Status(u16),
    /// This status, with this error code in its body.
    Coded(u16, &'static str),
    /// No mishap.
    Nothing,
    Reset,
    ShortBody,
    Silence,
}

/// Serves `BODY` under every name. Each request but a HEAD first uses up one mishap.
struct Script {
    address: String,
    requests: Arc<Mutex<Vec<String>>>,
    _task: AbortOnDropHandle<()>,
}

impl Script {
    async fn start(mishaps: &[Mishap]) -> Self {
        Self::serve(TcpListener::bind("127.0.0.1:0").await.unwrap(), mishaps)
    }

    fn serve(listener: TcpListener, mishaps: &[Mishap]) -> Self {
        let (address, requests) =
            (listener.local_addr().unwrap().to_string(), Arc::<Mutex<Vec<_>>>::default());
        let (mut mishaps, log) = (VecDeque::from(mishaps.to_vec()), requests.clone());
        let serve = async move {
            let mut silent = Vec::new();
            loop {
                let (mut socket, _) = listener.accept().await.unwrap();
                let request = read_request(&mut socket).await;
                let mishap = mishaps.pop_front_if(|_| !request.starts_with("head"));
                log.lock().push(request.clone());
                match mishap {
                    Some(Mishap::Silence) => silent.push(socket),
                    Some(Mishap::Reset) => socket.set_zero_linger().unwrap(),
                    _ => socket.write_all(reply(&request, mishap).as_bytes()).await.unwrap(),
                }
            }
        };
        Self { address, requests, _task: AbortOnDropHandle::new(tokio::spawn(serve)) }
    }

    fn config(&self, path: &str, credentials: Credentials) -> RemoteConfig {
        RemoteConfig::new(Service::S3, format!("http://{}/{path}", self.address), credentials)
    }

    fn gets(&self) -> usize {
        self.count("get")
    }

    fn count(&self, method: &str) -> usize {
        self.requests.lock().iter().filter(|request| request.starts_with(method)).count()
    }
}

/// Its head, in lower case.
async fn read_request(socket: &mut TcpStream) -> String {
    let (mut lines, mut request) = (BufReader::new(socket), String::new());
    while lines.read_line(&mut request).await.unwrap() > 2 {}
    request.make_ascii_lowercase();
    let length = request.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    lines.read_exact(&mut vec![0; length.unwrap_or(0)]).await.unwrap();
    request
}

fn reply(request: &str, mishap: Option<Mishap>) -> String {
    const COMMON: &str = "connection: close\r\netag: \"1\"\r\nlast-modified: Mon, 01 Jan 2024 00:00:00 GMT";
    if let Some(Mishap::Status(status)) = mishap {
        return format!(
            "HTTP/1.1 {status} X\r\n{COMMON}\r\nlocation: /elsewhere\r\ncontent-length: 0\r\n\r\n"
        );
    }
    if let Some(Mishap::Coded(status, code)) = mishap {
        return format!("HTTP/1.1 {status} X\r\n{COMMON}\r\n\r\n<Error><Code>{code}</Code></Error>");
    }
    let is_short = matches!(mishap, Some(Mishap::ShortBody));
    let whole = |body: &str| {
        let sent = &body[..if is_short { body.len() / 2 } else { body.len() }];
        format!("HTTP/1.1 200 OK\r\n{COMMON}\r\ncontent-length: {}\r\n\r\n{sent}", body.len())
    };
    if request.starts_with("head") {
        return format!("HTTP/1.1 200 OK\r\n{COMMON}\r\ncontent-length: 10\r\n\r\n");
    }
    if request.contains("?delete") {
        return whole("<Result><Deleted><Key>a</Key></Deleted></Result>");
    }
    if !request.starts_with("get") {
        return whole("<Result><UploadId>1</UploadId><ETag>1</ETag></Result>");
    }
    if request.contains("comp=list") {
        let facts = "<Last-Modified>Mon, 01 Jan 2024 00:00:00 GMT</Last-Modified><Content-Length>10</Content-Length>\
                     <Content-Type>text/plain</Content-Type>";
        let blobs = ["lob", "log", "log-1"]
            .map(|name| format!("<Blob><Name>{name}</Name><Properties>{facts}</Properties></Blob>"));
        return whole(&format!("<Page><Blobs>{}</Blobs></Page>", blobs.concat()));
    }
    if request.contains("list-type") {
        let (key, rest) = match request.contains("continuation-token=next") {
            false => ("log-1", "<NextContinuationToken>next</NextContinuationToken>"),
            true => ("log-2", ""),
        };
        let object =
            format!("<Key>{key}</Key><Size>10</Size><LastModified>2024-01-01T00:00:00Z</LastModified>");
        return whole(&format!("<Page><Contents>{object}</Contents>{rest}</Page>"));
    }
    let Some((_, range)) = request.split_once("range: bytes=") else {
        return whole(BODY);
    };
    let start: usize = range[..1].parse().unwrap();
    let sent = if is_short { &BODY[start..start + 1] } else { &BODY[start..] };
    let range = format!("content-range: bytes {start}-9/10\r\ncontent-length: {}", 10 - start);
    format!("HTTP/1.1 206 X\r\n{COMMON}\r\n{range}\r\n\r\n{sent}")
}

fn key(secret: &str) -> Credentials {
    Credentials::Key { id: "id".into(), secret: Secret(secret.into()), session_token: None }
}

async fn read(rig: &Rig, remote: RemoteConfig, changes: &str) -> Result<Bytes> {
    let settings = settings(&format!("use_page_cache_for_object_storage=1 {changes}"));
    let (bucket, key) = rig.storage.bucket(remote, &settings, rig.storage.events())?;
    bucket.find(&key, &settings).await?[0].object.read(0..10).await
}

#[tokio::test]
async fn passing_trouble_is_retried() {
    use Mishap::{Reset, ShortBody, Silence, Status};
    let (rig, script) =
        (Rig::new(|_| {}), Script::start(&[Status(503), Status(429), Reset, ShortBody]).await);
    assert_eq!(read(&rig, script.config("bucket/a", key("pw")), "").await.unwrap(), BODY);
    assert_eq!((script.gets(), rig.storage.events().get(Event::S3ReadRequestsThrottling)), (5, 2));
    assert!(script.requests.lock()[1..].iter().all(|request| request.contains("if-match: \"1\"")));

    let script = Script::start(&[Silence]).await;
    assert_eq!(
        read(&rig, script.config("bucket/a", key("pw")), "s3_request_timeout_ms=500").await.unwrap(),
        BODY
    );
}

#[tokio::test]
async fn lasting_trouble_is_reported_and_no_redirect_is_followed() {
    let rig = Rig::new(|_| {});
    for (status, gets) in [(503, 3), (501, 1), (403, 1), (307, 1)] {
        let script = Script::start(&[Mishap::Status(status); 9]).await;
        let error =
            read(&rig, script.config("bucket/a", key("hunter22")), "s3_retry_attempts=2").await.unwrap_err();
        assert_eq!((error.code(), script.gets()), (ErrorCode::S3Error, gets));
        assert!(
            error.message().contains(&status.to_string()) && !error.message().contains("hunter22"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn of_bad_requests_only_a_time_out_is_retried() {
    let mishaps = ["RequestTimeout", "ExpiredToken"].map(|code| Mishap::Coded(400, code));
    let (rig, script) = (Rig::new(|_| {}), Script::start(&mishaps).await);
    let error = read(&rig, script.config("bucket/a", key("secret")), "").await.unwrap_err();
    assert!(error.message().contains("ExpiredToken"), "{error}");
    assert_eq!(script.gets(), 2);
}

#[tokio::test]
async fn a_glob_on_azure_finds_the_blob_that_is_named_as_its_start() {
    let (rig, script, settings) = (Rig::new(|_| {}), Script::start(&[]).await, settings(""));
    let remote =
        RemoteConfig { service: Service::Azure, ..script.config("account/box/log*", Credentials::Anonymous) };
    let (bucket, glob) = rig.storage.bucket(remote, &settings, rig.storage.events()).unwrap();
    let found = bucket.find(&glob, &settings).await.unwrap();
    assert_eq!(found.iter().map(|file| &*file.path).collect::<Vec<_>>(), ["box/log", "box/log-1"]);
}

#[tokio::test]
async fn an_address_that_has_never_answered_is_given_up_early() {
    let rig = Rig::new(|_| {});
    // Bound but not listening, so the port stays ours.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}/bucket/a", socket.local_addr().unwrap());
    let error = read(&rig, RemoteConfig::new(Service::S3, url, key("pw")), "").await.unwrap_err();
    assert!(error.code() == ErrorCode::S3Error && error.message().contains("refused"), "{error}");
    assert_eq!(rig.storage.events().get(Event::S3ReadRequestsErrors), 3);
}

#[tokio::test]
async fn cached_blocks_belong_to_one_endpoint_bucket_and_key_pair() {
    let (rig, first, second) = (Rig::new(|_| {}), Script::start(&[]).await, Script::start(&[]).await);
    for (script, path, secret, gets) in [
        (&first, "bucket/a", "pw", 1),
        (&first, "bucket/a", "pw", 1),
        (&first, "other/a", "pw", 2),
        (&first, "bucket/a", "wrong", 3),
        (&second, "bucket/a", "pw", 1),
    ] {
        read(&rig, script.config(path, key(secret)), "").await.unwrap();
        assert_eq!(script.gets(), gets, "{path} {secret}");
    }
}

#[tokio::test]
async fn sql_without_keys_goes_unsigned() {
    let (rig, script) = (Rig::new(|_| {}), Script::start(&[]).await);
    read(&rig, script.config("bucket/a", Credentials::Environment), "").await.unwrap();
    assert!(script.requests.lock().iter().all(|request| !request.contains("authorization")));
}

#[tokio::test]
async fn a_host_off_the_list_hears_nothing() {
    let (listed, other) = (Script::start(&[]).await, Script::start(&[]).await);
    let allowed = AllowedHosts { hosts: vec![listed.address.clone()], host_regexps: vec![] };
    let rig = Rig::new(|config| config.remote_url_allow_hosts = Some(allowed));
    assert_eq!(read(&rig, listed.config("bucket/a", key("pw")), "").await.unwrap(), BODY);
    let error = read(&rig, other.config("bucket/a", key("pw")), "").await.unwrap_err();
    assert_eq!((error.code(), other.requests.lock().len()), (ErrorCode::UnacceptableUrl, 0));
}

#[tokio::test]
async fn azure_and_gcs_are_addressed_their_own_way() {
    for (service, path, credentials, expected) in [
        (Service::Azure, "account/box/a", key("cHc="), "authorization: sharedkey id:"),
        (
            Service::Azure,
            "account/box/a",
            Credentials::Token(Secret("sig=s".into())),
            "get /account/box/a?sig=s ",
        ),
        (Service::Gcs, "bucket/a", Credentials::Anonymous, "get /bucket/a "),
    ] {
        let (rig, script) = (Rig::new(|_| {}), Script::start(&[]).await);
        let remote = RemoteConfig { service, ..script.config(path, credentials) };
        assert_eq!(read(&rig, remote, "").await.unwrap(), BODY);
        assert!(script.requests.lock()[1].contains(expected), "{:?}", script.requests.lock());
    }
}

#[tokio::test]
async fn a_listing_starts_at_the_text_before_the_glob_and_follows_its_pages() {
    let (rig, script) = (Rig::new(|_| {}), Script::start(&[]).await);
    let (remote, events) = (script.config("bucket/log-*", key("pw")), rig.storage.events());
    let (bucket, glob) = rig.storage.bucket(remote, &settings(""), events).unwrap();
    let found = bucket.find(&glob, &settings("")).await.unwrap();
    assert_eq!(found.iter().map(|file| &file.path).collect::<Vec<_>>(), ["bucket/log-1", "bucket/log-2"]);
    assert!(script.requests.lock().iter().all(|request| request.contains("prefix=log-")));
    assert_eq!(events.get(Event::S3ListObjects), 2);
}
