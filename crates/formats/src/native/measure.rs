//! Finds the end of a block in bytes that are still arriving.

use hothouse_core::{DataType, Error, ErrorCode, NamedType, Result, bail};

use super::decode::{decode_column, read_count, read_index_width};
use super::encode::dictionaries_in;
use super::{Block, DICTIONARY_VERSION, MAX_ROWS, WITH_SERIALIZATION_FLAG};
use crate::wire::{read_array, read_string, read_varint, take};

const MAX_COLUMNS: u64 = 1_000_000;
const MAX_BLOCK_BYTES: usize = 1 << 31;
const MAX_NAME_BYTES: u64 = 1 << 20;
const MAX_STRING_BYTES: u64 = 1 << 30;

/// Decodes blocks from a growing buffer, looking at each byte about once however they arrive.
pub struct BlockDecoder {
    revision: u64,
    /// How many bytes of the block have been measured.
    position: usize,
    /// The remaining steps, as a stack.
    steps: Vec<MeasureStep>,
    rows: usize,
    /// Each with the position of its data.
    columns: Vec<(NamedType, usize)>,
}

/// A step either skips some bytes and queues the steps that follow, or needs more input and changes nothing.
#[derive(Clone)]
enum MeasureStep {
    Counts,
    Columns(u64),
    Data(DataType, usize),
    Strings(usize),
    Indexes { rows: usize, width: usize },
}

impl BlockDecoder {
    pub fn new(revision: u64) -> Self {
        Self { revision, position: 0, steps: vec![MeasureStep::Counts], rows: 0, columns: Vec::new() }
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
        let Self { position, rows, columns, .. } = std::mem::replace(self, Self::new(self.revision));
        let decode = |(column, start): &(NamedType, usize)| {
            decode_column(column.data_type.values(), rows, &mut &bytes[*start..position])
                .map_err(|error| error.context(format_args!("in column {}", column.name)))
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
                let column = self.read_column_head(rest)?;
                self.steps.extend([
                    MeasureStep::Columns(left - 1),
                    MeasureStep::Data(column.data_type.values().clone(), self.rows),
                ]);
                self.columns.push((column, total - rest.len()));
            }
            MeasureStep::Data(ref data_type, rows) => self.pass_data(data_type, rows, rest)?,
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

    fn read_column_head(&self, rest: &mut &[u8]) -> Result<NamedType> {
        let mut text =
            || read_string(rest, MAX_NAME_BYTES).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        let (name, data_type) = (text()?, text()?.parse::<DataType>()?);
        if self.revision >= WITH_SERIALIZATION_FLAG && read_array(rest)? != [0] {
            return Err(Error::unsupported(format_args!("The custom serialization of column {name}")));
        }
        for _ in 0..if self.rows > 0 { dictionaries_in(&data_type) } else { 0 } {
            if u64::from_le_bytes(read_array(rest)?) != DICTIONARY_VERSION {
                bail!(IncorrectData, "The LowCardinality column {name} has an unknown version");
            }
        }
        Ok(NamedType::new(name, data_type))
    }

    fn pass_data(&mut self, data_type: &DataType, rows: usize, rest: &mut &[u8]) -> Result<()> {
        match (data_type, data_type.element()) {
            (DataType::LowCardinality(inner), _) => {
                let (width, size) = (read_index_width(rest)?, read_count(rest)?);
                self.steps.extend([
                    MeasureStep::Indexes { rows, width },
                    MeasureStep::Data(inner.base().clone(), size),
                ]);
            }
            (DataType::Nullable(inner), _) => {
                take(rest, rows)?;
                self.steps.push(MeasureStep::Data((**inner).clone(), rows));
            }
            (_, Some(element)) => {
                take(rest, (rows - 1) * 8)?;
                self.steps.push(MeasureStep::Data(element, read_count(rest)?));
            }
            (DataType::Tuple(tuple), _) if !tuple.elements.is_empty() => {
                self.steps.extend(
                    tuple.elements.iter().rev().map(|element| MeasureStep::Data(element.clone(), rows)),
                );
            }
            (DataType::AggregateFunction(states), _) => {
                states.format.read(rest, &mut Vec::new())?;
                self.steps.push(MeasureStep::Data(data_type.clone(), rows - 1));
            }
            (DataType::String, _) => self.steps.push(MeasureStep::Strings(rows)),
            _ => drop(take(rest, rows * data_type.fixed_size().unwrap_or(1))?),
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
