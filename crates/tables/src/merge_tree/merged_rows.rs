//! Streams of sorted rows: merging them, and dropping the rows that others replace.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch, UInt32Array, make_comparator};
use arrow::compute::{
    SortOptions, concat_batches, filter_record_batch, interleave_record_batch, take_record_batch,
};
use arrow::datatypes::UInt8Type;
use arrow::row::{Row, RowConverter, Rows, SortField};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::{Header, Result};
use parking_lot::Mutex;

use crate::spec::TableEngine;
use crate::spec::keys::Key;

/// For each merged row so far, the number of its input.
pub type Origins = Arc<Mutex<Vec<u8>>>;

/// An input, and what is left of its current batch.
struct Cursor {
    number: usize,
    input: Batches,
    batch: RecordBatch,
    keys: Rows,
    next: usize,
}

impl Cursor {
    async fn open(number: usize, mut input: Batches, key: &Key) -> Result<Option<Self>> {
        while let Some(batch) = input.try_next().await? {
            if batch.num_rows() > 0 {
                return Ok(Some(Self { number, keys: key.rows(&batch)?, input, batch, next: 0 }));
            }
        }
        Ok(None)
    }

    async fn refill(self, key: &Key) -> Result<Option<Self>> {
        if self.next < self.batch.num_rows() {
            Ok(Some(self))
        } else {
            Self::open(self.number, self.input, key).await
        }
    }

