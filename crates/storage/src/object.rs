//! Reads one version of an object, through whatever caches the query has asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Error, Event, Events, Result, Settings, bail, err};
use hothouse_formats::parquet_files::TailChecksum;
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};

use crate::cache::{
    BlockKey, BlockLayer, Caches, DistributedTier, FilesystemTier, KnownObject, PageTier, Tier, Tiers,
};
use crate::sparse::SparseBytes;
use crate::stores::{BaseStore, StoreKind, body, store_error};
use crate::{DamagedFiles, FilesystemCache, ObjectKey, ObjectName, ScanId};

/// Ranges this close are merged: reading the gap costs about as much as one more request.
const REMOTE_GAP: u64 = 512 << 10;
const LOCAL_GAP: u64 = 8 << 10;
/// One connection is slower than several, so uncached reads are cut to this size.
const REQUEST_BYTES: u64 = 8 << 20;
const MAX_LOOKAHEAD_BYTES: u64 = 64 << 20;
const PARALLEL_READS: usize = 16;
/// How long to wait for the size of an object that could not be read.
const DIAGNOSIS_TIMEOUT: Duration = Duration::from_secs(2);
/// The version of an immutable object.
pub(crate) const ONLY_VERSION: &str = "";

/// One scan's handle on a store. The query's settings choose its layers, and its events count the requests.
#[derive(Clone, Debug)]
pub struct Reader(Arc<Stack>);

#[derive(Debug)]
struct Stack {
    store: Arc<dyn ObjectStore>,
    base: BaseStore,
    disk: Arc<str>,
    scan_id: ScanId,
    /// Of the topmost cache.
    block_size: Option<u64>,
    lookahead_blocks: u64,
    validates_etag: bool,
    tiers: Vec<Arc<dyn Tier>>,
    damaged: DamagedFiles,
    events: Events,
}

/// Which caches a reader goes through.
#[derive(Debug, Default)]
pub(crate) struct Route<'a> {
    pub disk: &'a str,
    pub filesystem_cache: Option<Arc<FilesystemCache>>,
    /// The query's switch for this kind of source.
    pub use_page_cache: bool,
    pub use_distributed_cache: bool,
}

impl Route<'_> {
    /// The caches that the settings leave in effect.
    pub fn tiers(&self, caches: &Caches, settings: &Settings, events: &Events, scan_id: ScanId) -> Tiers {
        let on_disk = self.filesystem_cache.clone().filter(|_| settings.enable_filesystem_cache);
        let shared = caches.distributed.clone().filter(|_| self.use_distributed_cache);
        let use_page_cache = match (&on_disk, &shared) {
            (Some(_), _) => settings.use_page_cache_for_local_disks,
            (_, Some(_)) => settings.use_page_cache_with_distributed_cache,
            _ => self.use_page_cache,
        };
        Tiers {
            distributed: shared.map(|cache| DistributedTier::new(cache, settings, events)),
            filesystem: on_disk.map(|cache| FilesystemTier::new(cache, settings, events, scan_id)),
            pages: (use_page_cache && caches.pages.is_enabled())
                .then(|| PageTier::new(caches.pages.clone(), settings, events, scan_id)),
        }
    }
}

impl Reader {
    pub(crate) fn new(
        base: &BaseStore,
        route: Route,
        caches: &Caches,
        settings: &Settings,
        events: &Events,
    ) -> Self {
        let scan_id = ScanId::begin();
        let mut tiers: Vec<Arc<dyn Tier>> = Vec::new();
        let Tiers { distributed, filesystem, pages } = route.tiers(caches, settings, events, scan_id);
        tiers.extend(distributed.map(|tier| Arc::new(tier) as _));
        tiers.extend(filesystem.map(|tier| Arc::new(tier) as _));
        tiers.extend(pages.map(|tier| Arc::new(tier) as _));
        let block_size = tiers.last().map(|tier| tier.block_size());
        let store = tiers.iter().cloned().fold(base.counted(events), |inner, tier| {
            Arc::new(BlockLayer { inner, tier, io: caches.io.clone() })
        });
        Self(Arc::new(Stack {
            store,
            base: base.clone(),
            disk: route.disk.into(),
            scan_id,
            block_size,
            lookahead_blocks: settings.page_cache_lookahead_blocks.max(1),
            // A block of another version must never enter a cache under this version's key.
            validates_etag: settings.s3_validate_etag_on_read || block_size.is_some(),
            tiers,
            damaged: caches.damaged.clone(),
            events: events.clone(),
        }))
    }

    /// For listing and writing. Plain reads go around the caches.
    pub fn store(&self) -> &Arc<dyn ObjectStore> {
        &self.0.store
    }

    /// An object whose name is never used for other bytes, as a table's part.
    pub fn immutable(&self, path: Path, size: u64) -> Object {
        Object { is_immutable: true, ..self.object(path, size, None, Some(ONLY_VERSION)) }
    }

    /// An object of others, whose `version` something other than the store vouches for.
    pub fn vouched(&self, path: Path, size: u64, version: &str) -> Object {
        self.object(path, size, None, Some(version))
    }

