//! The sign of a number.

use arrow::array::ArrowNativeTypeOp;
use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{numbers, stored_as};
use hothouse_functions::{Call, Kernel, TypedExpr, with_number};

use super::size;
use crate::{tuples, wide};

pub(super) fn negate(call: &Call) -> Result<TypedExpr> {
    let result = match call.data_type(0) {
        DataType::Tuple(_) => {
            let negated = tuples::elements(call, &call.arguments[0])?
                .into_iter()
                .map(|each| call.call("negate", vec![each]));
            return call.call("tuple", negated.collect::<Result<_>>()?);
        }
        own if own.is_wide() => {
            let result = if own.scale().is_some() { own.clone() } else { wide::widest(call, true)? };
            return wide::apply(call, result, |[value]| Ok(-value));
        }
        unsigned if unsigned.is_unsigned_integer() => DataType::integer(true, 2 * size(unsigned)),
        interval @ DataType::Interval(_) => interval.clone(),
        _ => call.expect_number(0)?.clone(),
    };
    let kernel = with_number!(result.to_arrow(), T => Kernel::new(result.clone(), move |input| {
        stored_as(input.numbers::<T>(0)?.map(T::neg_wrapping), &result)
    }), else return Err(call.illegal_types()));
    call.apply(kernel.cheap(), call.arguments.clone())
}

pub(super) fn abs(call: &Call) -> Result<TypedExpr> {
    if wide::is_called_for(call) {
        let own = call.data_type(0);
        let result =
            if own.scale().is_some() { own.clone() } else { DataType::wide_integer(false, size(own)) };
        return wide::apply(call, result, |[value]| Ok(value.abs()));
    }
    let from = call.expect_number(0)?;
    let result = if from.is_integer() { DataType::integer(false, size(from)) } else { from.clone() };
    let kernel = with_number!(from.to_arrow(), T => Kernel::new(result.clone(), move |input| {
        // Arrow's order puts -0.0 below zero.
        let magnitude = |value: T| if value.is_lt(T::ZERO) { value.neg_wrapping() } else { value };
        stored_as(input.numbers::<T>(0)?.map(magnitude), &result)
    }), else return Err(call.illegal_types()));
    call.apply(kernel.cheap(), call.arguments.clone())
}

pub(super) fn sign(call: &Call) -> Result<TypedExpr> {
    if wide::is_called_for(call) {
        return wide::apply(call, DataType::Int8, |[value]| Ok(value.signum()));
    }
    call.expect_number(0)?;
    let sign = |value: f64| if value < 0.0 { -1 } else { i8::from(value != 0.0) };
    let kernel = Kernel::new(DataType::Int8, move |input| Ok(numbers(input.numbers(0)?.map(sign))));
    call.apply(kernel.cheap(), call.arguments.clone())
}
