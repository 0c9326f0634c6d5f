//! Deletes the parts that were replaced or never committed.
//!
//! A file that no commit names takes three passes, a grace period apart: the first starts an epoch, the
//! second fences off the writers that have not taken a lease since, and the third deletes. So slow writers
//! and slow readers each get a full period, by the collector's clock alone.

use std::collections::HashSet;
use std::sync::Weak;
use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use hothouse_core::{Event, Result};

use super::writer::origin;
use super::{StoredTable, TableChange, TableState};
use crate::store_error;

/// What the last pass found.
#[derive(Default)]
pub(super) struct Collector {
    ended: Option<SystemTime>,
    /// An epoch that had begun by the last pass.
    epoch: u64,
    /// Files that no commit can name any more.
    doomed: HashSet<String>,
}

impl StoredTable {
    /// Makes a pass, unless the last was less than `grace` ago. Returns whether there is more to do.
    pub async fn collect(&self, grace: Duration) -> Result<bool> {
        let mut collector = self.collector.lock().await;
        let now = self.store.clock.now();
        if collector.ended.is_some_and(|ended| !now.duration_since(ended).is_ok_and(|age| age >= grace)) {
            return Ok(true);
        }
        let doomed = std::mem::take(&mut collector.doomed);
        let listing = self.list_files().await?;
        // A log with a gap fails here, before anything is deleted.
        let mut state = self.log.refresh_to_end().await?.state;
        let deleted = self.delete_unless_held(doomed).await?;
        let files: Vec<&str> =
            listing.iter().map(|(file, _)| file.as_str()).filter(|file| !deleted.contains(*file)).collect();
        if unnamed(&state, &files).any(|(_, is_fenced)| !is_fenced) {
            self.fence(collector.epoch).await?;
            state = self.current();
        }
        *collector = Collector {
            doomed: fenced_off(&state, &files),
            epoch: state.epoch,
            ended: Some(self.store.clock.now()),
        };
        let has_garbage = unnamed(&state, &files).next().is_some();
        Ok(self.log.collect().await? || has_garbage)
    }

    /// Deletes now what [`Self::collect`] would in the end. Writes and queries of other servers may fail by that.
    pub async fn collect_at_once(&self) -> Result<()> {
        let listing = self.list_files().await?;
        let files: Vec<&str> = listing.iter().map(|(file, _)| file.as_str()).collect();
        self.fence(self.log.refresh_to_end().await?.state.epoch + 1).await?;
        let doomed = fenced_off(&self.current(), &files);
        self.delete_unless_held(doomed).await.map(drop)
    }

    /// The names and sizes in the `parts` folder.
    pub(super) async fn list_files(&self) -> Result<Vec<(String, u64)>> {
        let listing = self.store.objects.list(Some(&self.parts_folder()));
        let listing =
            listing.map_ok(|object| (object.location.filename().unwrap_or_default().to_owned(), object.size));
        listing.try_collect().await.map_err(store_error)
    }

    async fn fence(&self, below: u64) -> Result<bool> {
        let own = self.writers.clone();
        let fence = move |state: &TableState| {
            let own = own.lock();
            let alive = own.iter().filter(|(writer, first_epoch)| !state.is_fenced(*writer, *first_epoch));
            Ok(Some(TableChange::Fence { below, writers: alive.map(|(writer, _)| *writer).collect() }))
        };
        self.log.commit(fence).await
    }

    /// Returns the files that it deleted.
    async fn delete_unless_held(&self, mut files: HashSet<String>) -> Result<HashSet<String>> {
        let snapshots: Vec<_> = self.snapshots.lock().iter().filter_map(Weak::upgrade).collect();
        // A restored log may name a file again.
        for snapshot in snapshots.into_iter().chain([self.current()]) {
            let held = snapshot.files();
            files.retain(|file| !held.contains(file.as_str()));
        }
        self.store.delete(files.iter().map(|file| self.part_path(file)).collect()).await?;
        self.store.events.add(Event::CollectedParts, files.len() as u64);
        Ok(files)
    }
}

fn fenced_off(state: &TableState, files: &[&str]) -> HashSet<String> {
    unnamed(state, files).filter(|(_, is_fenced)| *is_fenced).map(|(file, _)| file.to_owned()).collect()
}

/// The writers' files that `state` does not refer to, each with whether its writer is fenced off.
fn unnamed<'a>(state: &'a TableState, files: &'a [&str]) -> impl Iterator<Item = (&'a str, bool)> {
    let live = state.files();
    files.iter().filter(move |file| !live.contains(**file)).filter_map(|file| {
        let (writer, first_epoch) = origin(file)?;
        Some((*file, state.is_fenced(writer, first_epoch)))
    })
}
