//! Writes blocks.

use std::collections::hash_map::Entry;

use arrow::array::{Array, AsArray, BinaryViewArray, RecordBatch};
use arrow::buffer::Buffer;
use hothouse_core::{DataType, Header, Result};

use super::{
    DICTIONARY_VERSION, HAS_OWN_DICTIONARY, REPLACES_DICTIONARY, WITH_LOW_CARDINALITY,
    WITH_SERIALIZATION_FLAG, WITH_ZONE_IN_TYPE_NAME,
};
use crate::arrow_types::reached;
use crate::wire::{write_string, write_varint};

/// Not an overflow block, and in no bucket.
const BLOCK_INFO: [u8; 8] = [1, 0, 2, 0xff, 0xff, 0xff, 0xff, 0];
/// What ClickHouse writes for a value that has no bytes.
const FILLER: u8 = b'0';

pub fn write_block(header: &Header, batch: &RecordBatch, revision: u64, out: &mut Vec<u8>) -> Result<()> {
    write_counts(header.len(), batch.num_rows(), revision, out);
    for (column, array) in header.iter().zip(batch.columns()) {
        let data_type = match &column.data_type {
            DataType::DateTime(_) if revision < WITH_ZONE_IN_TYPE_NAME => DataType::DateTime(None),
            other if (1..WITH_LOW_CARDINALITY).contains(&revision) => other.without_low_cardinality(),
            other => other.clone(),
        };
        write_string(&column.name, out);
        write_string(data_type.to_string(), out);
        if revision >= WITH_SERIALIZATION_FLAG {
            out.push(0);
        }
        if batch.num_rows() > 0 {
            (0..dictionaries_in(&data_type)).for_each(|_| out.extend(DICTIONARY_VERSION.to_le_bytes()));
            write_column(data_type.values(), array, out)?;
        }
    }
    Ok(())
}

/// A block with columns and no rows.
pub fn write_header(header: &Header, revision: u64, out: &mut Vec<u8>) -> Result<()> {
    write_block(header, &RecordBatch::new_empty(header.arrow_schema()), revision, out)
}

/// The block with no columns.
pub fn write_empty(revision: u64, out: &mut Vec<u8>) {
    write_counts(0, 0, revision, out);
}

fn write_counts(columns: usize, rows: usize, revision: u64, out: &mut Vec<u8>) {
    if revision > 0 {
        out.extend(BLOCK_INFO);
    }
    write_varint(columns as u64, out);
    write_varint(rows as u64, out);
}

/// Each has its version at the very front of the column.
pub(super) fn dictionaries_in(data_type: &DataType) -> usize {
    match data_type.values() {
        DataType::LowCardinality(_) => 1,
        DataType::Array(inner) | DataType::Nullable(inner) => dictionaries_in(inner),
        DataType::Map(key, value) => dictionaries_in(key) + dictionaries_in(value),
        DataType::Tuple(tuple) => tuple.elements.iter().map(dictionaries_in).sum(),
        _ => 0,
    }
}

fn write_column(data_type: &DataType, array: &dyn Array, out: &mut Vec<u8>) -> Result<()> {
    match (data_type, data_type.element()) {
        (DataType::LowCardinality(inner), _) => write_dictionary(inner, array, out),
        (DataType::Nullable(inner), _) => {
            match array.logical_nulls() {
                Some(nulls) => out.extend(nulls.iter().map(|is_valid| u8::from(!is_valid))),
                None => out.resize(out.len() + array.len(), 0),
            }
            write_column(inner, array, out)?;
        }
        (_, Some(element)) => {
            let list = array.as_list::<i32>();
            let (offsets, elements) = reached(list.offsets(), list.values())?;
            out.extend(offsets[1..].iter().flat_map(|&end| (end as u64).to_le_bytes()));
            write_column(&element, &elements, out)?;
        }
        (DataType::Tuple(tuple), _) if !tuple.elements.is_empty() => {
            for (element, array) in tuple.elements.iter().zip(array.as_struct().columns()) {
                write_column(element, array, out)?;
            }
        }
        (DataType::Tuple(_) | DataType::Nothing, _) => out.resize(out.len() + array.len(), FILLER),
        _ => ScalarBytes::new(data_type, array).write_all(array, out),
    }
    Ok(())
}

