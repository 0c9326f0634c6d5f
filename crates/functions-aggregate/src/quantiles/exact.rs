//! Quantiles from all the values.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::take;
use hothouse_core::{DataType, Result, Value, bail, column};
use hothouse_functions::aggregate::states::unpack;
use hothouse_functions::aggregate::value_counts::{Report, value_counts};
use hothouse_functions::aggregate::{Bound, Signature, combinators, fold, side_by_side};
use hothouse_functions::columns::{bits, converted, numbers};

use super::{expect_ordered, filled};
use crate::collect::{Keep, collect};

/// Which of two values in the middle is the median.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Rank {
    Upper,
    Lower,
    /// The first that has the level's share of the values at or below it.
    Reaching,
}

/// The quantile of no values: NaN if the type has it, but 0 in an array of quantiles.
fn of_nothing(call: &Signature, data_type: &DataType) -> Result<ArrayRef> {
    let is_nan = data_type.is_float() && !call.name.starts_with("quantiles") && !call.name.contains("GK");
    let value = if is_nan { Value::Float(f64::NAN) } else { data_type.default_value() };
    column::from_values(data_type, &[value])
}

pub(super) fn ranked(call: &Signature, levels: Vec<f64>, median: Rank) -> Result<Bound> {
    let (data_type, length) = (expect_ordered(call)?, levels.len());
    let ranks = move |count: usize| {
        let rank = |&level: &f64| match median {
            Rank::Lower if level == 0.5 => (count - 1) / 2,
            Rank::Reaching => ((level * count as f64).ceil() as usize).clamp(1, count) - 1,
            _ => ((level * count as f64) as usize).min(count - 1),
        };
        levels.iter().map(rank).collect()
    };
    let default = of_nothing(call, data_type)?;
    Ok(collect(data_type, Keep::Ranked(Arc::new(ranks)))?
        .map(data_type.clone(), move |lists| filled(&lists, length, &default)))
}

pub(super) fn interpolated(call: &Signature, levels: Vec<f64>, is_inclusive: bool) -> Result<Bound> {
    call.expect_native_number(0)?;
    if !is_inclusive && levels.iter().any(|&level| level == 0.0 || level == 1.0) {
        bail!(BadArguments, "Aggregate function {} cannot have the level 0 or 1", call.name);
    }
    // The place of a level among `count` values, counted from 1.
    let place = move |level: f64, count: f64| match is_inclusive {
        true => level * (count - 1.0) + 1.0,
        false => (level * (count + 1.0)).min(count).max(1.0),
    };
    let own_levels = levels.clone();
    let neighbours = move |count: usize| {
        let places = own_levels.iter().map(|&level| place(level, count as f64) as usize);
        places.flat_map(|place| [place - 1, place.min(count - 1)]).collect()
    };
    let parts = vec![collect(&DataType::Float64, Keep::Ranked(Arc::new(neighbours)))?, fold::count()];
    let default = of_nothing(call, &DataType::Float64)?;
    Ok(without_nan(side_by_side(parts), &[0, 0]).map(DataType::Float64, move |parts| {
        let neighbours = converted::<f64>(&filled(&unpack(&parts)[0], 2 * levels.len(), &default)?)?;
        let counts = converted::<f64>(&unpack(&parts)[1])?;
        let places = counts.iter().flat_map(|&count| levels.iter().map(move |&level| place(level, count)));
        let between = |(&[below, above], place): (&[f64; 2], f64)| below + place.fract() * (above - below);
        Ok(numbers(neighbours.as_chunks::<2>().0.iter().zip(places).map(between).collect()))
    }))
}

/// Skips the rows whose first argument is NaN, and passes on the arguments at `positions`.
fn without_nan(inner: Bound, positions: &'static [usize]) -> Bound {
    inner.map_input(move |inner, arguments, groups| {
        let values = converted::<f64>(&arguments[0])?;
        let keep = bits(values.len(), |row| !values[row].is_nan()).into_parts().0;
        let passed: Vec<_> = positions.iter().map(|&position| arguments[position].clone()).collect();
        combinators::add_where(inner, &passed, groups, keep)
    })
}

pub(super) fn weighted(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    let data_type = expect_ordered(call)?;
    call.expect_weight(1)?;
    let default = of_nothing(call, data_type)?;
    Ok(without_nan(value_counts(data_type, Report::Sorted)?, &[0, 1]).map(data_type.clone(), move |lists| {
        let lists = lists.as_list::<i32>();
        let (values, weights) = (&unpack(lists.values())[0], converted::<f64>(&unpack(lists.values())[1])?);
        let mut picked = Vec::with_capacity(lists.len() * levels.len());
        for ends in lists.offsets().windows(2).filter(|ends| ends[0] < ends[1]) {
            let mut running = weights[ends[0] as usize..ends[1] as usize].to_vec();
            (1..running.len()).for_each(|index| running[index] += running[index - 1]);
            let last = running.len() - 1;
            let reaching =
                |level: f64| running[..last].partition_point(|&sum| sum < (running[last] * level).ceil());
            picked.extend(levels.iter().map(|&level| ends[0] as u32 + reaching(level) as u32));
        }
        let offsets = column::offsets(lists.offsets().lengths().map(|length| length.min(1) * levels.len()))?;
        filled(
            &column::list(offsets, take(values, &UInt32Array::from(picked), None)?)?,
            levels.len(),
            &default,
        )
    }))
}
