//! Dates and times from their parts.

use std::ops::RangeInclusive;

use hothouse_core::{DataType, Result, ZoneCursor};
use hothouse_functions::columns::{Input, Numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{rescaled, saturated, scale_argument, ticks_per_second};
use crate::calendar::{DAY, Date, HOUR, LAST_YEAR, MINUTE};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("makeDate", (2, 3), "A Date from a year, month and day, or a year and its day.", |call| {
        make_date(call, DataType::Date, 0..=u16::MAX.into())
    })
    .case_insensitive(),
    Function::new(
        "makeDate32",
        (2, 3),
        "A Date32 from a year, month and day, or a year and its day.",
        |call| make_date(call, DataType::Date32, i64::MIN..=i64::MAX),
    )
    .case_insensitive(),
    Function::new("makeDateTime", (6, 7), "A DateTime from its six parts.", |call| {
        make_time(call, DataType::DateTime(call.zone_argument(6)?), 6)
    })
    .case_insensitive(),
    Function::new("makeDateTime64", (6, 9), "A DateTime64 from its six parts and a fraction.", |call| {
        let result = DataType::DateTime64 { scale: scale_argument(call, 7)?, zone: call.zone_argument(8)? };
        make_time(call, result, call.count().min(7))
    })
    .case_insensitive(),
    Function::new("YYYYMMDDToDate", (1, 1), "A Date from its digits.", |call| {
        from_digits(call, "makeDate", 3)
    })
    .case_insensitive(),
    Function::new("YYYYMMDDToDate32", (1, 1), "A Date32 from its digits.", |call| {
        from_digits(call, "makeDate32", 3)
    })
    .case_insensitive(),
    Function::new("YYYYMMDDhhmmssToDateTime", (1, 2), "A DateTime from its digits.", |call| {
        from_digits(call, "makeDateTime", 6)
    })
    .case_insensitive(),
];

fn float_arguments(call: &Call, count: usize) -> Result<Vec<TypedExpr>> {
    (0..count)
        .map(|index| call.expect_number(index).and_then(|_| call.cast(index, &DataType::Float64)))
        .collect()
}

fn float_columns(input: &Input) -> Result<Vec<Numbers<f64>>> {
    (0..input.columns().len()).map(|index| input.numbers(index)).collect()
}

fn within(value: f64, min: i64, max: i64) -> Option<i64> {
    (min as f64..=max as f64).contains(&value).then_some(value as i64)
}

fn date(parts: &[Numbers<f64>], row: usize) -> Option<i64> {
    let year = within(parts[0].get(row), 0, LAST_YEAR)?;
    if parts.len() == 2 {
        let days = Date::new(year, 1, within(parts[1].get(row), 1, 366)?).days();
        return (days < Date::new(year + 1, 1, 1).days()).then_some(days);
    }
    Some(Date::new(year, within(parts[1].get(row), 1, 12)?, within(parts[2].get(row), 1, 31)?).days())
}

/// Parts that make no date of the type give 1970-01-01.
fn make_date(call: &Call, result: DataType, range: RangeInclusive<i64>) -> Result<TypedExpr> {
    let kernel = Kernel::new(result.clone(), move |input| {
        let parts = float_columns(input)?;
        let days =
            (0..input.rows()).map(|row| date(&parts, row).filter(|days| range.contains(days)).unwrap_or(0));
        Ok(saturated(days.collect(), &result))
    });
    call.apply(kernel, float_arguments(call, call.count())?)
}

/// `None` if the parts make no time from 1900 on, and `i64::MAX` after 2299.
fn seconds(parts: &[Numbers<f64>], row: usize, zone: &mut ZoneCursor) -> Option<i64> {
    let part = |index: usize, min, max| within(parts[index].get(row), min, max);
    let (year, month, day) =
        (within(parts[0].get(row).clamp(0.0, 2300.0), 1900, 2300)?, part(1, 1, 12)?, part(2, 1, 31)?);
    let time = part(3, 0, 99)? * HOUR + part(4, 0, 99)? * MINUTE + part(5, 0, 99)?;
    Some(if year > 2299 { i64::MAX } else { zone.to_unix(Date::new(year, month, day).days() * DAY + time) })
}

fn make_time(call: &Call, result: DataType, count: usize) -> Result<TypedExpr> {
    let zone = call.context.zone_of(&result);
    let scale = if let DataType::DateTime64 { scale, .. } = result { scale } else { 0 };
    let kernel = Kernel::new(result.clone(), move |input| {
        let (parts, mut zone) = (float_columns(input)?, zone.cursor());
        let [first, end] = [1900, 2300].map(|year| zone.to_unix(Date::new(year, 1, 1).days() * DAY));
        let max_ticks = ticks_per_second(scale) - 1;
        let ticks = |row| {
            let fraction = parts.get(6).map_or(0.0, |fractions| fractions.get(row));
            match seconds(&parts, row, &mut zone).filter(|_| !fraction.is_nan()) {
                None => rescaled(first, 0, scale),
                Some(i64::MAX) => Ok(rescaled(end - 1, 0, scale)? + max_ticks),
                Some(seconds) => {
                    Ok(rescaled(seconds, 0, scale)?.wrapping_add((fraction as i64).clamp(0, max_ticks)))
                }
            }
        };
        Ok(saturated((0..input.rows()).map(ticks).collect::<Result<_>>()?, &result))
    });
    call.apply(kernel, float_arguments(call, count)?)
}

/// Splits a number into a year and pairs of digits, `count` parts in all, for the function `make`.
fn from_digits(call: &Call, make: &str, count: u32) -> Result<TypedExpr> {
    call.expect_number(0)?;
    let part = |place: u32| {
        let shifted = call
            .call("intDiv", vec![call.cast(0, &DataType::Int64)?, TypedExpr::literal(100i64.pow(place))?])?;
        if place + 1 == count {
            Ok(shifted)
        } else {
            call.call("modulo", vec![shifted, TypedExpr::literal(100u8)?])
        }
    };
    let zone = call.arguments[1..].iter().cloned().map(Ok);
    call.call(make, (0..count).rev().map(part).chain(zone).collect::<Result<_>>()?)
}
