//! What a copy of some rows takes, to be known before it is made. Copies of strings share their bytes.

use std::ops::Range;

use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType as Arrow;

use crate::{Result, Value, memory};

/// What each row takes, apart from the elements of its arrays. Never zero.
pub fn row_bytes(form: &Arrow) -> usize {
    match form {
        Arrow::List(_) => size_of::<i32>(),
        Arrow::Struct(fields) if !fields.is_empty() => {
            fields.iter().map(|field| row_bytes(field.data_type())).sum()
        }
        Arrow::FixedSizeBinary(size) => (*size as usize).max(1),
        other => other.primitive_width().unwrap_or(size_of::<u128>()),
    }
}

pub fn copied_bytes(values: &dyn Array, rows: Range<usize>) -> usize {
    match values.data_type() {
        Arrow::List(_) => {
            let lists = values.as_list::<i32>();
            let elements = lists.offsets()[rows.start] as usize..lists.offsets()[rows.end] as usize;
            copied_bytes(lists.values(), elements) + size_of::<i32>() * rows.len()
        }
        Arrow::Struct(_) => {
            values.as_struct().columns().iter().map(|field| copied_bytes(field, rows.clone())).sum()
        }
        other => row_bytes(other) * rows.len(),
    }
}

pub fn copied_size(values: &dyn Array) -> usize {
    copied_bytes(values, 0..values.len())
}

/// Of a copy of each of these rows. `None` is a NULL.
pub fn picked_bytes(values: &dyn Array, rows: impl IntoIterator<Item = Option<usize>>) -> u64 {
    let least = row_bytes(values.data_type());
    if !values.data_type().is_nested() {
        return least as u64 * rows.into_iter().count() as u64;
    }
    rows.into_iter().map(|row| row.map_or(least, |row| copied_bytes(values, row..row + 1)) as u64).sum()
}

/// What all of a column takes as [`Value`]s, in which no string is shared.
pub fn value_bytes(values: &dyn Array) -> u64 {
    let inside = match values.data_type() {
        Arrow::List(_) => {
            let lists = values.as_list::<i32>();
            let (first, last) = (lists.offsets()[0] as usize, lists.offsets()[lists.len()] as usize);
            value_bytes(&lists.values().slice(first, last - first))
        }
        Arrow::Struct(_) => values.as_struct().columns().iter().map(|field| value_bytes(field)).sum(),
        Arrow::BinaryView => values.as_binary_view().lengths().map(u64::from).sum(),
        Arrow::FixedSizeBinary(_) => copied_size(values) as u64,
        _ => 0,
    };
    inside + (values.len() * size_of::<Value>()) as u64
}

/// Reserves memory for so many rows, apart from the elements of their arrays.
pub fn reserve_rows(form: &Arrow, rows: usize) -> Result<()> {
    memory::reserve((row_bytes(form) as u64).saturating_mul(rows as u64))
}
