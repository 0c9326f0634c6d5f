//! ClickHouse's data types.

mod aggregate;
mod alias;
pub(crate) mod arrow_form;
mod common;
mod dynamic;
mod header;
mod name;
mod parse;
mod value;
mod wide;

use std::sync::Arc;

pub use aggregate::{AggregateCall, AggregateType, SimpleAggregateType, StateFormat, TypeBinder};
pub use alias::TypeAlias;
pub use common::common_type;
pub use dynamic::JsonType;
pub use header::{Header, NamedType};
pub use value::{Value, float_text};
pub use wide::{As, Wide, WideForm};

use crate::{Result, TimeZone, bail};

/// With more digits, it is a [`DataType::Decimal256`].
pub const MAX_DECIMAL_PRECISION: u8 = 38;

/// Prints and parses as ClickHouse's type name. [`DataType::to_arrow`] gives the form in memory.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DataType {
    /// The type of no value: the elements of `[]`, and `NULL` once made nullable.
    Nothing,
    Bool,
    UInt8,
    UInt16,
    UInt32,
    UInt64,
    Int8,
    Int16,
    Int32,
    Int64,
    Float32,
    Float64,
    Decimal {
        precision: u8,
        scale: u8,
    },
    String,
    FixedString(usize),
    Date,
    Date32,
    /// Without a zone of its own, a time is shown in the session's.
    DateTime(Option<TimeZone>),
    DateTime64 {
        scale: u8,
        zone: Option<TimeZone>,
    },
    Uuid,
    IPv4,
    IPv6,
    Enum8(Arc<EnumType>),
    Enum16(Arc<EnumType>),
    Interval(IntervalKind),
    Array(Arc<DataType>),
    Tuple(Arc<TupleType>),
    Map(Arc<DataType>, Arc<DataType>),
    Nullable(Arc<DataType>),
    /// Changes the name and the wire format, but not the form in memory.
    LowCardinality(Arc<DataType>),
    AggregateFunction(Arc<AggregateType>),
    /// Changes only the name, and is never inside another type. [`DataType::values`] takes it off.
    SimpleAggregateFunction(Arc<SimpleAggregateType>),
    Int128,
    Int256,
    UInt128,
    UInt256,
    Decimal256 {
        precision: u8,
        scale: u8,
    },
    /// Held as a `Float32` whose low half is zero.
    BFloat16,
    /// Seconds, which may be negative or more than a day's.
    Time,
    Time64 {
        scale: u8,
    },
    /// Its members, in the order of their names. This and `Dynamic` are parsed as inside `Nullable`, which their
    /// names do not show.
    Variant(Arc<[DataType]>),
    Dynamic {
        max_types: u8,
    },
    Json(Arc<JsonType>),
    /// Only a name, as `SimpleAggregateFunction` is.
    Alias(Arc<TypeAlias>),
}

impl DataType {
    /// The type of the literal `NULL`.
    pub fn null() -> Self {
        Self::Nothing.nullable()
    }

    /// The narrowest integer type of at least `bytes` bytes, up to 8.
    pub fn integer(signed: bool, bytes: usize) -> Self {
        match (signed, bytes) {
            (false, ..=1) => Self::UInt8,
            (false, 2) => Self::UInt16,
            (false, 3 | 4) => Self::UInt32,
            (false, _) => Self::UInt64,
            (true, ..=1) => Self::Int8,
            (true, 2) => Self::Int16,
            (true, 3 | 4) => Self::Int32,
            (true, _) => Self::Int64,
        }
    }

    pub fn array(element: Self) -> Self {
        Self::Array(Arc::new(element.into_values()))
    }

    pub fn tuple(elements: Vec<Self>) -> Self {
        let elements = elements.into_iter().map(Self::into_values).collect();
        Self::Tuple(Arc::new(TupleType { elements, names: None }))
    }

    pub fn named_tuple(elements: impl IntoIterator<Item = (String, Self)>) -> Self {
        let (names, elements) =
            elements.into_iter().map(|(name, element)| (name, element.into_values())).unzip();
        Self::Tuple(Arc::new(TupleType { elements, names: Some(names) }))
    }

