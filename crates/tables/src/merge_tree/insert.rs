//! Turns a stream of rows into parts, and commits them all at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::stream::{self, FuturesOrdered};
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{BATCH_ROWS, Batches, batch_bytes};
use hothouse_core::memory::{self, Reservation, Usage};
use hothouse_core::{ErrorCode, Event, Result, bail, err};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, TableChange, TableState, Token, short_hash};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Snapshot;
use super::part_file::PartWriter;
use crate::merging::{Keys, MergeRule, Purpose, Sorter, check_signs, keyed, merge, take_rows};
use crate::spec::TableSpec;
use crate::spec::keys::TableKeys;

/// Blocks that are sorted and written while the next is gathered.
const BLOCKS_IN_FLIGHT: usize = 2;
/// A block takes this many times its bytes while it is sorted and encoded.
const WORKING_COPIES: u64 = 3;
const PARTS_IN_FLIGHT: usize = 32;

/// Rows that become one part in each of their partitions.
pub(super) struct Block {
    pub batches: Vec<RecordBatch>,
    pub bytes: u64,
    pub _memory: Reservation,
}

/// What the commit of one INSERT, or of several that were gathered, depends on.
#[derive(Clone, Default)]
pub(super) struct Conditions {
    /// None of these may have been seen.
    pub tokens: Vec<Arc<Token>>,
    /// None of these may be cancelled.
    pub waiters: Vec<CancellationToken>,
}

