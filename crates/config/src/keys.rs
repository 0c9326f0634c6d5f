//! The keys that hold one value each. This table feeds the config reader and `system.server_settings`.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use hothouse_core::TimeZone;
use hothouse_core::settings::parse_size;
use hothouse_query_cache::EvictionPolicy;
use hothouse_storage::CachePolicy;
use tracing::level_filters::LevelFilter;

use super::section::Flag;
use super::{ClientCheck, Config, LogFormat};

pub struct Key {
    pub name: &'static str,
    pub description: &'static str,
    read: fn(&Config) -> &dyn Field,
    write: fn(&mut Config, &str) -> Result<(), String>,
    copy: fn(&Config, &mut Config),
}

macro_rules! keys {
    ($($(#[doc = $doc:literal])+ $name:literal => $($field:ident).+;)+) => {
        pub const KEYS: &[Key] = &[$(Key {
            name: $name,
            description: concat!($($doc),+).trim_ascii_start(),
            read: |config| &config.$($field).+,
            write: |config, text| Field::parse(text).map(|value| config.$($field).+ = value),
            copy: |from, to| to.$($field).+.clone_from(&from.$($field).+),
        },)+];
    };
}

keys! {
    /// The port of the native protocol.
    "tcp_port" => tcp_port;
    /// The port of the HTTP interface.
    "http_port" => http_port;
    /// The port of Arrow Flight SQL.
    "arrowflight_port" => arrowflight_port;
    /// The port of the native protocol over TLS.
    "tcp_port_secure" => tcp_port_secure;
    /// The port of the HTTP interface over TLS.
    "https_port" => https_port;
    /// The server's certificate and those that it was signed with, as PEM.
    "openSSL.server.certificateFile" => tls.certificate_file;
    /// The certificate's key, as PEM without a passphrase.
    "openSSL.server.privateKeyFile" => tls.private_key_file;
    /// The authorities whose client certificates are accepted, as PEM.
    "openSSL.server.caConfig" => tls.authorities_file;
    /// Whether a client needs a certificate: `strict`; `relaxed`, which checks one that is shown; or `none`.
    "openSSL.server.verificationMode" => tls.client_check;
    /// Use TLS on `arrowflight_port`.
    "arrowflight.enable_ssl" => tls.is_on_for_flight;
    /// The certificate for Flight SQL. The default is that of the other ports.
    "arrowflight.ssl_cert_file" => tls.flight_certificate_file;
    /// The key for Flight SQL. The default is that of the other ports.
    "arrowflight.ssl_key_file" => tls.flight_private_key_file;
    /// The port on which the other nodes of a cluster call. With a `cluster` section, the default is 9010.
    "cluster.port" => cluster_port;
    /// Use TLS between the nodes, with the server's certificate. `caConfig`, or else that one, is trusted.
    "cluster.secure" => tls.is_on_for_cluster;
    /// How long a node may stay silent before queries go on without it.
    "cluster.timeout_ms" => cluster_timeout;
    /// A port that serves only the metrics. Without one, the HTTP port serves them.
    "prometheus.port" => prometheus.port;
    /// The path of the metrics.
    "prometheus.endpoint" => prometheus.endpoint;
    /// Include `system.events`.
    "prometheus.events" => prometheus.events;
    /// Include `system.metrics`.
    "prometheus.metrics" => prometheus.metrics;
    /// Include `system.asynchronous_metrics`.
    "prometheus.asynchronous_metrics" => prometheus.asynchronous_metrics;
    /// Go on when one of the addresses of `listen_host` cannot be bound.
    "listen_try" => listen_try;
    /// The most open connections on all ports together.
    "max_connections" => max_connections;
    /// The most statements that run at once; 0 means no limit.
    "max_concurrent_queries" => max_concurrent_queries;
    /// How long a TLS handshake may take, and a first login on the native, Flight SQL and cluster ports.
    "handshake_timeout_milliseconds" => handshake_timeout;
    /// How long an HTTP connection may wait for its next request, in seconds.
    "keep_alive_timeout" => keep_alive_timeout;
    /// How long running statements may go on after SIGTERM, in seconds.
    "shutdown_wait_unfinished" => shutdown_wait_unfinished;
    /// The time zone of times that name none. The default is the machine's.
    "timezone" => time_zone;
    /// The name that clients show for this server. The default is the host's.
    "display_name" => display_name;
    /// The least severe messages on standard error: none, error, warning, information, debug or trace.
    "logger.level" => log_level;
    /// `text`, or `json` for one object on each line.
    "logger.formatting.type" => log_format;
    /// The most rows of `system.query_log` in memory: all that it keeps, or those that wait to be written.
    "query_log.max_size_rows" => query_log.max_size_rows;
    /// How often the new rows of `system.query_log` are written.
    "query_log.flush_interval_milliseconds" => query_log.flush_interval;
    /// The same as for `query_log`.
    "part_log.max_size_rows" => part_log.max_size_rows;
    /// The same as for `query_log`.
    "part_log.flush_interval_milliseconds" => part_log.flush_interval;
    /// How often the server looks for changes to its config, users and certificates; 0 means never.
    "config_reload_interval_ms" => reload_interval;
    /// How long UNDROP TABLE can bring a table back, in seconds. Queries that read it have as long to end.
    "database_atomic_delay_before_drop_table_sec" => storage.drop_delay;

    /// The data directory, which is also the disk `default`.
    "path" => storage.path;
    /// The directory that `file()` may use. The default is `user_files` under `path`.
    "user_files_path" => storage.user_files_path;
    /// The directory of the programs of executable functions. The default is `user_scripts` under `path`.
    "user_scripts_path" => user_scripts_path;
    /// The directory of the files in `top_level_domains_lists`. The default is `top_level_domains` under `path`.
    "top_level_domains_path" => top_level_domains_path;
    /// The directory that queries spill to. The default is `tmp` under `path`.
    "tmp_path" => storage.tmp_path;
    /// The disk that holds the catalog, and the users and functions made by SQL.
    "database_disk.disk" => storage.database_disk;
    /// The storage policy of tables that name none.
    "merge_tree.storage_policy" => storage.default_policy;
    /// Let SQL that gives no keys use the server's own cloud credentials.
    "s3.use_environment_credentials" => storage.use_environment_credentials;

    /// The memory for queries and caches together; 0 leaves it to the ratio.
    "max_server_memory_usage" => storage.max_server_memory_usage;
    /// The most of the machine's or the cgroup's memory that the server uses.
    "max_server_memory_usage_to_ram_ratio" => storage.max_server_memory_usage_to_ram_ratio;
    /// How often the caches are resized; 0 means every 50 ms.
    "memory_worker_period_ms" => storage.memory_worker_period;
    /// The most memory for the page cache; 0 turns it off.
    "page_cache_max_size" => storage.page_cache.max_size;
    /// The memory that the page cache keeps unless a query would otherwise fail.
    "page_cache_min_size" => storage.page_cache.min_size;
    /// The share of the memory limit that the caches leave free.
    "page_cache_free_memory_ratio" => storage.page_cache.free_memory_ratio;
    /// How long a peak in the queries' memory keeps the caches small.
    "page_cache_history_window_ms" => storage.page_cache.history_window;
    /// SLRU or LRU.
    "page_cache_policy" => storage.page_cache.policy;
    /// The share of the page cache that SLRU protects from scans.
    "page_cache_size_ratio" => storage.page_cache.size_ratio;
    /// The number of parts of the page cache that are locked apart.
    "page_cache_shards" => storage.page_cache.shards;
    /// The most memory for decoded columns.
    "columns_cache_size" => storage.columns_cache_size;
    /// The most memory for aggregate states.
    "partial_aggregate_cache_size" => storage.partial_aggregate_cache_size;
    /// The most bytes of aggregate states to save in the store for each table; 0 saves and loads none.
    "partial_aggregate_cache_saved_size" => storage.partial_aggregate_cache_saved_size;
    /// The most memory for Parquet footers.
    "parquet_metadata_cache_size" => storage.parquet_metadata_cache_size;

    /// The most memory for the query cache; 0 turns it off.
    "query_cache.max_size_in_bytes" => query_cache.max_size_in_bytes;
    /// The most results in the query cache.
    "query_cache.max_entries" => query_cache.max_entries;
    /// The largest result that is stored, after compression.
    "query_cache.max_entry_size_in_bytes" => query_cache.max_entry_size_in_bytes;
    /// The most rows in a result that is stored.
    "query_cache.max_entry_size_in_rows" => query_cache.max_entry_size_in_rows;
    /// When the cache is full of live results, TTL refuses a new one and LRU evicts old ones.
    "query_cache.eviction_policy" => query_cache.eviction_policy;
}

impl Key {
    pub(super) fn set(&self, config: &mut Config, text: &str) -> Result<(), String> {
        (self.write)(config, text)
    }

    pub fn copy(&self, from: &Config, to: &mut Config) {
        (self.copy)(from, to)
    }

    pub fn text(&self, config: &Config) -> String {
        (self.read)(config).text()
    }

    pub fn type_name(&self, config: &Config) -> &'static str {
        (self.read)(config).type_name()
    }

    /// Whether `SYSTEM RELOAD CONFIG` applies it.
    pub fn is_reloadable(&self) -> bool {
        const OTHERS: &str = "max_concurrent_queries shutdown_wait_unfinished logger.level max_server_memory_usage \
            max_server_memory_usage_to_ram_ratio page_cache_max_size page_cache_min_size columns_cache_size \
            partial_aggregate_cache_size parquet_metadata_cache_size";
        ["query_cache.", "openSSL.server.", "arrowflight.ssl_"]
            .iter()
            .any(|start| self.name.starts_with(start))
            || OTHERS.split(' ').any(|name| name == self.name)
    }
}

trait Field {
    fn parse(text: &str) -> Result<Self, String>
    where
        Self: Sized;

    fn text(&self) -> String;

    fn type_name(&self) -> &'static str;
}

macro_rules! fields {
    ($($type:ty: $name:literal, $parse:expr, $text:expr;)+) => {$(
        impl Field for $type {
            fn parse(text: &str) -> Result<Self, String> {
                let parse: fn(&str) -> Result<Self, String> = $parse;
                parse(text)
            }

            fn text(&self) -> String {
                let text: fn(&Self) -> String = $text;
                text(self)
            }

            fn type_name(&self) -> &'static str {
                $name
            }
        }
    )+};
}

