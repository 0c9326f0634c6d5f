//! Sizes, quantities and durations in words.

use std::io::Write;

use hothouse_core::{DataType, Result, bail, float_text};
use hothouse_functions::columns::strings;
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("formatReadableSize", (1, 2), "Bytes in KiB, MiB and so on.", |call| {
        scaled(call, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB", " PiB", " EiB", " ZiB", " YiB"])
    })
    .aliases(&["FORMAT_BYTES"]),
    Function::new("formatReadableDecimalSize", (1, 2), "Bytes in KB, MB and so on.", |call| {
        scaled(call, 1000.0, &[" B", " KB", " MB", " GB", " TB", " PB", " EB", " ZB", " YB"])
    }),
    Function::new("formatReadableQuantity", (1, 2), "A number in thousands, millions and so on.", |call| {
        scaled(call, 1000.0, QUANTITIES)
    }),
    Function::new("formatReadableTimeDelta", (1, 3), "Seconds in years, months, days and so on.", duration),
];

const QUANTITIES: &[&str] = &[
    "",
    " thousand",
    " million",
    " billion",
    " trillion",
    " quadrillion",
    " quintillion",
    " sextillion",
    " septillion",
    " octillion",
    " nonillion",
    " decillion",
    " undecillion",
    " duodecillion",
    " tredecillion",
    " quattuordecillion",
    " quindecillion",
    " sexdecillion",
    " septendecillion",
    " octodecillion",
    " novemdecillion",
    " vigintillion",
];

fn in_words(
    call: &Call,
    write: impl Fn(f64, &mut Vec<u8>) -> Result<()> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    call.expect_number(0)?;
    let kernel = Kernel::new(DataType::String, move |input| {
        let values = input.numbers::<f64>(0)?;
        strings(input.rows(), |row, out| write(values.get(row), out))
    });
    call.apply(kernel, vec![call.cast(0, &DataType::Float64)?])
}

fn scaled(call: &Call, step: f64, units: &'static [&str]) -> Result<TypedExpr> {
    let digits = match call.count() {
        1 => 2,
        _ => call
            .expect(1, |found| *found == DataType::UInt8, "a UInt8")
            .and_then(|_| call.constant_integer(1))? as usize,
    };
    in_words(call, move |mut value, out| {
        let mut unit = 0;
        while unit + 1 < units.len() && value.abs() >= step {
            (value, unit) = (value / step, unit + 1);
        }
        if !value.is_finite() || value.abs() >= 1e60 {
            return Ok(write!(out, "{}{}", float_text(value), units[unit])?);
        }
        // Rust rounds an exact half to even, and ClickHouse away from zero.
        let is_half = (value * 2f64.powi(digits as i32 + 1)).abs() % 2.0 == 1.0;
        let value = if is_half { f64::from_bits(value.to_bits() + 1) } else { value };
        Ok(write!(out, "{value:.digits$}{}", units[unit])?)
    })
}

/// Each with its length in seconds.
const TIME_UNITS: [(&str, f64); 9] = [
    ("year", 365.0 * 86_400.0),
    ("month", 30.5 * 86_400.0),
    ("day", 86_400.0),
    ("hour", 3600.0),
    ("minute", 60.0),
    ("second", 1.0),
    ("millisecond", 1e-3),
    ("microsecond", 1e-6),
    ("nanosecond", 1e-9),
];
const SECONDS: usize = 5;

fn time_unit(call: &Call, index: usize) -> Result<Option<usize>> {
    let name = if index < call.count() { call.constant_string(index)? } else { String::new() };
    match TIME_UNITS.iter().position(|(unit, _)| name.strip_suffix('s') == Some(unit)) {
        None if !name.is_empty() => bail!(BadArguments, "Function {} has no unit '{name}'", call.name),
        found => Ok(found),
    }
}

fn duration(call: &Call) -> Result<TypedExpr> {
    let greatest = time_unit(call, 1)?.unwrap_or(0);
    let least = time_unit(call, 2)?.unwrap_or(greatest.max(SECONDS));
    if least < greatest {
        bail!(BadArguments, "The least unit of function {} is greater than its greatest", call.name);
    }
    in_words(call, move |seconds, out| {
        if !seconds.is_finite() {
            return Ok(out.write_all(float_text(seconds).as_bytes())?);
        }
        let mut parts = time_parts(seconds.abs(), greatest, least);
        let last = parts.pop().unwrap_or_default();
        let (sign, and) = (if seconds < 0.0 { "-" } else { "" }, if parts.is_empty() { "" } else { " and " });
        Ok(write!(out, "{sign}{}{and}{last}", parts.join(", "))?)
    })
}

fn time_parts(seconds: f64, greatest: usize, least: usize) -> Vec<String> {
    let (mut whole, mut nanoseconds) = (seconds.trunc(), (seconds.fract() * 1e9).round().min(999_999_999.0));
    let mut parts = Vec::new();
    for (index, &(name, length)) in TIME_UNITS.iter().enumerate().take(least + 1).skip(greatest) {
        // Beyond this a float cannot tell the smaller units.
        if whole + 1.0 == whole {
            return vec![format!("{} {name}s", float_text((whole / length).floor()))];
        }
        let count = if index <= SECONDS {
            let count = (whole / length).floor();
            whole -= count * length;
            count
        } else {
            let length = (length * 1e9).round();
            let count = std::mem::take(&mut whole) * (1e9 / length) + (nanoseconds / length).floor();
            nanoseconds %= length;
            count
        };
        if count > 0.0 || (index == least && index >= SECONDS && parts.is_empty()) {
            parts.push(format!("{} {name}{}", float_text(count), if count == 1.0 { "" } else { "s" }));
        }
    }
    parts
}
