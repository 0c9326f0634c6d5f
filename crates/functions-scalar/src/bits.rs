//! The bits of integers and of strings.

use arrow::array::ArrayRef;
use hothouse_core::{As, DataType, Result, Wide, bail};
use hothouse_functions::columns::{
    Input, Numbers, fixed_strings, numbers, recast, stored_as, strings, try_numbers,
};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

use crate::arithmetic::{native_operands, size};
use crate::wide;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("bitAnd", (2, 2), "The bits that both have.", |call| {
        combine(call, |a, b| a & b, |a, b| a & b)
    })
    .aliases(&["bitwise_and"]),
    Function::new("bitOr", (2, 2), "The bits that either has.", |call| {
        combine(call, |a, b| a | b, |a, b| a | b)
    })
    .aliases(&["bitwise_or"]),
    Function::new("bitXor", (2, 2), "The bits that just one has.", |call| {
        combine(call, |a, b| a ^ b, |a, b| a ^ b)
    })
    .aliases(&["bitwise_xor"]),
    Function::new("bitNot", (1, 1), "The opposite of each bit.", not),
    Function::new("bitCount", (1, 1), "The number of bits that are set.", count),
    Function::new("bitHammingDistance", (2, 2), "The number of bits that differ.", |call| {
        // Signs are extended to 64 bits.
        let are_narrow = call.types().iter().all(DataType::is_integer);
        let sides = if are_narrow { call.cast_all(&DataType::UInt64)? } else { call.arguments.clone() };
        call.call("bitCount", vec![call.call("bitXor", sides)?])
    }),
    Function::new("bitShiftLeft", (2, 2), "Shifts the bits to the left.", shift),
    Function::new("bitShiftRight", (2, 2), "Shifts the bits to the right, keeping the sign.", shift),
    Function::new("bitRotateLeft", (2, 2), "Rotates the bits to the left.", rotate),
    Function::new("bitRotateRight", (2, 2), "Rotates the bits to the right.", rotate),
    Function::new("bitTest", (2, 2), "The bit at a position, counted from 0.", test),
    Function::new("bitTestAll", (2, Function::MANY), "Whether the bits at all the positions are set.", test),
    Function::new("bitTestAny", (2, Function::MANY), "Whether the bit at any of the positions is set.", test),
];

/// As wide as the wider of two integers, and signed if either is.
fn integer_result(call: &Call) -> Result<DataType> {
    match native_operands(call)? {
        [a, b] if a.is_integer() && b.is_integer() => {
            Ok(DataType::integer(a.is_signed_integer() || b.is_signed_integer(), size(&a).max(size(&b))))
        }
        _ => Err(call.illegal_types()),
    }
}

/// The first argument as a value of `data_type`, with its sign extended to 64 bits.
fn first_as(input: &Input, data_type: &DataType) -> Result<Numbers<u64>> {
    Numbers::new(&input.column(0).map(|values| recast(values, data_type))?, input.rows())
}

