//! ARRAY JOIN: a row for each element of an array.

use std::cell::LazyCell;
use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::{interleave, take};
use arrow::datatypes::{DataType as Arrow, FieldRef, SchemaRef};
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::copies::copied_bytes;
use hothouse_core::sharing::array_bytes;
use hothouse_core::{NamedType, Result, bail, column, memory};
use hothouse_functions::columns::Lists;

use super::{Operator, OperatorContext, columns_named};

const BATCH_BYTES: usize = 16 << 20;

/// Replaces each array column by its elements, under the same name.
#[derive(Clone, Debug)]
pub struct ArrayJoin {
    /// The array columns, each with its element type. Within a row, all arrays have the same length.
    pub arrays: Vec<NamedType>,
    /// LEFT: an empty array gives one row of default values.
    pub keeps_empty: bool,
}

impl Operator for ArrayJoin {
    fn reads(&self) -> Vec<String> {
        self.arrays.iter().map(|array| array.name.clone()).collect()
    }

    fn output(&self, input: Vec<FieldRef>) -> Vec<FieldRef> {
        let element =
            |field: FieldRef| self.array(field.name()).map_or(field, |array| array.arrow_field().into());
        input.into_iter().map(element).collect()
    }

    fn is_serial(&self) -> bool {
        false
    }

    fn drops_rows(&self) -> bool {
        !self.keeps_empty
    }

    fn lets_filters_pass(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let (schema, batch_size) = (run.schema.clone(), run.batch_size());
        let unroll = move |batch: Result<RecordBatch>| {
            Self::clone(&self).unroll(batch?, schema.clone(), batch_size).map(stream::iter)
        };
        Ok(input.map(unroll).try_flatten().boxed())
    }
}

impl ArrayJoin {
    /// One row can hold millions of elements, so the output is made a batch at a time.
    pub(crate) fn unroll(
        self,
        batch: RecordBatch,
        output: SchemaRef,
        batch_size: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
        let lists = columns_named(&batch, &self.reads())?.into_iter().map(|list| Lists::of(&list));
        let mut lists = lists.collect::<Result<Vec<_>>>()?;
        if lists.iter().any(|list| list.offsets != lists[0].offsets) {
            bail!(SizesOfArraysDontMatch, "Sizes of ARRAY-JOIN-ed arrays do not match");
        }
        if self.keeps_empty && lists[0].offsets.lengths().any(|length| length == 0) {
            lists.iter_mut().zip(&self.arrays).try_for_each(|(list, element)| pad(list, element))?;
        }
        let batch_size = batch_size.min(BATCH_BYTES / self.widest_row(&batch).max(1)).max(1);
        let total = lists[0].elements.len();
        Ok((0..total).step_by(batch_size).map(move |start| {
            let count = batch_size.min(total - start);
            let rows = LazyCell::new(|| rows_of(&lists[0].offsets, start, count));
            let unrolled = |(field, column): (&FieldRef, &ArrayRef)| match self
                .arrays
                .iter()
                .position(|array| array.name == *field.name())
            {
                Some(array) => Ok(lists[array].elements.slice(start, count)),
                None => take(column, &*rows, None),
            };
            let columns = batch.schema_ref().fields().iter().zip(batch.columns()).map(unrolled);
            super::batch(&output, columns.collect::<Result<_, _>>()?, count)
        }))
    }

    fn array(&self, name: &str) -> Option<&NamedType> {
        self.arrays.iter().find(|array| array.name == name)
    }

    /// An upper bound on the bytes that one output row copies from the other nested and fixed-size columns.
    fn widest_row(&self, batch: &RecordBatch) -> usize {
        let columns = batch.schema_ref().fields().iter().zip(batch.columns());
        let others = columns.filter(|(field, _)| self.array(field.name()).is_none());
        let widest =
            |column: &ArrayRef| (0..column.len()).map(|row| copied_bytes(column, row..row + 1)).max();
        others
            .filter(|(field, _)| {
                field.data_type().is_nested() || matches!(field.data_type(), Arrow::FixedSizeBinary(_))
            })
            .filter_map(|(_, column)| widest(column))
            .sum()
    }
}

/// The rows of `count` elements from `start` on. Arrays vary in length, so a loop over each would mispredict.
fn rows_of(offsets: &[i32], start: usize, count: usize) -> UInt32Array {
    let first = offsets.partition_point(|offset| *offset as usize <= start) - 1;
    let mut rows = vec![0; count];
    for (row, offset) in (first as u32..).zip(&offsets[first..]).skip(1) {
        let Some(slot) = rows.get_mut(*offset as usize - start) else { break };
        *slot = row;
    }
    let mut current = first as u32;
    for row in &mut rows {
        current = current.max(*row);
        *row = current;
    }
    rows.into()
}

/// Gives each empty array one default value.
fn pad(list: &mut Lists, element: &NamedType) -> Result<()> {
    memory::reserve(
        (list.elements.len() * size_of::<(usize, usize)>()) as u64 + array_bytes(&list.elements) as u64,
    )?;
    let sources = list
        .ranges()
        .flat_map(|range| range.is_empty().then_some((1, 0)).into_iter().chain(range.map(|at| (0, at))));
    let default = column::defaults(&element.data_type, 1)?;
    list.elements = interleave(&[&list.elements, &default], &sources.collect::<Vec<_>>())?;
    list.offsets = column::offsets(list.offsets.lengths().map(|length| length.max(1)))?;
    Ok(())
}

impl fmt::Display for ArrayJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ArrayJoin: {}", if self.keeps_empty { "Left" } else { "" }, self.reads().join(", "))
    }
}
