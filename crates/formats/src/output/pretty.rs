//! The Pretty formats: one table, drawn when all the rows have passed. Of a long result it keeps the first
//! rows and the last.

use std::collections::VecDeque;

use arrow::array::RecordBatch;
use hothouse_core::{Header, Result, Settings, memory};

use super::display::{
    BOLD, GREY, Painter, fitting, is_right_aligned, number_tip, visible_name, visible_row, width,
};
use super::layout::column_writers;
use super::vertical;
use crate::format::Grid;
use crate::{FormatOptions, FormatWriter, Statistics};

/// From this many rows on, the names are repeated under the table.
const MIN_ROWS_FOR_FOOTER: usize = 50;
/// A few rows of many wide columns are easier to read in Vertical.
const VERTICAL_MAX_ROWS: usize = 10;
const VERTICAL_MIN_COLUMNS: usize = 5;
const VERTICAL_MIN_WIDTH: usize = 250;

struct Row {
    /// Counts from 1.
    number: u64,
    cells: Vec<Vec<u8>>,
}

pub struct Pretty {
    header: Header,
    options: FormatOptions,
    grid: Grid,
    painter: Painter,
    first: Vec<Row>,
    last: VecDeque<Row>,
    rows: u64,
}

impl Pretty {
    pub fn new(header: Header, options: FormatOptions, grid: Grid, escapes: bool) -> Self {
        let is_coloured = escapes && matches!(&*options.settings.output_format_pretty_color, "1" | "true");
        Self {
            header,
            options,
            grid,
            painter: Painter { is_coloured },
            first: Vec::new(),
            last: VecDeque::new(),
            rows: 0,
        }
    }

    fn table<'a>(&'a self, rows: &'a [Row]) -> Table<'a> {
        Table::new(&self.header, rows, self.grid, self.painter, &self.options.settings)
    }

    fn write_kept_rows(&mut self, out: &mut Vec<u8>) {
        let mut rows = std::mem::take(&mut self.first);
        rows.extend(self.last.drain(..));
        let total = std::mem::take(&mut self.rows);
        let table = self.table(&rows);
        if table.suits_vertical() {
            rows.iter().for_each(|row| vertical::write_row(row.number, &self.header, &row.cells, out));
        } else {
            table.write(out);
        }
        if total > 0 && total >= self.options.settings.output_format_pretty_max_rows {
            out.extend((self.grid == Grid::Space).then_some(b'\n'));
            out.extend(format!("Showed {} out of {total} rows.\n", rows.len()).bytes());
        }
    }

    fn write_apart(&mut self, title: &str, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_kept_rows(out);
        let mut writers = column_writers(&self.header, batch, &self.options);
        let row = |row| Row { number: row as u64 + 1, cells: visible_row(&mut writers, row) };
        out.extend(format!("\n{title}:\n").bytes());
        self.table(&(0..batch.num_rows()).map(row).collect::<Vec<_>>()).write(out);
        Ok(())
    }
}

impl FormatWriter for Pretty {
    fn batch(&mut self, batch: &RecordBatch, _: &mut Vec<u8>) -> Result<()> {
        let limit = self.options.settings.output_format_pretty_max_rows as usize;
        let mut writers = column_writers(&self.header, batch, &self.options);
        let mut row = |row| Row { number: self.rows + row as u64 + 1, cells: visible_row(&mut writers, row) };
        let leading = batch.num_rows().min(limit.div_ceil(2) - self.first.len());
        self.first.extend((0..leading).map(&mut row));
        self.last
            .extend((leading.max(batch.num_rows().saturating_sub(limit / 2))..batch.num_rows()).map(row));
        self.last.drain(..self.last.len().saturating_sub(limit / 2));
        self.rows += batch.num_rows() as u64;
        let kept = self.first.iter().chain(&self.last).flat_map(|row| &row.cells).map(Vec::len);
        // The table is laid out in one piece at the end.
        memory::reserve(kept.sum::<usize>() as u64)
    }

    fn totals(&mut self, totals: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart("Totals", totals, out)
    }

