//! Time zones, as conversions between Unix seconds and seconds on the local wall clock.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::sync::OnceLock;

use chrono::{DateTime, Offset, TimeZone as _};
use chrono_tz::Tz;

use crate::{Error, Result, err};

const DAY: i64 = 86_400;
const YEAR_1900: i64 = -2_208_988_800;
const YEAR_2100: i64 = 4_102_444_800;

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

    /// Every change of offset from 1900 to 2100, found on first use. The last period only marks the end.
    fn periods(self) -> &'static [Period] {
        const ZONES: usize = chrono_tz::TZ_VARIANTS.len();
        static PERIODS: [OnceLock<Vec<Period>>; ZONES] = [const { OnceLock::new() }; ZONES];
        PERIODS[self.0 as usize].get_or_init(|| {
            let mut periods = vec![Period { start: YEAR_1900, offset: self.offset_at(YEAR_1900) }];
            for end in (YEAR_1900..YEAR_2100).step_by(3 * DAY as usize) {
                let offset = self.offset_at(end);
                if periods.last().is_some_and(|last| last.offset != offset) {
                    periods.push(Period { start: self.start_of_offset(end - 3 * DAY..end), offset });
                }
            }
            periods.push(Period { start: YEAR_2100, offset: 0 });
            periods
        })
    }

    /// Finds the first instant in `span` whose UTC offset equals that at `span.end`.
    fn start_of_offset(self, mut span: Range<i64>) -> i64 {
        let offset = self.offset_at(span.end);
        while span.end - span.start > 1 {
            let middle = span.start.midpoint(span.end);
            span = if self.offset_at(middle) == offset { span.start..middle } else { middle..span.end };
        }
        span.end
    }
}

/// A time during which a zone keeps one offset, until the next period starts.
struct Period {
    start: i64,
    offset: i64,
}

/// The zone database lists daylight saving changes up to 2099. A later year uses the rules of the last listed
/// year with the same calendar.
fn within_rule_table(unix_seconds: i64) -> i64 {
    use chrono::{Datelike, NaiveDate};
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
    /// A range of instants that have `offset` and are at least two days from any change of offset.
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
        let guess = local_seconds.wrapping_sub(self.offset);
        if self.steady.contains(&guess) { guess } else { self.zone.to_unix(local_seconds) }
    }

    fn move_to(&mut self, unix_seconds: i64) -> i64 {
        let periods = self.zone.periods();
        let next = periods.partition_point(|period| period.start <= unix_seconds);
        let (Some(period), Some(next)) = (periods.get(next.wrapping_sub(1)), periods.get(next)) else {
            return self.zone.offset_at(unix_seconds);
        };
        (self.steady, self.offset) = (period.start + 2 * DAY..next.start - 2 * DAY, period.offset);
        period.offset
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