impl Snapshot {
    /// `rows` have the stored columns. `before_commit` may still refuse them, as when the table was dropped. Only with
    /// `may_defer` can this return before they are stored, if the settings ask for that.
    pub async fn insert<F: Future<Output = Result<()>>>(
        &self,
        context: &QueryContext,
        mut rows: Batches,
        may_defer: bool,
        before_commit: impl Fn() -> F,
    ) -> Result<()> {
        let settings = &context.settings;
        let token = &settings.insert_deduplication_token;
        let token = (settings.insert_deduplicate && !token.is_empty()).then(|| short_hash(token.as_bytes()));
        let (block, has_more) = gather(context, &mut rows).await?;
        if block.batches.is_empty() {
            return Ok(());
        } else if token.as_ref().is_none_or(|token| !self.state.has_token(token)) {
            self.refuse_if_crowded(context)?;
        }
        let token =
            |partitions: BTreeSet<String>| token.clone().map(|hash| Arc::new(Token { hash, partitions }));
        if settings.async_insert && !has_more && block.bytes <= settings.async_insert_max_data_size {
            let token = token(self.partitions_of(context, &block).await?);
            before_commit().await?;
            return self.enqueue(context, block, token, may_defer).await;
        }
        self.delay_if_crowded(context).await;
        let writer = PartWriter::new(context, &self.table).await?;
        let parts = self.write_parts(&writer, Some(block), has_more.then_some(rows)).await?;
        let tokens = Vec::from_iter(token(parts.iter().map(|part| part.partition_id.clone()).collect()));
        before_commit().await?;
        let is_new = self.commit_parts(&writer, parts, Conditions { tokens, waiters: Vec::new() }).await?;
        context.events.add(Event::DuplicatedInsertedBlocks, (!is_new).into());
        Ok(())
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
    pub(super) async fn delay_if_crowded(&self, context: &QueryContext) {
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

    /// Also finds what is wrong with the block's keys, so that an INSERT fails before it joins others.
    async fn partitions_of(&self, context: &QueryContext, block: &Block) -> Result<BTreeSet<String>> {
        let keys = TableKeys::of(context, &self.spec).await?;
        let rows = concat_batches(&self.spec.header.arrow_schema(), &block.batches)?;
        keys.sorting.columns(&rows)?;
        check_signs(&self.spec, &rows)?;
        for deadline in self.spec.deadlines(context).await? {
            deadline.evaluate(&rows)?;
        }
        let (values, max_partitions) =
            (keys.partition.columns(&rows)?, context.settings.max_partitions_per_insert_block);
        let partitions = by_partition(&rows, &keys, max_partitions)?;
        Ok(partitions.iter().map(|rows| keys.partition_at(&values, rows[0] as usize).0).collect())
    }

    /// Writes the block `first`, and then the rows of `rest`.
    pub(super) async fn write_parts(
        &self,
        writer: &PartWriter,
        mut first: Option<Block>,
        mut rest: Option<Batches>,
    ) -> Result<Vec<Arc<Part>>> {
        let keys = TableKeys::of(&writer.context, &self.spec).await?;
        let (mut parts, mut writing) = (Vec::new(), FuturesOrdered::new());
        loop {
            if let Some(block) = first.take() {
                let work = write_block(writer.clone(), self.spec.clone(), keys.clone(), block);
                writing.push_back(AbortOnDropHandle::new(memory::spawn(work)));
            } else if let Some(rows) = rest.as_mut().filter(|_| writing.len() < BLOCKS_IN_FLIGHT) {
                let (block, has_more) = gather(&writer.context, rows).await?;
                (first, rest) = (Some(block), rest.filter(|_| has_more));
            } else if let Some(written) = writing.next().await {
                parts.extend(written.map_err(|error| err!(LogicalError, "Writing a part failed: {error}"))??);
            } else {
                return Ok(parts);
            }
        }
    }

    /// Returns false, and commits nothing, unless the conditions hold.
    pub(super) async fn commit_parts(
        &self,
        writer: &PartWriter,
        mut parts: Vec<Arc<Part>>,
        conditions: Conditions,
    ) -> Result<bool> {
        let mut written = self.clone();
        loop {
            writer.context.check_cancelled()?;
            match written.try_commit(writer, parts.clone(), conditions.clone()).await {
                Err(error) if error.code() == ErrorCode::CannotAssignAlter => {
                    let newest = self.table.snapshot(Duration::ZERO).await?;
                    for part in parts.iter_mut().filter(|part| !newest.spec.schema.can_read(part)) {
                        let converted =
                            written.convert(writer, part, Part::clone(part), &newest.spec).await?;
                        *part =
                            converted.ok_or_else(|| err!(LogicalError, "A conversion lost a part's rows"))?;
                    }
                    written = newest;
                }
                outcome => {
                    self.table.on_write();
                    return outcome;
                }
            }
        }
    }

    async fn try_commit(
        &self,
        writer: &PartWriter,
        parts: Vec<Arc<Part>>,
        conditions: Conditions,
    ) -> Result<bool> {
        let token_window = self.spec.settings.non_replicated_deduplication_window as usize;
        let _passage = self.table.insert_gate.read().await;
        let prepare = move |state: &TableState| {
            let Conditions { tokens, waiters } = &conditions;
            if tokens.iter().any(|token| state.has_token(&token.hash))
                || waiters.iter().any(|own| own.is_cancelled())
            {
                return Ok(None);
            } else if !parts.iter().all(|part| state.schema.can_read(part)) {
                bail!(CannotAssignAlter, "The table was altered while the INSERT ran");
            }
            Ok(Some(TableChange::Insert {
                parts: numbered(state, &parts),
                tokens: tokens.clone(),
                token_window,
            }))
        };
        writer.lease.commit(prepare).await
    }
}

/// Gives new parts the next block numbers.
pub(super) fn numbered(state: &TableState, parts: &[Arc<Part>]) -> Vec<Arc<Part>> {
    let number = |(block, part): (u64, &Arc<Part>)| {
        Arc::new(Part { min_block: block, max_block: block, level: 0, ..Part::clone(part) })
    };
    (state.last_block + 1..).zip(parts).map(number).collect()
}

/// The next block, and whether more may follow.
async fn gather(context: &QueryContext, rows: &mut Batches) -> Result<(Block, bool)> {
    let or_unlimited = |limit: u64| if limit == 0 { u64::MAX } else { limit };
    let max_rows = or_unlimited(context.settings.min_insert_block_size_rows).min(u32::MAX as u64 / 2);
    let share = context.memory.allowance() / (2 * WORKING_COPIES * (BLOCKS_IN_FLIGHT as u64 + 1));
    let max_bytes = or_unlimited(context.settings.min_insert_block_size_bytes).min(share).min(1 << 30);
    let (mut batches, mut memory) = (Vec::new(), context.memory.reservation(Usage::Held));
    let (mut row_count, mut bytes) = (0, 0);
    let has_more = loop {
        let Some(batch) = rows.try_next().await? else { break false };
        let size = batch_bytes(&batch) as u64;
        memory.try_grow(WORKING_COPIES * size)?;
        (row_count, bytes) = (row_count + batch.num_rows() as u64, bytes + size);
        batches.push(batch);
        if row_count >= max_rows || bytes >= max_bytes {
            break true;
        }
    };
    Ok((Block { batches, bytes, _memory: memory }, has_more))
}

async fn write_block(
    writer: PartWriter,
    spec: Arc<TableSpec>,
    keys: Arc<TableKeys>,
    mut block: Block,
) -> Result<Vec<Arc<Part>>> {
    if block.batches.is_empty() {
        return Ok(Vec::new());
    }
    let rows = concat_batches(&spec.header.arrow_schema(), &std::mem::take(&mut block.batches))?;
    let partitions = split(&rows, &keys, writer.context.settings.max_partitions_per_insert_block)?;
    check_signs(&spec, &rows)?;
    let rule = MergeRule::bind(&spec, &spec.header, Purpose::Merge)?;
    let mut writes = Vec::new();
    for (like, order) in partitions {
        let mut batches = in_order(rows.clone(), order);
        if rule.is_some() && writer.context.settings.optimize_on_insert {
            batches = merge(vec![keyed(batches, &keys.sorting)], rule.clone());
        }
        writes.push(writer.write(&spec, like, batches));
    }
    let parts: Vec<_> = stream::iter(writes).buffered(PARTS_IN_FLIGHT).try_collect().await?;
    Ok(parts.into_iter().flatten().collect())
}

/// The rows of each partition.
fn by_partition(batch: &RecordBatch, keys: &TableKeys, max_partitions: u64) -> Result<Vec<Vec<u32>>> {
    let partition_keys = keys.partition.rows(batch)?;
    let mut partitions = BTreeMap::<_, Vec<u32>>::new();
    let mut rows = 0..batch.num_rows();
    // Adjacent rows mostly share a partition, so the map is searched once for each run.
    while let Some(first) = rows.next() {
        let key = partition_keys.row(first);
        let end = rows.clone().find(|row| partition_keys.row(*row) != key).unwrap_or(rows.end);
        partitions.entry(key).or_default().extend(first as u32..end as u32);
        rows.start = end;
        if (1..partitions.len() as u64).contains(&max_partitions) {
            bail!(
                TooManyParts,
                "One block of the INSERT has more than {max_partitions} partitions (max_partitions_per_insert_block)"
            );
        }
    }
    Ok(partitions.into_values().collect())
}

/// For each partition, its rows in the order of the sorting key. Equal keys keep their order.
fn split(batch: &RecordBatch, keys: &TableKeys, max_partitions: u64) -> Result<Vec<(Part, Vec<u32>)>> {
    let partitions = by_partition(batch, keys, max_partitions)?;
    let (values, sorting_keys) = (keys.partition.columns(batch)?, Keys::of(&keys.sorting, batch)?);
    let sorter = Sorter::new(&sorting_keys.0)?;
    let sorted = |rows: Vec<u32>| {
        let (partition_id, partition) = keys.partition_at(&values, rows[0] as usize);
        (
            Part { partition_id, partition, rows: rows.len() as u64, ..Part::default() },
            sorter.sort(rows).order,
        )
    };
    Ok(partitions.into_iter().map(sorted).collect())
}

fn in_order(batch: RecordBatch, order: Vec<u32>) -> Batches {
    let starts = stream::iter((0..order.len()).step_by(BATCH_ROWS));
    starts
        .map(move |start| take_rows(&batch, order[start..order.len().min(start + BATCH_ROWS)].to_vec()))
        .boxed()
}
