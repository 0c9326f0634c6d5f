//! Changes which columns of a file are marked as text, and chooses the Arrow types that they decode to.

use std::sync::Arc;

use arrow::datatypes::{DataType as Arrow, Field, Fields, Schema};
use hothouse_core::Result;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataBuilder};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::parquet_error;
use crate::arrow_types::{as_uuid, map_leaves};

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

/// Makes plain bytes of the chosen leaf columns, where they are marked as text.
pub(super) fn without_text_marks(
    footer: ParquetMetaData,
    is_chosen: &dyn Fn(usize) -> bool,
) -> Result<ParquetMetaData> {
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

pub(super) fn mark_leaves(schema: &SchemaDescriptor, marker: Marker) -> Result<SchemaDescriptor> {
    Ok(SchemaDescriptor::new(mark(&schema.root_schema_ptr(), marker, &mut 0)?))
}

fn mark(node: &TypePtr, marker: Marker, leaves: &mut usize) -> Result<TypePtr> {
    match &**node {
        Type::GroupType { basic_info, fields } => {
            let fields = fields.iter().map(|field| mark(field, marker, leaves)).collect::<Result<_>>()?;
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
