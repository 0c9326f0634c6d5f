//! Turns a stream of rows into parts, and commits them all at once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use futures::stream::{self, FuturesOrdered};
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{BATCH_ROWS, Batches, batch_bytes};
use hothouse_core::memory::{self, Reservation, Usage};
use hothouse_core::{ErrorCode, Event, Result, bail, err};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{Part, TableChange, TableState, Token, short_hash};
use tokio_util::task::AbortOnDropHandle;

use super::part_file::PartWriter;
use super::{Snapshot, merged_rows};
use crate::spec::TableSpec;
use crate::spec::keys::TableKeys;

/// Blocks that are sorted and written while the next is gathered.
const BLOCKS_IN_FLIGHT: usize = 2;
/// A block takes this many times its bytes while it is sorted and encoded.
const WORKING_COPIES: u64 = 3;
const PARTS_IN_FLIGHT: usize = 32;

/// Rows that become one part in each of their partitions.
struct Block {
    batches: Vec<RecordBatch>,
    _memory: Reservation,
}

impl Snapshot {
    /// `rows` have the stored columns. `before_commit` may still refuse them, as when the table was dropped.
    pub async fn insert<F: Future<Output = Result<()>>>(
        &self,
        context: &QueryContext,
        rows: Batches,
        before_commit: impl Fn() -> F,
    ) -> Result<()> {
        let token = &context.settings.insert_deduplication_token;
        let token =
            (context.settings.insert_deduplicate && !token.is_empty()).then(|| short_hash(token.as_bytes()));
        let writer = PartWriter::new(context, &self.table).await?;
        let mut parts = self.write_parts(&writer, rows).await?;
        let mut written = self.clone();
        while !parts.is_empty() {
            context.check_cancelled()?;
            before_commit().await?;
            match written.commit_parts(&writer, parts.clone(), token.clone()).await {
                Err(error) if error.code() == ErrorCode::CannotAssignAlter => {
                    let newest = self.table.snapshot(Duration::ZERO).await?;
                    parts = written.convert(&writer, &parts, &newest.spec).await?;
                    written = newest;
                }
                outcome => {
                    context.events.add(Event::DuplicatedInsertedBlocks, (outcome == Ok(false)).into());
                    self.table.on_write();
                    return outcome.map(drop);
                }
            }
        }
        Ok(())
    }

    async fn write_parts(&self, writer: &PartWriter, mut rows: Batches) -> Result<Vec<Arc<Part>>> {
        let keys = TableKeys::of(&writer.context, &self.spec).await?;
        let (mut parts, mut writing) = (Vec::new(), FuturesOrdered::new());
        let mut has_more = true;
        while has_more || !writing.is_empty() {
            if has_more && writing.len() < BLOCKS_IN_FLIGHT {
                let block;
                (block, has_more) = gather(&writer.context, &mut rows).await?;
                let work = write_block(writer.clone(), self.spec.clone(), keys.clone(), block);
                writing.push_back(AbortOnDropHandle::new(memory::spawn(work)));
            } else if let Some(written) = writing.next().await {
                parts.extend(written.map_err(|error| err!(LogicalError, "Writing a part failed: {error}"))??);
            }
        }
        Ok(parts)
    }