    /// The version that a listing or a HEAD saw. Without a strong ETag nothing of it is cached.
    pub fn versioned(&self, meta: &ObjectMeta) -> Object {
        let is_strong =
            |tag: &&str| !tag.starts_with("W/") && tag.bytes().all(|byte| byte.is_ascii_graphic());
        let e_tag = meta.e_tag.as_deref().filter(is_strong).filter(|tag| !tag.trim_matches('"').is_empty());
        // Listings and headers differ in whether they quote it.
        let version = e_tag.map(|tag| tag.trim_matches('"'));
        self.object(meta.location.clone(), meta.size, e_tag.filter(|_| self.0.validates_etag), version)
    }

    pub(crate) fn object(&self, path: Path, size: u64, e_tag: Option<&str>, version: Option<&str>) -> Object {
        let key = version.map(|version| object_key(&self.0.base, &path, version));
        let name = ObjectName { disk: self.0.disk.clone(), store: self.0.base.location.clone(), path };
        Object {
            reader: self.clone(),
            name: Arc::new(name),
            size,
            e_tag: e_tag.map(Into::into),
            key,
            is_immutable: false,
            tail: None,
            content: None,
        }
    }
}

pub(crate) fn object_key(store: &BaseStore, path: &Path, version: &str) -> ObjectKey {
    let text = format!("{path}\0{version}");
    let hash = blake3::keyed_hash(store.identity.as_bytes(), text.as_bytes());
    ObjectKey(hash.as_bytes()[..16].iter().fold(0, |key, &byte| key << 8 | u128::from(byte)))
}

/// A read gives this version's bytes or fails.
#[derive(Clone, Debug)]
pub struct Object {
    reader: Reader,
    name: Arc<ObjectName>,
    size: u64,
    e_tag: Option<Arc<str>>,
    key: Option<ObjectKey>,
    is_immutable: bool,
    tail: Option<TailChecksum>,
    /// If its bytes are not in the reader's store.
    content: Option<Arc<dyn Content>>,
}

#[async_trait]
pub(crate) trait Content: std::fmt::Debug + Send + Sync {
    async fn read(&self, range: Range<u64>) -> Result<Bytes>;
}

#[async_trait]
impl Content for Bytes {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

impl Object {
    pub fn path(&self) -> &Path {
        &self.name.path
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// What to cache anything derived from it under. `None` if its version cannot be told.
    pub fn key(&self) -> Option<ObjectKey> {
        self.key
    }

    pub fn scan_id(&self) -> ScanId {
        self.reader.0.scan_id
    }

    pub async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.fetch(vec![range.clone()]).await?.get(range)
    }

    /// Bytes in memory that belong to this object, as an object of their own.
    #[must_use]
    pub fn companion(&self, bytes: Bytes) -> Self {
        let version = blake3::hash(&bytes).to_hex();
        let key =
            self.key.map(|own| object_key(&self.reader.0.base, self.path(), &format!("{own:?}{version}")));
        Self { size: bytes.len() as u64, key, tail: None, ..self.clone() }.with_content(Arc::new(bytes))
    }

    pub(crate) fn with_content(self, content: Arc<dyn Content>) -> Self {
        Self { content: Some(content), ..self }
    }

    /// Gives it the checksum of its last bytes, which may be all of them.
    #[must_use]
    pub fn with_checksum(self, tail: Option<TailChecksum>) -> Self {
        Self { tail, ..self }
    }

    pub fn checksum(&self) -> Option<TailChecksum> {
        self.tail
    }

    /// As [`Self::read`]. If the object has a checksum, `range` must be the bytes that it covers.
    pub(crate) async fn read_checked(&self, range: Range<u64>) -> Result<Bytes> {
        let checksums = Vec::from_iter(self.tail.map(|tail| (range.clone(), tail.crc32)));
        self.verify(self.fetch(vec![range.clone()]).await?, &checksums).await?.get(range)
    }

    /// Passes on fetched bytes whose ranges have these CRC-32s. If one does not, it drops that range from the caches,
    /// and reads all the ranges once more from the store.
    pub async fn verify(&self, bytes: SparseBytes, checksums: &[(Range<u64>, u32)]) -> Result<SparseBytes> {
        let damaged = |bytes: &SparseBytes| -> Vec<_> {
            let failing =
                checksums.iter().filter(|(range, crc32)| bytes.crc32(range.clone()) != Some(*crc32));
            failing.map(|(range, _)| range.clone()).collect()
        };
        let ranges = damaged(&bytes);
        if ranges.is_empty() {
            return Ok(bytes);
        }
        drop(bytes);
        self.reader.0.events.increment(Event::ChecksumMismatches);
        for (tier, key) in self.reader.0.tiers.iter().filter_map(|tier| Some((tier, self.key?))) {
            for range in &ranges {
                for block in BlockKey::covering(key, self.size, tier.block_size(), range) {
                    tier.remove(&block).await;
                }
            }
        }
        let uncached = Self { key: None, ..self.clone() };
        let bytes = uncached.fetch(checksums.iter().map(|(range, _)| range.clone()).collect()).await?;
        match damaged(&bytes).first() {
            Some(Range { start, end }) => Err(self.damaged(err!(
                ChecksumDoesntMatch,
                "{self} is damaged: the checksum of bytes {start} to {end} does not match"
            ))),
            None => Ok(bytes),
        }
    }

