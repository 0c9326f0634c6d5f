//! The start of the hour, day, month or other interval that a date or a time is in.

use hothouse_core::IntervalKind::{self, Day, Hour, Microsecond, Millisecond, Minute, Month, Nanosecond};
use hothouse_core::IntervalKind::{Quarter, Second, Week, Year};
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::{Input, converted, reserve_result};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

use crate::argument::{Moment, Reader, rescaled, saturated, scale_of, ticks_per_second};
use crate::calendar::{DAY, Date, HOUR, MINUTE, WeekMode};
use crate::parts::mode_argument;
use crate::shift::ShiftUnit;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("toStartOfYear", (1, 2), "The first day of the year.", |call| to_date(call, Year)),
    Function::new("toStartOfQuarter", (1, 2), "The first day of the quarter.", |call| to_date(call, Quarter)),
    Function::new("toStartOfMonth", (1, 2), "The first day of the month.", |call| to_date(call, Month)),
    Function::new("toMonday", (1, 2), "The Monday of the week.", |call| to_date(call, Week)),
    Function::new("toStartOfISOYear", (1, 2), "The first day of the ISO year.", |call| {
        let last = if is_extended(call, &date_source(call, 1)?) { i64::MAX } else { u16::MAX.into() };
        other_day(call, 1, move |days| {
            WeekMode::ISO.start_of_year(WeekMode::ISO.year_and_week(days.min(last)).0)
        })
    }),
    Function::new("toLastDayOfMonth", (1, 2), "The last day of the month.", |call| {
        other_day(call, 1, |days| days + Date::of(days).days_in_month() - Date::of(days).day)
    })
    .aliases(&["LAST_DAY", "LAST_DAY_OF_MONTH"]),
    Function::new("toStartOfWeek", (1, 3), "The Sunday of the week, or in an odd mode the Monday.", |call| {
        let mode = WeekMode::new(mode_argument(call)?);
        other_day(call, 2, move |days| mode.start_of_week(days))
    }),
    Function::new(
        "toLastDayOfWeek",
        (1, 3),
        "The Saturday of the week, or in an odd mode the Sunday.",
        |call| {
            let mode = WeekMode::new(mode_argument(call)?);
            other_day(call, 2, move |days| mode.start_of_week(days) + 6)
        },
    ),
    Function::new("toStartOfDay", (1, 2), "Midnight of the day.", |call| {
        let moment = Moment::of(call, 0, 1)?;
        lower(call, 0, time_result(call, &moment), moment, Bucket::Midnight)
    }),
    Function::new("toStartOfHour", (1, 2), "The start of the hour.", |call| {
        to_time(call, Bucket::SinceMidnight(HOUR))
    }),
    Function::new("timeSlot", (1, 2), "The start of the half hour.", |call| {
        to_time(call, Bucket::Seconds(30 * MINUTE))
    }),
    Function::new(
        "timeSlots",
        (2, 3),
        "The starts of the half hours, or other slots, that a span of seconds touches.",
        time_slots,
    ),
    Function::new("toStartOfFifteenMinutes", (1, 2), "The start of the quarter hour.", |call| {
        to_time(call, Bucket::Seconds(15 * MINUTE))
    }),
    Function::new("toStartOfTenMinutes", (1, 2), "The start of the ten minutes.", |call| {
        to_time(call, Bucket::Seconds(10 * MINUTE))
    }),
    Function::new("toStartOfFiveMinutes", (1, 2), "The start of the five minutes.", |call| {
        to_time(call, Bucket::Seconds(5 * MINUTE))
    })
    .aliases(&["toStartOfFiveMinute"]),
    Function::new("toStartOfMinute", (1, 2), "The start of the minute.", |call| {
        to_time(call, Bucket::Seconds(MINUTE))
    }),
    Function::new("toStartOfSecond", (1, 2), "The start of the second.", |call| to_fraction(call, Second)),
    Function::new("toStartOfMillisecond", (1, 2), "The start of the millisecond.", |call| {
        to_fraction(call, Millisecond)
    }),
    Function::new("toStartOfMicrosecond", (1, 2), "The start of the microsecond.", |call| {
        to_fraction(call, Microsecond)
    }),
    Function::new("toStartOfNanosecond", (1, 2), "The start of the nanosecond.", |call| {
        to_fraction(call, Nanosecond)
    }),
    Function::new("toStartOfInterval", (2, 4), "The start of an interval of any length.", to_interval)
        .aliases(&["time_bucket", "date_bin"]),
    Function::new("dateTrunc", (2, 3), "The start of the unit that the first argument names.", date_trunc)
        .aliases(&["DATE_TRUNC"]),
];

