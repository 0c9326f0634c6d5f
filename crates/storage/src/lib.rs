//! Disks, the caches over them, and tables as parts and commits.
//!
//! Start at [`Storage`]. It hands out a [`Disk`], a [`Bucket`] or the [`UserFiles`]; each gives a
//! [`Reader`], which is a stack of `ObjectStore` layers chosen by a query's settings:
//!
//! ```text
//! Object -> page cache -> filesystem cache -> distributed cache -> counting -> errors -> the store
//! ```
//!
//! - An [`Object`] is one version of an object. A read gives that version's bytes or fails.
//! - An error has a ClickHouse code and holds no secret.
//!
//! SQL planning and users belong to the crates above this one.

mod cache;
pub mod catalog;
mod config;
mod damage;
mod decoded;
mod deleted_rows;
mod disk;
mod folder;
mod listing;
pub mod log;
mod machine;
mod object;
mod partial_aggregates;
mod sorted_runs;
mod sparse;
mod storage;
mod stores;
pub mod table;
#[cfg(test)]
mod tests;
mod time_span;
mod upload;

pub use cache::{
    CachedObject, DistributedCache, FilesystemCache, MemoryCache, ObjectKey, ObjectName, PageCache, ScanId,
    SegmentInfo, WriteThrough,
};
pub use config::{
    AllowedHosts, CachePolicy, Credentials, DiskConfig, DistributedCacheConfig, FilesystemCacheConfig,
    PageCacheConfig, RemoteConfig, Secret, Service, StorageConfig,
};
pub use damage::{DamagedFiles, is_damage, is_unreadable};
pub use decoded::{
    ColumnKey, ColumnsCache, Footer, FooterCache, LakeMetadataCache, check_part_file, footer_value,
    guard_parquet, read_footer,
};
pub use deleted_rows::{DeletedRowsCache, RowMask, RowMasks, read_deleted_rows, read_row_masks};
pub use disk::Disk;
pub use folder::Folder;
pub use hothouse_formats::parquet_files::TailChecksum;
pub use listing::{Bucket, Glob, ListedFile, UserFiles, object_path};
pub use machine::resident_memory;
pub use object::{Object, Reader};
pub use partial_aggregates::{PartialAggregateCache, StatesFolder, StatesKey, Verdict};
pub use sorted_runs::{RunFinder, SortedRuns};
pub use sparse::SparseBytes;
pub use storage::Storage;
pub use stores::{
    Call, Fault, Faults, Interceptor, Latency, Operation, WebClient, WebReply, WebRequest, intercept,
    store_error,
};
pub use time_span::TimeSpan;
pub use upload::Upload;
