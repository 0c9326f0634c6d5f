//! Times from text: in whatever form it has, or by one of MySQL's patterns.

use arrow::buffer::NullBuffer;
use hothouse_core::{DataType, Result, ZoneCursor, err};
use hothouse_formats::text::{ParsedTime, parse_best_effort};
use hothouse_functions::columns::with_nulls;
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::argument::{saturated, scale_argument};
use crate::calendar::{DAY, Date, HOUR, MINUTE, MONTH_NAMES, WEEKDAY_NAMES};
use crate::format::{joda_letter, unknown_letter, walk_joda, walk_pattern};

macro_rules! parsers {
    ($($name:literal, $arguments:expr, $description:literal, $bind:expr;)+) => {
        pub(super) const FUNCTIONS: &[Function] = &[$(
            Function::new($name, $arguments, concat!($description, "."), $bind),
            Function::new(concat!($name, "OrNull"), $arguments, concat!($description, ", or NULL."), $bind),
            Function::new(concat!($name, "OrZero"), $arguments, concat!($description, ", or zero."), $bind),
        )+];
    };
}

parsers! {
    "parseDateTimeBestEffort", (1, 3), "A DateTime from text in any usual form", |call| best_effort(call, false);
    "parseDateTime32BestEffort", (1, 2), "A DateTime from text in any usual form", |call| best_effort(call, false);
    "parseDateTime64BestEffort", (1, 3), "A DateTime64 from text in any usual form", |call| best_effort(call, true);
    "parseDateTimeBestEffortUS", (1, 3), "A DateTime from text with the month first", |call| best_effort(call, false);
    "parseDateTime64BestEffortUS", (1, 3), "A DateTime64 from text with the month first", |call| best_effort(call, true);
    "parseDateTime", (1, 3), "A DateTime from text by a pattern such as '%F %T'", by_pattern;
    "parseDateTime64", (1, 3), "A DateTime64(6) from text by such a pattern", by_pattern;
    "parseDateTimeInJodaSyntax", (1, 3), "A DateTime from text by a pattern such as 'yyyy-MM-dd'", by_pattern;
    "parseDateTime64InJodaSyntax", (1, 3), "A DateTime64 from text by such a pattern, with a digit for each S", by_pattern;
}

fn best_effort(call: &Call, is_precise: bool) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let has_scale = call.count() == 3 || (call.count() == 2 && call.data_type(1).is_integer());
    let result = match is_precise || has_scale {
        true => match (scale_argument(call, 1)?, call.zone_argument(2)?) {
            (0, zone) if !is_precise => DataType::DateTime(zone),
            (scale, zone) => DataType::DateTime64 { scale, zone },
        },
        false => DataType::DateTime(call.zone_argument(1)?),
    };
    let month_first = call.name.contains("US");
    lower(call, result, move |text| parse_best_effort(text, month_first))
}

