//! The page cache: blocks of objects in memory. A hit hands out a slice of the block, and copies nothing.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use hothouse_core::memory::Reclaimable;
use hothouse_core::{Event, Events, Metric, Metrics, Result, Settings, bail};

use super::in_flight::InFlight;
use super::{BlockKey, CacheMetrics, CacheShape, MemoryCache, ObjectName, ScanId, Tier, usable_block_size};
use crate::PageCacheConfig;

#[derive(Debug)]
pub struct PageCache {
    blocks: MemoryCache<BlockKey, Block>,
    in_flight: InFlight,
    min_bytes: AtomicU64,
    events: Events,
}

#[derive(Clone, Debug)]
struct Block {
    bytes: Bytes,
    object: Arc<ObjectName>,
}

/// What the page cache holds of one object, over all its versions and block sizes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CachedObject {
    pub name: Arc<ObjectName>,
    pub blocks: u64,
    /// With bookkeeping, as in the metric `PageCacheBytes`.
    pub bytes: u64,
}

impl PageCache {
    pub(crate) fn new(config: &PageCacheConfig, events: Events, metrics: Metrics) -> Result<Self> {
        let &PageCacheConfig { max_size, min_size, shards, .. } = config;
        if max_size > 0 && min_size > max_size {
            bail!(
                InvalidConfigParameter,
                "page_cache_min_size ({min_size}) is greater than page_cache_max_size ({max_size})"
            );
        }
        let protected_share = config.policy.protected_share(config.size_ratio);
        let metrics =
            CacheMetrics { metrics, bytes: Metric::PageCacheBytes, entries: Metric::PageCacheCells };
        let blocks = MemoryCache::new(CacheShape { max_bytes: max_size, shards, protected_share }, metrics);
        Ok(Self { blocks, in_flight: InFlight::default(), min_bytes: min_size.into(), events })
    }

    pub fn is_enabled(&self) -> bool {
        self.blocks.max_bytes() > 0
    }

    pub(crate) fn set_sizes(&self, config: &PageCacheConfig) {
        self.blocks.set_max_bytes(config.max_size);
        self.min_bytes.store(config.min_size, Relaxed);
    }

    /// The most that it may hold now.
    pub fn capacity(&self) -> u64 {
        self.blocks.capacity()
    }

    pub fn clear(&self) {
        self.blocks.clear();
    }

    /// In the order of their names.
    pub fn objects(&self) -> Vec<CachedObject> {
        let mut totals = BTreeMap::<_, (u64, u64)>::new();
        self.blocks.for_each(|block, weight| {
            let (blocks, bytes) = totals.entry(block.object.clone()).or_default();
            (*blocks, *bytes) = (*blocks + 1, *bytes + weight);
        });
        totals.into_iter().map(|(name, (blocks, bytes))| CachedObject { name, blocks, bytes }).collect()
    }
}

impl Reclaimable for PageCache {
    fn bytes(&self) -> u64 {
        self.blocks.bytes()
    }

    fn fit(&self, budget: u64) {
        self.events.add(Event::PageCacheResized, self.is_enabled().into());
        self.events.add(Event::PageCacheWeightLost, self.blocks.resize(budget));
    }

    fn min_bytes(&self) -> u64 {
        self.min_bytes.load(Relaxed).min(self.blocks.max_bytes())
    }
}

#[derive(Debug)]
pub(crate) struct PageTier {
    cache: Arc<PageCache>,
    in_flight: InFlight,
    scan_id: ScanId,
    events: Events,
    block_size: u64,
    max_request_bytes: u64,
    is_passive: bool,
    injects_eviction: bool,
}

impl PageTier {
    pub fn new(cache: Arc<PageCache>, settings: &Settings, events: &Events, scan_id: ScanId) -> Self {
        let is_passive = settings.read_from_page_cache_if_exists_otherwise_bypass_cache;
        Self {
            // A passive reader stores nothing, so other readers must not wait for its fetches.
            in_flight: if is_passive { InFlight::default() } else { cache.in_flight.clone() },
            cache,
            scan_id,
            events: events.clone(),
            block_size: usable_block_size(settings.page_cache_block_size),
            max_request_bytes: settings.page_cache_max_coalesced_bytes,
            is_passive,
            injects_eviction: settings.page_cache_inject_eviction,
        }
    }
}

#[async_trait]
impl Tier for PageTier {
    fn block_size(&self) -> u64 {
        self.block_size
    }

    fn max_request_bytes(&self) -> u64 {
        self.max_request_bytes
    }

    fn in_flight(&self) -> &InFlight {
        &self.in_flight
    }

    fn contains(&self, key: &BlockKey) -> bool {
        self.cache.blocks.contains(key)
    }

    async fn get(&self, key: &BlockKey, part: Range<usize>) -> Option<Bytes> {
        if self.injects_eviction && rand::random_ratio(1, 10) {
            self.cache.blocks.remove(key);
        }
        self.cache.blocks.get(key, self.scan_id).map(|block| block.bytes.slice(part))
    }

    async fn put(&self, key: BlockKey, name: &Arc<ObjectName>, bytes: Bytes) {
        if !self.is_passive {
            let weight = bytes.len() + size_of::<ObjectName>() + name.path.as_ref().len();
            let lost =
                self.cache.blocks.insert(key, Block { bytes, object: name.clone() }, weight, self.scan_id);
            self.events.add(Event::PageCacheWeightLost, lost);
        }
    }

    async fn remove(&self, key: &BlockKey) {
        self.cache.blocks.remove(key);
    }

    fn count(&self, blocks: u64, misses: u64, bytes: u64) {
        self.events.add(Event::PageCacheHits, blocks - misses);
        self.events.add(Event::PageCacheMisses, misses);
        self.events.add(Event::PageCacheReadBytes, bytes);
    }
}