    fn last(&self) -> Row<'_> {
        self.keys.row(self.batch.num_rows() - 1)
    }

    /// The end of the rows from `next` on that meet `condition`, which holds for a prefix.
    fn end_of(&self, condition: impl Fn(Row) -> bool) -> usize {
        let (mut low, mut high) = (self.next, self.batch.num_rows());
        while low < high {
            let middle = low.midpoint(high);
            if condition(self.keys.row(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }
}

/// Rows with equal keys come in the order of their inputs.
pub fn merge(mut inputs: Vec<Batches>, key: Arc<Key>, origins: Option<Origins>) -> Batches {
    if inputs.len() == 1 && origins.is_none() {
        return inputs.swap_remove(0);
    }
    let merged = async move {
        let opening = inputs.into_iter().enumerate().map(|(number, input)| Cursor::open(number, input, &key));
        let cursors = try_join_all(opening).await?;
        Result::<_>::Ok(stream::try_unfold((cursors, key, origins), |(cursors, key, origins)| async move {
            let cursors =
                try_join_all(cursors.into_iter().flatten().map(|cursor| cursor.refill(&key))).await?;
            let mut cursors: Vec<_> = cursors.into_iter().flatten().collect();
            let batch = take_settled(&mut cursors, origins.as_ref())?;
            Ok(batch.map(|batch| (batch, (cursors.into_iter().map(Some).collect(), key, origins))))
        }))
    };
    stream::once(merged).try_flatten().boxed()
}

/// Takes the rows that no unread row can precede: those up to the smallest of the batches' last keys.
fn take_settled(cursors: &mut [Cursor], origins: Option<&Origins>) -> Result<Option<RecordBatch>> {
    let Some(frontier) = cursors.iter().enumerate().map(|(input, cursor)| (cursor.last(), input)).min()
    else {
        return Ok(None);
    };
    let ends: Vec<_> = cursors
        .iter()
        .enumerate()
        .map(|(input, cursor)| cursor.end_of(|key| (key, input) <= frontier))
        .collect();
    let taken: Vec<_> = cursors.iter().zip(&ends).filter(|(cursor, end)| cursor.next < **end).collect();
    let batch = if let [(only, end)] = taken[..] {
        if let Some(origins) = origins {
            origins.lock().extend(std::iter::repeat_n(only.number as u8, end - only.next));
        }
        only.batch.slice(only.next, end - only.next)
    } else {
        let rows = taken
            .iter()
            .enumerate()
            .flat_map(|(input, (cursor, end))| (cursor.next..**end).map(move |row| (input, row)));
        let mut rows: Vec<_> = rows.collect();
        // The stable sort finds the sorted runs and merges them.
        rows.sort_by_key(|(input, row)| taken[*input].0.keys.row(*row));
        if let Some(origins) = origins {
            origins.lock().extend(rows.iter().map(|(input, _)| taken[*input].0.number as u8));
        }
        interleave_record_batch(&taken.iter().map(|(cursor, _)| &cursor.batch).collect::<Vec<_>>(), &rows)?
    };
    cursors.iter_mut().zip(ends).for_each(|(cursor, end)| cursor.next = end);
    Ok(Some(batch))
}

/// For each key in sorted rows, keeps the last row with the greatest version. With `drops_deleted`, drops that row too
/// if it is marked as deleted. Does nothing unless the engine is ReplacingMergeTree.
pub fn replace(
    rows: Batches,
    header: &Header,
    engine: &TableEngine,
    key: Arc<Key>,
    drops_deleted: bool,
) -> Batches {
    let TableEngine::MergeTree(crate::spec::engine::MergeMode::Replacing { version, is_deleted }) = engine
    else {
        return rows;
    };
    let position = |name: &Option<String>| header.position(name.as_ref()?);
    let (version, is_deleted) = (position(version), position(is_deleted).filter(|_| drops_deleted));
    // The winner of a batch's last key is held back, since the next batch may go on with that key.
    let winners = stream::try_unfold(
        (rows.fuse(), None::<RecordBatch>, key),
        move |(mut rows, held, key)| async move {
            let Some(batch) = rows.try_next().await? else {
                return Ok(held.map(|held| (held, (rows, None, key))));
            };
            let batch = concat_batches(batch.schema_ref(), held.iter().chain([&batch]))?;
            let winners = winners(&batch, &key, version)?;
            let settled = winners.num_rows().saturating_sub(1);
            let held = (winners.num_rows() > 0).then(|| compacted(&winners.slice(settled, 1))).transpose()?;
            Result::<_>::Ok(Some((winners.slice(0, settled), (rows, held, key))))
        },
    );
    let Some(is_deleted) = is_deleted else { return winners.boxed() };
    let alive = move |batch: RecordBatch| {
        let alive =
            BooleanArray::from_unary(batch.column(is_deleted).as_primitive::<UInt8Type>(), |flag| flag == 0);
        Ok(filter_record_batch(&batch, &alive)?)
    };
    winners.map(move |batch| alive(batch?)).boxed()
}

/// A copy that keeps none of the string buffers of other rows alive.
fn compacted(batch: &RecordBatch) -> Result<RecordBatch> {
    let converter = whole_rows(batch)?;
    let columns = converter.convert_rows(&converter.convert_columns(batch.columns())?)?;
    Ok(RecordBatch::try_new(batch.schema(), columns)?)
}

fn whole_rows(batch: &RecordBatch) -> Result<RowConverter> {
    Ok(RowConverter::new(
        batch.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect(),
    )?)
}

fn winners(batch: &RecordBatch, key: &Key, version: Option<usize>) -> Result<RecordBatch> {
    let keys = key.rows(batch)?;
    let compare =
        |position| make_comparator(batch.column(position), batch.column(position), SortOptions::default());
    let versions = version.map(compare).transpose()?;
    let mut winners: Vec<u32> = Vec::new();
    for row in 0..batch.num_rows() {
        match winners.last_mut().filter(|winner| keys.row(**winner as usize) == keys.row(row)) {
            Some(winner)
                if versions.as_ref().is_none_or(|compare| compare(row, *winner as usize).is_ge()) =>
            {
                *winner = row as u32
            }
            Some(_) => {}
            None => winners.push(row as u32),
        }
    }
    if winners.len() == batch.num_rows() {
        Ok(batch.clone())
    } else {
        Ok(take_record_batch(batch, &UInt32Array::from(winners))?)
    }
}

/// Keeps the first of rows that are equal in all columns. It remembers the rows of one key at a time.
pub fn deduplicate(rows: Batches, key: Arc<Key>) -> Batches {
    let (mut current_key, mut seen) = (Vec::new(), HashSet::new());
    let distinct = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let (keys, whole) = (key.rows(&batch)?, whole_rows(&batch)?.convert_columns(batch.columns())?);
        let is_first = keys.iter().zip(&whole).map(|(key, row)| {
            if key.data() != current_key {
                (current_key, seen) = (key.data().to_vec(), HashSet::new());
            }
            Some(seen.insert(row.data().to_vec()))
        });
        Ok(filter_record_batch(&batch, &is_first.collect())?)
    };
    rows.map(distinct).boxed()
}
