//! ClickHouse's binary encoding of types.

use std::io::Read;

use hothouse_core::quoting::{quote_identifier, quote_string};
use hothouse_core::{DataType, Error, IntervalKind, Result, bail, err};

use super::{NO_MEMBER, check_depth};
use crate::wire::{read_array, read_string, read_varint, write_string, write_varint};

/// The types that are all in one byte.
#[rustfmt::skip]
static PLAIN: [(u8, DataType); 25] = [
    (0x15, DataType::String), (0x0a, DataType::Int64), (0x0e, DataType::Float64), (0x2d, DataType::Bool),
    (0x00, DataType::Nothing), (0x01, DataType::UInt8), (0x02, DataType::UInt16), (0x03, DataType::UInt32),
    (0x04, DataType::UInt64), (0x05, DataType::UInt128), (0x06, DataType::UInt256), (0x07, DataType::Int8),
    (0x08, DataType::Int16), (0x09, DataType::Int32), (0x0b, DataType::Int128), (0x0c, DataType::Int256),
    (0x0d, DataType::Float32), (0x0f, DataType::Date), (0x10, DataType::Date32), (0x11, DataType::DateTime(None)),
    (0x1d, DataType::Uuid), (0x28, DataType::IPv4), (0x29, DataType::IPv6), (0x31, DataType::BFloat16),
    (0x32, DataType::Time),
];

const MAX_NAME_BYTES: u64 = 1 << 16;

pub fn write_type(data_type: &DataType, out: &mut Vec<u8>) {
    let count = |count: usize, out: &mut Vec<u8>| write_varint(count as u64, out);
    match data_type {
        _ if let Some((code, _)) = PLAIN.iter().find(|(_, plain)| plain == data_type) => out.push(*code),
        DataType::Nullable(inner) if inner.is_dynamic() => write_type(inner, out),
        DataType::DateTime(Some(zone)) => {
            out.push(0x12);
            write_string(zone.name(), out);
        }
        DataType::DateTime64 { scale, zone } => {
            out.extend([0x13 + u8::from(zone.is_some()), *scale]);
            zone.inspect(|zone| write_string(zone.name(), out));
        }
        DataType::Time64 { scale } => out.extend([0x34, *scale]),
        _ if let Some((element, dimension)) = data_type.as_qbit() => {
            write_types(0x36, &[&element], out);
            count(dimension, out);
        }
        DataType::FixedString(length) => {
            out.push(0x16);
            count(*length, out);
        }
        DataType::Enum8(members) | DataType::Enum16(members) => {
            let width = data_type.fixed_size().unwrap_or(2);
            out.push(0x16 + width as u8);
            count(members.members().len(), out);
            for (name, number) in members.members() {
                write_string(name, out);
                out.extend(&number.to_le_bytes()[..width]);
            }
        }
        DataType::Decimal { precision, scale } | DataType::Decimal256 { precision, scale } => {
            out.extend([0x17 + data_type.fixed_size().unwrap_or(4).ilog2() as u8, *precision, *scale]);
        }
        DataType::Interval(kind) => out.extend([0x22, *kind as u8]),
        DataType::Dynamic { max_types } => out.extend([0x2b, *max_types]),
        DataType::Array(inner) => write_types(0x1e, &[inner], out),
        DataType::Nullable(inner) => write_types(0x23, &[inner], out),
        DataType::LowCardinality(inner) => write_types(0x26, &[inner], out),
        DataType::Map(key, value) => write_types(0x27, &[key, value], out),
        DataType::Variant(members) => {
            out.push(0x2a);
            count(members.len(), out);
            members.iter().for_each(|member| write_type(member, out));
        }
        DataType::Tuple(tuple) => {
            out.push(0x1f + u8::from(tuple.names.is_some()));
            count(tuple.elements.len(), out);
            for (position, element) in tuple.elements.iter().enumerate() {
                tuple.names.iter().for_each(|names| write_string(&names[position], out));
                write_type(element, out);
            }
        }
        DataType::Json(json) => {
            out.extend([0x30, 0]);
            write_varint(json.max_paths.into(), out);
            out.push(json.max_types);
            count(json.typed_paths.len(), out);
            for (path, own) in json.typed() {
                write_string(path, out);
                write_type(own, out);
            }
            for texts in [&json.skipped_paths, json.skipped_patterns()] {
                count(texts.len(), out);
                texts.iter().for_each(|text| write_string(text, out));
            }
        }
        _ => {
            out.push(0x2c);
            write_string(data_type.to_string(), out);
        }
    }
}

fn write_types(code: u8, inner: &[&DataType], out: &mut Vec<u8>) {
    out.push(code);
    inner.iter().for_each(|inner| write_type(inner, out));
}

