//! Lets a function that has no kernel for wide numbers take them as narrower ones, where that gives the same answer.

use hothouse_core::{DataType, ErrorCode, Result};

use crate::cast::{Mode, convert};
use crate::context::FunctionContext;
use crate::typed::TypedExpr;

/// Binds with the arguments as they are, or else narrowed. The narrowed call must have a result whose type does not
/// follow the argument's: a statistic, which is computed in floats anyway, or a function of a count, which must fit 64 bits.
pub(crate) fn bind_or_narrow<T>(
    name: &str,
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
    bind: impl Fn(Vec<TypedExpr>) -> Result<T>,
    result: fn(&T) -> &DataType,
) -> Result<T> {
    let is_wide = |argument: &TypedExpr| argument.data_type.base().is_wide();
    // A hash is of all the bytes.
    if !arguments.iter().any(is_wide) || name.ends_with("Hash") || name.starts_with("javaHash") {
        return bind(arguments);
    }
    let refusal = match bind(arguments.clone()) {
        Err(error) if error.code() == ErrorCode::NotImplemented => error,
        bound => return bound,
    };
    let narrowed = |to: &dyn Fn(&DataType) -> DataType| {
        let narrow = |argument: &TypedExpr| {
            let (from, to) = (&argument.data_type, to(argument.data_type.base()));
            let mode = if to.is_integer() { Mode::Accurate } else { Mode::Plain };
            match is_wide(argument) {
                true => convert(argument.clone(), &to.nullable_if(from.is_nullable()), mode, context),
                false => Ok(argument.clone()),
            }
        };
        arguments.iter().map(narrow).collect::<Result<_>>().and_then(&bind)
    };
    let exact = |bytes| {
        move |wide: &DataType| match (wide, wide.integer_sign()) {
            (&DataType::Decimal256 { scale, .. }, _) => {
                DataType::Decimal { precision: 38, scale: scale.min(38) }
            }
            (_, is_signed) => DataType::integer(is_signed == Some(true), bytes),
        }
    };
    // Columns of the types, since a constant may not fit.
    let probe = |to: &dyn Fn(&DataType) -> DataType| {
        let stand_in = |argument: &TypedExpr| match is_wide(argument) {
            true => TypedExpr::new(
                datafusion::logical_expr::ident("probe"),
                to(argument.data_type.base()).nullable_if(argument.data_type.is_nullable()),
            ),
            false => argument.clone(),
        };
        bind(arguments.iter().map(stand_in).collect()).ok().map(|bound| result(&bound).clone())
    };
    let float = |_: &DataType| DataType::Float64;
    let are_integers =
        arguments.iter().all(|own| !matches!(own.data_type.base(), DataType::Decimal256 { .. }));
    // A sum is as wide as it can be, whatever the argument.
    let is_sum = name.starts_with("sum") || name.contains("Sum");
    match probe(&exact(8)) {
        Some(own)
            if (own.holds(DataType::is_float) || name.starts_with("formatReadable"))
                && probe(&float).as_ref() == Some(&own) =>
        {
            narrowed(&float)
        }
        Some(own) if are_integers && probe(&exact(2)).as_ref() == Some(&own) && !is_sum => {
            narrowed(&exact(8))
        }
        _ => Err(refusal),
    }
}
