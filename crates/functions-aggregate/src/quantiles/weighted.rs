//! Quantiles that are interpolated between weighted values.

use arrow::array::AsArray;
use hothouse_core::{AggregateCall, DataType, Result, column};
use hothouse_functions::aggregate::states::{pack, unpack};
use hothouse_functions::aggregate::{Bound, Signature, bind_call};
use hothouse_functions::columns::{converted, numbers, stored_as};

use super::expect_ordered;

/// `quantile` gets the different values of a group in order, the sum of the weights of each, and a level.
fn interpolated(
    call: &Signature,
    levels: Vec<f64>,
    result: &DataType,
    of_nothing: f64,
    quantile: fn(&[f64], &[f64], f64) -> f64,
) -> Result<Bound> {
    let pairs = DataType::map(DataType::Float64, DataType::Float64);
    let weights = bind_call(&AggregateCall::parse("sumMap", vec![pairs])?, call.context)?.map_input(
        |inner, arguments, groups| {
            let (values, weights) = (converted::<f64>(&arguments[0])?, converted::<f64>(&arguments[1])?);
            let side = |own: &[f64]| {
                numbers(
                    own.iter()
                        .zip(&values)
                        .filter(|(_, value)| !value.is_nan())
                        .map(|(own, _)| *own)
                        .collect(),
                )
            };
            let offsets = column::offsets(values.iter().map(|value| usize::from(!value.is_nan())))?;
            inner.add(&[column::list(offsets, pack(vec![side(&values), side(&weights)])?)?], groups)
        },
    );
    let (stored, of_nothing) = (result.clone(), if result.is_float() { of_nothing } else { 0.0 });
    Ok(weights.map(result.clone(), move |maps| {
        let maps = maps.as_list::<i32>();
        let (values, weights) =
            (converted::<f64>(&unpack(maps.values())[0])?, converted::<f64>(&unpack(maps.values())[1])?);
        let of_group = |(ends, level): (&[i32], &f64)| match ends[0] as usize..ends[1] as usize {
            own if own.is_empty() => of_nothing,
            own => quantile(&values[own.clone()], &weights[own], *level),
        };
        stored_as(itertools::iproduct!(maps.offsets().windows(2), &levels).map(of_group).collect(), &stored)
    }))
}

fn running(weights: &[f64]) -> Vec<f64> {
    let add = |sum: &mut f64, weight: &f64| {
        *sum += weight;
        Some(*sum)
    };
    weights.iter().scan(0.0, add).collect()
}

pub(super) fn repeated(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    let found = call.expect_weight(1).and(expect_ordered(call))?;
    let result = if found.is_integer() || found.is_float() { &DataType::Float64 } else { found };
    interpolated(call, levels, result, f64::NAN, |values, weights, level| {
        let (ends, last) = (running(weights), values.len() - 1);
        let place = level * (ends[last] - 1.0);
        let [below, above] = [place.floor(), place.ceil()]
            .map(|rank| values[ends[..last].partition_point(|end| *end <= rank)]);
        if below == above { below } else { (1.0 - place.fract()) * below + place.fract() * above }
    })
}

pub(super) fn centred(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    interpolated(
        call,
        levels,
        call.expect_weight(1).and(expect_ordered(call))?,
        f64::NAN,
        |values, weights, level| {
            let (ends, last) = (running(weights), values.len() - 1);
            let middles = Vec::from_iter(
                ends.iter().zip(weights).map(|(end, weight)| (end - weight / 2.0) / ends[last]),
            );
            match middles.partition_point(|middle| *middle <= level) {
                0 => values[0],
                next if next > last => values[last],
                next => {
                    values[next - 1]
                        + (values[next] - values[next - 1]) / (middles[next] - middles[next - 1])
                            * (level - middles[next - 1])
                }
            }
        },
    )
}

pub(super) fn of_histogram(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    call.expect(1, |own| own.is_unsigned_integer() || own.is_float(), "an unsigned integer or a float")?;
    interpolated(
        call,
        levels,
        call.expect(0, DataType::is_float, "a float")?,
        0.0,
        |bounds, counts, level| {
            let last = bounds.len() - 1;
            let rank = level * counts[last];
            match counts.partition_point(|count| *count < rank) {
                _ if last == 0 || bounds[last] != f64::INFINITY || counts[last] == 0.0 => f64::NAN,
                0 if bounds[0] > 0.0 => bounds[0] * rank / counts[0],
                0 => bounds[0],
                bucket if bucket >= last => bounds[last - 1],
                bucket => {
                    bounds[bucket - 1]
                        + (bounds[bucket] - bounds[bucket - 1]) * (rank - counts[bucket - 1])
                            / (counts[bucket] - counts[bucket - 1])
                }
            }
        },
    )
}
