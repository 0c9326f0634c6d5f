//! Functions that take a value for the little-endian bytes in which ClickHouse stores it.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{Input, fixed_strings, numbers, stored_as, strings, without_padding};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use crate::arithmetic::size;

macro_rules! reinterpretations {
    ($($name:literal),+) => {
        &[$(Function::new(concat!("reinterpretAs", $name), (1, 1), concat!("The bytes of a value, taken as ", $name, "."), |call| {
            reinterpret(call, $name.parse()?)
        }),)+]
    };
}

pub(super) const REINTERPRETATIONS: &[Function] = reinterpretations!(
    "UInt8", "UInt16", "UInt32", "UInt64", "Int8", "Int16", "Int32", "Int64", "Float32", "Float64", "Date",
    "DateTime", "UUID", "String"
);

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("reinterpret", (2, 2), "The bytes of a value, taken as a named type.", |call| {
        reinterpret(call, call.constant_string(1)?.parse()?)
    }),
    Function::new("reinterpretAsFixedString", (1, 1), "The bytes of a value of a fixed size.", |call| {
        reinterpret(
            call,
            DataType::FixedString(size(call.expect(0, |found| size(found) > 0, "a type of a fixed size")?)),
        )
    }),
    Function::new("toStringCutToZero", (1, 1), "A string up to its first zero byte.", cut_to_zero),
    Function::new("byteSwap", (1, 1), "An integer with its bytes in reverse order.", byte_swap),
];

/// Appends the bytes of one row.
type Reader<'a> = Box<dyn Fn(usize, &mut Vec<u8>) + 'a>;

fn reader<'a>(input: &'a Input, from: &DataType) -> Result<Reader<'a>> {
    let (width, is_uuid) = (size(from), *from == DataType::Uuid);
    let bits = match from {
        DataType::Float32 => input.numbers(0)?.map(|value: f32| i128::from(value.to_bits())),
        DataType::Float64 => input.numbers(0)?.map(|value: f64| i128::from(value.to_bits())),
        _ if from.to_arrow().is_numeric() => input.numbers(0)?.map(|value: i128| value),
        _ => {
            let values = input.strings(0)?;
            return Ok(Box::new(move |row, out| {
                out.extend_from_slice(values.get(row));
                if is_uuid {
                    swap_halves(out);
                }
            }));
        }
    };
    Ok(Box::new(move |row, out| out.extend_from_slice(&bits[row].to_le_bytes()[..width])))
}

/// Each half of a UUID is stored as a little-endian number.
fn swap_halves(uuid: &mut [u8]) {
    uuid.chunks_mut(8).for_each(<[u8]>::reverse);
}

fn reinterpret(call: &Call, to: DataType) -> Result<TypedExpr> {
    let has_bytes = |side: &DataType| side.is_string() || size(side) > 0;
    let from = call.expect(0, has_bytes, "a string or a type of a fixed size")?.clone();
    if !has_bytes(&to) || to == DataType::Bool || to.as_enum().is_some() {
        return Err(call.illegal_types());
    }
    let kernel = Kernel::new(to.clone(), move |input| from_bytes(&reader(input, &from)?, &to, input.rows()));
    call.apply(kernel, vec![call.argument(0)])
}

fn from_bytes(read: &Reader, to: &DataType, rows: usize) -> Result<ArrayRef> {
    let mut buffer = Vec::new();
    let mut fill = |row, out: &mut [u8]| {
        buffer.clear();
        read(row, &mut buffer);
        out.iter_mut().zip(&buffer).for_each(|(out, byte)| *out = *byte);
    };
    if *to == DataType::String {
        return strings(rows, |row, out| {
            read(row, out);
            out.truncate(without_padding(out).len());
            Ok(())
        });
    }
    if !to.to_arrow().is_numeric() {
        return fixed_strings(rows, size(to), |row, out| {
            fill(row, out);
            if *to == DataType::Uuid {
                swap_halves(out);
            }
            Ok(())
        });
    }
    let unused_bits = 128 - 8 * size(to);
    let bits = (0..rows).map(|row| {
        let mut bytes = [0; 16];
        fill(row, &mut bytes);
        i128::from_le_bytes(bytes) << unused_bits >> unused_bits
    });
    match to {
        DataType::Float32 => Ok(numbers(bits.map(|bits| f32::from_bits(bits as u32)).collect())),
        DataType::Float64 => Ok(numbers(bits.map(|bits| f64::from_bits(bits as u64)).collect())),
        _ => stored_as(bits.collect(), to),
    }
}

fn cut_to_zero(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    call.kernel(DataType::String, |input| {
        let values = input.strings(0)?;
        strings(input.rows(), |row, out| {
            out.extend(values.get(row).iter().take_while(|byte| **byte != 0));
            Ok(())
        })
    })
}

fn byte_swap(call: &Call) -> Result<TypedExpr> {
    let from = call.expect_integer(0)?;
    let (result, unused_bits) =
        (DataType::integer(from.is_signed_integer(), size(from)), 64 - 8 * size(from));
    call.kernel(result.clone(), move |input| {
        stored_as(input.numbers(0)?.map(|bits: u64| bits.swap_bytes() >> unused_bits), &result)
    })
}
