//! A single value: a SQL literal, a setting, or a cell of a small table. Never used per row in a query.

use std::fmt;
use std::hash::{Hash, Hasher};

use super::{DataType, MAX_DECIMAL_PRECISION, common_type};
use crate::Result;
use crate::quoting::quote_string;

/// Holds the stored form only. With its [`DataType`], a `UInt` may be a date, an `Int` an enum, a
/// `String` a UUID, and an `Array` of pairs a map.
#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    UInt(u64),
    Int(i64),
    Float(f64),
    Decimal { units: i128, scale: u8 },
    String(Vec<u8>),
    Array(Vec<Value>),
    Tuple(Vec<Value>),
}

impl Value {
    /// The type that this value has as a literal: the narrowest that holds it.
    pub fn literal_type(&self) -> Result<DataType> {
        Ok(match self {
            Self::Null => DataType::null(),
            Self::Bool(_) => DataType::Bool,
            Self::UInt(value) => {
                DataType::integer(false, (u64::BITS - value.leading_zeros()).div_ceil(8) as usize)
            }
            Self::Int(value) => {
                let magnitude = if *value < 0 { !value } else { *value };
                DataType::integer(true, (i64::BITS + 1 - magnitude.leading_zeros()).div_ceil(8) as usize)
            }
            Self::Float(_) => DataType::Float64,
            Self::Decimal { scale, .. } => {
                DataType::Decimal { precision: MAX_DECIMAL_PRECISION, scale: *scale }
            }
            Self::String(_) => DataType::String,
            Self::Array(items) => {
                let mut types = items.iter().map(Self::literal_type).collect::<Result<Vec<_>>>()?;
                // UInt64 has no common type with a negative number, so a literal that fits Int64 may take
                // that type.
                if types.iter().any(DataType::is_signed_integer) {
                    for (item, data_type) in items.iter().zip(&mut types) {
                        if *data_type == DataType::UInt64 && item.as_i64().is_some() {
                            *data_type = DataType::Int64;
                        }
                    }
                }
                DataType::array(common_type(&types)?)
            }
            Self::Tuple(items) => {
                DataType::tuple(items.iter().map(Self::literal_type).collect::<Result<_>>()?)
            }
        })
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn as_i128(&self) -> Option<i128> {
        match *self {
            Self::Bool(value) => Some(value.into()),
            Self::UInt(value) => Some(value.into()),
            Self::Int(value) => Some(value.into()),
            _ => None,
        }
    }

    pub fn as_u64(&self) -> Option<u64> {
        self.as_i128()?.try_into().ok()
    }

    pub fn as_i64(&self) -> Option<i64> {
        self.as_i128()?.try_into().ok()
    }

    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Float(value) => Some(value),
            Self::Decimal { units, scale } => Some(units as f64 / 10f64.powi(scale.into())),
            _ => self.as_i128().map(|value| value as f64),
        }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    /// The elements of an array or a tuple.
    pub fn as_items(&self) -> Option<&[Self]> {
        match self {
            Self::Array(items) | Self::Tuple(items) => Some(items),
            _ => None,
        }
    }
}

impl DataType {
    /// The value of a column that was given none: zero, empty, the first of an enum, or NULL.
    pub fn default_value(&self) -> Value {
        match self {
            Self::Nothing | Self::Nullable(_) => Value::Null,
            Self::LowCardinality(inner) => inner.default_value(),
            _ if let Some((element, dimension)) = self.as_qbit() => {
                Value::Array(vec![element.default_value(); dimension])
            }
            Self::SimpleAggregateFunction(_) | Self::Alias(_) => self.values().default_value(),
            Self::AggregateFunction(states) => Value::String(states.empty.clone()),
            Self::Bool => Value::Bool(false),
            Self::UInt8 | Self::UInt16 | Self::UInt32 | Self::UInt64 => Value::UInt(0),
            Self::Date | Self::DateTime(_) | Self::IPv4 => Value::UInt(0),
            Self::Int8 | Self::Int16 | Self::Int32 | Self::Int64 => Value::Int(0),
            Self::Date32 | Self::DateTime64 { .. } | Self::Interval(_) => Value::Int(0),
            Self::Time | Self::Time64 { .. } => Value::Int(0),
            Self::BFloat16 | Self::Float32 | Self::Float64 => Value::Float(0.0),
            Self::Int128 | Self::Int256 | Self::Decimal256 { .. } => Value::String(
                (0..self.fixed_size().unwrap_or(0)).map(|at| if at == 0 { 0x80 } else { 0 }).collect(),
            ),
            Self::Variant(_) | Self::Dynamic { .. } => Value::String(Vec::new()),
            Self::Json(json) => Value::Tuple(json.fields.elements.iter().map(Self::default_value).collect()),
            Self::Decimal { scale, .. } => Value::Decimal { units: 0, scale: *scale },
            Self::String | Self::FixedString(_) | Self::Uuid | Self::IPv6 | Self::UInt128 | Self::UInt256 => {
                Value::String(vec![0; self.fixed_size().unwrap_or(0)])
            }
            Self::Enum8(values) | Self::Enum16(values) => Value::Int(values.members()[0].1.into()),
            Self::Array(_) | Self::Map(..) => Value::Array(Vec::new()),
            Self::Tuple(tuple) => Value::Tuple(tuple.elements.iter().map(Self::default_value).collect()),
        }
    }
}

