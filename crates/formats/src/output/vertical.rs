//! Vertical: each value on a line of its own, after its column's name.

use arrow::array::RecordBatch;
use hothouse_core::{Header, Result};

use super::display::{number_tip, visible_name, visible_row, width};
use super::layout::column_writers;
use crate::{FormatOptions, FormatWriter, Statistics};

pub struct Vertical {
    header: Header,
    options: FormatOptions,
    rows: u64,
    /// Whether the note that follows the rows has been written.
    is_past_rows: bool,
}

impl Vertical {
    pub fn new(header: Header, options: FormatOptions) -> Self {
        Self { header, options, rows: 0, is_past_rows: false }
    }

    fn end_rows(&mut self, out: &mut Vec<u8>) {
        let limit = self.options.settings.output_format_pretty_max_rows;
        if !std::mem::replace(&mut self.is_past_rows, true) && self.rows > limit {
            out.extend(format!("\nShowed first {limit}.\n").bytes());
        }
    }

    fn write_apart(&mut self, titles: &[&str], batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        if !self.is_past_rows {
            self.end_rows(out);
            out.push(b'\n');
        }
        let mut writers = column_writers(&self.header, batch, &self.options);
        for (row, title) in titles.iter().enumerate().take(batch.num_rows()) {
            out.push(b'\n');
            write_record(title, &self.header, &visible_row(&mut writers, row), out);
        }
        Ok(())
    }
}

/// `number` counts from 1.
pub fn write_row(number: u64, header: &Header, cells: &[Vec<u8>], out: &mut Vec<u8>) {
    if number > 1 {
        out.push(b'\n');
    }
    write_record(&format!("Row {number}"), header, cells, out);
}

/// The name of a long expression loses its middle.
fn shortened(name: &str) -> String {
    const MAX_WHOLE: usize = 28;
    let characters: Vec<_> = name.chars().collect();
    if characters.len() <= MAX_WHOLE
        || characters.iter().all(|own| own.is_ascii_alphanumeric() || *own == '_')
    {
        return name.into();
    }
    characters[..12].iter().chain(&['⋯']).chain(&characters[characters.len() - 11..]).collect()
}

fn write_record(title: &str, header: &Header, cells: &[Vec<u8>], out: &mut Vec<u8>) {
    out.extend(format!("{title}:\n{}\n", "─".repeat(title.len() + 1)).bytes());
    let names: Vec<_> = header.iter().map(|column| visible_name(&shortened(&column.name))).collect();
    let widest = names.iter().map(|name| width(name, 0)).max().unwrap_or(0);
    for ((column, name), cell) in header.iter().zip(&names).zip(cells) {
        let padding = " ".repeat(widest - width(name, 0));
        let tip = number_tip(&column.data_type, cell).unwrap_or_default();
        out.extend([name, &b": "[..], padding.as_bytes(), cell, tip.as_bytes(), b"\n"].concat());
    }
}

impl FormatWriter for Vertical {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let max_rows = self.options.settings.output_format_pretty_max_rows.saturating_sub(self.rows);
        let mut writers = column_writers(&self.header, batch, &self.options);
        for row in 0..batch.num_rows().min(max_rows as usize) {
            write_row(self.rows + row as u64 + 1, &self.header, &visible_row(&mut writers, row), out);
        }
        self.rows += batch.num_rows() as u64;
        Ok(())
    }

    fn totals(&mut self, totals: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart(&["Totals"], totals, out)
    }

    fn extremes(&mut self, extremes: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart(&["Min", "Max"], extremes, out)
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        self.end_rows(out);
        Ok(())
    }
}
