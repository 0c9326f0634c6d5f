//! Functions that take a value for the little-endian bytes in which ClickHouse stores it.

use hothouse_core::{DataType, Result};
use hothouse_formats::binary::ScalarBytes;
use hothouse_formats::native::decode_values;
use hothouse_functions::columns::{reserve_result, stored_as, strings, without_padding};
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
    "UInt8", "UInt16", "UInt32", "UInt64", "Int8", "Int16", "Int32", "Int64", "UInt128", "UInt256", "Int128",
    "Int256", "BFloat16", "Float32", "Float64", "Date", "DateTime", "UUID", "String"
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

fn reinterpret(call: &Call, to: DataType) -> Result<TypedExpr> {
    if let Some(element) = call.data_type(0).element().or(to.element()) {
        return between_array_and_string(call, element, to);
    }
    let has_bytes = |side: &DataType| side.is_string() || size(side) > 0;
    let from = call.expect(0, has_bytes, "a string or a type of a fixed size")?.clone();
    if !has_bytes(&to) || to == DataType::Bool || to.as_enum().is_some() {
        return Err(call.illegal_types());
    }
    let kernel = Kernel::new(to.clone(), move |input| {
        let values = input.array(0)?;
        let source = ScalarBytes::new(&from, &values);
        let read = |row, out: &mut Vec<u8>| match from {
            DataType::String => out.extend_from_slice(source.value(row)),
            _ => source.write_value(source.value(row), out),
        };
        if to == DataType::String {
            return strings(input.rows(), |row, out| {
                read(row, out);
                out.truncate(without_padding(out).len());
                Ok(())
            });
        }
        reserve_result(input.rows() as u128, 2 * size(&to))?;
        let mut bytes = Vec::new();
        for row in 0..input.rows() {
            read(row, &mut bytes);
            bytes.resize((row + 1) * size(&to), 0);
        }
        decode_values(&to, input.rows(), None, &mut &bytes[..])
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn between_array_and_string(call: &Call, element: DataType, to: DataType) -> Result<TypedExpr> {
    let (width, makes_string) = (size(&element), to == DataType::String);
    if width == 0 || !(makes_string || call.data_type(0).is_string()) {
        return Err(call.illegal_types());
    }
    let kernel = Kernel::new(to, move |input| {
        if makes_string {
            let arrays = input.lists(0)?;
            let source = ScalarBytes::new(&element, &arrays.elements);
            return strings(input.rows(), |row, out| {
                arrays.range(row).for_each(|at| source.write_value(source.value(at), out));
                Ok(())
            });
        }
        let texts = input.strings(0)?;
        let texts = Vec::from_iter((0..input.rows()).map(|row| texts.get(row)));
        if texts.iter().any(|text| text.len() % width > 0) {
            hothouse_core::bail!(
                BadArguments,
                "The bytes of an array of {element} must be a multiple of {width}"
            );
        }
        let (offsets, bytes) =
            (hothouse_core::column::offsets(texts.iter().map(|text| text.len() / width))?, texts.concat());
        hothouse_core::column::list(
            offsets,
            decode_values(&element, bytes.len() / width, None, &mut &bytes[..])?,
        )
    });
    call.apply(kernel.costing(hothouse_functions::Cost::Fallible), vec![call.argument(0)])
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
    if let Some(form) = call.data_type(0).wide_form().filter(|_| call.data_type(0).scale().is_none()) {
        let unused_bits = hothouse_core::Wide::BITS - 8 * form.bytes as u32;
        return crate::wide::apply(call, call.data_type(0).clone(), move |[bits]| {
            Ok(bits.swap_bytes() >> unused_bits)
        });
    }
    let from = call.expect_integer(0)?;
    let (result, unused_bits) =
        (DataType::integer(from.is_signed_integer(), size(from)), 64 - 8 * size(from));
    call.kernel(result.clone(), move |input| {
        stored_as(input.numbers(0)?.map(|bits: u64| bits.swap_bytes() >> unused_bits), &result)
    })
}
