//! The filesystem cache: aligned segments of objects as local files.
//!
//! - Eviction happens before a file is written, so the folder stays within its size.
//! - The files are the only record: a start lists them, and the cache is warm.
//! - A corrupt or missing file, or a full disk, costs a miss and nothing else.

mod segment;

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use async_trait::async_trait;
use bytes::Bytes;
use hothouse_core::{Event, Events, Metric, Metrics, Result, Settings, err};
use parking_lot::Mutex;
use segment::Segment;
use tokio::task::spawn_blocking;

use super::in_flight::InFlight;
use super::slru::Slru;
use super::{BlockKey, CacheMetrics, ObjectKey, ObjectName, ScanId, Tier, usable_block_size};
use crate::FilesystemCacheConfig;

type Index = Slru<BlockKey, Arc<Segment>>;

#[derive(Debug)]
pub struct FilesystemCache {
    config: FilesystemCacheConfig,
    index: Mutex<Index>,
    in_flight: InFlight,
    metrics: CacheMetrics,
}

#[derive(Clone, Debug)]
pub struct SegmentInfo {
    pub object: ObjectKey,
    pub range: Range<u64>,
    pub path: PathBuf,
    pub hits: u64,
    /// The cache itself and those who read or write it now.
    pub references: u64,
    pub is_complete: bool,
}

impl FilesystemCache {
    pub(crate) fn open(config: &FilesystemCacheConfig, base: &Path, metrics: Metrics) -> Result<Self> {
        let path = base.join(&config.path);
        let unusable = |error| err!(CannotOpenFile, "Cannot use {} as a cache: {error}", path.display());
        fs::create_dir_all(&path).map_err(unusable)?;
        let max_size = match config.max_size_ratio_to_total_space {
            Some(ratio) => (crate::machine::total_space(&path).map_err(unusable)? as f64 * ratio) as u64,
            None => config.max_size,
        };
        let segment_size = usable_block_size(config.segment_size);
        let config = FilesystemCacheConfig { path, max_size, segment_size, ..config.clone() };
        let share = config.policy.protected_share(config.slru_size_ratio);
        let (bytes, entries) = (Metric::FilesystemCacheSize, Metric::FilesystemCacheElements);
        let cache = Self {
            index: Mutex::new(Slru::new(max_size, config.max_elements, share)),
            config,
            in_flight: InFlight::default(),
            metrics: CacheMetrics { metrics, bytes, entries },
        };
        cache.load();
        Ok(cache)
    }

    /// With its path, size and segment size resolved.
    pub fn config(&self) -> &FilesystemCacheConfig {
        &self.config
    }

    /// The bytes and the number of its files.
    pub fn usage(&self) -> (u64, u64) {
        let index = self.index.lock();
        (index.weight(), index.len() as u64)
    }

    pub fn segments(&self) -> Vec<SegmentInfo> {
        let info = |(key, segment, _): (&BlockKey, &Arc<Segment>, u64)| SegmentInfo {
            object: key.object,
            range: key.offset..key.end(),
            path: segment.path.clone(),
            hits: segment.hits.load(Relaxed),
            references: Arc::strong_count(segment) as u64,
            is_complete: segment.is_complete(),
        };
        let mut segments: Vec<_> = self.index.lock().iter().map(info).collect();
        segments.sort_by_key(|segment| (segment.object, segment.range.start));
        segments
    }

    /// Drops everything, or one object, or the one segment of it that starts at `offset`.
    pub fn clear(&self, object: Option<ObjectKey>, offset: Option<u64>) {
        self.change(|index| {
            index.remove_if(|key| {
                object.is_none_or(|object| key.object == object) && offset.is_none_or(|at| key.offset == at)
            })
        });
    }

    /// Forgets the segments whose files are gone or have the wrong size.
    pub fn sync(&self) {
        let segments: Vec<_> = self.index.lock().iter().map(|(_, segment, _)| segment.clone()).collect();
        let broken = segments.iter().filter(|segment| segment.is_complete() && !has_its_size(segment));
        broken.for_each(|segment| self.forget(segment));
    }

    fn load(&self) {
        let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
        let files = entries(&self.config.path).flat_map(|folder| entries(&folder.path()));
        let mut found: Vec<_> = files
            .filter_map(|file| {
                Some((file.metadata().ok()?.modified().ok()?, Segment::existing(file.path())?))
            })
            .collect();
        found.sort_by_key(|(modified, _)| *modified);
        let scan_id = ScanId::begin();
        for (_, segment) in found {
            if has_its_size(&segment) { self.admit(&Arc::new(segment), scan_id) } else { segment.evict() }
        }
    }

    fn admit(&self, segment: &Arc<Segment>, scan_id: ScanId) {
        self.change(|index| index.insert(segment.key, segment.clone(), segment.file_size(), scan_id));
    }

