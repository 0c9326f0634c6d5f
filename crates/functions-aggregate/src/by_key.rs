//! Aggregates that sort values by a key: into the pairs of a map, the places of an array, or a set.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::interleave;
use hothouse_core::{AggregateCall, DataType, ErrorCode, Result, Value, bail, column};
use hothouse_functions::aggregate::combinators::over_elements;
use hothouse_functions::aggregate::states::{flatten, pack, unpack};
use hothouse_functions::aggregate::value_counts::{Report, value_counts};
use hothouse_functions::aggregate::{
    Aggregate, Bound, Signature, bind_call, by_map_key, fold, keeping, side_by_side,
};
use hothouse_functions::cast_array;
use hothouse_functions::columns::{RowKeys, converted, numbers, reserve_result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::collect::{Keep, collect};

const ARRAYS: (usize, usize) = (1, Aggregate::MANY);
const MAX_POSITION: usize = 0xFF_FFFF;

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("sumMapWithOverflow", ARRAYS, "`sumMap`, in the types of the values.", sums),
    Aggregate::new("sumMapFiltered", ARRAYS, "`sumMap`, of only some keys.", sums).parameters(1, 1),
    Aggregate::new("sumMapFilteredWithOverflow", ARRAYS, "The same, in the types of the values.", sums)
        .parameters(1, 1),
    Aggregate::new(
        "groupArrayInsertAt",
        (2, 2),
        "An array with each value at its position, and a default elsewhere.",
        at_positions,
    )
    .parameters(0, 2),
    Aggregate::new("groupArrayIntersect", (1, 1), "The values that every array has.", intersection),
    Aggregate::new("groupArraySample", (1, 1), "An array of so many values, chosen by a seed.", sample)
        .parameters(1, 2),
];

fn bound(function: &str, argument: DataType, call: &Signature) -> Result<Bound> {
    bind_call(&AggregateCall::parse(function, vec![argument])?, call.context)
}

fn sums(call: &Signature) -> Result<Bound> {
    let (types, is_packed) = match &call.types[..] {
        [DataType::Tuple(tuple)] => (&tuple.elements[..], true),
        types => (types, false),
    };
    let DataType::Array(key) = &types[0] else { return Err(call.illegal_type(0, "an array of keys")) };
    let sum = if call.name.contains("WithOverflow") { "sumWithOverflow" } else { "sum" };
    let sums = by_map_key(&call.with_types(types.to_vec()), |value| bound(sum, value.clone(), call))?;
    let wanted = call.parameters.first().map(|keys| as_type(keys, &types[0], call)).transpose()?;
    let wanted = wanted
        .map(|keys| flatten(&keys).0)
        .map(|keys| HashSet::<_>::from_iter((0..keys.len()).map(|at| column::value_at(key, &keys, at))));
    let (key, result) = (key.clone(), sums.result.clone());
    let sums = sums.map_input(move |inner, arguments, groups| {
        inner.add(if is_packed { unpack(&arguments[0]) } else { arguments }, groups)
    });
    let Some(wanted) = wanted else { return Ok(sums) };
    Ok(sums.map(result, move |all| {
        let elements = Vec::from_iter(unpack(&all).iter().map(|own| flatten(own).0));
        let keep =
            (0..elements[0].len()).map(|at| wanted.contains(&column::value_at(&key, &elements[0], at)));
        pack(keeping(&unpack(&all)[0], elements.iter(), keep.collect())?)
    }))
}

/// A parameter as a column of one row.
fn as_type(parameter: &Value, data_type: &DataType, call: &Signature) -> Result<ArrayRef> {
    let own = parameter.literal_type()?;
    cast_array(&column::from_values(&own, std::slice::from_ref(parameter))?, &own, data_type, call.context)
}

