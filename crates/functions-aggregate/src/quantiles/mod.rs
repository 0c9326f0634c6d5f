//! Quantiles. Each method has a function for one level, and one for an array of several.

mod bins;
mod exact;
mod reservoir;
mod tdigest;
mod timing;
mod weighted;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::interleave;
use hothouse_core::{DataType, Result, Value, bail, column};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{converted, stored_as};

use self::bins::{Bins, Scale};
use self::exact::Rank;
use self::reservoir::Reservoir;
use self::tdigest::TDigest;
use self::timing::Timings;
use crate::summary::{Summary, pair, summarize};

/// Gives the quantiles of all groups in one flat column, as many for each as there are levels.
type Method = fn(&Signature, Vec<f64>) -> Result<Bound>;

macro_rules! quantiles {
    ($($suffix:literal, $arguments:literal, $settings:literal, $how:literal, $method:expr;)+) => {
        pub(super) const AGGREGATES: &[Aggregate] = &[$(
            Aggregate::new(
                concat!("quantile", $suffix),
                ($arguments, $arguments),
                concat!("The quantile at a level, by default 0.5, ", $how),
                |call| one(call, levels(call, $settings)?, $method),
            )
            .parameters($settings, $settings + 1)
            .shares_state(concat!("quantile", $suffix), $settings)
            .aliases(&[concat!("median", $suffix)]),
            Aggregate::new(
                concat!("quantiles", $suffix),
                ($arguments, $arguments),
                concat!("An array of the quantiles at several levels, ", $how),
                |call| several(call, levels(call, $settings)?, $method),
            )
            .parameters($settings + 1, Aggregate::MANY)
            .shares_state(concat!("quantile", $suffix), $settings),
        )+];
    };
}

// A method, with its number of arguments, and of parameters before the levels.
quantiles! {
    "", 1, 0, "interpolated in a sample of 8192 values.", sampled;
    "Exact", 1, 0, "exactly.", |call, levels| exact::ranked(call, levels, Rank::Upper);
    "ExactHigh", 1, 0, "exactly; the upper of two medians.", |call, levels| exact::ranked(call, levels, Rank::Upper);
    "ExactLow", 1, 0, "exactly; the lower of two medians.", |call, levels| exact::ranked(call, levels, Rank::Lower);
    "ExactInclusive", 1, 0, "as PERCENTILE.INC does.", |call, levels| exact::interpolated(call, levels, true);
    "ExactExclusive", 1, 0, "as PERCENTILE.EXC does.", |call, levels| exact::interpolated(call, levels, false);
    "ExactWeighted", 2, 0, "exactly, with weights.", exact::weighted;
    "ExactWeightedInterpolated", 2, 0, "interpolated as if each value came as often as its weight.", weighted::repeated;
    "InterpolatedWeighted", 2, 0, "interpolated between the middles of the weights.", weighted::centred;
    "PrometheusHistogram", 2, 0, "from the upper bounds of buckets and their cumulative counts.", weighted::of_histogram;
    "GK", 1, 1, "exactly, and so within the accuracy that is the first parameter.", |call, levels| {
        call.size_parameter(0, 1..=usize::MAX, hothouse_core::ErrorCode::BadArguments)?;
        exact::ranked(call, levels, Rank::Reaching)
    };
    "Deterministic", 2, 0, "exactly, and so whatever the second argument is.", |call, levels| {
        let exact = exact::interpolated(&call.with_types(call.types[..1].to_vec()), levels, true)?;
        Ok(exact.map_input(|inner, arguments, groups| inner.add(&arguments[..1], groups)))
    };
    "TDigest", 1, 0, "from a t-digest.", digested;
    "TDigestWeighted", 2, 0, "from a t-digest, with weights.", digested;
    "Timing", 1, 0, "of milliseconds up to 30000.", timed;
    "TimingWeighted", 2, 0, "of milliseconds up to 30000, with weights.", timed;
    "BFloat16", 1, 0, "of values cut to 8 significant bits.", truncated;
    "BFloat16Weighted", 2, 0, "of values cut to 8 significant bits, with weights.", truncated;
    "DD", 1, 1, "within a relative error, which is the first parameter.", sketched;
}

fn levels(call: &Signature, first: usize) -> Result<Vec<f64>> {
    let level = |index| match call.number_parameter(index)?.unwrap_or(0.5) {
        level if (0.0..=1.0).contains(&level) => Ok(level),
        level => bail!(ParameterOutOfBound, "The level of a quantile must be from 0 to 1, not {level}"),
    };
    (first..call.parameters.len().max(first + 1)).map(level).collect()
}

fn one(call: &Signature, levels: Vec<f64>, method: Method) -> Result<Bound> {
    method(call, levels)
}

