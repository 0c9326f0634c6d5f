//! Maps, which are arrays of key-value pairs. A key may occur twice, and then its first value counts.

use arrow::array::{Array, AsArray};
use hothouse_core::{DataType, Result, bail, column};
use hothouse_functions::columns::Lists;
use hothouse_functions::{
    Call, Cost, Function, Kernel, Lambda, TypedExpr, call_with_lambda, cast, check_node_count,
};

use super::arrays::higher_order::{self};
use crate::arrays::build::parallel_arrays;
use crate::arrays::higher_order::{expect_lambda, higher_order, mapped_type, over_elements};
use crate::arrays::{reshape, sets};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("map", (0, Function::MANY), "A map of keys and values, given in turn.", map)
        .sees_nulls()
        .sees_low_cardinality(),
    Function::new("mapFromArrays", (2, 2), "A map of an array of keys and one of values.", from_arrays)
        .aliases(&["map_from_arrays"])
        .sees_low_cardinality(),
    Function::new("mapKeys", (1, 1), "The keys of a map.", |call| side(call, 0)).aliases(&["map_keys"]),
    Function::new("mapValues", (1, 1), "The values of a map.", |call| side(call, 1)).aliases(&["map_values"]),
    Function::new("mapContainsKey", (2, 2), "Whether a map has a key.", |call| {
        call.call("has", vec![call.call("mapKeys", vec![call.argument(0)])?, call.argument(1)])
    })
    .aliases(&["mapContains"])
    .sees_nulls(),
    Function::new("mapContainsValue", (2, 2), "Whether a map has a value.", |call| {
        call.call("has", vec![call.call("mapValues", vec![call.argument(0)])?, call.argument(1)])
    })
    .sees_nulls(),
    Function::new("mapContainsKeyLike", (2, 2), "Whether any key is LIKE a pattern.", |call| {
        keys_like(call, "mapExists")
    }),
    Function::new("mapExtractKeyLike", (2, 2), "The pairs whose key is LIKE a pattern.", |call| {
        keys_like(call, "mapFilter")
    }),
    Function::new("mapConcat", (1, Function::MANY), "The pairs of several maps in one.", |call| {
        (0..call.count()).try_for_each(|index| call.expect_map(index).map(drop))?;
        reshape::concat_containers(call)
    }),
    Function::new(
        "mapUpdate",
        (2, 2),
        "The first map with the pairs of the second in place of its own.",
        update,
    ),
    higher_order("mapFilter", "The pairs for which the lambda is true.", higher_order::filter),
    higher_order("mapApply", "The pairs that the lambda makes of each pair.", apply),
    higher_order("mapExists", "Whether the lambda is true for any pair.", higher_order::exists),
    higher_order("mapAll", "Whether the lambda is true for every pair.", higher_order::all),
    higher_order("mapSort", "The pairs in ascending order of their keys or of the lambda.", sets::sort),
    higher_order(
        "mapReverseSort",
        "The pairs in descending order of their keys or of the lambda.",
        sets::sort,
    ),
    Function::new("mapAdd", (2, Function::MANY), "The sums of some maps' values, by key.", |call| {
        sum_by_key(call, "identity")
    }),
    Function::new(
        "mapSubtract",
        (2, Function::MANY),
        "The first map's values less the others', by key.",
        |call| sum_by_key(call, "negate"),
    ),
];

fn map_type(key: &DataType, value: &DataType) -> Result<DataType> {
    if key.is_nullable() {
        bail!(BadArguments, "Map cannot have a key of type {key}");
    }
    Ok(DataType::map(key.clone(), value.clone()))
}

fn map(call: &Call) -> Result<TypedExpr> {
    let (pairs, []) = call.arguments.as_chunks::<2>() else { return Err(call.wrong_count("even")) };
    let array = |side: usize| call.call("array", pairs.iter().map(|pair| pair[side].clone()).collect());
    let (keys, values) = (array(0)?, array(1)?);
    map_type(&keys.data_type.element().unwrap_or(DataType::Nothing), &DataType::Nothing)?;
    call.call("mapFromArrays", vec![keys, values])
}

