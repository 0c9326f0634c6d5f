//! Adding and subtracting days, months, hours and other units.

use hothouse_core::{DataType, IntervalKind, Result, bail};
use hothouse_functions::columns::{Input, stored_as};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{Moment, Reader, rescaled, scale_of, ticks_per_second};
use crate::calendar::{DAY, Date, FIRST_DAY, HOUR, LAST_DAY, LAST_YEAR, MINUTE};

macro_rules! shifts {
    ($($unit:ident $plural:literal,)+) => {
        pub(super) const FUNCTIONS: &[Function] = &[
            $(
                Function::new(
                    concat!("add", stringify!($unit), "s"),
                    (2, 3),
                    concat!("Adds ", $plural, " to a date or a time."),
                    |call| shift(call, IntervalKind::$unit, 1),
                ),
                Function::new(
                    concat!("subtract", stringify!($unit), "s"),
                    (2, 3),
                    concat!("Subtracts ", $plural, " from a date or a time."),
                    |call| shift(call, IntervalKind::$unit, -1),
                ),
            )+
            Function::new("addDate", (2, 2), "Adds an interval.", |call| by_interval(call, 1)).case_insensitive(),
            Function::new("subDate", (2, 2), "Subtracts an interval.", |call| by_interval(call, -1))
                .case_insensitive(),
        ];
    };
}

shifts! {
    Nanosecond "nanoseconds",
    Microsecond "microseconds",
    Millisecond "milliseconds",
    Second "seconds",
    Minute "minutes",
    Hour "hours",
    Day "days",
    Week "weeks",
    Month "months",
    Quarter "quarters",
    Year "years",
}

/// Days and months are added to the local time, and ticks to the Unix time.
#[derive(Clone, Copy)]
pub(super) enum ShiftUnit {
    Ticks { count: i64, scale: u8 },
    Days(i64),
    Months(i64),
}

impl ShiftUnit {
    #[inline]
    pub fn new(unit: IntervalKind, count: i64) -> Self {
        match unit {
            IntervalKind::Year => Self::Months(count.clamp(-LAST_YEAR, LAST_YEAR) * 12),
            IntervalKind::Quarter => Self::Months(count.wrapping_mul(3)),
            IntervalKind::Month => Self::Months(count),
            IntervalKind::Week => Self::Days(count.wrapping_mul(7)),
            IntervalKind::Day => Self::Days(count),
            IntervalKind::Hour => Self::Ticks { count: count.wrapping_mul(HOUR), scale: 0 },
            IntervalKind::Minute => Self::Ticks { count: count.wrapping_mul(MINUTE), scale: 0 },
            _ => Self::Ticks { count, scale: scale_of(unit) },
        }
    }
}

fn by_interval(call: &Call, sign: i64) -> Result<TypedExpr> {
    match *call.data_type(1) {
        DataType::Interval(unit) => lower(call, unit, sign),
        _ => Err(call.illegal_type(1, "an interval")),
    }
}

fn shift(call: &Call, unit: IntervalKind, sign: i64) -> Result<TypedExpr> {
    call.expect_native_number(1)?;
    if call.count() == 3 {
        call.expect(0, DataType::is_date_time, "a DateTime or DateTime64, since a time zone is given")?;
    }
    lower(call, unit, sign)
}

