//! Binds a call of a scalar function: finds it by name, and applies the rules that all functions share.

use hothouse_core::{DataType, Nondeterminism, Result, bail};

use crate::call::{Call, wrong_count};
use crate::context::FunctionContext;
use crate::declaration::{Function, OnDynamic};
use crate::each_type::bind_for_each_type;
use crate::lambda::Lambda;
use crate::narrowing::bind_or_narrow;
use crate::nulls::bind_strictly;
use crate::origin::Entry;
use crate::registry::{find_scalar, unknown_function};
use crate::typed::TypedExpr;

pub fn call(name: &str, arguments: Vec<TypedExpr>, context: &FunctionContext) -> Result<TypedExpr> {
    let function = find_scalar(name).ok_or_else(|| unknown_function(name))?;
    bind_or_narrow(
        function.info.name,
        arguments,
        context,
        |arguments| bind(function, None, arguments, context),
        |bound| &bound.data_type,
    )
}

/// Calls a higher-order function. `arguments` are those after the lambda.
pub fn call_with_lambda(
    name: &str,
    lambda: Lambda,
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    bind(higher_order(name)?, Some(lambda), arguments, context)
}

/// The types with which to bind the body of a lambda that comes before `arguments`.
pub fn lambda_parameter_types(name: &str, arguments: &[TypedExpr], count: usize) -> Result<Vec<DataType>> {
    let name = higher_order(name)?.info.name;
    let (mut types, mut arrays) = (Vec::new(), arguments);
    if let ("arrayFold", [elements @ .., accumulator]) = (name, arguments) {
        types.push(accumulator.data_type.without_low_cardinality());
        arrays = elements;
    }
    let takes_maps = name.starts_with("map");
    for TypedExpr { data_type, .. } in arrays {
        match data_type.element().filter(|_| matches!(data_type.values(), DataType::Map(..)) == takes_maps) {
            Some(element) => types.push(element.without_low_cardinality()),
            None => {
                bail!(IllegalTypeOfArgument, "Illegal type {data_type} of an argument of function {name}")
            }
        }
    }
    if let [DataType::Tuple(tuple)] = types.as_slice()
        && count > 1
    {
        types = tuple.elements.clone();
    }
    if types.len() != count {
        bail!(IllegalTypeOfArgument, "The lambda of function {name} must have {} parameters", types.len());
    }
    Ok(types)
}

impl Call<'_> {
    /// Lowers this call, under its own name, as another function would.
    pub fn bind_like(&self, name: &str) -> Result<TypedExpr> {
        (find_scalar(name).ok_or_else(|| unknown_function(name))?.bind)(self)
    }

    /// Calls another function.
    pub fn call(&self, name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        // The conversions see NULLs only to choose how to parse.
        let loses_nulls =
            find_scalar(name).is_some_and(|function| function.sees_nulls) && !name.starts_with("to");
        self.may_lose_nulls.update(|so_far| so_far || loses_nulls);
        call(name, arguments, self.context)
    }
}

fn higher_order(name: &str) -> Result<&'static Function> {
    let function = find_scalar(name).ok_or_else(|| unknown_function(name))?;
    if !function.takes_lambda {
        bail!(IllegalTypeOfArgument, "Function {name} does not take a lambda");
    }
    Ok(function)
}

fn bind(
    function: &'static Function,
    lambda: Option<Lambda>,
    mut arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    // ClickHouse counts the arguments of a variadic function only if none is NULL.
    let is_variadic = function.min_arguments != function.max_arguments && !function.sees_nulls;
    match check_count(function, arguments.len()) {
        Err(_) if is_variadic && arguments.iter().any(|argument| argument.data_type.is_null()) => {
            return TypedExpr::default_of(DataType::null());
        }
        counted => counted?,
    }
    let context = &*context.with_origin(&arguments, || {
        let lambda = lambda.as_ref().map(Lambda::with_positional_columns).transpose()?;
        Ok(Entry::Call { name: function.info.name.into(), lambda })
    })?;
    if !function.sees_type_names {
        arguments.iter_mut().for_each(|argument| argument.data_type = argument.data_type.values().clone());
    }
    let is_low_cardinality = !function.sees_low_cardinality && strip_low_cardinality(&mut arguments);
    let varies_by_row = function.info.nondeterminism == Some(Nondeterminism::Row);
    let has_dynamic =
        lambda.is_none() && arguments.iter().any(|argument| argument.data_type.base().is_dynamic());
    let usual = if function.sees_nulls { OnDynamic::Sees } else { OnDynamic::Splits };
    let sees_nulls = function.sees_nulls || has_dynamic;
    let call =
        Call { lambda, sees_nulls, varies_by_row, ..Call::internal(function.info.name, arguments, context) };
    if has_dynamic && function.dynamic.unwrap_or(usual) == OnDynamic::Splits {
        let context = context.clone();
        return bind_for_each_type(&call, move |arguments| bind(function, None, arguments, &context));
    }
    let mut result = if sees_nulls { (function.bind)(&call)? } else { bind_strictly(call, function.bind)? };
    if is_low_cardinality && function.keeps_low_cardinality && !varies_by_row {
        result.data_type = result.data_type.low_cardinality();
    }
    Ok(result)
}

fn check_count(function: &Function, passed: usize) -> Result<()> {
    let expected = match (function.min_arguments, function.max_arguments) {
        (min, max) if (min..=max).contains(&passed) => return Ok(()),
        (min, Function::MANY) => format!("at least {min}"),
        (min, max) if min == max => min.to_string(),
        (min, max) => format!("from {min} to {max}"),
    };
    Err(wrong_count(function.info.name, passed, &expected))
}

/// Tells whether the result is `LowCardinality`: some argument is, and no other varies.
fn strip_low_cardinality(arguments: &mut [TypedExpr]) -> bool {
    let is_low = |argument: &TypedExpr| argument.data_type.is_low_cardinality();
    let mut columns = arguments.iter().filter(|argument| !argument.is_constant());
    let stays_low =
        arguments.iter().any(is_low) && columns.next().is_none_or(is_low) && columns.next().is_none();
    for argument in arguments {
        argument.data_type = argument.data_type.without_low_cardinality();
    }
    stays_low
}
