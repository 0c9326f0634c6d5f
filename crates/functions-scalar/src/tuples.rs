//! Tuples.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Result, TupleType, Value, bail, column};
use hothouse_functions::columns::{Lists, with_nulls};
use hothouse_functions::{Call, Function, Kernel, OnDynamic, TypedExpr, arguments_of, check_node_count};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("tuple", (0, Function::MANY), "A tuple of the arguments.", tuple)
        .sees_nulls()
        .sees_low_cardinality(),
    Function::new(
        "tupleElement",
        (2, 3),
        "An element of a tuple, by its position or name, or else a default.",
        tuple_element,
    )
    .sees_nulls()
    .on_dynamic(OnDynamic::Splits)
    .sees_low_cardinality(),
    Function::new("tupleConcat", (1, Function::MANY), "The elements of several tuples in one.", tuple_concat),
    Function::new("tupleNames", (1, 1), "The names of a tuple's elements.", tuple_names),
    Function::new("tuplePlus", (2, Function::MANY), "The sums of the elements of two tuples.", |call| {
        pairwise(call, "plus")
    })
    .aliases(&["vectorSum"]),
    Function::new(
        "tupleMinus",
        (2, Function::MANY),
        "The differences of the elements of two tuples.",
        |call| pairwise(call, "minus"),
    )
    .aliases(&["vectorDifference"]),
    Function::new(
        "tupleMultiply",
        (2, Function::MANY),
        "The products of the elements of two tuples.",
        |call| pairwise(call, "multiply"),
    ),
    Function::new(
        "tupleDivide",
        (2, Function::MANY),
        "The quotients of the elements of two tuples.",
        |call| pairwise(call, "divide"),
    ),
    Function::new(
        "tupleIntDiv",
        (2, Function::MANY),
        "The whole quotients of the elements of two tuples.",
        |call| pairwise(call, "intDiv"),
    ),
    Function::new("tupleIntDivByNumber", (2, 2), "The same with one divisor.", |call| {
        by_number(call, "intDiv")
    }),
    Function::new(
        "tupleIntDivOrZero",
        (2, Function::MANY),
        "The whole quotients, or 0, of the elements of two tuples.",
        |call| pairwise(call, "intDivOrZero"),
    ),
    Function::new("tupleIntDivOrZeroByNumber", (2, 2), "The same with one divisor.", |call| {
        by_number(call, "intDivOrZero")
    }),
    Function::new(
        "tupleModulo",
        (2, Function::MANY),
        "The remainders of the elements of two tuples.",
        |call| pairwise(call, "modulo"),
    ),
    Function::new("tupleModuloByNumber", (2, 2), "The same with one divisor.", |call| {
        by_number(call, "modulo")
    }),
    Function::new("tuplePositiveModuloByNumber", (2, 2), "The remainders that are not negative.", |call| {
        by_number(call, "positiveModulo")
    }),
    Function::new("tupleToNameValuePairs", (1, 1), "The name and the value of each element.", |call| {
        let values = call.call("array", elements(call, &call.arguments[0])?)?;
        call.call("arrayZip", vec![tuple_names(call)?, values])
    }),
    Function::new("tupleNegate", (1, 1), "The negation of each element.", |call| {
        call.call("negate", call.arguments.clone())
    }),
    Function::new("tupleMultiplyByNumber", (2, 2), "Each element times a number.", |call| {
        call.call("multiply", call.arguments.clone())
    }),
    Function::new("tupleDivideByNumber", (2, 2), "Each element over a number.", |call| {
        call.call("divide", call.arguments.clone())
    }),
];

fn tuple(call: &Call) -> Result<TypedExpr> {
    let kernel = Kernel::new(DataType::tuple(call.types()), |input| {
        let fields = (0..input.columns().len()).map(|index| input.array(index));
        column::tuple(fields.collect::<Result<_>>()?, None, input.rows())
    });
    call.apply(kernel.cheap(), call.arguments.clone())
}

/// Each element of a tuple as an expression of its own.
pub(super) fn elements(call: &Call, tuple: &TypedExpr) -> Result<Vec<TypedExpr>> {
    let DataType::Tuple(shape) = tuple.data_type.base() else { return Err(call.illegal_types()) };
    check_node_count(&tuple.expr)?;
    (0..shape.elements.len()).map(|index| element(call, tuple, shape, index)).collect()
}

