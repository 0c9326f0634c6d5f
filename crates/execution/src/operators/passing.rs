//! Operators that leave rows as they are.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::RecordBatch;
use datafusion::logical_expr::SortExpr;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use hothouse_context::{Batches, ExecutionContext, batch_bytes};
use hothouse_core::Result;

use super::{Operator, OperatorContext};

/// Holds a sort in place. SQL lets DataFusion drop the ORDER BY of a subquery, but in ClickHouse
/// the rows stay sorted for whatever reads them, such as `groupArray` or LIMIT BY.
#[derive(Debug)]
pub struct KeepOrder(pub Vec<SortExpr>);

impl Operator for KeepOrder {
    fn reads(&self) -> Vec<String> {
        self.0.iter().map(|key| key.expr.qualified_name().1).collect()
    }

    fn required_order(&self) -> &[SortExpr] {
        &self.0
    }

    fn drops_rows(&self) -> bool {
        false
    }

    fn lets_filters_pass(&self) -> bool {
        true
    }

    fn lets_limit_pass(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        Ok(run.pass(input))
    }
}

impl fmt::Display for KeepOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("KeepOrder")
    }
}

/// Keeps filters from moving below a function that depends on which rows it sees, such as
/// `rowNumberInAllBlocks`. What is known of its input, such as a constant, is not known above it.
#[derive(Debug)]
pub struct Fence;

impl Operator for Fence {
    fn is_serial(&self) -> bool {
        false
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        Ok(run.pass(input))
    }
}

impl fmt::Display for Fence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Fence")
    }
}

/// Reserves headroom so that a sort of long rows spills sooner. The sort spills a batch at a time and copies it twice,
/// and one batch of long rows can be all that it holds.
#[derive(Debug)]
pub struct SpillHeadroom {
    /// The most to reserve for each stream.
    max_bytes: usize,
}

impl SpillHeadroom {
    pub fn new(context: &ExecutionContext, streams: usize) -> Self {
        Self { max_bytes: (context.memory.allowance() / 5) as usize / streams.max(1) }
    }
}

impl Operator for SpillHeadroom {
    fn is_serial(&self) -> bool {
        false
    }

    fn is_transparent(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let (memory, batch_rows) = (run.reservation("SpillHeadroom"), run.batch_size());
        let most = self.max_bytes;
        let reserve = move |rows: RecordBatch| {
            let full_batch = batch_bytes(&rows) / rows.num_rows().max(1) * batch_rows;
            if full_batch > most && memory.size() < most {
                memory.try_resize(most.min(memory.size() + batch_bytes(&rows)))?;
            }
            Ok(rows)
        };
        Ok(input.map(move |rows| reserve(rows?)).boxed())
    }
}

impl fmt::Display for SpillHeadroom {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SpillHeadroom")
    }
}

/// Counts the rows that reach a LIMIT, for `rows_before_limit_at_least`.
#[derive(Debug)]
pub struct CountRows {
    pub count: Arc<AtomicU64>,
    /// Lets the LIMIT be pushed below the counter, which saves work but gives a lower count.
    pub may_stop_early: bool,
    /// Keeps so many first rows back until all are counted, since a LIMIT that has its rows stops reading.
    pub held: Option<usize>,
}

impl Operator for CountRows {
    fn is_serial(&self) -> bool {
        self.held.is_some()
    }

    fn drops_rows(&self) -> bool {
        self.held.is_some()
    }

    fn lets_filters_pass(&self) -> bool {
        true
    }

    fn lets_limit_pass(&self) -> bool {
        self.may_stop_early
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let held = self.held;
        let counted = input.inspect_ok(move |batch| {
            self.count.fetch_add(batch.num_rows() as u64, Ordering::Relaxed);
        });
        let Some(mut missing) = held else { return Ok(run.pass(counted.boxed())) };
        let firsts = counted.try_filter(move |batch| {
            std::future::ready(
                missing > 0 && {
                    missing = missing.saturating_sub(batch.num_rows());
                    true
                },
            )
        });
        let all = firsts.try_collect::<Vec<_>>().map_ok(|firsts| futures::stream::iter(firsts).map(Ok));
        Ok(run.pass(all.try_flatten_stream().boxed()))
    }
}

impl fmt::Display for CountRows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CountRows")
    }
}
