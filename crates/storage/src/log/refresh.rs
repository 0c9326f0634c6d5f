//! Brings this server's view of a log up to date, and notices missing and damaged files on the way.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, try_join_all};
use hothouse_core::{Error, Event, Result, err};
use tokio::time::Instant;

use super::{CHECKPOINT_INTERVAL, Log, Look, RETENTION, Snapshot, State};
use crate::damage::{is_damage, is_unreadable};

/// Only a listing tells the end of the log from a gap. Readers ask for one this often, and writers that often.
const READERS_LISTING_AGE: Duration = Duration::from_secs(60);
const WRITERS_LISTING_AGE: Duration = Duration::from_secs(1);
/// For this long after it met another server's entry, a poll asks for that many at once, to save a round trip.
const BUSY_TIME: Duration = Duration::from_secs(2);
const BUSY_WIDTH: u64 = 3;

/// A refresh that goes on when its callers stop waiting, and when it began.
pub(super) type BackgroundPoll = (Shared<BoxFuture<'static, Result<()>>>, Instant);

impl<S: State> Log<S> {
    /// A state with every commit that is older than `max_age`. While nothing changes, that costs one
    /// request in each `max_age`, however many callers there are.
    ///
    /// While the store is away, it is the last state that this server knew, unless `max_age` is zero.
    pub async fn refresh(self: &Arc<Self>, max_age: Duration) -> Result<Snapshot<S>> {
        let (asked, store) = (self.looks.load(Ordering::SeqCst), &self.files.store);
        let deadline = |started| store.contact.deadline(started, store.clock.now());
        loop {
            if let Some(snapshot) = self.fresh(asked, max_age, Duration::MAX) {
                return Ok(snapshot);
            }
            let Some(confirmed) = self.view().1.filter(|_| !max_age.is_zero()) else {
                return self.poll(max_age, READERS_LISTING_AGE).await;
            };
            let (poll, started) = self.background_poll(max_age);
            let cause = match tokio::time::timeout_at(deadline(started), poll).await {
                Ok(Err(error)) if is_unreadable(&error) => return Err(error),
                Ok(Err(error)) => error.message().to_owned(),
                Err(_) if deadline(started) <= Instant::now() => "no reply".to_owned(),
                _ => continue,
            };
            self.files.store.events.increment(Event::StaleSnapshotReads);
            if store.contact.on_stale_read(confirmed.started, store.clock.now()) {
                tracing::warn!(
                    "Disk {} is away, so queries use a snapshot of {} that is {:.1} seconds old: {cause}",
                    self.files.store.name,
                    self.files.prefix,
                    self.age(confirmed.started).as_secs_f64()
                );
            }
            return Ok(self.current());
        }
    }

    /// A state to commit on: a recent one, with no gap after it.
    pub async fn refresh_for_commit(&self) -> Result<Snapshot<S>> {
        self.poll(RETENTION / 4, WRITERS_LISTING_AGE).await
    }

    /// The newest state, with no gap after it.
    pub async fn refresh_to_end(&self) -> Result<Snapshot<S>> {
        self.poll(Duration::ZERO, Duration::ZERO).await
    }

    fn background_poll(self: &Arc<Self>, max_age: Duration) -> BackgroundPoll {
        let start = || {
            let log = self.clone();
            let task = tokio::spawn(async move {
                let outcome = log.poll(max_age, READERS_LISTING_AGE).await;
                *log.background_poll.lock() = None;
                outcome.map(drop)
            });
            let outcome =
                task.map(|outcome| outcome.map_err(|error| err!(Aborted, "A poll stopped: {error}"))?);
            (outcome.boxed().shared(), Instant::now())
        };
        self.background_poll.lock().get_or_insert_with(start).clone()
    }

    /// The view, if it was confirmed and listed after the look `asked` or within these ages.
    fn fresh(&self, asked: u64, max_age: Duration, listing_age: Duration) -> Option<Snapshot<S>> {
        let view = self.view.lock();
        let is_fresh = |look: Option<Look>, max_age| {
            look.is_some_and(|look| look.number > asked || self.age(look.started) < max_age)
        };
        (is_fresh(view.confirmed, max_age) && is_fresh(view.listed, listing_age))
            .then(|| view.snapshot.clone())
    }

    pub(super) async fn poll(&self, max_age: Duration, listing_age: Duration) -> Result<Snapshot<S>> {
        let asked = self.looks.load(Ordering::SeqCst);
        if let Some(snapshot) = self.fresh(asked, max_age, listing_age) {
            return Ok(snapshot);
        }
        let _turn = self.refreshing.lock().await;
        if let Some(snapshot) = self.fresh(asked, max_age, listing_age) {
            return Ok(snapshot);
        }
        let listed = self.view.lock().listed;
        self.catch_up(self.is_busy(), listed.is_none_or(|look| self.age(look.started) >= listing_age)).await
    }

    /// Whether other servers are committing now.
    pub(super) fn is_busy(&self) -> bool {
        self.view.lock().others_seen.is_some_and(|look| self.age(look.started) < BUSY_TIME)
    }

    /// Reads up to the newest entry.
    pub(super) async fn catch_up(&self, expects_entries: bool, lists: bool) -> Result<Snapshot<S>> {
        let mut is_first_attempt = true;
        loop {
            match self.read_to_end(if expects_entries { BUSY_WIDTH } else { 1 }, lists).await {
                Err(error) if is_unreadable(&error) => {
                    // Nothing may rely on the view now. The next attempt begins at the newest checkpoint, which
                    // may lie past the damage.
                    self.view.lock().confirmed = None;
                    if !std::mem::take(&mut is_first_attempt) {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }

    async fn read_to_end(&self, mut width: u64, mut lists: bool) -> Result<Snapshot<S>> {
        let (mut snapshot, mut basis) = self.view();
        let (first_version, mut read_in_a_row) = (snapshot.version, 0);
        // The greatest number that is known to have been committed.
        let (mut end, mut listed, mut bad_checkpoint) = (0, None, None);
        loop {
            if !self.is_reliable(basis) || read_in_a_row > 2 * CHECKPOINT_INTERVAL {
                (basis, read_in_a_row, lists) = (Some(self.look()), 0, lists || listed.is_none());
                bad_checkpoint = self.skip_to_checkpoint(&mut snapshot).await?;
                end = end.max(bad_checkpoint.as_ref().map_or(0, |(version, _)| *version));
            }
            let (look, version, earlier_end) = (self.look(), snapshot.version, end);
            let reading = try_join_all(
                (version + 1..=version + width).map(|number| self.files.read_entry::<S>(number)),
            );
            let listing =
                async { if lists { self.files.entries_after(version).await } else { Ok(Vec::new()) } };
            let (entries, numbers) = tokio::try_join!(reading, listing)?;
            if !self.is_reliable(basis) {
                continue;
            }
            listed = std::mem::take(&mut lists).then_some(look).or(listed);
            let read = entries.iter().rposition(Option::is_some).map(|last| version + 1 + last as u64);
            end = numbers.into_iter().chain(read).fold(end, u64::max);
            for entry in entries.into_iter().map_while(|entry| entry) {
                entry.apply_to(Arc::make_mut(&mut snapshot.state));
                snapshot.version += 1;
            }
            if snapshot.version == version + width {
                read_in_a_row += width;
                width = (width * 4).min(CHECKPOINT_INTERVAL);
            } else if snapshot.version >= end {
                let mut view = self.view.lock();
                view.listed = listed.or(view.listed);
                if first_version > 0 && snapshot.version > view.snapshot.version.max(view.last_put) {
                    view.others_seen = Some(look);
                }
                return Ok(view.publish(snapshot, look));
            } else if snapshot.version < earlier_end {
                // A later entry was there before this one was asked for, so it is not merely late.
                let cause = bad_checkpoint.filter(|(version, _)| *version > snapshot.version);
                return Err(cause
                    .map_or_else(|| self.files.lost_entry(snapshot.version + 1, end), |(_, error)| error));
            }
        }
    }

    /// Moves `snapshot` on to the newest checkpoint that can be read. Returns a newer one that is damaged.
    pub(super) async fn skip_to_checkpoint(
        &self,
        snapshot: &mut Snapshot<S>,
    ) -> Result<Option<(u64, Error)>> {
        let (mut versions, mut missing, mut damaged) = (self.files.checkpoints().await?, None, None);
        while let Some(version) = versions.pop().filter(|version| *version > snapshot.version) {
            let error = match self.files.read_checkpoint(version).await {
                Ok(Some(state)) => {
                    *snapshot = Snapshot { version, state: Arc::new(state) };
                    break;
                }
                Ok(None) if missing.is_some_and(|missing| missing >= version) => {
                    self.files.lost_checkpoint(version)
                }
                // A newer one has just replaced it.
                Ok(None) => {
                    (versions, missing) = (self.files.checkpoints().await?, Some(version));
                    continue;
                }
                Err(error) if is_damage(&error) => error,
                Err(error) => return Err(error),
            };
            tracing::warn!("Passing over a checkpoint: {}", error.message());
            damaged.get_or_insert((version, error));
        }
        Ok(damaged)
    }
}
