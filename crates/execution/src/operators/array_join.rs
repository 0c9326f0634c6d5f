//! ARRAY JOIN: a row for each element of an array.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, RecordBatch, UInt32Array};
use arrow::compute::{interleave, take};
use arrow::datatypes::{DataType as Arrow, FieldRef, SchemaRef};
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::copies::copied_bytes;
use hothouse_core::{NamedType, Result, bail, column};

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

/// An input row, and a position in its arrays.
type Place = (usize, usize);

impl ArrayJoin {
    /// One row can hold millions of elements, so the output is made a batch at a time.
    pub(crate) fn unroll(
        self,
        batch: RecordBatch,
        output: SchemaRef,
        batch_size: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
        let mut places = self.places(&batch)?;
        let batch_size = batch_size.min(BATCH_BYTES / self.widest_row(&batch).max(1)).max(1);
        Ok(std::iter::from_fn(move || {
            let places: Vec<_> = places.by_ref().take(batch_size).collect();
            (!places.is_empty()).then(|| super::batch(&output, self.gather(&batch, &places)?, places.len()))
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

    fn places(&self, batch: &RecordBatch) -> Result<impl Iterator<Item = Place> + use<>> {
        let lists = columns_named(batch, &self.reads())?;
        let lengths = |list: &ArrayRef| list.as_list::<i32>().offsets().lengths().collect::<Vec<_>>();
        let first = lengths(&lists[0]);
        if lists[1..].iter().any(|list| lengths(list) != first) {
            bail!(SizesOfArraysDontMatch, "Sizes of ARRAY-JOIN-ed arrays do not match");
        }
        let fewest = usize::from(self.keeps_empty);
        Ok(first
            .into_iter()
            .enumerate()
            .flat_map(move |(row, length)| (0..length.max(fewest)).map(move |at| (row, at))))
    }

    fn gather(&self, batch: &RecordBatch, places: &[Place]) -> Result<Vec<ArrayRef>> {
        let rows = UInt32Array::from_iter_values(places.iter().map(|&(row, _)| row as u32));
        let gather = |(field, column): (&FieldRef, &ArrayRef)| match self.array(field.name()) {
            Some(array) => elements(column.as_list(), array, places),
            None => Ok(take(column, &rows, None)?),
        };
        batch.schema_ref().fields().iter().zip(batch.columns()).map(gather).collect()
    }
}

fn elements(list: &ListArray, element: &NamedType, places: &[Place]) -> Result<ArrayRef> {
    let position = |&(row, at): &Place| list.value_offsets()[row] as usize + at;
    let is_empty = |&(row, _): &Place| list.value_length(row) == 0;
    if !places.iter().any(is_empty) {
        return Ok(list.values().slice(places.first().map_or(0, position), places.len()));
    }
    let default = column::defaults(&element.data_type, 1)?;
    let sources: Vec<_> =
        places.iter().map(|place| if is_empty(place) { (1, 0) } else { (0, position(place)) }).collect();
    Ok(interleave(&[list.values().as_ref(), default.as_ref()], &sources)?)
}

impl fmt::Display for ArrayJoin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ArrayJoin: {}", if self.keeps_empty { "Left" } else { "" }, self.reads().join(", "))
    }
}
