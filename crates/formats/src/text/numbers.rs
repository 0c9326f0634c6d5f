//! Integers, floats, decimals and booleans as text.

use std::io::Write;
use std::ops::{Add, Mul, Neg};
use std::str::FromStr;

use hothouse_core::{Result, Wide, bail};

use super::excerpt;

#[inline]
pub fn write_integer(value: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// The shortest text that reads back as `value`.
pub fn write_float64(value: f64, out: &mut Vec<u8>) {
    write_float(value, out);
}

pub fn write_float32(value: f32, out: &mut Vec<u8>) {
    write_float(value, out);
}

fn write_float(value: impl ryu::Float + std::fmt::Display, out: &mut Vec<u8>) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format(value);
    match text.split_once('e') {
        // ClickHouse keeps to plain notation over a wider range than ryu does.
        Some((_, exponent)) if exponent.parse().is_ok_and(|exponent: i32| (-6..21).contains(&exponent)) => {
            let _ = write!(out, "{value}");
        }
        _ if text == "NaN" => out.extend_from_slice(b"nan"),
        _ => out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes()),
    }
}

pub fn write_decimal(units: i128, scale: u8, trailing_zeros: bool, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let digits = match u64::try_from(units.unsigned_abs()) {
        Ok(small) => buffer.format(small),
        Err(_) => buffer.format(units.unsigned_abs()),
    };
    write_scaled(units < 0, digits, scale, trailing_zeros, out);
}

/// Cuts off the low half, which a `BFloat16` lacks.
pub fn to_bfloat16(value: f32) -> f32 {
    f32::from_bits(value.to_bits() >> 16 << 16)
}

pub fn write_wide(units: Wide, scale: u8, trailing_zeros: bool, out: &mut Vec<u8>) {
    write_scaled(units.is_negative(), &units.unsigned_abs().to_string(), scale, trailing_zeros, out);
}

#[inline]
fn write_scaled(is_negative: bool, digits: &str, scale: u8, trailing_zeros: bool, out: &mut Vec<u8>) {
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale.into()));
    if is_negative {
        out.push(b'-');
    }
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole.as_bytes() });
    let shown = if trailing_zeros { fraction } else { fraction.trim_end_matches('0') };
    if !shown.is_empty() {
        out.push(b'.');
        out.resize(out.len() + usize::from(scale) - fraction.len(), b'0');
        out.extend_from_slice(shown.as_bytes());
    }
}

/// Whether the number is negative, and the text after its sign.
#[inline]
pub(super) fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', rest @ ..] => (true, rest),
        [b'+', rest @ ..] => (false, rest),
        _ => (false, text),
    }
}

/// The leading digits, and the rest.
#[inline]
pub(super) fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().position(|byte| !byte.is_ascii_digit()).unwrap_or(text.len()))
}

/// A sign and digits. A magnitude beyond 64 bits keeps its low 64 and stays outside every integer type,
/// so `as` wraps it as ClickHouse does and `try_from` refuses it.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i128> {
    let (negative, digits) = split_sign(text);
    let mut low_bits = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        low_bits = low_bits.wrapping_mul(10).wrapping_add(digit.into());
    }
    let overflows = match digits.len() {
        0 => return None,
        1..20 => false,
        _ => str::from_utf8(digits).ok()?.parse::<u64>().is_err(),
    };
    let magnitude = i128::from(low_bits) | i128::from(overflows) << 64;
    Some(if negative { -magnitude } else { magnitude })
}

/// A sign and digits, of which the low 256 bits are kept as [`parse_integer`] keeps 64.
pub fn parse_wide(text: &[u8]) -> Option<Wide> {
    let (negative, digits) = split_sign(text);
    let (beyond, mut magnitude) = (Wide::ONE << 256u32, Wide::ZERO);
    for digit in Some(digits).filter(|digits| !digits.is_empty())? {
        magnitude = magnitude * Wide::TEN + Wide::from(char::from(*digit).to_digit(10)?);
        if magnitude >= beyond {
            magnitude = magnitude & (beyond - Wide::ONE) | beyond;
        }
    }
    Some(if negative { -magnitude } else { magnitude })
}

/// `f32` or `f64`, correctly rounded. Reads `inf`, `infinity` and `nan` in any case.
#[inline]
pub fn parse_float<F: FromStr>(text: &[u8]) -> Option<F> {
    str::from_utf8(text).ok()?.parse().ok()
}

/// The units of a decimal. Digits beyond the scale are dropped.
pub fn parse_decimal<T>(text: &[u8], precision: u8, scale: u8) -> Result<T>
where
    T: From<u8> + Add<Output = T> + Mul<Output = T> + Neg<Output = T>,
{
    let (negative, unsigned) = split_sign(text);
    let (whole, rest) = split_digits(unsigned);
    let (fraction, rest) = rest.strip_prefix(b".").map_or((&[][..], rest), split_digits);
    let exponent = match rest {
        _ if whole.is_empty() && fraction.is_empty() => None,
        [] => Some(0),
        [b'e' | b'E', exponent @ ..] => parse_integer(exponent),
        _ => None,
    };
    let Some(exponent) = exponent else {
        bail!(CannotParseText, "Cannot parse {} as Decimal({precision}, {scale})", excerpt(text));
    };
    let digits = || whole.iter().chain(fraction).copied();
    let leading_zeros = digits().take_while(|&digit| digit == b'0').count();
    if leading_zeros == whole.len() + fraction.len() {
        return Ok(0.into());
    }
    let length = whole.len() as i128 - leading_zeros as i128 + exponent + i128::from(scale);
    if length > precision.into() {
        bail!(ArgumentOutOfBound, "{} is too big for Decimal({precision}, {scale})", excerpt(text));
    }
    let kept = digits().skip(leading_zeros).chain(std::iter::repeat(b'0')).take(length.max(0) as usize);
    let units = kept.fold(T::from(0), |units, digit| units * T::from(10) + T::from(digit - b'0'));
    Ok(if negative { -units } else { units })
}

pub fn parse_bool(text: &[u8]) -> Option<bool> {
    let is_any = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word.as_bytes()));
    if is_any(&["true", "1", "t", "yes", "y", "on", "enable", "enabled"]) {
        Some(true)
    } else {
        is_any(&["false", "0", "f", "no", "n", "off", "disable", "disabled"]).then_some(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(write: impl Fn(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn floats_switch_notation_where_clickhouse_does() {
        let texts = [1e21, 1e20, 1e-6, 1.5e-7, -0.0, f64::NAN].map(|x| written(|out| write_float64(x, out)));
        assert_eq!(texts, ["1e21", "100000000000000000000", "0.000001", "1.5e-7", "-0", "nan"]);
    }

    #[test]
    fn decimals_drop_digits_beyond_their_scale() {
        for (text, shown) in
            [("1.239", "1.23"), ("-.05", "-0.05"), ("1e2", "100"), ("1e-3", "0"), ("0e99", "0")]
        {
            let units = parse_decimal::<i128>(text.as_bytes(), 9, 2).unwrap();
            assert_eq!(written(|out| write_decimal(units, 2, false, out)), shown);
        }
        assert!(parse_decimal::<i128>(b"12345678", 9, 2).is_err());
    }

    #[test]
    fn a_huge_integer_wraps_but_never_fits() {
        let value = parse_integer(b"18446744073709551617").unwrap();
        assert_eq!((value as u64, u64::try_from(value).ok()), (1, None));
    }
}
