//! The text formats that write header rows and then one row after another.

use arrow::array::RecordBatch;
use hothouse_core::{Header, NamedType, Result, Settings};

use super::display::is_right_aligned;
use super::layout::{Cell, Layout, repair_utf8};
use crate::format::{Family, HeaderRows, Syntax};
use crate::text::{Indent, Style};
use crate::{Format, FormatOptions, FormatWriter, Statistics, csv_tuples};

#[derive(Clone)]
pub struct Rows {
    family: Family,
    header: Header,
    options: FormatOptions,
    layout: Layout,
    /// Emptied once it is written.
    prefix: Vec<u8>,
    suffix: &'static [u8],
    has_rows: bool,
}

impl Rows {
    pub fn new(format: Format, header: Header, options: FormatOptions) -> Self {
        let settings = &*options.settings;
        let mut layout = layout(format.family, &header, settings);
        let (mut prefix, mut suffix) = (header_rows(format, &header, &layout, settings), &b""[..]);
        if matches!(format.family, Family::Text(Syntax::Json { compact: false, .. }))
            && settings.output_format_json_array_of_rows
        {
            (prefix, suffix) = (b"[\n".into(), b"\n]\n");
            (layout.end, layout.between_rows) = (b"}".into(), b",\n");
        }
        Self { family: format.family, header, options, layout, prefix, suffix, has_rows: false }
    }

    /// After an empty line, in the formats that show totals and extremes.
    fn write_apart(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        if matches!(self.family, Family::Text(Syntax::Csv | Syntax::Tsv { .. } | Syntax::Lines)) {
            out.append(&mut self.prefix);
            out.push(b'\n');
            self.batch(batch, out)?;
        }
        Ok(())
    }
}

fn layout(family: Family, header: &Header, settings: &Settings) -> Layout {
    let line_end = |is_crlf| if is_crlf { "\r\n" } else { "\n" };
    let (escaped, tsv_end) =
        (Cell::Styled(Style::Escaped), line_end(settings.output_format_tsv_crlf_end_of_line));
    match family {
        Family::Text(Syntax::Csv) => {
            let end = line_end(settings.output_format_csv_crlf_end_of_line);
            Layout::new(Cell::Styled(Style::Csv), "", [settings.format_csv_delimiter as u8], end)
        }
        Family::Text(Syntax::Tsv { raw: false }) => Layout::new(escaped, "", "\t", tsv_end),
        Family::Text(Syntax::Tskv) => {
            let key = |column: &NamedType| {
                let parts: Vec<_> = column.name.split('=').map(|part| escaped.text(part, settings)).collect();
                [parts.join(&br"\="[..]), b"=".into()].concat()
            };
            Layout { keys: header.iter().map(key).collect(), ..Layout::new(escaped, "", "\t", "\n") }
        }
        Family::Text(Syntax::Values) => {
            Layout { between_rows: b",", ..Layout::new(Cell::Styled(Style::Quoted), "(", ",", ")") }
        }
        Family::Text(Syntax::Json { compact: true, strings, .. }) => {
            Layout::new(Cell::json(strings), "[", ", ", "]\n")
        }
        Family::Text(Syntax::Json { strings, .. }) => {
            Layout::new(Cell::json(strings), "{", ",", "}\n").with_keys(header, ":", settings)
        }
        Family::PrettyJsonRows => {
            let cell = Cell::IndentedJson(Indent { unit: "    ", depth: 1 });
            Layout::new(cell, "{\n    ", ",\n    ", "\n}\n").with_keys(header, ": ", settings)
        }
        Family::Markdown => Layout::new(escaped, "| ", " | ", " |\n"),
        Family::RawBlob => Layout::new(Cell::Raw, "", "", ""),
        _ => Layout::new(Cell::Raw, "", "\t", tsv_end),
    }
}

fn header_rows(format: Format, header: &Header, layout: &Layout, settings: &Settings) -> Vec<u8> {
    let columns: Vec<_> = match format.family {
        Family::Text(Syntax::Csv) => header.iter().flat_map(csv_tuples::flatten).collect(),
        _ => header.to_vec(),
    };
    let mut out = Vec::new();
    if format.header_rows >= HeaderRows::Names || format.family == Family::Markdown {
        layout.write_texts(columns.iter().map(|column| column.name.clone()), settings, &mut out);
    }
    if format.header_rows == HeaderRows::NamesAndTypes {
        layout.write_texts(columns.iter().map(|column| column.data_type.to_string()), settings, &mut out);
    }
    if format.family == Family::Markdown {
        out.extend(
            columns
                .iter()
                .flat_map(|column| if is_right_aligned(&column.data_type) { b"|-:" } else { b"|:-" }),
        );
        out.extend(b"|\n");
    }
    out
}

impl FormatWriter for Rows {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.append(&mut self.prefix);
        self.layout.write_rows(&self.header, batch, 0..batch.num_rows(), !self.has_rows, &self.options, out);
        self.has_rows |= batch.num_rows() > 0;
        let is_json = matches!(self.family, Family::Text(Syntax::Json { .. }) | Family::PrettyJsonRows);
        if is_json && self.options.settings.output_format_json_validate_utf8 {
            repair_utf8(out, start);
        }
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        self.has_rows.then(|| Box::new(self.clone()) as _)
    }

    fn totals(&mut self, totals: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart(totals, out)
    }

    fn extremes(&mut self, extremes: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart(extremes, out)
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        out.append(&mut self.prefix);
        out.extend_from_slice(self.suffix);
        Ok(())
    }

    fn exception(&mut self, message: &str, out: &mut Vec<u8>) -> bool {
        let Family::Text(Syntax::Json { compact, .. }) = self.family else { return false };
        let Layout { cell, start, end, between_rows, .. } = &self.layout;
        let between = if self.has_rows { *between_rows } else { b"" };
        let key: &[u8] = if compact { b"" } else { b"\"exception\": " };
        out.extend(
            [
                &self.prefix,
                between,
                start,
                key,
                &cell.text(message, &self.options.settings),
                end,
                self.suffix,
            ]
            .concat(),
        );
        true
    }
}
