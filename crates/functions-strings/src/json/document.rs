//! A JSON text, checked and laid out as a flat list of nodes that point into it.
//!
//! A general JSON library would not do: keys may repeat and keep their order, strings need not be
//! UTF-8, and nothing is allocated for a row.

use std::borrow::Cow;

use hothouse_core::Result;
use hothouse_formats::text::{parse_float, write_float64, write_integer, write_json_string};
use hothouse_functions::columns::{Input, reserve_result};

const MAX_DEPTH: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    /// As written between the quotes. An integer of more than 64 bits is a string too.
    String(&'a [u8]),
    Array,
    Object,
}

struct Entry<'a> {
    kind: Kind<'a>,
    /// This entry and all inside it. The members of an object are a key and then a value.
    span: usize,
}

#[derive(Default)]
pub(super) struct Parser<'a> {
    entries: Vec<Entry<'a>>,
    rest: &'a [u8],
}

impl<'a> Parser<'a> {
    /// Reserves memory for parsing the largest document in the first argument, which may take many times its text.
    pub fn for_input(input: &Input) -> Result<Self> {
        const MAX_SMALL_DOCUMENT_BYTES: usize = 32 << 10;
        let (documents, count) = (input.strings(0)?, input.column(0).values().len());
        let long =
            (0..count).map(|row| documents.get(row)).filter(|text| text.len() > MAX_SMALL_DOCUMENT_BYTES);
        let marks =
            long.map(|text| text.iter().filter(|byte| matches!(byte, b',' | b':' | b'[' | b'{')).count());
        let max = marks.max().map_or(0, |marks| marks + 1);
        reserve_result(max as u128, size_of::<Entry>())?;
        Ok(Self { entries: Vec::with_capacity(max), rest: &[] })
    }

    pub fn parse(&mut self, text: &'a [u8]) -> Option<Node<'_>> {
        self.entries.clear();
        self.rest = text;
        self.value(0)?;
        self.peek().is_none().then_some(Node(&self.entries))
    }

    #[inline]
    fn peek(&mut self) -> Option<u8> {
        while let [b' ' | b'\t' | b'\n' | b'\r', rest @ ..] = self.rest {
            self.rest = rest;
        }
        self.rest.first().copied()
    }

    #[inline]
    fn skip(&mut self, byte: u8) -> bool {
        self.peek() == Some(byte) && self.rest.split_off_first().is_some()
    }

    fn value(&mut self, depth: usize) -> Option<()> {
        let kind = match self.peek()? {
            b'[' => return self.container(Kind::Array, b']', depth),
            b'{' => return self.container(Kind::Object, b'}', depth),
            b'"' => self.string()?,
            b't' => self.word(b"true", Kind::Bool(true))?,
            b'f' => self.word(b"false", Kind::Bool(false))?,
            b'n' => self.word(b"null", Kind::Null)?,
            _ => self.number()?,
        };
        self.entries.push(Entry { kind, span: 1 });
        Some(())
    }

    fn container(&mut self, kind: Kind<'a>, close: u8, depth: usize) -> Option<()> {
        let start = (depth < MAX_DEPTH).then_some(self.entries.len())?;
        self.entries.push(Entry { kind, span: 1 });
        self.rest = &self.rest[1..];
        while !self.skip(close) {
            (self.entries.len() == start + 1 || self.skip(b',')).then_some(())?;
            if kind == Kind::Object {
                (self.peek()? == b'"' && self.value(depth).is_some() && self.skip(b':')).then_some(())?;
            }
            self.value(depth + 1)?;
        }
        self.entries[start].span = self.entries.len() - start;
        Some(())
    }

    fn word(&mut self, word: &[u8], kind: Kind<'a>) -> Option<Kind<'a>> {
        self.rest = self.rest.strip_prefix(word)?;
        Some(kind)
    }

    fn string(&mut self) -> Option<Kind<'a>> {
        let inside = &self.rest[1..];
        let mut rest = inside;
        loop {
            rest = &rest[rest.iter().position(|&byte| matches!(byte, b'"' | b'\\' | ..0x20))?..];
            match rest.split_off_first()? {
                b'"' => break,
                b'\\' => drop(read_escape(&mut rest)?),
                _ => return None,
            }
        }
        self.rest = rest;
        Some(Kind::String(&inside[..inside.len() - rest.len() - 1]))
    }

    fn number(&mut self) -> Option<Kind<'a>> {
        let text = self.rest;
        let digits = |from: usize| {
            Some(text[from..].iter().take_while(|byte| byte.is_ascii_digit()).count())
                .filter(|&count| count > 0)
        };
        let sign = usize::from(text[0] == b'-');
        let whole = sign + digits(sign).filter(|&count| count == 1 || text[sign] != b'0')?;
        let mut end = whole;
        if text.get(end) == Some(&b'.') {
            end += 1 + digits(end + 1)?;
        }
        if let Some(b'e' | b'E') = text.get(end) {
            end += 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-')));
            end += digits(end)?;
        }
        self.rest = &text[end..];
        if end > whole {
            return parse_float(&text[..end]).filter(|value: &f64| value.is_finite()).map(Kind::Float);
        }
        let fits = |value: &i128| (i64::MIN.into()..=u64::MAX.into()).contains(value);
        let integer = std::str::from_utf8(&text[..end]).ok()?.parse().ok().filter(fits);
        Some(integer.map_or(Kind::String(&text[..end]), Kind::Integer))
    }
}

