//! Times in any of the spellings that `parseDateTimeBestEffort` knows: ISO 8601, RFC 822, web server logs,
//! Unix times, and dates with the day or the month first.

use chrono::{Datelike, Utc};

use super::numbers::{parse_integer, split_digits};
use super::times::{ParsedTime, nanoseconds, number, parse_unix_time};

const MONTHS: [&[u8; 3]; 12] =
    [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];
const WEEKDAYS: [&[u8; 3]; 7] = [b"mon", b"tue", b"wed", b"thu", b"fri", b"sat", b"sun"];

/// `month_first` reads 03/04/2024 as March 4. Without it, that is April 3, and is marked as a guess.
pub fn parse_best_effort(text: &[u8], month_first: bool) -> Option<ParsedTime> {
    let text = text.trim_ascii();
    match split_digits(text) {
        (whole, [] | [b'.', ..]) if matches!(whole.len(), 9 | 10) => return parse_unix_time(text),
        (ticks, []) if matches!(ticks.len(), 13 | 16 | 19) => {
            let (whole, fraction) = ticks.split_at(10);
            let seconds = parse_integer(whole)? as i64;
            let nanoseconds = nanoseconds(fraction)?;
            return Some(ParsedTime { seconds, nanoseconds, is_absolute: true, ..ParsedTime::default() });
        }
        _ => {}
    }
    let mut parts = Parts { rest: text, month_first, ..Parts::default() };
    while let Some(next) = parts.rest.first() {
        if next.is_ascii_digit() { parts.read_number()? } else { parts.read_other()? }
    }
    parts.into_time()
}

/// What has been read so far. No part may be given twice.
#[derive(Default)]
struct Parts<'a> {
    rest: &'a [u8],
    month_first: bool,
    year: Option<u32>,
    month: Option<u32>,
    day: Option<u32>,
    time: Option<[u32; 3]>,
    nanoseconds: u32,
    is_afternoon: Option<bool>,
    offset: Option<i64>,
    doubt: Option<&'static str>,
}

fn set<T>(part: &mut Option<T>, value: T) -> Option<()> {
    part.replace(value).is_none().then_some(())
}

fn position_in(names: &[&[u8; 3]], word: &[u8]) -> Option<u32> {
    let start = word.get(..3)?;
    names.iter().position(|name| name.eq_ignore_ascii_case(start)).map(|index| index as u32 + 1)
}

