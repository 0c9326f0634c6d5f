//! Parquet files: how to open one so that it decodes straight into our forms, and how to write one.

use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType as Arrow, Field, Fields, Schema, SchemaRef};
use hothouse_core::{DataType, Error, Header, Result, bail, err};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter, parquet_to_arrow_schema};
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::{
    FileMetaData, ParquetMetaData, ParquetMetaDataBuilder, ParquetMetaDataReader, ParquetMetaDataWriter,
};
use parquet::file::properties::WriterProperties;
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use crate::FormatOptions;
use crate::arrow_types::{MAX_DEPTH, Target, as_uuid, export_batch, export_schema, map_leaves, reached};

pub fn parquet_error(error: ParquetError) -> Error {
    Error::find_in(&error).unwrap_or_else(|| match error {
        ParquetError::NYI(feature) => Error::unsupported(feature),
        _ => err!(IncorrectData, "{error}"),
    })
}

/// Prepares a footer for reading. Strings decode as views of bytes with no check for UTF-8, and the schema
/// is the one to give to [`infer_header`](crate::arrow_types::infer_header). As in ClickHouse, an Arrow
/// schema stored in the file is ignored.
pub fn reader_metadata(footer: ParquetMetaData) -> Result<ArrowReaderMetadata> {
    let footer = without_text_marks(footer, &|_| true)?;
    let columns = footer.file_metadata().schema_descr();
    let plain = parquet_to_arrow_schema(columns, None).map_err(parquet_error)?;
    let mut leaves = columns.columns().iter();
    let mut refine = |field: Field| match leaves.next() {
        Some(leaf) if leaf.logical_type_ref() == Some(&LogicalType::Uuid) => as_uuid(field),
        _ if *field.data_type() == Arrow::Binary => field.with_data_type(Arrow::BinaryView),
        _ => field,
    };
    let fields: Fields = plain.fields().iter().map(|field| map_leaves(field, &mut refine)).collect();
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
    ArrowReaderMetadata::try_new(Arc::new(footer), options).map_err(parquet_error)
}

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
}

impl ParquetWriter {
    pub fn new(
        header: &Header,
        target: Target,
        properties: WriterProperties,
        options: &FormatOptions,
    ) -> Result<Self> {
        let schema = export_schema(header, target, options);
        let plain = ArrowSchemaConverter::new().convert(&schema).map_err(parquet_error)?;
        let mut leaves = Vec::new();
        header.iter().for_each(|column| collect_leaves(&column.data_type, &mut leaves));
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
            options: options.clone(),
            has_invalid_utf8: vec![false; leaves.len()],
        })
    }

    pub fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let batch = export_batch(&self.header, batch, &self.schema, &self.options)?;
        let mut flags = self.has_invalid_utf8.iter_mut();
        batch.columns().iter().try_for_each(|column| find_invalid_utf8(column, &mut flags))?;
        self.writer.write(&batch).map_err(parquet_error)?;
        out.append(self.writer.inner_mut());
        Ok(())
    }

    /// About how big the file would be if it ended here.
    pub fn estimated_size(&self) -> usize {
        self.writer.bytes_written() + self.writer.in_progress_size()
    }

    /// The memory that the unfinished row group takes.
    pub fn memory_size(&self) -> usize {
        self.writer.memory_size()
    }

    /// Writes the rest of the file, and returns its footer for [`reader_metadata`].
    pub fn finish(&mut self, out: &mut Vec<u8>) -> Result<ParquetMetaData> {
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

fn collect_leaves(data_type: &DataType, leaves: &mut Vec<DataType>) {
    match (data_type.base(), data_type.base().element()) {
        (_, Some(element)) => collect_leaves(&element, leaves),
        (DataType::Tuple(tuple), _) if !tuple.elements.is_empty() => {
            tuple.elements.iter().for_each(|element| collect_leaves(element, leaves));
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

/// Makes plain bytes of the chosen leaf columns, where they are marked as text.
fn without_text_marks(footer: ParquetMetaData, is_chosen: &dyn Fn(usize) -> bool) -> Result<ParquetMetaData> {
    let file = footer.file_metadata();
    let schema = mark_leaves(file.schema_descr(), &|index, leaf| {
        let mark = leaf.get_basic_info().converted_type();
        let is_text = matches!(mark, ConvertedType::UTF8 | ConvertedType::JSON | ConvertedType::ENUM);
        (is_text && leaf.get_physical_type() == Physical::BYTE_ARRAY && is_chosen(index)).then_some(None)
    })?;
    let file = FileMetaData::new(
        file.version(),
        file.num_rows(),
        file.created_by().map(Into::into),
        file.key_value_metadata().cloned(),
        Arc::new(schema),
        file.column_orders().cloned(),
    );
    let mut rest = footer.into_builder();
    Ok(ParquetMetaDataBuilder::new(file)
        .set_row_groups(rest.take_row_groups())
        .set_column_index(rest.take_column_index())
        .set_offset_index(rest.take_offset_index())
        .build())
}

/// Given a leaf column and its position, says what its logical type becomes, if it changes.
type Marker<'a> = &'a dyn Fn(usize, &Type) -> Option<Option<LogicalType>>;

fn mark_leaves(schema: &SchemaDescriptor, marker: Marker) -> Result<SchemaDescriptor> {
    Ok(SchemaDescriptor::new(mark(&schema.root_schema_ptr(), marker, &mut 0, 0)?))
}

fn mark(node: &TypePtr, marker: Marker, leaves: &mut usize, depth: usize) -> Result<TypePtr> {
    // A list takes two levels.
    if depth > 2 * MAX_DEPTH {
        bail!(TooDeepRecursion, "The Parquet schema is nested more than {MAX_DEPTH} deep");
    }
    match &**node {
        Type::GroupType { basic_info, fields } => {
            let fields =
                fields.iter().map(|field| mark(field, marker, leaves, depth + 1)).collect::<Result<_>>()?;
            Ok(Arc::new(Type::GroupType { basic_info: basic_info.clone(), fields }))
        }
        Type::PrimitiveType { basic_info, physical_type, type_length, .. } => {
            *leaves += 1;
            let Some(logical_type) = marker(*leaves - 1, node) else { return Ok(node.clone()) };
            let leaf = Type::primitive_type_builder(basic_info.name(), *physical_type)
                .with_repetition(basic_info.repetition())
                .with_id(basic_info.has_id().then(|| basic_info.id()))
                .with_length(*type_length)
                .with_logical_type(logical_type);
            Ok(Arc::new(leaf.build().map_err(parquet_error)?))
        }
    }
}