fn time_slots(call: &Call) -> Result<TypedExpr> {
    let mut arguments = call.arguments[..2].to_vec();
    let (element, size) = if let DataType::DateTime64 { zone, .. } = *call.data_type(0) {
        (1..call.count())
            .try_for_each(|index| call.expect(index, DataType::is_decimal, "a decimal").map(drop))?;
        let scale = call.types().iter().filter_map(DataType::scale).max().unwrap_or(0).min(9);
        let (element, ticks) =
            (DataType::DateTime64 { scale, zone }, DataType::Decimal { precision: 18, scale });
        arguments = vec![call.cast(0, &element)?, call.cast(1, &ticks)?];
        let size = match (call.count() == 3)
            .then(|| call.constant(2).and_then(|_| call.cast(2, &ticks)))
            .transpose()?
            .and_then(|own| own.value())
        {
            Some(hothouse_core::Value::Decimal { units, .. }) => units as i64,
            _ => 30 * MINUTE * 10i64.pow(scale.into()),
        };
        (element, size)
    } else {
        let element = call.expect(0, |found| matches!(found, DataType::DateTime(_)), "a DateTime")?.clone();
        call.expect(1, |found| *found == DataType::UInt32, "a UInt32")?;
        (
            element,
            if call.count() == 3 {
                call.constant_integer(2)?.min(u32::MAX.into()) as i64
            } else {
                30 * MINUTE
            },
        )
    };
    if size <= 0 {
        bail!(IllegalColumn, "The size of the slots of timeSlots must be greater than zero");
    }
    let kernel = Kernel::new(DataType::array(element.clone()), move |input| {
        let (starts, durations) = (input.numbers::<i64>(0)?, input.numbers::<i64>(1)?);
        let slots = |row| {
            starts.get(row) / size
                ..(starts.get(row).saturating_add(durations.get(row).max(0)) / size).saturating_add(1)
        };
        let lengths = || (0..input.rows()).map(slots).map(|slots| (slots.end - slots.start) as usize);
        reserve_result(lengths().map(|length| length as u128).sum(), size_of::<i64>())?;
        let times = (0..input.rows()).flat_map(slots).map(|slot| slot * size);
        column::list(column::offsets(lengths())?, saturated(times.collect(), &element))
    });
    call.apply(kernel.costing(Cost::Fallible), arguments)
}

/// A way to cut time into intervals.
#[derive(Clone, Copy)]
enum Bucket {
    /// Ticks at a scale of the result's or finer, counted from 1970.
    Ticks {
        length: i64,
        scale: u8,
    },
    /// Counted from 1970 in UTC.
    Seconds(i64),
    /// Seconds that pass from each midnight.
    SinceMidnight(i64),
    /// Counted on the wall clock from each midnight.
    Hours(i64),
    /// A day; for the first hours of 1970, which a `DateTime` cannot start, the next one.
    Midnight,
    Days(i64),
    Weeks(i64),
    Months(i64),
    Years(i64),
    /// Steps from a stored value of the argument's type.
    From {
        origin: i64,
        step: ShiftUnit,
    },
}

fn floor_to(value: i64, length: i64) -> i64 {
    value.saturating_sub(value.rem_euclid(length))
}

const YEAR_1900: i64 = Date::new(1900, 1, 1).days();

/// In ClickHouse no interval reaches across the start of 1900, which is `first` in the value's unit.
fn floor_from_1900(value: i64, length: i64, first: i64) -> i64 {
    floor_to(value, length).max(if value < first { i64::MIN } else { first })
}

impl Bucket {
    fn new(unit: IntervalKind, count: i64, scale: u8) -> Self {
        match unit {
            Nanosecond | Microsecond | Millisecond => {
                let scale = scale.max(scale_of(unit));
                Self::Ticks { length: count.saturating_mul(ticks_per_second(scale - scale_of(unit))), scale }
            }
            Second => Self::Seconds(count),
            Minute => Self::Seconds(count * MINUTE),
            Hour if count == 1 => Self::SinceMidnight(HOUR),
            Hour => Self::Hours(count.min(24)),
            Day => Self::Days(count),
            Week => Self::Weeks(count),
            Month => Self::Months(count),
            Quarter => Self::Months(count * 3),
            Year => Self::Years(count),
        }
    }

