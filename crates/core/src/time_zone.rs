//! Time zones, as conversions between Unix seconds and seconds on the local wall clock.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use chrono::{DateTime, Offset, TimeZone as _};
use chrono_tz::Tz;

use crate::{Error, Result, err};

const DAY: i64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimeZone(Tz);

impl TimeZone {
    pub const UTC: Self = Self(Tz::UTC);

    pub fn all() -> impl Iterator<Item = Self> {
        chrono_tz::TZ_VARIANTS.into_iter().map(Self)
    }

    pub fn name(self) -> &'static str {
        self.0.name()
    }

    pub fn is_utc(self) -> bool {
        matches!(self.0, Tz::UTC | Tz::Etc__UTC)
    }

    /// Seconds that the wall clock is ahead of UTC at an instant.
    pub fn offset_at(self, unix_seconds: i64) -> i64 {
        if self.is_utc() {
            return 0;
        }
        DateTime::from_timestamp(within_rule_table(unix_seconds), 0).map_or(0, |time| {
            self.0.offset_from_utc_datetime(&time.naive_utc()).fix().local_minus_utc().into()
        })
    }

    /// The instant at which the wall clock shows `local_seconds`. As in ClickHouse, a time that occurs
    /// twice is the earlier one, and a skipped time is read with the offset that follows the gap.
    pub fn to_unix(self, local_seconds: i64) -> i64 {
        let before = self.offset_at(local_seconds.saturating_sub(DAY));
        let after = self.offset_at(local_seconds.saturating_add(DAY));
        let earlier = local_seconds.saturating_sub(before);
        if before == after || self.offset_at(earlier) == before {
            earlier
        } else {
            local_seconds.saturating_sub(after)
        }
    }

    pub fn cursor(self) -> ZoneCursor {
        let steady = if self.is_utc() { i64::MIN..i64::MAX } else { 0..0 };
        ZoneCursor { zone: self, steady, offset: 0 }
    }
}

/// The zone database spells daylight saving out until 2099. A later year follows the last year in
/// the table that has the same calendar.
fn within_rule_table(unix_seconds: i64) -> i64 {
    use chrono::{Datelike, NaiveDate};
    const YEAR_2100: i64 = 4_102_444_800;
    if unix_seconds < YEAR_2100 {
        return unix_seconds;
    }
    let moved = || {
        let time = DateTime::from_timestamp(unix_seconds, 0)?;
        let new_year = NaiveDate::from_yo_opt(time.year(), 1)?;
        let twin = (2070..2100)
            .filter_map(|year| NaiveDate::from_yo_opt(year, 1))
            .rfind(|day| day.weekday() == new_year.weekday() && day.leap_year() == new_year.leap_year())?;
        Some(unix_seconds - (new_year - twin).num_seconds())
    };
    moved().unwrap_or(unix_seconds)
}

impl FromStr for TimeZone {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        name.parse().map(Self).map_err(|_| err!(BadArguments, "Cannot load time zone {name}"))
    }
}

impl fmt::Display for TimeZone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Converts a column of times, looking the offset up once for a run of neighbouring rows.
#[derive(Clone, Debug)]
pub struct ZoneCursor {
    zone: TimeZone,
    /// Instants that have `offset`, with no change of offset within two days.
    steady: Range<i64>,
    offset: i64,
}

impl ZoneCursor {
    #[inline]
    pub fn offset_at(&mut self, unix_seconds: i64) -> i64 {
        if self.steady.contains(&unix_seconds) { self.offset } else { self.move_to(unix_seconds) }
    }

    #[inline]
    pub fn to_local(&mut self, unix_seconds: i64) -> i64 {
        unix_seconds.wrapping_add(self.offset_at(unix_seconds))
    }

    #[inline]
    pub fn to_unix(&mut self, local_seconds: i64) -> i64 {
        let guess = local_seconds.wrapping_sub(self.offset);
        if self.steady.contains(&guess) {
            return guess;
        }
        self.move_to(guess);
        self.zone.to_unix(local_seconds)
    }

    #[cold]
    fn move_to(&mut self, unix_seconds: i64) -> i64 {
        let offset = self.zone.offset_at(unix_seconds);
        let around = |days: i64| unix_seconds.saturating_add(days * DAY);
        if [-3, 3].iter().all(|&days| self.zone.offset_at(around(days)) == offset) {
            self.steady = around(-1)..around(1);
            self.offset = offset;
        }
        offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPRING_2024: i64 = 1_711_846_800;
    const AUTUMN_2024: i64 = 1_729_990_800;

    #[test]
    fn skipped_and_repeated_times_resolve_as_in_clickhouse() {
        let berlin: TimeZone = "Europe/Berlin".parse().unwrap();
        let half_past_two = |change: i64| change + 5400;
        assert_eq!(berlin.to_unix(half_past_two(SPRING_2024)), SPRING_2024 - 1800);
        assert_eq!(berlin.to_unix(half_past_two(AUTUMN_2024)), AUTUMN_2024 - 1800);
    }

    #[test]
    fn a_cursor_agrees_with_its_zone() {
        let berlin: TimeZone = "Europe/Berlin".parse().unwrap();
        let mut cursor = berlin.cursor();
        for time in (SPRING_2024 - 9 * DAY..AUTUMN_2024 + 9 * DAY).step_by(1700) {
            assert_eq!(cursor.offset_at(time), berlin.offset_at(time));
            assert_eq!(cursor.to_unix(time), berlin.to_unix(time));
        }
    }

    #[test]
    fn daylight_saving_goes_on_after_2099() {
        const JULY_2200: i64 = 7_273_756_800;
        assert_eq!("Europe/Berlin".parse::<TimeZone>().unwrap().offset_at(JULY_2200), 7200);
    }
}
