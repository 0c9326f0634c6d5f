//! What the server's config says about storage. Defaults are ClickHouse's.

mod keys;

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use object_store::ObjectStore;

#[derive(Clone, Debug)]
pub struct StorageConfig {
    /// The data directory. Its folder `store` is the disk `default`, unless `disks` has one of that name.
    pub path: PathBuf,
    /// Where `file()` may read; `user_files` under `path` if not given.
    pub user_files_path: Option<PathBuf>,
    /// Where the relative paths of `file()` begin, if not at `user_files_path`.
    pub working_folder: Option<PathBuf>,
    /// Where queries spill; `tmp` under `path` if not given.
    pub tmp_path: Option<PathBuf>,
    pub disks: BTreeMap<String, DiskConfig>,
    /// The disks of each policy, volume after volume. A table lives on the first.
    pub policies: BTreeMap<String, Vec<String>>,
    /// `merge_tree.storage_policy`.
    pub default_policy: String,
    /// `database_disk.disk`.
    pub database_disk: String,
    /// `filesystem_caches.<name>`.
    pub filesystem_caches: BTreeMap<String, FilesystemCacheConfig>,
    pub page_cache: PageCacheConfig,
    pub distributed_cache: Option<DistributedCacheConfig>,
    pub columns_cache_size: Option<u64>,
    pub partial_aggregate_cache_size: Option<u64>,
    pub partial_aggregate_cache_saved_size: u64,
    pub parquet_metadata_cache_size: u64,
    /// 0 leaves the limit to the ratio.
    pub max_server_memory_usage: u64,
    pub max_server_memory_usage_to_ram_ratio: f64,
    /// How often the caches are resized; zero means 50 ms.
    pub memory_worker_period: Duration,
    /// `None` allows every host.
    pub remote_url_allow_hosts: Option<AllowedHosts>,
    /// `s3.use_environment_credentials`: whether SQL that gives no keys may use the server's own.
    pub use_environment_credentials: bool,
    /// How long a dropped table is kept, in seconds.
    pub drop_delay: u64,
    /// The disks that `Disk(...)` may name in a backup.
    pub backup_disks: Vec<String>,
    /// The folders that `File(...)` may name. A relative one is under the data directory.
    pub backup_paths: Vec<PathBuf>,
}

impl StorageConfig {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            user_files_path: None,
            working_folder: None,
            tmp_path: None,
            disks: BTreeMap::new(),
            policies: BTreeMap::new(),
            default_policy: "default".into(),
            database_disk: "default".into(),
            filesystem_caches: BTreeMap::new(),
            page_cache: PageCacheConfig::default(),
            distributed_cache: None,
            columns_cache_size: None,
            partial_aggregate_cache_size: None,
            partial_aggregate_cache_saved_size: 256 << 20,
            parquet_metadata_cache_size: 512 << 20,
            max_server_memory_usage: 0,
            max_server_memory_usage_to_ram_ratio: 0.9,
            memory_worker_period: Duration::ZERO,
            remote_url_allow_hosts: None,
            use_environment_credentials: false,
            drop_delay: 480,
            backup_disks: Vec::new(),
            backup_paths: vec!["backups".into()],
        }
    }
}

/// The keys under `distributed_cache`.
#[derive(Clone, Debug)]
pub struct DistributedCacheConfig {
    /// May hold a password.
    pub url: Secret,
    pub key_prefix: String,
    /// How long a read or a write waits for its answer.
    pub timeout: Duration,
    /// How long a block is kept, so that those of deleted parts go even from a server that never evicts.
    pub ttl: Duration,
}

impl DistributedCacheConfig {
    pub fn new(url: String) -> Self {
        Self {
            url: Secret(url),
            key_prefix: "hothouse:".into(),
            timeout: Duration::from_millis(500),
            ttl: Duration::from_secs(7 * 24 * 3600),
        }
    }
}

/// The `page_cache_*` keys.
#[derive(Clone, Debug)]
pub struct PageCacheConfig {
    /// 0 turns the cache off.
    pub max_size: u64,
    pub min_size: u64,
    pub free_memory_ratio: f64,
    pub history_window: Duration,
    pub policy: CachePolicy,
    /// The share that SLRU protects.
    pub size_ratio: f64,
    pub shards: usize,
}