    fn first_day(self, days: i64) -> i64 {
        const FIRST_MONDAY: i64 = 4;
        const JANUARY_1900: i64 = 1900 * 12;
        match self {
            Self::Days(count) => floor_from_1900(days, count, YEAR_1900),
            Self::Weeks(count) => floor_to(days - FIRST_MONDAY, count * 7) + FIRST_MONDAY,
            Self::Months(count) => {
                Date::of_month(floor_to(Date::of(days).months() - JANUARY_1900, count) + JANUARY_1900).days()
            }
            Self::Years(count) => Date::new(floor_from_1900(Date::of(days).year, count, 1900), 1, 1).days(),
            _ => days,
        }
    }
}

struct Truncation {
    moment: Moment,
    bucket: Bucket,
    result: DataType,
    /// The scale of the result.
    scale: u8,
}

/// Rows are taken in runs of this many, and a run within one interval is computed once.
const RUN: usize = 64;

impl Truncation {
    fn column(&self, input: &Input) -> Result<Vec<i64>> {
        let (values, mut reader) = (converted::<i64>(&input.array(0)?)?, self.moment.reader());
        let mut starts = Vec::with_capacity(values.len());
        for run in values.chunks(RUN) {
            let (min, max) =
                run.iter().fold((i64::MAX, i64::MIN), |ends, &at| (ends.0.min(at), ends.1.max(at)));
            let start = self.start(&mut reader, min)?;
            let mut offset = |stored| reader.local(stored) - reader.unix(stored);
            let (is_steady, last) = (offset(min) == offset(max), self.start(&mut reader, max)?);
            if is_steady && start == last {
                starts.resize(starts.len() + run.len(), start);
            } else if let Some(step) =
                self.steps_from(start, max).filter(|step| is_steady && step(max) == last)
            {
                starts.extend(run.iter().copied().map(step));
            } else {
                for &stored in run {
                    starts.push(self.start(&mut reader, stored)?);
                }
            }
        }
        Ok(starts)
    }

    /// Intervals of one length follow each other evenly, over a span too short for a zone to change and change back.
    fn steps_from(&self, start: i64, max: i64) -> Option<impl Fn(i64) -> i64> {
        let (Bucket::Seconds(length) | Bucket::SinceMidnight(length @ HOUR)) = self.bucket else {
            return None;
        };
        let second = ticks_per_second(self.moment.scale());
        let (first, ticks) = (start.checked_mul(second)?, length.checked_mul(second)?);
        let is_plain =
            self.scale == 0 && !self.moment.is_date() && start >= 0 && max / second - start < 7 * DAY;
        is_plain
            .then_some(move |stored: i64| start + ((stored - first) as u64 / ticks as u64) as i64 * length)
    }

    #[inline]
    fn start(&self, reader: &mut Reader, stored: i64) -> Result<i64> {
        let seconds = match self.bucket {
            Bucket::Ticks { length, scale } => {
                return rescaled(
                    floor_to(rescaled(stored, self.moment.scale(), scale)?, length),
                    scale,
                    self.scale,
                );
            }
            Bucket::From { origin, step } => return self.start_from(reader, stored, origin, step),
            Bucket::Seconds(MINUTE) => reader.unix(stored) - reader.local(stored).rem_euclid(MINUTE),
            Bucket::Seconds(length) => floor_from_1900(reader.unix(stored), length, YEAR_1900 * DAY),
            Bucket::SinceMidnight(HOUR) if reader.local(stored) == reader.unix(stored) => {
                floor_to(reader.unix(stored), HOUR)
            }
            Bucket::SinceMidnight(length) => {
                let day = reader.days(stored);
                let midnight = first_instant(reader, day * DAY);
                midnight + floor_to(reader.unix(stored) - midnight, length)
            }
            Bucket::Hours(count) => {
                let local = reader.local(stored);
                first_instant(reader, local - local.rem_euclid(DAY) % (count * HOUR))
            }
            by_days => {
                let day = by_days.first_day(reader.days(stored));
                if self.result.is_date() {
                    return Ok(day);
                }
                match first_instant(reader, day * DAY) {
                    early @ ..0 if matches!(by_days, Bucket::Midnight) && !self.moment.is_wide() => {
                        early + DAY
                    }
                    midnight => midnight,
                }
            }
        };
        rescaled(seconds, 0, self.scale)
    }

