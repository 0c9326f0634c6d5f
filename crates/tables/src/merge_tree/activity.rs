//! The merges and mutations that run on this server. Background merges keep off their parts.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use futures::{StreamExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_planner::QueryContext;
use hothouse_storage::table::{BlockRange, Part};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ActivityKind {
    Merge,
    Mutation,
    /// A statement is going to replace these parts, and is not working on them now.
    Reservation,
}

/// It lasts until it is dropped.
#[derive(Debug)]
pub struct Activity {
    pub kind: ActivityKind,
    /// Neighbours in one partition.
    pub sources: Vec<Arc<Part>>,
    pub blocks: BlockRange,
    pub started_at: SystemTime,
    pub rows_read: AtomicU64,
    ended: CancellationToken,
}

#[derive(Debug, Default)]
pub struct Activities(Mutex<Vec<Weak<Activity>>>);

impl Activities {
    pub fn running(&self) -> Vec<Arc<Activity>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn begin(
        &self,
        context: &QueryContext,
        kind: ActivityKind,
        sources: &[Arc<Part>],
    ) -> Arc<Activity> {
        let activity = Arc::new(Activity {
            kind,
            sources: sources.to_vec(),
            blocks: BlockRange::of(sources),
            started_at: context.engine.clock.now(),
            rows_read: AtomicU64::new(0),
            ended: CancellationToken::new(),
        });
        let mut running = self.0.lock();
        running.retain(|other| other.strong_count() > 0);
        running.push(Arc::downgrade(&activity));
        activity
    }

    /// Waits for the merges that run now and have such a source.
    pub(super) async fn wait_for_merges(&self, is_concerned: impl Fn(&Part) -> bool) {
        let merges = self.running().into_iter().filter(|activity| activity.kind == ActivityKind::Merge);
        let merges = merges.filter(|merge| merge.sources.iter().any(|part| is_concerned(part)));
        let ends: Vec<_> = merges.map(|merge| merge.ended.clone()).collect();
        for ended in ends {
            ended.cancelled().await;
        }
    }
}

impl Activity {
    pub(super) fn count(self: &Arc<Self>, rows: Batches) -> Batches {
        let activity = self.clone();
        rows.inspect_ok(move |batch| {
            activity.rows_read.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        })
        .boxed()
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        self.ended.cancel();
    }
}
