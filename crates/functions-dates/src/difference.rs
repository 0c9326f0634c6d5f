//! The number of a unit since a fixed point, and the units between two moments.

use hothouse_core::IntervalKind::{self, Day, Hour, Minute, Month, Quarter, Second, Week, Year};
use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::{numbers, stored_as};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{Moment, Reader, scale_of, ticks_per_second};
use crate::calendar::{DAY, Date, HOUR, MINUTE, weekday};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("dateDiff", (3, 4), "How many boundaries of a unit lie between two moments.", |call| {
        between(call, unit_argument(call)?, 1, false)
    })
    .case_insensitive()
    .aliases(&["date_diff", "timestampDiff", "timestamp_diff"]),
    Function::new("age", (3, 4), "How many whole units lie between two moments.", |call| {
        between(call, unit_argument(call)?, 1, true)
    })
    .case_insensitive(),
    Function::new("timeDiff", (2, 2), "The seconds between two moments.", |call| {
        between(call, Second, 0, false)
    })
    .case_insensitive(),
    Function::new("toRelativeYearNum", (1, 2), "The years since a fixed point.", |call| relative(call, Year)),
    Function::new("toRelativeQuarterNum", (1, 2), "The quarters since a fixed point.", |call| {
        relative(call, Quarter)
    }),
    Function::new("toRelativeMonthNum", (1, 2), "The months since a fixed point.", |call| {
        relative(call, Month)
    }),
    Function::new("toRelativeWeekNum", (1, 2), "The weeks since a fixed point.", |call| relative(call, Week)),
    Function::new("toRelativeDayNum", (1, 2), "The days since a fixed point.", |call| relative(call, Day)),
    Function::new("toRelativeHourNum", (1, 2), "The hours since a fixed point.", |call| relative(call, Hour)),
    Function::new("toRelativeMinuteNum", (1, 2), "The minutes since a fixed point.", |call| {
        relative(call, Minute)
    }),
    Function::new("toRelativeSecondNum", (1, 2), "The seconds since a fixed point.", |call| {
        relative(call, Second)
    }),
];

fn unit_argument(call: &Call) -> Result<IntervalKind> {
    let name = call.constant_string(0)?;
    match IntervalKind::from_unit(&name) {
        Some(unit) => Ok(unit),
        None => bail!(BadArguments, "Function {} has no unit '{name}'", call.name),
    }
}

/// Numbers the units of one column.
struct Counter {
    moment: Moment,
    unit: IntervalKind,
    /// Hours are counted from this offset, the zone's in 1970.
    first_offset: i64,
}

impl Counter {
    fn new(moment: Moment, unit: IntervalKind) -> Self {
        Self { first_offset: moment.zone.offset_at(0), moment, unit }
    }

    #[inline]
    fn number(&self, reader: &mut Reader, stored: i64) -> i64 {
        match self.unit {
            Year => Date::of(reader.days(stored)).year,
            Quarter => Date::of(reader.days(stored)).months() / 3,
            Month => Date::of(reader.days(stored)).months() + 1,
            // The next Monday's number. As in ClickHouse, the division rounds towards 1970.
            Week => {
                let days = reader.days(stored);
                (days - weekday(days) + 7) / 7
            }
            Day => reader.days(stored),
            Hour => (reader.unix(stored) - self.first_offset).div_euclid(HOUR),
            Minute => reader.unix(stored).div_euclid(MINUTE),
            unit => {
                let scale = scale_of(unit);
                let fraction = reader.nanoseconds(stored) / ticks_per_second(9 - scale);
                reader.unix(stored).wrapping_mul(ticks_per_second(scale)).wrapping_add(fraction)
            }
        }
    }

    /// How far into its unit a value is, in parts from the greatest to the least.
    fn progress(&self, reader: &mut Reader, stored: i64) -> [i64; 4] {
        let (local, nanoseconds) = (reader.local(stored), reader.nanoseconds(stored));
        let (days, time) = (local.div_euclid(DAY), local.rem_euclid(DAY));
        let date = Date::of(days);
        match self.unit {
            Year => [date.month, date.day, time, nanoseconds],
            Quarter => [date.months() % 3, date.day, time, nanoseconds],
            Month => [0, date.day, time, nanoseconds],
            Week => [0, weekday(days), time, nanoseconds],
            Day => [0, 0, time, nanoseconds],
            Hour => [0, 0, time % HOUR, nanoseconds],
            Minute => [0, 0, time % MINUTE, nanoseconds],
            unit => [0, 0, 0, nanoseconds % ticks_per_second(9 - scale_of(unit))],
        }
    }
}

fn between(call: &Call, unit: IntervalKind, first: usize, only_whole: bool) -> Result<TypedExpr> {
    let counter = |index| Moment::of(call, index, 3).map(|moment| Counter::new(moment, unit));
    let (from, to) = (counter(first)?, counter(first + 1)?);
    let kernel = Kernel::new(DataType::Int64, move |input| {
        let (mut early, mut late) = (from.moment.reader(), to.moment.reader());
        Ok(numbers(input.numbers::<i64>(0)?.zip(&input.numbers::<i64>(1)?, |start, end| {
            let crossed = to.number(&mut late, end).wrapping_sub(from.number(&mut early, start));
            if !only_whole {
                return crossed;
            }
            // As in ClickHouse, the order is that of 64-bit nanoseconds, which wrap around in 2262.
            let instant = |reader: &mut Reader, at| {
                reader.unix(at).wrapping_mul(1_000_000_000).wrapping_add(reader.nanoseconds(at))
            };
            let is_forward = instant(&mut early, start) <= instant(&mut late, end);
            let (start, end) = (from.progress(&mut early, start), to.progress(&mut late, end));
            crossed.wrapping_add(if is_forward { -i64::from(start > end) } else { i64::from(end > start) })
        })))
    });
    call.apply(kernel.cheap(), call.arguments[first..first + 2].to_vec())
}

fn relative(call: &Call, unit: IntervalKind) -> Result<TypedExpr> {
    let mut counter = Counter::new(Moment::of(call, 0, 1)?, unit);
    counter.first_offset = if counter.moment.has_whole_hours() { 0 } else { counter.first_offset - DAY };
    let result = if unit == Year { DataType::UInt16 } else { DataType::UInt32 };
    let max = if unit >= Day { u16::MAX.into() } else { i64::from(u32::MAX) };
    let kernel = Kernel::new(result.clone(), move |input| {
        let mut reader = counter.moment.reader();
        let number = |stored| counter.number(&mut reader, stored).clamp(0, max);
        stored_as(input.numbers::<i64>(0)?.map(number), &result)
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}