impl<'a> Parts<'a> {
    fn take_while(&mut self, belongs: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| belongs(byte)).count());
        self.rest = rest;
        taken
    }

    fn digits(&mut self) -> &'a [u8] {
        self.take_while(u8::is_ascii_digit)
    }

    fn short_number(&mut self) -> Option<u32> {
        Some(self.digits()).filter(|digits| matches!(digits.len(), 1 | 2)).and_then(number)
    }

    fn skip_one_of(&mut self, bytes: &[u8]) -> bool {
        let found = self.rest.first().is_some_and(|next| bytes.contains(next));
        self.rest = &self.rest[usize::from(found)..];
        found
    }

    fn read_number(&mut self) -> Option<()> {
        let digits = self.digits();
        let pair = |start: usize| digits.get(start..start + 2).map_or(Some(0), number);
        let time_from = |start: usize| Some([pair(start)?, pair(start + 2)?, pair(start + 4)?]);
        match digits.len() {
            4 | 6 if self.year.is_some() => set(&mut self.time, time_from(0)?),
            6 if self.month.is_some() => set(&mut self.time, time_from(0)?),
            4 => self.read_date_after_year(number(digits)?),
            6 | 8 | 12 | 14 => {
                set(&mut self.year, number(&digits[..4])?)?;
                set(&mut self.month, pair(4)?)?;
                if digits.len() > 6 {
                    set(&mut self.day, pair(6)?)?;
                }
                if digits.len() > 8 { set(&mut self.time, time_from(8)?) } else { Some(()) }
            }
            1 | 2 => self.read_after_short_number(number(digits)?),
            _ => None,
        }
    }

    fn read_date_after_year(&mut self, year: u32) -> Option<()> {
        self.year = Some(year);
        if self.month.is_none() && self.skip_one_of(b"-/.") {
            self.month = Some(self.read_month()?);
            if self.day.is_none() && self.skip_one_of(b"-/.") {
                self.day = Some(self.short_number()?);
            }
        }
        Some(())
    }

    fn read_month(&mut self) -> Option<u32> {
        match self.take_while(u8::is_ascii_alphabetic) {
            [] => self.short_number(),
            word => position_in(&MONTHS, word),
        }
    }

    /// The number is an hour, a day, or the first part of a date.
    fn read_after_short_number(&mut self, first: u32) -> Option<()> {
        if self.skip_one_of(b":") {
            let minute = self.short_number()?;
            let second = if self.skip_one_of(b":") { self.short_number()? } else { 0 };
            return set(&mut self.time, [first, minute, second]);
        }
        let is_dotted = self.rest.starts_with(b".");
        if self.day.is_none() && self.skip_one_of(b"-/.") {
            return self.read_date_before_year(first, is_dotted);
        }
        let next = self.rest.trim_ascii_start().get(..2).unwrap_or_default().to_ascii_lowercase();
        if self.day.is_some() || matches!(&next[..], b"am" | b"pm") {
            set(&mut self.time, [first, 0, 0])
        } else {
            set(&mut self.day, first)
        }
    }

    /// Those who write dates with dots put the day first.
    fn read_date_before_year(&mut self, first: u32, is_dotted: bool) -> Option<()> {
        let is_named = self.rest.first()?.is_ascii_alphabetic();
        let second = self.read_month()?;
        let swap = !is_named && if self.month_first { first <= 12 } else { second > 12 };
        let (day, month) = if swap { (second, first) } else { (first, second) };
        if !is_named && !is_dotted && !self.month_first && day <= 12 && day != month {
            self.doubt = Some("the day and the month could be either way round");
        }
        self.day = Some(day);
        set(&mut self.month, month)?;
        if !self.skip_one_of(b"-/.") {
            return Some(());
        }
        let digits = self.digits();
        if digits.len() == 2 && !is_named {
            self.doubt = Some("a year of two digits could be taken for the day");
        }
        let year = match digits.len() {
            4 => number(digits)?,
            2 => number(digits).map(|year| year + if year >= 70 { 1900 } else { 2000 })?,
            _ => return None,
        };
        set(&mut self.year, year)
    }

    fn read_other(&mut self) -> Option<()> {
        let (&next, rest) = self.rest.split_first()?;
        if next.is_ascii_alphabetic() {
            return self.read_word();
        }
        self.rest = rest;
        match next {
            b' ' | b',' | b'_' => {}
            b':' | b'-' if self.time.is_none() && self.day.is_some() => {}
            b'.' if self.time.is_some() => self.nanoseconds = nanoseconds(self.digits())?,
            b'+' | b'-' if self.offset.is_none_or(|offset| offset == 0) => {
                let digits = self.digits();
                let (hours, minutes) = match digits.len() {
                    1 | 2 if self.skip_one_of(b":") => (number(digits)?, self.short_number()?),
                    1 | 2 => (number(digits)?, 0),
                    3 | 4 => number(digits).map(|both| (both / 100, both % 100))?,
                    _ => return None,
                };
                self.offset =
                    Some(i64::from(hours * 3600 + minutes * 60) * if next == b'-' { -1 } else { 1 });
            }
            _ => return None,
        }
        Some(())
    }

    fn read_word(&mut self) -> Option<()> {
        let word = self.take_while(u8::is_ascii_alphabetic);
        let is = |names: &[&str]| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
        if is(&["t", "st", "nd", "rd", "th"]) || position_in(&WEEKDAYS, word).is_some() {
            Some(())
        } else if is(&["z", "utc", "gmt"]) {
            set(&mut self.offset, 0)
        } else if is(&["msk", "msd"]) {
            set(&mut self.offset, if is(&["msk"]) { 3 * 3600 } else { 4 * 3600 })
        } else if is(&["am", "pm"]) {
            set(&mut self.is_afternoon, is(&["pm"]))
        } else {
            set(&mut self.month, position_in(&MONTHS, word)?)
        }
    }

    fn into_time(self) -> Option<ParsedTime> {
        self.year.or(self.month).or(self.day).or(self.time.map(|_| 0))?;
        let (month, day) = (self.month.unwrap_or(1), self.day.unwrap_or(1));
        let year = self.year.unwrap_or_else(|| {
            let today = Utc::now();
            today.year() as u32 - u32::from((month, day) > (today.month(), today.day()))
        });
        let [hour, minute, second] = self.time.unwrap_or_default();
        let hour = match self.is_afternoon {
            Some(true) if hour < 12 => hour + 12,
            Some(false) if hour == 12 => 0,
            _ => hour,
        };
        let mut time = ParsedTime::from_date(year, month, day);
        if time.doubt.is_some() {
            return None;
        }
        time.doubt =
            self.doubt.or(self.year.and(self.day).is_none().then_some("the year or the day is missing"));
        time.add_time(hour, minute, second);
        time.seconds -= self.offset.unwrap_or(0);
        Some(ParsedTime { nanoseconds: self.nanoseconds, is_absolute: self.offset.is_some(), ..time })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_spellings_name_one_instant() {
        for text in [
            "2024-03-25T13:05:00Z",
            "2024/3/25 15:05+02:00",
            "Mon, 25 Mar 2024 13:05:00 GMT",
            "25/Mar/2024:08:05:00 -0500",
            "March 25th, 2024 1:05 PM",
            "03/25/2024 13:05",
            "20240325T130500",
            "1711371900000",
        ] {
            let time = parse_best_effort(text.as_bytes(), false).unwrap();
            assert_eq!((time.seconds, time.doubt), (1_711_371_900, None), "{text}");
        }
    }

    #[test]
    fn a_guess_is_marked_and_nonsense_is_refused() {
        assert!(parse_best_effort(b"03/04/2024", false).unwrap().doubt.is_some());
        for text in ["", "soon", "2024-02-31", "2024-01-01 2025-01-01"] {
            assert_eq!(parse_best_effort(text.as_bytes(), false), None, "{text}");
        }
    }
}
