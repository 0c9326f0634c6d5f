//! Writes a Parquet file.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType as Arrow, SchemaRef};
use hothouse_core::{DataType, Header, NamedType, Result, bail};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::LogicalType;
use parquet::file::metadata::{KeyValue, ParquetMetaData, ParquetMetaDataReader, ParquetMetaDataWriter};
use parquet::file::properties::WriterProperties;

use super::checksums::{PageChecksums, TABLE_OFFSET_KEY};
use super::parquet_error;
use super::schema::{mark_leaves, without_text_marks};
use crate::FormatOptions;
use crate::arrow_types::{Shredding, Target, export_batch, export_schema, reached};

/// Writes batches as a Parquet file, handing over each row group's bytes as it is completed.
///
/// A String column is marked as text unless it turns out to hold invalid UTF-8, which other readers refuse.
pub struct ParquetWriter {
    writer: ArrowWriter<Vec<u8>>,
    header: Header,
    schema: SchemaRef,
    options: FormatOptions,
    /// For each of the file's leaf columns.
    has_invalid_utf8: Vec<bool>,
    /// Only a part has them.
    checksums: Option<PageChecksums>,
    /// For each column, unless the file has no JSON that is stored by path.
    shreddings: Vec<Option<Shredding>>,
}

impl ParquetWriter {
    /// `sample` tells which paths of a JSON column are frequent.
    pub fn for_part(header: &Header, sample: &RecordBatch, properties: WriterProperties) -> Result<Self> {
        let choose = |(column, values): (&NamedType, _)| Shredding::choose(&column.data_type, values);
        let shreddings = header.iter().zip(sample.columns()).map(choose).collect::<Result<Vec<_>>>()?;
        let stored = header.iter().zip(&shreddings).map(|(column, own)| {
            NamedType::new(
                &column.name,
                own.as_ref().map_or(&column.data_type, |own| &own.stored_type).clone(),
            )
        });
        let writer = Self::new(&stored.collect(), Target::Part, properties, FormatOptions::stored())?;
        Ok(Self { shreddings, ..writer })
    }

