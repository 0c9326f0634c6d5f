//! Conversions between types.

use arrow::array::{Array, ArrayRef};
use hothouse_core::{DataType, Error, Result};

use crate::columns::{converted, numbers, with_nulls};
use crate::{Call, FunctionContext, TypedExpr, with_number};

/// Converts as CAST does.
pub fn cast(value: TypedExpr, to: &DataType, context: &FunctionContext) -> Result<TypedExpr> {
    if value.data_type.base() == to.base() {
        return Ok(value.retyped(to.clone()));
    }
    let (from, target, own_context) = (value.data_type.clone(), to.clone(), context.clone());
    Call::internal("CAST", vec![value], context)
        .kernel(to.clone(), move |input| cast_array(&input.array(0)?, &from, &target, &own_context))
}

/// Converts a column as CAST does.
pub fn cast_array(
    values: &ArrayRef,
    from: &DataType,
    to: &DataType,
    _: &FunctionContext,
) -> Result<ArrayRef> {
    let is_native = |data_type: &DataType| data_type.base().is_integer() || data_type.base().is_float();
    let unsupported = || Error::unsupported(format_args!("Conversion from {from} to {to}"));
    if from.base() == to.base() {
        return Ok(values.clone());
    }
    if !is_native(from) || !is_native(to) {
        return Err(unsupported());
    }
    let result = with_number!(to.to_arrow(), T => numbers(converted::<T>(values)?.to_vec()), else return Err(unsupported()));
    values.nulls().map_or(Ok(result.clone()), |nulls| with_nulls(&result, nulls))
}
