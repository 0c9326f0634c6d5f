//! Functions that cut, join and reorder arrays without looking at the elements.

use std::ops::Range;

use arrow::array::AsArray;
use arrow::buffer::OffsetBuffer;
use hothouse_core::{DataType, Result, column, common_type};
use hothouse_functions::columns::{Input, Lists, TakeIndices, joined};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr, cast};
use rand::seq::SliceRandom;

use super::build::wanted_length;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("arrayConcat", (1, Function::MANY), "The elements of several arrays in one.", concat),
    Function::new("arrayPushBack", (2, 2), "An array with one more element at its end.", push).sees_nulls(),
    Function::new("arrayPushFront", (2, 2), "An array with one more element at its start.", push)
        .sees_nulls(),
    Function::new("arrayPopBack", (1, 1), "An array without its last element.", |call| {
        rearrange(call, |range, picks| picks.extend(range.start..range.end.saturating_sub(1)))
    }),
    Function::new("arrayPopFront", (1, 1), "An array without its first element.", |call| {
        rearrange(call, |range, picks| picks.extend(range.skip(1)))
    }),
    Function::new("arrayReverse", (1, 1), "The elements in reverse order.", |call| {
        rearrange(call, |range, picks| picks.extend(range.rev()))
    }),
    Function::new("arrayShuffle", (1, 2), "The elements in random order.", |call| {
        if call.count() > 1 {
            return Err(hothouse_core::Error::unsupported("arrayShuffle with a seed"));
        }
        rearrange(call, |range, picks| {
            picks.extend(range);
            picks.current().shuffle(&mut rand::rng());
        })
    })
    .depends_on(hothouse_core::Nondeterminism::Row),
    Function::new("arrayRotateLeft", (2, 2), "The elements, rotated towards the start.", rotate),
    Function::new("arrayRotateRight", (2, 2), "The elements, rotated towards the end.", rotate),
    Function::new(
        "arraySlice",
        (2, 3),
        "The elements from a position on; a negative one counts from the end.",
        slice,
    )
    .aliases(&["slice"])
    .sees_nulls(),
    Function::new(
        "arrayResize",
        (2, 3),
        "An array cut or filled to a size; a negative size works at the start.",
        resize,
    )
    .sees_nulls(),
    Function::new("arrayFlatten", (1, 1), "The elements of nested arrays in one.", flatten)
        .aliases(&["flatten"]),
    Function::new(
        "arrayShiftLeft",
        (2, 3),
        "The elements, shifted towards the start; a default fills the gap.",
        shift,
    ),
    Function::new(
        "arrayShiftRight",
        (2, 3),
        "The elements, shifted towards the end; a default fills the gap.",
        shift,
    ),
];

fn rearrange(call: &Call, pick: fn(Range<usize>, &mut TakeIndices)) -> Result<TypedExpr> {
    call.expect_array(0)?;
    call.kernel(call.data_type(0).clone(), move |input| {
        let arrays = input.lists(0)?;
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            pick(arrays.range(row), picks);
            Ok(())
        });
        picks?.take(&arrays.elements)
    })
}

fn rotate(call: &Call) -> Result<TypedExpr> {
    call.expect_array(0).and(call.expect_integer(1))?;
    let direction = if call.name.ends_with("Left") { 1 } else { -1 };
    call.kernel(call.data_type(0).clone(), move |input| {
        let (arrays, steps) = (input.lists(0)?, input.numbers::<i128>(1)?);
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            let range = arrays.range(row);
            let steps = (direction * steps.get(row)).checked_rem_euclid(range.len() as i128).unwrap_or(0);
            picks.extend(range);
            picks.current().rotate_left(steps as usize);
            Ok(())
        });
        picks?.take(&arrays.elements)
    })
}

fn concat(call: &Call) -> Result<TypedExpr> {
    (0..call.count()).try_for_each(|index| call.expect_array(index).map(drop))?;
    concat_containers(call)
}

/// Joins arrays, or maps.
pub(crate) fn concat_containers(call: &Call) -> Result<TypedExpr> {
    let result = common_type(&call.types())?;
    let kernel = Kernel::new(result.clone(), |input| {
        let parts = (0..input.columns().len()).map(|index| input.lists(index)).collect::<Result<Vec<_>>>()?;
        let (elements, starts) = joined(parts.iter().map(|part| &part.elements))?;
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            parts
                .iter()
                .zip(&starts)
                .for_each(|(part, start)| picks.extend(part.range(row).map(|at| start + at)));
            Ok(())
        });
        picks?.take(&elements)
    });
    call.apply(kernel, call.cast_all(&result)?)
}

fn push(call: &Call) -> Result<TypedExpr> {
    if call.data_type(0).is_null() {
        return Ok(call.argument(0));
    }
    call.expect_array(0)?;
    let mut parts = vec![call.argument(0), call.call("array", vec![call.argument(1)])?];
    if call.name.ends_with("Front") {
        parts.reverse();
    }
    call.call("arrayConcat", parts)
}

