//! The year, month, hour and other parts of a date or a time.

use hothouse_core::DataType::{self, Int32, UInt8, UInt16, UInt32, UInt64};
use hothouse_core::Result;
use hothouse_functions::columns::stored_as;
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{Moment, Reader};
use crate::calendar::{DAY, Date, FIRST_DAY, HOUR, MINUTE, WeekMode, weekday};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("toYear", (1, 2), "The year.", |call| of_date(call, UInt16, |date| date.year))
        .aliases(&["YEAR"]),
    Function::new("toQuarter", (1, 2), "The quarter, from 1.", |call| of_date(call, UInt8, Date::quarter))
        .aliases(&["QUARTER"]),
    Function::new("toMonth", (1, 2), "The month, from 1.", |call| of_date(call, UInt8, |date| date.month))
        .aliases(&["MONTH"]),
    Function::new("toDayOfMonth", (1, 2), "The day of the month.", |call| {
        of_date(call, UInt8, |date| date.day)
    })
    .aliases(&["DAY", "DAYOFMONTH", "DAY_OF_MONTH"]),
    Function::new("toDayOfYear", (1, 2), "The day of the year.", |call| {
        of_date(call, UInt16, Date::day_of_year)
    })
    .aliases(&["DAYOFYEAR", "DAY_OF_YEAR"]),
    Function::new("toDaysInMonth", (1, 2), "The length of the month.", |call| {
        of_date(call, UInt8, Date::days_in_month)
    }),
    Function::new("toDaysSinceYearZero", (1, 2), "The days since 0000-01-01.", |call| {
        of_date(call, UInt32, |date| date.days() - FIRST_DAY)
    })
    .aliases(&["TO_DAYS"]),
    Function::new("toYYYYMM", (1, 2), "The year and month as one number.", |call| {
        of_date(call, UInt32, |date| date.year * 100 + date.month)
    }),
    Function::new("toYYYYMMDD", (1, 2), "The date as one number.", |call| of_date(call, UInt32, digits)),
    Function::new("toYYYYMMDDhhmmss", (1, 2), "The date and time as one number.", |call| {
        of_moment(call, UInt64, |reader, stored| {
            let local = reader.local(stored);
            let time = local.rem_euclid(DAY);
            let clock = time / HOUR * 10_000 + time / MINUTE % 60 * 100 + time % MINUTE;
            digits(Date::of(local.div_euclid(DAY))) * 1_000_000 + clock
        })
    }),
    Function::new("toISOYear", (1, 2), "The year of the ISO week.", |call| {
        of_date(call, UInt16, |date| WeekMode::ISO.year_and_week(date.days()).0)
    })
    .aliases(&["YEAR_OF_WEEK"]),
    Function::new("toISOWeek", (1, 2), "The ISO week.", |call| {
        of_date(call, UInt8, |date| WeekMode::ISO.week(date.days()))
    })
    .aliases(&["WEEK_OF_YEAR"]),
    Function::new("toWeek", (1, 3), "The week, in one of MySQL's modes.", |call| {
        with_mode(call, UInt8, |days, mode| WeekMode::new(mode).week(days))
    })
    .aliases(&["week"]),
    Function::new("toYearWeek", (1, 3), "The year and week as one number.", |call| {
        with_mode(call, UInt32, |days, mode| {
            let (year, week) = WeekMode::new(mode).year_and_week(days);
            year * 100 + week
        })
    })
    .aliases(&["yearweek"]),
    Function::new("toDayOfWeek", (1, 3), "The day of the week; by default Monday is 1.", |call| {
        with_mode(call, UInt8, |days, mode| {
            let (from_sunday, from_one) = (mode & 2 != 0, matches!(mode & 3, 0 | 3));
            weekday(days + i64::from(from_sunday)) + i64::from(from_one)
        })
    })
    .aliases(&["DAYOFWEEK", "DAY_OF_WEEK"]),
    Function::new("toHour", (1, 2), "The hour.", |call| {
        of_time(call, UInt8, |reader, stored| reader.local(stored).rem_euclid(DAY) / HOUR)
    })
    .aliases(&["HOUR"]),
    Function::new("toMinute", (1, 2), "The minute.", |call| {
        of_time(call, UInt8, |reader, stored| reader.local(stored).rem_euclid(HOUR) / MINUTE)
    })
    .aliases(&["MINUTE"]),
    Function::new("toSecond", (1, 2), "The second.", |call| {
        of_time(call, UInt8, |reader, stored| reader.local(stored).rem_euclid(MINUTE))
    })
    .aliases(&["SECOND"]),
    Function::new("toMillisecond", (1, 2), "The milliseconds in the second.", |call| {
        of_time(call, UInt16, |reader, stored| reader.nanoseconds(stored) / 1_000_000)
    })
    .aliases(&["MILLISECOND"]),
    Function::new("toMicrosecond", (1, 2), "The microseconds in the second.", |call| {
        of_time(call, UInt32, |reader, stored| reader.nanoseconds(stored) / 1000)
    })
    .aliases(&["MICROSECOND"]),
    Function::new("toNanosecond", (1, 2), "The nanoseconds in the second.", |call| {
        of_time(call, UInt32, |reader, stored| reader.nanoseconds(stored))
    })
    .aliases(&["NANOSECOND"]),
    Function::new("timezoneOffset", (1, 2), "The seconds that the time's zone is ahead of UTC.", |call| {
        of_time(call, Int32, |reader, stored| reader.local(stored) - reader.unix(stored))
    })
    .aliases(&["timeZoneOffset"]),
];

fn digits(date: Date) -> i64 {
    date.year * 10_000 + date.month * 100 + date.day
}

fn of_date(call: &Call, result: DataType, part: fn(Date) -> i64) -> Result<TypedExpr> {
    let moment = Moment::of(call, 0, 1)?;
    let kernel = Kernel::new(result.clone(), move |input| {
        moment.map_days(input, &result, |days| part(Date::of(days)))
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}

fn of_time(
    call: &Call,
    result: DataType,
    part: impl Fn(&mut Reader, i64) -> i64 + Send + Sync + 'static,
) -> Result<TypedExpr> {
    call.expect(0, DataType::is_date_time, "a DateTime or DateTime64")?;
    of_moment(call, result, part)
}

fn of_moment(
    call: &Call,
    result: DataType,
    part: impl Fn(&mut Reader, i64) -> i64 + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let moment = Moment::of(call, 0, 1)?;
    let kernel = Kernel::new(result.clone(), move |input| {
        let mut reader = moment.reader();
        stored_as(input.numbers::<i64>(0)?.map(|stored| part(&mut reader, stored)), &result)
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}

/// The optional second argument of the functions on weeks.
pub(super) fn mode_argument(call: &Call) -> Result<u8> {
    if call.count() < 2 {
        return Ok(0);
    }
    call.expect(1, |found| matches!(found, UInt8 | DataType::Bool), "a mode of type UInt8")?;
    Ok(call.constant_integer(1)? as u8)
}

fn with_mode(call: &Call, result: DataType, part: fn(i64, u8) -> i64) -> Result<TypedExpr> {
    let mode = mode_argument(call)?;
    let (moment, argument) = Moment::of_text_too(call, 2)?;
    let kernel =
        Kernel::new(result.clone(), move |input| moment.map_days(input, &result, |days| part(days, mode)));
    call.apply(kernel.cheap(), vec![argument])
}
