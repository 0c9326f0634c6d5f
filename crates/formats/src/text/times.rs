//! Dates and times in their plain spelling: `2024-03-25 10:00:00.123`.

use chrono::{Datelike, NaiveDate};
use hothouse_core::ZoneCursor;

use super::numbers::{parse_integer, split_digits, split_sign};

pub(super) const DAY: i64 = 86_400;
const DAYS_BEFORE_1970: i64 = 719_163;
/// 0000-01-01 and 9999-12-31.
const FIRST_DAY: i64 = -719_528;
const LAST_DAY: i64 = 2_932_896;
pub(super) const NANOSECONDS: u32 = 1_000_000_000;

#[inline]
fn two_digits(value: u32) -> [u8; 2] {
    [b'0' + (value / 10) as u8, b'0' + (value % 10) as u8]
}

/// Days since 1970, clamped to the years of four digits.
pub fn write_date(days: i64, out: &mut Vec<u8>) {
    let days = days.clamp(FIRST_DAY, LAST_DAY) + DAYS_BEFORE_1970;
    let date = NaiveDate::from_num_days_from_ce_opt(days as i32).unwrap_or_default();
    let year = date.year() as u32;
    let [[a, b], [c, d], [e, f], [g, h]] = [year / 100, year % 100, date.month(), date.day()].map(two_digits);
    out.extend_from_slice(&[a, b, c, d, b'-', e, f, b'-', g, h]);
}

/// Seconds on the wall clock, with `separator` between the date and the time.
pub fn write_date_time(local_seconds: i64, separator: u8, out: &mut Vec<u8>) {
    let local_seconds = local_seconds.clamp(FIRST_DAY * DAY, (LAST_DAY + 1) * DAY - 1);
    write_date(local_seconds.div_euclid(DAY), out);
    let time = local_seconds.rem_euclid(DAY) as u32;
    let [[a, b], [c, d], [e, f]] = [time / 3600, time / 60 % 60, time % 60].map(two_digits);
    out.extend_from_slice(&[separator, a, b, b':', c, d, b':', e, f]);
}

/// The point and exactly `scale` digits, or nothing for a scale of 0.
pub(super) fn write_fraction(mut ticks: i64, scale: u8, out: &mut Vec<u8>) {
    if scale > 0 {
        out.push(b'.');
        let start = out.len();
        out.resize(start + usize::from(scale), b'0');
        for digit in out[start..].iter_mut().rev() {
            *digit += (ticks % 10) as u8;
            ticks /= 10;
        }
    }
}

/// A date or a time that was read from text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ParsedTime {
    /// Since 1970: in UTC if `is_absolute`, and otherwise on the wall clock.
    pub seconds: i64,
    pub nanoseconds: u32,
    /// The text named a zone, or was a Unix time.
    pub is_absolute: bool,
    /// The text was `0000-00-00` or had no such month, which reads as the type's lowest value.
    pub is_zero: bool,
    /// Why the reading is a guess, if it is.
    pub doubt: Option<&'static str>,
}

impl ParsedTime {
    /// Days since 1970, as written.
    pub fn days(&self) -> i64 {
        self.seconds.div_euclid(DAY)
    }

    pub fn unix_seconds(&self, zone: &mut ZoneCursor) -> i64 {
        if self.is_absolute || self.is_zero { self.seconds } else { zone.to_unix(self.seconds) }
    }

    /// The value of a `DateTime64(scale)`, if it fits.
    pub fn ticks(&self, scale: u8, zone: &mut ZoneCursor) -> Option<i64> {
        let per_second = 10u32.checked_pow(scale.into()).filter(|&ticks| ticks <= NANOSECONDS)?;
        let whole = i128::from(self.unix_seconds(zone)) * i128::from(per_second);
        (whole + i128::from(self.nanoseconds / (NANOSECONDS / per_second))).try_into().ok()
    }

    /// A day past the end of its month runs into the next, as in ClickHouse.
    pub(super) fn from_date(year: u32, month: u32, day: u32) -> Self {
        const NO_SUCH_DATE: Option<&str> = Some("there is no such date");
        let days = |date: NaiveDate| i64::from(date.num_days_from_ce()) - DAYS_BEFORE_1970;
        if let Some(date) = NaiveDate::from_ymd_opt(year as i32, month, day) {
            return Self { seconds: days(date) * DAY, ..Self::default() };
        }
        match NaiveDate::from_ymd_opt(year as i32, month, 1).filter(|_| (1..=31).contains(&day)) {
            Some(first) => Self {
                seconds: (days(first) + i64::from(day) - 1) * DAY,
                doubt: NO_SUCH_DATE,
                ..Self::default()
            },
            None => Self {
                is_zero: true,
                doubt: NO_SUCH_DATE.filter(|_| year + month + day > 0),
                ..Self::default()
            },
        }
    }

    pub(super) fn add_time(&mut self, hour: u32, minute: u32, second: u32) {
        if hour > 23 || minute > 59 || second > 60 {
            self.doubt = Some("there is no such time of day");
        }
        if !self.is_zero {
            self.seconds += i64::from(hour * 3600 + minute * 60 + second);
        }
    }
}

/// The value of at most nine digits.
#[inline]
pub(super) fn number(digits: &[u8]) -> Option<u32> {
    digits
        .iter()
        .try_fold(0, |value, digit| digit.is_ascii_digit().then(|| value * 10 + u32::from(digit - b'0')))
}

