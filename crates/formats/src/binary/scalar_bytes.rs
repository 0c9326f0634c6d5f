//! The bytes of scalars, as ClickHouse has them.

use arrow::array::{Array, AsArray, BinaryViewArray};
use arrow::buffer::Buffer;
use hothouse_core::DataType;

use crate::wire::write_string;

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
        let stride = array.data_type().primitive_width().unwrap_or(width);
        let data = array.to_data();
        let mut bytes = data.buffers()[0].slice_with_length(data.offset() * stride, array.len() * stride);
        if let Some(form) = base.wide_form() {
            let mut copy = bytes.to_vec();
            form.make_little_endian(&mut copy);
            bytes = Buffer::from_vec(copy);
        } else if *base == DataType::BFloat16 && !bytes.is_empty() {
            bytes = bytes.slice(stride - width);
        }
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
    pub(crate) fn write_all(&self, array: &dyn Array, out: &mut Vec<u8>) {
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
