//! Takes the tokens of a value from its text: punctuation, words, quoted strings and lists.

use std::borrow::Cow;

use hothouse_core::quoting::read_quoted;
use hothouse_core::{Error, Result, bail, err};

use super::excerpt;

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

    /// The text of the next SQL literal. Only strings and brackets are checked.
    pub fn literal(&mut self) -> Result<&'a [u8]> {
        self.peek();
        let (start, mut depth) = (self.rest, 0usize);
        loop {
            match self.peek() {
                Some(b'\'') => drop(self.quoted()?),
                Some(b'[' | b'(' | b'{') => depth += self.take(1).len(),
                Some(b']' | b')' | b'}') if depth > 0 => depth -= self.take(1).len(),
                Some(b',' | b':') if depth > 0 => drop(self.take(1)),
                _ if !self.word().is_empty() => {}
                _ => return Err(self.expected("a literal")),
            }
            if depth == 0 {
                return Ok(&start[..start.len() - self.rest.len()]);
            }
        }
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