    /// Returns false if the deduplication token was seen before.
    async fn commit_parts(
        &self,
        writer: &PartWriter,
        parts: Vec<Arc<Part>>,
        token: Option<String>,
    ) -> Result<bool> {
        let settings = self.spec.settings.clone();
        let partitions = || parts.iter().map(|part| part.partition_id.clone()).collect();
        let token = token.map(|hash| Arc::new(Token { hash, partitions: partitions() }));
        let _passage = self.table.insert_gate.read().await;
        let prepare = move |state: &TableState| {
            if token.as_ref().is_some_and(|token| state.has_token(&token.hash)) {
                return Ok(None);
            } else if !parts.iter().all(|part| state.schema.can_read(part)) {
                bail!(CannotAssignAlter, "The table was altered while the INSERT ran");
            }
            let is_crowded = |others: &&[Arc<Part>]| others.len() as u64 >= settings.parts_to_throw_insert;
            if let Some(crowded) = state.partitions().find(is_crowded) {
                let (count, id) = (crowded.len(), &crowded[0].partition_id);
                bail!(
                    TooManyParts,
                    "Too many parts ({count}) in partition {id}: merges are slower than inserts (parts_to_throw_insert)"
                );
            }
            let number = |(block, part): (u64, &Arc<Part>)| {
                Arc::new(Part { min_block: block, max_block: block, ..Part::clone(part) })
            };
            let parts = (state.last_block + 1..).zip(&parts).map(number).collect();
            let token_window = settings.non_replicated_deduplication_window as usize;
            Ok(Some(TableChange::Insert { parts, token: token.clone(), token_window }))
        };
        writer.lease.commit(prepare).await
    }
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
    Ok((Block { batches, _memory: memory }, has_more))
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
    let mut writes = Vec::new();
    for (like, order) in partitions {
        let mut batches = in_order(rows.clone(), order);
        if writer.context.settings.optimize_on_insert {
            batches = merged_rows::replace(batches, &spec.header, &spec.engine, keys.sorting.clone(), false);
        }
        writes.push(writer.write(&spec, like, batches));
    }
    let parts: Vec<_> = stream::iter(writes).buffered(PARTS_IN_FLIGHT).try_collect().await?;
    Ok(parts.into_iter().flatten().collect())
}

/// For each partition, its rows in the order of the sorting key. Equal keys keep their order.
fn split(batch: &RecordBatch, keys: &TableKeys, max_partitions: u64) -> Result<Vec<(Part, Vec<u32>)>> {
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
    let (values, sorting_keys) = (keys.partition.columns(batch)?, keys.sorting.rows(batch)?);
    let sorted = |mut order: Vec<u32>| {
        let (partition_id, partition) = keys.partition_at(&values, order[0] as usize);
        sort(&mut order, |row| sorting_keys.row(row as usize).data());
        (Part { partition_id, partition, rows: order.len() as u64, ..Part::default() }, order)
    };
    Ok(partitions.into_values().map(sorted).collect())
}

/// Most comparisons are settled by the keys' first bytes, which are kept beside the row numbers.
fn sort<'a>(order: &mut [u32], key: impl Fn(u32) -> &'a [u8]) {
    const PREFIX: usize = 16;
    if order.is_sorted_by_key(|row| key(*row)) {
        return;
    }
    let split = |row: u32| key(row).split_at(key(row).len().min(PREFIX));
    let entry = |row: &u32| {
        let (mut prefix, (start, _)) = ([0; PREFIX], split(*row));
        prefix[..start.len()].copy_from_slice(start);
        (u128::from_be_bytes(prefix), *row)
    };
    let mut entries: Vec<_> = order.iter().map(entry).collect();
    // Rows from several threads come as long sorted runs, which only the stable sort makes use of.
    entries.sort();
    for ties in entries.chunk_by_mut(|first, second| first.0 == second.0).filter(|ties| ties.len() > 1) {
        ties.sort_by_key(|(_, row)| split(*row).1);
    }
    order.iter_mut().zip(entries).for_each(|(slot, (_, row))| *slot = row);
}

fn in_order(batch: RecordBatch, order: Vec<u32>) -> Batches {
    let order = UInt32Array::from(order);
    let take = move |start: usize, order: &UInt32Array| {
        let rows = order.slice(start, BATCH_ROWS.min(order.len() - start));
        let is_a_range = rows.values().windows(2).all(|pair| pair[0] + 1 == pair[1]);
        Ok(if is_a_range {
            batch.slice(rows.value(0) as usize, rows.len())
        } else {
            take_record_batch(&batch, &rows)?
        })
    };
    stream::iter((0..order.len()).step_by(BATCH_ROWS)).map(move |start| take(start, &order)).boxed()
}
