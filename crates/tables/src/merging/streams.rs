//! Merges streams of sorted rows.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::filter_record_batch;
use arrow::row::{RowConverter, SortField};
use futures::future::try_join_all;
use futures::stream::{self, BoxStream, Peekable};
use futures::{StreamExt, TryStreamExt};
use hothouse_context::{BATCH_ROWS, Batches, estimated_bytes};
use hothouse_core::Result;
use hothouse_execution::sorter::Runs;

use super::keyed::{Keyed, take_rows};
use super::rule::MergeRule;
use crate::spec::keys::Key;

/// After a batch of at most this size, the next is read ahead to learn whether there is one.
const MAX_SMALL_BATCH_BYTES: usize = 256 << 10;

pub type KeyedBatches = BoxStream<'static, Result<Keyed>>;

pub fn keyed(rows: Batches, key: &Arc<Key>) -> KeyedBatches {
    let key = key.clone();
    rows.map(move |batch| Keyed::of(&key, batch?)).boxed()
}

/// Rows with equal keys come in the order of their inputs, and `rule` makes of them what it will.
pub fn merge(inputs: Vec<KeyedBatches>, rule: Option<Arc<MergeRule>>) -> Batches {
    let cursor = |input: KeyedBatches| Cursor { input: input.peekable(), rest: None, has_ended: false };
    let merger = Merger { cursors: inputs.into_iter().map(cursor).collect(), rule, held: None };
    let step = |mut merger: Merger| async { Ok(merger.next().await?.map(|batch| (batch, merger))) };
    stream::try_unfold(merger, step).boxed()
}

struct Merger {
    cursors: Vec<Cursor>,
    rule: Option<Arc<MergeRule>>,
    /// The rows of the greatest key so far, which more rows may have.
    held: Option<Keyed>,
}

struct Cursor {
    input: Peekable<KeyedBatches>,
    /// What is left of the current batch.
    rest: Option<Keyed>,
    has_ended: bool,
}

impl Cursor {
    async fn refill(&mut self) -> Result<()> {
        while self.rest.is_none() && !self.has_ended {
            let batch = self.input.try_next().await?;
            self.has_ended = match &batch {
                Some(batch) if estimated_bytes(&batch.rows) > MAX_SMALL_BATCH_BYTES => false,
                _ => Pin::new(&mut self.input).peek().await.is_none(),
            };
            self.rest = batch.filter(|batch| batch.count() > 0);
        }
        Ok(())
    }
}

impl Merger {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let empty = self.cursors.iter_mut().filter(|cursor| cursor.rest.is_none());
        try_join_all(empty.map(Cursor::refill).collect::<Vec<_>>()).await?;
        self.cursors.retain(|cursor| cursor.rest.is_some());
        let may_go_on = self.cursors.iter().any(|cursor| !cursor.has_ended);
        let pieces: Vec<_> = self.held.take().into_iter().chain(self.take_settled()?).collect();
        let all = match (&pieces[..], &self.rule) {
            ([], _) => return Ok(None),
            ([only], None) => return Ok(Some(only.rows.clone())),
            _ => Keyed::concat(&pieces)?,
        };
        let mut runs = all.runs()?;
        let Some(rule) = &self.rule else { return take_rows(&all.rows, runs.order).map(Some) };
        let last = runs.iter().next_back().filter(|_| may_go_on);
        if let Some(held) = last.map(|last| shortened(all.take(last)?, rule)).transpose()?.flatten() {
            self.held = Some(held).filter(|held| held.count() > 0);
            runs.drop_last();
        }
        rule.apply(&all.rows, &runs, true).map(Some)
    }

    /// Takes from each input the rows that no unread row can precede: those up to the least of the batches' last keys.
    fn take_settled(&mut self) -> Result<Vec<Keyed>> {
        let mut frontier: Option<(usize, Keyed)> = None;
        for (input, cursor) in self.cursors.iter().enumerate().filter(|(_, cursor)| !cursor.has_ended) {
            let Some(rest) = &cursor.rest else { continue };
            let is_less = |(_, least): &(_, Keyed)| {
                Result::<_>::Ok(
                    rest.keys.comparator(&least.keys)?(rest.count() - 1, least.count() - 1).is_lt(),
                )
            };
            if frontier.as_ref().map_or(Ok(true), is_less)? {
                frontier = Some((input, rest.clone()));
            }
        }
        let mut pieces = Vec::new();
        for (input, cursor) in self.cursors.iter_mut().enumerate() {
            let Some(rest) = cursor.rest.take() else { continue };
            let end = match &frontier {
                Some((bounding, bound)) if input != *bounding => {
                    let is_before = if input < *bounding { Ordering::is_le } else { Ordering::is_lt };
                    rest.count_before(&bound.keys, bound.count() - 1, is_before)?
                }
                _ => rest.count(),
            };
            pieces.extend((end > 0).then(|| rest.slice(0..end)));
            cursor.rest =
                (end < rest.count()).then(|| if end == 0 { rest } else { rest.slice(end..rest.count()) });
        }
        Ok(pieces)
    }
}

/// What stands for the beginning of a run until its end is known. `None` if that would be too many rows to hold.
fn shortened(mut run: Keyed, rule: &MergeRule) -> Result<Option<Keyed>> {
    if run.count() > if rule.is_associative() { 1 } else { BATCH_ROWS } {
        let rows = rule.apply(&run.rows, &Runs::one(run.count()), false)?;
        run = Keyed { keys: run.slice(0..rows.num_rows()).keys, rows };
    }
    (run.count() <= BATCH_ROWS).then(|| run.detached()).transpose()
}

/// Keeps the first of the rows that are equal in `columns`. It remembers the rows of one key at a time.
pub fn deduplicate(rows: Batches, key: Arc<Key>, columns: Vec<usize>) -> Batches {
    let (mut current_key, mut seen) = (Vec::new(), HashSet::new());
    let distinct = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let compared: Vec<_> = columns.iter().map(|position| batch.column(*position).clone()).collect();
        let fields = compared.iter().map(|column| SortField::new(column.data_type().clone()));
        let (keys, values) =
            (key.rows(&batch)?, RowConverter::new(fields.collect())?.convert_columns(&compared)?);
        let is_first = keys.iter().zip(&values).map(|(key, row)| {
            if key.data() != current_key {
                (current_key, seen) = (key.data().to_vec(), HashSet::new());
            }
            Some(seen.insert(row.data().to_vec()))
        });
        Ok(filter_record_batch(&batch, &is_first.collect())?)
    };
    rows.map(distinct).boxed()
}