fields! {
    u64: "UInt64", size, u64::to_string;
    Option<u64>: "UInt64", |text| size(text).map(Some), optional;
    usize: "UInt64", |text| size(text).map(|size| size as usize), usize::to_string;
    Duration: "UInt64", |text| size(text).map(Duration::from_millis), |time| time.as_millis().to_string();
    Option<u16>: "UInt16", port, optional;
    f64: "Double", ratio, f64::to_string;
    bool: "Bool", |text| text.parse().map(|Flag(is_on)| is_on).map_err(str::to_owned), |is_on| u8::from(*is_on).to_string();
    String: "String", |text| Ok(text.into()), String::clone;
    PathBuf: "String", |text| Ok(text.into()), |path| path.display().to_string();
    Option<PathBuf>: "String", |text| Ok(Some(text.into())), |path| optional(&path.as_ref().map(|path| path.display()));
    TimeZone: "String", by_name, |zone| zone.name().into();
    EvictionPolicy: "String", by_name, |policy| policy.name().into();
    CachePolicy: "String", by_name, |policy| format!("{policy:?}").to_uppercase();
    LevelFilter: "String", log_level, LevelFilter::to_string;
    LogFormat: "String", log_format, |format| format!("{format:?}").to_lowercase();
    ClientCheck: "String", client_check, |check| format!("{check:?}").to_lowercase();
}

