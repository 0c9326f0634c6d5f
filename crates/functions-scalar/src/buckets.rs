//! Functions that put numbers into buckets, and powers and factorials of integers.

use std::cmp::Ordering;

use arrow::array::Array;
use hothouse_core::{DataType, Result, bail, common_type};
use hothouse_functions::columns::{Lists, comparator, gather, numbers, stored_as, try_numbers};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr};

use crate::arithmetic::size;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new(
        "roundDown",
        (2, 2),
        "The greatest of some constant bounds that is not above a number, or the least.",
        round_down,
    ),
    Function::new("roundToExp2", (1, 1), "Rounds down to a power of two.", round_to_power_of_two),
    Function::new(
        "roundDuration",
        (1, 1),
        "Rounds seconds down to 0, 1, 10, 30, 60 and so on up to 36000.",
        |call| {
            round_to_steps(
                call,
                DataType::UInt16,
                &[1, 10, 30, 60, 120, 180, 240, 300, 600, 1200, 1800, 3600, 7200, 18000, 36000],
            )
        },
    ),
    Function::new(
        "widthBucket",
        (4, 4),
        "The number of a value's bucket, among equal ones between two bounds.",
        width_bucket,
    )
    .aliases(&["width_bucket"]),
    Function::new("intExp2", (1, 1), "2 to a power, as a UInt64 that saturates.", |call| {
        integer_power(call, 2)
    }),
    Function::new("intExp10", (1, 1), "10 to a power, as a UInt64 that saturates.", |call| {
        integer_power(call, 10)
    }),
    Function::new("factorial", (1, 1), "The factorial of an integer up to 20.", factorial).case_insensitive(),
];

fn round_down(call: &Call) -> Result<TypedExpr> {
    let result = common_type(&[call.expect_number(0)?.clone(), call.expect_array(1)?.clone()])?;
    let sorted = call.call("arraySort", vec![call.cast(1, &DataType::array(result.clone()))?])?;
    let bounds = sorted.to_array().map(|array| Lists::of(&array)).transpose()?.map(|lists| lists.elements);
    let Some(bounds) = bounds.filter(|bounds| !bounds.is_empty() && result.is_number()) else {
        bail!(
            IllegalColumn,
            "The bounds of function roundDown must be a constant array of numbers, and not empty"
        );
    };
    let (arguments, positions) = (vec![call.cast(0, &result)?], Vec::from_iter(0..bounds.len()));
    let kernel = Kernel::new(result.clone(), move |input| {
        let compare = comparator(&result, &bounds, &input.array(0)?, Ordering::Less)?;
        let bucket = |row| positions.partition_point(|&at| compare(at, row).is_le()).saturating_sub(1) as u32;
        gather(&bounds, (0..input.rows()).map(bucket).collect())
    });
    call.apply(kernel, arguments)
}

fn round_to_power_of_two(call: &Call) -> Result<TypedExpr> {
    const SIGN_AND_EXPONENT: u64 = !0 << (f64::MANTISSA_DIGITS - 1);
    let result = call.expect_native_number(0)?.clone();
    call.kernel(result.clone(), move |input| match result.is_float() {
        true => stored_as(
            input.numbers(0)?.map(|value: f64| f64::from_bits(value.to_bits() & SIGN_AND_EXPONENT)),
            &result,
        ),
        false => stored_as(
            input.numbers(0)?.map(|value: i128| value.checked_ilog2().map_or(0, |power| 1u64 << power)),
            &result,
        ),
    })
}

fn round_to_steps(call: &Call, result: DataType, steps: &'static [u16]) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    let step = |value: f64| {
        steps.iter().copied().rfind(|step| f64::from(*step) <= value || value.is_nan()).unwrap_or(0)
    };
    call.kernel(result.clone(), move |input| stored_as(input.numbers(0)?.map(step), &result))
}

fn width_bucket(call: &Call) -> Result<TypedExpr> {
    (0..3).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    let result = DataType::integer(
        false,
        2 * size(call.expect(3, DataType::is_unsigned_integer, "an unsigned integer")?),
    );
    let kernel = Kernel::new(result.clone(), move |input| {
        let (values, lows, highs) =
            (input.numbers::<f64>(0)?, input.numbers::<f64>(1)?, input.numbers::<f64>(2)?);
        let counts = input.numbers::<u64>(3)?;
        let bucket = |row| {
            let (value, low, high, count) = (values.get(row), lows.get(row), highs.get(row), counts.get(row));
            Ok(match value {
                _ if count == 0 || value.is_nan() || !low.is_finite() || !high.is_finite() => {
                    bail!(
                        BadArguments,
                        "Function widthBucket needs a number, finite bounds and at least one bucket"
                    )
                }
                _ if value < low || low >= high => 0,
                _ if value >= high => count.saturating_add(1),
                _ => (count as f64 * ((value - low) / (high - low)) + 1.0) as u64,
            })
        };
        stored_as((0..input.rows()).map(bucket).collect::<Result<_>>()?, &result)
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

fn integer_power(call: &Call, base: u64) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    let power = move |exponent: f64| if exponent <= -1.0 { 0 } else { base.saturating_pow(exponent as u32) };
    call.kernel(DataType::UInt64, move |input| Ok(numbers(input.numbers(0)?.map(power))))
}

fn factorial(call: &Call) -> Result<TypedExpr> {
    call.expect_integer(0)?;
    let kernel = Kernel::new(DataType::UInt64, |input| {
        let values = input.numbers::<i128>(0)?;
        try_numbers(input.rows(), |row| match values.get(row) {
            21.. => bail!(BadArguments, "The maximum value for the argument of function factorial is 20"),
            value => Ok((1..=value.max(0) as u64).product::<u64>()),
        })
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}
