//! Reads the formats that come in typed columns: Native, Parquet and Arrow. Also RawBLOB, which is one value.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::Schema;
use bytes::Bytes;
use hothouse_core::{DataType, Header, NamedType, Result, bail, column};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::file::FOOTER_SIZE;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::ChunkReader;

use super::arrow_stream::ArrowStream;
use super::names::{ColumnNames, check_any_match};
use super::{Blocks, Request};
use crate::arrow_types::{self, Source, convert, import};
use crate::format::Family;
use crate::native::{BlockDecoder, read_block, read_block_with};
use crate::parquet_files::{Decoder, Selection, decode_footer, footer_range, parquet_error, reader_metadata};
use crate::text::ColumnBuilder;
use crate::{FormatOptions, Input, InputBlock};

pub fn open(family: Family, request: Request, input: Input) -> Result<Blocks> {
    match family {
        Family::Native => Ok(open_native(request, input)),
        Family::Parquet => open_parquet(request, input),
        Family::RawBlob => open_blob(&request, input),
        _ => open_arrow(request, input),
    }
}

pub fn infer_header(family: Family, options: &FormatOptions, input: Input) -> Result<Option<Header>> {
    let infer = |schema: &Schema, source| arrow_types::infer_header(schema, source, &options.settings);
    match family {
        Family::Native => {
            let mut input = BufReader::new(input);
            if input.fill_buf()?.is_empty() { Ok(None) } else { Ok(Some(read_block(&mut input, 0)?.header)) }
        }
        Family::Parquet => open_spooled(input, options)?
            .map(|(_, metadata)| infer(metadata.schema(), Source::Parquet))
            .transpose(),
        _ => {
            ArrowStream::open(input, options)?.map(|stream| infer(&stream.schema, Source::Arrow)).transpose()
        }
    }
}

fn nothing() -> Blocks {
    Box::new(|| Ok(None))
}

/// For each projected column, which of `names` gives it.
fn sources(request: &Request, names: &[String], may_be_missing: bool) -> Result<Vec<Option<usize>>> {
    let sources = ColumnNames::of(&request.header).sources(names, &request.options.settings)?;
    check_any_match(&sources, names, &request.header)?;
    if let Some(missing) = sources.iter().position(Option::is_none).filter(|_| !may_be_missing) {
        bail!(ThereIsNoColumn, "The data has no column '{}'", request.header[missing].name);
    }
    Ok(request.projection.iter().map(|&index| sources[index]).collect())
}

fn field_names(schema: &Schema) -> Vec<String> {
    schema.fields().iter().map(|field| field.name().clone()).collect()
}

/// `read` turns the column at a position in `batch` into one of a wanted type.
fn assemble(
    request: &Request,
    sources: &[Option<usize>],
    batch: &RecordBatch,
    read: impl Fn(usize, &DataType) -> Result<ArrayRef>,
) -> Result<InputBlock> {
    let (header, rows) = (request.projected(), batch.num_rows());
    let tracks_omissions = request.options.settings.input_format_defaults_for_omitted_fields;
    let (mut arrays, mut omitted) = (Vec::new(), Vec::new());
    for (NamedType { name, data_type }, source) in header.iter().zip(sources) {
        let (array, mask) = match *source {
            Some(index) => {
                let nulls = batch
                    .column(index)
                    .logical_nulls()
                    .filter(|nulls| nulls.null_count() > 0 && !data_type.is_nullable());
                (read(index, data_type), nulls.map(|nulls| !nulls.inner()))
            }
            None => (column::defaults(data_type, rows), Some(BooleanBuffer::new_set(rows))),
        };
        arrays.push(array.map_err(|error| error.context(format_args!("in column {name}")))?);
        omitted.push(mask.filter(|_| tracks_omissions));
    }
    Ok(InputBlock { batch: header.batch(arrays, rows)?, omitted })
}

fn assemble_foreign(request: &Request, sources: &[Option<usize>], batch: &RecordBatch) -> Result<InputBlock> {
    assemble(request, sources, batch, |index, wanted| import(batch.column(index), wanted, &request.options))
}

fn open_native(request: Request, input: Input) -> Blocks {
    let mut input = BufReader::with_capacity(1 << 16, input);
    Box::new(move || {
        while !input.fill_buf()?.is_empty() {
            let block =
                read_block_with(&mut input, BlockDecoder::new(0).with_options(request.options.clone()))?;
            if block.batch.num_rows() > 0 {
                let names: Vec<_> = block.header.iter().map(|column| column.name.clone()).collect();
                let read = |index: usize, wanted: &DataType| {
                    convert(
                        block.batch.column(index),
                        &block.header[index].data_type,
                        wanted,
                        &request.options,
                    )
                };
                return assemble(&request, &sources(&request, &names, true)?, &block.batch, read).map(Some);
            }
        }
        Ok(None)
    })
}

