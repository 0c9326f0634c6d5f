//! Parses values spelled as SQL literals: the cells of Values, and the insides of arrays, tuples and maps.

use std::borrow::Cow;

use hothouse_core::quoting::read_quoted;
use hothouse_core::{DataType, Error, ErrorCode, Result, bail, err};

use super::builder::Values;
use super::{ColumnBuilder, excerpt};

/// The unread part of some text. White space between tokens is skipped.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a> {
    pub rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text }
    }

    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        self.rest = self.rest.trim_ascii_start();
        self.rest.first().copied()
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    #[inline]
    pub fn skip(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.take(found.into());
        found
    }

    #[inline]
    pub fn expect(&mut self, byte: u8) -> Result<()> {
        if self.skip(byte) { Ok(()) } else { Err(self.expected(&format!("'{}'", char::from(byte)))) }
    }

    #[cold]
    pub fn expected(&self, what: &str) -> Error {
        let place =
            if self.rest.is_empty() { "at the end".into() } else { format!("before {}", excerpt(self.rest)) };
        err!(CannotParseInputAssertionFailed, "Cannot parse input: expected {what} {place}")
    }

    /// A number or a keyword, which may be empty.
    #[inline]
    pub fn word(&mut self) -> &'a [u8] {
        self.peek();
        let belongs = |byte: &&u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.' | b'_');
        self.take(self.rest.iter().take_while(belongs).count())
    }

    #[inline]
    pub fn skip_null(&mut self) -> bool {
        let mut ahead = *self;
        let found = matches!(ahead.peek(), Some(b'n' | b'N')) && ahead.word().eq_ignore_ascii_case(b"null");
        if found {
            *self = ahead;
        }
        found
    }

    /// The value of the string in single quotes that starts here.
    pub fn quoted(&mut self) -> Result<Cow<'a, [u8]>> {
        let inside = self.rest.get(1..).unwrap_or_default();
        if let Some(end) = memchr::memchr2(b'\'', b'\\', inside)
            && inside[end] == b'\''
            && inside.get(end + 1) != Some(&b'\'')
        {
            self.take(end + 2);
            return Ok(inside[..end].into());
        }
        let Some((value, length)) = read_quoted(self.rest) else {
            bail!(
                CannotParseQuotedString,
                "The quoted string {} is malformed or never closed",
                excerpt(self.rest)
            );
        };
        self.take(length);
        Ok(value.into())
    }

    /// Calls `read` at each item between the brackets. A comma may follow the last.
    #[inline]
    pub fn list(
        &mut self,
        [open, close]: [u8; 2],
        mut read: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.expect(open)?;
        while !self.skip(close) {
            read(self)?;
            if !self.skip(b',') && self.peek() != Some(close) {
                return Err(self.expected(&format!("',' or '{}'", char::from(close))));
            }
        }
        Ok(())
    }
}

impl ColumnBuilder {
    /// After a failure the builder holds half a value, which the caller must truncate.
    pub(crate) fn read_quoted(&mut self, cursor: &mut Cursor) -> Result<()> {
        if cursor.skip_null() {
            return self.push_null();
        }
        match &mut self.values {
            Values::List { elements, .. } if matches!(self.base, DataType::Map(..)) => {
                cursor.list(*b"{}", |cursor| {
                    elements.checked()?.read_pair(cursor, Self::read_quoted, Self::read_quoted)
                })?;
            }
            Values::List { .. } if cursor.peek() != Some(b'[') => {
                return Err(Error::new(ErrorCode::CannotReadArrayFromText, cursor.expected("'['").message()));
            }
            Values::List { elements, .. } => {
                cursor.list(*b"[]", |cursor| elements.checked()?.read_quoted(cursor))?
            }
            Values::Tuple(_) if self.base.is_composite() => {
                return self.read_tuple(*b"()", cursor, Self::read_quoted);
            }
            _ if cursor.peek() == Some(b'\'') => return self.parse_scalar(&cursor.quoted()?),
            _ if self.base.is_string() => {
                let error = cursor.expected("an opening quote");
                return Err(Error::new(ErrorCode::CannotParseQuotedString, error.message()));
            }
            _ => return self.parse_bare(cursor.word()),
        }
        self.end_row();
        Ok(())
    }

    /// NULL, or the default value where the type has no NULL and the settings allow that.
    pub(crate) fn push_null(&mut self) -> Result<()> {
        let as_default = self.options.strict && self.options.settings.input_format_null_as_default;
        if !self.is_nullable && !as_default {
            bail!(CannotInsertNullInOrdinaryColumn, "NULL is not a value of type {}", self.base);
        }
        self.push_default();
        Ok(())
    }

    /// Reads `key: value` into a builder of pairs.
    pub(crate) fn read_pair(&mut self, cursor: &mut Cursor, read_key: Read, read_value: Read) -> Result<()> {
        if let Values::Tuple(sides) = &mut self.values {
            read_key(&mut sides[0], cursor)?;
            cursor.expect(b':')?;
            read_value(&mut sides[1], cursor)?;
        }
        self.end_row();
        Ok(())
    }

    pub(crate) fn read_tuple(
        &mut self,
        [open, close]: [u8; 2],
        cursor: &mut Cursor,
        read: Read,
    ) -> Result<()> {
        cursor.expect(open)?;
        if let Values::Tuple(elements) = &mut self.values {
            for (index, element) in elements.iter_mut().enumerate() {
                if index > 0 {
                    cursor.expect(b',')?;
                }
                read(element, cursor)?;
            }
        }
        cursor.skip(b',');
        cursor.expect(close)?;
        self.end_row();
        Ok(())
    }
}

type Read = fn(&mut ColumnBuilder, &mut Cursor) -> Result<()>;
