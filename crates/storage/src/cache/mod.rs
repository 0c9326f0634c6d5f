//! Remembers blocks of objects in memory, on local disk, and in a cache that servers share.
//!
//! Start at [`layer::BlockLayer`], which wraps any object store.
//!
//! - A read returns the bytes that the wrapped store holds for that version of the object.
//! - Readers that miss the same block share one fetch; a failed or abandoned fetch is forgotten.
//! - Nothing is ever invalidated: the version is in the key, and old blocks age out.

mod distributed;
mod filesystem;
mod in_flight;
mod layer;
mod memory;
mod page;
mod slru;
mod write_through;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use distributed::DistributedCache;
pub(crate) use distributed::DistributedTier;
pub(crate) use filesystem::FilesystemTier;
pub use filesystem::{FilesystemCache, SegmentInfo};
pub(crate) use layer::{BlockLayer, KnownObject, Tier};
pub use memory::MemoryCache;
pub(crate) use memory::{CacheMetrics, CacheShape};
pub(crate) use page::PageTier;
pub use page::{CachedObject, PageCache};
use tokio::runtime::Handle;
pub use write_through::WriteThrough;

use crate::damage::DamagedFiles;

/// What the readers of all disks share: the block caches, the runtime that fills them, and the damage found.
#[derive(Clone, Debug)]
pub(crate) struct Caches {
    pub pages: Arc<PageCache>,
    pub distributed: Option<Arc<DistributedCache>>,
    pub io: Handle,
    pub damaged: DamagedFiles,
}

/// The caches that one read or write goes through, from the store upwards.
#[derive(Debug)]
pub(crate) struct Tiers {
    pub distributed: Option<DistributedTier>,
    pub filesystem: Option<FilesystemTier>,
    pub pages: Option<PageTier>,
}

/// Stands for one version of one object in one store, as seen with one set of credentials.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectKey(pub u128);

/// Where an object is, for people.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ObjectName {
    /// Empty for the objects of table functions.
    pub disk: Arc<str>,
    pub store: Arc<str>,
    pub path: object_store::path::Path,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey {
    pub object: ObjectKey,
    pub offset: u64,
    pub length: u64,
}

impl BlockKey {
    /// The blocks of `block_size` that `range` touches, in an object of `size` bytes.
    pub fn covering(object: ObjectKey, size: u64, block_size: u64, range: &Range<u64>) -> Vec<Self> {
        let key = |offset| Self { object, offset, length: block_size.min(size - offset) };
        (range.start / block_size..range.end.div_ceil(block_size))
            .map(|block| key(block * block_size))
            .collect()
    }

    fn end(&self) -> u64 {
        self.offset + self.length
    }

    /// The part of this block that lies in `range` of the object, counted from the block's start.
    fn overlap(&self, range: &Range<u64>) -> Range<usize> {
        let inside = |position: u64| (position.clamp(self.offset, self.end()) - self.offset) as usize;
        inside(range.start)..inside(range.end)
    }
}

/// Identifies one scan of one table, for scan resistance. An entry is protected only once a second scan uses
/// it, so that no single scan can evict what others keep using.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScanId(u64);

impl ScanId {
    pub fn begin() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// Tiny blocks would be mostly overhead, and a huge block would be allocated without a memory check.
fn usable_block_size(wanted: u64) -> u64 {
    wanted.clamp(256, 64 << 20)
}
