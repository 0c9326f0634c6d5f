//! The quick functions that search for `"name":` anywhere in the text, and parse nothing else.

use hothouse_core::{DataType, Result};
use hothouse_formats::text::parse_float;
use hothouse_functions::columns::{Number, numbers};
use hothouse_functions::{Call, Function, TypedExpr};
use memchr::memmem::Finder;

use super::document::{Kind, Parser};
use crate::strings::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("simpleJSONHas", (2, 2), "Whether a field occurs.", |call| {
        number(call, DataType::UInt8, |_| Some(1u8))
    })
    .aliases(&["visitParamHas"]),
    Function::new("simpleJSONExtractBool", (2, 2), "Whether a field is true.", |call| {
        number(call, DataType::UInt8, |value| Some(u8::from(value.starts_with(b"true"))))
    })
    .aliases(&["visitParamExtractBool"]),
    Function::new(
        "simpleJSONExtractUInt",
        (2, 2),
        "The unsigned integer that a field starts with.",
        |call| number(call, DataType::UInt64, |value| leading(value, b"+")?.parse::<u64>().ok()),
    )
    .aliases(&["visitParamExtractUInt"]),
    Function::new("simpleJSONExtractInt", (2, 2), "The integer that a field starts with.", |call| {
        number(call, DataType::Int64, |value| leading(value, b"+-")?.parse::<i64>().ok())
    })
    .aliases(&["visitParamExtractInt"]),
    Function::new("simpleJSONExtractFloat", (2, 2), "The number that a field starts with.", |call| {
        number(call, DataType::Float64, |value| parse_float::<f64>(leading(value, b"+-.eE")?.as_bytes()))
    })
    .aliases(&["visitParamExtractFloat"]),
    Function::new("simpleJSONExtractString", (2, 2), "The string of a field.", |call| {
        let finder = field_finder(call)?;
        call.rewrite(move |text, out| {
            let (value, mut parser) =
                (field(text, &finder).filter(|value| value.starts_with(b"\"")), Parser::default());
            let string = value.and_then(|value| parser.parse(&value[..string_length(value)?]));
            let string =
                string.filter(|node| matches!(node.kind(), Kind::String(_))).and_then(|node| node.text());
            out.extend_from_slice(&string.unwrap_or_default());
            Ok(())
        })
    })
    .aliases(&["visitParamExtractString"]),
    Function::new("simpleJSONExtractRaw", (2, 2), "The text of a field, as written.", |call| {
        let finder = field_finder(call)?;
        call.select(move |text| field(text, &finder).and_then(raw).unwrap_or_default())
    })
    .aliases(&["visitParamExtractRaw"]),
];

fn field_finder(call: &Call) -> Result<Finder<'static>> {
    call.expect_plain_string(0)?;
    Ok(Finder::new(&[b"\"", &*call.constant_bytes(1)?, b"\":"].concat()).into_owned())
}

/// All the text from the field's value on.
fn field<'a>(text: &'a [u8], finder: &Finder) -> Option<&'a [u8]> {
    finder.find(text).map(|at| &text[at + finder.needle().len()..])
}

fn number<T: Number>(call: &Call, result: DataType, read: fn(&[u8]) -> Option<T>) -> Result<TypedExpr> {
    let finder = field_finder(call)?;
    call.kernel(result, move |input| {
        let texts = input.strings(0)?;
        Ok(numbers(
            (0..input.rows())
                .map(|row| field(texts.get(row), &finder).and_then(read).unwrap_or(T::ZERO))
                .collect(),
        ))
    })
}

/// The digits and `others` at the start, which may be inside quotes.
fn leading<'a>(value: &'a [u8], others: &[u8]) -> Option<&'a str> {
    let value = value.strip_prefix(b"\"").unwrap_or(value);
    let length = value.iter().take_while(|byte| byte.is_ascii_digit() || others.contains(byte)).count();
    std::str::from_utf8(&value[..length]).ok()
}

/// With both quotes.
fn string_length(value: &[u8]) -> Option<usize> {
    let mut end = 1;
    loop {
        end += memchr::memchr2(b'"', b'\\', value.get(end..)?)?;
        if value[end] == b'"' {
            return Some(end + 1);
        }
        end += 2;
    }
}

fn raw(value: &[u8]) -> Option<&[u8]> {
    let (mut end, mut depth) = (0, 0usize);
    loop {
        match value.get(end)? {
            b',' | b'}' if depth == 0 => return Some(&value[..end]),
            b'"' => end += string_length(&value[end..])? - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        end += 1;
    }
}
