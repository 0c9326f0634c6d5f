//! One thread of an aggregation.
//!
//! A worker aggregates into one hash table. It flushes the table into buckets when memory is short, or when the table
//! outgrows the CPU caches while most rows still have a new key.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use hothouse_context::ExecutionContext;
use hothouse_core::Result;
use hothouse_core::sharing::{shared_bytes, small_slices};

use super::groups::{AggregateSpec, Groups};
use super::key_bound::KeyBound;
use crate::buckets::Buckets;
use crate::incremental::Sink;

/// A table with fewer groups is always kept.
const LARGE_TABLE: usize = 1 << 18;
/// A large table is kept while it averages at least this many rows for each group.
const WORTHWHILE_ROWS_PER_GROUP: usize = 2;
/// Any table is flushed at this size, which bounds the pause while it doubles.
const MAX_TABLE_GROUPS: usize = 1 << 22;
/// After a table is flushed for too few rows per group, this many rows go to the buckets without being grouped.
const BYPASSING_ROWS: usize = 1 << 23;
/// One set may be all of a table, and is copied several times as it doubles and spills. So the tables with sets take at
/// most this share of the query's memory.
const SETS_DIVISOR: u64 = 16;
const MIN_SPILLED_SETS: u64 = 4 << 20;

pub struct Worker {
    spec: Arc<AggregateSpec>,
    pub context: ExecutionContext,
    groups: Groups,
    /// The number of rows added to `groups`.
    rows: usize,
    rows_to_bypass: usize,
    buckets: Option<Buckets>,
    memory: MemoryReservation,
    /// With the number of groups at which the table is next cut to it.
    bound: Option<(Arc<KeyBound>, usize)>,
}

impl Worker {
    pub fn new(
        spec: &Arc<AggregateSpec>,
        context: &ExecutionContext,
        task: &TaskContext,
        bound: Option<Arc<KeyBound>>,
    ) -> Result<Self> {
        let consumer = MemoryConsumer::new("Aggregation").with_can_spill(spec.can_spill());
        Ok(Self {
            spec: spec.clone(),
            context: context.clone(),
            groups: Groups::new(spec)?,
            rows: 0,
            rows_to_bypass: 0,
            buckets: None,
            memory: consumer.register(task.memory_pool()),
            bound: bound.map(|bound| (bound.clone(), bound.next_cut(0))),
        })
    }
}

impl Sink for Worker {
    fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        let narrowed = self
            .bound
            .as_ref()
            .map(|(bound, _)| bound.narrow(rows, |key| self.spec.key(key, rows)))
            .transpose()?;
        let rows = narrowed.as_ref().unwrap_or(rows);
        if self.rows_to_bypass > 0 && rows.num_rows() > 0 {
            self.rows_to_bypass = self.rows_to_bypass.saturating_sub(rows.num_rows());
            let partial = self.spec.hashed(&self.groups.partial_of_each(rows)?)?;
            self.put_in_buckets(partial)?;
        } else {
            self.groups.add(rows)?;
            self.rows += rows.num_rows();
        }
        self.flush_if_needed()
    }

    fn merge(&mut self, partial: &RecordBatch) -> Result<()> {
        let narrowed = self.bound.as_ref().map(|(bound, _)| bound.narrow_groups(partial)).transpose()?;
        let partial = narrowed.as_ref().unwrap_or(partial);
        self.rows_to_bypass = 0;
        if partial.num_rows() >= 2 * LARGE_TABLE {
            // They are distinct already, and would end in the buckets anyway.
            return self
                .flush()
                .and_then(|()| self.put_in_buckets(self.spec.hashed(partial)?))
                .and_then(|()| self.charge());
        }
        self.groups.merge(partial)?;
        // Rows that have been grouped once say nothing against grouping.
        self.rows += partial.num_rows() * WORTHWHILE_ROWS_PER_GROUP;
        self.flush_if_needed()
    }
}

impl Worker {
    /// Whether its groups are better merged bucket by bucket than in one table.
    pub fn needs_buckets(&self, workers: usize) -> bool {
        self.buckets.is_some() || (workers > 1 && self.groups.len() > LARGE_TABLE / 8)
    }

    pub fn into_groups(self) -> (Groups, MemoryReservation) {
        (self.groups, self.memory)
    }

    pub fn into_buckets(mut self) -> Result<(Buckets, MemoryReservation)> {
        self.flush()?;
        self.charge()?;
        // An earlier spill means that memory is short, so spill the rest to free it for the merge.
        if self.buckets().has_spilled() {
            self.spill()?;
        }
        Ok((self.buckets.unwrap_or_else(|| Buckets::by(self.spec.bucket_keys())), self.memory))
    }

    fn buckets(&mut self) -> &mut Buckets {
        self.buckets.get_or_insert_with(|| Buckets::by(self.spec.bucket_keys()))
    }

    fn flush_if_needed(&mut self) -> Result<()> {
        if let Some((bound, cut)) = self.bound.as_mut().filter(|(_, cut)| self.groups.len() >= *cut) {
            let partial = std::mem::replace(&mut self.groups, Groups::new(&self.spec)?).into_partial()?;
            bound.tighten(&partial)?;
            self.groups.merge(&bound.narrow_groups(&partial)?)?;
            *cut = bound.next_cut(self.groups.len());
        }
        let groups = self.groups.len();
        let pays = self.rows >= groups * WORTHWHILE_ROWS_PER_GROUP;
        if groups >= if pays { MAX_TABLE_GROUPS } else { LARGE_TABLE } {
            self.flush()?;
            self.rows_to_bypass = if pays { 0 } else { BYPASSING_ROWS };
        }
        self.charge()
    }

    fn charge(&mut self) -> Result<()> {
        if !self.spec.can_spill() {
            return Ok(self.memory.try_resize(self.groups.bytes())?);
        }
        let share = self.context.memory.allowance() / SETS_DIVISOR / self.context.settings.threads() as u64;
        if self.spec.sets().next().is_some() && self.groups.bytes() as u64 > share.max(MIN_SPILLED_SETS) {
            return self.spill();
        }
        // The table may double during the next batch, and its groups are copied on their way to disk.
        let bytes = 2 * self.groups.bytes() + self.buckets.as_ref().map_or(0, Buckets::reserved_bytes);
        self.memory.try_resize(bytes).or_else(|_| self.spill())
    }

    fn spill(&mut self) -> Result<()> {
        self.flush()?;
        let context = self.context.clone();
        self.buckets().spill(&context)?;
        self.memory.try_resize(self.groups.bytes()).map_err(Into::into)
    }

    fn flush(&mut self) -> Result<()> {
        let partial = std::mem::replace(&mut self.groups, Groups::new(&self.spec)?).into_hashed()?;
        self.rows = 0;
        self.put_in_buckets(partial)
    }

    /// In buckets, each group gets its own copy of a shared string, which may take far more memory than the table did.
    fn put_in_buckets(&mut self, partial: RecordBatch) -> Result<()> {
        if shared_bytes(partial.columns()).is_none() {
            return self.buckets().push(partial);
        }
        let (context, held) = (self.context.clone(), self.memory.size());
        for slice in small_slices(partial) {
            context.check_cancelled()?;
            self.buckets().push(slice)?;
            let bytes = held + 2 * self.buckets().bytes();
            if self.memory.try_resize(bytes).is_err() {
                self.buckets().spill(&context)?;
            }
        }
        Ok(())
    }
}
