//! Builds columns from a block that has been measured, so every count is backed by bytes.

use std::sync::{Arc, LazyLock};

use arrow::array::{Array, ArrayRef, AsArray, NullArray, UInt64Array, new_empty_array, new_null_array};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer};
use arrow::datatypes::DataType as Arrow;
use hothouse_core::{DataType, JsonType, Result, bail, column, err};

use super::layout::{Choice, Layout};
use super::{HAS_OWN_DICTIONARY, MAX_ROWS, NEEDS_SHARED_DICTIONARY, sparse};
use crate::FormatOptions;
use crate::arrow_types::check_enum;
use crate::binary::paths::Gathered;
use crate::binary::{combine, copy_dynamic, pack, swap_uuid_halves};
use crate::text::{ColumnBuilder, fixed_column, string_column};
use crate::wire::{read_array, read_varint, take};

/// The most that a dictionary of fixed strings may grow to when it is spelled out.
const MAX_EXPANDED_BYTES: usize = 1 << 30;

pub(super) fn decode_column(
    layout: &Layout,
    rows: usize,
    nulls: Option<NullBuffer>,
    rest: &mut &[u8],
    options: Option<&FormatOptions>,
) -> Result<ArrayRef> {
    let all = |columns: &[Arc<Layout>], rest: &mut &[u8]| {
        columns
            .iter()
            .map(|column| decode_column(column, rows, None, rest, options))
            .collect::<Result<Vec<_>>>()
    };
    match layout {
        Layout::Scalar(base) | Layout::Dictionary(base) if rows == 0 => Ok(new_empty_array(&base.to_arrow())),
        Layout::Scalar(base) => decode_values(base, rows, nulls, rest),
        Layout::Sparse(base) => decode_values(base, rows, None, &mut &sparse::dense(base, rows, rest)?[..]),
        Layout::Dictionary(inner) => decode_dictionary(inner, rows, rest),
        Layout::Nullable(inner) => {
            let mask = take(rest, rows)?;
            let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| mask[row] == 0));
            decode_column(inner, rows, Some(nulls).filter(|nulls| nulls.null_count() > 0), rest, options)
        }
        Layout::List(element) => {
            let mut start = 0;
            let length = |_| {
                let end = read_count(rest)?;
                let length = end.checked_sub(std::mem::replace(&mut start, end));
                length.ok_or_else(|| err!(IncorrectData, "The offsets of arrays go backwards"))
            };
            let offsets = column::offsets((0..rows).map(length).collect::<Result<Vec<_>>>()?)?;
            column::list(offsets, decode_column(element, start, None, rest, options)?)
        }
        Layout::BitPlanes(planes) => {
            planes.read(rows, rest, |element, count, bytes| decode_values(element, count, None, bytes))
        }
        Layout::Tuple(elements) => column::tuple(all(elements, rest)?, nulls, rows),
        Layout::Choice(choice) => decode_choice(choice, rows, rest, options),
        Layout::Document { json, paths, columns } => {
            let mut fields = all(columns, rest)?;
            let others = gather_paths(json, paths, &fields.split_off(json.typed_paths.len()), rows)?;
            fields.push(others);
            column::tuple(fields, nulls, rows)
        }
        Layout::DocumentText(json) => {
            let mut builder = ColumnBuilder::new(&json.nullable(), &options.cloned().unwrap_or_default());
            for text in decode_values(&DataType::String, rows, nulls, rest)?.as_binary_view() {
                match text {
                    Some(text) => builder.checked()?.parse(text)?,
                    None => builder.push_default(),
                }
            }
            builder.finish()
        }
    }
}

fn decode_choice(
    choice: &Choice,
    rows: usize,
    rest: &mut &[u8],
    options: Option<&FormatOptions>,
) -> Result<ArrayRef> {
    let mut pieces = Vec::new();
    for ((member, layout), rows) in choice.members.iter().zip(choice.read_rows(rows, rest)?) {
        let values = decode_column(layout, rows.len(), None, rest, options)?;
        let packed = match member {
            Some(member) => pack(&values, member, &choice.base)?,
            None => {
                let (mut bytes, mut ends) = (Vec::new(), Vec::new());
                for value in values.as_binary_view().iter().flatten() {
                    copy_shared(value, &mut bytes)?;
                    ends.push(bytes.len());
                }
                string_column(bytes, &ends, None)?
            }
        };
        pieces.push((rows, packed));
    }
    combine(&pieces, &new_null_array(&Arrow::BinaryView, 1), rows)
}

