//! Gathers concurrent small inserts into one part for each partition, and one commit.
//!
//! - While one group is being written the next gathers, so an INSERT that is alone waits for nothing.
//! - Each INSERT keeps its own token and outcome. If its token turns out to be known, or its client gives up before the
//!   commit, the group is written again without it.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::memory::Consumer;
use hothouse_core::{ErrorCode, Event, Events, Metric, MetricGuard, Result, Settings, bail, err};
use hothouse_storage::table::Token;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, RwLock, oneshot};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::MergeTree;
use super::block::Block;
use super::insert::{Conditions, PendingInsert, commit_insert};
use super::transaction::Target;

/// This many inserts at once make a queue busy; see [`Pause`].
const BUSY_GROUP: usize = 4;
/// Only full groups are written side by side.
const MAX_GROUPS_IN_FLIGHT: usize = 8;
/// With this many full groups queued, every INSERT waits for its outcome.
const MAX_BACKLOG: u64 = 8;
/// Longer timeouts mean the same, and could overflow an `Instant`.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Default)]
pub(super) struct InsertQueue {
    state: Mutex<State>,
    /// Each INSERT holds a read lock until its outcome is known, so a write lock waits for them all.
    unfinished: Arc<RwLock<()>>,
}

#[derive(Default)]
struct State {
    waiting: Vec<Queued>,
    groups_in_flight: usize,
    /// Whether the last group to begin has an INSERT that is acknowledged already.
    writes_deferred: bool,
    pause: Option<Pause>,
    timer: Option<Instant>,
    /// The flushes that wait now. They make every INSERT due.
    flushes: usize,
}

/// After a busy group, the next waits for its clients to come back with their next rows. Otherwise they would split into
/// two groups that take turns, and each would wait for the other.
#[derive(Clone, Copy)]
struct Pause {
    /// Keeps parts from being made faster than they can be merged, however quick the store is.
    not_before: Instant,
    /// It ends with this many waiting inserts.
    expected: usize,
    /// Or else it ends here. Each new INSERT moves this on, up to `latest`.
    until: Instant,
    latest: Instant,
}

struct Queued {
    /// The first is for the queue's own table, and the others for those of its views.
    blocks: Vec<(Target, Block)>,
    bytes: u64,
    settings: Arc<Settings>,
    events: Events,
    /// The user and the statement.
    author: (String, Arc<str>),
    tokens: Vec<Arc<Token>>,
    due: Instant,
    /// `None` if it has been acknowledged already.
    reply: Option<oneshot::Sender<Result<bool>>>,
    abandoned: CancellationToken,
    _pending: (MetricGuard, OwnedRwLockReadGuard<()>),
}

impl PendingInsert {
    /// Returns false if it repeats an earlier INSERT.
    pub(super) async fn enqueue(self, tokens: Vec<Arc<Token>>, may_defer: bool) -> Result<bool> {
        let (bytes, context) = (self.unwritten_bytes(), &self.context);
        let blocks: Vec<_> = self.loads.into_iter().map(|load| (load.target, load.unwritten)).collect();
        let table = blocks[0].0.snapshot.table.clone();
        let (queue, settings) = (&table.insert_queue, &context.settings);
        let unfinished = queue.unfinished.clone().read_owned().await;
        let ((reply, outcome), abandoned) = (oneshot::channel(), CancellationToken::new());
        context.events.increment(Event::AsyncInsertQuery);
        let waits = {
            let mut state = queue.state.lock();
            let waits =
                settings.wait_for_async_insert || !may_defer || state.holds_groups(MAX_BACKLOG, settings);
            let due = Instant::now() + gathering_time(settings, may_defer);
            if let Some(pause) = &mut state.pause {
                pause.until = pause.until.max(Instant::now() + busy_timeouts(settings).0).min(pause.latest);
            }
            state.waiting.push(Queued {
                blocks,
                bytes,
                settings: settings.clone(),
                events: context.events.clone(),
                author: (context.user.clone(), context.statement.clone()),
                tokens,
                due,
                reply: waits.then_some(reply),
                abandoned: abandoned.clone(),
                _pending: (context.engine.metrics.track(Metric::PendingAsyncInsert), unfinished),
            });
            waits
        };
        table.write_due_inserts();
        if !waits {
            return Ok(true);
        }
        let _abandons = abandoned.drop_guard();
        let timeout = Some(settings.wait_for_async_insert_timeout).filter(|timeout| !timeout.is_zero());
        let outcome = tokio::time::timeout(timeout.unwrap_or(MAX_TIMEOUT).min(MAX_TIMEOUT), outcome);
        match context.cancellation.run_until_cancelled(outcome).await {
            Some(Ok(Ok(outcome))) => outcome,
            Some(Ok(Err(_))) => bail!(UnknownStatusOfInsert, "Writing the INSERT was interrupted"),
            Some(Err(_)) => bail!(
                TimeoutExceeded,
                "The INSERT waited for longer than wait_for_async_insert_timeout, and may or may not be stored"
            ),
            None => context.check_cancelled().and(Err(err!(QueryWasCancelled, "Query was cancelled"))),
        }
    }
}

