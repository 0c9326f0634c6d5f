//! Strings made longer by repetition, with limits on how long.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::{reserve_result, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use super::StringCall;
use super::utf8::Unit;

const MAX_REPEATS: i128 = 1_000_000;
const MAX_STRING_LENGTH: i128 = 1 << 30;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("leftPad", (2, 3), "Filled on the left, or cut, to so many bytes.", pad).aliases(&["lpad"]),
    Function::new("rightPad", (2, 3), "Filled on the right, or cut, to so many bytes.", pad)
        .aliases(&["rpad"]),
    Function::new("leftPadUTF8", (2, 3), "Filled on the left, or cut, to so many characters.", pad),
    Function::new("rightPadUTF8", (2, 3), "Filled on the right, or cut, to so many characters.", pad),
    Function::new("repeat", (2, 2), "The string so many times.", |call| {
        call.expect_plain_string(0)?;
        call.expect_integer(1)?;
        repeat(call, call.arguments.clone())
    })
    .case_insensitive(),
    Function::new("space", (1, 1), "So many spaces.", |call| {
        call.expect_integer(0)?;
        repeat(call, vec![TypedExpr::literal(" ")?, call.argument(0)])
    })
    .case_insensitive(),
];

fn repeat(call: &Call, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
    let kernel = Kernel::new(DataType::String, |input| {
        let (texts, counts) = (input.strings(0)?, input.numbers::<i128>(1)?);
        let mut total = 0;
        for row in 0..input.rows() {
            let (length, count) = (texts.get(row).len() as i128, counts.get(row).max(0));
            if count > MAX_REPEATS || length * count > MAX_STRING_LENGTH {
                bail!(TooLargeStringSize, "Cannot repeat a string of {length} bytes {count} times");
            }
            total += (length * count) as u128;
        }
        reserve_result(total, 1)?;
        strings(input.rows(), |row, out| {
            let text = texts.get(row);
            fill(text, text.len() * counts.get(row).max(0) as usize, out);
            Ok(())
        })
    });
    call.apply(kernel, arguments)
}

/// Appends `length` bytes of `text` repeated, doubling what is there.
fn fill(text: &[u8], length: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(&text[..length.min(text.len())]);
    while let missing @ 1.. = (start + length - out.len()).min(out.len() - start) {
        out.extend_from_within(start..start + missing);
    }
}

fn pad(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.expect_integer(1)?;
    let mut filler = Vec::new();
    if call.count() > 2 {
        call.constant(2)?;
        filler = call.constant_bytes(2)?;
    }
    let (unit, is_left) = (Unit::of(call.name), call.name.starts_with("left"));
    if unit.count(&filler) == 0 {
        filler = vec![b' '];
    }
    let filler_units = unit.count(&filler);
    call.kernel(DataType::String, move |input| {
        let (texts, lengths) = (input.strings(0)?, input.numbers::<i128>(1)?);
        strings(input.rows(), |row, out| {
            let (text, length) = (texts.get(row), lengths.get(row));
            match length {
                ..0 => {
                    bail!(IndexOfPositionalArgumentIsOutOfRange, "Cannot pad a string to the length {length}")
                }
                0..=MAX_REPEATS => {}
                _ => bail!(TooLargeStringSize, "Cannot pad a string to {length}; the most is {MAX_REPEATS}"),
            }
            let missing = (length as usize).saturating_sub(unit.count(text));
            let filled = missing / filler_units * filler.len() + unit.skip(&filler, missing % filler_units);
            reserve_result(filled as u128, 1)?;
            let text = if missing > 0 { text } else { &text[..unit.skip(text, length as usize)] };
            fill(&filler, if is_left { filled } else { 0 }, out);
            out.extend_from_slice(text);
            fill(&filler, if is_left { 0 } else { filled }, out);
            Ok(())
        })
    })
}
