//! Fills the caches with an object while it is being written.

use std::sync::Arc;

use super::{BlockKey, FilesystemTier, ObjectKey, ObjectName, PageTier, Tier};

/// Takes the object's bytes in order. If the write then fails, its name is never used, and what was
/// cached ages out.
#[derive(Debug)]
pub struct WriteThrough {
    object: ObjectKey,
    filesystem: Option<FilesystemTier>,
    offset: u64,
    segment: Vec<u8>,
    /// Given up once the object outgrows one block, so that a bulk load evicts nothing from memory.
    page: Option<OnlyPage>,
}

#[derive(Debug)]
struct OnlyPage {
    tier: PageTier,
    name: Arc<ObjectName>,
    bytes: Vec<u8>,
}

impl WriteThrough {
    pub(crate) fn new(
        object: ObjectKey,
        name: ObjectName,
        filesystem: Option<FilesystemTier>,
        pages: Option<PageTier>,
    ) -> Self {
        let page = pages.map(|tier| OnlyPage { tier, name: Arc::new(name), bytes: Vec::new() });
        Self { object, filesystem, offset: 0, segment: Vec::new(), page }
    }

    pub async fn push(&mut self, mut bytes: &[u8]) {
        self.page.take_if(|page| (page.bytes.len() + bytes.len()) as u64 > page.tier.block_size());
        if let Some(page) = &mut self.page {
            page.bytes.extend_from_slice(bytes);
        }
        let Some(size) = self.filesystem.as_ref().map(|tier| tier.block_size() as usize) else { return };
        while let Some((filling, rest)) = bytes.split_at_checked(size - self.segment.len()) {
            self.segment.extend_from_slice(filling);
            self.store_segment().await;
            bytes = rest;
        }
        self.segment.extend_from_slice(bytes);
    }

    pub async fn finish(mut self) {
        self.store_segment().await;
        if let Some(OnlyPage { tier, name, bytes }) = self.page {
            let key = BlockKey { object: self.object, offset: 0, length: bytes.len() as u64 };
            tier.put(key, &name, bytes.into_boxed_slice().into()).await;
        }
    }

    async fn store_segment(&mut self) {
        let Some(tier) = self.filesystem.as_ref().filter(|_| !self.segment.is_empty()) else { return };
        let key = BlockKey { object: self.object, offset: self.offset, length: self.segment.len() as u64 };
        self.offset = key.end();
        tier.store_written(key, std::mem::take(&mut self.segment).into()).await;
    }
}
