//! Conversions to dates and times from numbers and from each other.

use hothouse_core::{DataType, ErrorCode, Result, TimeZone, ZoneCursor};
use hothouse_formats::text::MAX_TIME_OF_DAY;

use super::numbers::{is_plain_number, keeping_nulls, wrapping};
use super::{CastRequest, Conversion, Mode, power_of_ten};
use crate::columns::{converted, stored_as};
use crate::kernel::Cost;

const DAY: i64 = 86_400;
/// 0000-01-01 and 9999-12-31.
const FIRST_DAY: i64 = -719_528;
const LAST_DAY: i64 = 2_932_896;
const LAST_SECOND: i64 = (LAST_DAY + 1) * DAY - 1;

pub(super) fn plan(request: CastRequest) -> Result<Conversion> {
    let (from, to) = (&request.from, &request.to);
    let zone = from.time_zone().or(to.time_zone()).unwrap_or(request.context.time_zone);
    let unit = power_of_ten(from.scale().unwrap_or(0)) as i64;
    Ok(match (from, to) {
        (_, DataType::DateTime64 { scale, .. }) => return to_ticks(*scale, zone, request),
        (DataType::Date | DataType::Date32, DataType::Date | DataType::Date32) => wrapping(from, to),
        (DataType::DateTime(_), DataType::DateTime(_)) => Conversion::SAME,
        (DataType::DateTime(_), DataType::Date) => zoned(to, zone, |zone, time| local_day(zone, time).max(0)),
        (DataType::DateTime(_), _) => zoned(to, zone, local_day),
        (DataType::DateTime64 { .. }, DataType::DateTime(_)) => {
            zoned(to, zone, move |_, ticks| seconds(ticks, unit))
        }
        (DataType::DateTime64 { .. }, _) => {
            zoned(to, zone, move |zone, ticks| local_day(zone, seconds(ticks, unit)))
        }
        (DataType::Date, _) => zoned(to, zone, first_midnight),
        (DataType::Date32, _) => zoned(to, zone, midnight),
        _ if is_plain_number(from) => from_number(zone, request),
        _ => return Err(request.impossible()),
    })
}

/// Rounds down. The usual units are spelt out, so that they divide by multiplying.
#[inline]
fn seconds(ticks: i64, unit: i64) -> i64 {
    match unit {
        1000 => ticks.div_euclid(1000),
        1_000_000 => ticks.div_euclid(1_000_000),
        1_000_000_000 => ticks.div_euclid(1_000_000_000),
        _ => ticks.div_euclid(unit),
    }
}

#[inline]
pub fn local_day(zone: &mut ZoneCursor, unix_seconds: i64) -> i64 {
    zone.to_local(unix_seconds).div_euclid(DAY)
}

/// The first instant of a day, even where daylight saving skips its first hour.
#[inline]
pub fn midnight(zone: &mut ZoneCursor, day: i64) -> i64 {
    let wanted = day.saturating_mul(DAY);
    let instant = zone.to_unix(wanted);
    instant.saturating_add(wanted.saturating_sub(zone.to_local(instant)))
}

/// A `Date` never starts before 1970 in UTC: east of Greenwich its first day counts as its second.
fn first_midnight(zone: &mut ZoneCursor, day: i64) -> i64 {
    Some(midnight(zone, day)).filter(|instant| *instant >= 0).unwrap_or_else(|| midnight(zone, day + 1))
}

fn zoned(
    to: &DataType,
    zone: TimeZone,
    convert: impl Fn(&mut ZoneCursor, i64) -> i64 + Send + Sync + 'static,
) -> Conversion {
    let to = to.clone();
    Conversion::new(Cost::Cheap, move |values| {
        let mut zone = zone.cursor();
        let results = converted::<i64>(values)?.iter().map(|&value| convert(&mut zone, value)).collect();
        keeping_nulls(values, stored_as::<i64>(results, &to)?)
    })
}

