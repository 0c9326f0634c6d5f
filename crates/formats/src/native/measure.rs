//! Finds the end of a block in bytes that are still arriving.

use std::sync::Arc;

use arrow::array::new_empty_array;
use hothouse_core::{DataType, ErrorCode, NamedType, Result, bail};

use super::decode::{decode_column, read_count, read_index_width};
use super::layout::{Layout, MAX_NAME_BYTES};
use super::sparse::{Kinds, read_gaps};
use super::{Block, MAX_ROWS, WITH_SERIALIZATION_FLAG};
use crate::FormatOptions;
use crate::wire::{read_array, read_string, read_varint, take};

const MAX_COLUMNS: u64 = 1_000_000;
const MAX_BLOCK_BYTES: usize = 1 << 31;
const MAX_STRING_BYTES: u64 = 1 << 30;

/// Decodes blocks from a growing buffer, looking at each byte about once however they arrive.
pub struct BlockDecoder {
    revision: u64,
    /// How many bytes of the block have been measured.
    position: usize,
    /// The remaining steps, as a stack.
    steps: Vec<MeasureStep>,
    rows: usize,
    /// They have no data if there are no rows.
    columns: Vec<(NamedType, Option<Data>)>,
    options: Option<FormatOptions>,
}

/// With its position in the block.
type Data = (Arc<Layout>, usize);

/// A step either skips some bytes and queues the steps that follow, or needs more input and changes nothing.
#[derive(Clone)]
enum MeasureStep {
    Counts,
    Columns(u64),
    Data(Arc<Layout>, usize),
    Strings(usize),
    Indexes { rows: usize, width: usize },
}

impl BlockDecoder {
    pub fn new(revision: u64) -> Self {
        Self {
            revision,
            position: 0,
            steps: vec![MeasureStep::Counts],
            rows: 0,
            columns: Vec::new(),
            options: None,
        }
    }

    /// For JSON that comes as text. Without them, its times are in UTC.
    #[must_use]
    pub fn with_options(self, options: FormatOptions) -> Self {
        Self { options: Some(options), ..self }
    }

    /// `bytes` is all that has arrived since the start of the block. Once the block is whole, returns it with
    /// its length, and is ready for the next.
    pub fn decode(&mut self, bytes: &[u8]) -> Result<Option<(Block, usize)>> {
        if bytes.len() > MAX_BLOCK_BYTES {
            bail!(TooLargeArraySize, "A Native block is larger than {MAX_BLOCK_BYTES} bytes");
        }
        while let Some(step) = self.steps.pop() {
            let mut rest = bytes.get(self.position..).unwrap_or_default();
            match self.pass(&step, &mut rest, bytes.len()) {
                Ok(()) => self.position = bytes.len() - rest.len(),
                Err(error) if error.code() == ErrorCode::CannotReadAllData => {
                    self.steps.push(step);
                    return Ok(None);
                }
                Err(error) => return Err(error),
            }
        }
        let next = Self { options: self.options.clone(), ..Self::new(self.revision) };
        let Self { position, rows, columns, options, .. } = std::mem::replace(self, next);
        let decode = |(column, data): &(NamedType, Option<Data>)| match data {
            Some((layout, start)) => {
                decode_column(layout, rows, None, &mut &bytes[*start..position], options.as_ref())
                    .map_err(|error| error.context(format_args!("in column {}", column.name)))
            }
            None => Ok(new_empty_array(&column.data_type.to_arrow())),
        };
        let arrays = columns.iter().map(decode).collect::<Result<_>>()?;
        let header: hothouse_core::Header = columns.into_iter().map(|(column, _)| column).collect();
        Ok(Some((Block { batch: header.batch(arrays, rows)?, header }, position)))
    }

    fn pass(&mut self, step: &MeasureStep, rest: &mut &[u8], total: usize) -> Result<()> {
        match *step {
            MeasureStep::Counts => self.pass_counts(rest)?,
            MeasureStep::Columns(0) | MeasureStep::Data(_, 0) | MeasureStep::Strings(0) => {}
            MeasureStep::Columns(left) => {
                let (column, kinds) = self.read_column_head(rest)?;
                let layout = (self.rows > 0).then(|| Layout::read(&column.data_type, rest, 0)).transpose()?;
                let layout = layout.map(|layout| kinds.apply(&layout));
                self.steps.push(MeasureStep::Columns(left - 1));
                self.steps.extend(layout.clone().map(|layout| MeasureStep::Data(layout, self.rows)));
                self.columns.push((column, layout.map(|layout| (layout, total - rest.len()))));
            }
            MeasureStep::Data(ref layout, rows) => self.pass_data(layout, rows, rest)?,
            MeasureStep::Strings(count) => {
                pass_string(rest)?;
                let mut left = count - 1;
                let mut ahead = *rest;
                while left > 0 && pass_string(&mut ahead).is_ok() {
                    (*rest, left) = (ahead, left - 1);
                }
                self.steps.push(MeasureStep::Strings(left));
            }
            MeasureStep::Indexes { rows, width } => {
                if read_count(rest)? != rows {
                    bail!(
                        IncorrectData,
                        "A LowCardinality column does not have one index for each of its {rows} rows"
                    );
                }
                take(rest, rows * width)?;
            }
        }
        Ok(())
    }