fn from_arrays(call: &Call) -> Result<TypedExpr> {
    let element =
        |index| call.data_type(index).element().ok_or_else(|| call.illegal_type(index, "an array or a map"));
    let kernel = Kernel::new(map_type(&element(0)?.without_nullable(), &element(1)?)?, |input| {
        let arrays = parallel_arrays(input, 2)?;
        let keys = &arrays[0].elements;
        if keys.logical_null_count() > 0 {
            bail!(BadArguments, "The key of a map cannot be NULL");
        }
        arrays[0].with_elements(column::tuple(
            vec![keys.clone(), arrays[1].elements.clone()],
            None,
            keys.len(),
        )?)
    });
    call.apply(kernel.costing(Cost::Fallible), call.arguments.clone())
}

fn side(call: &Call, side: usize) -> Result<TypedExpr> {
    let kernel = Kernel::new(DataType::array(call.expect_map(0)?[side].clone()), move |input| {
        let pairs = Lists::of(&input.array(0)?)?;
        pairs.with_elements(pairs.elements.as_struct().column(side).clone())
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}

/// Calls a higher-order function on the first argument, with a lambda that looks at the key.
fn by_key(call: &Call, function: &str, test: impl Fn(TypedExpr) -> Result<TypedExpr>) -> Result<TypedExpr> {
    let [key, value] = call.expect_map(0)?.map(Lambda::parameter);
    let lambda = Lambda { body: test(key.clone())?, parameters: vec![key, value] };
    call_with_lambda(function, lambda, vec![call.argument(0)], call.context)
}

fn keys_like(call: &Call, function: &str) -> Result<TypedExpr> {
    by_key(call, function, |key| call.call("like", vec![key, call.argument(1)]))
}

fn update(call: &Call) -> Result<TypedExpr> {
    call.expect_map(1)?;
    check_node_count(&call.arguments[1].expr)?;
    let kept = by_key(call, "mapFilter", |key| {
        call.call("not", vec![call.call("has", vec![call.argument(1), key])?])
    })?;
    call.call("mapConcat", vec![kept, call.argument(1)])
}

fn apply(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call)?;
    let result = match mapped_type(call)? {
        DataType::Tuple(pair) if pair.elements.len() == 2 => map_type(&pair.elements[0], &pair.elements[1])?,
        other => bail!(IllegalTypeOfArgument, "The lambda of mapApply must give a pair, not {other}"),
    };
    over_elements(call, result, |mapped| mapped.arrays.with_elements(mapped.values.clone()))
}

/// `sign` is applied to the values of all but the first. A map may be a tuple of keys and values.
fn sum_by_key(call: &Call, sign: &str) -> Result<TypedExpr> {
    let (mut keys, mut values) = (Vec::new(), Vec::new());
    for map in &call.arguments {
        let sides = match map.data_type {
            DataType::Map(..) => {
                vec![call.call("mapKeys", vec![map.clone()])?, call.call("mapValues", vec![map.clone()])?]
            }
            _ => crate::tuples::elements(call, map)?,
        };
        let [own_keys, own_values] = <[_; 2]>::try_from(sides).map_err(|_| call.illegal_types())?;
        keys.push(own_keys);
        values.push(own_values);
    }
    let widest = call.call("arraySum", vec![call.call("arrayConcat", values.clone())?])?.data_type;
    for own in &mut values[1..] {
        let parameter = Lambda::parameter(&own.data_type.element().unwrap_or(DataType::Nothing));
        let body = cast(call.call(sign, vec![parameter.clone()])?, &widest, call.context)?;
        let lambda = Lambda { parameters: vec![parameter], body };
        *own = call_with_lambda("arrayMap", lambda, vec![own.clone()], call.context)?;
    }
    let pairs =
        call.call("mapFromArrays", vec![call.call("arrayConcat", keys)?, call.call("arrayConcat", values)?])?;
    let sums =
        call.call("arrayReduce", vec![TypedExpr::literal("sumMap")?, call.call("array", vec![pairs])?])?;
    match call.data_type(0) {
        DataType::Map(..) => Ok(sums),
        _ => call.call(
            "tuple",
            vec![call.call("mapKeys", vec![sums.clone()])?, call.call("mapValues", vec![sums])?],
        ),
    }
}