fn several(call: &Signature, levels: Vec<f64>, method: Method) -> Result<Bound> {
    let (count, flat) = (levels.len(), method(call, levels)?);
    let result = DataType::array(flat.result.clone());
    Ok(flat
        .map(result, move |values| column::list(column::offsets(vec![count; values.len() / count])?, values)))
}

fn expect_ordered<'a>(call: &'a Signature) -> Result<&'a DataType> {
    let test = |found: &DataType| found.is_number() || found.is_date_time() || *found == DataType::Date;
    call.expect(0, test, "a number, a Date or a time")
}

/// Flattens arrays of `length` elements each. An empty array gives `length` copies of `default`.
pub(super) fn filled(lists: &ArrayRef, length: usize, default: &ArrayRef) -> Result<ArrayRef> {
    let lists = lists.as_list::<i32>();
    let sources = lists.offsets().windows(2).flat_map(|ends| {
        (0..length).map(|index| if ends[0] == ends[1] { (1, 0) } else { (0, ends[0] as usize + index) })
    });
    Ok(interleave(&[lists.values().as_ref(), default.as_ref()], &Vec::from_iter(sources))?)
}

/// A summary that gives a float for a level, or NaN if it has seen no value.
trait Distribution: Summary<Output = f64> {
    fn quantile(&mut self, level: f64) -> f64;
}

fn estimated<S: Distribution>(
    empty: S,
    read: fn(&[ArrayRef]) -> Result<ScalarBuffer<S::Item>>,
    levels: Vec<f64>,
    result: &DataType,
) -> Bound {
    let (stored, has_nan) = (result.clone(), result.is_float());
    let report = move |summary: &mut S, quantiles: &mut Vec<f64>| {
        let found = levels.iter().map(|&level| summary.quantile(level));
        quantiles.extend(found.map(|quantile| if quantile.is_nan() && !has_nan { 0.0 } else { quantile }));
    };
    summarize(result.clone(), empty, read, report, move |quantiles| stored_as(quantiles, &stored))
}

fn sampled(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    let found = expect_ordered(call)?;
    let result = if found.is_integer() || found.is_float() { &DataType::Float64 } else { found };
    Ok(estimated(Reservoir::default(), |arguments| converted(&arguments[0]), levels, result))
}

fn expect_short_number<'a>(call: &'a Signature) -> Result<&'a DataType> {
    if call.types.len() > 1 {
        call.expect_weight(1)?;
    }
    let test = |found: &DataType| {
        found.is_integer() || found.is_float() || matches!(found, DataType::Date | DataType::DateTime(_))
    };
    call.expect(0, test, "an integer, a float, a Date or a DateTime")
}

/// The bits of each value as a Float64, paired with its weight.
fn weighted_values(arguments: &[ArrayRef]) -> Result<ScalarBuffer<u128>> {
    let values = converted::<f64>(&arguments[0])?;
    let weights = arguments.get(1).map(|weights| converted::<u64>(weights)).transpose()?;
    let weight = |row: usize| weights.as_ref().map_or(1, |weights| weights[row]);
    Ok(values.iter().enumerate().map(|(row, value)| pair(value.to_bits(), weight(row))).collect())
}

fn digested(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    let found = expect_short_number(call)?;
    let result = if found.is_temporal() { found } else { &DataType::Float32 };
    Ok(estimated(TDigest::new(call.is_serialized), weighted_values, levels, result))
}

fn timed(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    expect_short_number(call)?;
    Ok(estimated(Timings::default(), weighted_values, levels, &DataType::Float32))
}

fn binned(call: &Signature, scale: Scale, levels: Vec<f64>) -> Result<Bound> {
    let found = expect_short_number(call)?;
    let result = if found.is_temporal() { found } else { &DataType::Float64 };
    Ok(estimated(Bins::new(scale), weighted_values, levels, result))
}

fn truncated(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    binned(call, Scale::BFloat16, levels)
}

fn sketched(call: &Signature, levels: Vec<f64>) -> Result<Bound> {
    let scale = match call.parameters[0] {
        Value::Float(accuracy @ 1e-6..1.0) => Scale::logarithmic(accuracy),
        Value::Float(_) => bail!(BadArguments, "The accuracy of {} must be from 1e-6 to below 1", call.name),
        _ => bail!(IllegalTypeOfArgument, "The accuracy of {} must be a float", call.name),
    };
    Ok(binned(call, scale, levels)?.map_input(|inner, arguments, groups| {
        if converted::<f64>(&arguments[0])?.iter().any(|value| value.is_infinite()) {
            bail!(BadArguments, "A DDSketch cannot take an infinite value");
        }
        inner.add(arguments, groups)
    }))
}