/// Reads what follows a backslash.
fn read_escape(rest: &mut &[u8]) -> Option<char> {
    let unit = |rest: &mut &[u8]| {
        rest.split_off(..4)?
            .iter()
            .try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))
    };
    match *rest.split_off_first()? {
        plain @ (b'"' | b'\\' | b'/') => Some(plain.into()),
        b'b' => Some('\x08'),
        b'f' => Some('\x0C'),
        b'n' => Some('\n'),
        b'r' => Some('\r'),
        b't' => Some('\t'),
        b'u' => match unit(rest)? {
            high @ 0xD800..0xDC00 => {
                *rest = rest.strip_prefix(b"\\u")?;
                let low = unit(rest).filter(|low| (0xDC00..0xE000).contains(low))?;
                char::from_u32(0x10000 + ((high - 0xD800) << 10) + (low - 0xDC00))
            }
            single => char::from_u32(single),
        },
        _ => None,
    }
}

pub(super) fn unescaped(mut written: &[u8]) -> Cow<'_, [u8]> {
    if !written.contains(&b'\\') {
        return written.into();
    }
    let mut text = Vec::with_capacity(written.len());
    while let Some(&byte) = written.split_off_first() {
        match (byte == b'\\').then(|| read_escape(&mut written)).flatten() {
            Some(character) => text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
            None => text.push(byte),
        }
    }
    text.into()
}

/// A value with all that is inside it.
#[derive(Clone, Copy)]
pub(super) struct Node<'a>(&'a [Entry<'a>]);

impl<'a> Node<'a> {
    pub fn kind(self) -> Kind<'a> {
        self.0[0].kind
    }

    /// The elements of an array, with empty keys, or the members of an object.
    pub fn children(self) -> impl Iterator<Item = (Cow<'a, [u8]>, Self)> {
        let (mut rest, has_keys) = (&self.0[1..], self.kind() == Kind::Object);
        std::iter::from_fn(move || {
            let key = match has_keys.then(|| rest.split_off_first()).flatten() {
                Some(Entry { kind: Kind::String(written), .. }) => unescaped(written),
                _ => Cow::default(),
            };
            Some((key, Self(rest.split_off(..rest.first()?.span)?)))
        })
    }

    /// The children, if this is an array or an object as `kind` says.
    pub fn children_of(self, kind: Kind) -> impl Iterator<Item = (Cow<'a, [u8]>, Self)> + use<'a> {
        self.children().take(if self.kind() == kind { usize::MAX } else { 0 })
    }

    /// As JSON without white space.
    pub fn write(self, out: &mut Vec<u8>) {
        match self.kind() {
            Kind::Null => out.extend_from_slice(b"null"),
            Kind::Bool(truth) => out.extend_from_slice(if truth { b"true" } else { b"false" }),
            Kind::Integer(value) => write_integer(value, out),
            Kind::Float(value) => write_float64(value, out),
            Kind::String(written) => write_json_string(&unescaped(written), false, out),
            kind => {
                let is_object = kind == Kind::Object;
                out.push(if is_object { b'{' } else { b'[' });
                for (index, (key, child)) in self.children().enumerate() {
                    out.extend((index > 0).then_some(b','));
                    if is_object {
                        write_json_string(&key, false, out);
                        out.push(b':');
                    }
                    child.write(out);
                }
                out.push(if is_object { b'}' } else { b']' });
            }
        }
    }

    pub fn raw(self) -> Vec<u8> {
        let mut text = Vec::new();
        self.write(&mut text);
        text
    }

    /// The value of a string, or else the JSON; nothing for null.
    pub fn text(self) -> Option<Cow<'a, [u8]>> {
        match self.kind() {
            Kind::Null => None,
            Kind::String(written) => Some(unescaped(written)),
            _ => Some(self.raw().into()),
        }
    }
}
