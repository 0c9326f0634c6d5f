//! Strings as codes into a dictionary: the form in which Parquet and the columns cache have a column that repeats.
//!
//! A scan hands them on like that only to filters, projections and aggregations, which then work on each different
//! string once. No code is NULL, but an entry of the dictionary may be.

use std::sync::{Arc, Weak};

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, DictionaryArray, RecordBatch, RecordBatchOptions, UInt32Array,
};
use arrow::compute::take;
use arrow::datatypes::{DataType as Arrow, FieldRef, Schema, SchemaRef, UInt32Type};
use foldhash::HashMap;
use hothouse_core::Result;

pub type Encoded = DictionaryArray<UInt32Type>;

pub fn as_encoded(column: &ArrayRef) -> Option<&Encoded> {
    column.as_dictionary_opt()
}

/// Whether work on the whole dictionary is likely to be less than on the rows, if more batches like this one follow.
pub fn repays(column: &Encoded) -> bool {
    const LIKELY_BATCHES: usize = 16;
    column.values().len() <= column.len() * LIKELY_BATCHES
}

pub fn decoded(column: &ArrayRef) -> Result<ArrayRef> {
    match as_encoded(column) {
        Some(column) => Ok(take(column.values(), column.keys(), None)?),
        None => Ok(column.clone()),
    }
}

pub fn decoded_batch(rows: RecordBatch) -> Result<RecordBatch> {
    if rows.columns().iter().all(|column| as_encoded(column).is_none()) {
        return Ok(rows);
    }
    encoded_batch(
        rows.schema_ref(),
        rows.columns().iter().map(decoded).collect::<Result<_>>()?,
        rows.num_rows(),
    )
}

/// A batch with the fields of `schema`, in which each column of strings may be in either form.
pub fn encoded_batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let differs = |(field, column): (&FieldRef, &ArrayRef)| {
        matches!(field.data_type(), Arrow::Dictionary(..)) != as_encoded(column).is_some()
    };
    let adapted = |(field, column): (&FieldRef, &ArrayRef)| match differs((field, column)) {
        true => Arc::new(field.as_ref().clone().with_data_type(column.data_type().clone())),
        false => field.clone(),
    };
    let pairs = || schema.fields().iter().zip(&columns);
    let schema = match pairs().any(differs) {
        true => Arc::new(Schema::new(pairs().map(adapted).collect::<Vec<_>>())),
        false => schema.clone(),
    };
    Ok(RecordBatch::try_new_with_options(
        schema,
        columns,
        &RecordBatchOptions::new().with_row_count(Some(rows)),
    )?)
}

/// Batches of strings with one new dictionary. `None` unless most rows repeat another.
pub fn encode(batches: &[ArrayRef]) -> Option<Vec<ArrayRef>> {
    let most = batches.iter().map(|batch| batch.len()).sum::<usize>() / 2;
    let (mut known, mut values, mut all_codes) = (HashMap::default(), Vec::new(), Vec::new());
    for batch in batches {
        let mut codes = Vec::with_capacity(batch.len());
        for value in batch.as_binary_view_opt()? {
            codes.push(*known.entry(value).or_insert_with(|| {
                values.push(value);
                (values.len() - 1) as u32
            }));
        }
        all_codes.push(Some(UInt32Array::from(codes)).filter(|_| values.len() <= most)?);
    }
    let values: ArrayRef = Arc::new(BinaryViewArray::from_iter(values).gc());
    all_codes
        .into_iter()
        .map(|codes| Some(Arc::new(Encoded::try_new(codes, values.clone()).ok()?) as _))
        .collect()
}

/// Something for each dictionary that is still being read.
///
/// A scan gives each of its ranges a handle of its own on a dictionary, so an entry dies with that range.
#[derive(Debug)]
pub struct PerDictionary<T>(Vec<(Weak<dyn Array>, T)>);

impl<T> Default for PerDictionary<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> PerDictionary<T> {
    pub fn get(&mut self, column: &Encoded) -> Option<&mut T> {
        let is_own =
            |known: &Weak<dyn Array>| std::ptr::addr_eq(known.as_ptr(), Arc::as_ptr(column.values()));
        self.0.iter_mut().find(|(known, _)| is_own(known)).map(|(_, value)| value)
    }

    pub fn insert(&mut self, column: &Encoded, value: T) {
        self.0.retain(|(known, _)| known.strong_count() > 0);
        self.0.push((Arc::downgrade(column.values()), value));
    }
}
