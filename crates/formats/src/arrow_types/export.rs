//! Our columns in the logical types that other programs expect.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, NullArray, RecordBatch, RecordBatchOptions, StructArray,
};
use arrow::datatypes::{DataType as Arrow, Decimal128Type, Field, Fields, Schema, SchemaRef, TimeUnit};
use hothouse_core::{DataType, Header, IntervalKind, MAX_DECIMAL_PRECISION, Result, err};

use super::convert::{checked_cast, rescale};
use super::{as_uuid, reached, retyped, scale_of};
use crate::FormatOptions;
use crate::binary::ScalarBytes;
use crate::text::{Style, fixed_column, to_strings, to_styled_strings};

/// Strings are exported as bytes, since they need not be UTF-8; a file's schema may call them text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// As ClickHouse writes Arrow.
    Arrow,
    /// As ClickHouse writes Parquet.
    Parquet,
    /// Parquet that imports exactly and whose statistics are in our order: an enum is its number, and a
    /// decimal has the full precision of its width.
    Part,
}

pub fn export_schema(header: &Header, target: Target, options: &FormatOptions) -> SchemaRef {
    let fields = header.iter().map(|column| field(&column.name, &column.data_type, target, options));
    Arc::new(Schema::new(fields.collect::<Fields>()))
}

/// `schema` is the header's [`export_schema`].
pub fn export_batch(
    header: &Header,
    batch: &RecordBatch,
    schema: &SchemaRef,
    options: &FormatOptions,
) -> Result<RecordBatch> {
    let columns = header.iter().zip(batch.columns()).zip(schema.fields());
    let columns =
        columns.map(|((column, array), field)| export(array, &column.data_type, field.data_type(), options));
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_>>()?, &rows)?)
}

fn field(name: &str, data_type: &DataType, target: Target, options: &FormatOptions) -> Field {
    let form = form(data_type.base(), target, options);
    let is_nullable = data_type.is_nullable() || form.is_null();
    let field = Field::new(name, form, is_nullable);
    if *data_type.base() == DataType::Uuid { as_uuid(field) } else { field }
}

fn form(base: &DataType, target: Target, options: &FormatOptions) -> Arrow {
    let is_arrow = target == Target::Arrow;
    let child = |name: &str, data_type| field(name, data_type, target, options);
    let timestamp = |scale: u8| {
        let unit = match scale {
            0 if is_arrow => TimeUnit::Second,
            ..=3 => TimeUnit::Millisecond,
            4..=6 => TimeUnit::Microsecond,
            _ => TimeUnit::Nanosecond,
        };
        Arrow::Timestamp(unit, Some(if is_arrow { options.zone_of(base).name() } else { "UTC" }.into()))
    };
    match base {
        DataType::Bool => Arrow::Boolean,
        DataType::Json(json) if target == Target::Part => {
            form(&DataType::Tuple(json.fields.clone().into()), target, options)
        }
        _ if target == Target::Part && (base.is_wide() || base.is_dynamic() || base.is_time_of_day()) => {
            base.to_arrow()
        }
        DataType::Json(_) | DataType::Variant(_) | DataType::Dynamic { .. } => {
            form(&DataType::String, target, options)
        }
        DataType::Decimal256 { precision, scale } => Arrow::Decimal256(*precision, *scale as i8),
        DataType::Time | DataType::Time64 { .. } => match timestamp(base.scale().unwrap_or(0)) {
            Arrow::Timestamp(unit @ (TimeUnit::Microsecond | TimeUnit::Nanosecond), _) => Arrow::Time64(unit),
            Arrow::Timestamp(TimeUnit::Second, _) => Arrow::Time32(TimeUnit::Second),
            _ => Arrow::Time32(TimeUnit::Millisecond),
        },
        DataType::String if is_arrow => Arrow::Binary,
        // A form of its own, so that no schema calls it text.
        DataType::AggregateFunction(_) if is_arrow => Arrow::LargeBinary,
        DataType::Enum8(_) | DataType::Enum16(_) if target == Target::Parquet => Arrow::BinaryView,
        DataType::Decimal { precision, scale } => {
            let widest =
                [9, 18].into_iter().find(|widest| precision <= widest).unwrap_or(MAX_DECIMAL_PRECISION);
            Arrow::Decimal128(if target == Target::Part { widest } else { *precision }, *scale as i8)
        }
        DataType::Date | DataType::Date32 => Arrow::Date32,
        DataType::DateTime(_) if !is_arrow => timestamp(0),
        DataType::DateTime64 { scale, .. } => timestamp(*scale),
        DataType::Interval(kind) if is_arrow => match kind {
            IntervalKind::Second => Arrow::Duration(TimeUnit::Second),
            IntervalKind::Millisecond => Arrow::Duration(TimeUnit::Millisecond),
            IntervalKind::Microsecond => Arrow::Duration(TimeUnit::Microsecond),
            IntervalKind::Nanosecond => Arrow::Duration(TimeUnit::Nanosecond),
            _ => Arrow::Int64,
        },
        DataType::Array(element) => {
            Arrow::List(child(if is_arrow { "item" } else { "element" }, element).into())
        }
        // Parquet has no group without fields.
        DataType::Tuple(tuple) if tuple.elements.is_empty() && !is_arrow => Arrow::Null,
        DataType::Tuple(tuple) => {
            let name = |index: usize| {
                tuple.names.as_ref().map_or((index + 1).to_string(), |names| names[index].clone())
            };
            Arrow::Struct(
                tuple
                    .elements
                    .iter()
                    .enumerate()
                    .map(|(index, element)| child(&name(index), element))
                    .collect(),
            )
        }
        DataType::Map(key, value) => {
            let sides = Arrow::Struct(vec![child("key", key), child("value", value)].into());
            Arrow::Map(Field::new(if is_arrow { "entries" } else { "key_value" }, sides, false).into(), false)
        }
        _ => base.to_arrow(),
    }
}

