//! Functions of real numbers.

use hothouse_core::{DataType, Result};

use crate::columns::numbers;
use crate::{Call, Function, TypedExpr};

pub(super) const FUNCTIONS: &[Function] =
    &[Function::new("sqrt", (1, 1), "The square root.", |call| unary(call, f64::sqrt)).case_insensitive()];

fn unary(call: &Call, compute: fn(f64) -> f64) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    call.kernel(DataType::Float64, move |input| Ok(numbers(input.numbers::<f64>(0)?.map(compute))))
}
