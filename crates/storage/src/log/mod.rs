//! A state that many servers change through an object store, by numbered commits.
//!
//! Start at [`Log`]. A commit is the next numbered entry, created only if it is absent. The loser of a
//! race reads what it missed and prepares its change again.
//!
//! - An acknowledged commit is durable, and this server's [`Log::current`] has it at once.
//! - A change is prepared from exactly the state that it is applied to.
//! - Commits that wait together share an entry.
//! - Checkpoints keep opening and committing cheap, however long the history.
//!
//! Old entries are deleted, so a server that has been away cannot take a missing entry for the end of the
//! log. An entry is deleted no sooner than [`RETENTION`] after it was seen, and a server trusts its view of
//! the log for half as long. Each server measures both on its own clock; clocks are never compared.

#[cfg(test)]
pub(crate) mod bucket;
mod commit;
mod document;
mod files;
mod probe;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use futures::future::try_join_all;
use hothouse_core::Result;
use object_store::path::Path;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::document::Document;
pub use self::files::FORMAT_VERSION;
use self::files::Files;
pub use self::probe::LogStore;

/// Part of the stored format: every server of a bucket must use the same.
pub const RETENTION: Duration = Duration::from_secs(600);
const CHECKPOINT_INTERVAL: u64 = 16;
/// A checkpoint at a multiple of this is an *anchor*. Entries are deleted only up to an anchor, and an
/// anchor is not replaced at once as other checkpoints are, so no listing can miss it.
const ANCHOR_INTERVAL: u64 = 256;

pub trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    type Change: Serialize + DeserializeOwned + Send + Sync + 'static;

    /// Must give the same state on every server and in every later release.
    fn apply(&mut self, change: &Self::Change);
}

/// A state, and the number of the last entry in it.
#[derive(Debug)]
pub struct Snapshot<S> {
    pub version: u64,
    pub state: Arc<S>,
}

impl<S> Clone for Snapshot<S> {
    fn clone(&self) -> Self {
        Self { version: self.version, state: self.state.clone() }
    }
}

pub struct Log<S: State> {
    files: Files,
    view: Mutex<View<S>>,
    /// Numbers each poll of the store, so that a caller can share any poll that began after its call.
    looks: AtomicU64,
    refreshing: tokio::sync::Mutex<()>,
    queue: Mutex<commit::Queue<S>>,
    /// The newest anchor, and when this server first saw it.
    anchor: Mutex<Option<(u64, SystemTime)>>,
}

struct View<S> {
    snapshot: Snapshot<S>,
    /// The start of the latest poll that found nothing newer.
    confirmed: Option<Look>,
}

#[derive(Clone, Copy)]
struct Look {
    number: u64,
    started: SystemTime,
}

impl<S: State> Log<S> {
    /// Reads nothing yet. A log that was never written holds the default state.
    pub fn new(store: Arc<LogStore>, prefix: Path) -> Arc<Self> {
        Arc::new(Self {
            files: Files { store, prefix },
            view: Mutex::new(View {
                snapshot: Snapshot { version: 0, state: Arc::default() },
                confirmed: None,
            }),
            looks: AtomicU64::new(0),
            refreshing: tokio::sync::Mutex::default(),
            queue: Mutex::default(),
            anchor: Mutex::default(),
        })
    }

    /// What this server knows, without asking the store.
    pub fn current(&self) -> Snapshot<S> {
        self.view.lock().snapshot.clone()
    }

    /// A state with every commit that is older than `max_age`. While nothing changes, that costs one
    /// request in each `max_age`, however many callers there are.
    pub async fn refresh(&self, max_age: Duration) -> Result<Snapshot<S>> {
        let asked = self.looks.load(Ordering::SeqCst);
        let fresh = || {
            let view = self.view.lock();
            let is_fresh = |look: Look| look.number > asked || self.age(look.started) < max_age;
            view.confirmed.is_some_and(is_fresh).then(|| view.snapshot.clone())
        };
        if let Some(snapshot) = fresh() {
            return Ok(snapshot);
        }
        let _turn = self.refreshing.lock().await;
        match fresh() {
            Some(snapshot) => Ok(snapshot),
            None => self.catch_up(1).await,
        }
    }

