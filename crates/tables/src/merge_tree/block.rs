//! The rows that an INSERT gathers before it writes them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use hothouse_context::{Batches, batch_bytes};
use hothouse_core::Result;
use hothouse_core::memory::{Reservation, Usage};
use hothouse_planner::QueryContext;

/// A block takes this many times its bytes while it is sorted and encoded.
const WORKING_COPIES: u64 = 3;

/// Rows that become one part in each of their partitions.
#[derive(Clone, Default)]
pub struct Block {
    pub batches: Vec<RecordBatch>,
    pub(super) bytes: u64,
    memory: Vec<Arc<Reservation>>,
}

impl Block {
    /// The next block of `rows`, and whether more may follow.
    pub async fn gather(context: &QueryContext, rows: &mut Batches) -> Result<(Self, bool)> {
        let (mut block, mut memory) = (Self::default(), context.memory.reservation(Usage::Held));
        let (mut row_count, (max_rows, max_bytes)) = (0, Self::limits(context));
        let has_more = loop {
            let Some(batch) = rows.try_next().await? else { break false };
            let size = batch_bytes(&batch) as u64;
            memory.try_grow(WORKING_COPIES * size)?;
            (row_count, block.bytes) = (row_count + batch.num_rows() as u64, block.bytes + size);
            block.batches.push(batch);
            if row_count >= max_rows || block.bytes >= max_bytes {
                break true;
            }
        };
        block.memory.push(Arc::new(memory));
        Ok((block, has_more))
    }

    /// The rows and the bytes that make a block full.
    pub(super) fn limits(context: &QueryContext) -> (u64, u64) {
        let or_unlimited = |limit: u64| if limit == 0 { u64::MAX } else { limit };
        let share = context.memory.allowance() / (2 * WORKING_COPIES * (Self::in_flight(context) as u64 + 1));
        (
            or_unlimited(context.settings.min_insert_block_size_rows).min(u32::MAX as u64 / 4),
            or_unlimited(context.settings.min_insert_block_size_bytes).min(share).min(1 << 30),
        )
    }

    /// How many are sorted and written while the next is gathered. Blocks shrink to make room for two, but not for more.
    pub(super) fn in_flight(context: &QueryContext) -> usize {
        let settings = &context.settings;
        let each = settings.min_insert_block_size_bytes.clamp(64 << 20, 1 << 30) * 2 * WORKING_COPIES;
        let fitting = (context.memory.allowance() / each).saturating_sub(1).max(2);
        let wanted = Some(settings.max_insert_threads).filter(|wanted| *wanted > 0);
        wanted.unwrap_or(settings.threads().max(2) as u64).min(fitting) as usize
    }

    pub fn rows(&self) -> u64 {
        self.batches.iter().map(|batch| batch.num_rows() as u64).sum()
    }

    pub(super) fn append(&mut self, other: Self) {
        self.batches.extend(other.batches);
        self.bytes += other.bytes;
        self.memory.extend(other.memory);
    }
}