    pub fn map(key: Self, value: Self) -> Self {
        Self::Map(Arc::new(key.into_values()), Arc::new(value.into_values()))
    }

    /// This type with NULL among its values. Arrays, maps and states cannot hold NULL and stay as they are.
    #[must_use]
    pub fn nullable(&self) -> Self {
        match self {
            Self::LowCardinality(inner) => Self::LowCardinality(Arc::new(inner.nullable())),
            Self::Alias(alias) if !alias.values.can_be_inside_nullable() => self.clone(),
            Self::SimpleAggregateFunction(_) | Self::Alias(_) => self.values().nullable(),
            _ if self.can_be_inside_nullable() => Self::Nullable(Arc::new(self.clone())),
            _ => self.clone(),
        }
    }

    #[must_use]
    pub fn nullable_if(&self, condition: bool) -> Self {
        if condition { self.nullable() } else { self.clone() }
    }

    /// This type inside `LowCardinality`, if it can be.
    #[must_use]
    pub fn low_cardinality(&self) -> Self {
        if self.can_be_inside_low_cardinality() {
            Self::LowCardinality(Arc::new(self.values().clone()))
        } else {
            self.clone()
        }
    }

    /// The type inside `SimpleAggregateFunction`, `LowCardinality` and `Nullable`. The `is_*` tests do not
    /// look inside those, so ask this first.
    pub fn base(&self) -> &Self {
        match self.values() {
            Self::LowCardinality(inner) | Self::Nullable(inner) => inner.base(),
            other => other,
        }
    }

    #[must_use]
    pub fn without_nullable(&self) -> Self {
        match self.values() {
            Self::LowCardinality(inner) => Self::LowCardinality(Arc::new(inner.base().clone())),
            _ => self.base().clone(),
        }
    }

    /// Removes `LowCardinality` at every depth, and `SimpleAggregateFunction`.
    #[must_use]
    pub fn without_low_cardinality(&self) -> Self {
        match self {
            Self::LowCardinality(inner) => (**inner).clone(),
            Self::SimpleAggregateFunction(_) | Self::Alias(_) => self.values().without_low_cardinality(),
            Self::Nullable(inner) => inner.without_low_cardinality().nullable(),
            Self::Array(element) => Self::array(element.without_low_cardinality()),
            Self::Map(key, value) => {
                Self::map(key.without_low_cardinality(), value.without_low_cardinality())
            }
            Self::Tuple(tuple) => Self::Tuple(Arc::new(TupleType {
                elements: tuple.elements.iter().map(Self::without_low_cardinality).collect(),
                names: tuple.names.clone(),
            })),
            _ => self.clone(),
        }
    }

    pub fn can_be_inside_nullable(&self) -> bool {
        !matches!(
            self.values(),
            Self::Array(_)
                | Self::Map(..)
                | Self::Nullable(_)
                | Self::LowCardinality(_)
                | Self::AggregateFunction(_)
        )
    }

    pub fn can_be_inside_low_cardinality(&self) -> bool {
        let base = self.base();
        !self.is_low_cardinality()
            && (base.is_integer()
                || base.is_float()
                || base.is_string()
                || base.integer_sign().is_some()
                || matches!(
                    base,
                    Self::Time
                        | Self::Interval(_)
                        | Self::Date
                        | Self::Date32
                        | Self::DateTime(_)
                        | Self::Uuid
                        | Self::IPv4
                        | Self::IPv6
                ))
    }

    /// True also for `LowCardinality(Nullable(T))`.
    pub fn is_nullable(&self) -> bool {
        match self.values() {
            Self::LowCardinality(inner) => inner.is_nullable(),
            other => matches!(other, Self::Nullable(_)),
        }
    }

    /// Whether NULL is the only value.
    pub fn is_null(&self) -> bool {
        self.is_nullable() && *self.base() == Self::Nothing
    }

    pub fn is_low_cardinality(&self) -> bool {
        matches!(self.values(), Self::LowCardinality(_))
    }

    /// `Bool` is a `UInt8` in all but its name and its text.
    pub fn is_unsigned_integer(&self) -> bool {
        matches!(self, Self::Bool | Self::UInt8 | Self::UInt16 | Self::UInt32 | Self::UInt64)
    }

