//! Foreign arrays into our forms.

use std::sync::Arc;

use arrow::array::{
    AnyDictionaryArray, Array, ArrayRef, AsArray, GenericListViewArray, OffsetSizeTrait, StructArray,
    UInt64Array, make_array, new_null_array,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType as Arrow, Fields};
use hothouse_core::copies::reserve_rows;
use hothouse_core::{DataType, Result, TupleType, bail, column};

use super::convert::{checked_cast, convert, fill_nulls, from_little_endian, rescale};
use super::infer::scalar_type;
use super::shredding::{join_path, reassemble};
use super::{reached, retyped, scale_of};
use crate::FormatOptions;
use crate::text::to_strings;

/// A column of type `wanted`. Where that has no NULL, a NULL becomes the default value, or is refused if
/// `input_format_null_as_default` is off; so ask for a `Nullable` type to import statistics.
pub fn import(array: &ArrayRef, wanted: &DataType, options: &FormatOptions) -> Result<ArrayRef> {
    // Some Arrow layouts can declare any number of rows without holding any bytes.
    let form = wanted.to_arrow();
    if *array.data_type() != form {
        reserve_rows(&form, array.len())?;
    }
    match (array.data_type(), wanted.base()) {
        (Arrow::Null, DataType::Tuple(tuple)) if tuple.elements.is_empty() => {
            column::defaults(wanted, array.len())
        }
        (Arrow::Null, _) => fill_nulls(new_null_array(&form, array.len()), wanted, options),
        (Arrow::Dictionary(..), _) => import_dictionary(array.as_any_dictionary(), wanted, options),
        (Arrow::Struct(_), DataType::Tuple(tuple)) => fill_nulls(
            import_tuple(array.as_struct(), tuple, wanted.is_nullable(), options)?,
            wanted,
            options,
        ),
        (Arrow::Struct(_), DataType::Json(json)) if options.is_stored => {
            reassemble(array.as_struct(), json, &|field, wanted| {
                import(&masked(field, array.nulls())?, wanted, options)
            })
        }
        (Arrow::Struct(_), DataType::Dynamic { .. }) if options.is_stored => {
            join_path(array.as_struct(), &|field, wanted| import(field, wanted, options))
        }
        (Arrow::Time32(unit) | Arrow::Time64(unit), base) if base.is_time_of_day() => {
            let plain = DataType::integer(true, array.data_type().primitive_width().unwrap_or(8));
            let ticks =
                rescale(&retyped(array, plain.to_arrow())?, scale_of(*unit), base.scale().unwrap_or(0))?;
            convert(&ticks, &DataType::Int64, wanted, options)
        }
        // Iceberg's times of day.
        (Arrow::Time64(_), DataType::Int64) => {
            convert(&retyped(array, Arrow::Int64)?, &DataType::Int64, wanted, options)
        }
        (form, base) if form.is_nested() => match base.element() {
            Some(element) => import_list(array, &element, options),
            None if base.is_dynamic() || base.is_json() => {
                bail!(NotImplemented, "Reading the Arrow type {form} as {wanted} is not supported")
            }
            None => bail!(TypeMismatch, "Cannot read the Arrow type {form} as {wanted}"),
        },
        _ => {
            let (array, natural) = natural_form(array)?;
            convert(&array, &natural, wanted, options)
        }
    }
}

/// Whether importing keeps the order of values, so that a minimum and a maximum stay bounds.
pub fn preserves_order(form: &Arrow, wanted: &DataType) -> bool {
    let (Ok(natural), wanted) = (scalar_type(form), wanted.base()) else { return false };
    match natural {
        _ if matches!(form, Arrow::Time32(_) | Arrow::Time64(_)) => false,
        _ if natural == *wanted => true,
        DataType::FixedString(16) => matches!(wanted, DataType::IPv6 | DataType::Uuid),
        DataType::Date32 => wanted.is_date(),
        _ if natural.is_date_time() => wanted.is_date_time(),
        _ if natural.is_integer() && wanted.to_arrow().is_integer() => *wanted != DataType::Bool,
        _ => natural.is_number() && wanted.is_number() && *wanted != DataType::Bool,
    }
}

/// The array in the form of the type that suits it best.
fn natural_form(array: &ArrayRef) -> Result<(ArrayRef, DataType)> {
    let natural = match array.data_type() {
        Arrow::Date64 => DataType::DateTime64 { scale: 3, zone: None },
        form => scalar_type(form)?,
    };
    let form = natural.to_arrow();
    if *array.data_type() != form {
        reserve_rows(&form, array.len())?;
    }
    let array = match *array.data_type() {
        Arrow::Decimal256(..) if natural.is_wide() => from_little_endian(array, &natural)?,
        Arrow::Utf8View => Arc::new(array.as_string_view().clone().to_binary_view()),
        Arrow::Utf8 => cast(&retyped(array, Arrow::Binary)?, &form)?,
        Arrow::LargeUtf8 => cast(&retyped(array, Arrow::LargeBinary)?, &form)?,
        Arrow::Time32(unit) | Arrow::Time64(unit) => match checked_cast(array, &Arrow::Utf8) {
            Ok(texts) => return natural_form(&texts),
            // ClickHouse writes times beyond one day.
            Err(_) => {
                let (time, options) = (DataType::Time64 { scale: scale_of(unit) }, &FormatOptions::default());
                to_strings(&time, &import(array, &time, options)?, options)
            }
        },
        Arrow::Date32 | Arrow::Date64 | Arrow::Timestamp(..) | Arrow::Duration(_) | Arrow::Decimal128(..) => {
            retyped(array, form)?
        }
        _ => checked_cast(array, &form)?,
    };
    Ok((array, natural))
}

