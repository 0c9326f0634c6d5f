//! Builds columns from a block that has been measured, so every count is backed by bytes.

use std::sync::Arc;

use arrow::array::{ArrayRef, NullArray, UInt64Array, new_empty_array};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer};
use hothouse_core::{DataType, Result, bail, column, err};

use super::{HAS_OWN_DICTIONARY, MAX_ROWS, NEEDS_SHARED_DICTIONARY, swap_uuid_halves};
use crate::arrow_types::check_enum;
use crate::text::{fixed_column, string_column};
use crate::wire::{read_array, read_varint, take};

/// The most that a dictionary of fixed strings may grow to when it is spelled out.
const MAX_EXPANDED_BYTES: usize = 1 << 30;

pub(super) fn decode_column(data_type: &DataType, rows: usize, rest: &mut &[u8]) -> Result<ArrayRef> {
    match data_type {
        _ if rows == 0 => Ok(new_empty_array(&data_type.to_arrow())),
        DataType::LowCardinality(inner) => decode_dictionary(inner, rows, rest),
        DataType::Nullable(inner) => {
            let mask = take(rest, rows)?;
            let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| mask[row] == 0));
            decode_values(inner, rows, Some(nulls).filter(|nulls| nulls.null_count() > 0), rest)
        }
        _ => decode_values(data_type, rows, None, rest),
    }
}

/// A column of a type that is neither `Nullable` nor `LowCardinality`. `rest` must hold all of it.
pub fn decode_values(
    base: &DataType,
    rows: usize,
    nulls: Option<NullBuffer>,
    rest: &mut &[u8],
) -> Result<ArrayRef> {
    match (base, base.element()) {
        (_, Some(element)) => {
            let mut start = 0;
            let length = |_| {
                let end = read_count(rest)?;
                let length = end.checked_sub(std::mem::replace(&mut start, end));
                length.ok_or_else(|| err!(IncorrectData, "The offsets of arrays go backwards"))
            };
            let offsets = column::offsets((0..rows).map(length).collect::<Result<Vec<_>>>()?)?;
            column::list(offsets, decode_column(&element, start, rest)?)
        }
        (DataType::Tuple(tuple), _) => {
            take(rest, if tuple.elements.is_empty() { rows } else { 0 })?;
            let elements = tuple.elements.iter().map(|element| decode_column(element, rows, rest));
            column::tuple(elements.collect::<Result<_>>()?, nulls, rows)
        }
        (DataType::Nothing, _) => take(rest, rows).map(|_| Arc::new(NullArray::new(rows)) as _),
        (DataType::AggregateFunction(states), _) => {
            let mut bytes = Vec::new();
            let read = |_| states.format.read(rest, &mut bytes).map(|()| bytes.len());
            let ends = (0..rows).map(read).collect::<Result<Vec<_>>>()?;
            let column = string_column(bytes, &ends, None)?;
            states.format.check(&column).map(|()| column)
        }
        (DataType::String, _) => {
            let (mut bytes, mut ends) = (Vec::new(), Vec::with_capacity(rows));
            for _ in 0..rows {
                let length = read_varint(rest)? as usize;
                bytes.extend_from_slice(take(rest, length)?);
                ends.push(bytes.len());
            }
            string_column(bytes, &ends, nulls)
        }
        _ => {
            let array = fixed_column(base.to_arrow(), fixed_values(base, rows, rest)?, rows, nulls)?;
            check_enum(&array, base)?;
            Ok(array)
        }
    }
}

fn fixed_values(base: &DataType, rows: usize, rest: &mut &[u8]) -> Result<Buffer> {
    let width = base.fixed_size().unwrap_or(1);
    let bytes = take(rest, rows * width)?;
    Ok(match (base, width) {
        (DataType::Decimal { .. }, 4) => {
            bytes.as_chunks().0.iter().map(|units| i128::from(i32::from_le_bytes(*units))).collect()
        }
        (DataType::Decimal { .. }, 8) => {
            bytes.as_chunks().0.iter().map(|units| i128::from(i64::from_le_bytes(*units))).collect()
        }
        (DataType::Bool, _) => bytes.iter().map(|&byte| byte.min(1)).collect(),
        _ => {
            let mut values = MutableBuffer::new(bytes.len());
            values.extend_from_slice(bytes);
            if *base == DataType::Uuid {
                swap_uuid_halves(&mut values);
            }
            values.into()
        }
    })
}

fn decode_dictionary(inner: &DataType, rows: usize, rest: &mut &[u8]) -> Result<ArrayRef> {
    let (width, size) = (read_index_width(rest)?, read_count(rest)?);
    let dictionary = decode_column(inner.base(), size, rest)?;
    read_count(rest)?;
    let index = |bytes: &[u8]| bytes.iter().rfold(0, |index, &byte| index << 8 | u64::from(byte));
    let indexes: Vec<u64> = take(rest, rows * width)?.chunks_exact(width).map(index).collect();
    if let Some(index) = indexes.iter().find(|&&index| index >= size as u64) {
        bail!(IncorrectData, "The index {index} is outside a dictionary of {size} values");
    }
    if rows * inner.base().fixed_size().unwrap_or(0) > MAX_EXPANDED_BYTES {
        bail!(TooLargeArraySize, "{rows} values of type {inner} are too large for one block");
    }
    let nulls =
        inner.is_nullable().then(|| BooleanBuffer::collect_bool(rows, |row| indexes[row] != 0).into());
    column::pick(&dictionary, &UInt64Array::new(indexes.into(), nulls))
}

pub(super) fn read_count(rest: &mut &[u8]) -> Result<usize> {
    let count = u64::from_le_bytes(read_array(rest)?);
    (count <= MAX_ROWS)
        .then_some(count as usize)
        .ok_or_else(|| err!(TooLargeArraySize, "{count} values are too many for one block"))
}

/// The bytes in each index, from the flags that open a LowCardinality column.
pub(super) fn read_index_width(rest: &mut &[u8]) -> Result<usize> {
    let flags = u64::from_le_bytes(read_array(rest)?);
    if flags & (NEEDS_SHARED_DICTIONARY | HAS_OWN_DICTIONARY | 0xfc) != HAS_OWN_DICTIONARY {
        bail!(IncorrectData, "A LowCardinality column has the unexpected flags {flags:#x}");
    }
    Ok(1 << (flags & 3))
}
