//! The partial aggregate cache: keeps the states of each row range, so that only uncached ranges are read.
//!
//! A range's key leaves out the conditions that its statistics prove true for all its rows. So a time
//! window that slides still finds every range that lies wholly inside it, and reads only its edges and
//! new parts. Once all ranges of an aligned run are cached, their merged states are kept as well.
//!
//! Ranges never change, so no entry is ever stale.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::RecordBatch;
use datafusion::logical_expr::Expr;
use hothouse_context::{ExecutionContext, batch_bytes, estimated_bytes};
use hothouse_core::sharing::detach_batch;
use hothouse_core::{Event, Result, memory};
use hothouse_scan::{Queue, RangeFacts, Ranges, Scan};
use hothouse_storage::{PartialAggregateKey, ScanId};
use itertools::Itertools;
use parking_lot::Mutex;

use super::cache_key::{Digest, digest_of, expr_digest};
use super::groups::{AggregateSpec, Groups};
use super::input::RowTransforms;
use super::worker::Worker;

/// The fan-out: a run consists of this many shorter runs, or ranges.
const RUN_LENGTH: usize = 8;
/// States are cached if the range has this many rows for each group, and this many times the states' bytes.
const WORTHWHILE_ROWS_PER_GROUP: usize = 16;
const WORTHWHILE_SHRINKAGE: usize = 4;
/// States up to this size are always cached, since they cost less than reading their rows again.
const SMALL_STATES: usize = 32 << 10;

pub struct CachedInput {
    cache: Cache,
    ranges: Ranges,
    /// Cache hits, each with the number of misses before it.
    found: Vec<(usize, RecordBatch)>,
    /// Cache misses: positions in `ranges`, each with the key to store its states under.
    missing: Vec<(usize, Option<PartialAggregateKey>)>,
}

struct Cache {
    context: ExecutionContext,
    spec: Arc<AggregateSpec>,
    scan_id: ScanId,
}

/// Consecutive ranges of one file that have the same unproven conditions.
struct RangeSpan<'a> {
    /// Covers the aggregation, those conditions, the deleted rows, and how the file's columns are read.
    digest: Digest,
    first_position: usize,
    ranges: &'a [RangeFacts],
}

enum Lookup {
    Found(RecordBatch),
    Missing(usize, Option<PartialAggregateKey>),
}

impl CachedInput {
    pub async fn plan(
        context: &ExecutionContext,
        spec: &Arc<AggregateSpec>,
        plan: Digest,
        scan: Scan,
    ) -> Result<Self> {
        let conditions: Vec<Expr> = scan.filters.clone();
        let condition_digests = conditions.iter().map(expr_digest).collect::<Result<Vec<_>>>()?;
        let ranges = scan.open(context).await?;
        let facts = ranges.facts(&conditions);
        let cache = Cache { context: context.clone(), spec: spec.clone(), scan_id: ScanId::begin() };
        let (mut lookups, mut first_position) = (Vec::new(), 0);
        let are_alike = |a: &RangeFacts, b: &RangeFacts| {
            (a.object, a.deleted_rows, &a.reading, &a.unproven, a.row_group + 1)
                == (b.object, b.deleted_rows, &b.reading, &b.unproven, b.row_group)
        };
        for ranges in facts.chunk_by(are_alike) {
            let unproven =
                ranges[0].unproven.iter().map(|&condition| condition_digests[condition]).collect_vec();
            let span = RangeSpan {
                digest: digest_of((plan, &ranges[0].reading, ranges[0].deleted_rows, unproven)),
                first_position,
                ranges,
            };
            let whole_file = std::iter::successors(Some(1), |length| Some(length * RUN_LENGTH));
            let length =
                whole_file.into_iter().find(|&length| length >= ranges[0].row_groups_in_file).unwrap_or(1);
            cache.look_up(&span, 0, length, &mut lookups)?;
            first_position += ranges.len();
        }
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for lookup in lookups {
            match lookup {
                Lookup::Found(states) => found.push((missing.len(), states)),
                Lookup::Missing(position, key) => missing.push((position, key)),
            }
        }
        context.events.add(Event::PartialAggregateCacheHits, (facts.len() - missing.len()) as u64);
        context.events.add(Event::PartialAggregateCacheMisses, missing.len() as u64);
        let ranges = ranges.select(missing.iter().map(|(position, _)| *position));
        context.progress.add_rows_to_read(ranges.rows() as u64);
        Ok(Self { cache, ranges, found, missing })
    }

    pub fn workers(&self) -> usize {
        self.ranges.partitions()
    }

    pub fn start(self: &Arc<Self>) -> CachedRun {
        CachedRun {
            input: self.clone(),
            queue: self.ranges.queue(),
            merged: Arc::default(),
            bypasses_cache: Arc::default(),
        }
    }
}

impl fmt::Display for CachedInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cached_states={}, ranges_to_read={}", self.found.len(), self.missing.len())
    }
}