/// `value` is a tuple of `shape`, or arrays of such at any depth.
pub(crate) fn element(call: &Call, value: &TypedExpr, shape: &TupleType, index: usize) -> Result<TypedExpr> {
    fn result_type(outer: &DataType, element: &DataType) -> DataType {
        match outer {
            DataType::Array(inner) => DataType::array(result_type(inner, element)),
            _ => element.nullable_if(outer.is_nullable()),
        }
    }
    fn extract(values: &ArrayRef, index: usize) -> Result<ArrayRef> {
        let Some(tuples) = values.as_struct_opt() else {
            let lists = Lists::of(values)?;
            return lists.with_elements(extract(&lists.elements, index)?);
        };
        let field = tuples.column(index);
        match tuples.nulls() {
            Some(nulls) if field.as_list_opt::<i32>().is_none() => with_nulls(field, nulls),
            _ => Ok(field.clone()),
        }
    }
    let result = result_type(&value.data_type, &shape.elements[index]);
    if let Some(fields) = arguments_of(&value.expr, "tuple") {
        return Ok(TypedExpr::new(fields[index].clone(), result));
    }
    if let Some(constant) = value.to_array() {
        return TypedExpr::from_array(&extract(&constant, index)?, result);
    }
    let kernel = Kernel::new(result, move |input| extract(&input.array(0)?, index));
    Call::internal("tupleElement", vec![value.clone(), TypedExpr::literal(index)?], call.context)
        .apply(kernel.cheap(), vec![value.clone()])
}

fn tuple_element(call: &Call) -> Result<TypedExpr> {
    if call.data_type(0).base().is_json() {
        return call.call("getSubcolumn", call.arguments[..2].to_vec());
    }
    let mut inner = call.data_type(0).base();
    while let DataType::Array(element) = inner {
        inner = element.base();
    }
    let DataType::Tuple(shape) = inner else {
        return Err(call.illegal_type(0, "a tuple or an array of tuples"));
    };
    let count = shape.elements.len() as i128;
    let by_number = |number: i128| {
        let index = if number < 0 { count + number } else { number - 1 };
        (0..count).contains(&index).then_some(index as usize)
    };
    let key = call.arguments[1].value().unwrap_or(Value::Null);
    let index = match (key.as_i128(), key.as_str()) {
        (Some(number), _) => by_number(number),
        (_, Some(name)) if shape.names.is_some() => shape.position(name),
        (_, Some(name)) => name.parse::<u32>().ok().and_then(|number| by_number(number.into())),
        _ => return Err(call.illegal_type(1, "a constant integer or string")),
    };
    match (index, call.arguments.get(2)) {
        (Some(index), _) => element(call, &call.arguments[0], shape, index),
        (None, Some(default)) => Ok(default.clone()),
        (None, None) if key.as_str().is_some() => bail!(BadArguments, "{inner} has no element named {key}"),
        (None, None) => bail!(ArgumentOutOfBound, "{inner} has no element number {key}"),
    }
}

fn tuple_concat(call: &Call) -> Result<TypedExpr> {
    let parts = call.arguments.iter().map(|tuple| elements(call, tuple)).collect::<Result<Vec<_>>>()?;
    call.call("tuple", parts.concat())
}

fn tuple_names(call: &Call) -> Result<TypedExpr> {
    let DataType::Tuple(shape) = call.data_type(0) else { return Err(call.illegal_type(0, "a tuple")) };
    let names =
        shape.names.clone().unwrap_or_else(|| (1..=shape.elements.len()).map(|at| at.to_string()).collect());
    TypedExpr::constant(&names.into_iter().collect(), DataType::array(DataType::String))
}

fn pairwise(call: &Call, operator: &str) -> Result<TypedExpr> {
    let mut results = elements(call, &call.arguments[0])?;
    for next in &call.arguments[1..] {
        let right = elements(call, next)?;
        if results.len() != right.len() {
            return Err(call.illegal_types());
        }
        results = results
            .into_iter()
            .zip(right)
            .map(|(a, b)| call.call(operator, vec![a, b]))
            .collect::<Result<_>>()?;
    }
    call.call("tuple", results)
}

fn by_number(call: &Call, operator: &str) -> Result<TypedExpr> {
    let results = elements(call, &call.arguments[0])?
        .into_iter()
        .map(|own| call.call(operator, vec![own, call.argument(1)]));
    call.call("tuple", results.collect::<Result<_>>()?)
}
