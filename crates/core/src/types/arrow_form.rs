//! The one Arrow form of each type.
//!
//! Kernels see plain numbers and bytes, and take the meaning from the ClickHouse type beside them.
//! Every field is declared nullable, so that `Nullable(T)` and `T` differ in validity bits alone.

use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, Field, FieldRef, Fields};

use super::{DataType, MAX_DECIMAL_PRECISION};

impl DataType {
    pub fn to_arrow(&self) -> Arrow {
        match self {
            Self::Nothing => Arrow::Null,
            Self::Bool | Self::UInt8 => Arrow::UInt8,
            Self::UInt16 | Self::Date => Arrow::UInt16,
            Self::UInt32 | Self::DateTime(_) | Self::IPv4 => Arrow::UInt32,
            Self::UInt64 => Arrow::UInt64,
            Self::Int8 | Self::Enum8(_) => Arrow::Int8,
            Self::Int16 | Self::Enum16(_) => Arrow::Int16,
            Self::Int32 | Self::Date32 | Self::Time => Arrow::Int32,
            Self::Int64 | Self::DateTime64 { .. } | Self::Time64 { .. } | Self::Interval(_) => Arrow::Int64,
            Self::BFloat16 | Self::Float32 => Arrow::Float32,
            Self::Float64 => Arrow::Float64,
            // ClickHouse lets a value outgrow its declared precision, which Arrow would refuse.
            Self::Decimal { scale, .. } => Arrow::Decimal128(MAX_DECIMAL_PRECISION, *scale as i8),
            // A String is any bytes, so it cannot be Utf8.
            Self::String | Self::AggregateFunction(_) => Arrow::BinaryView,
            Self::FixedString(length) => Arrow::FixedSizeBinary(*length as i32),
            // Both hold their bytes in the order of their text.
            Self::Uuid | Self::IPv6 => Arrow::FixedSizeBinary(16),
            // See `WideForm`.
            Self::Int128 | Self::UInt128 => Arrow::FixedSizeBinary(16),
            Self::Int256 | Self::UInt256 | Self::Decimal256 { .. } => Arrow::FixedSizeBinary(32),
            // Each value as in RowBinary, which starts with its type. Empty stands for NULL.
            Self::Variant(_) | Self::Dynamic { .. } => Arrow::BinaryView,
            Self::Json(json) => Arrow::Struct(struct_fields(json.fields.elements.iter().map(Self::to_arrow))),
            Self::Array(element) => Arrow::List(list_field(element.to_arrow())),
            Self::Tuple(tuple) => Arrow::Struct(struct_fields(tuple.elements.iter().map(Self::to_arrow))),
            Self::Map(key, value) => {
                Arrow::List(list_field(Arrow::Struct(struct_fields([key.to_arrow(), value.to_arrow()]))))
            }
            Self::Nullable(inner) | Self::LowCardinality(inner) => inner.to_arrow(),
            Self::SimpleAggregateFunction(_) | Self::Alias(_) => self.values().to_arrow(),
        }
    }
}

pub(crate) fn list_field(element: Arrow) -> FieldRef {
    Arc::new(Field::new_list_field(element, true))
}

/// Elements are named by position, so that renaming them is no conversion.
pub(crate) fn struct_fields(elements: impl IntoIterator<Item = Arrow>) -> Fields {
    (1..)
        .zip(elements)
        .map(|(position, element): (usize, _)| Field::new(position.to_string(), element, true))
        .collect()
}
