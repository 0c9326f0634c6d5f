//! Cuts one record off the front of some text, and finds its fields. Nothing here knows of columns.

use hothouse_core::{Error, ErrorCode, Settings};

use crate::format::Syntax;
use crate::text::{Cursor, excerpt, json};

/// A field within its record. In CSV it leaves out the quotes.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub start: usize,
    pub end: usize,
    /// In CSV, the quotation mark around the field, or 0.
    pub quote: u8,
}

impl Span {
    fn bare(start: usize, end: usize) -> Self {
        Self { start, end, quote: 0 }
    }
}

/// Why there is no record.
pub enum Stop {
    /// The text ends inside something that starts at this offset.
    Unfinished(usize, &'static str),
    Malformed(usize, Error),
}

type Split<T = usize> = Result<T, Stop>;

#[derive(Clone, Copy)]
pub struct Splitter {
    pub syntax: Syntax,
    pub delimiter: u8,
    /// What ends a line of TabSeparated, and whether a carriage return before it is dropped.
    pub line_end: u8,
    pub drops_carriage_return: bool,
    double_quotes: bool,
    single_quotes: bool,
    trims: bool,
}

impl Splitter {
    pub fn new(syntax: Syntax, settings: &Settings) -> Self {
        let is_raw = matches!(syntax, Syntax::Tsv { raw: true } | Syntax::Lines);
        Self {
            syntax,
            delimiter: if syntax == Syntax::Csv { settings.format_csv_delimiter as u8 } else { b'\t' },
            line_end: b'\n',
            drops_carriage_return: !is_raw || settings.input_format_tsv_crlf_end_of_line,
            double_quotes: settings.format_csv_allow_double_quotes,
            single_quotes: settings.format_csv_allow_single_quotes,
            trims: settings.input_format_csv_trim_whitespaces,
        }
    }

    /// Whether a record is a line, rather than something in brackets.
    pub fn is_linear(&self) -> bool {
        matches!(self.syntax, Syntax::Csv | Syntax::Tsv { .. } | Syntax::Tskv | Syntax::Lines)
    }

    /// Whether fields come in pairs of a key and a value.
    pub fn is_keyed(&self) -> bool {
        matches!(self.syntax, Syntax::Tskv | Syntax::Json { compact: false, .. })
    }

    /// The length of the record that starts `text`. `is_complete` says that nothing follows `text`.
    #[inline]
    pub fn split(&self, text: &[u8], is_complete: bool, fields: &mut Vec<Span>) -> Split {
        fields.clear();
        match self.syntax {
            Syntax::Csv => self.split_csv(text, is_complete, fields),
            Syntax::Tsv { raw } => self.split_tabs(text, is_complete, !raw, fields),
            Syntax::Tskv => {
                let length = self.split_tabs(text, is_complete, true, fields)?;
                split_pairs(text, fields).map(|()| length)
            }
            Syntax::Lines => {
                let end = memchr::memchr(b'\n', text).or(is_complete.then_some(text.len())).ok_or(IN_ROW)?;
                fields.push(Span::bare(0, end));
                Ok(text.len().min(end + 1))
            }
            Syntax::Values => split_values(text, fields),
            Syntax::JsonAsString => {
                fields.push(Span::bare(0, json_value(text, expect(text, 0, b'{')? - 1)?));
                Ok(fields[0].end)
            }
            Syntax::Json { compact, .. } => split_json(text, compact, fields),
        }
    }

    fn is_padding(&self, byte: u8) -> bool {
        matches!(byte, b' ' | b'\t') && byte != self.delimiter
    }

    fn after_padding(&self, text: &[u8], start: usize) -> usize {
        start + text[start..].iter().take_while(|&&byte| self.is_padding(byte)).count()
    }

