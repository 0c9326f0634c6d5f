//! Functions that sort arrays or treat them as sets. Floats are the same element if their bits are.

use std::cmp::Ordering;

use arrow::array::Array;
use foldhash::{HashMap, HashSet};
use hothouse_core::{DataType, Result, bail, common_type};
use hothouse_functions::cast::{Conversion, Mode};
use hothouse_functions::columns::{Lists, RowKeys, TakeIndices, comparator, numbers};
use hothouse_functions::{Call, Function, Kernel, Lambda, TypedExpr, call_with_lambda};

use super::build::parallel_arrays;
use super::higher_order::{higher_order, mapped_type, over_elements};
use crate::comparison::comparable_type;

pub(crate) const FUNCTIONS: &[Function] = &[
    higher_order("arraySort", "The elements in ascending order of themselves or of the lambda.", sort),
    higher_order(
        "arrayReverseSort",
        "The elements in descending order of themselves or of the lambda.",
        sort,
    ),
    higher_order("arrayCompact", "Keeps the first of each run of equal elements.", compact),
    Function::new("arrayDistinct", (1, 1), "The different elements, without NULL.", distinct),
    Function::new(
        "arrayUniq",
        (1, Function::MANY),
        "The number of different elements, or tuples of them.",
        count_occurrences,
    ),
    Function::new(
        "arrayEnumerateUniq",
        (1, Function::MANY),
        "For each element, which occurrence of it this is.",
        count_occurrences,
    ),
    Function::new(
        "arrayEnumerateDense",
        (1, Function::MANY),
        "For each element, its number among the different ones.",
        count_occurrences,
    ),
    Function::new(
        "arrayIntersect",
        (1, Function::MANY),
        "The different elements that all the arrays have.",
        intersect,
    ),
    Function::new(
        "arrayUnion",
        (1, Function::MANY),
        "The different elements that any of the arrays has.",
        |call| {
            let all = call.call("arrayConcat", call.arguments.clone())?;
            call.call("arrayIntersect", vec![all])
        },
    )
    .aliases(&["array_union"]),
    Function::new("arrayExcept", (2, 2), "The elements of the first array that the second lacks.", |call| {
        without(call, |element| call.call("has", vec![call.argument(1), element]))
    }),
    Function::new("arrayRemove", (2, 2), "An array without the elements that equal a value.", |call| {
        without(call, |element| call.call("isNotDistinctFrom", vec![element, call.argument(1)]))
    })
    .aliases(&["array_remove"])
    .sees_nulls(),
];

/// Stable. NaN and then NULL come last, in either direction.
pub(crate) fn sort(call: &Call) -> Result<TypedExpr> {
    let (key, descends) = (mapped_type(call)?, call.name.contains("Reverse"));
    over_elements(call, call.data_type(0).clone(), move |mapped| {
        let nan_direction = if descends { Ordering::Less } else { Ordering::Greater };
        let compare = comparator(&key, &mapped.values, &mapped.values, nan_direction)?;
        mapped.pick(|range, picks| {
            picks.extend(range);
            picks.current().sort_by(|&a, &b| {
                if descends { compare(b as usize, a as usize) } else { compare(a as usize, b as usize) }
            });
        })
    })
}

fn compact(call: &Call) -> Result<TypedExpr> {
    let key = mapped_type(call)?;
    over_elements(call, call.data_type(0).clone(), move |mapped| {
        let compare = comparator(&key, &mapped.values, &mapped.values, Ordering::Greater)?;
        let floats = key.is_float().then(|| RowKeys::of(&mapped.values)).transpose()?;
        let differs = |at: usize| {
            floats
                .as_ref()
                .map_or_else(|| compare(at - 1, at).is_ne(), |bits| bits.get(at - 1) != bits.get(at))
        };
        mapped.pick(|range, picks| picks.extend(range.clone().filter(|&at| at == range.start || differs(at))))
    })
}

fn distinct(call: &Call) -> Result<TypedExpr> {
    call.kernel(DataType::array(call.expect_array(0)?.without_nullable()), |input| {
        let arrays = input.lists(0)?;
        let (keys, nulls) = (RowKeys::of(&arrays.elements)?, arrays.elements.logical_nulls());
        let mut seen = HashSet::default();
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            seen.clear();
            let present =
                arrays.range(row).filter(|&at| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)));
            picks.extend(present.filter(|&at| seen.insert(keys.get(at))));
            Ok(())
        });
        picks?.take(&arrays.elements)
    })
}

fn count_occurrences(call: &Call) -> Result<TypedExpr> {
    (0..call.count()).try_for_each(|index| call.expect_array(index).map(drop))?;
    let (is_total, is_dense) = (call.name == "arrayUniq", call.name.ends_with("Dense"));
    call.kernel(if is_total { DataType::UInt32 } else { DataType::array(DataType::UInt32) }, move |input| {
        let arrays = parallel_arrays(input, input.columns().len())?;
        let keys = RowKeys::new(&arrays.iter().map(|array| array.elements.clone()).collect::<Vec<_>>())?;
        let (mut seen, mut results) = (HashMap::<&[u8], u32>::default(), Vec::new());
        for range in arrays[0].ranges() {
            seen.clear();
            for at in range {
                let next = seen.len() as u32 + 1;
                let number = seen.entry(keys.get(at)).or_insert(if is_dense { next } else { 0 });
                *number += u32::from(!is_dense);
                results.extend((!is_total).then_some(*number));
            }
            results.extend(is_total.then_some(seen.len() as u32));
        }
        if is_total { Ok(numbers(results)) } else { arrays[0].with_elements(numbers(results)) }
    })
}

