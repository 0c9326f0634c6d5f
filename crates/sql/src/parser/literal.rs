//! Literals, type names and lists of settings.

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Result, Value};

use super::Parser;
use crate::SettingChange;
use crate::lexer::{Kind, Symbol};

/// Words that go on a standard-SQL type name, as in `DOUBLE PRECISION`.
const TYPE_SUFFIXES: &[&str] = &["PRECISION", "VARYING", "LARGE OBJECT", "UNSIGNED", "SIGNED"];

impl Parser<'_> {
    pub fn at_minus(&self) -> bool {
        self.peek().kind == Kind::Symbol(Symbol::Minus)
    }

    fn at_number(&self, ahead: usize) -> bool {
        self.peek_at(ahead).kind == Kind::Number
            || ["inf", "infinity", "nan"].iter().any(|word| self.at_ahead(ahead, word))
    }

    /// A number with its sign, a string, NULL, true or false.
    pub fn scalar_literal(&mut self) -> Result<Option<Value>> {
        let is_negative = self.at_minus();
        if (is_negative || self.at("+")) && self.at_number(1) {
            self.advance();
        }
        let value = match &self.peek().kind {
            Kind::String(bytes) => Value::String(bytes.clone()),
            _ if self.at_number(0) => number(self.spelling(0), is_negative)
                .ok_or_else(|| self.syntax_error("The number is out of range"))?,
            _ if self.at("NULL") => Value::Null,
            _ if self.at("true") => Value::Bool(true),
            _ if self.at("false") => Value::Bool(false),
            _ => return Ok(None),
        };
        self.advance();
        Ok(Some(value))
    }

    pub fn whole_number(&mut self) -> Result<u64> {
        let value = self.scalar_literal()?.and_then(|value| value.as_u64());
        value.ok_or_else(|| self.missing("a whole number"))
    }

    /// `{name:Type}`.
    pub fn parameter(&mut self) -> Result<(String, String)> {
        self.expect("{")?;
        if !self.at_name(0) {
            return Err(self.missing("the name of a parameter"));
        }
        let name = self.name()?;
        self.expect(":")?;
        let type_name = self.type_name()?;
        self.expect("}").map(|()| (name, type_name))
    }

    /// A type as written, with uniform spacing. Whether it exists is for `DataType` to say.
    pub fn type_name(&mut self) -> Result<String> {
        if !self.at_name(0) {
            return Err(self.missing("a type"));
        }
        let is_national = self.at("NATIONAL");
        let mut text = quote_identifier(&self.name()?).into_owned();
        self.type_suffixes(if is_national { &["CHARACTER", "CHAR"] } else { &[] }, &mut text);
        self.type_suffixes(TYPE_SUFFIXES, &mut text);
        if self.skip("(") {
            let mut arguments = Vec::new();
            while (arguments.is_empty() || self.eat(",")) && !self.at(")") {
                arguments.push(self.nested(Self::type_argument)?);
            }
            self.expect(")")?;
            text = format!("{text}({})", arguments.join(", "));
            self.type_suffixes(TYPE_SUFFIXES, &mut text);
        }
        Ok(text)
    }

    fn type_suffixes(&mut self, suffixes: &[&str], text: &mut String) {
        for suffix in suffixes {
            if self.skip(suffix) {
                text.extend([" ", suffix]);
            }
        }
    }

    /// A type, a named type, a literal, or `x = literal` as in an enum.
    fn type_argument(&mut self) -> Result<String> {
        let mut text = match self.scalar_literal()? {
            Some(value) => value.to_string(),
            None => {
                let has_suffix = TYPE_SUFFIXES.iter().any(|suffix| self.at_ahead(1, suffix));
                if self.at("SKIP REGEXP") && self.at_string(2) {
                    self.skip("SKIP REGEXP");
                    format!("SKIP REGEXP {}", Value::from(self.string()?))
                } else if self.at("SKIP") && self.at_name(1) && self.at_ahead(2, ".") {
                    self.advance();
                    format!("SKIP {}", quote_identifier(&self.setting_name()?))
                } else if self.at_name(0) && (self.at_name(1) || self.at_ahead(1, ".")) && !has_suffix {
                    let (is_keyword, name) = (self.at("SKIP"), self.setting_name()?);
                    match !is_keyword && name.eq_ignore_ascii_case("skip") {
                        true => format!("`{name}` {}", self.type_name()?),
                        false => format!("{} {}", quote_identifier(&name), self.type_name()?),
                    }
                } else {
                    self.type_name()?
                }
            }
        };
        if self.skip("=") {
            let value = self.scalar_literal()?.ok_or_else(|| self.missing("a literal"))?;
            text = format!("{text} = {value}");
        }
        Ok(text)
    }

    pub fn settings_clause(&mut self) -> Result<Vec<SettingChange>> {
        Ok(self.after("SETTINGS", Self::setting_changes)?.unwrap_or_default())
    }

    pub fn setting_changes(&mut self) -> Result<Vec<SettingChange>> {
        self.list(|parser| {
            let name = parser.setting_name()?;
            let value = if !parser.eat("=") {
                if name.starts_with("param_") {
                    return Err(parser.unexpected());
                }
                Some(Value::Bool(true))
            } else if parser.skip("DEFAULT") {
                None
            } else if name.starts_with("param_") {
                Some(parser.parameter_value()?)
            } else {
                Some(parser.setting_value()?)
            };
            Ok(SettingChange { name, value })
        })
    }

    pub fn setting_name(&mut self) -> Result<String> {
        let mut name = self.name()?;
        while self.skip(".") {
            name = format!("{name}.{}", self.name()?);
        }
        Ok(name)
    }

    /// `SET param_x = ...` gives the parameter's text, so a name and `1.10` are kept as written.
    fn parameter_value(&mut self) -> Result<Value> {
        if self.at_name(0) {
            return Ok(self.setting_name()?.into());
        }
        let start = self.peek().start;
        Ok(match self.setting_value()? {
            text @ Value::String(_) => text,
            _ => self.text[start..self.consumed()].into(),
        })
    }

    pub fn setting_value(&mut self) -> Result<Value> {
        self.nested(|parser| {
            let value = if let Some(value) = parser.scalar_literal()? {
                return Ok(value);
            } else if parser.at("{") && parser.at_name(1) {
                return Ok(parser.parameter_text()?.into());
            } else if parser.skip("[") {
                Value::Array(parser.items_until("]", Self::setting_value)?)
            } else if parser.skip("(") || parser.skip("tuple (") {
                Value::Tuple(parser.items_until(")", Self::setting_value)?)
            } else if parser.skip("{") {
                Value::Array(parser.items_until("}", |parser| {
                    let key = parser.setting_value()?;
                    parser.expect(":")?;
                    Ok(Value::Tuple(vec![key, parser.setting_value()?]))
                })?)
            } else {
                return Err(parser.missing("a literal"));
            };
            parser.add_parent(super::limits::CALL_LEVELS).map(|()| value)
        })
    }

    /// Zero or more items, and the closing symbol.
    pub fn items_until<T>(
        &mut self,
        closing: &'static str,
        item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = if self.at(closing) { Vec::new() } else { self.list(item)? };
        self.expect(closing).map(|()| items)
    }
}