impl Cache {
    /// Looks for the part of `span` that lies in the run of `length` row groups from `start`.
    fn look_up(
        &self,
        span: &RangeSpan,
        start: usize,
        length: usize,
        lookups: &mut Vec<Lookup>,
    ) -> Result<()> {
        let first = &span.ranges[0];
        let run = start..first.row_groups_in_file.min(start + length);
        let own = first.row_group..first.row_group + span.ranges.len();
        if run.end <= own.start || own.end <= run.start {
            return Ok(());
        }
        let is_whole = own.start <= run.start && run.end <= own.end;
        let key = span.key(run.clone()).filter(|_| is_whole);
        let entries = self.context.engine.storage.partial_aggregates();
        if let Some(states) = key.as_ref().and_then(|key| entries.get(key, self.scan_id)) {
            lookups.push(Lookup::Found(states));
        } else if run.len() == 1 {
            lookups.push(Lookup::Missing(span.first_position + start - own.start, key));
        } else {
            let before = lookups.len();
            for start in run.step_by(length / RUN_LENGTH) {
                self.look_up(span, start, length / RUN_LENGTH, lookups)?;
            }
            let all_found = lookups[before..].iter().all(|lookup| matches!(lookup, Lookup::Found(_)));
            if let Some(key) = key.filter(|_| all_found && lookups.len() > before + 1) {
                let states = self.merge(lookups.drain(before..))?;
                self.store(key, &states)?;
                lookups.push(Lookup::Found(states));
            }
        }
        Ok(())
    }

    fn merge(&self, lookups: impl Iterator<Item = Lookup>) -> Result<RecordBatch> {
        let mut groups = Groups::new(&self.spec)?;
        for lookup in lookups {
            if let Lookup::Found(states) = lookup {
                self.context.check_cancelled()?;
                groups.merge(&states)?;
            }
        }
        groups.into_partial()
    }

    fn store(&self, key: PartialAggregateKey, states: &RecordBatch) -> Result<()> {
        let states = memory::charge_to_server(|| detach_batch(states))?;
        let bytes = states.get_array_memory_size();
        self.context.engine.storage.partial_aggregates().insert(key, states, bytes, self.scan_id);
        Ok(())
    }
}

impl RangeSpan<'_> {
    fn key(&self, row_groups: Range<usize>) -> Option<PartialAggregateKey> {
        Some(PartialAggregateKey { object: self.ranges[0].object?, row_groups, aggregation: self.digest })
    }
}

/// What the workers of one execution share. A single worker consumes hits and misses in the table's order, as it would
/// without the cache.
#[derive(Clone)]
pub struct CachedRun {
    input: Arc<CachedInput>,
    queue: Queue,
    /// How many of the cache hits have been claimed by a worker.
    merged: Arc<Mutex<usize>>,
    /// Set once a range's states are nearly as big as its rows. The other ranges then go straight
    /// into the workers' tables.
    bypasses_cache: Arc<AtomicBool>,
}

impl CachedRun {
    pub async fn fill(self, mut worker: Worker, transforms: Arc<RowTransforms>) -> Result<Worker> {
        while let Some(mut range) = self.queue.take().await? {
            self.merge_found(range.position, &mut worker)?;
            let key =
                self.input.missing[range.position].1.clone().filter(|_| !self.bypasses_cache.load(Relaxed));
            let mut own = key.is_some().then(|| Groups::new(&worker.spec)).transpose()?;
            let (max_groups, mut read_bytes) = (range.rows / WORTHWHILE_ROWS_PER_GROUP, 0);
            let memory = worker.memory.new_empty();
            while let Some(rows) = range.next_batch()? {
                let bytes = estimated_bytes(&rows);
                worker.context.record_read(rows.num_rows(), bytes)?;
                read_bytes += bytes;
                let rows = transforms.apply(rows)?;
                match &mut own {
                    Some(groups) => groups.add(&rows)?,
                    None => worker.add(&rows)?,
                }
                let is_too_big = |groups: &mut Groups| {
                    (groups.len() > max_groups.max(SMALL_STATES / 16))
                        || memory.try_resize(groups.bytes()).is_err()
                };
                if let Some(groups) = own.take_if(is_too_big) {
                    self.give_up(&worker.context);
                    memory.free();
                    worker.merge(&groups.into_partial()?)?;
                }
                tokio::task::consume_budget().await;
            }
            if let Some((key, groups)) = key.zip(own) {
                let states = groups.into_partial()?;
                if batch_bytes(&states) <= SMALL_STATES.max(read_bytes / WORTHWHILE_SHRINKAGE) {
                    self.input.cache.store(key, &states)?;
                } else {
                    self.give_up(&worker.context);
                }
                worker.merge(&states)?;
            }
        }
        self.merge_found(usize::MAX, &mut worker)?;
        Ok(worker)
    }

    /// Merges the unclaimed cache hits that precede the miss at `position`.
    fn merge_found(&self, position: usize, worker: &mut Worker) -> Result<()> {
        loop {
            let mut merged = self.merged.lock();
            let Some((_, states)) = self.input.found.get(*merged).filter(|(before, _)| *before <= position)
            else {
                return Ok(());
            };
            *merged += 1;
            drop(merged);
            worker.context.check_cancelled()?;
            worker.merge(states)?;
        }
    }

    fn give_up(&self, context: &ExecutionContext) {
        if !self.bypasses_cache.swap(true, Relaxed) {
            context.events.increment(Event::PartialAggregateCacheBypasses);
        }
    }
}
