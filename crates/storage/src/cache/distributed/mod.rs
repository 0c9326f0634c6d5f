//! Blocks in a Valkey or Redis that all servers share.
//!
//! Nothing that it does can fail a read or change its bytes. A value carries a checksum of its key and its
//! block, and whatever is late, refused or wrong is a miss.

mod link;

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use hothouse_core::{Event, Events, Metric, Metrics, Result, Settings};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;
use xxhash_rust::xxh3::Xxh3;

use self::link::Link;
use super::in_flight::InFlight;
use super::{BlockKey, ObjectKey, ObjectName, Tier};
use crate::DistributedCacheConfig;

/// Valkey serves one value at a time, so a larger one would hold up its other clients.
const BLOCK_BYTES: u64 = 256 << 10;
/// Applies to reads and to writes separately. In a longer pipeline, queueing would use up the timeout.
const PIPELINED_BLOCKS: usize = 32;
const CHECKSUM_BYTES: usize = 16;

#[derive(Debug)]
pub struct DistributedCache {
    config: DistributedCacheConfig,
    link: Link,
    reads: Semaphore,
    writes: Arc<Semaphore>,
    in_flight: InFlight,
    metrics: Metrics,
    io: Handle,
}

impl DistributedCache {
    /// Connects in the background, so that a server starts without its cache.
    pub(crate) fn open(config: &DistributedCacheConfig, io: &Handle, metrics: &Metrics) -> Result<Self> {
        Ok(Self {
            config: config.clone(),
            link: Link::open(config, io, metrics)?,
            reads: Semaphore::new(PIPELINED_BLOCKS),
            writes: Arc::new(Semaphore::new(PIPELINED_BLOCKS)),
            in_flight: InFlight::default(),
            metrics: metrics.clone(),
            io: io.clone(),
        })
    }

    /// Removes the keys that have the form of ours, and no others.
    pub async fn clear(&self) -> Result<()> {
        let prefix: String = self.config.key_prefix.chars().flat_map(|letter| ['\\', letter]).collect();
        self.link.remove_matching(&format!("{prefix}{}:[0-9]*:[0-9]*", "[0-9a-f]".repeat(32))).await
    }

    /// Whether it has the end of an object, which every reader of Parquet needs.
    pub(crate) async fn has_end_of(&self, object: ObjectKey, size: u64, events: &Events) -> bool {
        let offset = size.saturating_sub(1) / BLOCK_BYTES * BLOCK_BYTES;
        let name = self.name(&BlockKey { object, offset, length: size - offset });
        self.link.ask(redis::Cmd::exists(name), events).await.unwrap_or(false)
    }

    fn name(&self, key: &BlockKey) -> String {
        format!("{}{:032x}:{}:{}", self.config.key_prefix, key.object.0, key.offset, key.length)
    }

    async fn read(&self, key: &BlockKey, events: &Events) -> Option<Bytes> {
        let _turn = self.reads.acquire().await.ok()?;
        let (name, _running) = (self.name(key), self.metrics.track(Metric::DistributedCacheRequests));
        let value: Option<Vec<u8>> = self.link.ask(redis::Cmd::get(&name), events).await?;
        let value = Bytes::from(value?);
        let is_sound = value
            .split_at_checked(CHECKSUM_BYTES)
            .is_some_and(|(sum, block)| block.len() as u64 == key.length && sum == checksum(&name, block));
        if !is_sound {
            events.increment(Event::DistributedCacheCorruptBlocks);
            return None;
        }
        events.add(Event::DistributedCacheReadBytes, key.length);
        Some(value.slice(CHECKSUM_BYTES..))
    }

    async fn write(&self, key: BlockKey, block: Bytes, events: &Events) {
        let name = self.name(&key);
        let value = [&checksum(&name, &block)[..], &block].concat();
        let command = redis::Cmd::set_ex(name, value, self.config.ttl.as_secs().max(1));
        if self.link.ask::<()>(command, events).await.is_some() {
            events.add(Event::DistributedCacheWriteBytes, key.length);
        }
    }
}

/// Covers the name too, so that a sound block under another's key is caught.
fn checksum(name: &str, block: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = Xxh3::new();
    hasher.update(name.as_bytes());
    hasher.update(block);
    hasher.digest128().to_le_bytes()
}

#[derive(Debug)]
pub(crate) struct DistributedTier {
    cache: Arc<DistributedCache>,
    events: Events,
    is_passive: bool,
    writing: TaskTracker,
}

impl DistributedTier {
    pub fn new(cache: Arc<DistributedCache>, settings: &Settings, events: &Events) -> Self {
        let is_passive = settings.read_from_distributed_cache_if_exists_otherwise_bypass_cache;
        Self { cache, events: events.clone(), is_passive, writing: TaskTracker::new() }
    }

    /// Waits for a free write slot, but not for the reply.
    pub(super) async fn store(&self, key: BlockKey, block: Bytes) {
        let (cache, events) = (self.cache.clone(), self.events.clone());
        let Ok(turn) = cache.writes.clone().acquire_owned().await else { return };
        let running = cache.metrics.track(Metric::DistributedCacheRequests);
        let write = async move {
            cache.write(key, block, &events).await;
            drop((turn, running));
        };
        self.writing.spawn_on(write, &self.cache.io);
    }

    pub(super) async fn wait_for_writes(&self) {
        self.writing.close();
        self.writing.wait().await;
    }
}

#[async_trait]
impl Tier for DistributedTier {
    fn block_size(&self) -> u64 {
        BLOCK_BYTES
    }

    fn max_request_bytes(&self) -> u64 {
        16 << 20
    }

    fn in_flight(&self) -> &InFlight {
        &self.cache.in_flight
    }

    /// Checking would cost a request. At worst, a block is fetched again just after another reader fetched
    /// it.
    fn contains(&self, _: &BlockKey) -> bool {
        false
    }

    async fn get(&self, key: &BlockKey, part: Range<usize>) -> Option<Bytes> {
        self.cache.read(key, &self.events).await.map(|block| block.slice(part))
    }

    async fn get_all(&self, keys: &[BlockKey], range: &Range<u64>) -> Vec<Option<Bytes>> {
        join_all(keys.iter().map(|key| self.get(key, key.overlap(range)))).await
    }

    async fn put(&self, key: BlockKey, _: &Arc<ObjectName>, block: Bytes) {
        if !self.is_passive {
            self.store(key, block).await;
        }
    }

    async fn remove(&self, key: &BlockKey) {
        self.cache.link.ask::<()>(redis::Cmd::del(self.cache.name(key)), &self.events).await;
    }

    fn count(&self, blocks: u64, misses: u64, _bytes: u64) {
        self.events.add(Event::DistributedCacheHits, blocks.saturating_sub(misses));
        self.events.add(Event::DistributedCacheMisses, misses);
    }
}
