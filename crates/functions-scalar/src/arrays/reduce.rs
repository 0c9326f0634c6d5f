//! Sums, extremes and running totals of the elements of arrays.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Result, Wide, bail, err};
use hothouse_functions::cast::power_of_ten;
use hothouse_functions::columns::{
    Number, WideNumbers, comparator, converted, gather, joined, numbers, stored_as, wide_numbers,
};
use hothouse_functions::{Call, Cost, Function, Kernel, LambdaBody, TypedExpr};

use super::access::elements_or_default;
use super::build::parallel_arrays;
use super::higher_order::{Mapped, expect_lambda, higher_order, mapped_type, over_elements};

pub(crate) const FUNCTIONS: &[Function] = &[
    higher_order("arraySum", "The sum of the elements, or of the lambda's values.", |call| {
        total(call, Total::Sum)
    }),
    higher_order("arrayCumSum", "The running sums.", |call| total(call, Total::Running)),
    higher_order("arrayCumSumNonNegative", "The running sums, which never go below zero.", |call| {
        total(call, Total::NonNegative)
    }),
    higher_order("arrayDifference", "The difference of each element from the one before.", |call| {
        total(call, Total::Differences)
    }),
    higher_order("arrayAvg", "The mean, or 0 for an empty array.", average),
    higher_order("arrayProduct", "The product, or 0 for an empty array.", product),
    higher_order("arrayMin", "The least element, passing over NULL and NaN.", |call| {
        extreme(call, Ordering::Less)
    }),
    higher_order("arrayMax", "The greatest element, passing over NULL and NaN.", |call| {
        extreme(call, Ordering::Greater)
    }),
    Function::new(
        "arrayFold",
        (2, Function::MANY),
        "Applies a lambda to an accumulator and each element in turn.",
        fold,
    )
    .takes_lambda()
    .sees_nulls(),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Total {
    Sum,
    Running,
    NonNegative,
    Differences,
}

fn not_numbers(call: &Call, found: &DataType) -> hothouse_core::Error {
    err!(IllegalTypeOfArgument, "Function {} cannot work on elements of type {found}", call.name)
}

fn total(call: &Call, kind: Total) -> Result<TypedExpr> {
    let from = mapped_type(call)?;

    if from.is_wide() {
        return wide_total(call, kind, from);
    }
    let size = from.fixed_size().unwrap_or(0);
    let number = match (&from, kind) {
        _ if from.is_float() => DataType::Float64,
        (DataType::Decimal { .. }, Total::Differences) => from.clone(),
        (&DataType::DateTime64 { scale, .. }, Total::Differences) => {
            DataType::Decimal { precision: 18, scale }
        }
        (_, Total::Differences) if from.is_integer() || from.is_temporal() => {
            DataType::integer(true, 2 * size)
        }
        (&DataType::Decimal { scale, .. }, _) => DataType::Decimal { precision: 38, scale },
        _ if from.is_integer() => DataType::integer(from.is_signed_integer(), 8),
        _ => return Err(not_numbers(call, &from)),
    };
    let result = if kind == Total::Sum { number.clone() } else { DataType::array(number.clone()) };
    over_elements(call, result, move |mapped| match number {
        DataType::Float64 => totals::<f64>(mapped, kind, &number),
        DataType::UInt64 => totals::<u64>(mapped, kind, &number),
        DataType::Decimal { .. } => totals::<i128>(mapped, kind, &number),
        _ => totals::<i64>(mapped, kind, &number),
    })
}

fn totals<T: Number>(mapped: &Mapped, kind: Total, number: &DataType) -> Result<ArrayRef> {
    let values = converted::<T>(&mapped.values)?;
    let arrays = mapped.arrays.ranges().map(|range| &values[range]);
    if kind == Total::Sum {
        return stored_as(
            arrays.map(|array| array.iter().fold(T::ZERO, |sum, value| sum.add_wrapping(*value))).collect(),
            number,
        );
    }
    let mut results = Vec::with_capacity(values.len());
    for array in arrays {
        let mut sum = T::ZERO;
        results.extend(array.iter().enumerate().map(|(at, &value)| match kind {
            Total::Differences if at == 0 => T::ZERO,
            Total::Differences => value.sub_wrapping(array[at - 1]),
            _ => {
                sum = sum.add_wrapping(value);
                if kind == Total::NonNegative && sum < T::ZERO {
                    sum = T::ZERO;
                }
                sum
            }
        }));
    }
    mapped.arrays.with_elements(stored_as(results, number)?)
}

fn wide_total(call: &Call, kind: Total, from: DataType) -> Result<TypedExpr> {
    let number = match from.fixed_size().filter(|_| from.integer_sign().is_some()) {
        Some(bytes) if kind == Total::Differences => DataType::wide_integer(true, bytes),
        _ => from.clone(),
    };
    let result = if kind == Total::Sum { number.clone() } else { DataType::array(number.clone()) };
    over_elements(call, result, move |mapped| {
        let (values, mut results) = (WideNumbers::of(&mapped.values, &from)?, Vec::new());
        for range in mapped.arrays.ranges() {
            let mut sum = Wide::ZERO;
            for at in range.clone() {
                sum = sum.wrapping_add(values.get(at));
                match kind {
                    Total::Sum => continue,
                    Total::Differences => {
                        sum = values.get(at) - values.get(range.start.max(at.saturating_sub(1)))
                    }
                    Total::NonNegative => sum = sum.max(Wide::ZERO),
                    Total::Running => {}
                }
                results.push(sum);
            }
            results.extend((kind == Total::Sum).then_some(sum));
        }
        let results = wide_numbers(results.len(), &number, |at| Ok(results[at]))?;
        if kind == Total::Sum { Ok(results) } else { mapped.arrays.with_elements(results) }
    })
}

/// The type of the values, and how many stored units make one.
fn scaled_numbers(call: &Call) -> Result<(DataType, f64)> {
    match mapped_type(call)? {
        decimal @ DataType::Decimal { scale, .. } => Ok((decimal, power_of_ten(scale) as f64)),
        number if number.is_number() || number.as_enum().is_some() => Ok((number, 1.0)),
        other if other.is_wide() => Err(call.illegal_types()),
        other => Err(not_numbers(call, &other)),
    }
}

fn average(call: &Call) -> Result<TypedExpr> {
    let (from, unit) = scaled_numbers(call)?;
    over_elements(call, DataType::Float64, move |mapped| {
        let sums = match from {
            _ if from.is_float() => totals::<f64>(mapped, Total::Sum, &DataType::Float64)?,
            DataType::Decimal { .. } => totals::<i128>(mapped, Total::Sum, &from)?,
            _ if from.is_unsigned_integer() => totals::<u64>(mapped, Total::Sum, &DataType::UInt64)?,
            _ => totals::<i64>(mapped, Total::Sum, &DataType::Int64)?,
        };
        let (units, sums) =
            (from.is_decimal().then(|| converted::<i128>(&sums)).transpose()?, converted::<f64>(&sums)?);
        let mean = |(row, count): (usize, usize)| match &units {
            _ if count == 0 => 0.0,
            Some(units) => (units[row] / count as i128) as f64 / unit,
            None => sums[row] / count as f64,
        };
        Ok(numbers(mapped.arrays.offsets.lengths().enumerate().map(mean).collect()))
    })
}

fn product(call: &Call) -> Result<TypedExpr> {
    let (_, unit) = scaled_numbers(call)?;
    over_elements(call, DataType::Float64, move |mapped| {
        let values = converted::<f64>(&mapped.values)?;
        let product = |range: std::ops::Range<usize>| {
            values[range].iter().map(|value| value / unit).reduce(|a, b| a * b).unwrap_or(0.0)
        };
        Ok(numbers(mapped.arrays.ranges().map(product).collect()))
    })
}

fn extreme(call: &Call, wanted: Ordering) -> Result<TypedExpr> {
    let result = mapped_type(call)?;
    over_elements(call, result.clone(), move |mapped| {
        let compare = comparator(&result, &mapped.values, &mapped.values, wanted.reverse())?;
        let best = mapped
            .arrays
            .ranges()
            .map(|range| range.reduce(|best, at| if compare(at, best) == wanted { at } else { best }));
        elements_or_default(&mapped.values, best.map(|at| at.map(|at| at as u32)).collect(), &result)
    })
}

/// Each step runs the lambda once, on all the rows whose arrays are that long.
fn fold(call: &Call) -> Result<TypedExpr> {
    expect_lambda(call)?;
    let (count, result) = (call.count() - 1, call.data_type(call.count() - 1).clone());
    let Some(lambda) =
        call.lambda.as_ref().filter(|lambda| lambda.body.data_type.without_low_cardinality() == result)
    else {
        bail!(TypeMismatch, "The lambda of arrayFold must give the type of the accumulator, {result}");
    };
    let (body, captures) = LambdaBody::new(lambda)?;
    let (expr, cancellation) = (body.expr().clone(), call.context.cancellation.clone());
    let kernel = Kernel::new(result, move |input| {
        let arrays = parallel_arrays(input, count)?;
        let (mut rows, mut accumulators) = ((0..input.rows()).collect::<Vec<_>>(), input.array(count)?);
        let (mut finished, mut places, mut done) = (Vec::new(), vec![0; input.rows()], 0..);
        for step in 0.. {
            let (going_on, ending): (Vec<u32>, Vec<u32>) =
                (0..rows.len() as u32).partition(|&at| arrays[0].range(rows[at as usize]).len() > step);
            if !ending.is_empty() {
                ending.iter().zip(&mut done).for_each(|(&at, place)| places[rows[at as usize]] = place);
                finished.push(gather(&accumulators, ending)?);
            }
            rows = going_on.iter().map(|&at| rows[at as usize]).collect();
            if rows.is_empty() {
                break;
            }
            if cancellation.is_cancelled() {
                bail!(QueryWasCancelled, "Query was cancelled");
            }
            let mut columns = vec![gather(&accumulators, going_on)?];
            for array in &arrays {
                columns.push(gather(
                    &array.elements,
                    rows.iter().map(|&row| (array.range(row).start + step) as u32).collect(),
                )?);
            }
            for captured in &input.columns()[count + 1..] {
                columns.push(gather(
                    captured.values(),
                    rows.iter().map(|row| (row & captured.mask()) as u32).collect(),
                )?);
            }
            accumulators = body.evaluate(columns)?;
        }
        gather(&joined(&finished)?.0, places)
    });
    call.apply(kernel.costing(Cost::Fallible).capturing(expr, captures), call.arguments.clone())
}
