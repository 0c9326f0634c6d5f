//! A summary that is made of rows: the first few in some order, or all.

use arrow::array::{Array, RecordBatch, Scalar};
use arrow::compute::kernels::cmp;
use arrow::compute::{
    SortColumn, concat_batches, filter_record_batch, lexsort_to_indices, take_record_batch,
};
use arrow::datatypes::SchemaRef;
use hothouse_context::{batch, batch_bytes};
use hothouse_core::Result;
use hothouse_core::sharing::detach_batch;
use hothouse_functions::columns::encoded::decoded;

use super::reduction::{ReductionKind, Sink, Summary};

pub(super) struct KeptRows {
    kind: ReductionKind,
    schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
    /// Whether the first batch has the best rows of all that came before it, and as many as are wanted.
    is_full: bool,
}

impl KeptRows {
    pub fn new(kind: ReductionKind, schema: SchemaRef) -> Self {
        Self { kind, schema, batches: Vec::new(), rows: 0, bytes: 0, is_full: false }
    }

    /// Without those whose first key is worse than that of every kept row.
    fn candidates(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let (ReductionKind::TopRows { order, limit }, true) = (&self.kind, self.is_full) else {
            return Ok(rows.clone());
        };
        let (column, options) = order[0];
        let (keys, worst) =
            (&decoded(rows.column(column))?, self.batches[0].column(column).slice(limit - 1, 1));
        if keys.data_type().is_nested() || keys.logical_null_count() + worst.logical_null_count() > 0 {
            return Ok(rows.clone());
        }
        let compare = if options.descending { cmp::gt_eq } else { cmp::lt_eq };
        Ok(filter_record_batch(rows, &compare(keys, &Scalar::new(worst))?)?)
    }

    fn best(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let ReductionKind::TopRows { order, limit } = &self.kind else { return Ok(rows.clone()) };
        let key =
            |&(column, options)| SortColumn { values: rows.column(column).clone(), options: Some(options) };
        Ok(take_record_batch(
            rows,
            &lexsort_to_indices(&Vec::from_iter(order.iter().map(key)), Some(*limit))?,
        )?)
    }
}

impl Sink for KeptRows {
    fn add(&mut self, rows: &RecordBatch) -> Result<()> {
        let rows = self.candidates(rows)?;
        if rows.num_rows() == 0 {
            return Ok(());
        }
        let mut rows =
            batch(&self.schema, rows.columns().iter().map(decoded).collect::<Result<_>>()?, rows.num_rows())?;
        if let ReductionKind::TopRows { limit, .. } = self.kind {
            if rows.num_rows() > limit {
                rows = self.best(&rows)?;
            }
            if self.rows + rows.num_rows() >= if self.is_full { 2 * limit } else { limit } {
                let all = concat_batches(&self.schema, self.batches.iter().chain([&rows]))?;
                // A copy, so that a few strings do not keep their pages in memory.
                rows = detach_batch(&self.best(&all)?)?;
                (self.batches, self.rows, self.bytes, self.is_full) = (Vec::new(), 0, 0, true);
            }
        }
        (self.rows, self.bytes) = (self.rows + rows.num_rows(), self.bytes + batch_bytes(&rows));
        self.batches.push(rows);
        Ok(())
    }

    fn merge(&mut self, states: &RecordBatch) -> Result<()> {
        self.add(states)
    }
}

impl Summary for KeptRows {
    fn rows(&self) -> usize {
        self.rows
    }

    fn bytes(&self) -> usize {
        self.bytes
    }

    fn finish(self: Box<Self>) -> Result<RecordBatch> {
        self.best(&concat_batches(&self.schema, &self.batches)?)
    }
}
