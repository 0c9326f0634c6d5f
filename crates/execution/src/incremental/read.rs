//! Reads the slots of a plan, sums up each into a bucket, and stores the new entry once all threads are done.

use std::collections::{BTreeMap, btree_map};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use futures::TryStreamExt;
use hothouse_context::estimated_bytes;
use hothouse_core::{Event, Result};
use hothouse_functions::columns::converted;
use hothouse_functions::columns::encoded::decoded_batch;
use hothouse_scan::{PendingRange, Queue};
use hothouse_storage::{TimeSpan, Verdict};
use parking_lot::Mutex;

use super::entry::{Entry, Guard, States, TimeBucket};
use super::plan::{IncrementalScan, Source};
use super::reduction::{MANY_GROUPS, ReductionKind, Sink, Summary, TOO_BIG};
use super::router::Runs;
use super::saved;
use crate::row_transforms::apply;

/// Shorter pieces of a batch wait for more rows of their slot.
const MIN_PIECE_ROWS: usize = 256;
const GATHERED_ROWS: usize = 2048;
/// A query that may never come again keeps only buckets with at most this many groups, or a quarter of their bytes.
const MAX_STRICT_GROUPS: usize = 8192;
/// States up to this size cost less than reading their rows again.
const SMALL_STATES: usize = 32 << 10;
/// How many rows show whether a dashboard's groups are nearly as many as its rows.
const TRIAL_ROWS: usize = 100_000;
/// With more members in a bucket, and one for this many rows, a first run would take twice its time.
const MANY_MEMBERS: usize = 2048;
const ROWS_PER_MEMBER: usize = 8;
/// The states of a part that no query had in its scan for this long are dropped.
const MAX_IDLE_SECONDS: u64 = 3600;

/// What the threads of one execution share.
struct Run {
    scan: Arc<IncrementalScan>,
    hits_taken: Mutex<usize>,
    /// By part and slot.
    new_buckets: Mutex<BTreeMap<(usize, usize), TimeBucket>>,
    new_bytes: AtomicU64,
    /// Once set, rows go straight to the sinks, and nothing is stored.
    has_given_up: AtomicBool,
    unfinished: AtomicUsize,
}

/// One thread of an execution. If it is the only one, and each part is one bucket, it keeps the table's order.
pub struct Reader {
    run: Arc<Run>,
    input: Input,
    part: usize,
    /// Of the current part, by slot.
    open: BTreeMap<usize, OpenSlot>,
    /// The rows of no bucket.
    loose: Waiting,
    totals: Totals,
    memory: MemoryReservation,
    /// How many rows the sink was given, or given the states of.
    pub input_rows: u64,
}

enum Input {
    Ranges(Queue, Option<Box<PendingRange>>),
    Final(Option<SendableRecordBatchStream>),
}

struct OpenSlot {
    summary: Box<dyn Summary>,
    waiting: Waiting,
    read_rows: u64,
    input_rows: u64,
    /// Of each guarded column.
    seen: Vec<TimeSpan>,
}

/// Over the buckets of one thread.
#[derive(Default)]
struct Totals {
    buckets: usize,
    read_rows: usize,
    read_bytes: usize,
    state_rows: usize,
    most_state_rows: usize,
    open_bytes: usize,
    stored_bytes: usize,
}

#[derive(Default)]
struct Waiting {
    pieces: Vec<RecordBatch>,
    rows: usize,
}

impl Waiting {
    /// Gives the rows that are ready, in order.
    fn push(&mut self, piece: RecordBatch) -> Result<impl Iterator<Item = RecordBatch> + use<>> {
        if piece.num_rows() >= MIN_PIECE_ROWS {
            return Ok(self.take()?.into_iter().chain(Some(piece)));
        }
        self.rows += piece.num_rows();
        self.pieces.push(decoded_batch(piece)?);
        Ok(if self.rows >= GATHERED_ROWS { self.take()? } else { None }.into_iter().chain(None))
    }

    fn take(&mut self) -> Result<Option<RecordBatch>> {
        let Self { mut pieces, .. } = std::mem::take(self);
        Ok(if pieces.len() > 1 {
            Some(concat_batches(pieces[0].schema_ref(), &pieces)?)
        } else {
            pieces.pop()
        })
    }
}

impl OpenSlot {
    fn new(scan: &IncrementalScan) -> Result<Self> {
        let (summary, seen) =
            ((scan.request.reduction.new_summary)()?, vec![TimeSpan::EMPTY; scan.allowed.len()]);
        Ok(Self { summary, waiting: Waiting::default(), read_rows: 0, input_rows: 0, seen })
    }

