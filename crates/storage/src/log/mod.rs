//! A state that many servers change through an object store, by numbered commits.
//!
//! Start at [`Log`]. A commit is the next numbered entry, created only if it is absent. The loser of a
//! race reads what it missed and prepares its change again.
//!
//! - An acknowledged commit is durable, and this server's [`Log::current`] has it at once.
//! - A change is prepared from exactly the state that it is applied to.
//! - Commits that wait together share an entry.
//! - A missing or damaged entry is an error that names it. Nothing is committed or collected until it is restored.
//! - Checkpoints keep opening and committing cheap, however long the history.
//!
//! Old entries are deleted, so a server that has been away cannot take a missing entry for the end of the
//! log. An entry is deleted no sooner than [`RETENTION`] after it was seen, and a server trusts its view of
//! the log for half as long. Each server measures both on its own clock; clocks are never compared.

#[cfg(test)]
pub(crate) mod bucket;
mod commit;
mod contact;
mod document;
mod files;
mod probe;
mod record;
mod refresh;
mod restore;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use hothouse_core::Result;
use object_store::path::Path;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::document::Document;
use self::files::Files;
pub use self::probe::LogStore;
pub use self::record::FORMAT_VERSION;
pub use self::restore::Salvage;
use crate::damage::is_damage;

/// Part of the stored format: every server of a bucket must use the same.
pub const RETENTION: Duration = Duration::from_secs(600);
const CHECKPOINT_INTERVAL: u64 = 16;
/// A checkpoint at a multiple of this is an *anchor*. Entries are deleted only up to an anchor, and an
/// anchor is not replaced at once as other checkpoints are, so no listing can miss it.
const ANCHOR_INTERVAL: u64 = 256;

pub trait State: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    type Change: Serialize + DeserializeOwned + Send + Sync + 'static;

    /// The additions to the stored format that this server knows.
    const FEATURES: &[&str] = &[];

    /// Must give the same state on every server and in every later release.
    fn apply(&mut self, change: &Self::Change);

    /// Those of [`Self::FEATURES`] that a server must know to read or change this state.
    fn features(&self) -> BTreeSet<String> {
        BTreeSet::new()
    }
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
    background_poll: Mutex<Option<refresh::BackgroundPoll>>,
    queue: Mutex<commit::Queue<S>>,
    /// The newest anchor, and when this server first saw it.
    anchor: Mutex<Option<(u64, SystemTime)>>,
}

struct View<S> {
    snapshot: Snapshot<S>,
    /// The start of the latest poll that found nothing newer.
    confirmed: Option<Look>,
    /// The same for a poll that listed the entries.
    listed: Option<Look>,
    /// The latest poll, after the first, that found entries of other servers.
    others_seen: Option<Look>,
    /// The number of the last entry that this server tried to create.
    last_put: u64,
}

impl<S> View<S> {
    fn publish(&mut self, snapshot: Snapshot<S>, look: Look) -> Snapshot<S> {
        if snapshot.version > self.snapshot.version {
            self.snapshot = snapshot;
        }
        if self.confirmed.is_none_or(|confirmed| confirmed.number < look.number) {
            self.confirmed = Some(look);
        }
        self.snapshot.clone()
    }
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
            files: Files::new(store, prefix),
            view: Mutex::new(View {
                snapshot: Snapshot { version: 0, state: Arc::default() },
                confirmed: None,
                listed: None,
                others_seen: None,
                last_put: 0,
            }),
            looks: AtomicU64::new(0),
            refreshing: tokio::sync::Mutex::default(),
            background_poll: Mutex::default(),
            queue: Mutex::default(),
            anchor: Mutex::default(),
        })
    }

    /// What this server knows, without asking the store.
    pub fn current(&self) -> Snapshot<S> {
        self.view.lock().snapshot.clone()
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
                match self.files.read_checkpoint::<S>(anchor).await {
                    Ok(Some(_)) => self.files.delete_up_to(anchor).await?,
                    Err(error) if !is_damage(&error) => return Err(error),
                    // The entries are all that is left of what it stood for.
                    _ => {}
                }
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
