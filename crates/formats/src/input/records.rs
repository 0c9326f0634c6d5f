//! The records of a text stream, one after another, with whatever lies between them passed over.

use std::ops::Range;

use hothouse_core::{Error, ErrorCode, Header, NamedType, Result, Settings, bail, err};

use super::split::{Span, Splitter, Stop, comment_length};
use super::text_input::TextInput;
use crate::Input;
use crate::format::{BYTE_ORDER_MARK, Syntax};
use crate::text::{Cursor, excerpt, json};

/// How many bytes are searched for the header rows. A longer first line is searched whole.
const SAMPLE_SIZE: usize = 1 << 16;

pub struct Records {
    pub input: TextInput,
    pub splitter: Splitter,
    /// Those of the current record.
    pub fields: Vec<Span>,
    /// The columns that a JSON document declares.
    pub declared: Option<Header>,
    /// A UTF-8 byte-order mark is still to be read; in TabSeparated it may be data.
    pub has_mark: bool,
    length: usize,
    place: Place,
    drops_last_empty_lines: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Rows,
    /// Among rows that are the elements of a JSON array.
    Array,
    /// Past the `]` or the `;` that ended the rows.
    Closed,
}

impl Records {
    pub fn open(mut syntax: Syntax, settings: &Settings, input: Input) -> Result<Self> {
        let mut input = TextInput::new(input, syntax != Syntax::Lines, settings.input_format_max_row_bytes)?;
        input.fill_to(SAMPLE_SIZE)?;
        let mut has_mark = input.rest().starts_with(BYTE_ORDER_MARK);
        if has_mark && !matches!(syntax, Syntax::Tsv { .. } | Syntax::Lines) {
            input.consume(BYTE_ORDER_MARK.len());
            has_mark = false;
        }
        let (skipped_lines, drops_last_empty_lines) = match syntax {
            Syntax::Csv => (
                settings.input_format_csv_skip_first_lines,
                settings.input_format_csv_skip_trailing_empty_lines,
            ),
            Syntax::Tsv { .. } => (
                settings.input_format_tsv_skip_first_lines,
                settings.input_format_tsv_skip_trailing_empty_lines,
            ),
            _ => (0, false),
        };
        input.skip_lines(skipped_lines)?;
        has_mark &= skipped_lines == 0;
        let mut declared = None;
        if let Syntax::Json { document: true, compact, strings } = syntax {
            declared = read_metadata(&mut input)?;
            // A JSON document may have rows of either shape, and a `.json` file is often just rows.
            let compact =
                if declared.is_some() { input.rest().trim_ascii_start().starts_with(b"[") } else { compact };
            syntax = Syntax::Json { document: true, compact, strings };
        }
        let mut splitter = Splitter::new(syntax, settings);
        let mut place = if declared.is_some() { Place::Array } else { Place::Rows };
        let mut start = Cursor::new(input.rest());
        if declared.is_none()
            && matches!(syntax, Syntax::Json { compact: false, .. } | Syntax::JsonAsString)
            && start.skip(b'[')
        {
            input.consume(input.rest().len() - start.rest.len());
            place = Place::Array;
        }
        if matches!(syntax, Syntax::Tsv { raw: false } | Syntax::Tskv)
            && !input.rest().contains(&b'\n')
            && input.rest().contains(&b'\r')
        {
            splitter.line_end = b'\r';
        }
        Ok(Self {
            input,
            splitter,
            fields: Vec::new(),
            declared,
            has_mark,
            length: 0,
            place,
            drops_last_empty_lines,
        })
    }

    pub fn fork(&self, piece: Range<usize>) -> Self {
        Self {
            input: TextInput::piece(&self.input.rest()[piece]),
            fields: Vec::new(),
            declared: self.declared.clone(),
            ..*self
        }
    }

    /// The start of the unread text, after any byte-order mark, and whether that is all of it.
    pub fn sample(&mut self) -> Result<(&[u8], bool)> {
        self.input.fill_to(SAMPLE_SIZE)?;
        let lines = |input: &TextInput| memchr::memchr2_iter(b'\n', b'\r', input.rest()).take(4).count();
        while !self.input.is_complete && lines(&self.input) < 4 {
            self.input.refill()?;
        }
        Ok((
            &self.input.rest()[if self.has_mark { BYTE_ORDER_MARK.len() } else { 0 }..],
            self.input.is_complete,
        ))
    }

    pub fn drop_mark(&mut self) {
        if std::mem::take(&mut self.has_mark) {
            self.input.consume(BYTE_ORDER_MARK.len());
        }
    }

    /// The text of the current record, which its fields are spans of.
    #[inline]
    pub fn text(&self) -> &[u8] {
        self.input.consumed(self.length)
    }

    /// Appends the keys and values of a field that is a JSON object. Returns false for any other.
    pub fn add_members_of(&mut self, field: usize) -> Result<bool> {
        let (Span { start, end, .. }, mut members) = (self.fields[field], Vec::new());
        match self.splitter.split(&self.text()[start..end], true, &mut members) {
            Ok(_) => {}
            Err(Stop::Malformed(position, error)) if position > 0 => return Err(error),
            Err(_) => return Ok(false),
        }
        let moved = |span: Span| Span { start: start + span.start, end: start + span.end, ..span };
        self.fields.extend(members.into_iter().map(moved));
        Ok(true)
    }

    /// The line on which a position in the current record lies.
    pub fn line_of(&self, position: usize) -> usize {
        self.input.line_at(position as isize - self.length as isize)
    }