/// The shortest text that reads back as `value`, in ClickHouse's spelling.
pub fn float_text(value: f64) -> String {
    match value.abs() {
        magnitude if magnitude.is_nan() => "nan".into(),
        magnitude if magnitude == 0.0 || magnitude.is_infinite() || (1e-6..1e21).contains(&magnitude) => {
            value.to_string()
        }
        _ => format!("{value:e}"),
    }
}

/// Prints a SQL literal.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |items: &[Self]| items.iter().map(Self::to_string).collect::<Vec<_>>().join(", ");
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Bool(value) => write!(f, "{value}"),
            Self::UInt(value) => write!(f, "{value}"),
            Self::Int(value) => write!(f, "{value}"),
            Self::Float(value) => {
                let text = float_text(*value);
                let looks_whole = text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
                write!(f, "{text}{}", if looks_whole { "." } else { "" })
            }
            Self::Decimal { units, scale } => {
                let digits = format!("{:0>width$}", units.unsigned_abs(), width = usize::from(*scale) + 1);
                let (whole, fraction) = digits.split_at(digits.len() - usize::from(*scale));
                let fraction = fraction.trim_end_matches('0');
                let (sign, point) =
                    (if *units < 0 { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
                write!(f, "'{sign}{whole}{point}{fraction}'")
            }
            Self::String(bytes) => f.write_str(&quote_string(bytes)),
            Self::Array(items) => write!(f, "[{}]", list(items)),
            Self::Tuple(items) if items.len() < 2 => write!(f, "tuple({})", list(items)),
            Self::Tuple(items) => write!(f, "({})", list(items)),
        }
    }
}

/// Compares as literals, for syntax trees and cache keys: NaN equals itself, and `1` differs from `1.`.
impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::UInt(a), Self::UInt(b)) => a == b,
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Float(a), Self::Float(b)) => a.to_bits() == b.to_bits(),
            (Self::Decimal { units: a, scale: s }, Self::Decimal { units: b, scale: t }) => (a, s) == (b, t),
            (Self::String(a), Self::String(b)) => a == b,
            (Self::Array(a), Self::Array(b)) | (Self::Tuple(a), Self::Tuple(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::mem::discriminant(self).hash(state);
        match self {
            Self::Null => {}
            Self::Bool(value) => value.hash(state),
            Self::UInt(value) => value.hash(state),
            Self::Int(value) => value.hash(state),
            Self::Float(value) => value.to_bits().hash(state),
            Self::Decimal { units, scale } => (units, scale).hash(state),
            Self::String(bytes) => bytes.hash(state),
            Self::Array(items) | Self::Tuple(items) => items.hash(state),
        }
    }
}

macro_rules! value_from {
    ($($variant:ident: $($source:ty),+;)+) => {$($(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)+};
}

value_from! {
    Bool: bool;
    UInt: u8, u16, u32, u64;
    Int: i8, i16, i32, i64;
    Float: f32, f64;
    String: &str, String, &[u8];
}

impl From<usize> for Value {
    fn from(value: usize) -> Self {
        Self::UInt(value as u64)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<T: Into<Self>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_literal_gets_the_narrowest_type() {
        let mixed = Value::Array(vec![Value::Int(-1), Value::UInt(1 << 40), Value::Null]);
        let values = [Value::UInt(0), Value::UInt(256), Value::Int(-128), Value::Int(-129), mixed];
        let types = values.map(|value| value.literal_type().unwrap().to_string());
        assert_eq!(types, ["UInt8", "UInt16", "Int8", "Int16", "Array(Nullable(Int64))"]);
    }

    #[test]
    fn floats_print_as_floats() {
        let texts =
            [1.0, -0.0, 0.5, 1e21, 1e-7, f64::NEG_INFINITY].map(|value| Value::Float(value).to_string());
        assert_eq!(texts, ["1.", "-0.", "0.5", "1e21", "1e-7", "-inf"]);
    }
}
