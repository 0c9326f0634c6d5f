//! Fills a filesystem cache with an object while it is being written.

use hothouse_core::Event;

use super::FilesystemTier;
use crate::cache::{BlockKey, ObjectKey, Tier};

/// Takes the object's bytes in order. If the write then fails, its name is never used, and what was
/// cached ages out.
#[derive(Debug)]
pub struct WriteThrough {
    /// `None` where nothing is to be cached.
    target: Option<(FilesystemTier, ObjectKey)>,
    offset: u64,
    segment: Vec<u8>,
}

impl WriteThrough {
    pub(crate) fn new(target: Option<(FilesystemTier, ObjectKey)>) -> Self {
        Self { target, offset: 0, segment: Vec::new() }
    }

    pub async fn push(&mut self, mut bytes: &[u8]) {
        let Some(size) = self.target.as_ref().map(|(tier, _)| tier.block_size() as usize) else { return };
        while let Some((filling, rest)) = bytes.split_at_checked(size - self.segment.len()) {
            self.segment.extend_from_slice(filling);
            self.store().await;
            bytes = rest;
        }
        self.segment.extend_from_slice(bytes);
    }

    pub async fn finish(mut self) {
        self.store().await;
    }

    async fn store(&mut self) {
        let Some((tier, object)) = self.target.as_ref().filter(|_| !self.segment.is_empty()) else { return };
        let key = BlockKey { object: *object, offset: self.offset, length: self.segment.len() as u64 };
        self.offset = key.end();
        let stored = tier.store(key, std::mem::take(&mut self.segment).into()).await;
        tier.events.add(Event::CachedWriteBufferCacheWriteBytes, stored);
    }
}
