//! A server on free loopback ports, with a clock that stands still.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hothouse_core::{Event, ManualClock, Metric, Result};
use hothouse_server::{Addresses, Config, Server};
use tempfile::TempDir;

use crate::Client;

const USERS: &str = "
profiles: {default: {}}
users:
  default: {password: '', access_management: 1}
  alice: {password: wonder}
  bob: {password: builder}
";

/// The files that a server starts from. By default every cache is off, as in ClickHouse, and the users are
/// `default`, who manages access, `alice` (password `wonder`) and `bob` (password `builder`).
pub struct Setup {
    folder: TempDir,
    additions: usize,
}

impl Setup {
    /// Merges YAML or XML into the config.
    pub fn config(self, text: &str) -> Self {
        self.add("config.d", text)
    }

    /// Merges YAML or XML into the users file.
    pub fn users(self, text: &str) -> Self {
        self.add("users.d", text)
    }

    /// Turns on what the shipped config does.
    pub fn shipped_caches(self) -> Self {
        let shipped = include_str!("../../config/config.yaml").lines();
        let is_place = |line: &&str| {
            ["tcp_port", "http_port", "arrowflight_port", "path"].iter().any(|key| line.starts_with(key))
        };
        self.config(&shipped.filter(|line| !is_place(line)).collect::<Vec<_>>().join("\n"))
            .users(include_str!("../../config/users.yaml"))
    }

    fn add(mut self, folder: &str, text: &str) -> Self {
        self.additions += 1;
        write(&self.folder.path().join(format!("{folder}/{:02}.yaml", self.additions)), text);
        self
    }

    #[track_caller]
    pub fn start(self) -> TestServer {
        self.start_with(|_| {}).expect("the server starts")
    }

    /// `adjust` can set what no file can, such as a disk that fails.
    pub fn start_with(self, adjust: impl FnOnce(&mut Config)) -> Result<TestServer> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let clock = ManualClock::starting_at(UNIX_EPOCH + Duration::from_secs(now.as_secs()));
        TestServer::open(self.folder, Arc::new(clock), adjust)
    }
}

/// Stops, and deletes its files, when it is dropped.
pub struct TestServer {
    server: Server,
    pub clock: Arc<ManualClock>,
    folder: TempDir,
}

impl TestServer {
    #[track_caller]
    pub fn start() -> Self {
        Self::setup().start()
    }

    pub fn setup() -> Setup {
        let folder = TempDir::new().expect("a temporary folder");
        let data = folder.path().join("data");
        let config = format!(
            "{{http_port: 0, tcp_port: 0, listen_host: 127.0.0.1, timezone: UTC, users_config: users.yaml, path: {data:?}}}"
        );
        write(&folder.path().join("config.yaml"), &config);
        write(&folder.path().join("users.yaml"), USERS);
        Setup { folder, additions: 0 }
    }

    fn open(folder: TempDir, clock: Arc<ManualClock>, adjust: impl FnOnce(&mut Config)) -> Result<Self> {
        hothouse_function_library::register();
        let mut config = Config::load(Some(&folder.path().join("config.yaml")))?;
        adjust(&mut config);
        Ok(Self { server: Server::start(config, clock.clone())?, clock, folder })
    }

    /// Stops cleanly, and starts again from the same files.
    #[track_caller]
    pub fn restart(self) -> Self {
        self.server.stop().expect("the server stops");
        Self::open(self.folder, self.clock, |_| {}).expect("the server starts again")
    }

    /// The user `default`, over HTTP.
    pub fn client(&self) -> Client {
        Client::new(self.http_address())
    }

    /// The answer to a statement that must succeed, as TabSeparated without the last newline.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.client().query(sql)
    }

    pub fn addresses(&self) -> Addresses {
        self.server.addresses()
    }

    pub fn http_address(&self) -> SocketAddr {
        self.addresses().http.expect("an HTTP port")
    }

    pub fn tcp_address(&self) -> SocketAddr {
        self.addresses().tcp.expect("a native port")
    }

    pub fn event(&self, event: Event) -> u64 {
        self.server.events().get(event)
    }

    pub fn metric(&self, metric: Metric) -> i64 {
        self.server.metrics().get(metric)
    }

    /// A path beside the config. The data is in `data`, and `file()` reads `data/user_files`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write_file(&self, name: &str, content: impl AsRef<[u8]>) {
        write(&self.path(name), content);
    }
}

pub(crate) fn write(path: &Path, content: impl AsRef<[u8]>) {
    std::fs::create_dir_all(path.parent().unwrap_or(path)).expect("a folder");
    std::fs::write(path, content).expect("a file");
}
