//! ASOF JOIN: matches each left row with the nearest right row that has equal keys.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, filter_record_batch, is_not_null, take_arrays};
use arrow::row::{RowConverter, Rows, SortField};
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::copies::picked_bytes;
use hothouse_core::{Result, err, memory};

use super::{Operator, OperatorContext, collect, columns_named};

#[derive(Debug)]
pub struct AsofJoin {
    /// The equality keys, followed by the inequality column.
    pub left_keys: Vec<String>,
    pub right_keys: Vec<String>,
    /// The right value must be the greater one.
    pub looks_ahead: bool,
    pub allows_equal: bool,
    pub keeps_unmatched: bool,
}

impl Operator for AsofJoin {
    fn reads(&self) -> Vec<String> {
        [&self.left_keys[..], &self.right_keys[..]].concat()
    }

    fn encodes_keys(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, mut run: OperatorContext) -> Result<Batches> {
        let (schema, right) =
            run.right.take().ok_or_else(|| err!(LogicalError, "A join needs two inputs"))?;
        let memory = run.reservation("AsofJoin");
        let joined = async move {
            let index = Index::new(self, collect(right, &schema, &memory).await?, memory)?;
            Result::<_>::Ok(input.map(move |batch| index.join(&batch?, &run)))
        };
        Ok(stream::once(joined).try_flatten().boxed())
    }
}

/// The right rows, sorted by key and value for binary search. A left row matches the last entry before it.
struct Index {
    operator: Arc<AsofJoin>,
    right: RecordBatch,
    key_format: RowConverter,
    value_format: RowConverter,
    keys: Rows,
    values: Rows,
    order: Vec<u32>,
    _memory: MemoryReservation,
}

impl Index {
    fn new(operator: Arc<AsofJoin>, right: RecordBatch, memory: MemoryReservation) -> Result<Self> {
        let columns = columns_named(&right, &operator.right_keys)?;
        let (key_columns, value_column) = columns.split_at(columns.len() - 1);
        let format = |columns: &[ArrayRef], descending| {
            let field = |column: &ArrayRef| {
                SortField::new_with_options(column.data_type().clone(), SortOptions::new(descending, false))
            };
            RowConverter::new(columns.iter().map(field).collect())
        };
        let (key_format, value_format) =
            (format(key_columns, false)?, format(value_column, operator.looks_ahead)?);
        let (keys, values) =
            (key_format.convert_columns(key_columns)?, value_format.convert_columns(value_column)?);
        memory.try_grow(keys.size() + values.size())?;
        let mut order: Vec<u32> =
            (0..right.num_rows()).filter(|&row| !has_null(&columns, row)).map(|row| row as u32).collect();
        order.sort_by_key(|&row| (keys.row(row as usize), values.row(row as usize)));
        Ok(Self { operator, right, key_format, value_format, keys, values, order, _memory: memory })
    }

    fn join(&self, left: &RecordBatch, run: &OperatorContext) -> Result<RecordBatch> {
        let columns = columns_named(left, &self.operator.left_keys)?;
        let (key_columns, value_column) = columns.split_at(columns.len() - 1);
        let keys = self.key_format.convert_columns(key_columns)?;
        let values = self.value_format.convert_columns(value_column)?;
        let nearest = |row: usize| {
            let wanted = (keys.row(row), values.row(row));
            let end = self.order.partition_point(|&candidate| {
                let candidate = (self.keys.row(candidate as usize), self.values.row(candidate as usize));
                candidate < wanted || (self.operator.allows_equal && candidate == wanted)
            });
            let candidate = *self.order[..end].last()?;
            (self.keys.row(candidate as usize) == wanted.0 && !has_null(&columns, row)).then_some(candidate)
        };
        let matches: UInt32Array = (0..left.num_rows()).map(nearest).collect();
        let copied =
            |column: &ArrayRef| picked_bytes(column, matches.iter().map(|row| Some(row? as usize))) as usize;
        memory::reserve(self.right.columns().iter().map(copied).sum::<usize>() as u64)?;
        let right = take_arrays(self.right.columns(), &matches, None)?;
        let joined = run.batch([left.columns(), &right].concat(), left.num_rows())?;
        Ok(if self.operator.keeps_unmatched {
            joined
        } else {
            filter_record_batch(&joined, &is_not_null(&matches)?)?
        })
    }
}

fn has_null(columns: &[ArrayRef], row: usize) -> bool {
    columns.iter().any(|column| column.is_null(row))
}

impl fmt::Display for AsofJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AsofJoin: [{}] to [{}]", self.left_keys.join(", "), self.right_keys.join(", "))
    }
}
