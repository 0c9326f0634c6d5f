//! Holds the partial aggregate cache's entries in memory, and their saved copies in a store. What is in them is the
//! business of the operator that computes them.

use std::any::Any;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use hothouse_core::{Event, Events, Result};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStoreExt, PutPayload};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Disk, MemoryCache, store_error};

const MAX_VERDICTS: usize = 1024;
/// The rows, or the free memory, may have changed by then.
const RETRY_TOO_BIG: Duration = Duration::from_secs(600);
/// A query that finds nothing in memory asks the store what is saved, but no more often than this for one folder.
const LISTING_LIFETIME: Duration = Duration::from_secs(5);
/// Reading the rows may be quicker than waiting for a store that is in trouble.
const PATIENCE: Duration = Duration::from_secs(2);
/// By the store's clock, counted back from the newest copy in the folder.
const MAX_SAVED_AGE: Duration = Duration::from_secs(7 * 86_400);

/// Stands for all that the states depend on, other than the rows.
pub type StatesKey = [u8; 32];
pub type StatesCache = MemoryCache<StatesKey, Arc<dyn Any + Send + Sync>>;

/// What is remembered of a query whose states were not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// They are worth their cost only if it comes again.
    IfRepeated,
    TooBig,
    /// Of a family of similar queries: this many in a row were new.
    Missed(u8),
}

/// Where the states over one table are saved.
#[derive(Clone, Debug)]
pub struct StatesFolder {
    pub disk: Arc<Disk>,
    pub path: Path,
}

type Listing = Arc<tokio::sync::Mutex<Option<(Instant, HashSet<String>)>>>;

#[derive(Debug)]
pub struct PartialAggregateCache {
    pub entries: Arc<StatesCache>,
    /// For each folder.
    pub max_saved_bytes: u64,
    verdicts: Mutex<VecDeque<(StatesKey, Verdict, Instant)>>,
    listings: Mutex<HashMap<Path, Listing>>,
    /// The names of the saved copies that this server has seen, and whether it may load them.
    known: Mutex<HashMap<String, bool>>,
}

impl StatesFolder {
    /// `prefix` is a table's folder, or the top of the disk.
    pub fn new(disk: Arc<Disk>, prefix: Path) -> Self {
        Self { disk, path: prefix.join("states") }
    }

    async fn list(&self, events: &Events) -> Result<Vec<ObjectMeta>> {
        self.disk.store(events).list(Some(&self.path)).try_collect().await.map_err(store_error)
    }
}

impl PartialAggregateCache {
    pub(crate) fn new(entries: StatesCache, max_saved_bytes: u64) -> Self {
        Self {
            entries: Arc::new(entries),
            max_saved_bytes,
            verdicts: Mutex::default(),
            listings: Mutex::default(),
            known: Mutex::default(),
        }
    }

    /// Saved copies stay for other servers, but this one no longer loads those that it knows of.
    pub fn clear(&self) {
        self.entries.clear();
        self.verdicts.lock().clear();
        self.known.lock().values_mut().for_each(|may_load| *may_load = false);
    }

    pub fn verdict(&self, key: &StatesKey) -> Option<Verdict> {
        let (_, verdict, at) = *self.verdicts.lock().iter().find(|(own, ..)| own == key)?;
        (verdict != Verdict::TooBig || at.elapsed() < RETRY_TOO_BIG).then_some(verdict)
    }

    pub fn set_verdict(&self, key: StatesKey, verdict: Verdict) {
        let mut verdicts = self.verdicts.lock();
        verdicts.truncate(MAX_VERDICTS);
        verdicts.push_front((key, verdict, Instant::now()));
    }

    /// `None` also if the copy is damaged, or the store fails.
    pub async fn load(&self, folder: &StatesFolder, key: &StatesKey, events: &Events) -> Option<Bytes> {
        let name = hex::encode(key);
        let is_saved = tokio::time::timeout(PATIENCE, self.is_saved(folder, &name, events)).await;
        if is_saved != Ok(true) || !*self.known.lock().entry(name.clone()).or_insert(true) {
            return None;
        }
        let path = folder.path.clone().join(name);
        let file = folder.disk.store(events).get(&path).await.ok()?.bytes().await.ok()?;
        let content =
            file.split_first_chunk().filter(|(sum, content)| blake3::keyed_hash(key, content) == **sum);
        if content.is_none() {
            events.increment(Event::PartialAggregateCacheStoreErrors);
        }
        content.map(|(_, content)| file.slice_ref(content))
    }

    async fn is_saved(&self, folder: &StatesFolder, name: &str, events: &Events) -> bool {
        if self.max_saved_bytes == 0 {
            return false;
        }
        let listing = self.listings.lock().entry(folder.path.clone()).or_default().clone();
        let mut listing = listing.lock().await;
        if listing.as_ref().is_none_or(|(at, _)| at.elapsed() > LISTING_LIFETIME) {
            // If this one fails or is dropped, the next queries need not wait too.
            *listing = Some((Instant::now(), HashSet::new()));
            let files = folder.list(events).await.unwrap_or_default();
            let names = files.iter().filter_map(|file| file.location.filename().map(Into::into));
            *listing = Some((Instant::now(), names.collect()));
        }
        listing.as_ref().is_some_and(|(_, names)| names.contains(name))
    }

    /// Writes a copy, and deletes the oldest ones of the folder that no longer fit.
    pub async fn save(
        &self,
        folder: &StatesFolder,
        key: &StatesKey,
        content: Bytes,
        events: &Events,
    ) -> Result<()> {
        let (store, name) = (folder.disk.store(events), hex::encode(key));
        let checksum = Bytes::copy_from_slice(blake3::keyed_hash(key, &content).as_bytes());
        self.known.lock().insert(name.clone(), true);
        let file = PutPayload::from_iter([checksum, content]);
        store.put(&folder.path.clone().join(name), file).await.map_err(store_error)?;
        let (mut files, mut bytes) = (folder.list(events).await?, 0);
        files.sort_by_key(|file| std::cmp::Reverse(file.last_modified));
        for file in &files {
            bytes += file.size;
            if bytes > self.max_saved_bytes || file.last_modified + MAX_SAVED_AGE < files[0].last_modified {
                // Another server may have been quicker.
                drop(store.delete(&file.location).await);
            }
        }
        Ok(())
    }
}