    fn start_from(&self, reader: &mut Reader, stored: i64, origin: i64, step: ShiftUnit) -> Result<i64> {
        if stored < origin {
            bail!(BadArguments, "The origin of an interval must not come after the time");
        }
        let scale = self.moment.scale();
        let length = match step {
            ShiftUnit::Months(count) => {
                let (first, day) = (reader.days(origin), reader.days(stored));
                let time = reader.local(origin).rem_euclid(DAY);
                let at = |reader: &mut Reader, months| match Date::of(first).add_months(months).days() {
                    day if self.moment.is_date() => Ok(day),
                    day => rescaled(reader.cursor.to_unix(day * DAY + time), 0, scale)
                        .map(|ticks| ticks + origin.rem_euclid(ticks_per_second(scale))),
                };
                let months = floor_to(Date::of(day).months() - Date::of(first).months(), count);
                let start = at(reader, months)?;
                return if start <= stored { Ok(start) } else { at(reader, months - count) };
            }
            ShiftUnit::Days(count) if self.moment.is_date() => count,
            ShiftUnit::Days(count) => rescaled(count * DAY, 0, self.scale)?,
            ShiftUnit::Ticks { count, scale } => rescaled(count, scale, self.scale)?,
        };
        let (origin, stored) = (rescaled(origin, scale, self.scale)?, rescaled(stored, scale, self.scale)?);
        Ok(origin + floor_to(stored.saturating_sub(origin), length))
    }
}

/// When the wall clock first reaches a time, or jumps past it.
#[inline]
fn first_instant(reader: &mut Reader, local: i64) -> i64 {
    let instant = reader.cursor.to_unix(local);
    instant.saturating_add(local.saturating_sub(reader.cursor.to_local(instant)))
}

fn lower(call: &Call, index: usize, result: DataType, moment: Moment, bucket: Bucket) -> Result<TypedExpr> {
    let scale = if let DataType::DateTime64 { scale, .. } = result { scale } else { 0 };
    let truncation = Truncation { moment, bucket, result: result.clone(), scale };
    let kernel =
        Kernel::new(result, move |input| Ok(saturated(truncation.column(input)?, &truncation.result)));
    call.apply(kernel, vec![call.argument(index)])
}

/// A function that gives a `Date` takes a zone only with a time.
fn date_source(call: &Call, zone_index: usize) -> Result<Moment> {
    if call.count() > zone_index {
        call.expect(0, DataType::is_date_time, "a DateTime or DateTime64, since a time zone is given")?;
    }
    Moment::of(call, 0, zone_index)
}

fn is_extended(call: &Call, moment: &Moment) -> bool {
    moment.is_wide() && call.context.settings.enable_extended_results_for_datetime_functions
}

fn date_result(call: &Call, moment: &Moment) -> DataType {
    if is_extended(call, moment) { DataType::Date32 } else { DataType::Date }
}

fn time_result(call: &Call, moment: &Moment) -> DataType {
    match is_extended(call, moment) {
        true => moment.date_time64(if moment.is_date() { 3 } else { moment.scale() }),
        false => moment.date_time(),
    }
}

fn to_date(call: &Call, unit: IntervalKind) -> Result<TypedExpr> {
    other_day(call, 1, move |days| Bucket::new(unit, 1, 0).first_day(days))
}

