//! Parses JSON values into a [`ColumnBuilder`].

use std::borrow::Cow;

use hothouse_core::{DataType, Error, ErrorCode, Result, bail, err};

use super::{ColumnBuilder, Cursor, Spelling, Values, excerpt};

/// The length of the string at the start of `text`, with its quotes, if it ends.
#[inline]
pub fn string_length(text: &[u8]) -> Option<usize> {
    let mut position = 1;
    loop {
        position += memchr::memchr2(b'"', b'\\', text.get(position..)?)?;
        if text[position] == b'"' {
            return Some(position + 1);
        }
        position += 2;
    }
}

/// The length of the value at the start of `text`, if it ends. Only strings and brackets are checked.
#[inline]
pub fn value_length(text: &[u8]) -> Option<usize> {
    let (mut position, mut depth) = (0, 0usize);
    if !matches!(text.first()?, b'"' | b'[' | b'{') {
        return Some(
            text.iter()
                .take_while(|&&byte| byte > b' ' && !matches!(byte, b',' | b']' | b'}' | b':'))
                .count(),
        );
    }
    loop {
        match text.get(position)? {
            b'"' => position += string_length(&text[position..])? - 1,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        position += 1;
        if depth == 0 {
            return Some(position);
        }
    }
}

/// The value of a string, given without its quotes.
#[inline]
pub fn unescape(text: &[u8]) -> Result<Cow<'_, [u8]>> {
    if !text.contains(&b'\\') {
        return Ok(text.into());
    }
    let (mut value, mut rest) = (Vec::with_capacity(text.len()), text);
    while let Some(position) = memchr::memchr(b'\\', rest) {
        value.extend_from_slice(&rest[..position]);
        rest = read_escape(&rest[position + 1..], &mut value).ok_or_else(|| {
            err!(CannotParseEscapeSequence, "Malformed escape sequence in {}", excerpt(text))
        })?;
    }
    value.extend_from_slice(rest);
    Ok(value.into())
}

fn read_escape<'a>(text: &'a [u8], value: &mut Vec<u8>) -> Option<&'a [u8]> {
    let (&letter, rest) = text.split_first()?;
    value.push(match letter {
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'"' | b'\\' | b'/' => letter,
        b'u' => return read_code_point(rest, value),
        _ => return None,
    });
    Some(rest)
}

/// Half of a surrogate pair, which JavaScript lets through, becomes U+FFFD.
fn read_code_point<'a>(text: &'a [u8], value: &mut Vec<u8>) -> Option<&'a [u8]> {
    let unit = |digits: &[u8]| {
        digits
            .get(..4)?
            .iter()
            .try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let units = std::iter::once(unit(text)?).chain(text[4..].strip_prefix(br"\u").and_then(unit));
    let character = char::decode_utf16(units).next()?.unwrap_or(char::REPLACEMENT_CHARACTER);
    value.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    Some(&text[if character.len_utf16() == 2 { 10 } else { 4 }..])
}

impl<'a> Cursor<'a> {
    /// The text of the next value.
    #[inline]
    pub fn json_value(&mut self) -> Result<&'a [u8]> {
        self.peek();
        match value_length(self.rest) {
            Some(length @ 1..) => Ok(self.take(length)),
            _ => Err(self.expected("a JSON value")),
        }
    }

    pub fn json_string(&mut self) -> Result<Cow<'a, [u8]>> {
        let before = *self;
        match self.json_value()? {
            [b'"', inside @ .., _] => unescape(inside),
            _ => Err(before.expected("a JSON string")),
        }
    }

    /// Calls `read` with each key of an object, at its value.
    pub fn json_object(&mut self, mut read: impl FnMut(&[u8], &mut Self) -> Result<()>) -> Result<()> {
        self.list(*b"{}", |cursor| {
            let key = cursor.json_string()?;
            cursor.expect(b':')?;
            read(&key, cursor)
        })
    }
}

impl ColumnBuilder {
    /// After a failure the builder holds half a value, which the caller must truncate.
    pub(crate) fn read_json(&mut self, cursor: &mut Cursor) -> Result<()> {
        if cursor.skip_null() {
            return self.push_null();
        }
        if self.options.settings.input_format_json_empty_as_default && cursor.clone().json_value()? == b"\"\""
        {
            self.push_default();
            return cursor.json_value().map(drop);
        }
        match &mut self.values {
            _ if !self.base.is_composite() => return self.parse_json_scalar(cursor.json_value()?),
            Values::List { elements, .. } if matches!(self.base, DataType::Map(..)) => {
                let read_key = |key: &mut Self, cursor: &mut Cursor| key.parse(&cursor.json_string()?);
                cursor.list(*b"{}", |cursor| {
                    elements.checked()?.read_pair(cursor, read_key, Self::read_json)
                })?;
            }
            Values::List { .. } if cursor.peek() != Some(b'[') => {
                return Err(Error::new(ErrorCode::CannotReadArrayFromText, cursor.expected("'['").message()));
            }
            Values::List { elements, .. } => {
                cursor.list(*b"[]", |cursor| elements.checked()?.read_json(cursor))?
            }
            _ if cursor.peek() == Some(b'{') => self.read_json_members(cursor)?,
            _ => return self.read_tuple(*b"[]", cursor, Self::read_json),
        }
        self.end_row();
        Ok(())
    }

    /// A string column takes the text of any other value.
    #[inline]
    pub(crate) fn parse_json_scalar(&mut self, value: &[u8]) -> Result<()> {
        match value {
            _ if self.base.is_dynamic() => self.parse_dynamic(value, Spelling::Json),
            b"\"\"" if self.base.is_number() => {
                self.push_default();
                Ok(())
            }
            [b'"', inside @ .., _] => self.parse_scalar(&unescape(inside)?),
            [first, ..]
                if self.base.is_string()
                    && !b"[{-0123456789".contains(first)
                    && value != b"true"
                    && value != b"false" =>
            {
                bail!(IncorrectData, "{} is not a JSON value", excerpt(value));
            }
            b"true" if self.base.is_number() => self.parse_scalar(b"1"),
            b"false" if self.base.is_number() => self.parse_scalar(b"0"),
            _ => self.parse_bare(value),
        }
    }

    /// Unknown keys are skipped, and missing ones get default values.
    fn read_json_members(&mut self, cursor: &mut Cursor) -> Result<()> {
        let rows = self.rows();
        let (DataType::Tuple(tuple), Values::Tuple(elements)) = (&self.base, &mut self.values) else {
            return Ok(());
        };
        let Some(names) = &tuple.names else { return Err(cursor.expected("'['")) };
        cursor.json_object(|key, cursor| match names.iter().position(|name| name.as_bytes() == key) {
            Some(index) if elements[index].rows() == rows => elements[index].read_json(cursor),
            _ => cursor.json_value().map(drop),
        })?;
        elements.iter_mut().filter(|element| element.rows() == rows).for_each(Self::push_default);
        Ok(())
    }
}
