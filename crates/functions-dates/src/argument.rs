//! A date or a time as an argument, and the types of results.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, IntervalKind, Result, TimeZone, ZoneCursor, bail};
use hothouse_functions::columns::{Input, numbers, stored_as};
use hothouse_functions::{Call, TypedExpr};

use crate::calendar::{DAY, FIRST_DAY, HOUR, LAST_DAY};

#[derive(Clone, Debug)]
pub(super) struct Moment {
    pub data_type: DataType,
    /// The zone that the call or the type names, which a result takes over.
    pub named_zone: Option<TimeZone>,
    pub zone: TimeZone,
}

impl Moment {
    /// The argument at `index`. The one at `zone_index`, if the call has it, names its zone.
    pub fn of(call: &Call, index: usize, zone_index: usize) -> Result<Self> {
        Self::new(call, call.expect(index, DataType::is_temporal, "a date or a time")?, zone_index)
    }

    pub fn new(call: &Call, data_type: &DataType, zone_index: usize) -> Result<Self> {
        let given = call.zone_argument(zone_index)?;
        if given.is_none() && zone_index < call.count() {
            return Err(call.illegal_type(zone_index, "the name of a time zone"));
        }
        let named_zone = given.or(data_type.time_zone());
        Ok(Self {
            data_type: data_type.clone(),
            named_zone,
            zone: named_zone.unwrap_or(call.context.time_zone),
        })
    }

    /// As [`Moment::of`] for the first argument, which may also be text. Gives the argument as well.
    pub fn of_text_too(call: &Call, zone_index: usize) -> Result<(Self, TypedExpr)> {
        if *call.data_type(0) != DataType::String {
            return Ok((Self::of(call, 0, zone_index)?, call.argument(0)));
        }
        let moment = Self::new(call, &DataType::DateTime64 { scale: 3, zone: None }, zone_index)?;
        let parsed = call.cast(0, &moment.date_time64(3))?;
        Ok((moment, parsed))
    }

    pub fn is_date(&self) -> bool {
        self.data_type.is_date()
    }

    /// Whether the type reaches outside the years of `Date` and `DateTime`.
    pub fn is_wide(&self) -> bool {
        matches!(self.data_type, DataType::Date32 | DataType::DateTime64 { .. })
    }

    /// Whether the zone's hours have started with UTC's ever since 1970.
    pub fn has_whole_hours(&self) -> bool {
        (0..130).all(|half_year| self.zone.offset_at(half_year * 183 * DAY) % HOUR == 0)
    }

    pub fn scale(&self) -> u8 {
        if let DataType::DateTime64 { scale, .. } = self.data_type { scale } else { 0 }
    }

    pub fn date_time(&self) -> DataType {
        DataType::DateTime(self.named_zone)
    }

    pub fn date_time64(&self, scale: u8) -> DataType {
        DataType::DateTime64 { scale, zone: self.named_zone }
    }

    /// The same type, in the zone of the call.
    pub fn rezoned(&self) -> DataType {
        match self.data_type {
            DataType::DateTime(_) => self.date_time(),
            DataType::DateTime64 { scale, .. } => self.date_time64(scale),
            _ => self.data_type.clone(),
        }
    }

    pub fn reader(&self) -> Reader {
        Reader { is_date: self.is_date(), scale: self.scale(), cursor: self.zone.cursor() }
    }

    /// A column of `result` from the first argument, for a `compute` that is costly and depends on the day alone.
    pub fn map_days(
        &self,
        input: &Input,
        result: &DataType,
        compute: impl Fn(i64) -> i64,
    ) -> Result<ArrayRef> {
        let (mut reader, mut last) = (self.reader(), (0, compute(0)));
        let values = input.numbers::<i64>(0)?.map(|stored| {
            let days = reader.days(stored);
            if days != last.0 {
                last = (days, compute(days));
            }
            last.1
        });
        stored_as(values, result)
    }
}

