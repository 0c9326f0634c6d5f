//! Writes entries. One task for each log does so, which batches commits and outlives their callers.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Event, Result, bail, err};
use tokio::sync::oneshot;

use super::files::Rivalry;
use super::record::Record;
use super::{ANCHOR_INTERVAL, CHECKPOINT_INTERVAL, Log, Look, Snapshot, State};

const MAX_LOST_RACES: usize = 1000;

type Prepare<S> = Box<dyn FnMut(&S) -> Result<Option<<S as State>::Change>> + Send>;
type Reply = oneshot::Sender<Result<bool>>;

pub(super) struct Queue<S: State> {
    waiting: Vec<(Prepare<S>, Reply)>,
    has_writer: bool,
}

impl<S: State> Default for Queue<S> {
    fn default() -> Self {
        Self { waiting: Vec::new(), has_writer: false }
    }
}

impl<S: State> Log<S> {
    /// Commits the change that `prepare` makes of the newest state, and says whether there was one.
    /// `prepare` runs again after each lost race, and only its last answer counts, error or not.
    ///
    /// If the caller stops waiting, the change is made only if its put has begun.
    ///
    /// Error 319 means that the change may or may not have been made; any other, that it was not.
    pub async fn commit(
        self: &Arc<Self>,
        prepare: impl FnMut(&S) -> Result<Option<S::Change>> + Send + 'static,
    ) -> Result<bool> {
        self.files.store.check_writable().await?;
        let (reply, outcome) = oneshot::channel();
        let needs_writer = {
            let mut queue = self.queue.lock();
            queue.waiting.push((Box::new(prepare), reply));
            !std::mem::replace(&mut queue.has_writer, true)
        };
        if needs_writer {
            tokio::spawn(self.clone().drain_queue());
        }
        outcome.await.map_err(|_| err!(UnknownStatusOfInsert, "The commit was interrupted"))?
    }

    async fn drain_queue(self: Arc<Self>) {
        loop {
            let batch = {
                let mut queue = self.queue.lock();
                queue.has_writer = !queue.waiting.is_empty();
                std::mem::take(&mut queue.waiting)
            };
            if batch.is_empty() {
                return;
            }
            // In a task of its own, a panic fails this batch and leaves the queue working.
            let _ = tokio::spawn(self.clone().serve(batch)).await;
        }
    }

    async fn serve(self: Arc<Self>, mut batch: Vec<(Prepare<S>, Reply)>) {
        let outcomes = self.write(&mut batch).await.unwrap_or_else(|error| vec![Err(error); batch.len()]);
        for ((_, reply), outcome) in batch.into_iter().zip(outcomes) {
            let _ = reply.send(outcome);
        }
    }

    async fn write(&self, batch: &mut [(Prepare<S>, Reply)]) -> Result<Vec<Result<bool>>> {
        self.refresh_for_commit().await?;
        let mut is_confirmed = false;
        for _ in 0..MAX_LOST_RACES {
            let (Snapshot { version, mut state }, basis) = self.view();
            if basis.is_none() {
                // A poll has just met damage.
                self.refresh_for_commit().await?;
                continue;
            }
            let mut changes = Vec::new();
            let mut prepare_one = |(prepare, reply): &mut (Prepare<S>, Reply)| {
                if reply.is_closed() {
                    return Ok(false);
                }
                let Some(change) = prepare(&state)? else { return Ok(false) };
                Arc::make_mut(&mut state).apply(&change);
                changes.push(change);
                Ok(true)
            };
            let outcomes = batch.iter_mut().map(&mut prepare_one).collect();
            if changes.is_empty() {
                // Nothing is written, so no conditional put proves that these outcomes came from the newest
                // state.
                if is_confirmed || self.poll(Duration::ZERO, Duration::MAX).await?.version == version {
                    return Ok(outcomes);
                }
            } else if self.append(Snapshot { version: version + 1, state }, changes, basis).await? {
                return Ok(outcomes);
            } else {
                self.files.store.events.increment(Event::LogCommitConflicts);
                if self.current().version == version {
                    self.catch_up(true, false).await?;
                }
            }
            is_confirmed = true;
        }
        bail!(TimeoutExceeded, "A commit lost {MAX_LOST_RACES} races with other servers in a row")
    }

    /// False if another server took the number.
    async fn append(&self, next: Snapshot<S>, changes: Vec<S::Change>, basis: Option<Look>) -> Result<bool> {
        let look = self.look();
        let (is_busy, is_contested) = (self.is_busy(), {
            let mut view = self.view.lock();
            view.last_put = next.version;
            view.others_seen.is_some()
        });
        let rivalry = if is_busy {
            Rivalry::Now
        } else if is_contested {
            Rivalry::Earlier
        } else {
            Rivalry::None
        };
        let catch_up = || async { drop(self.catch_up(true, false).await) };
        let entry = Record::entry(changes, &*next.state);
        let has_won = self.files.create_entry(next.version, entry, rivalry, catch_up).await?;
        if !self.is_reliable(basis) {
            self.check_not_recreated(next.version).await?;
        }
        if !has_won {
            self.view.lock().others_seen = Some(look);
            return Ok(false);
        }
        self.files.store.events.increment(Event::LogCommits);
        self.view.lock().publish(next.clone(), look);
        if next.version.is_multiple_of(CHECKPOINT_INTERVAL) {
            // A failed checkpoint does not fail the commit. Writing it also gives other servers a turn to
            // commit.
            if let Err(error) = self.checkpoint(&next).await {
                tracing::warn!("Cannot write a checkpoint of {}: {error}", self.files.prefix);
            }
        }
        Ok(true)
    }

    /// After a long stall, a number may have been free only because its entry had been deleted.
    async fn check_not_recreated(&self, version: u64) -> Result<()> {
        let is_past = |checkpoint: &u64| checkpoint.is_multiple_of(ANCHOR_INTERVAL) && *checkpoint >= version;
        match self.files.checkpoints().await {
            Ok(checkpoints) if !checkpoints.iter().any(is_past) => Ok(()),
            _ => bail!(UnknownStatusOfInsert, "The commit stalled for so long that it may or may not count"),
        }
    }

    async fn checkpoint(&self, snapshot: &Snapshot<S>) -> Result<()> {
        self.files.write_checkpoint(snapshot.version, &*snapshot.state).await?;
        let previous = snapshot.version - CHECKPOINT_INTERVAL;
        if previous.is_multiple_of(ANCHOR_INTERVAL) {
            Ok(())
        } else {
            self.files.delete_checkpoint(previous).await
        }
    }
}