/// Reads the start of a value of a `Variant` or a `Dynamic`. `None` is NULL.
pub fn read_head(base: &DataType, input: &mut impl Read) -> Result<Option<DataType>> {
    let [code] = read_array(input)?;
    let found = match base {
        DataType::Variant(_) if code == NO_MEMBER => DataType::Nothing,
        DataType::Variant(members) => (members.get(usize::from(code)).cloned())
            .ok_or_else(|| err!(IncorrectData, "{base} has no member number {code}"))?,
        _ if let Some((_, plain)) = PLAIN.iter().find(|(own, _)| *own == code) => plain.clone(),
        // The parser of names checks all that a type must keep to.
        _ => read_name(&mut [code].chain(input), 0)?.parse()?,
    };
    if found.is_nullable() {
        bail!(IncorrectData, "A value of a Dynamic cannot have the type {found}");
    }
    Ok(Some(found).filter(|found| *found != DataType::Nothing))
}

/// The type of a value of a `Variant` or a `Dynamic`, unless it is NULL.
pub fn type_of(base: &DataType, mut value: &[u8]) -> Result<Option<DataType>> {
    if value.is_empty() { Ok(None) } else { read_head(base, &mut value) }
}

fn read_name(mut input: &mut dyn Read, depth: usize) -> Result<String> {
    type Input<'a> = &'a mut dyn Read;
    fn list(mut input: Input, item: impl Fn(Input) -> Result<String>) -> Result<Vec<String>> {
        (0..read_varint(&mut input)?).map(|_| item(input)).collect()
    }
    fn text(mut input: Input) -> Result<String> {
        String::from_utf8(read_string(&mut input, MAX_NAME_BYTES)?)
            .map_err(|_| Error::unsupported("Invalid UTF-8 in a type name"))
    }
    fn byte(mut input: Input) -> Result<u8> {
        read_array(&mut input).map(|[byte]| byte)
    }
    check_depth(depth)?;
    let inner = |input: Input| read_name(input, depth + 1);
    let named = |input: Input| {
        Ok(format!("{} {}", hothouse_core::quoting::quote(text(input)?.as_bytes(), '`'), inner(input)?))
    };
    let member = |mut input: Input, is_narrow: bool| {
        let name = quote_string(text(input)?);
        let number =
            if is_narrow { (byte(input)? as i8).into() } else { i16::from_le_bytes(read_array(&mut input)?) };
        Ok(format!("{name} = {number}"))
    };
    let (family, arguments) = match byte(input)? {
        code if let Some((_, plain)) = PLAIN.iter().find(|(own, _)| *own == code) => {
            return Ok(plain.to_string());
        }
        0x12 => ("DateTime", vec![quote_string(text(input)?)]),
        0x13 => ("DateTime64", vec![byte(input)?.to_string()]),
        0x14 => ("DateTime64", vec![byte(input)?.to_string(), quote_string(text(input)?)]),
        0x16 => ("FixedString", vec![read_varint(&mut input)?.to_string()]),
        0x17 => ("Enum8", list(input, |input| member(input, true))?),
        0x18 => ("Enum16", list(input, |input| member(input, false))?),
        0x19..=0x1c => ("Decimal", vec![byte(input)?.to_string(), byte(input)?.to_string()]),
        0x1e => ("Array", vec![inner(input)?]),
        0x1f => ("Tuple", list(input, inner)?),
        0x20 => ("Tuple", list(input, named)?),
        0x22 => {
            return Ok(format!(
                "Interval{}",
                IntervalKind::all().nth(byte(input)?.into()).map_or("", IntervalKind::name)
            ));
        }
        0x23 => ("Nullable", vec![inner(input)?]),
        0x26 => ("LowCardinality", vec![inner(input)?]),
        0x27 => ("Map", vec![inner(input)?, inner(input)?]),
        0x2a => ("Variant", list(input, inner)?),
        0x2b => ("Dynamic", vec![format!("max_types={}", byte(input)?)]),
        0x2c => return text(input),
        0x30 if byte(input)? == 0 => {
            let limits = vec![
                format!("max_dynamic_paths={}", read_varint(&mut input)?),
                format!("max_dynamic_types={}", byte(input)?),
            ];
            let typed = list(input, named)?;
            let skipped = list(input, |input| Ok(format!("SKIP {}", quote_identifier(&text(input)?))))?;
            let patterns = list(input, |input| Ok(format!("SKIP REGEXP {}", quote_string(text(input)?))))?;
            ("JSON", [limits, typed, skipped, patterns].concat())
        }
        0x34 => ("Time64", vec![byte(input)?.to_string()]),
        0x36 => ("QBit", vec![inner(input)?, read_varint(&mut input)?.to_string()]),
        code => return Err(Error::unsupported(format_args!("The type with the binary code {code:#04x}"))),
    };
    Ok(format!("{family}({})", arguments.join(", ")))
}
