//! JSON and JSONCompact: one document that holds the column types, the rows and the statistics.

use arrow::array::RecordBatch;
use hothouse_core::{Header, Result};

use super::layout::{Cell, Layout, repair_utf8};
use crate::text::{Indent, write_float64};
use crate::{FormatOptions, FormatWriter, Statistics};

pub struct Document {
    header: Header,
    options: FormatOptions,
    is_compact: bool,
    cell: Cell,
    place: Place,
    rows: usize,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Place {
    Start,
    InData,
    AfterData,
}

impl Document {
    pub fn new(header: Header, options: FormatOptions, is_compact: bool, strings: bool) -> Self {
        Self { header, options, is_compact, cell: Cell::json(strings), place: Place::Start, rows: 0 }
    }

    fn string(&self, text: &str) -> Vec<u8> {
        self.cell.text(text, &self.options.settings)
    }

    fn advance_to(&mut self, place: Place, out: &mut Vec<u8>) {
        if self.place == Place::Start {
            out.extend(b"{\n\t\"meta\":\n\t[\n");
            for (index, column) in self.header.iter().enumerate() {
                let (name, data_type) =
                    (self.string(&column.name), self.string(&column.data_type.to_string()));
                out.extend(if index > 0 { &b",\n"[..] } else { b"" });
                out.extend(
                    [&b"\t\t{\n\t\t\t\"name\": "[..], &name, b",\n\t\t\t\"type\": ", &data_type, b"\n\t\t}"]
                        .concat(),
                );
            }
            out.extend(b"\n\t],\n\n\t\"data\":\n\t[\n");
        }
        if self.place < Place::AfterData && place == Place::AfterData {
            out.extend(b"\n\t]");
        }
        self.place = place;
    }

    /// An array on one line, or an object whose braces are `depth` tabs in. `lead` precedes the array.
    fn layout(&self, cell: Cell, depth: usize, lead: &str) -> Layout {
        if self.is_compact {
            return Layout::new(self.cell, &format!("{lead}["), ", ", "]");
        }
        let pad = "\t".repeat(depth);
        let start = format!("{}{pad}{{\n{pad}\t", if lead == " " { "\n" } else { "" });
        let layout = Layout::new(cell, &start, format!(",\n{pad}\t"), &format!("\n{pad}}}"));
        layout.with_keys(&self.header, ": ", &self.options.settings)
    }

    fn write_member(&self, key: &str, batch: &RecordBatch, row: usize, depth: usize, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend(format!("{}\"{key}\":", "\t".repeat(depth)).bytes());
        self.layout(self.cell, depth, " ").write_rows(
            &self.header,
            batch,
            row..row + 1,
            true,
            &self.options,
            out,
        );
        repair_utf8(out, start);
    }

    fn write_row_count(&mut self, out: &mut Vec<u8>) {
        self.advance_to(Place::AfterData, out);
        out.extend(format!(",\n\n\t\"rows\": {}", self.rows).bytes());
    }
}

impl FormatWriter for Document {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        self.advance_to(Place::InData, out);
        let cell = match self.cell {
            Cell::JsonString => self.cell,
            _ => Cell::IndentedJson(Indent { unit: "\t", depth: 3 }),
        };
        let layout = Layout { between_rows: b",\n", ..self.layout(cell, 2, "\t\t") };
        layout.write_rows(&self.header, batch, 0..batch.num_rows(), self.rows == 0, &self.options, out);
        self.rows += batch.num_rows();
        repair_utf8(out, start);
        Ok(())
    }

    fn totals(&mut self, totals: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        if totals.num_rows() == 1 {
            self.advance_to(Place::AfterData, out);
            out.extend(b",\n\n");
            self.write_member("totals", totals, 0, 1, out);
        }
        Ok(())
    }

    fn extremes(&mut self, extremes: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        if extremes.num_rows() == 2 {
            self.advance_to(Place::AfterData, out);
            out.extend(b",\n\n\t\"extremes\":\n\t{\n");
            self.write_member("min", extremes, 0, 2, out);
            out.extend(b",\n");
            self.write_member("max", extremes, 1, 2, out);
            out.extend(b"\n\t}");
        }
        Ok(())
    }

    fn finish(&mut self, statistics: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        let Statistics { elapsed, rows_read, bytes_read, rows_before_limit } = statistics;
        self.write_row_count(out);
        if let Some(rows) = rows_before_limit {
            out.extend(format!(",\n\n\t\"rows_before_limit_at_least\": {rows}").bytes());
        }
        if self.options.settings.output_format_write_statistics {
            out.extend(b",\n\n\t\"statistics\":\n\t{\n\t\t\"elapsed\": ");
            write_float64(elapsed.as_nanos() as f64 / 1e9, out);
            out.extend(
                format!(",\n\t\t\"rows_read\": {rows_read},\n\t\t\"bytes_read\": {bytes_read}\n\t}}").bytes(),
            );
        }
        out.extend(b"\n}\n");
        Ok(())
    }

    fn exception(&mut self, message: &str, out: &mut Vec<u8>) -> bool {
        self.write_row_count(out);
        out.extend([&b",\n\n\t\"exception\": "[..], &self.string(message), b"\n}\n"].concat());
        true
    }
}