    fn extremes(&mut self, extremes: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write_apart("Extremes", extremes, out)
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        self.write_kept_rows(out);
        Ok(())
    }
}

struct Table<'a> {
    header: &'a Header,
    rows: &'a [Row],
    grid: Grid,
    painter: Painter,
    /// The width for row numbers.
    margin: usize,
    columns: Vec<Column>,
    /// Where a value is cut.
    max_value_width: usize,
}

struct Column {
    name: Vec<u8>,
    /// The cell of the terminal at which values start, which tabs depend on.
    offset: usize,
    width: usize,
}

fn lines(cell: &[u8]) -> impl Iterator<Item = &[u8]> {
    cell.strip_suffix(b"\n").unwrap_or(cell).split(|&byte| byte == b'\n')
}

impl<'a> Table<'a> {
    fn new(header: &'a Header, rows: &'a [Row], grid: Grid, painter: Painter, settings: &Settings) -> Self {
        let numbered = rows.last().filter(|_| settings.output_format_pretty_row_numbers);
        let margin = numbered.map_or(0, |row| row.number.to_string().len() + 2);
        let max_value_width = match settings.output_format_pretty_max_value_width as usize {
            limit if limit == 0 || (rows.len(), header.len()) == (1, 1) => usize::MAX,
            limit => limit,
        };
        let widest_column = settings.output_format_pretty_max_column_pad_width as usize;
        let mut columns = Vec::new();
        let mut offset = margin + if grid == Grid::Space { 1 } else { 2 };
        for (index, column) in header.iter().enumerate() {
            let name = visible_name(&column.name);
            let values = rows.iter().flat_map(|row| lines(&row.cells[index]));
            let widest = values.map(|line| width(line, offset).min(max_value_width)).max().unwrap_or(0);
            let width = widest.max(width(&name, offset)).min(widest_column);
            columns.push(Column { name, offset, width });
            offset += width + 3;
        }
        Self { header, rows, grid, painter, margin, columns, max_value_width }
    }

    fn suits_vertical(&self) -> bool {
        let has_line_breaks =
            || self.rows.iter().flat_map(|row| &row.cells).any(|cell| cell.contains(&b'\n'));
        let total_width: usize = self.columns.iter().map(|column| column.width).sum();
        self.rows.len() <= VERTICAL_MAX_ROWS
            && self.columns.len() >= VERTICAL_MIN_COLUMNS
            && (total_width >= VERTICAL_MIN_WIDTH || has_line_breaks())
    }

    fn write(&self, out: &mut Vec<u8>) {
        let Some(mut previous) = self.rows.first() else { return };
        self.write_top(out);
        self.write_row(previous, out);
        for row in &self.rows[1..] {
            self.write_between_rows(out);
            if row.number > previous.number + 1 {
                self.write_gap(out);
                self.write_between_rows(out);
            }
            self.write_row(row, out);
            previous = row;
        }
        self.write_bottom(out);
    }

    fn write_between_rows(&self, out: &mut Vec<u8>) {
        if self.grid == Grid::Full {
            self.write_rule(["├", "─", "┼", "┤"], out);
        }
    }

    /// Stands for the rows that are left out.
    fn write_gap(&self, out: &mut Vec<u8>) {
        let cells: usize = self.columns.iter().map(|column| column.width + 3).sum();
        let length = if self.grid == Grid::Space { cells.saturating_sub(2) } else { cells + 1 };
        let dashes: String = "─ ".chars().cycle().take(length).collect();
        out.extend(format!("{}{dashes}\n", " ".repeat(self.margin)).bytes());
    }

    fn write_top(&self, out: &mut Vec<u8>) {
        match self.grid {
            Grid::Full => {
                self.write_rule(["┏", "━", "┳", "┓"], out);
                self.write_names(["┃ ", " ", " ┃ ", " ┃\n"], out);
                self.write_rule(["┡", "━", "╇", "┩"], out);
            }
            Grid::Compact => self.write_names(["┌─", "─", "─┬─", "─┐\n"], out),
            Grid::Space => self.write_names([" ", " ", "   ", "\n\n"], out),
        }
    }