/// The least and the most that inserts gather.
fn busy_timeouts(settings: &Settings) -> (Duration, Duration) {
    let max = match settings.is_changed("async_insert_busy_timeout_max_ms") {
        true => settings.async_insert_busy_timeout_max_ms,
        false => settings.async_insert_busy_timeout_ms,
    };
    let max = max.duration().min(MAX_TIMEOUT);
    (settings.async_insert_busy_timeout_min_ms.duration().min(max), max)
}

/// How long an INSERT waits for others, even if the queue is idle.
fn gathering_time(settings: &Settings, may_defer: bool) -> Duration {
    let (min, max) = busy_timeouts(settings);
    let is_asked_for =
        ["async_insert", "async_insert_busy_timeout_min_ms"].iter().any(|name| settings.is_changed(name));
    match (may_defer, settings.wait_for_async_insert && settings.async_insert_use_adaptive_busy_timeout) {
        (true, false) => max,
        (true, true) if is_asked_for => min,
        _ => Duration::ZERO,
    }
}

impl State {
    /// When the waiting inserts are to be written.
    fn due(&self) -> Option<Instant> {
        let due = self.waiting.iter().map(|insert| insert.due).min()?;
        Some(match self.pause {
            Some(pause) if self.waiting.len() < pause.expected => due.max(pause.until),
            Some(pause) => due.max(pause.not_before),
            None => due,
        })
    }

    fn end_group(&mut self, inserts: usize, began: Instant, settings: &Settings) {
        let ((min, max), expected) = (busy_timeouts(settings), inserts + self.waiting.len());
        // A client needs about as long to come back as the group took, since both wait for the store.
        let (until, latest) = (Instant::now() + began.elapsed().clamp(min, max), Instant::now() + max);
        self.pause =
            (expected >= BUSY_GROUP).then_some(Pause { not_before: began + min, expected, until, latest });
        self.groups_in_flight -= 1;
    }

    /// Whether what is waiting would fill this many groups.
    fn holds_groups(&self, groups: u64, settings: &Settings) -> bool {
        let bytes: u64 = self.waiting.iter().map(|insert| insert.bytes).sum();
        bytes / groups >= settings.async_insert_max_data_size
            || self.waiting.len() as u64 / groups >= settings.async_insert_max_query_number
    }

    /// The inserts to write now.
    fn next_group(&mut self, now: Instant) -> Option<Vec<Queued>> {
        let first = self.waiting.first()?;
        let (settings, target) = (first.settings.clone(), first.target().clone());
        let is_full = self.holds_groups(1, &settings);
        let may_begin = match self.groups_in_flight {
            0 => is_full || self.flushes > 0 || self.due().is_some_and(|due| due <= now),
            // Inserts that were acknowledged one after the other must be committed in that order.
            busy => {
                is_full
                    && busy < MAX_GROUPS_IN_FLIGHT
                    && !self.writes_deferred
                    && self.waiting.iter().all(|insert| insert.reply.is_some())
            }
        };
        if !may_begin {
            return None;
        }
        let is_alike = |insert: &&Queued| {
            insert.target().is_like(&target)
                && insert.settings.optimize_on_insert == settings.optimize_on_insert
        };
        let (alike, mut tokens, mut bytes) =
            (self.waiting.iter().take_while(is_alike).count(), HashSet::new(), 0);
        let joins = |insert: &mut Queued| {
            let fits = bytes < settings.async_insert_max_data_size.max(1);
            bytes += insert.bytes;
            fits && insert.tokens.iter().all(|token| tokens.insert(token.hash.clone()))
        };
        let group: Vec<_> = self.waiting.extract_if(..alike, joins).collect();
        self.writes_deferred = group.iter().any(|insert| insert.reply.is_none());
        self.groups_in_flight += 1;
        Some(group)
    }
}

impl MergeTree {
    /// Returns once every INSERT that is queued now has its outcome.
    pub async fn flush_inserts(self: &Arc<Self>) {
        let table = self.clone();
        // In a task, since the count must come down even if the caller stops waiting.
        let flush = async move {
            table.insert_queue.state.lock().flushes += 1;
            table.write_due_inserts();
            drop(table.insert_queue.unfinished.write().await);
            table.insert_queue.state.lock().flushes -= 1;
        };
        let _ = tokio::spawn(flush).await;
    }