fn open_arrow(request: Request, input: Input) -> Result<Blocks> {
    let Some(mut stream) = ArrowStream::open(input, &request.options)? else { return Ok(nothing()) };
    let settings = &request.options.settings;
    let sources =
        sources(&request, &field_names(&stream.schema), settings.input_format_arrow_allow_missing_columns)?;
    let max_rows = settings.max_block_size.get() as usize;
    let mut unread = RecordBatch::new_empty(stream.schema.clone());
    Ok(Box::new(move || {
        while unread.num_rows() == 0 {
            let Some(batch) = stream.next_batch()? else { return Ok(None) };
            unread = batch;
        }
        let batch = unread.slice(0, unread.num_rows().min(max_rows));
        unread = unread.slice(batch.num_rows(), unread.num_rows() - batch.num_rows());
        assemble_foreign(&request, &sources, &batch).map(Some)
    }))
}

/// Parquet's index comes last, so the stream is kept: in memory while it is small, and then in a file.
fn open_spooled(mut input: Input, options: &FormatOptions) -> Result<Option<(Spool, ArrowReaderMetadata)>> {
    const MAX_BYTES_IN_MEMORY: u64 = 32 << 20;
    const MAX_SPOOLED_BYTES: u64 = 64 << 30;
    let mut start = Vec::new();
    let spool = match input.by_ref().take(MAX_BYTES_IN_MEMORY).read_to_end(&mut start)? as u64 {
        0 => return Ok(None),
        MAX_BYTES_IN_MEMORY => {
            if !start.starts_with(b"PAR1") {
                bail!(IncorrectData, "The data does not start as a Parquet file does");
            }
            let mut file = options.temporary_file()?;
            if io::copy(&mut Read::chain(&start[..], input).take(MAX_SPOOLED_BYTES), &mut file)?
                == MAX_SPOOLED_BYTES
            {
                bail!(
                    IncorrectData,
                    "Streamed Parquet may have at most {MAX_SPOOLED_BYTES} bytes; read it with s3() or file()"
                );
            }
            Spool::File(file)
        }
        _ => Spool::Memory(start.into()),
    };
    let footer = match &spool {
        Spool::Memory(bytes) => read_footer(bytes),
        Spool::File(file) => read_footer(file),
    };
    Ok(Some((spool, reader_metadata(footer?)?)))
}

fn read_footer(file: &impl ChunkReader) -> Result<ParquetMetaData> {
    let read = |range: Range<u64>| {
        file.get_bytes(range.start, (range.end - range.start) as usize).map_err(parquet_error)
    };
    let size = file.len();
    decode_footer(&read(footer_range(&read(size.saturating_sub(FOOTER_SIZE as u64)..size)?, size)?)?)
}

enum Spool {
    Memory(Bytes),
    File(File),
}

fn open_parquet(request: Request, input: Input) -> Result<Blocks> {
    let Some((file, metadata)) = open_spooled(input, &request.options)? else { return Ok(nothing()) };
    let settings = &request.options.settings;
    let in_file = sources(
        &request,
        &field_names(metadata.schema()),
        settings.input_format_parquet_allow_missing_columns,
    )?;
    let roots: std::collections::BTreeSet<_> = in_file.iter().flatten().copied().collect();
    let sources: Vec<_> =
        in_file.iter().map(|source| source.map(|root| roots.range(..root).count())).collect();
    let row_groups = 0..metadata.metadata().num_row_groups();
    let schema = metadata.parquet_schema();
    let leaves = (0..schema.num_columns()).filter(|leaf| roots.contains(&schema.get_column_root_idx(*leaf)));
    let all = Selection { row_groups, leaves: leaves.collect(), dictionaries: Vec::new(), rows: None };
    let rows = settings.max_block_size.get() as usize;
    let mut decoder = match file {
        Spool::Memory(bytes) => Decoder::new(bytes, &metadata, all, rows, &request.options)?,
        Spool::File(file) => Decoder::new(file, &metadata, all, rows, &request.options)?,
    };
    Ok(Box::new(move || {
        decoder.next_batch()?.map(|batch| assemble_foreign(&request, &sources, &batch)).transpose()
    }))
}

fn open_blob(request: &Request, input: Input) -> Result<Blocks> {
    let [only] = &request.header[..] else {
        bail!(BadArguments, "RawBLOB fills exactly one column, but there are {}", request.header.len());
    };
    let mut bytes = Vec::new();
    let longest = request.options.settings.input_format_max_row_bytes;
    match input.take(longest.saturating_add(1)).read_to_end(&mut bytes)? as u64 {
        0 => return Ok(nothing()),
        length if length > longest => {
            bail!(IncorrectData, "The value is longer than input_format_max_row_bytes ({longest})")
        }
        _ => {}
    }
    let mut builder = ColumnBuilder::new(&only.data_type, &request.options);
    builder.parse(&bytes)?;
    let batch = request.header.batch(vec![builder.finish()?], 1)?.project(&request.projection)?;
    let mut block = Some(InputBlock { omitted: vec![None; batch.num_columns()], batch });
    Ok(Box::new(move || Ok(block.take())))
}