/// Reads the stored values of one column.
pub(super) struct Reader {
    is_date: bool,
    scale: u8,
    pub cursor: ZoneCursor,
}

impl Reader {
    /// The usual scales have a constant divisor, which is much quicker.
    #[inline]
    fn whole_seconds(&self, ticks: i64) -> i64 {
        match self.scale {
            0 => ticks,
            3 => ticks.div_euclid(1000),
            6 => ticks.div_euclid(1_000_000),
            9 => ticks.div_euclid(1_000_000_000),
            scale => ticks.div_euclid(ticks_per_second(scale)),
        }
    }

    #[inline]
    pub fn unix(&mut self, stored: i64) -> i64 {
        match self.is_date {
            true => self.cursor.to_unix(stored.clamp(FIRST_DAY, LAST_DAY) * DAY),
            false => within_years(self.whole_seconds(stored)),
        }
    }

    #[inline]
    pub fn local(&mut self, stored: i64) -> i64 {
        if self.is_date {
            return stored.clamp(FIRST_DAY, LAST_DAY) * DAY;
        }
        let unix = self.unix(stored);
        self.cursor.to_local(unix)
    }

    #[inline]
    pub fn days(&mut self, stored: i64) -> i64 {
        if self.is_date { stored.clamp(FIRST_DAY, LAST_DAY) } else { self.local(stored).div_euclid(DAY) }
    }

    /// The fraction of a second.
    #[inline]
    pub fn nanoseconds(&self, stored: i64) -> i64 {
        stored.rem_euclid(ticks_per_second(self.scale)) * ticks_per_second(9 - self.scale)
    }
}

/// Leaves a day to spare at each end, for the zone's offset.
#[inline]
fn within_years(seconds: i64) -> i64 {
    seconds.clamp((FIRST_DAY - 1) * DAY, (LAST_DAY + 2) * DAY - 1)
}

#[inline]
pub(super) fn ticks_per_second(scale: u8) -> i64 {
    const POWERS: [i64; 10] =
        [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];
    POWERS[usize::from(scale.min(9))]
}

/// The digits after the point that a unit needs.
pub(super) fn scale_of(unit: IntervalKind) -> u8 {
    match unit {
        IntervalKind::Nanosecond => 9,
        IntervalKind::Microsecond => 6,
        IntervalKind::Millisecond => 3,
        _ => 0,
    }
}

/// Rounds towards zero.
#[inline]
pub(super) fn rescaled(ticks: i64, from: u8, to: u8) -> Result<i64> {
    if from >= to {
        return Ok(ticks / ticks_per_second(from - to));
    }
    match ticks.checked_mul(ticks_per_second(to - from)) {
        Some(ticks) => Ok(ticks),
        None => bail!(DecimalOverflow, "The time is outside the range of DateTime64({to})"),
    }
}

/// An optional constant argument that gives the digits after the point, by default 3.
pub(super) fn scale_argument(call: &Call, index: usize) -> Result<u8> {
    match if index < call.count() { call.constant_integer(index)? } else { 3 } {
        scale @ 0..=9 => Ok(scale as u8),
        scale => bail!(ArgumentOutOfBound, "The scale of a DateTime64 must be from 0 to 9, not {scale}"),
    }
}

/// A column of a date or time type, in which what does not fit becomes the first or the last value.
pub(super) fn saturated(values: Vec<i64>, data_type: &DataType) -> ArrayRef {
    let clamped = |min, max| values.iter().map(move |&value: &i64| value.clamp(min, max));
    match data_type {
        DataType::Date => numbers(clamped(0, u16::MAX.into()).map(|days| days as u16).collect()),
        DataType::Date32 => numbers(clamped(FIRST_DAY, LAST_DAY).map(|days| days as i32).collect()),
        DataType::DateTime(_) => numbers(clamped(0, u32::MAX.into()).map(|seconds| seconds as u32).collect()),
        _ => numbers(values),
    }
}