/// The values take our forms before they are copied, since only those have a known cost.
fn import_dictionary(
    array: &dyn AnyDictionaryArray,
    wanted: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    reserve_rows(&Arrow::UInt64, array.len())?;
    let (values, keys) = (array.values(), checked_cast(&make_array(array.keys().to_data()), &Arrow::UInt64)?);
    if values.data_type().is_nested() || values.data_type().is_null() {
        return fill_nulls(
            column::pick(&import(values, wanted, options)?, keys.as_primitive())?,
            wanted,
            options,
        );
    }
    // A dictionary value that no row uses must not cause an error.
    let (values, natural) = natural_form(values)?;
    convert(&column::pick(&values, keys.as_primitive())?, &natural, wanted, options)
}

/// Such lists may share their elements.
fn import_list_view<O: OffsetSizeTrait>(
    array: &GenericListViewArray<O>,
    element: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    let length = |row| if array.is_valid(row) { array.value_size(row).as_usize() } else { 0 };
    let offsets = column::offsets((0..array.len()).map(length))?;
    reserve_rows(&Arrow::UInt64, offsets[array.len()] as usize)?;
    let positions =
        (0..array.len()).flat_map(|row| (array.value_offset(row).as_usize() as u64..).take(length(row)));
    let elements = import(array.values(), element, options)?;
    column::list(offsets, column::pick(&elements, &UInt64Array::from_iter_values(positions))?)
}

/// A list that is NULL is read as an empty one.
fn import_list(array: &ArrayRef, element: &DataType, options: &FormatOptions) -> Result<ArrayRef> {
    let (offsets, elements) = match array.data_type() {
        Arrow::List(_) => reached(array.as_list::<i32>().offsets(), array.as_list::<i32>().values())?,
        Arrow::LargeList(_) => reached(array.as_list::<i64>().offsets(), array.as_list::<i64>().values())?,
        Arrow::Map(..) => {
            let pairs: ArrayRef = Arc::new(array.as_map().entries().clone());
            reached(array.as_map().offsets(), &pairs)?
        }
        Arrow::ListView(_) => return import_list_view(array.as_list_view::<i32>(), element, options),
        Arrow::LargeListView(_) => return import_list_view(array.as_list_view::<i64>(), element, options),
        Arrow::FixedSizeList(field, _) => {
            return import_list(&checked_cast(array, &Arrow::List(field.clone()))?, element, options);
        }
        form => bail!(TypeMismatch, "Cannot read the Arrow type {form} as an array"),
    };
    let Some(nulls) = array.nulls().filter(|nulls| offsets.has_non_empty_nulls(Some(nulls))) else {
        return column::list(offsets, import(&elements, element, options)?);
    };
    reserve_rows(&Arrow::Int32, elements.len())?;
    let kept = nulls.valid_indices().flat_map(|row| offsets[row]..offsets[row + 1]);
    let elements = take(&elements, &arrow::array::Int32Array::from_iter_values(kept), None)?;
    let lengths = offsets.lengths().zip(nulls).map(|(length, is_valid)| if is_valid { length } else { 0 });
    column::list(column::offsets(lengths)?, import(&elements, element, options)?)
}

/// For each element of a tuple, the position of the field that it is read from: by name where any name matches, and
/// otherwise by position.
pub fn tuple_sources(fields: &Fields, tuple: &TupleType) -> Result<Vec<Option<usize>>> {
    let by_name = |name: &String| {
        let loosely = || fields.iter().position(|field| field.name().eq_ignore_ascii_case(name));
        fields.iter().position(|field| field.name() == name).or_else(loosely)
    };
    let sources: Vec<_> = match &tuple.names {
        Some(names) if names.iter().any(|name| by_name(name).is_some()) => {
            names.iter().map(by_name).collect()
        }
        _ => (0..fields.len()).map(Some).collect(),
    };
    if sources.len() != tuple.elements.len() {
        bail!(TypeMismatch, "Cannot read {} fields as a tuple of {}", sources.len(), tuple.elements.len());
    }
    Ok(sources)
}

fn import_tuple(
    array: &StructArray,
    tuple: &TupleType,
    is_nullable: bool,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    let sources = tuple_sources(array.fields(), tuple)?;
    let element = |(source, wanted): (Option<usize>, &DataType)| match source {
        Some(source) => import(&masked(array.column(source), array.nulls())?, wanted, options),
        None => column::defaults(wanted, array.len()),
    };
    let elements = sources.into_iter().zip(&tuple.elements).map(element).collect::<Result<_>>()?;
    column::tuple(elements, array.nulls().filter(|_| is_nullable).cloned(), array.len())
}

/// The fields of a NULL struct hold arbitrary values, so they are set to NULL too.
fn masked(field: &ArrayRef, parent: Option<&NullBuffer>) -> Result<ArrayRef> {
    if parent.is_none_or(|nulls| nulls.null_count() == 0) || field.data_type().is_null() {
        return Ok(field.clone());
    }
    let data = field.to_data().into_builder().nulls(NullBuffer::union(field.nulls(), parent));
    Ok(make_array(data.build()?))
}
