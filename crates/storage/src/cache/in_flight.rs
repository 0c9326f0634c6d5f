//! The blocks that are being fetched now, so that none is fetched twice at once.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::BlockKey;

#[derive(Clone, Debug, Default)]
pub(crate) struct InFlight(Arc<Mutex<HashMap<BlockKey, Waiter>>>);

/// Waits for a block that someone has claimed.
#[derive(Clone, Debug)]
pub(super) struct Waiter(watch::Receiver<Option<Bytes>>);

/// Its holder must fetch the block. Dropping it, for whatever reason, wakes the waiters.
#[derive(Debug)]
pub(super) struct Claim {
    pub key: BlockKey,
    sender: watch::Sender<Option<Bytes>>,
    in_flight: InFlight,
}

impl InFlight {
    /// The claim is `None` if another reader has it. `is_cached` is asked under the lock: a fetcher
    /// stores its block before it gives up its claim, so a block is always seen in one place or the other.
    pub(super) fn join(
        &self,
        key: BlockKey,
        is_cached: impl FnOnce() -> bool,
    ) -> Option<(Waiter, Option<Claim>)> {
        match self.0.lock().entry(key) {
            Entry::Occupied(fetch) => Some((fetch.get().clone(), None)),
            Entry::Vacant(_) if is_cached() => None,
            Entry::Vacant(slot) => {
                let (sender, receiver) = watch::channel(None);
                let claim = Claim { key, sender, in_flight: self.clone() };
                Some((slot.insert(Waiter(receiver)).clone(), Some(claim)))
            }
        }
    }
}

impl Waiter {
    /// `None` if the claim was dropped unfulfilled.
    pub async fn wait(mut self) -> Option<Bytes> {
        self.0.wait_for(Option::is_some).await.ok()?.clone()
    }
}

impl Claim {
    pub fn fulfil(self, block: Bytes) {
        self.sender.send_replace(Some(block));
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.in_flight.0.lock().remove(&self.key);
    }
}