fn at_positions(call: &Signature) -> Result<Bound> {
    let element = &call.types[0];
    call.expect_weight(1)?;
    let default = match call.parameters.first().filter(|default| !default.is_null()) {
        Some(default) => as_type(default, element, call)?,
        None => column::defaults(element, 1)?,
    };
    let size =
        call.size_parameter(1, 0..=MAX_POSITION, ErrorCode::TooLargeArraySize)?.filter(|size| *size > 0);
    let firsts = bound("anyMap", DataType::map(DataType::UInt64, element.clone()), call)?.map_input(
        |inner, arguments, groups| {
            let pairs = pack(vec![numbers(converted::<u64>(&arguments[1])?.to_vec()), arguments[0].clone()])?;
            inner.add(&[column::list(column::offsets(vec![1; pairs.len()])?, pairs)?], groups)
        },
    );
    Ok(firsts.map(DataType::array(element.clone()), move |maps| {
        let maps = maps.as_list::<i32>();
        let (positions, values) = (converted::<u64>(&unpack(maps.values())[0])?, &unpack(maps.values())[1]);
        let (mut sources, mut lengths) = (Vec::new(), Vec::new());
        for pairs in maps.offsets().windows(2).map(|ends| ends[0] as usize..ends[1] as usize) {
            let length = size.unwrap_or(
                positions[pairs.clone()].last().map_or(0, |last| (*last as usize).saturating_add(1)),
            );
            if length > MAX_POSITION {
                bail!(TooLargeArraySize, "A position in groupArrayInsertAt must be below {MAX_POSITION}");
            }
            let start = sources.len();
            reserve_result((start + length) as u128, size_of::<(usize, usize)>())?;
            sources.resize(start + length, (1, 0));
            pairs
                .filter(|pair| positions[*pair] < length as u64)
                .for_each(|pair| sources[start + positions[pair] as usize] = (0, pair));
            lengths.push(length);
        }
        column::list(column::offsets(lengths)?, interleave(&[values.as_ref(), default.as_ref()], &sources)?)
    }))
}

/// Counts the arrays that have each value.
fn intersection(call: &Signature) -> Result<Bound> {
    let DataType::Array(element) = &call.types[0] else { return Err(call.illegal_type(0, "an array")) };
    let counts = side_by_side(vec![over_elements(value_counts(element, Report::Sorted)?), fold::count()]);
    let counts = counts.map_input(|inner, arguments, groups| {
        let (elements, rows) = flatten(&arguments[0]);
        let (keys, mut seen) = (RowKeys::of(&elements)?, HashSet::new());
        let is_first = rows.enumerate().map(|(at, row)| seen.insert((row, keys.get(at)))).collect();
        let distinct = keeping(&arguments[0], [&elements].into_iter(), is_first)?;
        inner.add(&[distinct[0].clone(), arguments[0].clone()], groups)
    });
    Ok(counts.map(call.types[0].clone(), |parts| {
        let ((pairs, groups), arrays) = (flatten(&unpack(&parts)[0]), converted::<u64>(&unpack(&parts)[1])?);
        let is_common = converted::<u64>(&unpack(&pairs)[1])?
            .iter()
            .zip(groups)
            .map(|(count, group)| *count == arrays[group])
            .collect();
        Ok(keeping(&unpack(&parts)[0], unpack(&pairs)[..1].iter(), is_common)?.remove(0))
    }))
}

/// Each row draws a lot, and those with the least are kept, so samples merge without bias.
fn sample(call: &Signature) -> Result<Bound> {
    let size = call.size_parameter(0, 1..=usize::MAX, ErrorCode::BadArguments)?.unwrap_or(1);
    let (seed, drawn) = (
        call.size_parameter(1, 0..=usize::MAX, ErrorCode::BadArguments)?.unwrap_or(0) as u64,
        AtomicU64::new(0),
    );
    let least = collect(&DataType::tuple(vec![DataType::UInt64, call.types[0].clone()]), Keep::Least(size))?;
    let least = least.map_input(move |inner, arguments, groups| {
        let (keys, rows) = (RowKeys::of(&arguments[0])?, arguments[0].len());
        let first = drawn.fetch_add(rows as u64, Relaxed).wrapping_add(seed.rotate_left(32));
        let lots = (0..rows).map(|row| xxh3_64_with_seed(keys.get(row), first.wrapping_add(row as u64)));
        inner.add(&[pack(vec![numbers(lots.collect()), arguments[0].clone()])?], groups)
    });
    Ok(least.map(DataType::array(call.types[0].clone()), |lists| {
        let lists = lists.as_list::<i32>();
        column::list(lists.offsets().clone(), unpack(lists.values())[1].clone())
    }))
}