/// The nanoseconds that the digits after a point stand for.
pub(super) fn nanoseconds(digits: &[u8]) -> Option<u32> {
    let (kept, dropped) = digits.split_at(digits.len().min(9));
    let value = number(kept).filter(|_| dropped.iter().all(u8::is_ascii_digit))?;
    Some(value * 10u32.pow(9 - kept.len() as u32))
}

/// `2024-03-25`, `2024/3/5` or `20240325`. A time may follow, as [`parse_date_time`] reads it.
pub fn parse_date(text: &[u8]) -> Option<ParsedTime> {
    if text.len() >= 19 {
        return parse_date_time(text).filter(|time| !time.is_absolute);
    }
    let (year, rest) = split_digits(text);
    let (year, month, day) = match (year.len(), rest) {
        (8, []) => (&year[..4], &year[4..6], &year[6..]),
        (4, [_, rest @ ..]) => {
            let (month, rest) = split_digits(rest);
            (year, month, rest.get(1..)?)
        }
        _ => return None,
    };
    let short = |digits: &[u8]| matches!(digits.len(), 1 | 2).then(|| number(digits)).flatten();
    Some(ParsedTime::from_date(number(year)?, short(month)?, short(day)?))
}

/// `2024-03-25[ 10:00:00[.123]]` with any separators, or a Unix time of at least five characters or with a
/// fraction.
pub fn parse_date_time(text: &[u8]) -> Option<ParsedTime> {
    let Some((&[a, b, c, d, first, e, f, second, g, h], rest)) =
        text.split_first_chunk().filter(|(date, _)| !date[4].is_ascii_digit() && !date[7].is_ascii_digit())
    else {
        return parse_unix_time(text).filter(|_| text.len() > 4 || text.contains(&b'.'));
    };
    if first.is_ascii_alphabetic() && first != second {
        return None;
    }
    let mut time = ParsedTime::from_date(number(&[a, b, c, d])?, number(&[e, f])?, number(&[g, h])?);
    match *rest {
        [] => {}
        [b' ' | b'T', a, b, _, c, d, _, e, f, ref fraction @ ..] => {
            time.add_time(number(&[a, b])?, number(&[c, d])?, number(&[e, f])?);
            if !fraction.is_empty() {
                time.nanoseconds = nanoseconds(fraction.strip_prefix(b".")?)?;
            }
        }
        _ => return None,
    }
    Some(time)
}

/// Seconds since 1970, with an optional sign and fraction.
pub(super) fn parse_unix_time(text: &[u8]) -> Option<ParsedTime> {
    let (negative, unsigned) = split_sign(text);
    let (whole, rest) = split_digits(unsigned);
    let mut seconds = i64::try_from(parse_integer(whole)?).ok()?;
    let mut nanoseconds = if rest.is_empty() { 0 } else { nanoseconds(rest.strip_prefix(b".")?)? };
    if negative {
        seconds = -seconds - i64::from(nanoseconds > 0);
        nanoseconds = (NANOSECONDS - nanoseconds) % NANOSECONDS;
    }
    Some(ParsedTime { seconds, nanoseconds, is_absolute: true, ..ParsedTime::default() })
}

/// The last second that a `Time` shows.
pub const MAX_TIME_OF_DAY: i64 = 1000 * 3600 - 1;

/// `[-]HH:MM:SS[.fraction]`, with up to 999 hours.
pub(super) fn write_time_of_day(ticks: i64, scale: u8, out: &mut Vec<u8>) {
    let per_second = 10i64.pow(scale.into());
    let seconds = (ticks / per_second).saturating_abs().min(MAX_TIME_OF_DAY) as u32;
    out.extend((ticks < 0).then_some(b'-'));
    out.extend((seconds >= 360_000).then_some(b'0' + (seconds / 360_000) as u8));
    let [[a, b], [c, d], [e, f]] = [seconds / 3600 % 100, seconds / 60 % 60, seconds % 60].map(two_digits);
    out.extend_from_slice(&[a, b, b':', c, d, b':', e, f]);
    write_fraction((ticks % per_second).abs(), scale, out);
}

/// The ticks of `[-][[H:]MM:]SS`. It may have a fraction only if there is a scale.
pub(super) fn parse_time_of_day(text: &[u8], scale: Option<u8>) -> Option<i64> {
    let (negative, text) = split_sign(text);
    let point = scale.and_then(|_| memchr::memchr(b'.', text)).unwrap_or(text.len());
    let mut seconds = 0;
    for (place, digits) in text[..point].rsplit(|byte| *byte == b':').enumerate() {
        let (longest, unit) = *[(2, 1), (2, 60), (3, 3600)].get(place)?;
        seconds += unit * i64::from(number(Some(digits).filter(|own| (1..=longest).contains(&own.len()))?)?);
    }
    let per_second = 10u32.pow(scale.unwrap_or(0).into());
    let fraction = nanoseconds(text.get(point + 1..).unwrap_or_default())? / (NANOSECONDS / per_second);
    let ticks = seconds.min(MAX_TIME_OF_DAY) * i64::from(per_second) + i64::from(fraction);
    Some(if negative { -ticks } else { ticks })
}
