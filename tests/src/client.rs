//! A blocking HTTP client.

use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, Method};

use crate::RUNTIME;

/// Keeps no connection, since a later server may get the port of an earlier one.
static HTTP: LazyLock<reqwest::Client> = LazyLock::new(|| {
    reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).build().expect("an HTTP client")
});

/// The methods that change a client return a changed copy.
#[derive(Clone, Debug)]
pub struct Client {
    address: SocketAddr,
    parameters: Vec<(String, String)>,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Client {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, parameters: Vec::new(), headers: Vec::new() }
    }

    /// Adds a URL parameter: a setting, `database`, `session_id` and so on.
    pub fn with(&self, name: &str, value: impl ToString) -> Self {
        let mut client = self.clone();
        client.parameters.push((name.into(), value.to_string()));
        client
    }

    pub fn with_header(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    pub fn as_user(&self, user: &str, password: &str) -> Self {
        self.with_header("X-ClickHouse-User", user).with_header("X-ClickHouse-Key", password)
    }

    /// The answer to a statement that must succeed, without its last newline.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        let reply = self.post(sql);
        assert_eq!(reply.status, 200, "{sql}\n{}", reply.text());
        reply.text()
    }

    /// The code and the message of a statement that must fail.
    #[track_caller]
    pub fn error(&self, sql: &str) -> (i32, String) {
        let reply = self.post(sql);
        let Some(code) = reply.error_code() else { panic!("{sql}\nshould fail, but gave: {}", reply.text()) };
        (code, reply.text())
    }

    #[track_caller]
    pub fn post(&self, body: impl AsRef<[u8]>) -> Reply {
        self.send(Method::POST, "/", Some(body.as_ref()))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send(Method::GET, path, None)
    }

    #[track_caller]
    fn send(&self, method: Method, path: &str, body: Option<&[u8]>) -> Reply {
        let mut request =
            HTTP.request(method, format!("http://{}{path}", self.address)).query(&self.parameters);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        if let Some(body) = body {
            request = request.header("Content-Length", body.len()).body(body.to_vec());
        }
        let exchange = async {
            let response = request.send().await?;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            reqwest::Result::Ok(Reply { status, headers, body: response.bytes().await? })
        };
        RUNTIME.block_on(exchange).expect("a whole reply")
    }
}

impl Reply {
    /// The body without its last newline. Bytes that are not UTF-8 read as `\xff`.
    pub fn text(&self) -> String {
        let mut text = String::new();
        for chunk in self.body.strip_suffix(b"\n").unwrap_or(&self.body).utf8_chunks() {
            text.push_str(chunk.valid());
            text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
        }
        text
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn error_code(&self) -> Option<i32> {
        self.header("X-ClickHouse-Exception-Code")?.parse().ok()
    }

    /// A number of `X-ClickHouse-Summary`, such as `read_rows`.
    #[track_caller]
    pub fn summary(&self, name: &str) -> u64 {
        let mut pieces = self.header("X-ClickHouse-Summary").unwrap_or_default().split('"');
        pieces
            .find(|piece| *piece == name)
            .and_then(|_| pieces.nth(1)?.parse().ok())
            .expect("a number in the summary")
    }
}