impl Default for PageCacheConfig {
    fn default() -> Self {
        Self {
            max_size: 0,
            min_size: 100 << 20,
            free_memory_ratio: 0.15,
            history_window: Duration::from_secs(1),
            policy: CachePolicy::Slru,
            size_ratio: 0.5,
            shards: 4,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CachePolicy {
    Slru,
    Lru,
}

impl CachePolicy {
    pub(crate) fn protected_share(self, size_ratio: f64) -> f64 {
        match self {
            Self::Slru => size_ratio.clamp(0.0, 1.0),
            Self::Lru => 0.0,
        }
    }
}

impl std::str::FromStr for CachePolicy {
    type Err = hothouse_core::Error;

    fn from_str(name: &str) -> hothouse_core::Result<Self> {
        match name.to_ascii_uppercase().as_str() {
            "SLRU" => Ok(Self::Slru),
            "LRU" => Ok(Self::Lru),
            _ => hothouse_core::bail!(BadArguments, "Unknown cache policy '{name}': it must be SLRU or LRU"),
        }
    }
}

#[derive(Clone, Debug)]
pub enum DiskConfig {
    /// Type `local`. A relative path is under the data directory.
    Local { path: PathBuf },
    /// Type `object_storage` with `object_storage_type: local`: a folder that is cached and counted as a
    /// bucket is, and that answers each request after `added_latency`.
    LocalObjectStorage { path: PathBuf, added_latency: Duration },
    /// Types `s3`, `gcs` and `azure_blob_storage`.
    Remote(RemoteConfig),
    /// Type `cache`: another disk behind a filesystem cache.
    Cache { disk: String, cache: FilesystemCacheConfig },
    /// Any store, cached and counted as a bucket is. Tests pass one that is shared or that fails.
    Custom(Arc<dyn ObjectStore>),
}

/// A place in a cloud's object store, and how to reach it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RemoteConfig {
    pub service: Service,
    /// A URL that holds the bucket or container, and may go on to a prefix.
    pub endpoint: String,
    pub region: Option<String>,
    pub credentials: Credentials,
    pub connect_timeout: Duration,
    /// How long the store may stay silent.
    pub request_timeout: Duration,
    /// How many times a failed request is repeated.
    pub retry_attempts: usize,
}

impl RemoteConfig {
    pub fn new(service: Service, endpoint: impl Into<String>, credentials: Credentials) -> Self {
        Self {
            service,
            endpoint: endpoint.into(),
            region: None,
            credentials,
            connect_timeout: Duration::from_secs(1),
            request_timeout: Duration::from_secs(30),
            retry_attempts: 60,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Service {
    /// Also Google Cloud Storage through its S3 interface, with HMAC keys.
    S3,
    /// Google Cloud Storage through its own interface, which conditional puts need.
    Gcs,
    Azure,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Credentials {
    Anonymous,
    /// The server's own: environment variables, then the cloud's metadata service.
    Environment,
    /// For Azure, `id` is the account's name and `secret` its key.
    Key {
        id: String,
        secret: Secret,
        session_token: Option<Secret>,
    },
    /// An Azure shared access signature, or the JSON key of a Google service account.
    Token(Secret),
}

/// Text that debug output leaves out.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Secret(pub String);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[HIDDEN]")
    }
}

#[derive(Clone, Debug)]
pub struct FilesystemCacheConfig {
    /// A relative path is under `caches` in the data directory.
    pub path: PathBuf,
    pub max_size: u64,
    /// Takes the place of `max_size`.
    pub max_size_ratio_to_total_space: Option<f64>,
    pub max_elements: usize,
    /// The lesser of `boundary_alignment` and `max_file_segment_size`.
    pub segment_size: u64,
    pub policy: CachePolicy,
    pub slru_size_ratio: f64,
    pub cache_on_write_operations: bool,
}

impl FilesystemCacheConfig {
    pub fn new(path: impl Into<PathBuf>, max_size: u64) -> Self {
        Self {
            path: path.into(),
            max_size,
            max_size_ratio_to_total_space: None,
            max_elements: 10_000_000,
            segment_size: 4 << 20,
            policy: CachePolicy::Slru,
            slru_size_ratio: 0.6,
            cache_on_write_operations: false,
        }
    }
}

/// `remote_url_allow_hosts`. Each entry is matched against `host` and against `host:port`.
#[derive(Clone, Debug, Default)]
pub struct AllowedHosts {
    pub hosts: Vec<String>,
    pub host_regexps: Vec<String>,
}