/// `form` is the column's type in an [`export_schema`].
pub fn export(
    array: &ArrayRef,
    data_type: &DataType,
    form: &Arrow,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    let elements = |field: &Field| -> Result<_> {
        let list = array.as_list::<i32>();
        let (offsets, elements) = reached(list.offsets(), list.values())?;
        let element = data_type.base().element().unwrap_or(DataType::Nothing);
        Ok((offsets, export(&elements, &element, field.data_type(), options)?))
    };
    Ok(match (data_type.base(), form) {
        (_, Arrow::Null) => Arc::new(NullArray::new(array.len())),
        (_, Arrow::List(field)) => {
            let (offsets, elements) = elements(field)?;
            Arc::new(ListArray::try_new(field.clone(), offsets, elements, None)?)
        }
        (_, Arrow::Map(field, _)) => {
            let (offsets, pairs) = elements(field)?;
            Arc::new(MapArray::try_new(field.clone(), offsets, pairs.as_struct().clone(), None, false)?)
        }
        (base, Arrow::Struct(fields)) if let Some(tuple) = base.fields() => {
            let elements = array.as_struct().columns().iter().zip(&tuple.elements).zip(fields);
            let elements =
                elements.map(|((array, element), field)| export(array, element, field.data_type(), options));
            let (elements, nulls) = (elements.collect::<Result<_>>()?, array.nulls().cloned());
            Arc::new(StructArray::try_new_with_length(fields.clone(), elements, nulls, array.len())?)
        }
        (DataType::Enum8(_) | DataType::Enum16(_), Arrow::BinaryView) => {
            to_strings(data_type, array, options)
        }
        (base, _) if (base.is_json() || base.is_dynamic()) && !options.is_stored => {
            checked_cast(&to_styled_strings(data_type, array, Style::Json, options), form)?
        }
        (base, _)
            if base.is_wide()
                && !options.is_stored
                && let ScalarBytes::Fixed { bytes, .. } = ScalarBytes::new(base, array) =>
        {
            fixed_column(form.clone(), bytes, array.len(), array.nulls().cloned())?
        }
        (base, Arrow::Time32(unit) | Arrow::Time64(unit)) => {
            let ticks = rescale(array, base.scale().unwrap_or(0), scale_of(*unit))?;
            retyped(
                &checked_cast(
                    &ticks,
                    &DataType::integer(true, form.primitive_width().unwrap_or(8)).to_arrow(),
                )?,
                form.clone(),
            )?
        }
        (_, Arrow::Date32) => retyped(&checked_cast(array, &Arrow::Int32)?, Arrow::Date32)?,
        (base, Arrow::Timestamp(unit, _)) => {
            let scale = if let DataType::DateTime64 { scale, .. } = base { *scale } else { 0 };
            retyped(&rescale(array, scale, scale_of(*unit))?, form.clone())?
        }
        (_, Arrow::Decimal128(precision, _)) => {
            // Parquet would cut a wide value down to the bytes that its precision needs.
            if (19..MAX_DECIMAL_PRECISION).contains(precision) {
                let fits = array.as_primitive::<Decimal128Type>().validate_decimal_precision(*precision);
                fits.map_err(|_| err!(DecimalOverflow, "A value has more digits than {data_type} allows"))?;
            }
            retyped(array, form.clone())?
        }
        _ => checked_cast(array, form)?,
    })
}