    fn split_csv(&self, text: &[u8], is_complete: bool, fields: &mut Vec<Span>) -> Split {
        let mut position = 0;
        loop {
            let first = self.after_padding(text, position);
            position = match text.get(first) {
                Some(&quote @ (b'"' | b'\''))
                    if if quote == b'"' { self.double_quotes } else { self.single_quotes } =>
                {
                    let end = closing_quote(text, first).ok_or(Stop::Unfinished(first, "a quoted field"))?;
                    fields.push(Span { start: first + 1, end, quote });
                    self.after_padding(text, end + 1)
                }
                _ => {
                    let is_data = |&&byte: &&u8| byte != self.delimiter && byte != b'\n' && byte != b'\r';
                    let end = first + text[first..].iter().take_while(is_data).count();
                    let padding =
                        text[first..end].iter().rev().take_while(|&&byte| self.is_padding(byte)).count();
                    fields.push(if self.trims {
                        Span::bare(first, end - padding)
                    } else {
                        Span::bare(position, end)
                    });
                    end
                }
            };
            match text[position..] {
                [byte, ..] if byte == self.delimiter => position += 1,
                [] | [b'\r'] if !is_complete => return Err(IN_ROW),
                [] => return Ok(position),
                [b'\r', b'\n', ..] => return Ok(position + 2),
                [b'\n' | b'\r', ..] => return Ok(position + 1),
                _ => {
                    let message = format!(
                        "Expected the end of the field after its closing quote, but found {}",
                        excerpt(&text[position..])
                    );
                    return Err(Stop::Malformed(position, Error::new(ErrorCode::IncorrectData, message)));
                }
            }
        }
    }