    pub fn is_signed_integer(&self) -> bool {
        matches!(self, Self::Int8 | Self::Int16 | Self::Int32 | Self::Int64)
    }

    pub fn is_integer(&self) -> bool {
        self.is_unsigned_integer() || self.is_signed_integer()
    }

    pub fn is_float(&self) -> bool {
        matches!(self, Self::BFloat16 | Self::Float32 | Self::Float64)
    }

    pub fn is_decimal(&self) -> bool {
        matches!(self, Self::Decimal { .. })
    }

    /// An integer, a float or a decimal that is not [wide](Self::is_wide).
    pub fn is_number(&self) -> bool {
        self.is_integer() || self.is_float() || self.is_decimal()
    }

    /// `String` or `FixedString`.
    pub fn is_string(&self) -> bool {
        matches!(self, Self::String | Self::FixedString(_))
    }

    pub fn is_date(&self) -> bool {
        matches!(self, Self::Date | Self::Date32)
    }

    pub fn is_date_time(&self) -> bool {
        matches!(self, Self::DateTime(_) | Self::DateTime64 { .. })
    }

    pub fn is_temporal(&self) -> bool {
        self.is_date() || self.is_date_time()
    }

    /// `Time` or `Time64`.
    pub fn is_time_of_day(&self) -> bool {
        matches!(self, Self::Time | Self::Time64 { .. })
    }

    /// How many digits of the stored number come after the point, for the types that have a scale.
    pub fn scale(&self) -> Option<u8> {
        match *self {
            Self::Decimal { scale, .. }
            | Self::Decimal256 { scale, .. }
            | Self::DateTime64 { scale, .. }
            | Self::Time64 { scale } => Some(scale),
            _ => None,
        }
    }

    /// A decimal of any width.
    pub fn decimal(precision: u8, scale: u8) -> Self {
        if precision > MAX_DECIMAL_PRECISION {
            Self::Decimal256 { precision, scale }
        } else {
            Self::Decimal { precision, scale }
        }
    }

    /// The elements of a tuple, or the fields in which a JSON document is held.
    pub fn fields(&self) -> Option<&TupleType> {
        match self.values() {
            Self::Tuple(tuple) => Some(tuple),
            Self::Json(json) => Some(&json.fields),
            _ => None,
        }
    }

    /// Whether this type, or any inside it, passes a test. The test sees no `Nullable` or `LowCardinality`.
    pub fn holds(&self, test: impl Fn(&Self) -> bool + Copy) -> bool {
        let base = self.base();
        let in_fields =
            || base.fields().is_some_and(|fields| fields.elements.iter().any(|own| own.holds(test)));
        test(base) || in_fields() || base.element().is_some_and(|element| element.holds(test))
    }

    /// Whether values can be sorted.
    pub fn has_order(&self) -> bool {
        !self.holds(|own| own.is_aggregate_state() || own.is_dynamic() || own.is_json())
    }

    /// An array, a tuple or a map.
    pub fn is_composite(&self) -> bool {
        matches!(self.values(), Self::Array(_) | Self::Tuple(_) | Self::Map(..))
    }

    pub fn as_enum(&self) -> Option<&EnumType> {
        match self {
            Self::Enum8(values) | Self::Enum16(values) => Some(values),
            _ => None,
        }
    }

    /// The type of an array's elements, or of a map's key-value pairs.
    pub fn element(&self) -> Option<Self> {
        match self.values() {
            Self::Array(element) => Some((**element).clone()),
            Self::Map(key, value) => Some(Self::tuple(vec![(**key).clone(), (**value).clone()])),
            _ => None,
        }
    }

    /// The zone named in the type, if any.
    pub fn time_zone(&self) -> Option<TimeZone> {
        match self.base() {
            Self::DateTime(zone) | Self::DateTime64 { zone, .. } => *zone,
            _ => None,
        }
    }