fn other_day(
    call: &Call,
    zone_index: usize,
    find: impl Fn(i64) -> i64 + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let moment = date_source(call, zone_index)?;
    let result = date_result(call, &moment);
    let (first, last) =
        if result == DataType::Date { (0, u16::MAX.into()) } else { (i32::MIN.into(), i32::MAX.into()) };
    let kernel = Kernel::new(result.clone(), move |input| {
        moment.map_days(input, &result, |days| find(days).clamp(first, last))
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}

fn to_time(call: &Call, bucket: Bucket) -> Result<TypedExpr> {
    call.expect(0, DataType::is_date_time, "a DateTime or DateTime64")?;
    let moment = Moment::of(call, 0, 1)?;
    lower(call, 0, time_result(call, &moment), moment, bucket)
}

fn to_fraction(call: &Call, unit: IntervalKind) -> Result<TypedExpr> {
    let moment = Moment::of(call, 0, 1)?;
    check_unit(call, 0, if unit == Second { Millisecond } else { unit })?;
    let scale = moment.scale().max(scale_of(unit));
    let bucket = Bucket::Ticks { length: ticks_per_second(scale - scale_of(unit)), scale };
    lower(call, 0, moment.date_time64(scale), moment, bucket)
}

fn check_unit(call: &Call, index: usize, unit: IntervalKind) -> Result<()> {
    match unit {
        _ if unit < Second => {
            call.expect(index, |found| matches!(found, DataType::DateTime64 { .. }), "a DateTime64")
        }
        _ if unit < Day => call.expect(index, DataType::is_date_time, "a DateTime or DateTime64"),
        _ => Ok(call.data_type(index)),
    }
    .map(drop)
}

/// As seconds, this exceeds the whole calendar. As weeks, it still converts to seconds without overflow.
const MAX_INTERVAL: i64 = 1 << 40;

fn to_interval(call: &Call) -> Result<TypedExpr> {
    let has_origin = call.count() == 4 || (call.count() == 3 && call.data_type(2).is_temporal());
    let moment = Moment::of(call, 0, 2 + usize::from(has_origin))?;
    let &DataType::Interval(unit) = call.data_type(1) else {
        return Err(call.illegal_type(1, "an interval"));
    };
    check_unit(call, 0, unit)?;
    let count = call.constant(1)?.as_i64().unwrap_or_default();
    if count <= 0 {
        bail!(ArgumentOutOfBound, "The interval of function {} must be positive, not {count}", call.name);
    }
    let count = if unit < Second { count } else { count.min(MAX_INTERVAL) };
    let bucket = match unit {
        _ if has_origin => Bucket::From { origin: origin(call, &moment)?, step: ShiftUnit::new(unit, count) },
        Second if count % MINUTE != 0 && !moment.has_whole_hours() => Bucket::SinceMidnight(count),
        _ => Bucket::new(unit, count, moment.scale()),
    };
    let follows_unit = !call.context.settings.to_start_of_interval_preserves_argument_type && !has_origin;
    let result = match moment.data_type {
        _ if follows_unit && unit > Day => date_result(call, &moment),
        _ if follows_unit && unit >= Second && is_extended(call, &moment) => moment.date_time64(0),
        _ if follows_unit && unit >= Second => moment.date_time(),
        _ if follows_unit => moment.date_time64(scale_of(unit)),
        DataType::DateTime64 { scale, .. } => moment.date_time64(scale.max(scale_of(unit))),
        _ => moment.rezoned(),
    };
    lower(call, 0, result, moment, bucket)
}

fn origin(call: &Call, moment: &Moment) -> Result<i64> {
    if std::mem::discriminant(call.data_type(2)) != std::mem::discriminant(&moment.data_type) {
        return Err(call.illegal_type(2, "an origin of the same type as the time"));
    }
    let stored = call.constant(2)?.as_i64().unwrap_or_default();
    rescaled(stored, Moment::of(call, 2, usize::MAX)?.scale(), moment.scale())
}

fn date_trunc(call: &Call) -> Result<TypedExpr> {
    let name = call.constant_string(0).map_err(|_| call.illegal_type(0, "the constant name of a unit"))?;
    let Some(unit) = IntervalKind::all().find(|unit| unit.name().eq_ignore_ascii_case(&name)) else {
        bail!(BadArguments, "Function {} has no unit '{name}'", call.name);
    };
    let moment = Moment::of(call, 1, 2)?;
    check_unit(call, 1, unit)?;
    if unit > Day && call.count() == 3 && moment.data_type == DataType::Date {
        return Err(call.illegal_type(1, "a time, since a time zone is given"));
    }
    let result = match (unit > Day, moment.is_wide()) {
        (true, true) => DataType::Date32,
        (true, false) => DataType::Date,
        (false, true) => moment.date_time64(scale_of(unit)),
        (false, false) => moment.date_time(),
    };
    let bucket = match unit {
        Day if !moment.is_date() => Bucket::Midnight,
        _ => Bucket::new(unit, 1, moment.scale()),
    };
    lower(call, 1, result, moment, bucket)
}
