//! The rule that most functions share: a NULL argument gives NULL.
//!
//! Kernels and DataFusion's operators keep that rule by themselves. This covers what they cannot: a
//! result that is built with functions which see NULLs, and an array, which is never NULL and is
//! computed from default values instead.

use hothouse_core::{DataType, Result};

use crate::call::Call;
use crate::cast::assume_not_null;
use crate::declaration::Bind;
use crate::kernel::Kernel;
use crate::typed::{TypedExpr, check_node_count};

/// Binds `call` as if no argument were nullable.
pub(crate) fn bind_strictly(mut call: Call, bind: Bind) -> Result<TypedExpr> {
    if call.arguments.iter().any(|argument| argument.data_type.is_null()) {
        return TypedExpr::default_of(DataType::null());
    }
    if call.arguments.iter().any(|argument| argument.data_type == DataType::Nothing) {
        return TypedExpr::default_of(DataType::Nothing);
    }
    if !call.arguments.iter().any(|argument| argument.data_type.is_nullable()) {
        return bind(&call);
    }
    let originals = call.arguments.clone();
    for argument in &mut call.arguments {
        argument.data_type = argument.data_type.without_nullable();
        if argument.is_null_constant() {
            call.only_types_matter = true;
            *argument = TypedExpr::default_of(argument.data_type.clone())?;
        }
    }
    let mut result = bind(&call)?;
    let nullable = result.data_type.nullable();
    if call.only_types_matter && nullable.is_nullable() {
        return TypedExpr::default_of(nullable);
    }
    let is_composite = result.data_type.is_composite() || result.data_type.is_aggregate_state();
    if is_composite {
        let defaults = originals.iter().map(|argument| assume_not_null(argument.clone(), call.context));
        (call.arguments, call.only_types_matter) = (defaults.collect::<Result<_>>()?, false);
        result = bind(&call)?;
    }
    if !nullable.is_nullable() || !(is_composite || call.may_lose_nulls.get()) {
        return Ok(TypedExpr::new(result.expr, nullable));
    }
    let sources = originals.into_iter().filter(|argument| argument.data_type.is_nullable());
    let arguments: Vec<_> = [result].into_iter().chain(sources).collect();
    let kernel = Kernel::new(nullable, |input| input.array(0)).cheap().propagating_nulls(true);
    let masked = Call::internal("nullIfAnyNull", arguments.clone(), call.context).apply(kernel, arguments)?;
    check_node_count(&masked.expr).map(|()| masked)
}