    pub fn new(
        header: &Header,
        target: Target,
        properties: WriterProperties,
        options: &FormatOptions,
    ) -> Result<Self> {
        let schema = export_schema(header, target, options);
        let plain = ArrowSchemaConverter::new().convert(&schema).map_err(parquet_error)?;
        let mut leaves = Vec::new();
        header.iter().for_each(|column| collect_leaves(&column.data_type, target, &mut leaves));
        let as_text = target == Target::Part || options.settings.output_format_parquet_string_as_string;
        let marked = mark_leaves(&plain, &|index, _| match leaves.get(index)? {
            DataType::String if as_text => Some(Some(LogicalType::String)),
            DataType::Enum8(_) | DataType::Enum16(_) if target == Target::Parquet => {
                Some(Some(LogicalType::Enum))
            }
            DataType::Uuid => Some(Some(LogicalType::Uuid)),
            _ => None,
        })?;
        let writer_options = ArrowWriterOptions::new()
            .with_properties(properties)
            .with_parquet_schema(marked)
            .with_skip_arrow_metadata(true);
        Ok(Self {
            writer: ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), writer_options)
                .map_err(parquet_error)?,
            header: header.clone(),
            schema,
            options: FormatOptions { is_stored: target == Target::Part, ..options.clone() },
            shreddings: Vec::new(),
            has_invalid_utf8: vec![false; leaves.len()],
            checksums: (target == Target::Part).then(PageChecksums::default),
        })
    }

    pub fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let mut batch = batch.clone();
        if self.shreddings.iter().any(Option::is_some) {
            let columns = self.shreddings.iter().zip(batch.columns());
            let columns =
                columns.map(|(own, values)| own.as_ref().map_or(Ok(values.clone()), |own| own.apply(values)));
            batch = self.header.batch(columns.collect::<Result<_>>()?, batch.num_rows())?;
        }
        let batch = export_batch(&self.header, &batch, &self.schema, &self.options)?;
        let mut flags = self.has_invalid_utf8.iter_mut();
        batch.columns().iter().try_for_each(|column| find_invalid_utf8(column, &mut flags))?;
        self.writer.write(&batch).map_err(parquet_error)?;
        self.hand_over(out)
    }

    pub fn end_row_group(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.writer.flush().map_err(parquet_error)?;
        self.hand_over(out)
    }

    fn hand_over(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.writer.sync()?;
        let pages = std::mem::take(self.writer.inner_mut());
        self.checksums.iter_mut().try_for_each(|checksums| checksums.add(&pages))?;
        if out.is_empty() {
            *out = pages
        } else {
            out.extend(pages)
        }
        Ok(())
    }

    /// Puts bytes that are no page before the unfinished row group, and returns their offset.
    pub fn write_aside(&mut self, bytes: &[u8], out: &mut Vec<u8>) -> Result<u64> {
        self.hand_over(out)?;
        let offset = self.writer.bytes_written() as u64;
        self.writer.write_all(bytes)?;
        self.writer.sync()?;
        self.checksums.iter_mut().for_each(|checksums| checksums.add_one(bytes));
        out.append(self.writer.inner_mut());
        Ok(offset)
    }

    pub fn add_to_footer(&mut self, key: &str, value: String) {
        self.writer.append_key_value_metadata(KeyValue::new(key.into(), value));
    }

    /// The rows of the unfinished row group.
    pub fn buffered_rows(&self) -> usize {
        self.writer.in_progress_rows()
    }

    /// About how big the file would be if it ended here.
    pub fn estimated_size(&self) -> usize {
        self.writer.bytes_written() + self.writer.in_progress_size()
    }

    /// The memory that the unfinished row group takes.
    pub fn memory_size(&self) -> usize {
        self.writer.memory_size()
    }

    /// Writes the rest of the file, and returns its footer for [`reader_metadata`](super::reader_metadata). After
    /// [`Self::end_row_group`], the rest is just the file's tail.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<ParquetMetaData> {
        self.end_row_group(out)?;
        if let Some(checksums) = &self.checksums {
            let offset = self.writer.bytes_written().to_string();
            self.writer.append_key_value_metadata(KeyValue::new(TABLE_OFFSET_KEY.into(), offset));
            self.writer.write_all(&checksums.to_bytes())?;
        }
        let footer = self.writer.finish().map_err(parquet_error)?;
        out.append(self.writer.inner_mut());
        if self.has_invalid_utf8.contains(&true) {
            self.rewrite_footer(out)?;
        }
        Ok(footer)
    }

    fn rewrite_footer(&self, file_end: &mut Vec<u8>) -> Result<()> {
        let Some((before, &[a, b, c, d, ..])) = file_end.split_last_chunk::<8>() else {
            bail!(LogicalError, "A Parquet file was finished without a footer");
        };
        let start = before.len() - u32::from_le_bytes([a, b, c, d]) as usize;
        let footer = ParquetMetaDataReader::decode_metadata(&before[start..]).map_err(parquet_error)?;
        let footer = without_text_marks(footer, &|index| self.has_invalid_utf8[index])?;
        file_end.truncate(start);
        ParquetMetaDataWriter::new(file_end, &footer).finish().map_err(parquet_error)
    }
}

fn collect_leaves(data_type: &DataType, target: Target, leaves: &mut Vec<DataType>) {
    match (data_type.base(), data_type.base().element()) {
        (_, Some(element)) => collect_leaves(&element, target, leaves),
        (base, _) if (base.is_json() || base.is_dynamic()) && target != Target::Part => {
            leaves.push(DataType::String)
        }
        (base, _) if let Some(tuple) = base.fields().filter(|tuple| !tuple.elements.is_empty()) => {
            tuple.elements.iter().for_each(|element| collect_leaves(element, target, leaves));
        }
        (base, _) => leaves.push(base.clone()),
    }
}

fn find_invalid_utf8(array: &dyn Array, flags: &mut std::slice::IterMut<bool>) -> Result<()> {
    match array.data_type() {
        Arrow::List(_) => {
            let list = array.as_list::<i32>();
            find_invalid_utf8(&reached(list.offsets(), list.values())?.1, flags)
        }
        Arrow::Map(..) => find_invalid_utf8(array.as_map().entries(), flags),
        Arrow::Struct(_) => {
            array.as_struct().columns().iter().try_for_each(|field| find_invalid_utf8(field, flags))
        }
        _ => {
            if let (Some(flag @ false), Some(strings)) = (flags.next(), array.as_binary_view_opt()) {
                *flag = strings
                    .iter()
                    .flatten()
                    .any(|text| !text.is_ascii() && simdutf8::basic::from_utf8(text).is_err());
            }
            Ok(())
        }
    }
}