    /// Takes rows before any filter.
    fn note_read(&mut self, rows: &RecordBatch, range: Range<usize>, scan: &IncrementalScan) -> Result<()> {
        self.read_rows += range.len() as u64;
        for (seen, (column, _)) in
            self.seen.iter_mut().zip(&scan.shape.guarded).filter(|_| scan.shape.axis.is_some())
        {
            for &value in &converted::<i64>(&rows.column(*column).slice(range.start, range.len()))? {
                (seen.min, seen.max) = (seen.min.min(value), seen.max.max(value));
            }
        }
        Ok(())
    }

    fn add(&mut self, rows: RecordBatch, scan: &IncrementalScan, totals: &mut Totals) -> Result<()> {
        let before = (self.summary.rows(), self.summary.bytes());
        apply(scan.later_steps(), rows, &mut |rows| {
            self.input_rows += rows.num_rows() as u64;
            scan.request.context.check_cancelled().and_then(|()| self.summary.add(&rows))
        })?;
        totals.state_rows = (totals.state_rows + self.summary.rows()).saturating_sub(before.0);
        totals.open_bytes = (totals.open_bytes + self.summary.bytes()).saturating_sub(before.1);
        totals.most_state_rows = totals.most_state_rows.max(self.summary.rows());
        Ok(())
    }
}

impl Reader {
    /// One for each of the scan's workers. All must be read to their end.
    pub fn start(scan: &Arc<IncrementalScan>, task: &Arc<TaskContext>) -> Result<Vec<Self>> {
        let run = Arc::new(Run {
            scan: scan.clone(),
            hits_taken: Mutex::default(),
            new_buckets: Mutex::default(),
            new_bytes: 0.into(),
            has_given_up: false.into(),
            unfinished: scan.workers().into(),
        });
        let mut queue = None;
        let reader = |partition| {
            Ok(Self {
                run: run.clone(),
                input: match &scan.source {
                    Source::Ranges(ranges) => {
                        Input::Ranges(queue.get_or_insert_with(|| ranges.queue()).clone(), None)
                    }
                    Source::Final(plan) => Input::Final(
                        plan.as_ref().map(|plan| plan.execute(partition, task.clone())).transpose()?,
                    ),
                },
                part: 0,
                open: BTreeMap::new(),
                loose: Waiting::default(),
                totals: Totals::default(),
                memory: MemoryConsumer::new("PartialAggregates").register(task.memory_pool()),
                input_rows: 0,
            })
        };
        (0..scan.workers()).map(reader).collect()
    }

    pub async fn fill<S: Sink>(mut self, mut sink: S) -> Result<(S, u64)> {
        while self.step(&mut sink).await? {}
        Ok((sink, self.input_rows))
    }

    /// Reads one batch. Returns false at the end, and must not be called again.
    pub(super) async fn step(&mut self, sink: &mut dyn Sink) -> Result<bool> {
        hothouse_core::scheduling::yield_if_due().await;
        let run = self.run.clone();
        let Some((part, rows)) = self.next_batch().await? else {
            self.close_part(sink)?;
            self.merge_hits(usize::MAX, sink)?;
            if run.unfinished.fetch_sub(1, AcqRel) == 1 && !run.has_given_up.load(Relaxed) {
                run.store();
            }
            return Ok(false);
        };
        let has_given_up = run.has_given_up.load(Relaxed);
        if part != self.part || (has_given_up && !self.open.is_empty()) {
            self.close_part(sink)?;
            self.part = part;
            self.merge_hits(part, sink)?;
        }
        let (scan, plan) = (&*run.scan, &run.scan.parts[part]);

        let router = if has_given_up { &plan.coarse_router } else { &plan.router };
        let mut runs = match scan.shape.axis {
            Some(axis) => router.split(rows, axis)?,
            None => Runs { runs: vec![(0, rows.num_rows())], rows },
        };
        for (slot, range) in
            runs.ranges().filter(|(slot, _)| !has_given_up && plan.slots[*slot].bucket.is_some())
        {
            self.totals.read_rows += range.len();
            let open = match self.open.entry(slot) {
                btree_map::Entry::Occupied(open) => open.into_mut(),
                btree_map::Entry::Vacant(new) => new.insert(OpenSlot::new(scan)?),
            };
            open.note_read(&runs.rows, range, scan)?;
        }
        runs.apply(&scan.steps[..scan.steps.len() - scan.later_steps().len()])?;
        for (slot, range) in runs.ranges().filter(|(_, range)| !range.is_empty()) {
            let piece = runs.rows.slice(range.start, range.len());
            match self.open.get_mut(&slot) {
                Some(open) => {
                    open.waiting.push(piece)?.try_for_each(|rows| open.add(rows, scan, &mut self.totals))?
                }
                None => self.loose.push(piece)?.try_for_each(|rows| self.add_loose(rows, sink))?,
            }
        }
        if has_given_up {
            return Ok(true);
        }
        if self.is_too_big() || self.memory.try_resize(2 * self.totals.open_bytes).is_err() {
            run.give_up_as_too_big();
        } else if scan.is_new && self.has_many_groups() {
            run.give_up(Verdict::IfRepeated, MANY_GROUPS);
        }
        Ok(true)
    }

