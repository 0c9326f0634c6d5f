//! The IN operator.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Error, Result};

use crate::{FunctionContext, TypedExpr};

/// `left IN set`, for the rows of a subquery. Several columns come as one of tuples.
pub fn in_set(
    _left: TypedExpr,
    _set: &ArrayRef,
    set_type: &DataType,
    _negated: bool,
    _context: &FunctionContext,
) -> Result<TypedExpr> {
    Err(Error::unsupported(format_args!("IN with a set of {set_type}")))
}