    /// Moves to the next record, if there is one. After a [`Fault::Row`] it can go on from the next line.
    #[inline]
    pub fn advance(&mut self) -> Result<bool, Fault> {
        loop {
            if !self.reach_record().map_err(Fault::Stream)? {
                return Ok(false);
            }
            let (position, error) =
                match self.splitter.split(self.input.rest(), self.input.is_complete, &mut self.fields) {
                    Ok(length) => {
                        self.input.consume(length);
                        self.length = length;
                        return Ok(true);
                    }
                    Err(Stop::Unfinished(..)) if !self.input.is_complete => {
                        self.input.refill().map_err(Fault::Stream)?;
                        continue;
                    }
                    Err(Stop::Unfinished(position, inside)) => (position, self.cut_short(inside)),
                    Err(Stop::Malformed(position, error)) => (position, error),
                };
            let line = self.input.line_at(position as isize);
            self.input.skip_lines(1).map_err(Fault::Stream)?;
            return Err(Fault::Row { error, line });
        }
    }

    fn cut_short(&self, inside: &str) -> Error {
        let code = match self.splitter.syntax {
            Syntax::Csv => ErrorCode::IncorrectData,
            Syntax::Values => ErrorCode::SyntaxError,
            _ => ErrorCode::CannotReadAllData,
        };
        Error::new(code, format!("The data is cut short inside {inside} that is never closed"))
    }

    /// Passes over what separates records, and says whether one follows.
    #[inline]
    fn reach_record(&mut self) -> Result<bool> {
        loop {
            let rest = self.input.rest();
            let is_blank =
                || self.drops_last_empty_lines && rest.iter().all(|byte| matches!(byte, b'\r' | b'\n'));
            let skipped = match rest.first() {
                None => None,
                Some(_) if self.splitter.is_linear() && !is_blank() => return Ok(true),
                Some(_) if self.splitter.is_linear() => None,
                Some(_) => self.separator_length()?,
            };
            match skipped {
                Some(0) => return Ok(true),
                Some(length) => self.input.consume(length),
                None if !self.input.is_complete => self.input.refill()?,
                None if self.place == Place::Array => {
                    bail!(
                        CannotReadAllData,
                        "The data is cut short at line {}: its array is never closed",
                        self.input.line_at(0)
                    );
                }
                None => return Ok(self.input.rest().starts_with(b"/") || self.input.rest() == b"-"),
            }
        }
    }

    /// How many bytes between records can be passed over now, or `None` if that takes more input.
    fn separator_length(&mut self) -> Result<Option<usize>> {
        let rest = self.input.rest();
        Ok(Some(match rest[0] {
            // What follows the rows of a document is only their summary.
            _ if self.place == Place::Closed && self.declared.is_some() => rest.len(),
            byte if byte.is_ascii_whitespace() || byte == b',' => 1,
            b'-' | b'/' if self.splitter.syntax == Syntax::Values && comment_length(rest) != Some(0) => {
                return Ok(comment_length(rest));
            }
            b']' if self.place == Place::Array => {
                self.place = Place::Closed;
                1
            }
            b';' if self.place != Place::Array => {
                self.place = Place::Closed;
                1
            }
            _ if self.place == Place::Closed => {
                bail!(
                    CannotParseInputAssertionFailed,
                    "Unexpected {} after the last row, at line {}",
                    excerpt(rest),
                    self.input.line_at(0)
                );
            }
            _ => 0,
        }))
    }
}

pub enum Fault {
    /// The record cannot be split. Its fields before the fault were.
    Row {
        error: Error,
        line: usize,
    },
    Stream(Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Row { error, line } => error.context(format_args!("at line {line}")),
            Fault::Stream(error) => error,
        }
    }
}

/// Reads `{"meta": [...], "data": [`, if the text starts that way.
fn read_metadata(input: &mut TextInput) -> Result<Option<Header>> {
    loop {
        let mut cursor = Cursor::new(input.rest());
        let skip_key = |cursor: &mut Cursor, key: &[u8]| {
            cursor.json_string().is_ok_and(|found| *found == *key) && cursor.skip(b':')
        };
        if !(cursor.skip(b'{') && skip_key(&mut cursor, b"meta") && cursor.peek() == Some(b'[')) {
            return Ok(None);
        }
        let Some(length) = json::value_length(cursor.rest)
            .filter(|length| input.is_complete || length + 64 < cursor.rest.len())
        else {
            if input.is_complete {
                return Ok(None);
            }
            input.refill()?;
            continue;
        };
        let columns = cursor.take(length);
        if !(cursor.skip(b',') && skip_key(&mut cursor, b"data") && cursor.skip(b'[')) {
            return Ok(None);
        }
        let header = declared_columns(columns)?;
        input.consume(input.rest().len() - cursor.rest.len());
        return Ok(Some(header));
    }
}

fn declared_columns(text: &[u8]) -> Result<Header> {
    let mut columns = Vec::new();
    Cursor::new(text).list(*b"[]", |cursor| {
        let (mut name, mut data_type) = (None, None);
        cursor.json_object(|key, cursor| {
            let value = String::from_utf8_lossy(&cursor.json_string()?).into_owned();
            match key {
                b"name" => name = Some(value),
                b"type" => data_type = Some(value.parse()?),
                _ => {}
            }
            Ok(())
        })?;
        let (name, data_type) = name
            .zip(data_type)
            .ok_or_else(|| err!(IncorrectData, "A column in \"meta\" lacks its name or its type"))?;
        columns.push(NamedType::new(name, data_type));
        Ok(())
    })?;
    Ok(columns.into())
}