fn size(text: &str) -> Result<u64, String> {
    parse_size(text)
        .ok_or_else(|| "it must be a whole number, which may end in K, M, G, T, Ki, Mi, Gi or Ti".into())
}

fn port(text: &str) -> Result<Option<u16>, String> {
    text.parse().map(Some).map_err(|_| "it must be a port, from 0 to 65535".into())
}

fn ratio(text: &str) -> Result<f64, String> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..f64::INFINITY).contains(ratio));
    ratio.ok_or_else(|| "it must be a number that is not negative".into())
}

fn by_name<T: std::str::FromStr<Err = hothouse_core::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: hothouse_core::Error| error.message().to_owned())
}

fn log_level(text: &str) -> Result<LevelFilter, String> {
    Ok(match text.to_ascii_lowercase().as_str() {
        "none" => LevelFilter::OFF,
        "fatal" | "critical" | "error" => LevelFilter::ERROR,
        "warning" => LevelFilter::WARN,
        "notice" | "information" | "info" => LevelFilter::INFO,
        "debug" => LevelFilter::DEBUG,
        "trace" | "test" => LevelFilter::TRACE,
        _ => return Err("it must be none, error, warning, information, debug or trace".into()),
    })
}

fn log_format(text: &str) -> Result<LogFormat, String> {
    match text {
        "text" | "pattern" | "console" => Ok(LogFormat::Text),
        "json" => Ok(LogFormat::Json),
        _ => Err("it must be text or json".into()),
    }
}

fn client_check(text: &str) -> Result<ClientCheck, String> {
    match text {
        "none" => Ok(ClientCheck::None),
        "relaxed" | "once" => Ok(ClientCheck::Relaxed),
        "strict" => Ok(ClientCheck::Strict),
        _ => Err("it must be none, relaxed or strict".into()),
    }
}

fn optional(value: &Option<impl Display>) -> String {
    value.as_ref().map(ToString::to_string).unwrap_or_default()
}