    async fn next_batch(&mut self) -> Result<Option<(usize, RecordBatch)>> {
        match &mut self.input {
            Input::Final(None) => Ok(None),
            Input::Final(Some(rows)) => {
                let rows = rows.try_next().await?;
                self.totals.read_bytes += rows.as_ref().map_or(0, estimated_bytes);
                Ok(rows.map(|rows| (0, rows)))
            }
            Input::Ranges(queue, current) => loop {
                if let Some(range) = current
                    && let Some(rows) = range.next_batch()?
                {
                    let bytes = estimated_bytes(&rows);
                    self.totals.read_bytes += bytes;
                    self.run.scan.request.context.record_read(rows.num_rows(), bytes)?;
                    return Ok(Some((range.file, rows)));
                }
                drop(current.take());
                let Some(range) = queue.take().await? else { return Ok(None) };
                *current = Some(Box::new(range));
            },
        }
    }

    fn add_loose(&mut self, rows: RecordBatch, sink: &mut dyn Sink) -> Result<()> {
        let scan = &self.run.scan;
        apply(scan.later_steps(), rows, &mut |rows| {
            self.input_rows += rows.num_rows() as u64;
            scan.request.context.check_cancelled().and_then(|()| sink.add(&rows))
        })
    }

    fn has_many_groups(&self) -> bool {
        let rows: usize = self.open.values().map(|open| open.read_rows as usize).sum();
        let members = || self.open.values().map(|open| open.summary.members());
        self.run.scan.request.reduction.kind == ReductionKind::Groups
            && rows >= TRIAL_ROWS / 2
            && members().any(|own| own > MANY_MEMBERS)
            && members().sum::<usize>() * ROWS_PER_MEMBER > rows
    }

    fn is_too_big(&self) -> bool {
        let (scan, totals) = (&self.run.scan, &self.totals);
        let (stored_bytes, allowance) =
            (totals.stored_bytes.saturating_sub(totals.buckets * SMALL_STATES), totals.read_bytes);
        let capacity = scan.request.context.engine.storage.partial_aggregates().entries.capacity();
        self.run.new_bytes.load(Relaxed) > capacity / 2
            || match scan.request.reduction.kind {
                ReductionKind::MatchingRows => {
                    let skipped =
                        if let Source::Ranges(ranges) = &scan.source { ranges.skipped_rows() } else { 0 };
                    totals.state_rows > 2048 + (totals.read_rows + skipped + scan.spared_rows as usize) / 64
                }
                _ if scan.is_lenient => {
                    let is_trial = totals.read_rows >= TRIAL_ROWS.max(scan.spared_rows as usize);
                    is_trial && (totals.state_rows * 5 > totals.read_rows * 4 || stored_bytes > 2 * allowance)
                }
                _ => totals.most_state_rows > MAX_STRICT_GROUPS || stored_bytes > allowance / 4,
            }
    }

    fn close_part(&mut self, sink: &mut dyn Sink) -> Result<()> {
        let run = self.run.clone();
        for (slot, mut open) in std::mem::take(&mut self.open) {
            open.waiting
                .take()?
                .into_iter()
                .try_for_each(|rows| open.add(rows, &run.scan, &mut self.totals))?;
            let OpenSlot { summary, read_rows, input_rows, seen, .. } = open;
            let batch = summary.finish()?;
            sink.merge(&batch)?;
            self.input_rows += input_rows;
            if run.has_given_up.load(Relaxed) {
                continue;
            }
            let states = (input_rows > 0).then(|| States::new(&batch, input_rows)).transpose()?;
            let bytes = states.as_ref().map_or(0, |states| states.bytes);
            (self.totals.buckets, self.totals.stored_bytes) =
                (self.totals.buckets + 1, self.totals.stored_bytes + bytes);
            run.new_bytes.fetch_add(bytes as u64, Relaxed);
            run.add_states(self.part, slot, read_rows, &seen, states);
        }
        self.totals.open_bytes = 0;
        self.memory.free();
        if self.is_too_big() {
            run.give_up_as_too_big();
        }
        self.loose.take()?.into_iter().try_for_each(|rows| self.add_loose(rows, sink))
    }