/// A whole number if it fits 64 bits, else a float.
pub fn number(spelling: &str, is_negative: bool) -> Option<Value> {
    let text = spelling.replace('_', "").to_ascii_lowercase();
    let (digits, radix) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0b", digits)) => (digits, 2),
        _ => (text.as_str(), 10),
    };
    if let Ok(whole) = u64::from_str_radix(digits, radix) {
        if !is_negative || whole == 0 {
            return Some(Value::UInt(whole));
        } else if let Ok(negative) = i64::try_from(-i128::from(whole)) {
            return Some(Value::Int(negative));
        }
    }
    let magnitude = if radix == 10 { digits.parse().ok()? } else { binary_float(digits, radix)? };
    let overflowed = magnitude.is_infinite() && !text.starts_with("inf");
    (!overflowed).then_some(Value::Float(if is_negative && !magnitude.is_nan() {
        -magnitude
    } else {
        magnitude
    }))
}

/// The digits of `0x1.8p3`.
fn binary_float(text: &str, radix: u32) -> Option<f64> {
    let (digits, exponent) = text.split_once('p').unwrap_or((text, "0"));
    let fraction_bits = digits.split_once('.').map_or(0, |(_, fraction)| fraction.len() * 4);
    let digits = digits.chars().filter_map(|digit| digit.to_digit(radix));
    let mantissa = digits.fold(0.0, |sum, digit| sum * f64::from(radix) + f64::from(digit));
    Some(mantissa * (exponent.parse::<f64>().ok()? - fraction_bits as f64).exp2())
        .filter(|value| !value.is_nan())
}

/// The text that `literal::Type` converts, which keeps digits that a float would lose.
pub fn cast_source(value: &Value, written: &[u8]) -> Option<Value> {
    fn is_plain(value: &Value) -> bool {
        match value {
            Value::Array(items) | Value::Tuple(items) => items.iter().all(is_plain),
            Value::Float(number) => number.is_finite(),
            Value::Null | Value::Bool(_) => false,
            _ => true,
        }
    }
    let brackets: &[u8] = match (value, written.first()) {
        (Value::Array(_), Some(b'[')) | (Value::Tuple(_), Some(b'(')) => b"[](),",
        (Value::Int(_) | Value::UInt(1..) | Value::Float(_), _) | (Value::UInt(0), Some(b'0')) => b"",
        _ => return None,
    };
    let is_decimal = |byte: &u8| b"0123456789.-eE \n".contains(byte) || brackets.contains(byte);
    let mut outside_strings = written.split(|byte| *byte == b'\'').step_by(2).flatten();
    let kept = written.iter().copied().filter(|byte| !brackets.is_empty() || !byte.is_ascii_whitespace());
    (is_plain(value) && outside_strings.all(is_decimal)).then(|| Value::String(kept.collect()))
}