/// A small number counts days if the target is a date. Any other counts seconds.
fn from_number(zone: TimeZone, request: CastRequest) -> Conversion {
    let to = request.to.clone();
    let (min, max) = match to {
        DataType::Date32 => (FIRST_DAY, LAST_SECOND),
        _ => (0, u32::MAX.into()),
    };
    let is_checked = request.mode != Mode::Plain;
    let refuses_infinity = to != DataType::Date32;
    let is_always_valid = !is_checked && !request.from.is_float();
    let mut in_range = CastRequest { to: DataType::Int64, ..request }.each(
        ErrorCode::CannotConvertType,
        move |value: f64| {
            let whole = if value.is_nan() { min } else { (value as i64).clamp(min, max) };
            let is_refused =
                (refuses_infinity && !value.is_finite()) || (is_checked && whole as f64 != value.trunc());
            (!is_refused).then_some(whole)
        },
    );
    if is_always_valid {
        in_range.cost = Cost::Cheap;
    }
    let max_days = match to {
        DataType::Date => u16::MAX.into(),
        DataType::Date32 => LAST_DAY,
        _ => i64::MAX,
    };
    in_range.then(zoned(&to, zone, move |zone, number| {
        if number <= max_days { number } else { local_day(zone, number).min(LAST_DAY) }
    }))
}

/// Saturates at the years 0 and 9999, or sooner if the ticks would overflow 64 bits at this scale.
fn to_ticks(scale: u8, zone: TimeZone, request: CastRequest) -> Result<Conversion> {
    let (from, unit) = (&request.from, power_of_ten(scale));
    let min = (i128::from(FIRST_DAY * DAY) * unit).max(i64::MIN.into());
    let max = (i128::from(LAST_SECOND + 1) * unit - 1).min(i64::MAX.into());
    let clamped = move |ticks: i128| Some(ticks.clamp(min, max) as i64);
    let old_scale = from.scale().unwrap_or(0);
    let to_seconds = match from {
        DataType::DateTime64 { .. } if old_scale == scale => return Ok(Conversion::SAME),
        DataType::Float32 | DataType::Float64 => {
            let is_single = *from == DataType::Float32;
            return Ok(request.each(ErrorCode::DecimalOverflow, move |value: f64| {
                let ticks =
                    if is_single { f64::from(value as f32 * unit as f32) } else { value * unit as f64 };
                clamped(ticks as i128).filter(|_| !value.is_nan())
            }));
        }
        DataType::Date => zoned(&DataType::Int64, zone, first_midnight),
        DataType::Date32 => zoned(&DataType::Int64, zone, midnight),
        _ if from.is_number() || from.is_date_time() => Conversion::SAME,
        _ => return Err(request.impossible()),
    };
    let factor = power_of_ten(scale.abs_diff(old_scale));
    let rescaled = request.each(ErrorCode::DecimalOverflow, move |units: i128| {
        clamped(if scale >= old_scale { units.saturating_mul(factor) } else { units / factor })
    });
    Ok(to_seconds.then(Conversion { cost: Cost::Cheap, ..rescaled }))
}

/// A number counts seconds, and a time gives what its clock shows.
pub(super) fn to_time_of_day(request: CastRequest) -> Result<Conversion> {
    let (from, to) = (&request.from, &request.to);
    let [old, new] = [from, to].map(|side| power_of_ten(side.scale().unwrap_or(0)));
    let max = i128::from(MAX_TIME_OF_DAY + 1) * new - 1;
    let clock = match from {
        _ if from.is_float() => {
            let ticks =
                move |value: f64| value.is_finite().then(|| ((value * new as f64) as i128).clamp(-max, max));
            return Ok(request.each(ErrorCode::CannotConvertType, ticks));
        }
        _ if from.is_date() => zoned(&DataType::Int64, TimeZone::UTC, |_, _| 0),
        _ if from.is_date_time() => {
            zoned(&DataType::Int64, request.context.zone_of(from), move |zone, ticks| {
                let unit = old as i64;
                zone.to_local(ticks.div_euclid(unit)).rem_euclid(DAY) * unit + ticks.rem_euclid(unit)
            })
        }
        _ if from.is_number() || from.is_time_of_day() => Conversion::SAME,
        _ => return Err(request.impossible()),
    };
    let rescaled = move |ticks: i128| Some(ticks.saturating_mul(new).div_euclid(old).clamp(-max, max));
    Ok(clock.then(request.each(ErrorCode::DecimalOverflow, rescaled)))
}

/// It counts from 1970.
pub(super) fn from_time_of_day(request: CastRequest) -> Result<Conversion> {
    let from = DataType::DateTime64 { scale: request.from.scale().unwrap_or(0), zone: None };
    Ok(wrapping(&request.from, &from).then(CastRequest { from, ..request }.plan()?))
}
