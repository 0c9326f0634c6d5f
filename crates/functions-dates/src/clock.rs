//! The current time, time zones and Unix timestamps.

use std::time::{Duration, SystemTime};

use hothouse_core::{DataType, Nondeterminism, Result, TimeZone, Value};
use hothouse_functions::columns::{numbers, try_numbers};
use hothouse_functions::{Call, Function, TypedExpr};

use crate::argument::{Moment, rescaled, scale_argument};
use crate::calendar::DAY;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("now", (0, 1), "When the query started.", |call| {
        let seconds = since_1970(call.context.now).as_secs();
        TypedExpr::constant(&seconds.into(), DataType::DateTime(call.zone_argument(0)?))
    })
    .case_insensitive()
    .aliases(&["current_timestamp", "localtimestamp"])
    .depends_on(Nondeterminism::Clock),
    Function::new("now64", (0, 2), "When the query started, as a DateTime64.", |call| {
        let scale = scale_argument(call, 0)?;
        let ticks = rescaled(since_1970(call.context.now).as_nanos() as i64, 9, scale)?;
        TypedExpr::constant(&ticks.into(), DataType::DateTime64 { scale, zone: call.zone_argument(1)? })
    })
    .case_insensitive()
    .depends_on(Nondeterminism::Clock),
    Function::new("UTCTimestamp", (0, 0), "When the query started, in UTC.", |call| {
        let seconds = since_1970(call.context.now).as_secs();
        TypedExpr::constant(&seconds.into(), DataType::DateTime(Some(TimeZone::UTC)))
    })
    .case_insensitive()
    .aliases(&["UTC_timestamp"])
    .depends_on(Nondeterminism::Clock),
    Function::new("nowInBlock", (0, 1), "When the block is computed.", |call| {
        call.kernel(DataType::DateTime(call.zone_argument(0)?), |input| {
            Ok(numbers(vec![since_1970(SystemTime::now()).as_secs() as u32; input.rows()]))
        })
    })
    .depends_on(Nondeterminism::Row),
    Function::new("today", (0, 0), "The day on which the query started.", |call| days_ago(call, 0))
        .case_insensitive()
        .aliases(&["current_date", "curdate"])
        .depends_on(Nondeterminism::Clock),
    Function::new("yesterday", (0, 0), "The day before the query started.", |call| days_ago(call, 1))
        .depends_on(Nondeterminism::Clock),
    Function::new("timezone", (0, 0), "The session's time zone.", |call| {
        TypedExpr::literal(call.context.time_zone.name())
    })
    .case_insensitive()
    .aliases(&["current_timezone"])
    .depends_on(Nondeterminism::Query),
    Function::new("serverTimezone", (0, 0), "The server's time zone.", |call| {
        TypedExpr::literal(call.context.server_time_zone.name())
    })
    .aliases(&["serverTimeZone"])
    .depends_on(Nondeterminism::Query),
    Function::new("timezoneOf", (1, 1), "The time zone of a time.", |call| {
        let found = call.expect(0, |found| found.base().is_date_time(), "a DateTime or DateTime64")?;
        TypedExpr::literal(call.context.zone_of(found).name())
    })
    .aliases(&["timeZoneOf"])
    .sees_nulls(),
    Function::new("toTimezone", (2, 2), "The same instant, shown in another time zone.", |call| {
        call.expect(0, DataType::is_date_time, "a DateTime or DateTime64")?;
        let moment = Moment { named_zone: call.zone_argument(1)?, ..Moment::of(call, 0, usize::MAX)? };
        Ok(call.arguments[0].retyped(moment.rezoned()))
    })
    .aliases(&["toTimeZone"]),
    Function::new("toUnixTimestamp", (1, 2), "The seconds since 1970.", to_timestamp),
    Function::new("toUnixTimestamp64Second", (1, 1), "The seconds since 1970.", |call| to_ticks(call, 0)),
    Function::new("toUnixTimestamp64Milli", (1, 1), "The milliseconds since 1970.", |call| to_ticks(call, 3)),
    Function::new("toUnixTimestamp64Micro", (1, 1), "The microseconds since 1970.", |call| to_ticks(call, 6)),
    Function::new("toUnixTimestamp64Nano", (1, 1), "The nanoseconds since 1970.", |call| to_ticks(call, 9)),
    Function::new("fromUnixTimestamp64Second", (1, 2), "A time from seconds.", |call| from_ticks(call, 0)),
    Function::new("fromUnixTimestamp64Milli", (1, 2), "A time from milliseconds.", |call| {
        from_ticks(call, 3)
    }),
    Function::new("fromUnixTimestamp64Micro", (1, 2), "A time from microseconds.", |call| {
        from_ticks(call, 6)
    }),
    Function::new("fromUnixTimestamp64Nano", (1, 2), "A time from nanoseconds.", |call| from_ticks(call, 9)),
];

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

fn days_ago(call: &Call, days: i64) -> Result<TypedExpr> {
    let local = call.context.time_zone.cursor().to_local(since_1970(call.context.now).as_secs() as i64);
    TypedExpr::constant(&Value::Int((local.div_euclid(DAY) - days).max(0)), DataType::Date)
}

fn to_timestamp(call: &Call) -> Result<TypedExpr> {
    let zone = call.zone_argument(1)?;
    match call.data_type(0) {
        DataType::Date | DataType::Date32 => call.kernel(DataType::UInt32, |input| {
            Ok(numbers(input.numbers::<i64>(0)?.map(|days| (days * DAY) as u32)))
        }),
        &DataType::DateTime64 { scale, .. } => call.kernel(DataType::UInt32, move |input| {
            let ticks = input.numbers::<i64>(0)?;
            try_numbers(input.rows(), |row| {
                u32::try_from(rescaled(ticks.get(row), scale, 0)?).map_err(|_| {
                    hothouse_core::err!(DecimalOverflow, "The time does not fit a 32-bit timestamp")
                })
            })
        }),
        found if found.is_string() => Ok(call.cast(0, &DataType::DateTime(zone))?.retyped(DataType::UInt32)),
        _ => call.cast(0, &DataType::UInt32),
    }
}

fn to_ticks(call: &Call, wanted: u8) -> Result<TypedExpr> {
    let &DataType::DateTime64 { scale, .. } = call.data_type(0) else {
        return Err(call.illegal_type(0, "a DateTime64"));
    };
    if scale == wanted {
        return Ok(call.arguments[0].retyped(DataType::Int64));
    }
    call.kernel(DataType::Int64, move |input| {
        let ticks = input.numbers::<i64>(0)?;
        try_numbers(input.rows(), |row| rescaled(ticks.get(row), scale, wanted))
    })
}

fn from_ticks(call: &Call, scale: u8) -> Result<TypedExpr> {
    call.expect_integer(0)?;
    Ok(call.cast(0, &DataType::Int64)?.retyped(DataType::DateTime64 { scale, zone: call.zone_argument(1)? }))
}
