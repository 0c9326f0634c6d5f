//! What log lines hold: pairs of keys and values, sizes and durations.

use hothouse_core::{DataType, Error, Result, bail, column, err};
use hothouse_functions::columns::{StringsBuilder, optional_numbers, try_numbers};
use hothouse_functions::{Call, Function, TypedExpr};

use super::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "extractKeyValuePairs",
        (1, 4),
        "A map of the pairs such as `key:value` in noisy text.",
        pairs,
    )
    .aliases(&["mapFromString", "str_to_map"]),
    Function::new("parseReadableSize", (1, 1), "The bytes in a size such as `1.5 KiB`.", size),
    Function::new("parseReadableSizeOrNull", (1, 1), "The same, or NULL.", size),
    Function::new("parseReadableSizeOrZero", (1, 1), "The same, or 0.", size),
    Function::new("parseTimeDelta", (1, 1), "The seconds in a duration such as `1h 30min`.", |call| {
        call.expect_plain_string(0)?;
        call.kernel(DataType::Float64, |input| {
            let texts = input.strings(0)?;
            try_numbers(input.rows(), |row| {
                let text = String::from_utf8_lossy(texts.get(row));
                seconds_in(&text).ok_or_else(|| err!(BadArguments, "Cannot parse '{text}' as a duration"))
            })
        })
    }),
];

struct Marks {
    between: u8,
    pair_ends: Vec<u8>,
    quote: u8,
}

impl Marks {
    /// A key or a value, and the mark after it. A quote starts it anew, and then the next quote ends it.
    fn word<'a>(&self, rest: &mut &'a [u8], is_key: bool) -> Option<(&'a [u8], Option<u8>)> {
        let is_mark = |byte: &u8| {
            *byte == self.quote || self.pair_ends.contains(byte) || is_key && *byte == self.between
        };
        let word = rest.split_off(..rest.iter().position(is_mark).unwrap_or(rest.len()))?;
        let mark = rest.split_off_first().copied();
        if mark != Some(self.quote) {
            return Some((word, mark));
        }
        let quoted = rest.split_off(..memchr::memchr(self.quote, rest)?)?;
        *rest = &rest[1..];
        Some((quoted, mark))
    }

    fn next_pair<'a>(&self, rest: &mut &'a [u8]) -> Option<[&'a [u8]; 2]> {
        loop {
            let (key, mark) = self.word(rest, true)?;
            let has_value = mark? == self.between
                || mark == Some(self.quote)
                    && !key.is_empty()
                    && rest.first() == Some(&self.between)
                    && rest.split_off_first().is_some();
            if has_value && !key.is_empty() {
                let (value, mark) = self.word(rest, false)?;
                if mark == Some(self.quote) {
                    *rest = &rest
                        [rest.iter().position(|byte| self.pair_ends.contains(byte)).unwrap_or(rest.len())..];
                }
                return Some([key, value]);
            }
        }
    }
}

fn pairs(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let given = |index, usual: &[u8]| {
        if index < call.count() { call.constant_bytes(index) } else { Ok(usual.into()) }
    };
    let (between, pair_ends, quote) = (given(1, b":")?, given(2, b" ,;")?, given(3, b"\"")?);
    let marks = match (&between[..], &quote[..]) {
        (&[between], &[quote])
            if between != quote && !pair_ends.contains(&between) && !pair_ends.contains(&quote) =>
        {
            Marks { between, pair_ends, quote }
        }
        _ => bail!(BadArguments, "The delimiters and the quote of {} must be different bytes", call.name),
    };
    call.kernel(DataType::map(DataType::String, DataType::String), move |input| {
        let texts = input.strings(0)?;
        let (mut sides, mut counts) =
            ([0, 1].map(|_| StringsBuilder::with_capacity(input.rows())), vec![0; input.rows()]);
        for (row, count) in counts.iter_mut().enumerate() {
            let mut rest = texts.get(row);
            while let Some(pair) = marks.next_pair(&mut rest) {
                sides.iter_mut().zip(pair).try_for_each(|(side, word)| side.push(word))?;
                *count += 1;
            }
            hothouse_core::memory::check()?;
        }
        let entries = column::tuple(sides.map(StringsBuilder::finish).into(), None, counts.iter().sum())?;
        column::list(column::offsets(counts)?, entries)
    })
}