    /// Begins to write what is due, and sees to it that it is called again for the rest.
    fn write_due_inserts(self: &Arc<Self>) {
        let (mut state, now) = (self.insert_queue.state.lock(), Instant::now());
        while let Some(group) = state.next_group(now) {
            let (table, inserts, settings) = (self.clone(), group.len(), group[0].settings.clone());
            tokio::spawn(async move {
                // In a task of its own, a panic fails this group and leaves the queue working.
                let _ = tokio::spawn(table.clone().write_group(group)).await;
                table.insert_queue.state.lock().end_group(inserts, now, &settings);
                table.write_due_inserts();
            });
        }
        let due = state.due().filter(|_| state.groups_in_flight == 0);
        if let Some(due) = due.filter(|due| state.timer.is_none_or(|timer| timer <= now || *due < timer)) {
            state.timer = Some(due);
            let table = Arc::downgrade(self);
            tokio::spawn(async move {
                tokio::time::sleep_until(due).await;
                table.upgrade().inspect(|table| table.write_due_inserts());
            });
        }
    }

    async fn write_group(self: Arc<Self>, group: Vec<Queued>) {
        let mut groups = vec![group];
        while let Some(mut group) = groups.pop() {
            let state = self.stored.current();
            group.retain(|insert| !insert.abandoned.is_cancelled());
            for duplicate in
                group.extract_if(.., |insert| insert.tokens.iter().any(|token| state.has_token(&token.hash)))
            {
                duplicate.events.increment(Event::DuplicatedInsertedBlocks);
                duplicate.finish(Ok(false));
            }
            if group.is_empty() {
                continue;
            }
            match self.store_group(&group).await {
                Ok(false) => groups.push(group),
                Err(error) if group.len() > 1 && !is_fault_of_the_store(error.code()) => {
                    groups.extend(group.into_iter().rev().map(|insert| vec![insert]));
                }
                outcome => group.into_iter().for_each(|insert| insert.finish(outcome.clone())),
            }
        }
    }

    /// The group's requests count as those of its first INSERT, whose settings for the caches apply.
    async fn store_group(self: &Arc<Self>, group: &[Queued]) -> Result<bool> {
        let Queued { settings, events, author, .. } = &group[0];
        let mut context =
            self.scheduler.context(Consumer::Query).ok_or_else(|| err!(Aborted, "The server has stopped"))?;
        (context.settings, context.events) = (settings.clone(), events.clone());
        (context.user, context.statement) = author.clone();
        // Each INSERT has passed its own limit.
        Arc::make_mut(&mut context.settings).max_partitions_per_insert_block = 0;
        let mut all = PendingInsert::new(&context, None);
        for (target, block) in group.iter().flat_map(|insert| &insert.blocks) {
            let position = all.position(target);
            all.loads[position].unwritten.append(block.clone());
        }
        let conditions = Conditions {
            tokens: group.iter().flat_map(|insert| insert.tokens.clone()).collect(),
            waiters: group.iter().map(|insert| insert.abandoned.clone()).collect(),
        };
        context.events.increment(Event::AsyncInsertFlush);
        let work = async {
            // Reading other servers' commits during the upload spares the commit most of its lost races.
            let table = self.clone();
            let _poll = (group.len() >= BUSY_GROUP).then(|| {
                AbortOnDropHandle::new(tokio::spawn(async move { table.snapshot(Duration::ZERO).await }))
            });
            commit_insert(&context, all.write_all(true).await?, conditions).await
        };
        context.memory.track(work).await
    }
}

impl Queued {
    fn target(&self) -> &Target {
        &self.blocks[0].0
    }

    fn finish(self, outcome: Result<bool>) {
        let table = self.target().snapshot.table.id;
        self.events.add(Event::FailedAsyncInsertQuery, outcome.is_err().into());
        match (self.reply, outcome) {
            (Some(reply), outcome) => drop(reply.send(outcome)),
            (None, Err(error)) => {
                tracing::error!("An INSERT into table {table} failed after it was acknowledged: {error}");
            }
            (None, Ok(_)) => {}
        }
    }
}

/// Whether the inserts of a group would meet the same error one by one.
fn is_fault_of_the_store(code: ErrorCode) -> bool {
    use ErrorCode::*;
    matches!(
        code,
        UnknownStatusOfInsert
            | S3Error
            | AzureBlobStorageError
            | TableIsReadOnly
            | CorruptedData
            | UnknownFormatVersion
    )
}
