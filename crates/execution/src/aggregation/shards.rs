//! Exact counts of distinct values whose sets do not fit in memory.
//!
//! The spilled states are merged several times, each time with only one shard of every set, and the counts are added up.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use arrow::compute::kernels::numeric::add;
use arrow::datatypes::UInt64Type;
use hothouse_context::batch;
use hothouse_core::{Result, column};
use xxhash_rust::xxh3::xxh3_64;

use super::groups::AggregateSpec;

#[derive(Clone, Copy)]
pub struct Shard {
    pub number: u64,
    pub count: u64,
}

impl Shard {
    /// The same groups, without the members of other shards.
    pub fn narrow(self, spec: &AggregateSpec, partial: RecordBatch) -> Result<RecordBatch> {
        if self.count == 1 {
            return Ok(partial);
        }
        let mut columns = partial.columns().to_vec();
        for (position, member_words) in spec.sets() {
            columns[position] = self.narrow_sets(&columns[position], member_words)?;
        }
        batch(partial.schema_ref(), columns, partial.num_rows())
    }

    fn narrow_sets(self, sets: &ArrayRef, member_words: usize) -> Result<ArrayRef> {
        let (sets, mut kept) = (sets.as_list::<i32>(), Vec::new());
        let words = sets.values().as_primitive::<UInt64Type>().values();
        let offsets = column::offsets(sets.offsets().windows(2).map(|ends| {
            let (start, members) =
                (kept.len(), words[ends[0] as usize..ends[1] as usize].chunks_exact(member_words));
            let hash =
                |member: &[u64]| member.iter().fold(0, |hash, word| xxh3_64(&(hash ^ word).to_le_bytes()));
            kept.extend(members.filter(|member| hash(member) % self.count == self.number).flatten());
            kept.len() - start
        }))?;
        column::list(offsets, Arc::new(UInt64Array::from(kept as Vec<u64>)))
    }
}

/// Takes the results for two shards. They have the same groups in the same order.
pub fn add_counts(spec: &AggregateSpec, first: &RecordBatch, second: &RecordBatch) -> Result<RecordBatch> {
    let mut columns = first.columns().to_vec();
    for (position, _) in spec.sets() {
        columns[position] = add(first.column(position), second.column(position))?;
    }
    batch(first.schema_ref(), columns, first.num_rows())
}
