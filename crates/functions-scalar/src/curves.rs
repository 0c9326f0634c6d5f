//! Curves that fill a space: Morton's and Hilbert's.

use hothouse_core::{DataType, Error, Result, bail, column};
use hothouse_functions::columns::numbers;
use hothouse_functions::{Call, Function, TypedExpr};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("mortonEncode", (1, 9), "The bits of some coordinates, interleaved.", encode),
    Function::new("mortonDecode", (2, 2), "So many coordinates from such a code.", decode),
    Function::new("hilbertEncode", (1, 3), "The place of a point on Hilbert's curve.", encode),
    Function::new("hilbertDecode", (2, 2), "So many coordinates from such a place.", decode),
];

fn refuse_masks(call: &Call) -> Result<()> {
    if matches!(call.data_type(0), DataType::Tuple(_)) {
        return Err(Error::unsupported(format_args!("Function {} with a range mask", call.name)));
    }
    if call.count() > if call.name.starts_with("hilbert") { 2 } else { 8 } {
        return Err(call.wrong_count("fewer"));
    }
    (0..call.count()).try_for_each(|index| {
        call.expect(index, DataType::is_unsigned_integer, "an unsigned integer").map(drop)
    })
}

/// Turns a quadrant, so that the curve enters and leaves it as it does the whole square.
fn turned([x, y]: [u64; 2], [right, up]: [bool; 2], last: u64) -> [u64; 2] {
    match (right, up) {
        (_, true) => [x, y],
        (true, _) => [y ^ last, x ^ last],
        _ => [y, x],
    }
}

fn encode(call: &Call) -> Result<TypedExpr> {
    refuse_masks(call)?;
    let (count, is_hilbert) = (call.count(), call.name == "hilbertEncode" && call.count() == 2);
    call.kernel(DataType::UInt64, move |input| {
        let axes = (0..count).map(|axis| input.numbers::<u64>(axis)).collect::<Result<Vec<_>>>()?;
        let interleaved = |row| {
            (0..64 / count * count)
                .fold(0, |code, bit| code | (axes[bit % count].get(row) >> (bit / count) & 1) << bit)
        };
        let place = |row| {
            let (mut point, mut place) = ([axes[1].get(row), axes[0].get(row)], 0);
            for bit in (0..32).rev().filter(|_| (axes[0].get(row) | axes[1].get(row)) >> 32 == 0) {
                let [right, up] = point.map(|axis| axis >> bit & 1 == 1);
                place = place << 2 | (3 * u64::from(right)) ^ u64::from(up);
                point = turned(point, [right, up], u64::MAX);
            }
            place
        };
        Ok(numbers::<u64>(
            (0..input.rows()).map(|row| if is_hilbert { place(row) } else { interleaved(row) }).collect(),
        ))
    })
}

fn decode(call: &Call) -> Result<TypedExpr> {
    refuse_masks(call)?;
    let (count, is_hilbert) = (call.constant_integer(0)? as usize, call.name == "hilbertDecode");
    if !(1..=if is_hilbert { 2 } else { 8 }).contains(&count) {
        bail!(ArgumentOutOfBound, "Function {} cannot give {count} coordinates", call.name);
    }
    let point = |place: u64| {
        (0..32).fold([0, 0], |point, bit| {
            let quadrant = place >> (2 * bit);
            let [right, up] = [quadrant & 2 != 0, (quadrant ^ quadrant >> 1) & 1 != 0];
            let [x, y] = turned(point, [right, up], (1 << bit) - 1);
            [x | u64::from(right) << bit, y | u64::from(up) << bit]
        })
    };
    call.kernel(DataType::tuple(vec![DataType::UInt64; count]), move |input| {
        let codes = input.numbers::<u64>(1)?;
        let coordinate = |code: u64, axis: usize| match is_hilbert && count == 2 {
            true => point(code)[1 - axis],
            false => (0..64 / count).fold(0, |all, bit| all | (code >> (bit * count + axis) & 1) << bit),
        };
        column::tuple(
            (0..count).map(|axis| numbers(codes.map(|code| coordinate(code, axis)))).collect(),
            None,
            input.rows(),
        )
    })
}
