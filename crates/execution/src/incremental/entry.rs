//! What the cache keeps for one query. It is replaced as a whole, and shares all that has not changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::RecordBatch;
use foldhash::{HashMap, HashSet};
use hothouse_context::ExecutionContext;
use hothouse_core::sharing::detach_batch;
use hothouse_core::{Result, memory};
use hothouse_storage::{ScanId, StatesKey, Storage, TimeSpan};
use parking_lot::Mutex;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::reduction::Reduction;

#[derive(Clone, Default)]
pub(super) struct Entry {
    /// By the id of the file, each with the second in which a query last had it in its scan.
    pub parts: HashMap<u128, (Arc<PartStates>, u64)>,
    pub memos: Vec<Arc<Memo>>,
    /// Under FINAL, the parts that the last query saw, by the ids of their files.
    pub final_parts: HashMap<u128, SeenPart>,
    pub uses: u64,
    /// Whether its states may be nearly as big as its rows.
    pub is_lenient: bool,
    pub saving: Arc<Mutex<Saving>>,
}

#[derive(Clone, Default)]
pub(super) struct PartStates {
    /// Stands for what is read besides the file's columns.
    pub reading: u128,
    pub rows: u64,
    /// Of the axis.
    pub span: Option<TimeSpan>,
    /// Of the guarded columns.
    pub guarded_spans: Vec<Option<TimeSpan>>,
    /// The id of the bitmap's file, and its rows.
    pub deleted: Option<(u128, Arc<RoaringTreemap>)>,
    /// By zone and time. Those of one zone are disjoint.
    pub buckets: Vec<TimeBucket>,
}

#[derive(Clone)]
pub(super) struct SeenPart {
    /// Stands for its rows, so a DELETE changes it.
    pub id: u128,
    pub deleted: Arc<RoaringTreemap>,
}

/// All rows of a part in an aligned span whose width is a power of two.
#[derive(Clone)]
pub(super) struct TimeBucket {
    pub facts: BucketFacts,
    /// To be merged.
    pub states: Vec<Arc<States>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct BucketFacts {
    pub span: TimeSpan,
    pub zone: u64,
    /// Under FINAL, stands for the parts that reach into the span.
    pub version: u128,
    /// How many were read for it.
    pub rows: u64,
    pub guards: Vec<Guard>,
}

/// The states hold for any filter on a guarded column that lets the same of its values pass.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Guard {
    /// The index among the guarded columns.
    pub column: usize,
    pub seen: TimeSpan,
    pub allowed: TimeSpan,
}

pub(super) struct States {
    /// Unique in this process, and greater for newer ones.
    pub id: u64,
    pub batch: RecordBatch,
    /// How many rows they sum up.
    pub input_rows: u64,
    pub bytes: usize,
}

/// The merged states of many buckets.
pub(super) struct Memo {
    pub sources: HashSet<u64>,
    pub states: Arc<States>,
}

#[derive(Default)]
pub(super) struct Saving {
    /// The states that the saved copy has, each with the version of its part.
    pub saved: HashSet<(u128, u64)>,
    pub is_pending: bool,
}

impl Entry {
    pub fn find(storage: &Storage, key: &StatesKey) -> Option<Arc<Self>> {
        storage.partial_aggregates().entries.get(key, ScanId::begin())?.downcast().ok()
    }

    pub fn store(self: &Arc<Self>, storage: &Storage, key: StatesKey) {
        let memos = self.memos.iter().map(|memo| memo.states.bytes + 16 * memo.sources.len());
        let bytes = self.bytes() + memos.sum::<usize>();
        storage.partial_aggregates().entries.insert(key, self.clone(), bytes, ScanId::begin());
    }

    /// Without the memos.
    pub fn bytes(&self) -> usize {
        let of_part = |(part, _): &(Arc<PartStates>, u64)| {
            size_of::<PartStates>()
                + size_of_val(&part.buckets[..])
                + part.deleted.as_ref().map_or(0, |(_, rows)| rows.serialized_size())
                + part
                    .buckets
                    .iter()
                    .flat_map(|bucket| &bucket.states)
                    .map(|states| states.bytes)
                    .sum::<usize>()
        };
        self.parts.values().map(of_part).sum()
    }
}

impl PartStates {
    pub fn deleted_id(&self) -> Option<u128> {
        self.deleted.as_ref().map(|(id, _)| *id)
    }

    pub fn span(&self) -> TimeSpan {
        self.span.unwrap_or(TimeSpan::ALL)
    }

    pub fn sort_buckets(&mut self) {
        self.buckets.sort_by_key(|bucket| (bucket.facts.zone, bucket.facts.span.min));
    }
}

impl TimeBucket {
    /// `buckets` have all the rows of `span`.
    pub fn joining<'a>(span: TimeSpan, zone: u64, buckets: impl IntoIterator<Item = &'a Self>) -> Self {
        let (mut facts, mut states) =
            (BucketFacts { span, zone, version: 0, rows: 0, guards: Vec::new() }, Vec::new());
        for bucket in buckets {
            facts.rows += bucket.facts.rows;
            bucket.facts.guards.iter().for_each(|guard| facts.add_guard(*guard));
            states.extend_from_slice(&bucket.states);
        }
        Self { facts, states }
    }
}

impl BucketFacts {
    pub fn add_guard(&mut self, guard: Guard) {
        let lets_all_pass = |guard: &Guard| guard.allowed.contains(guard.seen);
        let alike =
            |own: &&mut Guard| own.column == guard.column && lets_all_pass(own) && lets_all_pass(&guard);
        match self.guards.iter_mut().find(alike) {
            Some(own) => (own.seen, own.allowed) = (own.seen.hull(guard.seen), TimeSpan::ALL),
            None => self.guards.push(guard),
        }
    }

    /// `allowed` has the span of each guarded column that passes now.
    pub fn holds_for(&self, allowed: &[TimeSpan]) -> bool {
        self.guards.iter().all(|guard| {
            let (then, now) =
                (guard.seen.intersection(guard.allowed), guard.seen.intersection(allowed[guard.column]));
            then.contains(now) && now.contains(then)
        })
    }
}

impl States {
    pub fn new(batch: &RecordBatch, input_rows: u64) -> Result<Arc<Self>> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let batch = memory::charge_to_server(|| detach_batch(batch))?;
        let (id, bytes) = (NEXT_ID.fetch_add(1, Relaxed), batch.get_array_memory_size());
        Ok(Arc::new(Self { id, batch, input_rows, bytes }))
    }

    /// `None` if the query's memory may be too little for that.
    pub fn merged(
        all: &[Arc<Self>],
        reduction: &Reduction,
        context: &ExecutionContext,
    ) -> Result<Option<Arc<Self>>> {
        const ALLOWANCE_DIVISOR: u64 = 8;
        if all.iter().map(|states| states.bytes as u64).sum::<u64>()
            > context.memory.allowance() / ALLOWANCE_DIVISOR
        {
            return Ok(None);
        }
        let mut summary = (reduction.new_summary)()?;
        for states in all {
            context.check_cancelled()?;
            summary.merge(&states.batch)?;
        }
        Self::new(&summary.finish()?, all.iter().map(|states| states.input_rows).sum()).map(Some)
    }
}
