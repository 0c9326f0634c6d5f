//! The arithmetic operators. Integers widen by one step and then wrap around.

mod containers;
mod decimal;
mod division;
mod states;
mod temporal;
mod unary;
mod wide;

use arrow::array::{ArrayRef, ArrowNativeTypeOp};

use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{Input, Number, numbers, stored_as};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, with_number};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("plus", (2, 2), "a + b.", |call| bind(call, Operator::Plus)),
    Function::new("minus", (2, 2), "a - b.", |call| bind(call, Operator::Minus)),
    Function::new("multiply", (2, 2), "a * b.", |call| bind(call, Operator::Multiply)),
    Function::new("divide", (2, 2), "a / b, as a float unless one is a decimal.", |call| {
        bind(call, Operator::Divide)
    }),
    Function::new("intDiv", (2, 2), "The quotient, rounded towards zero.", |call| {
        bind(call, Operator::Quotient)
    }),
    Function::new("intDivOrZero", (2, 2), "intDiv, with 0 for a division by zero.", |call| {
        bind(call, Operator::Quotient)
    }),
    Function::new("modulo", (2, 2), "a % b, with the sign of a.", |call| bind(call, Operator::Remainder))
        .aliases(&["mod"]),
    Function::new("moduloLegacy", (2, 2), "modulo, cut to the size of b.", |call| {
        let remainder = call.call("modulo", call.arguments.clone())?;
        let size = call.data_type(1).fixed_size().filter(|_| remainder.data_type.is_integer());
        let result = size.map_or(remainder.data_type.clone(), |size| {
            DataType::integer(call.data_type(0).is_signed_integer(), size)
        });
        hothouse_functions::cast(remainder, &result, call.context)
    }),
    Function::new(
        "kqlDivide",
        (2, 2),
        "Kusto's quotient of two numbers, which is whole for integers.",
        whole_if_integers,
    ),
    Function::new(
        "divideExact",
        (2, 2),
        "`intDiv` of integers, and `divide` of other numbers.",
        whole_if_integers,
    ),
    Function::new("moduloOrZero", (2, 2), "modulo, with 0 for a division by zero.", |call| {
        bind(call, Operator::Remainder)
    }),
    Function::new("positiveModulo", (2, 2), "The remainder that is not negative.", |call| {
        bind(call, Operator::PositiveRemainder)
    })
    .aliases(&["positive_modulo", "pmod"])
    .case_insensitive(),
    Function::new("divideOrNull", (2, 2), "a / b, with NULL for a division by zero.", or_null),
    Function::new("intDivOrNull", (2, 2), "intDiv, with NULL for a division by zero.", or_null),
    Function::new("moduloOrNull", (2, 2), "modulo, with NULL for a division by zero.", or_null)
        .aliases(&["modOrNull"]),
    Function::new(
        "positiveModuloOrNull",
        (2, 2),
        "positiveModulo, with NULL for a division by zero.",
        or_null,
    )
    .aliases(&["pmodOrNull", "positive_modulo_or_null"]),
    Function::new(
        "multiplyDecimal",
        (2, 3),
        "The product of two decimals in 256 bits, at a scale.",
        |call| wide::at_scale(call, Operator::Multiply),
    ),
    Function::new("divideDecimal", (2, 3), "Their quotient in 256 bits, at a scale.", |call| {
        wide::at_scale(call, Operator::Divide)
    }),
    Function::new(
        "midpoint",
        (1, Function::MANY),
        "The mean of the arguments, in their common type.",
        midpoint,
    ),
    Function::new("avg2", (2, 2), "The same, of two.", midpoint),
    Function::new("gcd", (2, 2), "The greatest common divisor.", division::common_factor),
    Function::new("lcm", (2, 2), "The least common multiple.", division::common_factor),
    Function::new("negate", (1, 1), "-a.", unary::negate),
    Function::new("abs", (1, 1), "The absolute value.", unary::abs).case_insensitive(),
    Function::new("sign", (1, 1), "-1, 0 or 1.", unary::sign).case_insensitive(),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Operator {
    Plus,
    Minus,
    Multiply,
    Divide,
    Quotient,
    Remainder,
    PositiveRemainder,
}

fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let sides = [call.data_type(0), call.data_type(1)];
    if sides.iter().any(|side| side.is_aggregate_state()) {
        return states::bind(call, operator);
    }
    let is_timed = |side: &&DataType| side.is_temporal() || matches!(side, DataType::Interval(_));
    if sides.iter().any(|side| side.is_time_of_day()) {
        return temporal::with_time_of_day(call, operator);
    } else if sides.iter().any(is_timed) {
        return temporal::bind(call, operator);
    }
    if sides.iter().any(|side| side.is_composite()) {
        return containers::bind(call, operator);
    }
    if crate::wide::is_called_for(call) {
        return wide::bind(call, operator);
    }
    if sides.iter().all(|side| side.is_number()) && sides.iter().any(|side| side.is_decimal()) {
        return decimal::bind(call, operator);
    }
    let [left, right] = native_operands(call)?;
    let is_signed = left.is_signed_integer() || right.is_signed_integer() || operator == Operator::Minus;
    match operator {
        Operator::Quotient => division::quotient(call, &left, &right),
        Operator::Remainder | Operator::PositiveRemainder => {
            division::remainder(call, operator, &left, &right)
        }
        _ if sides.contains(&&DataType::BFloat16)
            && size(&left).max(size(&right)) <= 2
            && operator != Operator::Divide =>
        {
            wrapping(call, operator, DataType::Float32)
        }
        _ if operator == Operator::Divide || left.is_float() || right.is_float() => {
            wrapping(call, operator, DataType::Float64)
        }
        _ => wrapping(call, operator, DataType::integer(is_signed, 2 * size(&left).max(size(&right)))),
    }
}

/// The types of two integers or floats. An IPv4 address goes with an integer as a `UInt32`.
pub(super) fn native_operands(call: &Call) -> Result<[DataType; 2]> {
    let has_float = call.types().iter().any(DataType::is_float);
    let operand = |index| match call.data_type(index) {
        DataType::IPv4 if !has_float => Ok(DataType::UInt32),
        native if native.is_integer() || native.is_float() => Ok(native.clone()),
        _ => Err(call.illegal_types()),
    };
    Ok([operand(0)?, operand(1)?])
}

pub(super) fn size(data_type: &DataType) -> usize {
    data_type.fixed_size().unwrap_or(0)
}

/// Converts both sides to the stored form of the result, and computes in that.
fn wrapping(call: &Call, operator: Operator, result: DataType) -> Result<TypedExpr> {
    let kernel = with_number!(result.to_arrow(), T => Kernel::new(result, move |input| {
        let (left, right) = (input.numbers::<T>(0)?, input.numbers::<T>(1)?);
        Ok(numbers(match operator {
            Operator::Plus => left.zip(&right, T::add_wrapping),
            Operator::Minus => left.zip(&right, T::sub_wrapping),
            Operator::Multiply => left.zip(&right, T::mul_wrapping),
            _ => left.zip(&right, T::div_wrapping),
        }))
    }), else return Err(call.illegal_types()));
    call.apply(kernel.cheap(), call.arguments.clone())
}

fn whole_if_integers(call: &Call) -> Result<TypedExpr> {
    let are_integers = call.types().iter().all(|own| own.integer_sign().is_some());
    call.call(if are_integers { "intDiv" } else { "divide" }, call.arguments.clone())
}

fn or_null(call: &Call) -> Result<TypedExpr> {
    let mut divisor = call.call("nullIf", vec![call.argument(1), TypedExpr::literal(0u8)?])?;
    if call.name != "divideOrNull" && call.types().iter().all(DataType::is_signed_integer) {
        // The least number over -1 overflows.
        let least = TypedExpr::literal(i64::MIN >> (64 - 8 * size(call.data_type(0))))?;
        let pairs = [(call.argument(0), least), (call.argument(1), TypedExpr::literal(-1i8)?)];
        let equal = pairs.into_iter().map(|(own, bad)| call.call("equals", vec![own, bad]));
        let overflows = call.call("and", equal.collect::<Result<_>>()?)?;
        divisor = call.call("if", vec![overflows, TypedExpr::default_of(DataType::null())?, divisor])?;
    }
    call.call(call.name.trim_end_matches("OrNull"), vec![call.argument(0), divisor])
}

fn midpoint(call: &Call) -> Result<TypedExpr> {
    let result = hothouse_core::common_type(&call.types())?;
    let (arguments, count) = (call.cast_all(&result)?, call.count());
    if !result.to_arrow().is_numeric() || result.as_enum().is_some() {
        return Err(call.illegal_types());
    }
    fn mean<T: Number>(input: &Input, count: usize, result: &DataType) -> Result<ArrayRef> {
        let sides = (0..count).map(|index| input.numbers::<T>(index)).collect::<Result<Vec<_>>>()?;
        let total = |row| sides.iter().fold(T::ZERO, |sum, side| sum.add_wrapping(side.get(row)));
        stored_as((0..input.rows()).map(|row| total(row).div_wrapping(T::usize_as(count))).collect(), result)
    }
    let mean = if result.is_float() { mean::<f64> } else { mean::<i128> };
    call.apply(Kernel::new(result.clone(), move |input| mean(input, count, &result)), arguments)
}