fn slice(call: &Call) -> Result<TypedExpr> {
    if call.data_type(0).is_null() {
        return Ok(call.argument(0));
    }
    call.expect_array(0)?;
    for index in 1..call.count() {
        call.expect(index, |found| found.base().is_integer() || found.is_null(), "an integer")?;
    }
    call.kernel(call.data_type(0).clone(), |input| {
        let (arrays, offsets, lengths) = (input.lists(0)?, optional(input, 1)?, optional(input, 2)?);
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            let range = arrays.range(row);
            let size = range.len() as i128;
            let start = match offsets(row).unwrap_or(1) {
                0 => size,
                offset if offset < 0 => size + offset,
                offset => offset - 1,
            };
            let end =
                lengths(row).map_or(size, |length| if length < 0 { size + length } else { start + length });
            picks.extend(
                range.start + start.clamp(0, size) as usize..range.start + end.clamp(0, size) as usize,
            );
            Ok(())
        });
        picks?.take(&arrays.elements)
    })
}

/// Reads an `Int64` argument that may be absent or NULL.
fn optional(input: &Input, index: usize) -> Result<impl Fn(usize) -> Option<i128> + use<>> {
    let given = (index < input.columns().len())
        .then(|| input.numbers::<i64>(index).map(|values| (values, input.nulls(index))));
    let given = given.transpose()?;
    Ok(move |row| {
        let (values, nulls) = given.as_ref()?;
        nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| values.get(row).into())
    })
}

fn resize(call: &Call) -> Result<TypedExpr> {
    if call.data_type(0).is_null() {
        return Ok(call.argument(0));
    }
    let own = call.expect_array(0)?.clone();
    call.expect_number(1)?;
    let filler = call.arguments.get(2).cloned().map_or_else(|| TypedExpr::default_of(own.clone()), Ok)?;
    let element = common_type(&[own, filler.data_type.clone()])?;
    let result = DataType::array(element.clone());
    let arguments =
        vec![call.cast(0, &result)?, call.cast(1, &DataType::Int64)?, cast(filler, &element, call.context)?];
    let kernel = Kernel::new(result, |input| {
        let (arrays, sizes, filler) = (input.lists(0)?, input.numbers::<i64>(1)?, input.column(2));
        let (elements, starts) = joined([&arrays.elements, filler.values()])?;
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            let (range, size) = (arrays.range(row), wanted_length(sizes.get(row).unsigned_abs().into())?);
            let (kept, filler) = (size.min(range.len()), starts[1] + (row & filler.mask()));
            if sizes.get(row) < 0 {
                picks.repeat(filler, size - kept)?;
                picks.extend(range.end - kept..range.end);
                return Ok(());
            }
            picks.extend(range.take(kept));
            picks.repeat(filler, size - kept)
        });
        picks?.take(&elements)
    });
    call.apply(kernel.costing(Cost::Fallible), arguments)
}

fn flatten(call: &Call) -> Result<TypedExpr> {
    let (mut element, mut depth) = (call.expect_array(0)?, 0);
    while let DataType::Array(inner) = element {
        (element, depth) = (inner, depth + 1);
    }
    call.kernel(DataType::array(element.clone()), move |input| {
        let Lists { mut offsets, mut elements, .. } = Lists::of(&input.array(0)?)?;
        for _ in 0..depth {
            let inner = elements.as_list::<i32>();
            offsets = OffsetBuffer::new(offsets.iter().map(|at| inner.offsets()[*at as usize]).collect());
            elements = inner.values().clone();
        }
        column::list(offsets, elements)
    })
}

fn shift(call: &Call) -> Result<TypedExpr> {
    let element = call.expect_integer(1).and(call.expect_array(0))?;
    let filler =
        if call.count() == 3 { call.cast(2, element)? } else { TypedExpr::default_of(element.clone())? };
    let direction = if call.name.ends_with("Left") { 1 } else { -1 };
    let kernel = Kernel::new(call.data_type(0).clone(), move |input| {
        let (arrays, steps, filler) = (input.lists(0)?, input.numbers::<i128>(1)?, input.column(2));
        let (elements, starts) = joined([&arrays.elements, filler.values()])?;
        let picks = TakeIndices::collect(input.rows(), |row, picks| {
            let range = arrays.range(row);
            let source = |at| {
                usize::try_from(at as i128 + direction * steps.get(row)).ok().filter(|at| range.contains(at))
            };
            picks.extend(range.clone().map(|at| source(at).unwrap_or(starts[1] + (row & filler.mask()))));
            Ok(())
        });
        picks?.take(&elements)
    });
    call.apply(kernel, vec![call.argument(0), call.argument(1), filler])
}
