//! Reads RowBinary.

use std::io::{BufRead, BufReader, Read};

use hothouse_core::{DataType, Header, NamedType, Result, bail, err};

use super::block_builder::BlockBuilder;
use super::names::{ColumnNames, check_any_match, check_types};
use super::{Blocks, Request};
use crate::format::HeaderRows;
use crate::text::ColumnBuilder;
use crate::wire::{read_array, read_string, read_varint};
use crate::{Input, InputBlock};

const MAX_NAME_BYTES: u64 = 1 << 20;
const MAX_COLUMNS: u64 = 1_000_000;

/// Its limit counts down the bytes that a row may still take.
type Bytes = std::io::Take<BufReader<Input>>;

/// Where the values of one field go.
enum Sink {
    Column(usize),
    Skipped(Box<ColumnBuilder>),
}

pub fn open(header_rows: HeaderRows, with_defaults: bool, request: Request, input: Input) -> Result<Blocks> {
    let mut input = BufReader::with_capacity(1 << 16, input).take(u64::MAX);
    let mut sinks = sinks(read_header_rows(header_rows, &mut input)?, &request)?;
    let absent: Vec<_> = (0..request.header.len())
        .filter(|index| !sinks.iter().any(|sink| matches!(sink, Sink::Column(column) if column == index)))
        .collect();
    let mut block = BlockBuilder::new(&request.header, &request.options)?;
    let (max_row_bytes, mut rows_read) = (request.options.settings.input_format_max_row_bytes, 0u64);
    Ok(Box::new(move || {
        while !block.is_full() && !input.get_mut().fill_buf()?.is_empty() {
            input.set_limit(max_row_bytes);
            rows_read += 1;
            for sink in &mut sinks {
                read_field(sink, with_defaults, &mut block, &mut input).map_err(|error| match sink {
                    _ if input.limit() == 0 => err!(
                        IncorrectData,
                        "Row {rows_read} is longer than input_format_max_row_bytes ({max_row_bytes})"
                    ),
                    Sink::Column(index) => error
                        .context(format_args!("at row {rows_read}, column {}", request.header[*index].name)),
                    Sink::Skipped(_) => error.context(format_args!("at row {rows_read}")),
                })?;
            }
            if input.limit() == max_row_bytes {
                bail!(IncorrectData, "The columns take no bytes, but the RowBinary data goes on");
            }
            absent.iter().for_each(|&column| block.omit(column));
            block.end_row((max_row_bytes - input.limit()) as usize);
        }
        let rows = block.rows;
        let (arrays, omitted) = block.finish()?;
        let batch = request.header.batch(arrays, rows)?.project(&request.projection)?;
        Ok((rows > 0).then(|| InputBlock {
            batch,
            omitted: request.projection.iter().map(|&index| omitted[index].clone()).collect(),
        }))
    }))
}

pub fn infer_header(header_rows: HeaderRows, input: Input) -> Result<Option<Header>> {
    if header_rows != HeaderRows::NamesAndTypes {
        bail!(IncorrectData, "it does not hold the types of its columns");
    }
    let declared = read_header_rows(header_rows, &mut BufReader::new(input).take(u64::MAX))?;
    Ok(declared.map(|(names, types)| {
        names.into_iter().zip(types).map(|(name, data_type)| NamedType::new(name, data_type)).collect()
    }))
}

fn read_header_rows(
    header_rows: HeaderRows,
    input: &mut Bytes,
) -> Result<Option<(Vec<String>, Vec<DataType>)>> {
    if header_rows == HeaderRows::None || input.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let count = read_varint(input)?;
    if count > MAX_COLUMNS {
        bail!(TooLargeArraySize, "A RowBinary header of {count} columns is too large");
    }
    let mut text = || Ok(String::from_utf8_lossy(&read_string(input, MAX_NAME_BYTES)?).into_owned());
    let names = (0..count).map(|_| text()).collect::<Result<_>>()?;
    let type_count = if header_rows == HeaderRows::NamesAndTypes { count } else { 0 };
    Ok(Some((names, (0..type_count).map(|_| text()?.parse()).collect::<Result<_>>()?)))
}

fn sinks(declared: Option<(Vec<String>, Vec<DataType>)>, request: &Request) -> Result<Vec<Sink>> {
    let Request { header, options, .. } = request;
    let Some((names, types)) = declared.filter(|_| options.settings.input_format_with_names_use_header)
    else {
        return Ok((0..header.len()).map(Sink::Column).collect());
    };
    let sources = ColumnNames::of(header).sources(&names, &options.settings)?;
    check_any_match(&sources, &names, header)?;
    check_types(&sources, &types, header, &options.settings)?;
    let sink =
        |field: usize| match (sources.iter().position(|&source| source == Some(field)), types.get(field)) {
            (Some(column), _) => Ok(Sink::Column(column)),
            (None, Some(data_type)) => Ok(Sink::Skipped(ColumnBuilder::new(data_type, options).into())),
            (None, None) => bail!(
                IncorrectData,
                "The field '{}' matches no column, and has no type to skip it by",
                names[field]
            ),
        };
    (0..names.len()).map(sink).collect()
}

fn read_field(
    sink: &mut Sink,
    with_defaults: bool,
    block: &mut BlockBuilder,
    input: &mut Bytes,
) -> Result<()> {
    match sink {
        Sink::Column(column) if with_defaults && read_array(input)? != [0] => block.omit(*column),
        Sink::Column(column) => block.columns[*column].read_binary(input, 0)?,
        Sink::Skipped(builder) => {
            builder.truncate(0);
            builder.checked()?.read_binary(input, 0)?;
        }
    }
    Ok(())
}
