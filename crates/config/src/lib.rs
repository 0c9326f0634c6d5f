//! The server's config: ClickHouse's keys, from XML or YAML.
//!
//! Start at [`Config::load`]. A broken value is an error that names its file and key. An unknown key is a warning.

mod cluster;
mod executable;
mod keys;
mod logs;
mod section;
mod storage;
#[cfg(test)]
mod tests;
mod tree;
mod users;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use executable::{ExecutableFunction, Fragment};
use hothouse_access::Directory;
use hothouse_core::{Result, SuffixLists, TimeZone};
use hothouse_query_cache::Limits;
use hothouse_storage::{Secret, StorageConfig};
pub use keys::{KEYS, Key};
pub use logs::LogConfig;
use tracing::level_filters::LevelFilter;

use self::section::Section;
use self::tree::Element;

const BUILT_IN_CONFIG: &str = include_str!("../../../config/config.yaml");
const BUILT_IN_USERS: &str = include_str!("../../../config/users.yaml");

#[derive(Clone, Debug)]
pub struct Config {
    /// What `SYSTEM RELOAD CONFIG` reads. `None` for the built-in config.
    pub file: Option<PathBuf>,
    /// Empty means loopback.
    pub listen_hosts: Vec<String>,
    pub listen_try: bool,
    /// `None` leaves the port closed, and 0 takes a free one.
    pub tcp_port: Option<u16>,
    pub http_port: Option<u16>,
    pub arrowflight_port: Option<u16>,
    pub tcp_port_secure: Option<u16>,
    pub https_port: Option<u16>,
    pub cluster_port: Option<u16>,
    pub cluster_timeout: Duration,
    /// Hosts and ports. Empty for a server that is alone.
    pub cluster_nodes: Vec<(String, u16)>,
    pub cluster_secret: Secret,
    pub tls: TlsConfig,
    pub prometheus: PrometheusConfig,
    pub max_connections: u64,
    pub max_concurrent_queries: u64,
    pub handshake_timeout: Duration,
    pub keep_alive_timeout: u64,
    pub shutdown_wait_unfinished: u64,
    pub time_zone: TimeZone,
    pub display_name: String,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    pub macros: BTreeMap<String, String>,
    pub top_level_domains_path: Option<PathBuf>,
    pub top_level_domains: SuffixLists,
    pub query_log: LogConfig,
    pub part_log: LogConfig,
    pub reload_interval: Duration,
    pub query_cache: Limits,
    pub storage: StorageConfig,
    pub users: Directory,
    pub user_scripts_path: Option<PathBuf>,
    pub executable_functions: BTreeMap<String, Arc<ExecutableFunction>>,
    pub warnings: Vec<String>,
    /// The files and folders that it was read from.
    pub sources: Vec<PathBuf>,
    /// The text of each key, as a hash, since it may be a secret.
    leaves: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, Default)]
pub struct TlsConfig {
    pub certificate_file: Option<PathBuf>,
    pub private_key_file: Option<PathBuf>,
    /// The authorities that sign the certificates of clients.
    pub authorities_file: Option<PathBuf>,
    pub client_check: ClientCheck,
    pub is_on_for_flight: bool,
    pub flight_certificate_file: Option<PathBuf>,
    pub flight_private_key_file: Option<PathBuf>,
    pub is_on_for_cluster: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCheck {
    None,
    /// A certificate is checked if the client has one.
    #[default]
    Relaxed,
    Strict,
}

#[derive(Clone, Debug)]
pub struct PrometheusConfig {
    /// True if the config has a `prometheus` section. The metrics then need no login.
    pub is_public: bool,
    pub port: Option<u16>,
    pub endpoint: String,
    pub events: bool,
    pub metrics: bool,
    pub asynchronous_metrics: bool,
}

impl Default for PrometheusConfig {
    fn default() -> Self {
        let endpoint = "/metrics".into();
        Self {
            is_public: false,
            port: None,
            endpoint,
            events: true,
            metrics: true,
            asynchronous_metrics: true,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        let zone = std::env::var("TZ").ok().or_else(|| iana_time_zone::get_timezone().ok());
        Self {
            file: None,
            listen_hosts: Vec::new(),
            listen_try: false,
            tcp_port: None,
            http_port: None,
            arrowflight_port: None,
            tcp_port_secure: None,
            https_port: None,
            cluster_port: None,
            cluster_timeout: Duration::from_secs(3),
            cluster_nodes: Vec::new(),
            cluster_secret: Secret(String::new()),
            tls: TlsConfig::default(),
            prometheus: PrometheusConfig::default(),
            max_connections: 4096,
            max_concurrent_queries: 0,
            handshake_timeout: Duration::from_secs(30),
            keep_alive_timeout: 30,
            shutdown_wait_unfinished: 5,
            time_zone: zone
                .and_then(|name| name.trim_start_matches(':').parse().ok())
                .unwrap_or(TimeZone::UTC),
            display_name: host_name(),
            log_level: LevelFilter::INFO,
            log_format: LogFormat::Text,
            macros: BTreeMap::new(),
            top_level_domains_path: None,
            top_level_domains: SuffixLists::new(),
            query_log: LogConfig::default(),
            part_log: LogConfig::default(),
            reload_interval: Duration::from_secs(2),
            query_cache: Limits::default(),
            storage: StorageConfig::new("./hothouse-data"),
            users: Directory::default(),
            user_scripts_path: None,
            executable_functions: BTreeMap::new(),
            warnings: Vec::new(),
            sources: Vec::new(),
            leaves: BTreeMap::new(),
        }
    }
}

pub fn host_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
    name.map_or_else(|_| "localhost".into(), |name| name.trim().to_owned())
}

impl Config {
    /// Reads a config file with all that it refers to, or else the built-in config.
    pub fn load(file: Option<&Path>) -> Result<Self> {
        match file {
            Some(file) => Self::read(&Element::load(file, "config.d")?, Some(file)),
            None => Self::from_text(BUILT_IN_CONFIG, "the built-in config"),
        }
    }