fn combine(
    call: &Call,
    operator: impl Fn(u64, u64) -> u64 + Send + Sync + 'static,
    of_wide: fn(Wide, Wide) -> Wide,
) -> Result<TypedExpr> {
    if wide::is_called_for(call) {
        return wide::apply(call, wide::widest(call, false)?, move |[a, b]| Ok(of_wide(a, b)));
    }
    if let DataType::FixedString(length) = *call.data_type(0)
        && call.data_type(1) == call.data_type(0)
    {
        return call.kernel(DataType::FixedString(length), move |input| {
            let (left, right) = (input.strings(0)?, input.strings(1)?);
            fixed_strings(input.rows(), length, |row, out| {
                for (out, (a, b)) in out.iter_mut().zip(left.get(row).iter().zip(right.get(row))) {
                    *out = operator((*a).into(), (*b).into()) as u8;
                }
                Ok(())
            })
        });
    }
    let result = integer_result(call)?;
    let kernel = Kernel::new(result.clone(), move |input| {
        stored_as(input.numbers(0)?.zip(&input.numbers(1)?, &operator), &result)
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

/// A column of the type of a string argument. A `FixedString` gets the last bytes that `write` gives.
fn strings_like(
    data_type: &DataType,
    rows: usize,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<ArrayRef> {
    let DataType::FixedString(length) = *data_type else { return strings(rows, write) };
    let mut buffer = Vec::new();
    fixed_strings(rows, length, |row, out| {
        buffer.clear();
        write(row, &mut buffer)?;
        out.iter_mut().rev().zip(buffer.iter().rev()).for_each(|(out, byte)| *out = *byte);
        Ok(())
    })
}

fn not(call: &Call) -> Result<TypedExpr> {
    if wide::is_called_for(call) {
        return wide::apply(call, wide::widest(call, false)?, |[bits]| Ok(!bits));
    }
    let from = call.data_type(0).clone();
    if from.is_string() {
        return call.kernel(from.clone(), move |input| {
            let values = input.strings(0)?;
            strings_like(&from, input.rows(), |row, out| {
                out.extend(values.get(row).iter().map(|byte| !byte));
                Ok(())
            })
        });
    }
    let result = DataType::integer(!call.expect_native_number(0)?.is_unsigned_integer(), size(&from));
    let kernel = Kernel::new(result.clone(), move |input| {
        stored_as(first_as(input, &result)?.map(|bits| !bits), &result)
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn count(call: &Call) -> Result<TypedExpr> {
    let from = call.data_type(0).clone();
    if from.is_wide() {
        let (result, unused_bits) =
            (DataType::integer(false, size(&from) / 16), Wide::BITS - 8 * size(&from) as u32);
        return wide::apply(call, result, move |[bits]| Ok((bits << unused_bits).count_ones().into()));
    }
    if from.is_string() {
        let result = if from == DataType::String { DataType::UInt64 } else { DataType::UInt16 };
        return call.kernel(result.clone(), move |input| {
            let values = input.strings(0)?;
            let count = |row| values.get(row).iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>();
            stored_as((0..input.rows()).map(count).collect(), &result)
        });
    }
    let unused_bits = 64 - 8 * size(call.expect_native_number(0)?);
    let kernel = Kernel::new(DataType::UInt8, move |input| {
        Ok(numbers(match from {
            DataType::BFloat16 | DataType::Float32 => {
                input.numbers(0)?.map(|value: f32| value.to_bits().count_ones() as u8)
            }
            DataType::Float64 => input.numbers(0)?.map(|value: f64| value.to_bits().count_ones() as u8),
            _ => input.numbers(0)?.map(|bits: u64| (bits << unused_bits).count_ones() as u8),
        }))
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn shift_steps(input: &Input) -> Result<Numbers<u64>> {
    if input.numbers::<f64>(1)?.map(|steps| steps < 0.0).contains(&true) {
        bail!(ArgumentOutOfBound, "The number of shift positions needs to be a non-negative value");
    }
    input.numbers(1)
}

fn shift(call: &Call) -> Result<TypedExpr> {
    let goes_left = call.name.ends_with("Left");
    if call.data_type(0).is_string() {
        return shift_string(call, goes_left);
    } else if wide::is_called_for(call) {
        let width = Wide::from(8 * size(call.data_type(0)) as u32);
        return wide::apply(call, wide::widest(call, false)?, move |[bits, steps]| match steps {
            _ if steps.is_negative() => {
                bail!(ArgumentOutOfBound, "The number of shift positions needs to be a non-negative value")
            }
            _ if steps >= width => Ok(Wide::ZERO),
            _ => Ok(if goes_left { bits << steps.as_::<u32>() } else { bits >> steps.as_::<u32>() }),
        });
    }
    let (result, width) = (integer_result(call)?, 8 * size(call.data_type(0)) as u64);
    let kernel = Kernel::new(result.clone(), move |input| {
        let shifted = first_as(input, &result)?.zip(&shift_steps(input)?, |bits, steps| match steps {
            _ if steps >= width => 0,
            _ if goes_left => bits << steps,
            _ if result.is_signed_integer() => (bits as i64 >> steps) as u64,
            _ => bits >> steps,
        });
        stored_as(shifted, &result)
    });
    let cost = if call.data_type(1).is_signed_integer() { Cost::Fallible } else { Cost::Cheap };
    call.apply(kernel.costing(cost), call.arguments.clone())
}

/// The string is one big-endian number. A `String` grows or shrinks by the bytes that the shift needs.
fn shift_string(call: &Call, goes_left: bool) -> Result<TypedExpr> {
    let data_type = call.expect_integer(1).map(|_| call.data_type(0).clone())?;
    call.kernel(data_type.clone(), move |input| {
        let (values, steps) = (input.strings(0)?, shift_steps(input)?);
        strings_like(&data_type, input.rows(), |row, out| {
            let (value, steps) = (values.get(row), steps.get(row));
            if steps >= 8 * value.len() as u64 {
                return Ok(());
            }
            let (bytes, bits) = (steps as usize / 8, steps % 8);
            let byte = |at: usize| u16::from(value.get(at).copied().unwrap_or(0));
            let pair = |at: usize| byte(at.wrapping_sub(1)) << 8 | byte(at);
            match goes_left {
                true => out.extend(
                    (usize::from(bits == 0)..=value.len() + bytes).map(|at| (pair(at) << bits >> 8) as u8),
                ),
                false => out.extend((0..value.len() - bytes).map(|at| (pair(at) >> bits) as u8)),
            }
            Ok(())
        })
    })
}

fn rotate(call: &Call) -> Result<TypedExpr> {
    let (result, goes_left) = (integer_result(call)?, call.name.ends_with("Left"));
    let width = 8 * size(&result) as u64;
    let kernel = Kernel::new(result.clone(), move |input| {
        let rotated = input.numbers(0)?.zip(&input.numbers(1)?, |bits: u64, steps: u64| {
            let (bits, steps) = (
                bits & u64::MAX >> (64 - width),
                if goes_left { steps } else { steps.wrapping_neg() } % width,
            );
            bits << steps | bits >> ((width - steps) % width)
        });
        stored_as(rotated, &result)
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn test(call: &Call) -> Result<TypedExpr> {
    if call.count() == 2 && call.data_type(0).is_wide() {
        let width = Wide::from(8 * size(call.data_type(0)) as u32);
        return wide::apply(call, DataType::UInt8, move |[bits, position]| match position {
            _ if position.is_negative() || position >= width => bail!(
                ParameterOutOfBound,
                "The bit position {position} is not within the {width} bits of the value"
            ),
            _ => Ok(bits >> position.as_::<u32>() & Wide::ONE),
        });
    }
    (0..call.count()).try_for_each(|index| call.expect_integer(index).map(drop))?;
    let (width, wants_any) = (8 * size(call.data_type(0)) as i128, call.name.ends_with("Any"));
    let kernel = Kernel::new(DataType::UInt8, move |input| {
        let values = input.numbers::<u64>(0)?;
        let positions = (1..input.columns().len())
            .map(|index| input.numbers::<i128>(index))
            .collect::<Result<Vec<_>>>()?;
        try_numbers(input.rows(), |row| {
            let mut mask = 0;
            for position in positions.iter().map(|positions| positions.get(row)) {
                if !(0..width).contains(&position) {
                    bail!(
                        ParameterOutOfBound,
                        "The bit position {position} is not within the {width} bits of the value"
                    );
                }
                mask |= 1 << position;
            }
            Ok(u8::from(if wants_any { values.get(row) & mask != 0 } else { values.get(row) & mask == mask }))
        })
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}
