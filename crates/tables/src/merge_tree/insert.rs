//! One INSERT: gathers rows into blocks, for one table or for several, and commits them all at once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesOrdered;
use hothouse_context::Batches;
use hothouse_core::memory;
use hothouse_core::{Event, Result, bail, err};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, Replacement, TableChange, TableState, Token, short_hash};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::block::Block;
use super::deduplication::{self, Deduplication};
use super::part_file::PartWriter;
use super::transaction::{self, Decision, Target, Written};
use super::{MAX_ATTEMPTS, Snapshot};

/// The rows of an INSERT so far. Nothing is stored unless it is committed.
pub struct PendingInsert {
    pub(super) context: QueryContext,
    /// The first is the table that decides the commit, and remembers the tokens.
    pub(super) loads: Vec<Load>,
    pub(super) deduplication: Deduplication,
    writing: FuturesOrdered<BlockWrite>,
}

/// Gives the position of a block's load, and its parts.
type BlockWrite = AbortOnDropHandle<Result<(usize, Vec<Arc<Part>>)>>;

/// The rows for one table.
pub(super) struct Load {
    pub target: Target,
    pub unwritten: Block,
    written: Option<Written>,
}

/// What the commit of one INSERT, or of several that were gathered, depends on.
#[derive(Clone, Default)]
pub(super) struct Conditions {
    /// None of these may have been seen.
    pub tokens: Vec<Arc<Token>>,
    /// None of these may be cancelled.
    pub waiters: Vec<CancellationToken>,
}

impl PendingInsert {
    /// `coordinator` need not get any rows.
    pub fn new(context: &QueryContext, coordinator: Option<Target>) -> Self {
        let (loads, deduplication) = (Vec::new(), Deduplication::default());
        let mut insert =
            Self { context: context.clone(), loads, deduplication, writing: FuturesOrdered::new() };
        coordinator.inspect(|target| _ = insert.position(target));
        insert
    }

    pub(super) fn position(&mut self, target: &Target) -> usize {
        self.loads.iter().position(|load| load.target.is_like(target)).unwrap_or_else(|| {
            self.loads.push(Load { target: target.clone(), unwritten: Block::default(), written: None });
            self.loads.len() - 1
        })
    }

    /// Makes the commit depend on an `insert_deduplication_token`. Returns false if that is known already.
    pub fn use_token(&mut self, token: &str) -> bool {
        self.is_new(short_hash(token.as_bytes()))
    }

    /// The same for the rows of a block, if the first table deduplicates blocks.
    pub fn use_rows(&mut self, block: &Block) -> Result<bool> {
        let spec = self
            .loads
            .first()
            .map(|load| &load.target.snapshot.spec)
            .filter(|spec| spec.deduplicates_blocks());
        let Some(spec) = spec.filter(|spec| deduplication::window(spec) > 0) else { return Ok(true) };
        self.deduplication.at =
            spec.is_replicated().then(|| self.context.engine.clock.since_epoch().as_secs());
        Ok(self.is_new(deduplication::hash_of(block)?))
    }

    fn is_new(&mut self, hash: String) -> bool {
        let Some(coordinator) = self.loads.first() else { return true };
        if coordinator.target.snapshot.state.has_token(&hash) {
            self.context.events.increment(Event::DuplicatedInsertedBlocks);
            return false;
        }
        self.deduplication.hashes.push(hash);
        true
    }

    /// `block` has the target's stored columns. It is written once enough rows are waiting.
    pub async fn add(&mut self, target: &Target, block: Block) -> Result<()> {
        let position = self.position(target);
        let load = &mut self.loads[position];
        if load.written.is_none() && load.unwritten.batches.is_empty() {
            target.snapshot.refuse_if_crowded(&self.context)?;
        }
        load.unwritten.append(block);
        let (max_rows, max_bytes) = Block::limits(&self.context);
        if load.unwritten.rows() >= max_rows {
            self.write(position).await?;
        }
        while self.unwritten_bytes() >= max_bytes.max(1) {
            let largest = (0..self.loads.len()).max_by_key(|position| self.loads[*position].unwritten.bytes);
            self.write(largest.unwrap_or(position)).await?;
        }
        self.collect_parts(Block::in_flight(&self.context) - 1).await
    }

    pub(super) fn unwritten_bytes(&self) -> u64 {
        self.loads.iter().map(|load| load.unwritten.bytes).sum()
    }