/// Checks a value that came with its type, in a string.
fn copy_shared(mut value: &[u8], out: &mut Vec<u8>) -> Result<()> {
    static OPTIONS: LazyLock<FormatOptions> = LazyLock::new(FormatOptions::default);
    copy_dynamic(&DataType::Dynamic { max_types: 0 }, &mut value, &OPTIONS, 0, out)
}

/// `columns` has a `Dynamic` for each of `paths`, and then perhaps a map of the other paths.
fn gather_paths(json: &JsonType, paths: &[Vec<u8>], columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    let (mut gathered, mut bytes, mut ends) = (Gathered::default(), Vec::new(), Vec::with_capacity(rows));
    let is_kept = |path: &[u8]| json.position(path).is_none() && !json.skips(path);
    let own: Vec<_> = paths
        .iter()
        .zip(columns)
        .filter(|(path, _)| is_kept(path))
        .map(|(path, own)| (path, own.as_binary_view()))
        .collect();
    for row in 0..rows {
        for (path, values) in own.iter().filter(|(_, values)| values.is_valid(row)) {
            gathered.add_value(path, values.value(row))?;
        }
        if let Some(shared) = columns.get(paths.len()).map(|map| map.as_list::<i32>()) {
            let [keys, values] = [0, 1].map(|side| shared.values().as_struct().column(side).as_binary_view());
            let pairs = shared.offsets()[row] as usize..shared.offsets()[row + 1] as usize;
            for pair in pairs.filter(|pair| is_kept(keys.value(*pair))) {
                gathered.add(keys.value(pair), |out| copy_shared(values.value(pair), out))?;
            }
        }
        gathered.finish(false, &mut bytes)?;
        ends.push(bytes.len());
        if row % 1024 == 0 {
            hothouse_core::memory::check()?;
        }
    }
    string_column(bytes, &ends, None)
}

/// A column of a scalar type, or of empty tuples. `rest` must hold all of it.
pub fn decode_values(
    base: &DataType,
    rows: usize,
    nulls: Option<NullBuffer>,
    rest: &mut &[u8],
) -> Result<ArrayRef> {
    match base {
        DataType::Tuple(_) => take(rest, rows).and_then(|_| column::tuple(Vec::new(), nulls, rows)),
        DataType::Nothing => take(rest, rows).map(|_| Arc::new(NullArray::new(rows)) as _),
        DataType::AggregateFunction(states) => {
            let mut bytes = Vec::new();
            let read = |_| states.format.read(rest, &mut bytes).map(|()| bytes.len());
            let ends = (0..rows).map(read).collect::<Result<Vec<_>>>()?;
            let column = string_column(bytes, &ends, None)?;
            states.format.check(&column).map(|()| column)
        }
        DataType::String => {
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
        (DataType::BFloat16, _) => {
            bytes.as_chunks().0.iter().map(|half| u32::from(u16::from_le_bytes(*half)) << 16).collect()
        }
        (DataType::Bool, _) => bytes.iter().map(|&byte| byte.min(1)).collect(),
        _ => {
            let mut values = MutableBuffer::new(bytes.len());
            values.extend_from_slice(bytes);
            if *base == DataType::Uuid {
                swap_uuid_halves(&mut values);
            }
            base.wide_form().inspect(|form| form.make_stored(&mut values));
            values.into()
        }
    })
}

fn decode_dictionary(inner: &DataType, rows: usize, rest: &mut &[u8]) -> Result<ArrayRef> {
    let (width, size) = (read_index_width(rest)?, read_count(rest)?);
    let dictionary = decode_column(&Layout::Scalar(inner.base().clone()), size, None, rest, None)?;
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
