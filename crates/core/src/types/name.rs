//! Type names, as ClickHouse prints them.

use std::fmt;

use super::DataType;
use crate::quoting::{quote_identifier, quote_string};

impl DataType {
    /// The types whose name takes no arguments.
    pub(super) const PLAIN: [(&str, Self); 24] = [
        ("Nothing", Self::Nothing),
        ("Bool", Self::Bool),
        ("UInt8", Self::UInt8),
        ("UInt16", Self::UInt16),
        ("UInt32", Self::UInt32),
        ("UInt64", Self::UInt64),
        ("Int8", Self::Int8),
        ("Int16", Self::Int16),
        ("Int32", Self::Int32),
        ("Int64", Self::Int64),
        ("Int128", Self::Int128),
        ("Int256", Self::Int256),
        ("UInt128", Self::UInt128),
        ("UInt256", Self::UInt256),
        ("BFloat16", Self::BFloat16),
        ("Float32", Self::Float32),
        ("Float64", Self::Float64),
        ("String", Self::String),
        ("Date", Self::Date),
        ("Date32", Self::Date32),
        ("Time", Self::Time),
        ("UUID", Self::Uuid),
        ("IPv4", Self::IPv4),
        ("IPv6", Self::IPv6),
    ];

    /// The name as `toTypeName` and `DESCRIBE` show it, with a line for each element of a named tuple.
    pub fn shown_name(&self, is_pretty: bool) -> String {
        if !is_pretty {
            return self.to_string();
        }
        self.indented_name(0)
    }

    fn indented_name(&self, depth: usize) -> String {
        match self {
            Self::Array(element) => format!("Array({})", element.indented_name(depth)),
            Self::Map(key, value) => {
                format!("Map({}, {})", key.indented_name(depth), value.indented_name(depth))
            }
            Self::Tuple(tuple) => {
                let indent = "    ".repeat(depth + 1);
                let elements = tuple.elements.iter().enumerate().map(|(index, element)| match &tuple.names {
                    Some(names) => {
                        format!(
                            "\n{indent}{} {}",
                            quote_identifier(&names[index]),
                            element.indented_name(depth + 1)
                        )
                    }
                    None => element.indented_name(depth),
                });
                let separator = if tuple.names.is_some() { "," } else { ", " };
                format!("Tuple({})", elements.collect::<Vec<_>>().join(separator))
            }
            _ => self.to_string(),
        }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Decimal { precision, scale } | Self::Decimal256 { precision, scale } => {
                write!(f, "Decimal({precision}, {scale})")
            }
            Self::FixedString(length) => write!(f, "FixedString({length})"),
            Self::DateTime(None) => f.write_str("DateTime"),
            Self::DateTime(Some(zone)) => write!(f, "DateTime('{zone}')"),
            Self::DateTime64 { scale, zone: None } => write!(f, "DateTime64({scale})"),
            Self::DateTime64 { scale, zone: Some(zone) } => write!(f, "DateTime64({scale}, '{zone}')"),
            Self::Enum8(values) | Self::Enum16(values) => {
                let bits = if matches!(self, Self::Enum8(_)) { 8 } else { 16 };
                let members = values
                    .members()
                    .iter()
                    .map(|(name, number)| format!("{} = {number}", quote_string(name)));
                write!(f, "Enum{bits}({})", members.collect::<Vec<_>>().join(", "))
            }
            Self::Interval(kind) => write!(f, "Interval{}", kind.name()),
            Self::Array(element) => write!(f, "Array({element})"),
            Self::Tuple(tuple) => {
                let elements = tuple.elements.iter().enumerate().map(|(index, element)| match &tuple.names {
                    Some(names) => format!("{} {element}", quote_identifier(&names[index])),
                    None => element.to_string(),
                });
                write!(f, "Tuple({})", elements.collect::<Vec<_>>().join(", "))
            }
            Self::Map(key, value) => write!(f, "Map({key}, {value})"),
            Self::Time64 { scale } => write!(f, "Time64({scale})"),
            Self::Variant(members) => {
                write!(f, "Variant({})", Vec::from_iter(members.iter().map(Self::to_string)).join(", "))
            }
            Self::Dynamic { max_types: Self::DEFAULT_MAX_TYPES } => f.write_str("Dynamic"),
            Self::Dynamic { max_types } => write!(f, "Dynamic(max_types={max_types})"),
            Self::Json(json) => json.fmt(f),
            _ if let Some((element, dimension)) = self.as_qbit() => write!(f, "QBit({element}, {dimension})"),
            Self::Alias(alias) => match self.nested_fields() {
                Some(fields) => f.write_str(&fields.to_string().replacen("Tuple", alias.name, 1)),
                None => f.write_str(alias.name),
            },
            Self::Nullable(inner) if inner.is_dynamic() => inner.fmt(f),
            Self::Nullable(inner) => write!(f, "Nullable({inner})"),
            Self::LowCardinality(inner) => write!(f, "LowCardinality({inner})"),
            Self::AggregateFunction(states) => states.fmt(f),
            Self::SimpleAggregateFunction(simple) => simple.fmt(f),
            _ => f.write_str(Self::PLAIN.iter().find(|(_, plain)| plain == self).ok_or(fmt::Error)?.0),
        }
    }
}
