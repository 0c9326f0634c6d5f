//! Gathers rows into blocks of bounded size.

use arrow::array::{ArrayRef, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use hothouse_core::copies::row_bytes;
use hothouse_core::{NamedType, Result, memory};

use crate::FormatOptions;
use crate::text::ColumnBuilder;

const MAX_BYTES: usize = 16 << 20;

pub struct BlockBuilder {
    pub columns: Vec<ColumnBuilder>,
    /// For each column, the rows that omitted it.
    omitted: Vec<Vec<usize>>,
    pub rows: usize,
    bytes: usize,
    /// What a row takes even if all its fields are omitted.
    min_row_bytes: usize,
    max_rows: usize,
    tracks_omissions: bool,
}

impl BlockBuilder {
    pub fn new(columns: &[NamedType], options: &FormatOptions) -> Result<Self> {
        let settings = &options.settings;
        let min_row_bytes = columns.iter().map(|column| row_bytes(&column.data_type.to_arrow())).sum();
        memory::reserve(min_row_bytes as u64)?;
        Ok(Self {
            columns: columns.iter().map(|column| ColumnBuilder::new(&column.data_type, options)).collect(),
            omitted: vec![Vec::new(); columns.len()],
            rows: 0,
            bytes: 0,
            min_row_bytes,
            max_rows: settings.max_block_size.min(settings.max_insert_block_size).get() as usize,
            tracks_omissions: settings.input_format_defaults_for_omitted_fields,
        })
    }

    pub fn is_full(&self) -> bool {
        self.rows >= self.max_rows || self.bytes >= MAX_BYTES
    }

    pub fn omit(&mut self, column: usize) {
        self.columns[column].push_default();
        if self.tracks_omissions {
            self.omitted[column].push(self.rows);
        }
    }

    pub fn end_row(&mut self, input_bytes: usize) {
        self.rows += 1;
        self.bytes += input_bytes.max(self.min_row_bytes);
    }

    /// Takes back the values of a row that was not ended.
    pub fn drop_row(&mut self) {
        self.columns.iter_mut().for_each(|column| column.truncate(self.rows));
        for omitted in &mut self.omitted {
            omitted.pop_if(|row| *row == self.rows);
        }
    }

    /// The columns so far, and their masks of omitted rows.
    pub fn finish(&mut self) -> Result<(Vec<ArrayRef>, Vec<Option<BooleanBuffer>>)> {
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        let mask = |omitted: &mut Vec<usize>| {
            (!omitted.is_empty()).then(|| {
                let mut mask = BooleanBufferBuilder::new(rows);
                mask.append_n(rows, false);
                omitted.drain(..).for_each(|row| mask.set_bit(row, true));
                mask.finish()
            })
        };
        let masks = self.omitted.iter_mut().map(mask).collect();
        Ok((self.columns.iter_mut().map(ColumnBuilder::finish).collect::<Result<_>>()?, masks))
    }
}