fn size(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let (gives_null, gives_zero) = (call.name.ends_with("Null"), call.name.ends_with("Zero"));
    call.kernel(if gives_null { DataType::UInt64.nullable() } else { DataType::UInt64 }, move |input| {
        let texts = input.strings(0)?;
        let bytes = |row| bytes_in(&String::from_utf8_lossy(texts.get(row)));
        if gives_null {
            return Ok(optional_numbers(input.rows(), |row| bytes(row).ok()));
        }
        try_numbers(input.rows(), |row| {
            bytes(row).or_else(|error| if gives_zero { Ok(0) } else { Err(error) })
        })
    })
}

fn bytes_in(text: &str) -> Result<u64> {
    let lower = text.to_ascii_lowercase();
    let (number, unit) =
        lower.split_at(lower.trim_end_matches(|each: char| each.is_ascii_alphabetic()).len());
    let refusal = |code| Error::new(code, format!("Cannot parse '{text}' as a size, such as '1.5 KiB'"));
    let number: f64 =
        number.trim_ascii_end().parse().map_err(|_| refusal(hothouse_core::ErrorCode::CannotParseNumber))?;
    let power = |prefix| b"kmgtpe".iter().position(|own| *own == prefix).map(|at| at as i32 + 1);
    let scale = match *unit.as_bytes() {
        [b'b'] => Some(1.0),
        [prefix, b'b'] => power(prefix).map(|power| 1000f64.powi(power)),
        [prefix, b'i', b'b'] => power(prefix).map(|power| 1024f64.powi(power)),
        _ => None,
    };
    let bytes = number * scale.ok_or_else(|| refusal(hothouse_core::ErrorCode::CannotParseText))?;
    if !(0.0..u64::MAX as f64).contains(&bytes) {
        bail!(BadArguments, "The size '{text}' is negative, or too large");
    }
    Ok(bytes.ceil() as u64)
}

fn seconds_in(text: &str) -> Option<f64> {
    let (mut rest, mut total) = (text.trim_start_matches(' '), 0.0);
    loop {
        let (number, after) = rest.split_at(rest.find(|each: char| !each.is_ascii_digit() && each != '.')?);
        let after = after.trim_start_matches(' ');
        let (unit, after) =
            after.split_at(after.find(|each: char| !each.is_alphabetic()).unwrap_or(after.len()));
        let seconds = match unit {
            "years" | "year" | "yr" | "y" => 365.0 * 86_400.0,
            "months" | "month" | "mo" => 30.5 * 86_400.0,
            "weeks" | "week" | "w" => 7.0 * 86_400.0,
            "days" | "day" | "d" => 86_400.0,
            "hours" | "hour" | "hr" | "h" => 3600.0,
            "minutes" | "minute" | "min" | "m" => 60.0,
            "seconds" | "second" | "sec" | "s" => 1.0,
            "milliseconds" | "millisecond" | "millisec" | "ms" => 1e-3,
            "microseconds" | "microsecond" | "microsec" | "us" | "\u{3bc}s" | "\u{b5}s" => 1e-6,
            "nanoseconds" | "nanosecond" | "nanosec" | "ns" => 1e-9,
            _ => return None,
        };
        total += number.parse::<f64>().ok()? * seconds;
        let after = after.trim_start_matches(' ');
        rest = after.strip_prefix([';', '-', '+', ',', ':']).unwrap_or(after).trim_start_matches(' ');
        if rest.is_empty() {
            return Some(total);
        }
    }
}
