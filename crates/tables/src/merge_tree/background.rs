//! When a table's merges and garbage collection run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::MergeTree;
use crate::scheduler::Job;

/// Lets a burst of inserts be merged once.
const MERGE_DELAY: Duration = Duration::from_millis(500);

/// The jobs of one table.
#[derive(Debug, Default)]
pub struct TableJobs {
    merging: Arc<Job>,
    collecting: Arc<Job>,
    was_opened: AtomicBool,
}

impl MergeTree {
    /// Schedules a garbage collection on first open, since a crashed server may have left files behind.
    pub fn on_open(self: &Arc<Self>) {
        if !self.jobs.was_opened.swap(true, Ordering::Relaxed) {
            self.request_collection();
        }
    }

    /// A write may leave garbage, and parts to merge.
    pub fn on_write(self: &Arc<Self>) {
        self.request_collection();
        let weak = Arc::downgrade(self);
        let merge = move |context| {
            let table = weak.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                table.merge_all_due(&context).await.map(|()| false)
            }
        };
        self.jobs.merging.request(&self.scheduler, || MERGE_DELAY, merge);
    }

    pub(super) fn request_collection(self: &Arc<Self>) {
        let (waiting, working) = (Arc::downgrade(self), Arc::downgrade(self));
        let delay = move || waiting.upgrade().map_or(Duration::ZERO, |table| table.grace());
        self.jobs.collecting.request(&self.scheduler, delay, move |_| {
            let table = working.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                table.stored.collect(table.grace()).await
            }
        });
    }
}
