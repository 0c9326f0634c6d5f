//! Runs a SELECT, and shapes its result.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::{Batches, batch_bytes};
use hothouse_core::settings::OverflowMode;
use hothouse_core::{Header, Result, bail};
use hothouse_sql::Query;

use crate::bind::bind;
use crate::extremes::extremes;
use crate::planner::Planner;
use crate::{Delivery, Output, QueryContext, Select};

/// The caller has already applied the SETTINGS of the statement's top level to `context`.
pub async fn select(context: &QueryContext, query: &Query) -> Result<Select> {
    let mut relation = bind(context, query).await?;
    let limit = Some(context.settings.limit as usize).filter(|&limit| limit > 0);
    relation.limit(context.settings.offset as usize, limit)?;
    let (rows, totals) = match relation.constant_row()? {
        Some(row) => (stream::iter([Ok(row)]).boxed(), None),
        None => {
            let planner = Planner::new(context)?;
            let rows = planner.run(relation.plan()?, Delivery::Streamed).await?;
            match relation.totals()? {
                Some(totals) => (rows, Some(planner.run(totals, Delivery::Streamed).await?)),
                None => (rows, None),
            }
        }
    };
    let result = RunningSelect {
        context: context.clone(),
        header: relation.header(),
        rows: Some(rows),
        unsent: None,
        sent: (0, 0),
        totals,
        extremes: None,
        rows_before_limit: relation.rows_before_limit(),
    };
    let output = stream::try_unfold(result, |mut result| async {
        Ok(result.next().await?.map(|output| (output, result)))
    });
    Ok(Select { header: relation.header(), output: output.boxed() })
}

/// The columns that [`select`] would return.
pub async fn select_header(context: &QueryContext, query: &Query) -> Result<Header> {
    Ok(bind(context, query).await?.header())
}

/// Each part of the result is taken out as it is sent.
struct RunningSelect {
    context: QueryContext,
    header: Header,
    rows: Option<Batches>,
    /// The rest of a batch that was longer than a block.
    unsent: Option<RecordBatch>,
    /// Rows and bytes.
    sent: (u64, u64),
    totals: Option<Batches>,
    extremes: Option<RecordBatch>,
    rows_before_limit: Option<Arc<AtomicU64>>,
}

impl RunningSelect {
    async fn next(&mut self) -> Result<Option<Output>> {
        if self.unsent.is_none() {
            self.unsent = next_batch(&self.context, &self.header, &mut self.rows).await?;
        }
        if let Some(batch) = self.unsent.take() {
            return self.next_block(&batch).map(|block| Some(Output::Rows(block)));
        }
        // The totals run through the same row counter, so read it first.
        let rows_before_limit = self.rows_before_limit.as_ref().map(|count| count.load(Ordering::Relaxed));
        if let Some(totals) = next_batch(&self.context, &self.header, &mut self.totals.take()).await? {
            self.rows_before_limit = rows_before_limit.map(|count| Arc::new(count.into()));
            return Ok(Some(Output::Totals(totals.slice(0, 1))));
        }
        if let Some(extremes) = self.extremes.take() {
            return Ok(Some(Output::Extremes(extremes)));
        }
        Ok(self.rows_before_limit.take().and(rows_before_limit).map(Output::RowsBeforeLimit))
    }

    fn next_block(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let settings = &self.context.settings;
        let rows = batch.num_rows().min(settings.max_block_size.get() as usize);
        let block = batch.slice(0, rows);
        self.unsent = (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
        self.sent.0 += rows as u64;
        if settings.max_result_bytes > 0 {
            self.sent.1 += batch_bytes(&block) as u64;
        }
        let limits = [
            ("rows", self.sent.0, settings.max_result_rows),
            ("bytes", self.sent.1, settings.max_result_bytes),
        ];
        for (unit, sent, most) in limits.into_iter().filter(|&(_, _, most)| most > 0) {
            match settings.result_overflow_mode {
                OverflowMode::Throw if sent > most => {
                    bail!(TooManyRowsOrBytes, "The result has more than max_result_{unit} = {most} {unit}")
                }
                OverflowMode::Break if sent >= most => (self.rows, self.unsent) = (None, None),
                _ => {}
            }
        }
        if settings.extremes {
            self.extremes = Some(extremes(&self.header, self.extremes.as_ref(), &block)?);
        }
        Ok(block)
    }
}

/// The next non-empty batch. Drops the stream at its end, to free its memory.
async fn next_batch(
    context: &QueryContext,
    header: &Header,
    batches: &mut Option<Batches>,
) -> Result<Option<RecordBatch>> {
    while let Some(stream) = batches {
        let batch = context.cancellation.run_until_cancelled(stream.try_next()).await;
        context.check_cancelled()?;
        match batch.transpose()?.flatten() {
            Some(batch) if batch.num_rows() > 0 => {
                return header.batch(batch.columns().to_vec(), batch.num_rows()).map(Some);
            }
            Some(_) => {}
            None => *batches = None,
        }
    }
    Ok(None)
}
