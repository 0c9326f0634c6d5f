//! A row of text as fixed punctuation around its cells.

use std::ops::Range;

use arrow::array::RecordBatch;
use hothouse_core::{Header, Settings};

use crate::FormatOptions;
use crate::text::{ColumnWriter, Indent, Style, write_string};

#[derive(Clone, Copy)]
pub enum Cell {
    Styled(Style),
    /// Unescaped, with TabSeparated's NULL.
    Raw,
    /// The raw text as a JSON string.
    JsonString,
    IndentedJson(Indent),
}

impl Cell {
    pub fn json(strings: bool) -> Self {
        if strings { Self::JsonString } else { Self::Styled(Style::Json) }
    }

    /// For names and types.
    pub fn text(self, text: &str, settings: &Settings) -> Vec<u8> {
        let style = match self {
            Self::Styled(style) => style,
            Self::Raw => Style::Raw,
            Self::JsonString | Self::IndentedJson(_) => Style::Json,
        };
        let mut out = Vec::new();
        write_string(text.as_bytes(), style, settings, &mut out);
        out
    }
}

#[derive(Clone)]
pub struct Layout {
    pub cell: Cell,
    pub start: Vec<u8>,
    pub separator: Vec<u8>,
    pub end: Vec<u8>,
    /// What precedes each cell, if anything does.
    pub keys: Vec<Vec<u8>>,
    pub between_rows: &'static [u8],
}

impl Layout {
    pub fn new(cell: Cell, start: &str, separator: impl AsRef<[u8]>, end: &str) -> Self {
        let separator = separator.as_ref().to_vec();
        Self { cell, start: start.into(), separator, end: end.into(), keys: Vec::new(), between_rows: b"" }
    }

    /// Puts each column's name, and then `colon`, before its cell.
    pub fn with_keys(self, header: &Header, colon: &str, settings: &Settings) -> Self {
        let key = |name| [&self.cell.text(name, settings), colon.as_bytes()].concat();
        Self { keys: header.iter().map(|column| key(&column.name)).collect(), ..self }
    }

    pub fn write_texts(&self, texts: impl Iterator<Item = String>, settings: &Settings, out: &mut Vec<u8>) {
        let cells: Vec<_> = texts.map(|text| self.cell.text(&text, settings)).collect();
        out.extend([&self.start[..], &cells.join(&self.separator[..]), &self.end].concat());
    }

    /// `is_first` says that no row precedes these.
    pub fn write_rows(
        &self,
        header: &Header,
        batch: &RecordBatch,
        rows: Range<usize>,
        is_first: bool,
        options: &FormatOptions,
        out: &mut Vec<u8>,
    ) {
        let settings = &*options.settings;
        let mut writers = column_writers(header, batch, options);
        let lead = |index: usize| {
            let key = self.keys.get(index).map_or(&[][..], Vec::as_slice);
            [if index == 0 { &self.start } else { &self.separator }, key].concat()
        };
        let leads: Vec<_> = (0..writers.len()).map(lead).collect();
        for row in rows.clone() {
            if !(is_first && row == rows.start) {
                append(self.between_rows, out);
            }
            for (writer, lead) in writers.iter_mut().zip(&leads) {
                append(lead, out);
                match self.cell {
                    Cell::Styled(style) => writer.write(row, style, out),
                    Cell::Raw => {
                        writer.write(row, if writer.is_null(row) { Style::Escaped } else { Style::Raw }, out)
                    }
                    Cell::JsonString => write_string(writer.raw_text(row), Style::Json, settings, out),
                    Cell::IndentedJson(indent) => writer.write_indented_json(row, indent, out),
                }
            }
            append(&self.end, out);
        }
    }
}

/// Most punctuation is too short to be worth a call to `memcpy`.
#[inline]
fn append(bytes: &[u8], out: &mut Vec<u8>) {
    match bytes {
        [] => {}
        [byte] => out.push(*byte),
        _ => out.extend_from_slice(bytes),
    }
}

pub fn column_writers<'a>(
    header: &'a Header,
    batch: &'a RecordBatch,
    options: &'a FormatOptions,
) -> Vec<ColumnWriter<'a>> {
    let columns = header.iter().zip(batch.columns());
    columns.map(|(column, array)| ColumnWriter::new(&column.data_type, array, options)).collect()
}

/// Replaces each run of invalid UTF-8 from `start` on with one U+FFFD.
pub fn repair_utf8(out: &mut Vec<u8>, start: usize) {
    if simdutf8::basic::from_utf8(&out[start..]).is_ok() {
        return;
    }
    for (index, chunk) in out.split_off(start).utf8_chunks().enumerate() {
        out.extend_from_slice(chunk.valid().as_bytes());
        if !chunk.invalid().is_empty() && (index == 0 || !chunk.valid().is_empty()) {
            out.extend_from_slice("\u{fffd}".as_bytes());
        }
    }
}