    /// Begins to write what waits for one table.
    async fn write(&mut self, position: usize) -> Result<()> {
        let load = &mut self.loads[position];
        let writer = load.writer(&self.context).await?;
        let (snapshot, block) = (load.target.snapshot.clone(), std::mem::take(&mut load.unwritten));
        let work = async move { snapshot.write_block(&writer, block).await.map(|parts| (position, parts)) };
        self.writing.push_back(AbortOnDropHandle::new(memory::spawn(work)));
        Ok(())
    }

    /// Waits until at most `left` blocks are being written.
    async fn collect_parts(&mut self, left: usize) -> Result<()> {
        while self.writing.len() > left {
            let Some(outcome) = self.writing.next().await else { break };
            let (position, parts) =
                outcome.map_err(|error| err!(LogicalError, "Writing a part failed: {error}"))??;
            if let Some(written) = &mut self.loads[position].written {
                written.parts.extend(parts);
            }
        }
        Ok(())
    }

    /// Writes the rest, for all tables at once. A table without rows is left out, unless it decides the commit.
    pub(super) async fn write_all(&mut self, has_coordinator: bool) -> Result<Vec<Written>> {
        let is_needed = |position: usize, load: &Load| {
            !load.unwritten.batches.is_empty() || (position == 0 && has_coordinator)
        };
        let needed: Vec<_> =
            self.loads.iter_mut().enumerate().filter(|(position, load)| is_needed(*position, load)).collect();
        let context = &self.context;
        let opening: Vec<_> = needed
            .into_iter()
            .map(|(position, load)| async move { load.writer(context).await.map(|_| position) })
            .collect();
        for position in try_join_all(opening).await? {
            self.write(position).await?;
        }
        self.collect_parts(0).await?;
        Ok(self.loads.iter_mut().filter_map(|load| load.written.take()).collect())
    }

    /// Returns false, and stores nothing, if the INSERT repeats an earlier one. `before_commit` may still refuse the rows, as
    /// when a table was dropped. Only with `may_defer` can this return before they are stored, if the settings ask for that.
    pub async fn commit(
        mut self,
        may_defer: bool,
        before_commit: impl Future<Output = Result<()>>,
    ) -> Result<bool> {
        let (context, is_unwritten) =
            (self.context.clone(), self.loads.iter().all(|load| load.written.is_none()));
        let settings = &context.settings;
        if is_unwritten && self.loads.iter().all(|load| load.unwritten.batches.is_empty()) {
            return Ok(true);
        } else if is_unwritten
            && settings.async_insert
            && self.unwritten_bytes() <= settings.async_insert_max_data_size
        {
            let mut partitions = Vec::new();
            for Load { target, unwritten, .. } in &self.loads {
                partitions.push(target.snapshot.partitions_of(&context, unwritten).await?);
            }
            let tokens = self.deduplication.tokens(partitions.swap_remove(0));
            before_commit.await?;
            return self.enqueue(tokens, may_defer).await;
        }
        let written = self.write_all(true).await?;
        let partitions: BTreeSet<_> =
            written.iter().take(1).flat_map(|own| &own.parts).map(|part| part.partition_id.clone()).collect();
        let conditions = Conditions { tokens: self.deduplication.tokens(partitions), waiters: Vec::new() };
        before_commit.await?;
        let is_new = commit_insert(&context, written, conditions).await?;
        context.events.add(Event::DuplicatedInsertedBlocks, (!is_new).into());
        Ok(is_new)
    }

    /// Commits the rows together with what `entry` makes of the first table's state, or neither. With `replaces`, that table
    /// loses the rows that it had.
    pub async fn commit_with(
        mut self,
        replaces: bool,
        entry: impl Fn(&TableState) -> Option<TableChange> + Send + Sync + 'static,
    ) -> Result<bool> {
        let written = self.write_all(true).await?;
        let decide = move |state: &TableState, added| {
            let parts = Replacement::new(if replaces { &state.parts } else { &[] }, added);
            Ok(entry(state)
                .map_or(Vec::new(), |entry| vec![TableChange::Alter { schema: None, parts }, entry]))
        };
        commit_written(&self.context, written, Arc::new(decide)).await
    }
}

impl Load {
    async fn writer(&mut self, context: &QueryContext) -> Result<PartWriter> {
        if let Some(written) = &self.written {
            return Ok(written.writer.clone());
        }
        self.target.snapshot.delay_if_crowded(context).await;
        let writer = PartWriter::new(context, &self.target.snapshot.table).await?;
        self.written =
            Some(Written { target: self.target.clone(), writer: writer.clone(), parts: Vec::new() });
        Ok(writer)
    }
}

