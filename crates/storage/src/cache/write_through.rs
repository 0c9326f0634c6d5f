//! Fills the caches with an object while it is being written.

use std::sync::Arc;

use bytes::Bytes;

use super::{BlockKey, DistributedTier, FilesystemTier, ObjectKey, ObjectName, PageTier, Tier, Tiers};

/// Takes the object's bytes in order. If the write then fails, its name is never used, and what was
/// cached ages out.
#[derive(Debug)]
pub struct WriteThrough {
    object: ObjectKey,
    fillings: Vec<Filling>,
    /// Given up once the object outgrows one block, so that a bulk load evicts nothing from memory.
    page: Option<OnlyPage>,
}

/// A cache that takes the whole object, block by block.
#[derive(Debug)]
struct Filling {
    target: Target,
    block_size: usize,
    offset: u64,
    block: Vec<u8>,
}

#[derive(Debug)]
enum Target {
    Filesystem(FilesystemTier),
    Distributed(DistributedTier),
}

#[derive(Debug)]
struct OnlyPage {
    tier: PageTier,
    name: Arc<ObjectName>,
    bytes: Vec<u8>,
}

impl WriteThrough {
    pub(crate) fn new(object: ObjectKey, name: ObjectName, tiers: Tiers) -> Self {
        let filesystem = tiers.filesystem.map(|tier| (tier.block_size(), Target::Filesystem(tier)));
        let distributed = tiers.distributed.map(|tier| (tier.block_size(), Target::Distributed(tier)));
        let filling =
            |(size, target)| Filling { target, block_size: size as usize, offset: 0, block: Vec::new() };
        let page = tiers.pages.map(|tier| OnlyPage { tier, name: Arc::new(name), bytes: Vec::new() });
        Self { object, fillings: filesystem.into_iter().chain(distributed).map(filling).collect(), page }
    }

    pub async fn push(&mut self, bytes: &[u8]) {
        self.page.take_if(|page| (page.bytes.len() + bytes.len()) as u64 > page.tier.block_size());
        if let Some(page) = &mut self.page {
            page.bytes.extend_from_slice(bytes);
        }
        for filling in &mut self.fillings {
            filling.push(self.object, bytes).await;
        }
    }

    pub async fn finish(self) {
        for mut filling in self.fillings {
            filling.store_block(self.object).await;
            if let Target::Distributed(tier) = filling.target {
                tier.wait_for_writes().await;
            }
        }
        if let Some(OnlyPage { tier, name, bytes }) = self.page {
            let key = BlockKey { object: self.object, offset: 0, length: bytes.len() as u64 };
            tier.put(key, &name, bytes.into_boxed_slice().into()).await;
        }
    }
}

impl Filling {
    async fn push(&mut self, object: ObjectKey, mut bytes: &[u8]) {
        while let Some((head, rest)) = bytes.split_at_checked(self.block_size - self.block.len()) {
            self.block.extend_from_slice(head);
            self.store_block(object).await;
            bytes = rest;
        }
        self.block.extend_from_slice(bytes);
    }

    async fn store_block(&mut self, object: ObjectKey) {
        let block = Bytes::from(std::mem::take(&mut self.block));
        let key = BlockKey { object, offset: self.offset, length: block.len() as u64 };
        self.offset = key.end();
        match &self.target {
            _ if block.is_empty() => {}
            Target::Filesystem(tier) => tier.store_written(key, block).await,
            Target::Distributed(tier) => tier.store(key, block).await,
        }
    }
}
