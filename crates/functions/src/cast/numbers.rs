//! Conversions to numbers, and to the other types that are stored as numbers and are not times.

use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use hothouse_core::{DataType, EnumType, Error, ErrorCode, IntervalKind, Result, bail};
use hothouse_formats::text::to_bfloat16;

use super::{CastRequest, Conversion, Mode};
use crate::columns::{Number, converted, fixed_strings, numbers, recast, stored_as, with_nulls};
use crate::kernel::Cost;

pub(super) fn plan(request: CastRequest) -> Result<Conversion> {
    let (from, to) = (&request.from, &request.to);
    let is_native = |side: &DataType| side.is_integer() || side.is_float();
    let is_plain = is_plain_number(from);
    match (from, to) {
        (_, DataType::Bool) if !from.is_composite() => Ok(to_bool(from)),
        (DataType::Enum8(old) | DataType::Enum16(old), DataType::Enum8(new) | DataType::Enum16(new)) => {
            check_members_stay(old, new)?;
            Ok(to_enum(request))
        }
        (_, DataType::Enum8(_) | DataType::Enum16(_)) if is_native(from) => Ok(to_enum(request)),
        (DataType::Interval(old), DataType::Interval(new)) => Ok(between_intervals(*old, *new, request)),
        (_, DataType::Decimal { .. }) if is_native(from) || from.scale().is_some() => Ok(to_decimal(request)),
        (_, _) if is_native(to) && from.scale().is_some() => Ok(from_decimal(request)),
        (_, _) if is_plain && (is_native(to) || matches!(to, DataType::Interval(_))) => Ok(native(request)),
        (DataType::IPv4, DataType::UInt32 | DataType::UInt64) => Ok(wrapping(from, to)),
        (_, DataType::IPv4) if from.is_unsigned_integer() => Ok(wrapping(from, to)),
        (DataType::IPv4, DataType::IPv6) => Ok(Conversion::new(Cost::Cheap, map_to_ipv6)),
        (DataType::IPv6, DataType::IPv4) => Ok(from_ipv6(request)),
        _ => Err(request.impossible()),
    }
}

/// Whether the stored number is the value, as far as conversions go.
pub(super) fn is_plain_number(data_type: &DataType) -> bool {
    data_type.is_integer()
        || data_type.is_float()
        || data_type.is_date()
        || data_type.as_enum().is_some()
        || matches!(data_type, DataType::DateTime(_) | DataType::Interval(_) | DataType::Time)
}

pub(super) fn to_half(request: CastRequest) -> Result<Conversion> {
    let cut = |values: &ArrayRef| {
        let halves = converted::<f32>(values)?.iter().copied().map(to_bfloat16).collect();
        keeping_nulls(values, numbers::<f32>(halves))
    };
    let mode = request.mode;
    let single = CastRequest { to: DataType::Float32, ..request.clone() }.plan()?;
    Ok(single.then(match mode {
        Mode::Plain => Conversion::new(Cost::Cheap, cut),
        _ => CastRequest { from: DataType::Float32, ..request }
            .each(ErrorCode::CannotConvertType, |value: f32| (value.to_bits() as u16 == 0).then_some(value)),
    }))
}

/// Saturates beyond 38.
#[inline]
pub fn power_of_ten(exponent: u8) -> i128 {
    10i128.saturating_pow(exponent.into())
}

/// The range of the integer type that stores `data_type`.
pub fn integer_range(data_type: &DataType) -> RangeInclusive<i128> {
    let form = data_type.to_arrow();
    let unused_bits = 128 - 8 * form.primitive_width().unwrap_or(16) as u32;
    if form.is_unsigned_integer() {
        0..=(u128::MAX >> unused_bits) as i128
    } else {
        i128::MIN >> unused_bits..=i128::MAX >> unused_bits
    }
}

/// The units that ClickHouse can store for a decimal. They may have more digits than its precision.
pub fn decimal_range(decimal: &DataType) -> RangeInclusive<i128> {
    let unused_bits = 128 - 8 * decimal.fixed_size().unwrap_or(16) as u32;
    i128::MIN >> unused_bits..=i128::MAX >> unused_bits
}