/// Slot 0 is NULL if the type has it, and the default value comes next.
fn write_dictionary(inner: &DataType, array: &dyn Array, out: &mut Vec<u8>) {
    if array.is_empty() {
        return;
    }
    let values = ScalarBytes::new(inner.base(), array);
    let default = vec![0; inner.base().fixed_size().unwrap_or(0)];
    let default_slot = u32::from(inner.is_nullable());
    let mut dictionary = Vec::new();
    (0..=default_slot).for_each(|_| values.write_value(&default, &mut dictionary));
    let mut slots = foldhash::HashMap::from_iter([(default.as_slice(), default_slot)]);
    let mut size = default_slot + 1;
    let mut slot_of = |row| match slots.entry(values.value(row)) {
        Entry::Occupied(known) => *known.get(),
        Entry::Vacant(new) => {
            values.write_value(new.key(), &mut dictionary);
            size += 1;
            *new.insert(size - 1)
        }
    };
    let indexes: Vec<u32> =
        (0..array.len()).map(|row| if array.is_null(row) { 0 } else { slot_of(row) }).collect();
    let width_code = u64::from(size > 1 << 8) + u64::from(size > 1 << 16);
    out.extend((HAS_OWN_DICTIONARY | REPLACES_DICTIONARY | width_code).to_le_bytes());
    out.extend(u64::from(size).to_le_bytes());
    out.append(&mut dictionary);
    out.extend((indexes.len() as u64).to_le_bytes());
    match width_code {
        0 => out.extend(indexes.iter().map(|&index| index as u8)),
        1 => out.extend(indexes.iter().flat_map(|&index| (index as u16).to_le_bytes())),
        _ => out.extend(indexes.iter().flat_map(|index| index.to_le_bytes())),
    }
}

/// On the wire a UUID is two little-endian halves. This converts either way.
pub(crate) fn swap_uuid_halves(bytes: &mut [u8]) {
    bytes.chunks_exact_mut(8).for_each(<[u8]>::reverse);
}

/// The values of a scalar column as Native and RowBinary both write them.
pub enum ScalarBytes<'a> {
    Strings(&'a BinaryViewArray),
    /// Aggregate states are written without a length.
    States(&'a BinaryViewArray),
    /// A narrow decimal keeps `width` of the `stride` bytes that it has in memory.
    Fixed {
        bytes: Buffer,
        stride: usize,
        width: usize,
        is_uuid: bool,
    },
}

impl<'a> ScalarBytes<'a> {
    pub fn new(base: &DataType, array: &'a dyn Array) -> Self {
        let width = match base.fixed_size() {
            Some(width) => width,
            None if base.is_aggregate_state() => return Self::States(array.as_binary_view()),
            None => return Self::Strings(array.as_binary_view()),
        };
        let stride = if base.is_decimal() { 16 } else { width };
        let data = array.to_data();
        let bytes = data.buffers()[0].slice_with_length(data.offset() * stride, array.len() * stride);
        Self::Fixed { bytes, stride, width, is_uuid: *base == DataType::Uuid }
    }

    #[inline]
    pub fn value(&self, row: usize) -> &[u8] {
        match self {
            Self::Strings(strings) | Self::States(strings) => strings.value(row),
            Self::Fixed { bytes, stride, width, .. } => &bytes[row * stride..][..*width],
        }
    }

    #[inline]
    pub fn write_value(&self, value: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Strings(_) => write_string(value, out),
            Self::States(_) => out.extend_from_slice(value),
            Self::Fixed { is_uuid, .. } => {
                let start = out.len();
                out.extend_from_slice(value);
                if *is_uuid {
                    swap_uuid_halves(&mut out[start..]);
                }
            }
        }
    }

    /// The slot of a NULL may hold anything, so it is written as zeros.
    fn write_all(&self, array: &dyn Array, out: &mut Vec<u8>) {
        match self {
            Self::Fixed { bytes, stride, width, is_uuid: false }
                if stride == width && array.null_count() == 0 =>
            {
                out.extend_from_slice(bytes);
            }
            _ => {
                let zeros = if let Self::Fixed { width, .. } = self { vec![0; *width] } else { Vec::new() };
                let nulls = array.nulls();
                for row in 0..array.len() {
                    let is_null = nulls.is_some_and(|nulls| nulls.is_null(row));
                    self.write_value(if is_null { &zeros } else { self.value(row) }, out);
                }
            }
        }
    }
}