    /// The bytes that ClickHouse takes for one value, if that is fixed.
    pub fn fixed_size(&self) -> Option<usize> {
        Some(match self.values() {
            Self::Bool | Self::UInt8 | Self::Int8 | Self::Enum8(_) => 1,
            Self::UInt16 | Self::Int16 | Self::Enum16(_) | Self::Date | Self::BFloat16 => 2,
            Self::Time => 4,
            Self::Time64 { .. } => 8,
            Self::UInt32 | Self::Int32 | Self::Float32 | Self::Date32 | Self::DateTime(_) | Self::IPv4 => 4,
            Self::UInt64 | Self::Int64 | Self::Float64 | Self::DateTime64 { .. } | Self::Interval(_) => 8,
            Self::Decimal { precision: ..=9, .. } => 4,
            Self::Decimal { precision: ..=18, .. } => 8,
            Self::Decimal { .. } | Self::Uuid | Self::IPv6 | Self::Int128 | Self::UInt128 => 16,
            Self::Decimal256 { .. } | Self::Int256 | Self::UInt256 => 32,
            Self::FixedString(length) => *length,
            _ => return None,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TupleType {
    pub elements: Vec<DataType>,
    pub names: Option<Vec<String>>,
}

impl TupleType {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.as_ref()?.iter().position(|candidate| candidate == name)
    }
}

/// At least one member, in the order of their numbers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EnumType(Vec<(String, i16)>);

impl EnumType {
    pub fn new(mut members: Vec<(String, i16)>) -> Result<Self> {
        members.sort_by_key(|(_, number)| *number);
        if members.is_empty() {
            bail!(SyntaxError, "An enum needs at least one member");
        }
        if let Some(pair) = members.windows(2).find(|pair| pair[0].1 == pair[1].1) {
            bail!(
                SyntaxError,
                "Duplicate value in enum: '{}' and '{}' are both {}",
                pair[0].0,
                pair[1].0,
                pair[0].1
            );
        }
        let mut names = std::collections::HashSet::new();
        if let Some((name, _)) = members.iter().find(|(name, _)| !names.insert(name)) {
            bail!(SyntaxError, "Duplicate name in enum: '{name}'");
        }
        Ok(Self(members))
    }

    pub fn members(&self) -> &[(String, i16)] {
        &self.0
    }

    pub fn name_of(&self, number: i16) -> Option<&str> {
        self.0.binary_search_by_key(&number, |(_, number)| *number).ok().map(|index| self.0[index].0.as_str())
    }

    pub fn number_of(&self, name: &[u8]) -> Option<i16> {
        self.0.iter().find(|(candidate, _)| candidate.as_bytes() == name).map(|(_, number)| *number)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum IntervalKind {
    Nanosecond,
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

impl IntervalKind {
    /// Each kind with its name and its short spellings.
    const SPELLINGS: [(Self, &str, &[&str]); 11] = [
        (Self::Nanosecond, "Nanosecond", &["ns"]),
        (Self::Microsecond, "Microsecond", &["mcs", "us", "u"]),
        (Self::Millisecond, "Millisecond", &["ms"]),
        (Self::Second, "Second", &["ss", "s"]),
        (Self::Minute, "Minute", &["mi", "n"]),
        (Self::Hour, "Hour", &["hh", "h"]),
        (Self::Day, "Day", &["dd", "d"]),
        (Self::Week, "Week", &["wk", "ww"]),
        (Self::Month, "Month", &["mm", "m"]),
        (Self::Quarter, "Quarter", &["qq", "q"]),
        (Self::Year, "Year", &["yyyy", "yy"]),
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        Self::SPELLINGS.iter().map(|(kind, ..)| *kind)
    }

    /// As in `IntervalDay` and `toIntervalDay`.
    pub fn name(self) -> &'static str {
        Self::SPELLINGS[self as usize].1
    }

    /// Reads a unit in any case: `day`, `days`, `dd` or `SQL_TSI_DAY`.
    pub fn from_unit(unit: &str) -> Option<Self> {
        let unit = unit.to_ascii_lowercase();
        let word = unit.strip_prefix("sql_tsi_").or_else(|| unit.strip_suffix('s')).unwrap_or(&unit);
        Self::SPELLINGS
            .iter()
            .find(|(_, name, short)| name.eq_ignore_ascii_case(word) || short.contains(&unit.as_str()))
            .map(|(kind, ..)| *kind)
    }
}
