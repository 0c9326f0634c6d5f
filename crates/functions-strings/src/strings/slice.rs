//! Parts of a string, by position or by what surrounds them.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::{Input, Numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};
use memchr::memmem;

use super::utf8::Unit;
use super::{StringCall, parts};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new(
        "substring",
        (2, 3),
        "The bytes from a position, counted from 1 or from the end.",
        substring,
    )
    .case_insensitive()
    .aliases(&["substr", "mid", "byteSlice"]),
    Function::new("substringUTF8", (2, 3), "The characters from a position.", substring),
    Function::new("left", (2, 2), "The first bytes, or all but the last.", |call| end(call, left))
        .case_insensitive(),
    Function::new("leftUTF8", (2, 2), "The first characters, or all but the last.", |call| end(call, left)),
    Function::new("right", (2, 2), "The last bytes, or all but the first.", |call| end(call, right))
        .case_insensitive(),
    Function::new("rightUTF8", (2, 2), "The last characters, or all but the first.", |call| end(call, right)),
    Function::new("trimBoth", (1, 2), "Without spaces, or the bytes given, at both ends.", |call| {
        trim(call, true, true)
    })
    .aliases(&["trim"]),
    Function::new("trimLeft", (1, 2), "Without spaces, or the bytes given, at the start.", |call| {
        trim(call, true, false)
    })
    .aliases(&["ltrim"]),
    Function::new("trimRight", (1, 2), "Without spaces, or the bytes given, at the end.", |call| {
        trim(call, false, true)
    })
    .aliases(&["rtrim"]),
    Function::new(
        "substringIndex",
        (3, 3),
        "What comes before so many separators, or after.",
        before_separator,
    )
    .aliases(&["SUBSTRING_INDEX"]),
    Function::new(
        "substringIndexUTF8",
        (3, 3),
        "The same, with any character as the separator.",
        before_separator,
    ),
    Function::new("basename", (1, 1), "What comes after the last slash or backslash.", |call| {
        call.expect_string_column(0)?;
        call.select(|path| &path[memchr::memrchr2(b'/', b'\\', path).map_or(0, |at| at + 1)..])
    }),
];

fn unit(call: &Call) -> Result<Unit> {
    if Unit::of(call.name) == Unit::Character {
        call.expect_plain_string(0)?;
    }
    (1..call.count()).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    Ok(Unit::of(call.name))
}

/// A negative `length` leaves out so many units at the end.
#[inline]
fn slice(text: &[u8], unit: Unit, position: i64, length: i64) -> &[u8] {
    let (start, missing) = match position {
        0 => return &[],
        1.. => (unit.skip(text, position as usize - 1), 0),
        _ => unit.skip_back(text, position.unsigned_abs() as usize),
    };
    let rest = &text[start..];
    match length {
        0.. => &rest[..unit.skip(rest, (length as usize).saturating_sub(missing))],
        _ => &rest[..unit.skip_back(rest, length.unsigned_abs() as usize).0],
    }
}

fn lengths(input: &Input, index: usize) -> Result<Numbers<i64>> {
    let lengths = input.numbers::<i64>(index)?;
    if (0..input.rows()).any(|row| lengths.get(row) == i64::MIN) {
        bail!(ArgumentOutOfBound, "The length of a substring is too large");
    }
    Ok(lengths)
}

fn substring(call: &Call) -> Result<TypedExpr> {
    let (arguments, unit) = (call.with_text_first()?, unit(call)?);
    let has_constant_bounds =
        arguments[1..].iter().all(TypedExpr::is_constant) && !arguments[0].is_constant();
    if has_constant_bounds && call.constant(1)?.as_f64() == Some(0.0) {
        bail!(ZeroArrayOrTupleIndex, "Positions in a string count from 1");
    }
    let kernel = Kernel::new(DataType::String, move |input| {
        let (texts, positions) = (input.strings(0)?, input.numbers::<i64>(1)?);
        let lengths = (input.columns().len() > 2).then(|| lengths(input, 2)).transpose()?;
        parts(input.rows(), |row| {
            let (text, position) = (texts.get(row), positions.get(row));
            match &lengths {
                Some(lengths) => slice(text, unit, position, lengths.get(row)),
                None if position < 0 => right(text, unit, position.saturating_neg()),
                None => slice(text, unit, position, i64::MAX),
            }
        })
    });
    call.apply(kernel, arguments)
}

fn left(text: &[u8], unit: Unit, length: i64) -> &[u8] {
    slice(text, unit, 1, length)
}

fn right(text: &[u8], unit: Unit, length: i64) -> &[u8] {
    let count = length.unsigned_abs() as usize;
    &text[if length < 0 { unit.skip(text, count) } else { unit.skip_back(text, count).0 }..]
}

fn end(call: &Call, part: fn(&[u8], Unit, i64) -> &[u8]) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let unit = unit(call)?;
    call.kernel(DataType::String, move |input| {
        let (texts, lengths) = (input.strings(0)?, lengths(input, 1)?);
        parts(input.rows(), |row| part(texts.get(row), unit, lengths.get(row)))
    })
}

fn trim(call: &Call, at_start: bool, at_end: bool) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let mut is_trimmed = [false; 256];
    let trimmed = if call.count() > 1 {
        call.expect_plain_string(1).and_then(|_| call.constant_bytes(1))?
    } else {
        vec![b' ']
    };
    trimmed.iter().for_each(|&byte| is_trimmed[usize::from(byte)] = true);
    call.select(move |text| {
        let stays = |byte: &u8| !is_trimmed[usize::from(*byte)];
        let text = if at_start { &text[text.iter().position(stays).unwrap_or(text.len())..] } else { text };
        if at_end { &text[..text.iter().rposition(stays).map_or(0, |last| last + 1)] } else { text }
    })
}

fn before_separator(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    call.expect_integer(2)?;
    let separator = call.constant_bytes(1)?;
    let is_character = Unit::of(call.name) == Unit::Character
        && str::from_utf8(&separator).is_ok_and(|text| text.chars().count() == 1);
    if separator.len() != 1 && !is_character {
        bail!(BadArguments, "The separator of function {} must be one character", call.name);
    }
    call.kernel(DataType::String, move |input| {
        let (texts, counts) = (input.strings(0)?, input.numbers::<i64>(2)?);
        parts(input.rows(), |row| match (texts.get(row), counts.get(row)) {
            (_, 0) => &[],
            (text, count @ 1..) => {
                &text[..memmem::find_iter(text, &separator).nth(count as usize - 1).unwrap_or(text.len())]
            }
            (text, count) => {
                &text[memmem::rfind_iter(text, &separator)
                    .nth(!count as usize)
                    .map_or(0, |at| at + separator.len())..]
            }
        })
    })
}