    fn write_bottom(&self, out: &mut Vec<u8>) {
        match (self.grid, self.rows.len() >= MIN_ROWS_FOR_FOOTER) {
            (Grid::Full, true) => {
                self.write_rule(["┢", "━", "╈", "┪"], out);
                self.write_names(["┃ ", " ", " ┃ ", " ┃\n"], out);
                self.write_rule(["┗", "━", "┻", "┛"], out);
            }
            (Grid::Compact, true) => self.write_names(["└─", "─", "─┴─", "─┘\n"], out),
            (Grid::Space, true) => {
                out.push(b'\n');
                self.write_top(out);
            }
            (Grid::Space, false) => {}
            _ => self.write_rule(["└", "─", "┴", "┘"], out),
        }
    }

    fn write_rule(&self, [left, fill, joint, right]: [&str; 4], out: &mut Vec<u8>) {
        let spans: Vec<_> = self.columns.iter().map(|column| fill.repeat(column.width + 2)).collect();
        out.extend(format!("{}{left}{}{right}\n", " ".repeat(self.margin), spans.join(joint)).bytes());
    }

    fn write_names(&self, [left, fill, joint, right]: [&str; 4], out: &mut Vec<u8>) {
        out.extend(" ".repeat(self.margin).bytes());
        for (index, column) in self.columns.iter().enumerate() {
            out.extend(if index == 0 { left } else { joint }.bytes());
            let used = width(&column.name, column.offset);
            self.write_aligned(index, used, fill, out, |out| self.painter.paint(BOLD, &column.name, out));
        }
        out.extend(right.bytes());
    }

    fn write_aligned(
        &self,
        index: usize,
        used: usize,
        fill: &str,
        out: &mut Vec<u8>,
        write: impl Fn(&mut Vec<u8>),
    ) {
        let padding = fill.repeat(self.columns[index].width.saturating_sub(used));
        let (before, after) =
            if is_right_aligned(&self.header[index].data_type) { (&*padding, "") } else { ("", &*padding) };
        out.extend(before.bytes());
        write(out);
        out.extend(after.bytes());
    }

    fn write_row(&self, row: &Row, out: &mut Vec<u8>) {
        let (edge, joint) = if self.grid == Grid::Space { ("", " ") } else { ("│", "│") };
        let cells: Vec<Vec<_>> =
            row.cells.iter().map(|cell| cell.split_inclusive(|&byte| byte == b'\n').collect()).collect();
        for line in 0..cells.iter().map(Vec::len).max().unwrap_or(0).max(1) {
            if line == 0 && self.margin > 0 {
                self.painter.paint(GREY, format!("{:>1$}. ", row.number, self.margin - 2).as_bytes(), out);
            } else {
                out.extend(" ".repeat(self.margin).bytes());
            }
            for (index, cell) in cells.iter().enumerate() {
                out.extend(if index == 0 { edge } else { joint }.bytes());
                out.extend(if line > 0 && line < cell.len() { "↳" } else { " " }.bytes());
                self.write_cell_line(index, cell.get(line).copied().unwrap_or_default(), out);
            }
            out.extend(edge.bytes());
            let last = self.header.last().zip(row.cells.last());
            if let Some(tip) = last.and_then(|(column, cell)| number_tip(&column.data_type, cell)) {
                self.painter.paint(GREY, tip.as_bytes(), out);
            }
            out.push(b'\n');
        }
    }

    fn write_cell_line(&self, index: usize, line: &[u8], out: &mut Vec<u8>) {
        let (text, mark) = line.strip_suffix(b"\n").map_or((line, " "), |text| (text, "↴"));
        let (length, used) = fitting(text, self.columns[index].offset, self.max_value_width);
        self.write_aligned(index, used, " ", out, |out| {
            self.painter.value(&self.header[index].data_type, &text[..length], out)
        });
        out.extend(if length < text.len() { "⋯" } else { mark }.bytes());
    }
}
