//! Functions that apply a lambda to the elements of arrays.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use hothouse_core::{DataType, Result, column};
use hothouse_functions::columns::{Lists, TakeIndices, converted, gather, numbers, stored_as};
use hothouse_functions::{Bind, Call, Cost, Function, Kernel, LambdaBody, TypedExpr, cost_of};

use super::access::elements_or_default;
use super::build::parallel_arrays;

pub(crate) const FUNCTIONS: &[Function] = &[
    higher_order("arrayMap", "The lambda's value for each element.", map),
    higher_order("arrayFilter", "The elements for which the lambda is true.", filter),
    higher_order("arrayExists", "Whether the lambda is true for any element.", exists),
    higher_order("arrayAll", "Whether the lambda is true for every element.", all),
    higher_order("arrayCount", "For how many elements the lambda is true.", |call| {
        summarise(call, DataType::UInt64, |found, _| found as u64)
    }),
    higher_order("arrayFirst", "The first element for which the lambda is true, or the default.", find),
    higher_order("arrayLast", "The last element for which the lambda is true, or the default.", find),
    higher_order("arrayFirstOrNull", "The first element for which the lambda is true, or NULL.", find),
    higher_order("arrayLastOrNull", "The last element for which the lambda is true, or NULL.", find),
    higher_order("arrayFirstIndex", "The first position at which the lambda is true, or 0.", find),
    higher_order("arrayLastIndex", "The last position at which the lambda is true, or 0.", find),
    higher_order("arrayFill", "Replaces each element for which the lambda is false by the one before.", fill),
    higher_order(
        "arrayReverseFill",
        "Replaces each element for which the lambda is false by the one after.",
        fill,
    ),
    higher_order("arraySplit", "Splits before each element for which the lambda is true.", split),
    higher_order("arrayReverseSplit", "Splits after each element for which the lambda is true.", split),
];

pub(crate) const fn higher_order(name: &'static str, description: &'static str, bind: Bind) -> Function {
    Function::new(name, (1, Function::MANY), description, bind).takes_lambda()
}

/// The first array argument, and the lambda's value for each of its elements.
pub(crate) struct Mapped {
    pub arrays: Lists,
    /// The elements themselves if there is no lambda.
    pub values: ArrayRef,
}

impl Mapped {
    pub fn truths(&self) -> Result<BooleanBuffer> {
        let truths = converted::<u8>(&self.values)?;
        let truths = BooleanBuffer::collect_bool(truths.len(), |at| truths[at] != 0);
        Ok(self.values.nulls().map_or(truths.clone(), |nulls| &truths & nulls.inner()))
    }

    /// For each array, the elements at the positions that `pick` adds.
    pub fn pick(&self, mut pick: impl FnMut(Range<usize>, &mut TakeIndices)) -> Result<ArrayRef> {
        let picks = TakeIndices::collect(self.arrays.offsets.len() - 1, |row, picks| {
            pick(self.arrays.range(row), picks);
            Ok(())
        });
        picks?.take(&self.arrays.elements)
    }
}

/// The type of [`Mapped::values`].
pub(crate) fn mapped_type(call: &Call) -> Result<DataType> {
    match (&call.lambda, call.data_type(0).element()) {
        (Some(lambda), _) => Ok(lambda.body.data_type.without_low_cardinality()),
        (None, Some(element))
            if call.count() == 1 && (call.name.starts_with("map") || call.expect_array(0).is_ok()) =>
        {
            Ok(element)
        }
        _ => Err(call.illegal_type(0, if call.count() == 1 { "an array" } else { "a lambda" })),
    }
}