    fn age(&self, time: SystemTime) -> Duration {
        self.files.store.clock.now().duration_since(time).unwrap_or(Duration::MAX)
    }

    fn look(&self) -> Look {
        Look { number: self.looks.fetch_add(1, Ordering::SeqCst) + 1, started: self.files.store.clock.now() }
    }

    /// Whether no entry written since `look` can have been deleted yet.
    fn is_reliable(&self, look: Option<Look>) -> bool {
        look.is_some_and(|look| self.age(look.started) < RETENTION / 2)
    }

    fn view(&self) -> (Snapshot<S>, Option<Look>) {
        let view = self.view.lock();
        (view.snapshot.clone(), view.confirmed)
    }

    fn publish(&self, snapshot: Snapshot<S>, look: Look) -> Snapshot<S> {
        let mut view = self.view.lock();
        if snapshot.version > view.snapshot.version {
            view.snapshot = snapshot;
        }
        if view.confirmed.is_none_or(|confirmed| confirmed.number < look.number) {
            view.confirmed = Some(look);
        }
        view.snapshot.clone()
    }

    /// Reads up to the newest entry, at first `width` entries at a time.
    async fn catch_up(&self, mut width: u64) -> Result<Snapshot<S>> {
        let (mut snapshot, mut basis) = self.view();
        let mut read_in_a_row = 0;
        loop {
            if !self.is_reliable(basis) || read_in_a_row > 2 * CHECKPOINT_INTERVAL {
                (basis, read_in_a_row) = (Some(self.look()), 0);
                snapshot = self.skip_to_checkpoint(snapshot).await?;
            }
            let look = self.look();
            let numbers = snapshot.version + 1..=snapshot.version + width;
            let entries =
                try_join_all(numbers.map(|number| self.files.read_entry::<S::Change>(number))).await?;
            if !self.is_reliable(basis) {
                continue;
            }
            for entry in entries {
                let Some(entry) = entry else { return Ok(self.publish(snapshot, look)) };
                let state = Arc::make_mut(&mut snapshot.state);
                entry.changes.iter().for_each(|change| state.apply(change));
                snapshot.version += 1;
            }
            read_in_a_row += width;
            width = (width * 4).min(CHECKPOINT_INTERVAL);
        }
    }

    /// The newest checkpoint, unless `known` is newer.
    async fn skip_to_checkpoint(&self, known: Snapshot<S>) -> Result<Snapshot<S>> {
        let mut missing = None;
        loop {
            let newest = self.files.checkpoints().await?.into_iter().max();
            let Some(version) = newest.filter(|newest| *newest > known.version) else { return Ok(known) };
            match self.files.read_checkpoint(version).await? {
                Some(state) => return Ok(Snapshot { version, state: Arc::new(state) }),
                None if missing == newest => return Err(self.files.lost_checkpoint(version)),
                // A newer one has just replaced it.
                None => missing = newest,
            }
        }
    }

    /// Deletes the entries and checkpoints that no server can need any more. Returns whether a later
    /// call will have more to do.
    pub async fn collect(&self) -> Result<bool> {
        if self.current().version < ANCHOR_INTERVAL {
            return Ok(false);
        }
        let seen = *self.anchor.lock();
        let now = self.files.store.clock.now();
        let collected = match seen {
            Some((anchor, at)) if now.duration_since(at).is_ok_and(|age| age >= RETENTION) => {
                self.files.delete_up_to(anchor).await?;
                anchor
            }
            Some(_) => return Ok(true),
            None => 0,
        };
        let anchors =
            self.files.checkpoints().await?.into_iter().filter(|version| version % ANCHOR_INTERVAL == 0);
        let newest = anchors.max().filter(|newest| *newest > collected);
        *self.anchor.lock() = newest.map(|anchor| (anchor, self.files.store.clock.now()));
        Ok(newest.is_some())
    }
}