    /// The keys in which `new` differs, and that only a restart applies.
    pub fn changes_for_restart(&self, new: &Self) -> Vec<String> {
        const RELOADED: [&str; 5] = [
            "users",
            "profiles",
            "users_config",
            "user_directories",
            "user_defined_executable_functions_config",
        ];
        let is_applied = |name: &str| {
            KEYS.iter().any(|key| key.name == name && key.is_reloadable())
                || RELOADED.contains(&name.split('.').next().unwrap_or(name))
        };
        let names: std::collections::BTreeSet<_> = self.leaves.keys().chain(new.leaves.keys()).collect();
        names
            .into_iter()
            .filter(|name| self.leaves.get(*name) != new.leaves.get(*name) && !is_applied(name))
            .cloned()
            .collect()
    }

    /// For a server that is reached only from within its process, and ends with one task.
    pub fn close_ports(&mut self) {
        (self.tcp_port, self.http_port, self.arrowflight_port, self.prometheus.port) =
            (None, None, None, None);
        (self.tcp_port_secure, self.https_port, self.cluster_port) = (None, None, None);
        self.cluster_nodes.clear();
        (self.query_log.table, self.part_log.table, self.reload_interval) = (None, None, Duration::ZERO);
    }

    /// Opens no file: a `users_config` stands for the built-in users. `name` is for messages.
    pub fn from_text(text: &str, name: &str) -> Result<Self> {
        Self::read(&Element::parse(text, name)?, None)
    }

    fn read(tree: &Element, file: Option<&Path>) -> Result<Self> {
        let root = Section::root(tree);
        let mut config = Self { file: file.map(Path::to_owned), ..Self::default() };
        for key in KEYS {
            if let Some(section) = root.get(key.name) {
                key.set(&mut config, &section.text()?).map_err(|cause| section.error(cause))?;
            }
        }
        config.prometheus.is_public = root.get("prometheus").is_some();
        config.listen_hosts = root.all("listen_host").iter().map(Section::text).collect::<Result<_>>()?;
        for entry in root.children_of("macros") {
            config.macros.insert(entry.name().to_owned(), entry.text()?);
        }
        for list in root.children_of("top_level_domains_lists") {
            let folder = config
                .top_level_domains_path
                .clone()
                .unwrap_or(config.storage.path.join("top_level_domains"));
            let text =
                std::fs::read_to_string(folder.join(list.text()?)).map_err(|cause| list.error(cause))?;
            let rules =
                text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"));
            config.top_level_domains.insert(list.name().to_owned(), Arc::new(rules.map(Vec::from).collect()));
        }
        storage::read(&root, &mut config.storage)?;
        logs::read(&root, "query_log", &mut config.query_log)?;
        logs::read(&root, "part_log", &mut config.part_log)?;
        config.sources.extend(file.iter().flat_map(|file| Element::sources(file, "config.d")));
        tree.add_leaves("", &mut config.leaves);
        if let Some(section) = root.get("cluster") {
            cluster::read(&section, &mut config)?;
        }
        config.read_users(&root)?;
        if let Some(folder) = file.and_then(Path::parent) {
            let scripts =
                config.user_scripts_path.clone().unwrap_or(config.storage.path.join("user_scripts"));
            config.executable_functions = executable::read(&root, folder, &scripts, &mut config.warnings)?;
        }
        config.warnings.extend(root.unknown_keys());
        Ok(config)
    }

    fn read_users(&mut self, root: &Section) -> Result<()> {
        let reference = root.get("users_config").or_else(|| root.get("user_directories.users_xml.path"));
        let tree = match (reference, &self.file) {
            (Some(reference), Some(file)) => {
                let path = file.parent().unwrap_or(file).join(reference.text()?);
                self.sources.extend(Element::sources(&path, "users.d"));
                reference.locate(Element::load(&path, "users.d"))?
            }
            (None, _) if root.get("users").is_some() => {
                self.users = users::read(root, &mut self.warnings)?;
                return Ok(());
            }
            // A config that names no users gets the built-in user, but not the built-in profile.
            (None, _) => {
                let mut tree = Element::parse(BUILT_IN_USERS, "the built-in users")?;
                tree.children.retain(|child| child.name != "profiles");
                tree.children.extend(root.get("profiles").map(|profiles| profiles.take()));
                tree
            }
            (Some(_), None) => Element::parse(BUILT_IN_USERS, "the built-in users")?,
        };
        let root = Section::root(&tree);
        self.users = users::read(&root, &mut self.warnings)?;
        self.warnings.extend(root.unknown_keys());
        Ok(())
    }
}