fn lower(call: &Call, unit: IntervalKind, sign: i64) -> Result<TypedExpr> {
    let (moment, argument) = Moment::of_text_too(call, 2)?;
    let result = match (&moment.data_type, scale_of(unit)) {
        (DataType::Date | DataType::Date32, 1..) => {
            return Err(call.illegal_type(0, "a DateTime or DateTime64"));
        }
        (DataType::Date, _) if unit < IntervalKind::Day => moment.date_time(),
        (DataType::Date32, _) if unit < IntervalKind::Day => moment.date_time64(3),
        (_, scale @ 1..) => moment.date_time64(scale.max(moment.scale())),
        _ => moment.rezoned(),
    };
    let scale = if let DataType::DateTime64 { scale, .. } = result { scale } else { 0 };
    let (shift, count_type) = (Shift { moment, result: result.clone(), scale }, call.data_type(1).clone());
    let kernel = Kernel::new(result, move |input| {
        check_counts(input, &count_type)?;
        let (values, counts) = (input.numbers::<i64>(0)?, input.numbers::<i64>(1)?);
        let (mut reader, mut shifted) = (shift.moment.reader(), Vec::with_capacity(input.rows()));
        for row in 0..input.rows() {
            shifted.push(shift.apply(
                &mut reader,
                values.get(row),
                unit,
                counts.get(row).wrapping_mul(sign),
            )?);
        }
        stored_as(shifted, &shift.result)
    });
    call.apply(kernel, vec![argument, call.argument(1)])
}

fn check_counts(input: &Input, data_type: &DataType) -> Result<()> {
    if data_type.is_float() || *data_type == DataType::UInt64 {
        let counts = input.numbers::<i128>(1)?;
        if let Some(count) =
            (0..input.rows()).map(|row| counts.get(row)).find(|&count| i64::try_from(count).is_err())
        {
            bail!(DecimalOverflow, "Cannot shift a time by {count} units");
        }
    }
    Ok(())
}

struct Shift {
    moment: Moment,
    result: DataType,
    /// The scale of the result.
    scale: u8,
}

impl Shift {
    /// A `Date` or a `DateTime` wraps around.
    #[inline]
    fn apply(&self, reader: &mut Reader, stored: i64, unit: IntervalKind, count: i64) -> Result<i64> {
        let step = ShiftUnit::new(unit, count);
        let min = if matches!(step, ShiftUnit::Months(_)) && !self.moment.is_wide() { 0 } else { i64::MIN };
        match step {
            ShiftUnit::Ticks { count, scale } => {
                let start = match self.moment.is_date() {
                    true => rescaled(reader.unix(stored), 0, self.scale)?,
                    false => rescaled(stored, self.moment.scale(), self.scale)?,
                };
                Ok(start.wrapping_add(count.wrapping_mul(ticks_per_second(self.scale - scale))))
            }
            ShiftUnit::Days(count) if self.result == DataType::Date => Ok(stored.wrapping_add(count)),
            ShiftUnit::Days(count) if self.moment.is_date() => {
                Ok(i64::from(stored.wrapping_add(count) as i32).clamp(FIRST_DAY, LAST_DAY))
            }
            _ if self.moment.is_date() => Ok(self.day(stored, unit, step).max(min)),
            _ => {
                let local = reader.local(stored);
                let day = self.day(local.div_euclid(DAY), unit, step);
                let seconds = reader.cursor.to_unix(day * DAY + local.rem_euclid(DAY)).max(min);
                Ok(rescaled(seconds, 0, self.scale)?
                    .wrapping_add(stored.rem_euclid(ticks_per_second(self.scale))))
            }
        }
    }

    /// Months stop at the ends of the calendar, which for a `Date` or a `DateTime` is the year 2299.
    /// Years do too, but keep the month.
    #[inline]
    fn day(&self, days: i64, unit: IntervalKind, step: ShiftUnit) -> i64 {
        const LAST_NARROW_DAY: i64 = Date::new(2299, 12, 31).days();
        match step {
            ShiftUnit::Months(mut count) => {
                let date = Date::of(days);
                if unit != IntervalKind::Year {
                    count = count.clamp(-date.months(), LAST_YEAR * 12 + 11 - date.months());
                }
                date.add_months(count).days().min(if self.moment.is_wide() {
                    LAST_DAY
                } else {
                    LAST_NARROW_DAY
                })
            }
            ShiftUnit::Days(count) => days.saturating_add(count).clamp(FIRST_DAY, LAST_DAY),
            ShiftUnit::Ticks { .. } => days,
        }
    }
}