fn lower(
    call: &Call,
    result: DataType,
    parse: impl Fn(&[u8]) -> Option<ParsedTime> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let (gives_null, gives_zero) = (call.name.ends_with("OrNull"), call.name.ends_with("OrZero"));
    let (zone, is_padded) = (call.context.zone_of(&result), *call.data_type(0) != DataType::String);
    let scale = if let DataType::DateTime64 { scale, .. } = result { scale } else { 0 };
    let ticks = move |text: &[u8], zone: &mut ZoneCursor| {
        let padding = if is_padded { text.iter().rev().take_while(|&&byte| byte == 0).count() } else { 0 };
        let text = &text[..text.len() - padding];
        let time = parse(text)
            .ok_or_else(|| err!(CannotParseDatetime, "Cannot read a time from '{}'", shown(text)))?;
        time.ticks(scale, zone)
            .ok_or_else(|| err!(DecimalOverflow, "The time '{}' is out of range", shown(text)))
    };
    let kernel = Kernel::new(result.nullable_if(gives_null), move |input| {
        let (texts, mut zone) = (input.strings(0)?, zone.cursor());
        let (mut times, mut valid) = (Vec::with_capacity(input.rows()), Vec::with_capacity(input.rows()));
        for row in 0..input.rows() {
            let time = ticks(texts.get(row), &mut zone);
            valid.push(time.is_ok());
            times.push(if gives_null || gives_zero { time.unwrap_or(0) } else { time? });
        }
        let times = saturated(times, &result);
        if gives_null { with_nulls(&times, &NullBuffer::from(valid)) } else { Ok(times) }
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn shown(text: &[u8]) -> impl std::fmt::Display {
    text[..text.len().min(100)].escape_ascii()
}

fn by_pattern(call: &Call) -> Result<TypedExpr> {
    call.expect(0, |found| *found == DataType::String, "a String")?;
    let (is_joda, is_precise) = (call.name.contains("Joda"), call.name.contains("64"));
    let usual: &[u8] = match (is_joda, is_precise) {
        (true, _) => b"yyyy-MM-dd HH:mm:ss",
        (_, true) => b"%F %T.%f",
        _ => b"%F %T",
    };
    let pattern = if call.count() > 1 { call.constant_bytes(1)? } else { usual.to_vec() };
    let (mut steps, mut scale) = (Vec::new(), if is_joda { 0 } else { 6 });
    let mut add = |byte, is_letter: bool| {
        if is_letter && !b"YymcMbjdeWaHkhIlpisSfz".contains(&byte) {
            return Err(match b"CGgQVuw".contains(&byte) {
                true => {
                    hothouse_core::Error::unsupported(format!("Parsing by the pattern %{}", char::from(byte)))
                }
                false => unknown_letter(byte),
            });
        }
        steps.push((byte, is_letter));
        Ok(())
    };
    if is_joda {
        walk_joda(&pattern, &mut |byte, count| {
            scale = if byte == b'S' && count > 0 { count.min(9) as u8 } else { scale };
            add(if count > 0 { joda_letter(byte, count)? } else { byte }, count > 0)
        })?;
    } else {
        walk_pattern(&pattern, &mut add)?;
    }
    let zone = Some(call.zone_argument(2)?.unwrap_or(call.context.time_zone));
    let result = if is_precise { DataType::DateTime64 { scale, zone } } else { DataType::DateTime(zone) };
    lower(call, result, move |text| {
        let mut reading = DateTimeParser { is_joda, is_precise, ..DateTimeParser::new(text) };
        for &(byte, is_letter) in &steps {
            if is_letter {
                reading.field(byte)?
            } else {
                reading.rest = reading.rest.strip_prefix(&[byte])?
            }
        }
        reading.finish()
    })
}

struct DateTimeParser<'a> {
    rest: &'a [u8],
    date: Date,
    day_of_year: Option<i64>,
    clock: [i64; 3],
    is_twelve_hour: bool,
    is_afternoon: bool,
    offset: Option<i64>,
    nanoseconds: u32,
    /// Its numbers need no leading zeros.
    is_joda: bool,
    is_precise: bool,
}

impl<'a> DateTimeParser<'a> {
    fn new(text: &'a [u8]) -> Self {
        let date = Date::new(1970, 1, 1);
        Self {
            rest: text,
            date,
            day_of_year: None,
            clock: [0; 3],
            is_twelve_hour: false,
            is_afternoon: false,
            offset: None,
            nanoseconds: 0,
            is_joda: false,
            is_precise: false,
        }
    }

    fn field(&mut self, letter: u8) -> Option<()> {
        match letter {
            b'Y' if self.is_precise => self.date.year = self.number(4..=4, 1900, 2299)?,
            b'Y' => self.date.year = self.number(4..=4, 1970, 2106)?,
            b'y' => self.date.year = (self.number(2..=2, 0, 99)? + 30) % 100 + 1970,
            b'm' => self.date.month = self.number(2..=2, 1, 12)?,
            b'c' => self.date.month = self.number(1..=2, 1, 12)?,
            b'M' | b'b' => self.date.month = self.word(&MONTH_NAMES, letter == b'b')? + 1,
            b'j' => self.day_of_year = Some(self.number(3..=3, 1, 366)?),
            b'd' => self.date.day = self.number(2..=2, 1, 31)?,
            b'e' => {
                self.rest = self.rest.strip_prefix(b" ").unwrap_or(self.rest);
                self.date.day = self.number(1..=2, 1, 31)?;
            }
            b'W' | b'a' => drop(self.word(&WEEKDAY_NAMES, letter == b'a')?),
            b'H' | b'k' => self.clock[0] = self.number(1 + usize::from(letter == b'H')..=2, 0, 23)?,
            b'h' | b'I' | b'l' => {
                self.clock[0] = self.number(1 + usize::from(letter != b'l')..=2, 1, 12)? % 12;
                self.is_twelve_hour = true;
            }
            b'p' => self.is_afternoon = self.word(&["AM", "PM"], false)? == 1,
            b'i' => self.clock[1] = self.number(2..=2, 0, 59)?,
            b's' | b'S' => self.clock[2] = self.number(2..=2, 0, 59)?,
            b'f' => {
                let before = self.rest.len();
                let fraction = self.number(
                    if self.is_joda {
                        1..=9
                    } else if self.is_precise {
                        1..=6
                    } else {
                        6..=6
                    },
                    0,
                    i64::MAX,
                )?;
                self.nanoseconds = fraction as u32 * 10u32.pow(9 - (before - self.rest.len()) as u32);
            }
            _ => {
                let sign = 1 - 2 * self.word(&["+", "-"], false)?;
                self.offset =
                    Some(sign * (self.number(2..=2, 0, 99)? * HOUR + self.number(2..=2, 0, 99)? * MINUTE));
            }
        }
        Some(())
    }

    fn number(&mut self, digits: std::ops::RangeInclusive<usize>, min: i64, max: i64) -> Option<i64> {
        let count = self.rest.iter().take(*digits.end()).take_while(|byte| byte.is_ascii_digit()).count();
        let value =
            self.rest.split_off(..count)?.iter().fold(0, |value, digit| value * 10 + i64::from(digit - b'0'));
        ((digits.contains(&count) || (self.is_joda && count > 0)) && (min..=max).contains(&value))
            .then_some(value)
    }

    /// The position of the word that comes next, in any case.
    fn word(&mut self, words: &[&str], is_short: bool) -> Option<i64> {
        words.iter().zip(0..).find_map(|(word, position)| {
            let word = if is_short { &word[..3] } else { word };
            let (found, rest) = self.rest.split_at_checked(word.len())?;
            found.eq_ignore_ascii_case(word.as_bytes()).then(|| {
                self.rest = rest;
                position
            })
        })
    }

    fn finish(self) -> Option<ParsedTime> {
        let days = self.day_of_year.map_or(self.date, |day| Date::new(self.date.year, 1, day)).days();
        let exists = self.date.day <= self.date.days_in_month() && Date::of(days).year == self.date.year;
        let [hour, minute, second] = self.clock;
        let hour = hour + 12 * i64::from(self.is_twelve_hour && self.is_afternoon);
        let seconds = days * DAY + hour * HOUR + minute * MINUTE + second - self.offset.unwrap_or(0);
        let time = ParsedTime {
            seconds,
            nanoseconds: self.nanoseconds,
            is_absolute: self.offset.is_some(),
            ..ParsedTime::default()
        };
        (exists && self.rest.is_empty()).then_some(time)
    }
}