    /// Blocks. Returns whether the segment was stored.
    fn store(&self, key: BlockKey, block: &[u8], scan_id: ScanId) -> bool {
        let segment = Arc::new(Segment::unwritten(&self.config.path, key));
        self.admit(&segment, scan_id);
        let complain = |error: &_| self.complain(&segment, error);
        !segment.is_evicted() && segment.write(block).inspect_err(complain).is_ok()
    }

    fn complain(&self, segment: &Arc<Segment>, error: &std::io::Error) {
        tracing::warn!("The filesystem cache drops {}: {error}", segment.path.display());
        self.forget(segment);
    }

    fn forget(&self, segment: &Arc<Segment>) {
        self.change(|index| {
            let is_current = index.peek(&segment.key).is_some_and(|current| Arc::ptr_eq(current, segment));
            is_current.then(|| index.remove(&segment.key)).flatten().into_iter().collect()
        });
    }

    fn change(&self, change: impl FnOnce(&mut Index) -> Vec<Arc<Segment>>) {
        let (evicted, _) = self.metrics.follow(&mut self.index.lock(), change);
        evicted.iter().for_each(|segment| segment.evict());
    }
}

fn has_its_size(segment: &Segment) -> bool {
    fs::metadata(&segment.path).is_ok_and(|file| file.len() == segment.file_size())
}

#[derive(Debug)]
pub(crate) struct FilesystemTier {
    cache: Arc<FilesystemCache>,
    scan_id: ScanId,
    events: Events,
    /// How many more bytes this scan may add.
    allowance: AtomicU64,
}

impl FilesystemTier {
    pub fn new(cache: Arc<FilesystemCache>, settings: &Settings, events: &Events, scan_id: ScanId) -> Self {
        let is_passive = settings.read_from_filesystem_cache_if_exists_otherwise_bypass_cache;
        let allowance = if is_passive { 0 } else { settings.filesystem_cache_max_download_size };
        Self { cache, scan_id, events: events.clone(), allowance: allowance.into() }
    }

    /// For a segment of an object that is being written.
    pub(super) async fn store_written(&self, key: BlockKey, segment: Bytes) {
        let stored = self.store(key, segment).await;
        self.events.add(Event::CachedWriteBufferCacheWriteBytes, stored);
    }

    /// Returns the bytes stored.
    async fn store(&self, key: BlockKey, block: Bytes) -> u64 {
        if self.allowance.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(key.length)).is_err() {
            return 0;
        }
        let (cache, scan_id) = (self.cache.clone(), self.scan_id);
        let is_stored = spawn_blocking(move || cache.store(key, &block, scan_id)).await.unwrap_or(false);
        if is_stored { key.length } else { 0 }
    }
}

#[async_trait]
impl Tier for FilesystemTier {
    fn block_size(&self) -> u64 {
        self.cache.config.segment_size
    }

    fn max_request_bytes(&self) -> u64 {
        16 << 20
    }

    fn in_flight(&self) -> &InFlight {
        &self.cache.in_flight
    }

    fn contains(&self, key: &BlockKey) -> bool {
        self.cache.index.lock().peek(key).is_some_and(|segment| segment.is_complete())
    }

    async fn get(&self, key: &BlockKey, part: Range<usize>) -> Option<Bytes> {
        let segment =
            self.cache.index.lock().get(key, self.scan_id).filter(|found| found.is_complete())?.clone();
        let (cache, started) = (self.cache.clone(), Instant::now());
        segment.hits.fetch_add(1, Relaxed);
        let read = move || segment.read(part).inspect_err(|error| cache.complain(&segment, error));
        let bytes = spawn_blocking(read).await.ok()?.ok()?;
        self.events.add(Event::CachedReadBufferReadFromCacheBytes, bytes.len() as u64);
        self.events
            .add(Event::CachedReadBufferReadFromCacheMicroseconds, started.elapsed().as_micros() as u64);
        Some(bytes)
    }

    async fn put(&self, key: BlockKey, _name: &Arc<ObjectName>, block: Bytes) {
        let started = Instant::now();
        self.events.add(Event::CachedReadBufferReadFromSourceBytes, key.length);
        self.events.add(Event::CachedReadBufferCacheWriteBytes, self.store(key, block).await);
        self.events.add(Event::CachedReadBufferCacheWriteMicroseconds, started.elapsed().as_micros() as u64);
    }

    async fn remove(&self, key: &BlockKey) {
        self.cache.change(|index| index.remove(key).into_iter().collect());
    }

    fn count(&self, blocks: u64, misses: u64, _bytes: u64) {
        self.events.add(Event::CachedReadBufferReadFromCacheHits, blocks - misses);
        self.events.add(Event::CachedReadBufferReadFromCacheMisses, misses);
    }
}