    fn pass_counts(&mut self, rest: &mut &[u8]) -> Result<()> {
        if self.revision > 0 {
            pass_block_info(rest)?;
        }
        let (columns, rows) = (read_varint(rest)?, read_varint(rest)?);
        if columns > MAX_COLUMNS || rows > MAX_ROWS {
            bail!(TooLargeArraySize, "A Native block of {columns} columns and {rows} rows is too large");
        }
        if columns == 0 && rows > 0 {
            bail!(IncorrectData, "A Native block has {rows} rows but no columns");
        }
        self.rows = rows as usize;
        self.steps.push(MeasureStep::Columns(columns));
        Ok(())
    }

    fn read_column_head(&self, rest: &mut &[u8]) -> Result<(NamedType, Kinds)> {
        let mut text =
            || read_string(rest, MAX_NAME_BYTES).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let (name, data_type) = (text()?, text()?.parse::<DataType>()?);
        let is_custom = self.revision >= WITH_SERIALIZATION_FLAG && read_array(rest)? != [0];
        let kinds = if is_custom { Kinds::read(&data_type, rest)? } else { Kinds::default() };
        Ok((NamedType::new(name, data_type), kinds))
    }

    fn pass_data(&mut self, layout: &Arc<Layout>, rows: usize, rest: &mut &[u8]) -> Result<()> {
        let data = |layout: &Arc<Layout>, rows| MeasureStep::Data(layout.clone(), rows);
        match &**layout {
            Layout::Dictionary(inner) => {
                let (width, size) = (read_index_width(rest)?, read_count(rest)?);
                let values = Arc::new(Layout::Scalar(inner.base().clone()));
                self.steps.extend([MeasureStep::Indexes { rows, width }, data(&values, size)]);
            }
            Layout::Sparse(base) => {
                let values = read_gaps(rows, rest)?.len() - 1;
                self.steps.push(data(&Arc::new(Layout::Scalar(base.clone())), values));
            }
            Layout::Nullable(inner) => {
                take(rest, rows)?;
                self.steps.push(data(inner, rows));
            }
            Layout::List(element) => {
                take(rest, (rows - 1) * 8)?;
                self.steps.push(data(element, read_count(rest)?));
            }
            Layout::Tuple(columns) | Layout::Document { columns, .. } => {
                // Documents without paths take no bytes, and yet memory.
                hothouse_core::memory::reserve(if columns.is_empty() { 32 * rows as u64 } else { 0 })?;
                self.steps.extend(columns.iter().rev().map(|column| data(column, rows)));
            }
            Layout::BitPlanes(planes) => drop(take(rest, planes.size(rows))?),
            Layout::Choice(choice) => {
                let members = choice.members.iter().zip(choice.read_rows(rows, rest)?);
                self.steps.extend(members.rev().map(|((_, layout), rows)| data(layout, rows.len())));
            }
            Layout::Scalar(DataType::AggregateFunction(states)) => {
                states.format.read(rest, &mut Vec::new())?;
                self.steps.push(data(layout, rows - 1));
            }
            Layout::Scalar(DataType::String) | Layout::DocumentText(_) => {
                self.steps.push(MeasureStep::Strings(rows))
            }
            Layout::Scalar(other) => drop(take(rest, rows * other.fixed_size().unwrap_or(1))?),
        }
        Ok(())
    }
}

fn pass_block_info(rest: &mut &[u8]) -> Result<()> {
    for _ in 0..3 {
        match read_varint(rest)? {
            0 => return Ok(()),
            1 => take(rest, 1)?,
            2 => take(rest, 4)?,
            _ => break,
        };
    }
    bail!(IncorrectData, "A block's info has an unknown or a repeated field");
}

#[inline]
fn pass_string(rest: &mut &[u8]) -> Result<()> {
    match read_varint(rest)? {
        length @ ..=MAX_STRING_BYTES => take(rest, length as usize).map(drop),
        length => bail!(
            TooLargeStringSize,
            "A string of {length} bytes is longer than the limit of {MAX_STRING_BYTES}"
        ),
    }
}
