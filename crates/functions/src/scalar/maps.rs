//! Maps, which are arrays of key-value pairs. A key may occur twice, and then its first value counts.

use arrow::array::{Array, AsArray};
use hothouse_core::{DataType, Result, bail, column};

use super::arrays::access::elements_or_default;
use super::arrays::build::parallel_arrays;
use super::arrays::higher_order::{self, expect_lambda, higher_order, mapped_type, over_elements};
use super::arrays::search::equality;
use super::arrays::{reshape, sets};
use super::comparison::comparable_type;
use crate::columns::Lists;
use crate::{Call, Cost, Function, Kernel, Lambda, TypedExpr, call_with_lambda};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("map", (0, Function::MANY), "A map of keys and values, given in turn.", map)
        .sees_nulls()
        .sees_low_cardinality(),
    Function::new("mapFromArrays", (2, 2), "A map of an array of keys and one of values.", from_arrays)
        .aliases(&["map_from_arrays"])
        .sees_low_cardinality(),
    Function::new("mapKeys", (1, 1), "The keys of a map.", |call| side(call, 0)),
    Function::new("mapValues", (1, 1), "The values of a map.", |call| side(call, 1)),
    Function::new("mapContainsKey", (2, 2), "Whether a map has a key.", |call| {
        call.call("has", vec![side(call, 0)?, call.argument(1)])
    })
    .aliases(&["mapContains"])
    .sees_nulls(),
    Function::new("mapContainsValue", (2, 2), "Whether a map has a value.", |call| {
        call.call("has", vec![side(call, 1)?, call.argument(1)])
    })
    .sees_nulls(),
    Function::new("mapContainsKeyLike", (2, 2), "Whether any key is LIKE a pattern.", |call| {
        keys_like(call, "mapExists")
    }),
    Function::new("mapExtractKeyLike", (2, 2), "The pairs whose key is LIKE a pattern.", |call| {
        keys_like(call, "mapFilter")
    }),
    Function::new("mapConcat", (1, Function::MANY), "The pairs of several maps in one.", |call| {
        (0..call.count()).try_for_each(|index| expect_map(call, index).map(drop))?;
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
];

fn expect_map<'a>(call: &'a Call, index: usize) -> Result<[&'a DataType; 2]> {
    match call.data_type(index) {
        DataType::Map(key, value) => Ok([key, value]),
        _ => Err(call.illegal_type(index, "a map")),
    }
}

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
    let kernel = Kernel::new(DataType::array(expect_map(call, 0)?[side].clone()), move |input| {
        let pairs = Lists::of(&input.array(0)?)?;
        pairs.with_elements(pairs.elements.as_struct().column(side).clone())
    });
    call.apply(kernel.cheap(), vec![call.argument(0)])
}

/// `map[key]`.
pub(super) fn lookup(call: &Call, gives_null: bool) -> Result<TypedExpr> {
    let [key, value] = expect_map(call, 0)?;
    let (result, wanted) = (value.nullable_if(gives_null), call.data_type(1));
    let shared = comparable_type(key, wanted).map_err(|_| call.illegal_types())?;
    let arguments =
        vec![call.cast(0, &DataType::map(shared.clone(), value.clone()))?, call.cast(1, &shared)?];
    let kernel = Kernel::new(result.clone(), move |input| {
        let (pairs, wanted) = (input.lists(0)?, input.column(1));
        let fields = pairs.elements.as_struct();
        let equal = equality(&shared, fields.column(0), wanted.values())?;
        let position = |row| pairs.range(row).find(|&at| equal(at, row & wanted.mask())).map(|at| at as u32);
        elements_or_default(fields.column(1), (0..input.rows()).map(position).collect(), &result)
    });
    call.apply(kernel, arguments)
}

/// Calls a higher-order function on the first argument, with a lambda that looks at the key.
fn by_key(call: &Call, function: &str, test: impl Fn(TypedExpr) -> Result<TypedExpr>) -> Result<TypedExpr> {
    let [key, value] = expect_map(call, 0)?.map(Lambda::parameter);
    let lambda = Lambda { body: test(key.clone())?, parameters: vec![key, value] };
    call_with_lambda(function, lambda, vec![call.argument(0)], call.context)
}

fn keys_like(call: &Call, function: &str) -> Result<TypedExpr> {
    by_key(call, function, |key| call.call("like", vec![key, call.argument(1)]))
}

fn update(call: &Call) -> Result<TypedExpr> {
    expect_map(call, 1)?;
    super::logic::check_node_count(&call.arguments[1].expr)?;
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
