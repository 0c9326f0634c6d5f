//! The forms of LIMIT whose end is not known in advance.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::row::{OwnedRow, RowConverter, SortField};
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::Result;

use super::{Operator, OperatorContext, collect, columns_named};

/// The first `rows` rows of a sorted input, and those after them that equal the last in every key.
#[derive(Debug)]
pub struct LimitWithTies {
    pub keys: Vec<String>,
    /// At least one.
    pub rows: usize,
}

impl Operator for LimitWithTies {
    fn reads(&self) -> Vec<String> {
        self.keys.clone()
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let field = |key: &String| Ok(SortField::new(run.schema.field_with_name(key)?.data_type().clone()));
        let format = RowConverter::new(self.keys.iter().map(field).collect::<Result<_>>()?)?;
        let ties = Ties { missing: self.rows, operator: self, format, last: None, run };
        let batches = stream::try_unfold(Some((input, ties)), |state| async {
            let Some((mut input, mut ties)) = state else { return Ok(None) };
            let Some(batch) = input.try_next().await? else { return Ok(None) };
            let kept = ties.take(&batch)?;
            let goes_on = kept.num_rows() == batch.num_rows();
            Ok(Some((kept, goes_on.then_some((input, ties)))))
        });
        Ok(batches.boxed())
    }
}

struct Ties {
    operator: Arc<LimitWithTies>,
    format: RowConverter,
    missing: usize,
    last: Option<OwnedRow>,
    run: OperatorContext,
}

impl Ties {
    fn take(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut kept = self.missing.min(batch.num_rows());
        self.missing -= kept;
        if self.missing == 0 {
            let keys = self.format.convert_columns(&columns_named(batch, &self.operator.keys)?)?;
            let last = self.last.get_or_insert_with(|| keys.row(kept - 1).owned());
            kept += keys.iter().skip(kept).take_while(|key| *key == last.row()).count();
        }
        self.run.batch(batch.slice(0, kept).columns().to_vec(), kept)
    }
}

impl fmt::Display for LimitWithTies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LimitWithTies: rows={}, keys=[{}]", self.rows, self.keys.join(", "))
    }
}

/// The operand of LIMIT or OFFSET.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowCount {
    First(usize),
    /// A negative number.
    Last(usize),
    /// A fraction of all rows, between 0 and 1.
    Fraction(f64),
}

/// A LIMIT or OFFSET that depends on the number of rows, and so must see them all.
#[derive(Debug)]
pub struct RelativeLimit {
    pub limit: Option<RowCount>,
    pub offset: RowCount,
}

impl RelativeLimit {
    fn cut(&self, all: &RecordBatch) -> RecordBatch {
        // Splits rows into those that `count` selects, and the rest.
        let split = |rows: &RecordBatch, count| {
            let total = rows.num_rows();
            let halves = |at: usize| (rows.slice(0, at), rows.slice(at, total - at));
            match count {
                RowCount::First(count) => halves(count.min(total)),
                RowCount::Fraction(fraction) => {
                    halves(((all.num_rows() as f64 * fraction).ceil() as usize).min(total))
                }
                RowCount::Last(count) => {
                    let (front, back) = halves(total.saturating_sub(count));
                    (back, front)
                }
            }
        };
        let (_, rest) = split(all, self.offset);
        self.limit.map(|limit| split(&rest, limit).0).unwrap_or(rest)
    }
}

impl Operator for RelativeLimit {
    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let memory = run.reservation("RelativeLimit");
        Ok(stream::once(async move { Ok(self.cut(&collect(input, &run.schema, &memory).await?)) }).boxed())
    }
}

impl fmt::Display for RelativeLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RelativeLimit: limit={:?}, offset={:?}", self.limit, self.offset)
    }
}
