//! A real S3 endpoint over a temporary folder, which counts the requests that reach it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::{Method, Request};
use hyper::body::Incoming;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use md5::{Digest, Md5};
use parking_lot::Mutex;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::RwLock;
use tokio::task::{JoinHandle, JoinSet};

use crate::RUNTIME;

/// The bucket is `bucket`, the key `key` and the secret `secret`. It goes away when it is dropped.
pub struct S3 {
    address: SocketAddr,
    endpoint: Arc<Endpoint>,
    task: JoinHandle<()>,
    folder: TempDir,
}

struct Endpoint {
    service: S3Service,
    root: PathBuf,
    requests: Mutex<Vec<String>>,
    /// Serializes puts: on a plain folder, two racing conditional puts could both succeed.
    turns: RwLock<()>,
}

impl S3 {
    pub fn start() -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        std::fs::create_dir(folder.path().join("bucket")).expect("a bucket");
        let mut builder =
            S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).expect("a file system"));
        builder.set_auth(s3s::auth::SimpleAuth::from_single("key", "secret"));
        let endpoint = Arc::new(Endpoint {
            service: builder.build(),
            root: folder.path().into(),
            requests: Mutex::default(),
            turns: RwLock::default(),
        });
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
        let address = listener.local_addr().expect("an address");
        Self { address, task: RUNTIME.spawn(endpoint.clone().serve(listener)), endpoint, folder }
    }

    pub fn url(&self, name: &str) -> String {
        format!("http://{}/bucket/{name}", self.address)
    }

    /// The table function that reads an object or a glob.
    pub fn function(&self, name: &str) -> String {
        format!("s3('{}', 'key', 'secret')", self.url(name))
    }

    /// The config of a diskless server on this bucket.
    pub fn diskless_config(&self) -> String {
        let disk = format!(
            "{{type: s3, endpoint: '{}', access_key_id: key, secret_access_key: secret}}",
            self.url("db/")
        );
        format!(
            "storage_configuration: {{disks: {{s3: {disk}}}, policies: {{s3: {{volumes: {{main: {{disk: s3}}}}}}}}}}\n\
             database_disk: {{disk: s3}}\nmerge_tree: {{storage_policy: s3}}"
        )
    }

    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        crate::server::write(&self.folder.path().join("bucket").join(name), content);
    }

    /// The requests since the last call, each as `GET /bucket/name`. A listing is `LIST`.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.endpoint.requests.lock())
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.task.abort();
        drop(RUNTIME.block_on(&mut self.task));
    }
}

impl Endpoint {
    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        while let Ok((socket, _)) = listener.accept().await {
            drop(socket.set_nodelay(true));
            let endpoint = self.clone();
            let service = service_fn(move |request| endpoint.clone().answer(request));
            connections.spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(socket), service),
            );
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<s3s::HttpResponse, s3s::HttpError> {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type"));
        let verb = if is_listing { "LIST" } else { request.method().as_str() };
        self.requests.lock().push(format!("{verb} {}", request.uri().path()));
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let _turn = if is_read {
            (Some(self.turns.read().await), None)
        } else {
            (None, Some(self.turns.write().await))
        };
        let (is_head, path) = (request.method() == Method::HEAD, request.uri().path().to_owned());
        let mut reply = Service::call(&self.service, request).await?;
        // The folder gives ETags only with objects. S3 also gives them on HEAD and in listings.
        if is_head && let Ok(e_tag) = self.e_tag(&path).parse() {
            reply.headers_mut().insert(http::header::ETAG, e_tag);
        } else if is_listing && let Some(listing) = reply.body().bytes() {
            let with_e_tag =
                |piece: &str| match piece.split_once("<Key>").and_then(|(_, key)| key.strip_suffix("</Key>"))
                {
                    Some(key) => format!("{piece}<ETag>{}</ETag>", self.e_tag(&format!("{path}/{key}"))),
                    None => piece.to_owned(),
                };
            let listing: String =
                String::from_utf8_lossy(&listing).split_inclusive("</Key>").map(with_e_tag).collect();
            *reply.body_mut() = listing.into();
        }
        Ok(reply)
    }

    fn e_tag(&self, path: &str) -> String {
        let path = percent_encoding::percent_decode_str(path.trim_start_matches('/')).decode_utf8_lossy();
        format!("\"{:x}\"", Md5::digest(std::fs::read(self.root.join(&*path)).unwrap_or_default()))
    }
}
