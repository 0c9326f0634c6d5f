//! Converts input of one type to the type of the column that receives it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Scalar};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType as Arrow, Float32Type, Int16Type, Int64Type};
use hothouse_core::copies::reserve_rows;
use hothouse_core::{DataType, Result, bail, column, err, memory};

use super::reached;
use crate::FormatOptions;
use crate::binary::pack;
use crate::text::{ColumnBuilder, ColumnWriter, fixed_column, to_bfloat16};

/// Unlike a cast, this refuses a value that `to` cannot hold, and reads NULL as the default value where
/// `to` has no NULL.
pub fn convert(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    if from != to {
        reserve_rows(&to.to_arrow(), array.len())?;
    }
    let converted = match (from.base(), to.base()) {
        (from, to) if from == to => array.clone(),
        (DataType::Nothing, _) => arrow::array::new_null_array(&to.to_arrow(), array.len()),
        (_, to)
            if options.is_stored
                && (to.is_wide() || to.is_dynamic())
                && *array.data_type() == to.to_arrow() =>
        {
            array.clone()
        }
        (DataType::FixedString(length), to) if to.is_wide() && to.fixed_size() == Some(*length) => {
            from_little_endian(array, to)?
        }
        (own, base) if base.is_dynamic() => {
            pack(array, from, base).or_else(|_| through_text(array, own, base, options))?
        }
        (DataType::AggregateFunction(from), DataType::AggregateFunction(to))
            if from.representation == to.representation =>
        {
            array.clone()
        }
        (DataType::String, DataType::AggregateFunction(states)) => {
            let array = fill_nulls(array.clone(), to, options)?;
            return if options.is_stored { Ok(array) } else { states.format.check(&array).map(|()| array) };
        }
        (from, to @ DataType::AggregateFunction(_)) => bail!(CannotConvertType, "Cannot read {from} as {to}"),
        (DataType::Tuple(from), DataType::Tuple(to)) if from.elements.len() == to.elements.len() => {
            let types = from.elements.iter().zip(&to.elements);
            let elements = array.as_struct().columns().iter().zip(types);
            let elements = elements.map(|(element, (from, to))| convert(element, from, to, options));
            column::tuple(elements.collect::<Result<_>>()?, array.nulls().cloned(), array.len())?
        }
        (from, to) => match (from.element(), to.element()) {
            (Some(from), Some(to)) => {
                let list = array.as_list::<i32>();
                let (offsets, elements) = reached(list.offsets(), list.values())?;
                column::list(offsets, convert(&elements, &from, &to, options)?)?
            }
            _ => convert_scalars(array, from, to, options)?,
        },
    };
    fill_nulls(converted, to, options)
}

fn convert_scalars(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    let form = to.to_arrow();
    let is_whole = form.is_integer() && *to != DataType::Bool;
    let converted = match (from, to) {
        (DataType::FixedString(16), DataType::Uuid | DataType::IPv6) => return Ok(array.clone()),
        (DataType::Uuid | DataType::IPv6, DataType::FixedString(16)) => return Ok(array.clone()),
        (DataType::Decimal { scale: a, precision: p }, DataType::Decimal { scale: b, precision: q })
            if a == b && (p <= q || from.fixed_size() == to.fixed_size()) =>
        {
            return Ok(array.clone());
        }
        (_, DataType::BFloat16) if from.is_integer() || from.is_float() => {
            checked_cast(array, &form).map(|floats| {
                Arc::new(floats.as_primitive::<Float32Type>().unary::<_, Float32Type>(to_bfloat16)) as _
            })
        }
        (_, DataType::Bool) if from.is_number() => {
            checked_cast(&checked_cast(array, &Arrow::Boolean)?, &Arrow::UInt8)
        }
        _ if from.is_date_time() && (to.is_date_time() || to.is_integer()) => {
            checked_cast(&rescale(array, from.scale().unwrap_or(0), to.scale().unwrap_or(0))?, &form)
        }
        _ if from.is_date() && (to.is_date() || to.is_integer()) => checked_cast(array, &form),
        _ if from.is_integer() && is_whole => checked_cast(array, &form),
        _ if (from.is_number() || from.to_arrow().is_integer()) && (to.is_integer() || to.is_float()) => {
            checked_cast(array, &form)
        }
        _ => return through_text(array, from, to, options),
    };
    let converted = converted
        .map_err(|_| err!(CannotConvertType, "A value of type {from} is outside the range of {to}"))?;
    check_enum(&converted, to)?;
    Ok(converted)
}