    fn split_tabs(&self, text: &[u8], is_complete: bool, has_escapes: bool, fields: &mut Vec<Span>) -> Split {
        let (mut start, mut position) = (0, 0);
        loop {
            match text.get(position) {
                Some(b'\t') => {
                    fields.push(Span::bare(start, position));
                    start = position + 1;
                }
                Some(b'\\') if has_escapes => position += 1,
                Some(&byte) if byte != self.line_end => {}
                None if !is_complete => return Err(IN_ROW),
                _ => break,
            }
            position += 1;
        }
        let end = position.min(text.len());
        let has_carriage_return = self.drops_carriage_return && text[start..end].ends_with(b"\r");
        fields.push(Span::bare(start, end - usize::from(has_carriage_return)));
        Ok(text.len().min(end + 1))
    }
}

const IN_ROW: Stop = Stop::Unfinished(0, "a row");

fn closing_quote(text: &[u8], opening: usize) -> Option<usize> {
    let mut position = opening + 1;
    loop {
        position += memchr::memchr(text[opening], text.get(position..)?)?;
        if text.get(position + 1) != Some(&text[opening]) {
            return Some(position);
        }
        position += 2;
    }
}

/// Splits each `key=value` in two.
fn split_pairs(text: &[u8], fields: &mut Vec<Span>) -> Split<()> {
    for Span { start, end, .. } in std::mem::take(fields) {
        let mut position = start;
        while position < end && text[position] != b'=' {
            position += 1 + usize::from(text[position] == b'\\');
        }
        if position < end {
            fields.extend([Span::bare(start, position), Span::bare(position + 1, end)]);
        } else if !matches!(&text[start..end], b"" | b"tskv") {
            return Err(unexpected(&text[..end], start, "a key and '='"));
        }
    }
    Ok(())
}

#[cold]
fn unexpected(text: &[u8], position: usize, what: &str) -> Stop {
    Stop::Malformed(position, Cursor::new(&text[position..]).expected(what))
}

/// The position of the next byte that is not white space.
#[inline]
fn token(text: &[u8], position: usize) -> Split {
    text[position..]
        .iter()
        .position(|byte| !byte.is_ascii_whitespace())
        .map(|length| position + length)
        .ok_or(IN_ROW)
}

/// The position after `byte`.
#[inline]
fn expect(text: &[u8], position: usize, byte: u8) -> Split {
    let position = token(text, position)?;
    if text[position] == byte {
        Ok(position + 1)
    } else {
        Err(unexpected(text, position, &format!("'{}'", char::from(byte))))
    }
}

/// The position after the value.
#[inline]
fn json_value(text: &[u8], start: usize) -> Split {
    match json::value_length(&text[start..]) {
        Some(0) => Err(unexpected(text, start, "a JSON value")),
        Some(length) => Ok(start + length),
        None => {
            Err(Stop::Unfinished(start, if text[start] == b'"' { "a quoted string" } else { "a JSON value" }))
        }
    }
}

fn split_json(text: &[u8], is_array: bool, fields: &mut Vec<Span>) -> Split {
    let [open, close] = if is_array { *b"[]" } else { *b"{}" };
    let mut position = token(text, expect(text, 0, open)?)?;
    while text[position] != close {
        if !is_array {
            let end = json_value(text, expect(text, position, b'"')? - 1)?;
            fields.push(Span::bare(position, end));
            position = token(text, expect(text, end, b':')?)?;
        }
        let end = json_value(text, position)?;
        fields.push(Span::bare(position, end));
        position = token(text, end)?;
        if text[position] != close {
            position = token(text, expect(text, position, b',')?)?;
        }
    }
    Ok(position + 1)
}

/// A cell may be any expression, so this only follows brackets, quotes and comments.
fn split_values(text: &[u8], fields: &mut Vec<Span>) -> Split {
    let mut start = expect(text, 0, b'(')?;
    let (mut position, mut depth) = (start, 0usize);
    loop {
        match *text.get(position).ok_or(IN_ROW)? {
            byte @ (b',' | b')') if depth == 0 => {
                let cell = text[start..position].trim_ascii_start();
                if byte == b',' || !cell.is_empty() {
                    let first = position - cell.len();
                    fields.push(Span::bare(first, first + cell.trim_ascii_end().len()));
                }
                if byte == b')' {
                    return Ok(position + 1);
                }
                start = position + 1;
            }
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' => depth = depth.saturating_sub(1),
            b'\'' | b'"' | b'`' => {
                position = escaped_closing_quote(text, position)
                    .ok_or(Stop::Unfinished(position, "a quoted string"))?;
            }
            b'$' => position += heredoc_length(text, position)?.saturating_sub(1),
            b'-' | b'/' => position += comment_length(&text[position..]).ok_or(IN_ROW)?.saturating_sub(1),
            _ => {}
        }
        position += 1;
    }
}

/// The length of the `$tag$text$tag$` at `start`, which is not 0; or 0 if the `$` is a part of a name.
fn heredoc_length(text: &[u8], start: usize) -> Split {
    let is_word = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let tag_end = start + 1 + text[start + 1..].iter().take_while(|byte| is_word(byte)).count();
    if is_word(&text[start - 1]) || text.get(tag_end) != Some(&b'$') {
        return Ok(0);
    }
    let tag = &text[start..=tag_end];
    let length = memchr::memmem::find(&text[tag_end + 1..], tag);
    length.map(|length| length + 2 * tag.len()).ok_or(Stop::Unfinished(start, "a quoted string"))
}

fn escaped_closing_quote(text: &[u8], opening: usize) -> Option<usize> {
    let mut position = opening + 1;
    loop {
        position += memchr::memchr2(text[opening], b'\\', text.get(position..)?)?;
        if text[position] != b'\\' {
            return Some(position);
        }
        position += 2;
    }
}

/// The length of the SQL comment that starts `text`: 0 if none does, and `None` if it does not end.
pub fn comment_length(text: &[u8]) -> Option<usize> {
    match text {
        [b'-', b'-', ..] => memchr::memchr(b'\n', text),
        [b'/', b'*', rest @ ..] => memchr::memmem::find(rest, b"*/").map(|length| length + 4),
        [b'-' | b'/'] => None,
        _ => Some(0),
    }
}