pub(crate) fn over_elements(
    call: &Call,
    result: DataType,
    finish: impl Fn(&Mapped) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Result<TypedExpr> {
    let Some(lambda) = &call.lambda else {
        return call.kernel(result, move |input| {
            let arrays = Lists::of(&input.array(0)?)?;
            finish(&Mapped { values: arrays.elements.clone(), arrays })
        });
    };
    let (body, captures) = LambdaBody::new(lambda)?;
    let (expr, count, takes_fields) =
        (body.expr().clone(), call.count(), lambda.parameters.len() > call.count());
    let kernel = Kernel::new(result, move |input| {
        let mut arrays = parallel_arrays(input, count)?;
        let mut columns: Vec<_> = match takes_fields {
            true => arrays[0].elements.as_struct().columns().to_vec(),
            false => arrays.iter().map(|array| array.elements.clone()).collect(),
        };
        let arrays = arrays.swap_remove(0);
        for captured in &input.columns()[count..] {
            let rows = arrays
                .ranges()
                .enumerate()
                .flat_map(|(row, range)| range.map(move |_| (row & captured.mask()) as u32));
            columns.push(gather(captured.values(), rows.collect())?);
        }
        finish(&Mapped { values: body.evaluate(columns)?, arrays })
    });
    let cost = cost_of(&expr).max(if count > 1 { Cost::Fallible } else { Cost::Costly });
    call.apply(kernel.costing(cost).capturing(expr, captures), call.arguments.clone())
}

pub(crate) fn expect_lambda(call: &Call) -> Result<()> {
    call.lambda.as_ref().map(drop).ok_or_else(|| call.wrong_count("a lambda and at least one array"))
}

pub(crate) fn expect_condition(call: &Call) -> Result<()> {
    match mapped_type(call)?.base() {
        DataType::UInt8 | DataType::Bool => Ok(()),
        DataType::Nothing if call.lambda.is_some() => Ok(()),
        other => Err(hothouse_core::err!(
            IllegalTypeOfArgument,
            "The condition of function {} must be a UInt8, not {other}",
            call.name
        )),
    }
}

fn map(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call)?;
    over_elements(call, DataType::array(mapped_type(call)?), |mapped| {
        mapped.arrays.with_elements(mapped.values.clone())
    })
}

pub(crate) fn filter(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call).and_then(|()| expect_condition(call))?;
    over_elements(call, call.data_type(0).clone(), |mapped| {
        let truths = mapped.truths()?;
        mapped.pick(|range, picks| picks.extend(range.filter(|at| truths.value(*at))))
    })
}

pub(crate) fn exists(call: &Call) -> Result<TypedExpr> {
    summarise(call, DataType::UInt8, |found, _| (found > 0).into())
}

pub(crate) fn all(call: &Call) -> Result<TypedExpr> {
    summarise(call, DataType::UInt8, |found, all| (found == all).into())
}

/// `summary` gets how many elements passed, and how many there are.
fn summarise(call: &Call, result: DataType, summary: fn(usize, usize) -> u64) -> Result<TypedExpr> {
    expect_condition(call)?;
    over_elements(call, result.clone(), move |mapped| {
        let truths = mapped.truths()?;
        let summaries = mapped
            .arrays
            .ranges()
            .map(|range| summary(range.clone().filter(|at| truths.value(*at)).count(), range.len()));
        stored_as(summaries.collect(), &result)
    })
}

fn find(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call).and_then(|()| expect_condition(call))?;
    let (wants_last, wants_index) = (call.name.contains("Last"), call.name.ends_with("Index"));
    let element = call.expect_array(0)?.nullable_if(call.name.ends_with("OrNull"));
    over_elements(call, if wants_index { DataType::UInt32 } else { element.clone() }, move |mapped| {
        let truths = mapped.truths()?;
        let found = mapped.arrays.ranges().map(|range| {
            let start = if wants_index { range.start as i64 - 1 } else { 0 };
            let mut passing = range.filter(|at| truths.value(*at));
            if wants_last { passing.next_back() } else { passing.next() }.map(|at| (at as i64 - start) as u32)
        });
        match wants_index {
            true => Ok(numbers(found.map(Option::unwrap_or_default).collect())),
            false => elements_or_default(&mapped.arrays.elements, found.collect(), &element),
        }
    })
}

fn fill(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call).and_then(|()| expect_condition(call))?;
    let goes_back = call.name.contains("Reverse");
    over_elements(call, call.data_type(0).clone(), move |mapped| {
        let truths = mapped.truths()?;
        mapped.pick(|range, picks| {
            picks.extend(range);
            let mut source = None;
            let fill = |at: &mut u32| {
                *at = source.filter(|_| !truths.value(*at as usize)).unwrap_or(*at);
                source = Some(*at);
            };
            let positions = picks.current().iter_mut();
            if goes_back { positions.rev().for_each(fill) } else { positions.for_each(fill) }
        })
    })
}

fn split(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call).and_then(|()| expect_condition(call))?;
    let shift = usize::from(call.name.contains("Reverse"));
    over_elements(call, DataType::array(call.data_type(0).clone()), move |mapped| {
        let truths = mapped.truths()?;
        let (mut lengths, mut counts) = (Vec::new(), Vec::new());
        for range in mapped.arrays.ranges() {
            let (before, mut start) = (lengths.len(), range.start);
            for end in
                (range.start + 1..=range.end).filter(|&end| end == range.end || truths.value(end - shift))
            {
                lengths.push(end - std::mem::replace(&mut start, end));
            }
            counts.push(lengths.len() - before);
        }
        column::list(
            column::offsets(counts)?,
            column::list(column::offsets(lengths)?, mapped.arrays.elements.clone())?,
        )
    })
}