/// Returns false, and commits nothing, unless the conditions hold.
pub(super) async fn commit_insert(
    context: &QueryContext,
    written: Vec<Written>,
    conditions: Conditions,
) -> Result<bool> {
    let Some(spec) = written.first().map(|coordinator| coordinator.target.snapshot.spec.clone()) else {
        return Ok(true);
    };
    let decide = move |state: &TableState, parts: Vec<Arc<Part>>| {
        let Conditions { tokens, waiters } = &conditions;
        let known = tokens.iter().filter(|token| state.has_token(&token.hash)).count();
        if waiters.is_empty() && (1..tokens.len()).contains(&known) {
            bail!(
                Aborted,
                "Another INSERT has just stored some of the same blocks. Nothing was stored, so it is safe to retry"
            );
        } else if known > 0 || waiters.iter().any(|own| own.is_cancelled()) {
            return Ok(Vec::new());
        }
        let insert =
            TableChange::Insert { parts, tokens: tokens.clone(), token_window: deduplication::window(&spec) };
        Ok([insert].into_iter().chain(deduplication::expiry(&spec, state, tokens)).collect())
    };
    commit_written(context, written, Arc::new(decide)).await
}

/// Commits, whatever ALTERs and POPULATEs have overtaken the statement.
pub(super) async fn commit_written(
    context: &QueryContext,
    mut written: Vec<Written>,
    decide: Decision,
) -> Result<bool> {
    for _ in 0..MAX_ATTEMPTS {
        context.check_cancelled()?;
        match transaction::commit(&written, decide.clone()).await {
            Err(error) if transaction::is_outdated(&error) => transaction::convert_all(&mut written).await?,
            outcome => return outcome,
        }
        let mut late = PendingInsert::new(context, None);
        for Written { target, parts, .. } in &mut written {
            let (snapshot, views) = (&target.snapshot, target.missed_views(&target.snapshot.state));
            let Some(tables) = snapshot.table.peers.upgrade().filter(|_| !views.is_empty()) else { continue };
            // The view takes the rows as they are stored, just as its POPULATE would have.
            for part in parts.iter() {
                tables
                    .feed_views(
                        context,
                        &mut late,
                        snapshot,
                        &views,
                        snapshot.read_whole(context, part, 1).await?,
                    )
                    .await?;
            }
            target.known_views.get_or_insert_default().extend(views);
        }
        written.extend(late.write_all(false).await?);
    }
    bail!(CannotAssignAlter, "Other statements kept altering the table; nothing was stored")
}

impl Snapshot {
    /// Writes `rows` as new parts, which are not committed.
    pub(super) async fn write_parts(&self, writer: &PartWriter, mut rows: Batches) -> Result<Vec<Arc<Part>>> {
        let (mut parts, mut has_more) = (Vec::new(), true);
        while has_more {
            let block;
            (block, has_more) = Block::gather(&writer.context, &mut rows).await?;
            parts.extend(self.write_block(writer, block).await?);
        }
        Ok(parts)
    }

    /// The partition with the most parts, if it has at least `threshold`. Merges are then asked for, since this server
    /// may not have written to the table yet.
    fn crowded_partition(&self, threshold: u64) -> Option<(u64, String)> {
        let state = self.table.stored.current();
        let parts = state
            .partitions()
            .max_by_key(|parts| parts.len())
            .filter(|parts| parts.len() as u64 >= threshold)?;
        self.table.on_write();
        Some((parts.len() as u64, parts[0].partition_id.clone()))
    }

    fn refuse_if_crowded(&self, context: &QueryContext) -> Result<()> {
        let Some((count, id)) = self.crowded_partition(self.spec.settings.parts_to_throw_insert) else {
            return Ok(());
        };
        context.events.increment(Event::RejectedInserts);
        bail!(
            TooManyParts,
            "Too many parts ({count}) in partition {id}: merges are slower than inserts (parts_to_throw_insert)"
        )
    }

    /// The delay grows in a straight line from `parts_to_delay_insert` to `parts_to_throw_insert`, as in ClickHouse.
    async fn delay_if_crowded(&self, context: &QueryContext) {
        let settings = &self.spec.settings;
        let (first, last) = (settings.parts_to_delay_insert, settings.parts_to_throw_insert);
        let Some((count, _)) = self.crowded_partition(if first == 0 { u64::MAX } else { first }) else {
            return;
        };
        let share = ((count - first + 1) as f64 / last.saturating_sub(first).max(1) as f64).min(1.0);
        let delay =
            ((share * settings.max_delay_to_insert as f64 * 1e3) as u64).max(settings.min_delay_to_insert_ms);
        context.events.increment(Event::DelayedInserts);
        context.events.add(Event::DelayedInsertsMilliseconds, delay);
        context.cancellation.run_until_cancelled(tokio::time::sleep(Duration::from_millis(delay))).await;
    }
}
