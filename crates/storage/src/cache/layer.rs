//! The `ObjectStore` layer that reads aligned blocks through a cache.
//!
//! Only a ranged read that carries a [`KnownObject`] is cached; everything else goes around.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use hothouse_core::err;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetRange, GetResult, GetResultPayload, ListResult, MultipartUpload,
    ObjectMeta, ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::in_flight::{Claim, InFlight, Waiter};
use super::{BlockKey, ObjectKey, ObjectName};
use crate::stores::body;

const PARALLEL_REQUESTS: usize = 16;

/// What a reader knows of an object before it reads. Travels in `GetOptions::extensions`.
#[derive(Clone, Debug)]
pub(crate) struct KnownObject {
    pub key: ObjectKey,
    pub name: Arc<ObjectName>,
    pub size: u64,
    /// The reader has sized this read by the lookahead, so it is not split further.
    pub is_sequential: bool,
}

/// One scan's handle on a block cache.
#[async_trait]
pub(crate) trait Tier: Debug + Send + Sync + 'static {
    fn block_size(&self) -> u64;

    /// The most bytes that one request for adjacent blocks asks for.
    fn max_request_bytes(&self) -> u64;

    fn in_flight(&self) -> &InFlight;

    /// Does not count as a hit, and does not change the eviction order.
    fn contains(&self, key: &BlockKey) -> bool;

    async fn get(&self, key: &BlockKey, part: Range<usize>) -> Option<Bytes>;

    /// What lies in `range` of each block. A tier that is far away asks for all at once.
    async fn get_all(&self, keys: &[BlockKey], range: &Range<u64>) -> Vec<Option<Bytes>> {
        let mut parts = Vec::with_capacity(keys.len());
        for key in keys {
            parts.push(self.get(key, key.overlap(range)).await);
        }
        parts
    }

    /// May decline the block.
    async fn put(&self, key: BlockKey, name: &Arc<ObjectName>, block: Bytes);

    /// Forgets a block that has turned out to be damaged.
    async fn remove(&self, key: &BlockKey);

    /// Counts one read of `bytes`, for which this reader had to fetch `misses` of the `blocks`.
    fn count(&self, blocks: u64, misses: u64, bytes: u64);
}

#[derive(Clone, Debug)]
pub(crate) struct BlockLayer {
    pub inner: Arc<dyn ObjectStore>,
    pub tier: Arc<dyn Tier>,
    pub io: Handle,
}

/// One ranged read.
#[derive(Clone)]
struct Read {
    layer: BlockLayer,
    object: KnownObject,
    options: GetOptions,
    range: Range<u64>,
}

impl Read {
    /// The wanted part of each block, in order.
    async fn run(&self) -> Result<Vec<Bytes>> {
        let keys =
            BlockKey::covering(self.object.key, self.object.size, self.layer.tier.block_size(), &self.range);
        let mut parts = vec![None; keys.len()];
        let mut misses = 0;
        // Repeats only for blocks whose fetcher gave up, or that were evicted between the two checks.
        while parts.contains(&None) {
            let (mut claims, mut waiters) = (Vec::new(), Vec::<(usize, Waiter)>::new());
            let lacking = keys.iter().zip(&parts).filter(|(_, part)| part.is_none());
            let lacking: Vec<_> = lacking.map(|(key, _)| *key).collect();
            let found = self.layer.tier.get_all(&lacking, &self.range).await;
            parts.iter_mut().filter(|part| part.is_none()).zip(found).for_each(|(part, found)| *part = found);
            // No await from the first claim to the fetch: a reader that stalls must hold nobody up.
            for (index, key) in keys.iter().enumerate().filter(|(index, _)| parts[*index].is_none()) {
                let tier = &self.layer.tier;
                if let Some((waiter, claim)) = tier.in_flight().join(*key, || tier.contains(key)) {
                    waiters.push((index, waiter));
                    claims.extend(claim);
                }
            }
            misses += claims.len() as u64;
            if !claims.is_empty() {
                AbortOnDropHandle::new(self.layer.io.spawn(self.clone().fetch(claims))).await??;
            }
            for (index, waiter) in waiters {
                parts[index] = waiter.wait().await.map(|block| block.slice(keys[index].overlap(&self.range)));
            }
        }
        self.layer.tier.count(keys.len() as u64, misses, self.range.end - self.range.start);
        Ok(parts.into_iter().flatten().collect())
    }

    /// Fetches each run of adjacent blocks with one request.
    async fn fetch(self, claims: Vec<Claim>) -> Result<()> {
        let max_bytes =
            if self.object.is_sequential { u64::MAX } else { self.layer.tier.max_request_bytes() };
        let mut runs: Vec<(Range<u64>, Vec<Claim>)> = Vec::new();
        for claim in claims {
            match runs.last_mut() {
                Some((span, run))
                    if span.end == claim.key.offset && claim.key.end() - span.start <= max_bytes =>
                {
                    span.end = claim.key.end();
                    run.push(claim);
                }
                _ => runs.push((claim.key.offset..claim.key.end(), vec![claim])),
            }
        }
        let requests = stream::iter(runs).map(|(span, run)| self.fetch_run(span, run));
        requests.buffer_unordered(PARALLEL_REQUESTS).try_collect().await
    }

    async fn fetch_run(&self, span: Range<u64>, run: Vec<Claim>) -> Result<()> {
        let name = &self.object.name;
        let reply =
            self.layer.inner.get_opts(&name.path, self.options.clone().with_range(Some(span))).await?;
        let mut chunks = body(reply);
        let mut chunk = Bytes::new();
        for claim in run {
            // A block gets an allocation of its own, so that evicting it frees just what it weighs.
            let length = claim.key.length as usize;
            let mut block = Vec::with_capacity(length);
            while block.len() < length {
                if chunk.is_empty() {
                    chunk = chunks.try_next().await?.ok_or_else(|| ends_early(name))?;
                }
                block.extend_from_slice(&chunk.split_to(chunk.len().min(length - block.len())));
            }
            let block = Bytes::from(block);
            self.layer.tier.put(claim.key, name, block.clone()).await;
            claim.fulfil(block);
        }
        // Reading to the end lets the connection be used again.
        chunks.try_next().await.map(drop)
    }
}

fn ends_early(name: &ObjectName) -> Error {
    let source = err!(UnexpectedEndOfFile, "{}/{} is shorter than it should be", name.store, name.path);
    Error::Generic { store: "cache", source: source.into() }
}

impl fmt::Display for BlockLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Cached({})", self.inner)
    }
}

#[async_trait]
impl ObjectStore for BlockLayer {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let (object, range) = match (options.extensions.get::<KnownObject>(), &options.range) {
            (Some(object), Some(GetRange::Bounded(range)))
                if !range.is_empty() && range.end <= object.size =>
            {
                (object.clone(), range.clone())
            }
            _ => return self.inner.get_opts(path, options).await,
        };
        let meta = ObjectMeta {
            location: path.clone(),
            last_modified: Default::default(),
            size: object.size,
            e_tag: options.if_match.clone(),
            version: None,
        };
        let parts = Read { layer: self.clone(), object, options, range: range.clone() }.run().await?;
        let payload = GetResultPayload::Stream(stream::iter(parts).map(Ok).boxed());
        Ok(GetResult { payload, meta, range, attributes: Default::default() })
    }

    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.inner.put_opts(path, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