/// Values of a fixed size, as the wide numbers of that size whose bytes they are.
pub(super) fn from_little_endian(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let (data, size) = (array.to_data(), to.fixed_size().unwrap_or(0));
    let mut bytes = data.buffers()[0][data.offset() * size..][..array.len() * size].to_vec();
    to.wide_form().inspect(|form| form.make_stored(&mut bytes));
    fixed_column(to.to_arrow(), bytes.into(), array.len(), array.nulls().cloned())
}

/// Ticks of one scale as `Int64` ticks of another, rounded down.
pub(super) fn rescale(array: &ArrayRef, from: u8, to: u8) -> Result<ArrayRef> {
    let array = checked_cast(array, &Arrow::Int64)?;
    let ticks = array.as_primitive::<Int64Type>();
    let factor = 10i64.pow(from.abs_diff(to).into());
    Ok(match from.cmp(&to) {
        std::cmp::Ordering::Equal => array,
        // A constant divisor compiles to a multiplication, and DateTime is read from milliseconds.
        std::cmp::Ordering::Greater if factor == 1000 => {
            Arc::new(ticks.unary::<_, Int64Type>(|tick| tick.div_euclid(1000)))
        }
        std::cmp::Ordering::Greater => Arc::new(ticks.unary::<_, Int64Type>(|tick| tick.div_euclid(factor))),
        std::cmp::Ordering::Less => Arc::new(ticks.try_unary::<_, Int64Type, _>(|tick| {
            tick.checked_mul(factor)
                .ok_or_else(|| err!(DecimalOverflow, "A time does not fit in {to} digits of a second"))
        })?),
    })
}

fn through_text(
    array: &ArrayRef,
    from: &DataType,
    to: &DataType,
    options: &FormatOptions,
) -> Result<ArrayRef> {
    // Strings that share their bytes would each get a copy.
    memory::reserve(
        array.as_binary_view_opt().map_or(0, |strings| strings.total_buffer_bytes_used() as u64),
    )?;
    let mut writer = ColumnWriter::new(from, array, options);
    let mut builder = ColumnBuilder::new(&to.nullable(), options);
    for row in 0..array.len() {
        if writer.is_null(row) {
            builder.push_default();
        } else if from.is_number() && to.is_date_time() {
            builder.parse_bare(writer.raw_text(row))?;
        } else if from.is_date_time() && to.is_date() {
            builder.parse(
                writer.raw_text(row).split(|&byte| byte == b' ' || byte == b'T').next().unwrap_or_default(),
            )?;
        } else {
            builder.parse(writer.raw_text(row))?;
        }
    }
    builder.finish()
}

pub(super) fn checked_cast(array: &ArrayRef, form: &Arrow) -> Result<ArrayRef> {
    cast_with_options(array, form, &CastOptions { safe: false, ..CastOptions::default() })
        .map_err(|error| err!(CannotConvertType, "{error}"))
}

/// Fails if the type is an enum and a number is none of its members.
pub(crate) fn check_enum(array: &ArrayRef, data_type: &DataType) -> Result<()> {
    let Some(members) = data_type.base().as_enum() else { return Ok(()) };
    let numbers = checked_cast(array, &Arrow::Int16)?;
    match numbers
        .as_primitive::<Int16Type>()
        .iter()
        .flatten()
        .find(|&number| members.name_of(number).is_none())
    {
        Some(number) => {
            bail!(UnknownElementOfEnum, "Unexpected value {number} in a column of type {data_type}")
        }
        None => Ok(()),
    }
}

pub(super) fn fill_nulls(array: ArrayRef, wanted: &DataType, options: &FormatOptions) -> Result<ArrayRef> {
    let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0 && !wanted.is_nullable()) else {
        return Ok(array);
    };
    if !options.settings.input_format_null_as_default {
        bail!(CannotInsertNullInOrdinaryColumn, "NULL is not a value of type {wanted}");
    }
    let is_valid = BooleanArray::new(nulls.inner().clone(), None);
    Ok(zip(&is_valid, &array, &Scalar::new(column::defaults(wanted, 1)?))?)
}
