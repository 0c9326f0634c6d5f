//! A JSON value as a value of a ClickHouse type. What does not fit gives nothing, and never an error.

use hothouse_core::{DataType, Result, TimeZone, TupleType, Value, column, memory};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::{
    parse_best_effort, parse_date, parse_decimal, parse_float, parse_ipv4, parse_ipv6, parse_json, parse_uuid,
};

use super::document::{Kind, Node};

/// Makes the values of one batch, and reserves memory for the array that they are copied into.
pub(super) struct Converter {
    /// The time zone for types that name none.
    zone: TimeZone,
    bytes: usize,
}

impl Converter {
    pub fn new(zone: TimeZone) -> Self {
        Self { zone, bytes: 0 }
    }

    /// To be called before `count` values are made.
    pub fn expect(&mut self, count: usize, data_type: &DataType) -> Result<()> {
        self.grow(count.saturating_mul(min_bytes(data_type)))
    }

    fn grow(&mut self, bytes: usize) -> Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        memory::reserve(self.bytes as u64)
    }

    pub fn string(&mut self, text: Vec<u8>) -> Result<Value> {
        self.grow(text.len()).map(|()| Value::String(text))
    }

    pub fn convert(&mut self, node: Node, data_type: &DataType) -> Result<Option<Value>> {
        Ok(match (data_type.base(), node.kind()) {
            (_, Kind::Null) => data_type.is_nullable().then_some(Value::Null),
            (DataType::Array(element), Kind::Array) => {
                self.expect(node.children().count(), element)?;
                let values = node.children().map(|(_, child)| self.convert(child, element));
                let values = values.collect::<Result<Vec<_>>>()?;
                let fits = values.is_empty() || values.iter().any(Option::is_some);
                fits.then(|| {
                    values.into_iter().map(|value| value.unwrap_or_else(|| element.default_value())).collect()
                })
            }
            (DataType::Map(_, value), Kind::Object) => {
                Some(self.members(node, value, |this, child| this.or_default(Some(child), value).map(Some))?)
            }
            (DataType::Tuple(tuple), Kind::Array | Kind::Object) => {
                let element = |(index, element)| self.or_default(member(node, tuple, index), element);
                Some(Value::Tuple(tuple.elements.iter().enumerate().map(element).collect::<Result<_>>()?))
            }
            (base, _) if base.is_composite() => None,
            (base, _) if base.is_wide() || base.is_time_of_day() || base.is_dynamic() || base.is_json() => {
                let text = node.raw();
                self.grow(text.len())?;
                let parsed = parse_json(
                    base,
                    &text,
                    &FormatOptions { time_zone: self.zone, ..FormatOptions::stored().clone() },
                );
                parsed.ok().map(|parsed| column::value_at(base, &parsed, 0))
            }
            (DataType::String, _) => node.text().map(|text| self.string(text.into_owned())).transpose()?,
            (&DataType::FixedString(size), _) => node.text().filter(|text| text.len() <= size).map(|text| {
                let mut text = text.into_owned();
                text.resize(size, 0);
                Value::String(text)
            }),
            (base, _) => scalar(node, base, base.time_zone().unwrap_or(self.zone)),
        })
    }

    /// An array of the keys and values of an object, without those of which `read` makes nothing.
    pub fn members(
        &mut self,
        node: Node,
        value: &DataType,
        read: impl Fn(&mut Self, Node) -> Result<Option<Value>>,
    ) -> Result<Value> {
        let mut pairs = Vec::new();
        for (key, child) in node.children_of(Kind::Object) {
            self.grow(key.len() + 2 * size_of::<Value>() + min_bytes(value))?;
            pairs.extend(read(self, child)?.map(|value| Value::Tuple(vec![(&*key).into(), value])));
        }
        Ok(Value::Array(pairs))
    }

    fn or_default(&mut self, child: Option<Node>, data_type: &DataType) -> Result<Value> {
        let value = child.map(|child| self.convert(child, data_type)).transpose()?;
        Ok(value.flatten().unwrap_or_else(|| data_type.default_value()))
    }
}

