//! The result of a query.

use arrow::array::RecordBatch;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_core::{Header, Result};

/// A result. Nothing runs until `output` is polled, except the subqueries that binding needed.
pub struct Select {
    pub header: Header,
    pub output: BoxStream<'static, Result<Output>>,
}

/// The parts of a result, in the order in which they come.
#[derive(Clone, Debug)]
pub enum Output {
    /// From one row to `max_block_size` rows.
    Rows(RecordBatch),
    Totals(RecordBatch),
    Extremes(RecordBatch),
    /// `rows_before_limit_at_least`, if the query has a LIMIT.
    RowsBeforeLimit(u64),
}

impl Select {
    pub fn from_batch(header: Header, batch: RecordBatch) -> Self {
        let rows = (batch.num_rows() > 0).then_some(Ok(Output::Rows(batch)));
        Self { header, output: futures::stream::iter(rows).boxed() }
    }

    /// The rows, without totals and extremes.
    pub fn into_rows(self) -> Batches {
        let rows =
            |output| async move { Ok(if let Output::Rows(batch) = output { Some(batch) } else { None }) };
        self.output.try_filter_map(rows).boxed()
    }
}
