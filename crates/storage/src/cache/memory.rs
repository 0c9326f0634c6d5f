//! A sharded SLRU cache that lives inside the memory budget.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use foldhash::quality::FixedState;
use hothouse_core::memory::Reclaimable;
use hothouse_core::{Metric, Metrics};
use parking_lot::Mutex;

use super::ScanId;
use super::slru::Slru;

#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheShape {
    pub max_bytes: u64,
    pub shards: usize,
    pub protected_share: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct CacheMetrics {
    pub metrics: Metrics,
    pub bytes: Metric,
    pub entries: Metric,
}

impl CacheMetrics {
    /// Runs `change`, and reports what it did to the cache's size.
    pub(super) fn follow<K: Clone + Eq + Hash, V, T>(
        &self,
        cache: &mut Slru<K, V>,
        change: impl FnOnce(&mut Slru<K, V>) -> T,
    ) -> (T, i64) {
        let (bytes, entries) = (cache.weight() as i64, cache.len() as i64);
        let outcome = change(cache);
        let growth = cache.weight() as i64 - bytes;
        self.metrics.add(self.bytes, growth);
        self.metrics.add(self.entries, cache.len() as i64 - entries);
        (outcome, growth)
    }
}

/// Values are cloned out, so they should be reference-counted. One in use can be evicted.
pub struct MemoryCache<K, V> {
    shards: Box<[Shard<K, V>]>,
    max_bytes: AtomicU64,
    capacity: AtomicU64,
    bytes: AtomicU64,
    metrics: CacheMetrics,
}

type Shard<K, V> = CachePadded<Mutex<Slru<K, V>>>;

impl<K: Clone + Eq + Hash, V: Clone> MemoryCache<K, V> {
    pub(crate) fn new(shape: CacheShape, metrics: CacheMetrics) -> Self {
        const MAX_SHARDS: usize = 1024;
        let shard = |_| CachePadded::new(Mutex::new(Slru::new(0, usize::MAX, shape.protected_share)));
        let shards = (0..shape.shards.clamp(1, MAX_SHARDS)).map(shard).collect();
        let cache =
            Self { shards, max_bytes: shape.max_bytes.into(), capacity: 0.into(), bytes: 0.into(), metrics };
        cache.resize(shape.max_bytes);
        cache
    }

    pub fn get(&self, key: &K, scan_id: ScanId) -> Option<V> {
        self.shard(key).lock().get(key, scan_id).cloned()
    }

    pub fn contains(&self, key: &K) -> bool {
        self.shard(key).lock().peek(key).is_some()
    }

    /// `bytes` is all that the value keeps alive. Returns the bytes evicted or refused for lack of capacity.
    pub fn insert(&self, key: K, value: V, bytes: usize, scan_id: ScanId) -> u64 {
        let weight = bytes as u64 + Slru::<K, V>::ENTRY_OVERHEAD;
        let growth = self.change(self.shard(&key), |shard| shard.insert(key, value, weight, scan_id));
        weight.saturating_add_signed(-growth)
    }

    pub fn remove(&self, key: &K) {
        self.change(self.shard(key), |shard| shard.remove(key).into_iter().collect());
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            self.change(shard, |shard| shard.remove_if(|_| true));
        }
    }

    /// The most that it may hold now.
    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub(crate) fn max_bytes(&self) -> u64 {
        self.max_bytes.load(Relaxed)
    }

    /// It shrinks at once, and grows as the memory budget allows.
    pub(crate) fn set_max_bytes(&self, bytes: u64) {
        if self.max_bytes.swap(bytes, Relaxed) != bytes {
            self.resize(bytes);
        }
    }

    /// Returns the bytes evicted.
    pub(super) fn resize(&self, budget: u64) -> u64 {
        let capacity = budget.min(self.max_bytes());
        if self.capacity.swap(capacity, Relaxed) == capacity {
            return 0;
        }
        let each = capacity / self.shards.len() as u64;
        self.shards.iter().map(|shard| self.change(shard, |shard| shard.resize(each)).unsigned_abs()).sum()
    }

    /// Calls `inspect` with each value and its weight.
    pub(super) fn for_each(&self, mut inspect: impl FnMut(&V, u64)) {
        for shard in &self.shards {
            shard.lock().iter().for_each(|(_, value, weight)| inspect(value, weight));
        }
    }

    fn shard(&self, key: &K) -> &Shard<K, V> {
        &self.shards[(FixedState::default().hash_one(key) >> 32) as usize % self.shards.len()]
    }

    fn change(&self, shard: &Shard<K, V>, change: impl FnOnce(&mut Slru<K, V>) -> Vec<V>) -> i64 {
        let mut shard = shard.lock();
        let (evicted, growth) = self.metrics.follow(&mut shard, change);
        self.bytes.fetch_add(growth as u64, Relaxed);
        // Freeing big values is slow enough to keep out of the lock.
        drop(shard);
        drop(evicted);
        growth
    }
}

impl<K: Clone + Eq + Hash + Send, V: Clone + Send> Reclaimable for MemoryCache<K, V> {
    fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    fn fit(&self, budget: u64) {
        self.resize(budget);
    }
}

impl<K, V> fmt::Debug for MemoryCache<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryCache").field("bytes", &self.bytes).finish_non_exhaustive()
    }
}