/// The narrowest of two types, which holds whatever both do.
fn narrowest(left: &DataType, right: &DataType) -> Result<DataType> {
    let (a, b) = (left.base(), right.base());
    let rank = |side: &DataType| match side {
        _ if side.is_unsigned_integer() => (0, side.fixed_size()),
        _ if side.is_signed_integer() => (1, side.fixed_size()),
        _ => (2, side.fixed_size().or(Some(usize::MAX))),
    };
    let narrower = if rank(b) < rank(a) { b } else { a };
    let base = match (a, b) {
        _ if a == b => a.clone(),
        (DataType::Nothing, _) | (_, DataType::Nothing) => DataType::Nothing,
        (DataType::Array(a), DataType::Array(b)) => DataType::array(narrowest(a, b)?),
        (DataType::Tuple(a), DataType::Tuple(b)) if a.elements.len() == b.elements.len() => DataType::tuple(
            a.elements.iter().zip(&b.elements).map(|(a, b)| narrowest(a, b)).collect::<Result<_>>()?,
        ),
        _ if a.is_integer() && b.is_integer() => {
            let smaller = if b.fixed_size() < a.fixed_size() {
                b
            } else if a.fixed_size() < b.fixed_size() {
                a
            } else {
                narrower
            };
            DataType::integer(smaller.is_signed_integer(), smaller.fixed_size().unwrap_or(8))
        }
        _ if a.is_decimal() != b.is_decimal() => {
            bail!(NoCommonType, "There is no subtype for types {left}, {right}")
        }
        _ if a.is_number() && b.is_number() => narrower.clone(),
        _ => common_type(&[a.clone(), b.clone()]).map(|_| narrower.clone())?,
    };
    Ok(base.nullable_if(left.is_nullable() && right.is_nullable()))
}

/// In the order of the first array.
fn intersect(call: &Call) -> Result<TypedExpr> {
    let elements = (0..call.count()).map(|index| call.expect_array(index)).collect::<Result<Vec<_>>>()?;
    let element = elements.iter().try_fold(elements[0].clone(), |so_far, next| narrowest(&so_far, next))?;
    if element == DataType::Nothing {
        return TypedExpr::default_of(DataType::array(element));
    }
    let shared = elements.iter().try_fold(element.clone(), |so_far, next| comparable_type(&so_far, next))?;
    let narrowing =
        Conversion::plan(&shared.without_nullable(), &element.without_nullable(), Mode::Plain, call.context);
    let narrowing = if element.is_null() { None } else { Some(narrowing?) };
    let is_truncated = shared.base().is_float() && element.base().is_integer();
    let to_integers = Conversion::plan(&DataType::Float64, &DataType::Int64, Mode::Plain, call.context)?;
    let kernel = Kernel::new(DataType::array(element), move |input| {
        let arrays =
            (0..input.columns().len()).map(|index| input.lists(index)).collect::<Result<Vec<_>>>()?;
        if is_truncated {
            // ClickHouse casts the floats to integers, which fails for NaN and the infinities.
            arrays.iter().try_for_each(|array| to_integers.run(&array.elements).map(drop))?;
        }
        let keys = arrays.iter().map(|array| RowKeys::of(&array.elements)).collect::<Result<Vec<_>>>()?;
        let mut found_in = HashMap::<&[u8], usize>::default();
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            found_in.clear();
            for (index, (array, keys)) in arrays.iter().zip(&keys).enumerate() {
                for at in array.range(row) {
                    let count = found_in.entry(keys.get(at)).or_default();
                    *count += usize::from(*count == index);
                }
            }
            picks.extend(
                arrays[0].range(row).filter(|&at| found_in.remove(keys[0].get(at)) == Some(arrays.len())),
            );
            Ok(())
        });
        let common = Lists::of(&picks?.take(&arrays[0].elements)?)?;
        common.with_elements(match &narrowing {
            Some(narrowing) => narrowing.run(&common.elements)?,
            None => std::sync::Arc::new(arrow::array::NullArray::new(common.elements.len())),
        })
    });
    call.apply(kernel, call.cast_all(&DataType::array(shared))?)
}

fn without(call: &Call, is_dropped: impl Fn(TypedExpr) -> Result<TypedExpr>) -> Result<TypedExpr> {
    let element = Lambda::parameter(call.expect_array(0)?);
    let body = call.call("not", vec![is_dropped(element.clone())?])?;
    call_with_lambda(
        "arrayFilter",
        Lambda { parameters: vec![element], body },
        vec![call.argument(0)],
        call.context,
    )
}
