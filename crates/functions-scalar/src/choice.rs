//! Functions that choose among values by comparing them.

use std::cmp::Ordering;

use arrow::array::Array;
use arrow::buffer::BooleanBuffer;
use foldhash::HashMap;
use hothouse_core::{DataType, Error, Result, bail, common_type};
use hothouse_functions::columns::{Column, Lists, RowKeys, comparator, gather};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, cast, check_node_count};

use crate::arithmetic::size;
use crate::comparison::comparable_type;
use crate::conditional::select;
use crate::math::floats;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("least", (1, Function::MANY), "The least argument, passing over NULL and NaN.", |call| {
        extreme(call, Ordering::Less)
    })
    .case_insensitive()
    .sees_nulls(),
    Function::new(
        "greatest",
        (1, Function::MANY),
        "The greatest argument, passing over NULL and NaN.",
        |call| extreme(call, Ordering::Greater),
    )
    .case_insensitive()
    .sees_nulls(),
    Function::new("clamp", (3, 3), "A value, held between a least and a greatest.", |call| {
        call.call("least", vec![call.call("greatest", call.arguments[..2].to_vec())?, call.argument(2)])
    }),
    Function::new(
        "transform",
        (3, 4),
        "Looks a value up in one constant array and gives its partner in another, or a default.",
        transform,
    )
    .sees_nulls(),
    Function::new("caseWithExpression", (4, Function::MANY), "CASE x WHEN a THEN b ELSE c END.", case)
        .aliases(&["caseWithExpr"])
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("max2", (2, 2), "The greater of two numbers, as a float.", |call| {
        call.call("greatest", floats(call)?)
    })
    .case_insensitive(),
    Function::new("min2", (2, 2), "The lesser of two numbers, as a float.", |call| {
        call.call("least", floats(call)?)
    })
    .case_insensitive(),
];

/// The type of the result, and the type in which to compare. Two plain numbers have rules of their own.
fn extreme_types(call: &Call, wanted: Ordering) -> Result<(DataType, DataType)> {
    let types = call.types();
    let result = match types.as_slice() {
        [a, b] if a.is_number() && b.is_number() => match (a, b) {
            (decimal, other) | (other, decimal) if decimal.is_decimal() && other.is_integer() => {
                decimal.clone()
            }
            (decimal, other) | (other, decimal) if decimal.is_decimal() && other.is_float() => {
                DataType::Float64
            }
            (DataType::UInt64, signed) | (signed, DataType::UInt64) if signed.is_signed_integer() => {
                if size(signed) < 8 {
                    return Ok((DataType::Int128, DataType::Int128));
                }
                let result = if wanted == Ordering::Less { DataType::Int64 } else { DataType::UInt64 };
                return Ok((result, comparable_type(a, b)?));
            }
            (DataType::Bool, DataType::Bool | DataType::UInt8) => DataType::UInt8,
            _ => common_type(&types).map_err(|_| call.illegal_types())?,
        },
        _ => common_type(&types)?,
    };
    Ok((result.clone(), result))
}

fn extreme(call: &Call, wanted: Ordering) -> Result<TypedExpr> {
    let (result, working) = extreme_types(call, wanted)?;
    let arguments = call.cast_all(&working)?;
    let kernel = Kernel::new(working.clone(), move |input| {
        let mut best = input.column(0).clone();
        for next in &input.columns()[1..] {
            let compare = comparator(&working, best.values(), next.values(), wanted.reverse())?;
            let stays = BooleanBuffer::collect_bool(input.rows(), |row| {
                compare(row & best.mask(), row & next.mask()) == wanted
            });
            best = Column::varying(select(&[(stays, &best)], next, input.rows())?);
        }
        best.expanded(input.rows())
    });
    cast(call.apply(kernel.cheap(), arguments)?, &result, call.context)
}

fn transform(call: &Call) -> Result<TypedExpr> {
    let (key, value) = (call.expect_array(1)?, call.expect_array(2)?);
    let (sought, default) = (call.argument(0), call.argument(if call.count() == 4 { 3 } else { 0 }));
    let result =
        common_type(&[value.clone(), default.data_type.clone()]).map_err(|_| call.illegal_types())?;
    if call.count() == 3 && result.is_nullable() && !value.is_nullable() {
        return Err(call.illegal_types());
    }
    let count = |index| Ok::<_, Error>(call.constant(index)?.as_items().map_or(0, <[_]>::len));
    if count(1)? != count(2)? {
        bail!(BadArguments, "The second and third arguments of function transform must have the same size");
    }
    check_node_count(&sought.expr)?;
    let shared = comparable_type(key, &sought.data_type)
        .unwrap_or_else(|_| sought.data_type.nullable_if(key.is_nullable()));
    let elements = |index, to: &DataType| {
        let array =
            call.cast(index, &DataType::array(to.clone()))?.to_array().ok_or_else(|| call.illegal_types())?;
        Lists::of(&array).map(|lists| lists.elements)
    };
    let (keys, values) = (elements(1, &shared)?, elements(2, &result)?);
    let encoded = RowKeys::of(&keys)?;
    let positions: HashMap<Box<[u8]>, u32> =
        (0..keys.len()).rev().map(|at| (encoded.get(at).into(), at as u32)).collect();
    let arguments = vec![cast(sought, &shared, call.context)?, cast(default, &result, call.context)?];
    let kernel = Kernel::new(result, move |input| {
        if values.is_empty() {
            return input.array(1);
        }
        let sought = RowKeys::of(&input.array(0)?)?;
        let found: Vec<_> = (0..input.rows()).map(|row| positions.get(sought.get(row))).collect();
        let partners =
            Column::varying(gather(&values, found.iter().map(|at| at.map_or(0, |at| *at)).collect())?);
        select(&[(found.iter().map(Option::is_some).collect(), &partners)], input.column(1), input.rows())
    });
    call.apply(kernel, arguments)
}

/// NULL matches NULL.
fn case(call: &Call) -> Result<TypedExpr> {
    let (pairs, [otherwise]) = call.arguments[1..].as_chunks::<2>() else {
        return Err(call.wrong_count("even"));
    };
    let subject = &call.arguments[0];
    let mut arguments = Vec::new();
    for [candidate, value] in pairs {
        let both_nullable = subject.data_type.is_nullable() && candidate.data_type.is_nullable();
        let test = if both_nullable { "isNotDistinctFrom" } else { "equals" };
        arguments.extend([call.call(test, vec![subject.clone(), candidate.clone()])?, value.clone()]);
    }
    arguments.push(otherwise.clone());
    let lowered = call.call("multiIf", arguments)?;
    check_node_count(&lowered.expr).map(|()| lowered)
}
