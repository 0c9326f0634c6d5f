//! One stored result.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrow::array::RecordBatch;
use hothouse_core::{Dependencies, Event, Events, Header, Result, Value};

use crate::Key;
use crate::block::Block;

/// A user and their current roles, by id.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Owner {
    pub user: u128,
    pub roles: Vec<u128>,
}

/// Where under a key an entry lives: `None` is the slot that all users share.
pub(crate) type Slot = (Key, Option<Owner>);

/// Never changes once it is stored.
#[derive(Debug)]
pub struct Entry {
    pub key: Key,
    pub owner: Owner,
    pub is_shared: bool,
    pub is_compressed: bool,
    /// The text to show, without secrets.
    pub query: String,
    pub query_id: String,
    pub tag: String,
    /// When the query that made it started.
    pub started_at: SystemTime,
    /// `None` if each reader says how old it may be.
    pub expires_at: Option<SystemTime>,
    pub dependencies: Dependencies,
    pub header: Header,
    pub totals: Option<RecordBatch>,
    pub extremes: Option<RecordBatch>,
    pub rows_before_limit: Option<u64>,
    /// What it counts for against the limits: its buffers and its bookkeeping.
    pub bytes: u64,
    pub(crate) json_settings: Vec<(&'static str, Value)>,
    pub(crate) blocks: Vec<Block>,
}

impl Entry {
    pub fn is_stale(&self, now: SystemTime) -> bool {
        self.expires_at.is_some_and(|expiry| now > expiry)
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        now.duration_since(self.started_at).unwrap_or_default()
    }

    /// Whether reading it takes so little work that it need not move to a query thread.
    pub fn is_small(&self) -> bool {
        self.blocks.len() <= 4 && self.blocks.iter().map(|block| block.plain_bytes).sum::<u64>() <= 64 << 10
    }

    /// The rows, each block unpacked only when it is asked for.
    pub fn rows(self: Arc<Self>, events: Events) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        (0..self.blocks.len()).map(move |index| {
            let block = &self.blocks[index];
            events.add(Event::QueryCacheReadRows, block.rows as u64);
            events.add(Event::QueryCacheReadBytes, block.plain_bytes);
            block.read(&self.header)
        })
    }

    pub(crate) fn slot(&self) -> Slot {
        (self.key, (!self.is_shared).then(|| self.owner.clone()))
    }
}