    /// Merges the states of the parts before this one that no thread has taken yet.
    fn merge_hits(&mut self, part: usize, sink: &mut dyn Sink) -> Result<()> {
        loop {
            let mut taken = self.run.hits_taken.lock();
            let Some(hit) = self.run.scan.hits.get(*taken).filter(|hit| hit.part < part) else {
                return Ok(());
            };
            *taken += 1;
            drop(taken);
            self.run.scan.request.context.check_cancelled()?;
            sink.merge(&hit.states.batch)?;
            self.input_rows += hit.states.input_rows;
        }
    }
}

impl Run {
    fn give_up_as_too_big(&self) {
        self.give_up(if self.scan.is_lenient { Verdict::TooBig } else { Verdict::IfRepeated }, TOO_BIG);
    }

    fn give_up(&self, verdict: Verdict, reason: &'static str) {
        let (scan, context) = (&self.scan, &self.scan.request.context);
        if !self.has_given_up.swap(true, Relaxed) {
            context.events.increment(Event::PartialAggregateCacheBypasses);
            context.progress.note_partial_aggregate_limit(reason);
            let cache = context.engine.storage.partial_aggregates();
            cache.entries.remove(&scan.shape.key);
            cache.set_verdict(scan.shape.key, verdict);
            self.new_buckets.lock().clear();
        }
    }

    /// Without an axis, the filters have pruned rows unseen, so the part's bounds stand in for what was seen.
    fn empty_bucket(&self, part: usize, slot: usize) -> Option<TimeBucket> {
        let (scan, plan) = (&self.scan, &self.scan.parts[part]);
        let mut facts = plan.slots[slot].bucket.clone()?;
        for (column, seen) in
            plan.states.guarded_spans.iter().enumerate().filter(|_| scan.shape.axis.is_none())
        {
            facts.add_guard(Guard { column, seen: (*seen)?, allowed: scan.allowed[column] });
        }
        Some(TimeBucket { facts, states: Vec::new() })
    }

    fn add_states(
        &self,
        part: usize,
        slot: usize,
        rows: u64,
        seen: &[TimeSpan],
        states: Option<Arc<States>>,
    ) {
        let Some(empty) = self.empty_bucket(part, slot) else { return };
        let mut buckets = self.new_buckets.lock();
        let bucket = buckets.entry((part, slot)).or_insert(empty);
        bucket.facts.rows += rows;
        bucket.states.extend(states);
        for (column, seen) in seen.iter().enumerate().filter(|(_, seen)| !seen.is_empty()) {
            bucket.facts.add_guard(Guard { column, seen: *seen, allowed: self.scan.allowed[column] });
        }
    }

    fn store(&self) {
        let (scan, context) = (&self.scan, &self.scan.request.context);
        let (storage, now) = (&context.engine.storage, context.engine.clock.since_epoch().as_secs());
        // Another query may have stored other parts meanwhile.
        let mut entry =
            Entry::clone(&Entry::find(storage, &scan.shape.key).unwrap_or_else(|| scan.entry.clone()));
        let mut new_buckets = self.new_buckets.lock();
        // A part inside the window that is not in the scan is gone.
        entry.parts.retain(|_, (part, used_at)| {
            *used_at + MAX_IDLE_SECONDS > now
                && !scan.zones.iter().any(|zone| zone.span.overlaps(part.span()))
        });
        for (position, plan) in scan.parts.iter().enumerate() {
            let mut states = plan.states.clone();
            if plan.slots.iter().any(|slot| slot.bucket.is_some()) {
                let bucket = |slot| {
                    new_buckets.remove(&(position, slot)).or_else(|| self.empty_bucket(position, slot))
                };
                let own = Arc::make_mut(&mut states);
                own.buckets.extend((0..plan.slots.len()).filter_map(bucket));
                own.sort_buckets();
            }
            entry.parts.insert(plan.id, (states, now));
        }
        (entry.uses, entry.is_lenient) = (entry.uses + 1, scan.is_lenient);
        entry.memos.clone_from(&scan.memos);
        entry.final_parts.clone_from(&scan.final_parts);
        let entry = Arc::new(entry);
        entry.store(storage, scan.shape.key);
        saved::save_if_due(&scan.request, scan.shape.key, &entry);
    }
}