/// The bytes needed to build one value into a column, not counting its elements or its text.
fn min_bytes(data_type: &DataType) -> usize {
    let inside = match data_type.base() {
        DataType::Tuple(tuple) => tuple.elements.iter().map(min_bytes).sum(),
        DataType::FixedString(size) => *size,
        _ => 0,
    };
    inside + 2 * size_of::<Value>()
}

fn member<'a>(node: Node<'a>, tuple: &TupleType, index: usize) -> Option<Node<'a>> {
    match tuple.names.as_ref().filter(|_| node.kind() == Kind::Object) {
        Some(names) => node.children().find(|(key, _)| **key == *names[index].as_bytes()),
        None => node.children().nth(index),
    }
    .map(|(_, child)| child)
}

fn scalar(node: Node, base: &DataType, zone: TimeZone) -> Option<Value> {
    let text = || node.text().filter(|_| matches!(node.kind(), Kind::String(_)));
    match *base {
        DataType::Bool => {
            integer(node).filter(|value| (0..256).contains(value)).map(|value| Value::Bool(value != 0))
        }
        _ if base.is_integer() => integer_of(integer(node)?, base),
        _ if base.is_float() => float(node).map(Value::Float),
        DataType::Decimal { precision, scale } => Some(Value::Decimal {
            units: parse_decimal::<i128>(&node.text()?, precision, scale).ok()?,
            scale,
        }),
        DataType::Date | DataType::Date32 => {
            let days = parse_date(&text().filter(|text| text.len() <= 10)?)?.days();
            Some(Value::Int(if *base == DataType::Date { days.clamp(0, u16::MAX.into()) } else { days }))
        }
        DataType::DateTime(_) => Some(Value::Int(ticks(node, 0, zone)?.clamp(0, u32::MAX.into()))),
        DataType::DateTime64 { scale, .. } => ticks(node, scale, zone).map(Value::Int),
        DataType::Uuid => Some(parse_uuid(&text()?)?.as_slice().into()),
        DataType::IPv4 => parse_ipv4(&text()?).map(Value::from),
        DataType::IPv6 => Some(parse_ipv6(&text()?)?.as_slice().into()),
        _ => match node.kind() {
            Kind::Integer(number) => i16::try_from(number)
                .ok()
                .filter(|&number| base.as_enum().and_then(|members| members.name_of(number)).is_some()),
            _ => base.as_enum()?.number_of(&text()?),
        }
        .map(Value::from),
    }
}

pub(super) fn integer(node: Node) -> Option<i128> {
    let exact = match node.kind() {
        Kind::Integer(value) => Some(value),
        Kind::String(text) => {
            std::str::from_utf8(text).ok()?.parse().ok().filter(|&value| value >= i64::MIN.into())
        }
        _ => None,
    };
    exact.or_else(|| float(node).filter(|value| value.is_finite()).map(|value| value as i128))
}

fn integer_of(value: i128, data_type: &DataType) -> Option<Value> {
    let bits = 8 * data_type.fixed_size()? as u32;
    match data_type.is_signed_integer() {
        true => matches!(value >> (bits - 1), 0 | -1).then_some(Value::Int(value as i64)),
        false => (value >> bits == 0).then_some(Value::UInt(value as u64)),
    }
}

pub(super) fn float(node: Node) -> Option<f64> {
    match node.kind() {
        Kind::Bool(truth) => Some(truth.into()),
        Kind::Integer(value) => Some(value as f64),
        Kind::Float(value) => Some(value),
        Kind::String(text) => parse_float(text),
        _ => None,
    }
}

fn ticks(node: Node, scale: u8, zone: TimeZone) -> Option<i64> {
    match node.kind() {
        Kind::String(_) => parse_best_effort(&node.text()?, false)?.ticks(scale, &mut zone.cursor()),
        _ => parse_decimal::<i128>(&node.raw(), 38, scale).ok()?.try_into().ok(),
    }
}
