//! The writers of Native, RowBinary, Parquet, Arrow and Null.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType as Form, Field, Fields, Schema, SchemaRef};
use arrow::ipc::CompressionType;
use arrow::ipc::writer::{FileWriter, IpcWriteOptions, StreamWriter};
use hothouse_core::settings::{ArrowCompression, ParquetCompression};
use hothouse_core::{Error, Header, NamedType, Result};
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use crate::arrow_types::{Target, export_batch, export_schema, map_leaves};
use crate::binary::BinaryColumn;
use crate::format::HeaderRows;
use crate::native::write_block_with;
use crate::parquet_files::ParquetWriter;
use crate::wire::{write_string, write_varint};
use crate::{FormatOptions, FormatWriter, Statistics};

pub struct Null;

impl FormatWriter for Null {
    fn batch(&mut self, _: &RecordBatch, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, _: &Statistics, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone)]
pub struct Native {
    header: Header,
    options: FormatOptions,
}

impl Native {
    pub fn new(mut header: Header, options: &FormatOptions) -> Self {
        if !options.settings.low_cardinality_allow_in_native_format {
            header = header
                .iter()
                .map(|column| NamedType::new(&column.name, column.data_type.without_low_cardinality()))
                .collect();
        }
        Self { header, options: options.clone() }
    }
}

impl FormatWriter for Native {
    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        Some(Box::new(self.clone()))
    }

    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        if batch.num_rows() == 0 {
            Ok(())
        } else {
            write_block_with(&self.header, batch, self.options.native_revision, &self.options, out)
        }
    }

    fn finish(&mut self, _: &Statistics, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone)]
pub struct RowBinary {
    header: Header,
    options: FormatOptions,
    /// Emptied once it is written.
    prefix: Vec<u8>,
}

impl RowBinary {
    pub fn new(header: Header, header_rows: HeaderRows, options: FormatOptions) -> Self {
        let mut prefix = Vec::new();
        if header_rows >= HeaderRows::Names {
            write_varint(header.len() as u64, &mut prefix);
            header.iter().for_each(|column| write_string(&column.name, &mut prefix));
        }
        if header_rows == HeaderRows::NamesAndTypes {
            header.iter().for_each(|column| write_string(column.data_type.to_string(), &mut prefix));
        }
        Self { header, options, prefix }
    }
}

impl FormatWriter for RowBinary {
    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        self.prefix.is_empty().then(|| Box::new(self.clone()) as _)
    }

    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        out.append(&mut self.prefix);
        let columns = self.header.iter().zip(batch.columns());
        let row = BinaryColumn::Tuple(
            columns
                .map(|(column, array)| BinaryColumn::new(&column.data_type, array, &self.options))
                .collect(),
        );
        (0..batch.num_rows()).for_each(|index| row.write(index, out));
        Ok(())
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        out.append(&mut self.prefix);
        Ok(())
    }
}

pub fn parquet(header: &Header, options: &FormatOptions) -> Result<ParquetWriter> {
    /// Bounds the memory that a row group of wide rows takes before it is sent.
    const ROW_GROUP_BYTES: usize = 128 << 20;
    if let Some(column) = header.iter().find(|column| column.data_type.holds(|own| own.is_dynamic())) {
        return Err(Error::unsupported(format_args!(
            "The type {} in Parquet, without a cast,",
            column.data_type
        )));
    }
    let compression = match options.settings.output_format_parquet_compression_method {
        ParquetCompression::None => Compression::UNCOMPRESSED,
        ParquetCompression::Snappy => Compression::SNAPPY,
        ParquetCompression::Lz4 => Compression::LZ4_RAW,
        ParquetCompression::Zstd => Compression::ZSTD(Default::default()),
        ParquetCompression::Gzip => Compression::GZIP(Default::default()),
        ParquetCompression::Brotli => Compression::BROTLI(Default::default()),
    };
    let properties = WriterProperties::builder()
        .set_compression(compression)
        .set_max_row_group_row_count(Some(
            options.settings.output_format_parquet_row_group_size.get() as usize
        ))
        .set_max_row_group_bytes(Some(ROW_GROUP_BYTES));
    ParquetWriter::new(header, Target::Parquet, properties.build(), options)
}

impl FormatWriter for ParquetWriter {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.write(batch, out)
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        ParquetWriter::finish(self, out).map(drop)
    }
}

pub struct Arrow {
    header: Header,
    options: FormatOptions,
    schema: SchemaRef,
    container: Container,
}

enum Container {
    File(FileWriter<Vec<u8>>),
    Stream(StreamWriter<Vec<u8>>),
}

impl Arrow {
    pub fn new(header: Header, options: FormatOptions, is_stream: bool) -> Result<Self> {
        let schema = export_schema(&header, Target::Arrow, &options);
        // Text and bytes have one layout, so only the declared schema tells them apart.
        let mut as_text = |field: Field| match field.data_type() {
            Form::Binary if options.settings.output_format_arrow_string_as_string => {
                field.with_data_type(Form::Utf8)
            }
            _ => field,
        };
        let fields: Fields = schema.fields().iter().map(|field| map_leaves(field, &mut as_text)).collect();
        let declared = Arc::new(Schema::new(fields));
        let compression = match options.settings.output_format_arrow_compression_method {
            ArrowCompression::None => None,
            ArrowCompression::Lz4Frame => Some(CompressionType::LZ4_FRAME),
            ArrowCompression::Zstd => Some(CompressionType::ZSTD),
        };
        let ipc = IpcWriteOptions::try_new(8, false, arrow::ipc::MetadataVersion::V5)?
            .try_with_compression(compression)?;
        let container = if is_stream {
            Container::Stream(StreamWriter::try_new_with_options(Vec::new(), &declared, ipc)?)
        } else {
            Container::File(FileWriter::try_new_with_options(Vec::new(), &declared, ipc)?)
        };
        Ok(Self { header, options, schema, container })
    }
}

impl FormatWriter for Arrow {
    fn batch(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let batch = export_batch(&self.header, batch, &self.schema, &self.options)?;
        out.append(match &mut self.container {
            Container::File(writer) => writer.write(&batch).map(|()| writer.get_mut())?,
            Container::Stream(writer) => writer.write(&batch).map(|()| writer.get_mut())?,
        });
        Ok(())
    }

    fn finish(&mut self, _: &Statistics, out: &mut Vec<u8>) -> Result<()> {
        out.append(match &mut self.container {
            Container::File(writer) => writer.finish().map(|()| writer.get_mut())?,
            Container::Stream(writer) => writer.finish().map(|()| writer.get_mut())?,
        });
        Ok(())
    }
}