pub(super) fn wrapping(from: &DataType, to: &DataType) -> Conversion {
    if from.to_arrow() == to.to_arrow() {
        return Conversion::SAME;
    }
    let to = to.clone();
    Conversion::new(Cost::Cheap, move |values| recast(values, &to))
}

/// `result`, with the NULLs of `values`.
pub(super) fn keeping_nulls(values: &ArrayRef, result: ArrayRef) -> Result<ArrayRef> {
    values.nulls().map_or(Ok(result.clone()), |nulls| with_nulls(&result, nulls))
}

impl CastRequest {
    /// Converts by way of two working types. Where `convert` gives `None`, the row is error `code`.
    pub(super) fn each<F: Number, T: Number>(
        self,
        code: ErrorCode,
        convert: impl Fn(F) -> Option<T> + Send + Sync + 'static,
    ) -> Conversion {
        Conversion::new(Cost::Fallible, move |values| {
            let source = converted::<F>(values)?;
            let mut all_fit = true;
            let results = source.iter().map(|&value| {
                let result = convert(value);
                all_fit &= result.is_some();
                result.unwrap_or_default()
            });
            let result = keeping_nulls(values, stored_as(results.collect(), &self.to)?)?;
            if all_fit {
                return Ok(result);
            }
            let fits = BooleanBuffer::collect_bool(source.len(), |row| convert(source[row]).is_some());
            self.with_failures(values, &result, fits, code)
        })
    }

    pub(super) fn with_failures(
        &self,
        values: &ArrayRef,
        result: &ArrayRef,
        fits: BooleanBuffer,
        code: ErrorCode,
    ) -> Result<ArrayRef> {
        if self.mode == Mode::AccurateOrNull && code != ErrorCode::UnknownElementOfEnum {
            return with_nulls(result, &NullBuffer::new(fits));
        }
        let Some(row) = (!&fits).set_indices().find(|&row| values.is_valid(row)) else {
            return Ok(result.clone());
        };
        let shown = self.shown(&values.slice(row, 1));
        Err(Error::new(code, format!("Value {shown} of type {} does not fit type {}", self.from, self.to)))
    }
}

fn native(request: CastRequest) -> Conversion {
    let (from, to) = (&request.from, &request.to);
    let is_checked = request.mode != Mode::Plain && from.is_number();
    let (range, is_single) = (integer_range(to), *to == DataType::Float32);
    let narrowed = move |value: f64| if is_single { f64::from(value as f32) } else { value };
    let code = ErrorCode::CannotConvertType;
    match (from.is_float(), to.is_float(), is_checked) {
        (true, false, false) => request.each(code, |value: f64| value.is_finite().then_some(value)),
        (_, _, false) => wrapping(from, to),
        (true, true, true) => request
            .each(code, move |value: f64| (value.is_nan() || narrowed(value) == value).then_some(value)),
        (true, false, true) => request.each(code, move |value: f64| {
            Some(value as i128).filter(|whole| *whole as f64 == value && range.contains(whole))
        }),
        (false, true, true) => request.each(code, move |value: i128| {
            Some(narrowed(value as f64)).filter(|near| *near as i128 == value)
        }),
        (false, false, true) => {
            request.each(code, move |value: i128| range.contains(&value).then_some(value))
        }
    }
}

fn from_decimal(request: CastRequest) -> Conversion {
    let (unit, to) = (power_of_ten(request.from.scale().unwrap_or(0)), request.to.clone());
    if to.is_float() {
        return Conversion::new(Cost::Cheap, move |values| {
            let floats = converted::<f64>(values)?.iter().map(|units| units / unit as f64).collect();
            keeping_nulls(values, stored_as::<f64>(floats, &to)?)
        });
    }
    let range = integer_range(&to);
    request.each(ErrorCode::DecimalOverflow, move |units: i128| {
        Some(units / unit).filter(|whole| range.contains(whole))
    })
}