    /// Remembers that a table's file is damaged, and returns the error.
    pub(crate) fn damaged(&self, error: Error) -> Error {
        if self.is_immutable {
            self.reader.0.damaged.report(self.path(), &error);
        }
        error
    }

    /// Tells a table's file that is missing or cut short from a store that is away.
    async fn diagnose(&self, error: Error) -> Error {
        match tokio::time::timeout(DIAGNOSIS_TIMEOUT, self.reader.0.store.head(self.path())).await {
            Ok(Err(object_store::Error::NotFound { .. })) => self.damaged(error),
            Ok(Ok(ObjectMeta { size, .. })) if size != self.size => {
                self.damaged(err!(UnexpectedEndOfFile, "{self} has {size} bytes instead of {}", self.size))
            }
            _ => error,
        }
    }

    /// Reads scattered ranges in few parallel requests, and touches no block that they do not.
    pub async fn fetch(&self, ranges: Vec<Range<u64>>) -> Result<SparseBytes> {
        if let Some(range) = ranges.iter().find(|range| range.end > self.size) {
            bail!(IncorrectData, "{self} has {} bytes, but refers to bytes up to {}", self.size, range.end);
        }
        let reads = stream::iter(self.coalesce(ranges)).map(|span| async move {
            self.get(span.clone(), false).await.map(|chunks| (span.start, chunks))
        });
        match reads.buffered(PARALLEL_READS).try_collect::<Vec<_>>().await {
            Err(error) if self.is_immutable => Err(self.diagnose(error).await),
            spans => Ok(SparseBytes::new(self.size, spans?)),
        }
    }

    /// The whole object, fetched a little ahead of its reader.
    pub fn stream(&self) -> BoxStream<'static, Result<Bytes>> {
        let step = self.block_size().map_or(REQUEST_BYTES, |size| {
            size * self.reader.0.lookahead_blocks.min(MAX_LOOKAHEAD_BYTES / size)
        });
        let object = self.clone();
        let groups = stream::iter(split(0..self.size, step)).map(move |span| {
            let object = object.clone();
            async move { object.get(span, true).await.map(|chunks| stream::iter(chunks).map(Ok)) }
        });
        groups.buffered(2).try_flatten().boxed()
    }

    /// How many bytes to read from the end for a footer of about `bytes`. A cache fetches whole blocks
    /// anyway, so with one the guess is at most a quarter of a block.
    pub(crate) fn tail_guess(&self, bytes: u64) -> u64 {
        self.block_size().map_or(bytes, |size| bytes.min(size / 4))
    }

    fn block_size(&self) -> Option<u64> {
        self.reader.0.block_size.filter(|_| self.key.is_some())
    }

    fn coalesce(&self, mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        let is_near = |end: u64, start: u64| match (self.block_size(), self.reader.0.base.kind) {
            (Some(size), _) => start / size <= end.div_ceil(size),
            (None, StoreKind::Local) => start <= end + LOCAL_GAP,
            (None, _) => start <= end + REMOTE_GAP,
        };
        ranges.dedup_by(|next, span| {
            let merges = is_near(span.end, next.start);
            if merges {
                span.end = span.end.max(next.end);
            }
            merges
        });
        match self.block_size() {
            Some(_) => ranges,
            None => ranges.into_iter().flat_map(|span| split(span, REQUEST_BYTES)).collect(),
        }
    }

    async fn get(&self, range: Range<u64>, is_sequential: bool) -> Result<Vec<Bytes>> {
        let chunks = match &self.content {
            Some(content) => vec![content.read(range.clone()).await?],
            None => self.get_from_store(range.clone(), is_sequential).await?,
        };
        if chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>() != range.end - range.start {
            bail!(UnexpectedEndOfFile, "{self} is shorter than it should be");
        }
        Ok(chunks)
    }

    async fn get_from_store(&self, range: Range<u64>, is_sequential: bool) -> Result<Vec<Bytes>> {
        let mut options = GetOptions::new().with_range(Some(range)).with_if_match(self.e_tag.as_deref());
        if let Some(key) = self.key {
            let (name, size) = (self.name.clone(), self.size);
            options.extensions.insert(KnownObject { key, name, size, is_sequential });
        }
        let reply = self.reader.0.store.get_opts(self.path(), options).await.map_err(store_error)?;
        body(reply).try_collect().await.map_err(store_error)
    }
}

impl std::fmt::Display for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.name.store, self.name.path)
    }
}

fn split(span: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    span.clone().step_by(step as usize).map(move |start| start..span.end.min(start.saturating_add(step)))
}
