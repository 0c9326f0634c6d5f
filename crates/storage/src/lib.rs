//! Disks, the caches over them, and tables as parts and commits.

mod config;

pub use config::{
    AllowedHosts, CachePolicy, Credentials, DiskConfig, FilesystemCacheConfig, PageCacheConfig, RemoteConfig,
    Secret, Service, StorageConfig,
};