fn to_decimal(request: CastRequest) -> Conversion {
    let (old, new) = (request.from.scale().unwrap_or(0), request.to.scale().unwrap_or(0));
    let (range, factor) = (decimal_range(&request.to), power_of_ten(new.abs_diff(old)));
    if request.from.is_float() {
        let (is_single, limit) = (request.from == DataType::Float32, *range.end() as f64);
        return request.each(ErrorCode::DecimalOverflow, move |value: f64| {
            let units =
                if is_single { f64::from(value as f32 * factor as f32) } else { value * factor as f64 };
            (units > -limit - 1.0 && units < limit).then_some(units as i128)
        });
    }
    if request.from.is_decimal() && old == new && request.from.fixed_size() <= request.to.fixed_size() {
        return Conversion::SAME;
    }
    request.each(ErrorCode::DecimalOverflow, move |units: i128| {
        let units = if new >= old { units.checked_mul(factor)? } else { units / factor };
        range.contains(&units).then_some(units)
    })
}

fn to_bool(from: &DataType) -> Conversion {
    let is_bytes = matches!(from, DataType::Uuid | DataType::IPv6);
    Conversion::new(Cost::Cheap, move |values| {
        let truths: Vec<u8> = if is_bytes {
            let bytes = values.as_fixed_size_binary();
            (0..bytes.len()).map(|row| bytes.value(row).iter().any(|byte| *byte != 0).into()).collect()
        } else {
            converted::<f64>(values)?.iter().map(|number| (*number != 0.0).into()).collect()
        };
        keeping_nulls(values, numbers(truths))
    })
}

fn check_members_stay(old: &EnumType, new: &EnumType) -> Result<()> {
    for (name, number) in old.members() {
        if let Some(other) = new.number_of(name.as_bytes()).filter(|other| other != number) {
            bail!(
                CannotConvertType,
                "Enum conversion changes the value of '{name}' from {number} to {other}"
            );
        }
    }
    Ok(())
}

fn to_enum(request: CastRequest) -> Conversion {
    let to = request.to.clone();
    let mode = if request.mode == Mode::Plain { Mode::Accurate } else { request.mode };
    let storage = DataType::integer(true, to.fixed_size().unwrap_or(2));
    let in_range = native(CastRequest { to: storage.clone(), mode, ..request.clone() });
    in_range.then(
        CastRequest { from: storage, ..request }.each(ErrorCode::UnknownElementOfEnum, move |number: i16| {
            to.as_enum()?.name_of(number).map(|_| number)
        }),
    )
}

fn between_intervals(old: IntervalKind, new: IntervalKind, request: CastRequest) -> Conversion {
    const SECOND: i128 = 1_000_000_000;
    const MONTH: i128 = 2_629_746 * SECOND;
    /// In the order of the kinds; months and longer are averages.
    const NANOSECONDS: [i128; 11] = [
        1,
        1000,
        1_000_000,
        SECOND,
        60 * SECOND,
        3600 * SECOND,
        86_400 * SECOND,
        604_800 * SECOND,
        MONTH,
        3 * MONTH,
        12 * MONTH,
    ];
    let (old, new) = (NANOSECONDS[old as usize], NANOSECONDS[new as usize]);
    request.each(ErrorCode::DecimalOverflow, move |count: i128| i64::try_from(count * old / new).ok())
}

const MAPPED_PREFIX: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

fn map_to_ipv6(values: &ArrayRef) -> Result<ArrayRef> {
    let addresses = converted::<u32>(values)?;
    let mapped = fixed_strings(addresses.len(), 16, |row, bytes| {
        bytes[..12].copy_from_slice(&MAPPED_PREFIX);
        bytes[12..].copy_from_slice(&addresses[row].to_be_bytes());
        Ok(())
    });
    keeping_nulls(values, mapped?)
}

fn from_ipv6(request: CastRequest) -> Conversion {
    Conversion::new(Cost::Fallible, move |values| {
        let bytes = values.as_fixed_size_binary();
        let address =
            |row| Some(u32::from_be_bytes(bytes.value(row).strip_prefix(&MAPPED_PREFIX)?.try_into().ok()?));
        let result = numbers((0..bytes.len()).map(|row| address(row).unwrap_or(0)).collect());
        let fits = BooleanBuffer::collect_bool(bytes.len(), |row| address(row).is_some());
        request.with_failures(values, &keeping_nulls(values, result)?, fits, ErrorCode::CannotConvertType)
    })
}
