//! PromQL's range functions: a value for each point of a regular grid, from the samples in a window that ends there.

use std::ops::RangeInclusive;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Error, Result, Value, bail, memory};
use hothouse_functions::aggregate::combinators::{add_where, over_elements};
use hothouse_functions::aggregate::states::unpack;
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{bits, converted, count_steps};

use crate::series::over_pairs;
use crate::summary::pair;

const MAX_POINTS: i128 = 0xFF_FFFF;
const SECOND: i128 = 1_000_000_000;

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("timeSeriesGroupArray", (1, 2), "The samples of a time series, in order.", |call| {
        listed(call, |samples| samples.to_vec())
    }),
    Aggregate::new("timeSeriesLastTwoSamples", (1, 2), "Its last two, the latest first.", |call| {
        listed(call, |samples| samples.iter().rev().take(2).copied().collect())
    }),
    Aggregate::new(
        "timeSeriesLinearRegressionToGrid",
        (1, 2),
        "The value and the slope of the best line, on a grid.",
        |call| {
            let result = DataType::named_tuple(
                ["intercept", "slope"].map(|name| (name.into(), DataType::Float64.nullable())),
            );
            on_grid(
                call,
                |_| result,
                |window| {
                    Value::Tuple(
                        window.line().map_or(vec![Value::Null; 2], |line| line.map(Value::Float).into()),
                    )
                },
            )
        },
    )
    .parameters(4, 4),
    Aggregate::new("timeSeriesPredictLinearToGrid", (1, 2), "Its value so many seconds later.", |call| {
        let ahead = call.number_parameter(4)?.unwrap_or(0.0);
        on_grid(call, float, move |window| window.line().map(|[value, slope]| value + slope * ahead).into())
    })
    .parameters(5, 5),
    Aggregate::new(
        "timeSeriesQuantileToGrid",
        (2, 3),
        "The quantile at a constant level, on a grid.",
        |call| {
            let count = call.types.len() - 1;
            let Some(level) = call.constants.get(count).and_then(|level| level.as_ref()?.as_f64()) else {
                return Err(Error::unsupported(format_args!(
                    "{} with a level that is no constant number",
                    call.name
                )));
            };
            let grid = on_grid(&call.with_types(call.types[..count].to_vec()), float, move |window| {
                window.any().map(|own| quantile(own.values().collect(), level)).into()
            })?;
            Ok(grid.map_input(move |inner, arguments, groups| inner.add(&arguments[..count], groups)))
        },
    )
    .parameters(4, 4),
];

macro_rules! grids {
    ($($name:literal $($alias:literal)?, $result:expr, $description:literal, $compute:expr;)+) => {
        pub(super) const GRIDS: &[Aggregate] = &[$(
            Aggregate::new(concat!("timeSeries", $name, "ToGrid"), (1, 2), concat!("PromQL's ", $description, ", on a grid."), |call| {
                let compute: fn(&Window) -> Option<_> = $compute;
                on_grid(call, $result, move |window| window.any().and_then(compute).into())
            })
            .parameters(4, 4)
            .aliases(&[$($alias)?]),
        )+];
    };
}

// Each gets a window with at least one sample.
grids! {
    "Present", |_| DataType::UInt8.nullable(), "`present_over_time`", |_| Some(1u8);
    "Count", count, "`count_over_time`", |own| Some(own.samples.len() as u64);
    "Changes", count, "`changes`", |own| Some(own.steps().filter(|[a, b]| a != b && !(a.is_nan() && b.is_nan())).count() as u64);
    "Resets", count, "`resets`", |own| Some(own.steps().filter(|[a, b]| b < a).count() as u64);
    "Sum", float, "`sum_over_time`", |own| Some(own.values().sum::<f64>());
    "Avg", float, "`avg_over_time`", |own| Some(own.mean());
    "Stdvar", float, "`stdvar_over_time`", |own| Some(own.variance());
    "Stddev", float, "`stddev_over_time`", |own| Some(own.variance().sqrt());
    "Mad", float, "`mad_over_time`", |own| Some(own.median_deviation());
    "First", value, "`first_over_time`", |own| own.values().next();
    "Last" "timeSeriesResampleToGridWithStaleness", value, "`last_over_time`", |own| own.values().last();
    "Min", value, "`min_over_time`", |own| Some(own.extreme(-1.0)?.value);
    "Max", value, "`max_over_time`", |own| Some(own.extreme(1.0)?.value);
    "TimestampOfFirst", time, "`ts_of_first_over_time`", |own| Some(own.samples.first()?.time);
    "TimestampOfLast", time, "`ts_of_last_over_time`", |own| Some(own.samples.last()?.time);
    "TimestampOfMin", time, "`ts_of_min_over_time`", |own| Some(own.extreme(-1.0)?.time);
    "TimestampOfMax", time, "`ts_of_max_over_time`", |own| Some(own.extreme(1.0)?.time);
    "Delta", float, "`delta`", |own| own.extrapolated(false, 1.0);
    "Increase", float, "`increase`", |own| own.extrapolated(true, 1.0);
    "Rate", float, "`rate`", |own| own.extrapolated(true, own.seconds);
    "Deriv", float, "`deriv`", |own| Some(own.line()?[1]);
    "InstantDelta", float, "`idelta`", |own| own.samples.last_chunk().map(|[a, b]| b.value - a.value);
    "InstantRate", float, "`irate`", |own| {
        own.samples.last_chunk().map(|[a, b]| (if b.value < a.value { b.value } else { b.value - a.value }) / own.between(a, b))
    };
}

fn float(_: &Series) -> DataType {
    DataType::Float64.nullable()
}

fn count(_: &Series) -> DataType {
    DataType::UInt64.nullable()
}

fn value(series: &Series) -> DataType {
    series.value.nullable()
}

fn time(series: &Series) -> DataType {
    series.time.nullable()
}

#[derive(Clone, Copy)]
struct Sample {
    /// In the units of its type.
    time: i64,
    value: f64,
}

/// The samples come as a time and a value, as two arrays, or as one array of pairs.
struct Series {
    time: DataType,
    value: DataType,
    is_nested: bool,
}

impl Series {
    fn new(call: &Signature) -> Result<Self> {
        let (time, value, is_nested) = match &call.types[..] {
            [DataType::Array(time), DataType::Array(value)] => (&**time, &**value, true),
            [DataType::Array(pair)]
                if let DataType::Tuple(pair) = &**pair
                    && let [time, value] = &pair.elements[..] =>
            {
                (time, value, true)
            }
            [time, value] => (time, value, false),
            _ => return Err(call.illegal_type(0, "an array of times with values")),
        };
        if !(time.is_date_time() || *time == DataType::UInt32) {
            return Err(call.illegal_type(0, "times of type DateTime, DateTime64 or UInt32"));
        } else if !matches!(value, DataType::Float32 | DataType::Float64) {
            return Err(call.illegal_type(call.types.len() - 1, "values of type Float32 or Float64"));
        }
        Ok(Self { time: time.clone(), value: value.clone(), is_nested })
    }

    /// The nanoseconds in a unit of its times.
    fn unit(&self) -> i128 {
        SECOND / 10i128.pow(self.time.scale().unwrap_or(0).into())
    }

    /// Keeps the samples in a span of nanoseconds. `compute` gets them in order, with the greatest value of each time.
    fn bind(
        &self,
        result: DataType,
        span: RangeInclusive<i128>,
        compute: impl Fn(&[Sample]) -> Result<Value> + Send + Sync + 'static,
    ) -> Bound {
        let read = |arguments: &[ArrayRef]| {
            let (times, values) = (converted::<i64>(&arguments[0])?, converted::<f64>(&arguments[1])?);
            Ok(times.iter().zip(&values).map(|(time, value)| pair(*time as u64, value.to_bits())).collect())
        };
        let (unit, kept) = (
            self.unit(),
            over_pairs(result, read, move |rows| {
                let mut samples = Vec::from_iter(
                    rows.iter()
                        .map(|[time, value]| Sample { time: *time as i64, value: f64::from_bits(*value) }),
                );
                samples.sort_unstable_by(|a, b| {
                    (a.time, a.value.is_nan())
                        .cmp(&(b.time, b.value.is_nan()))
                        .then(b.value.total_cmp(&a.value))
                });
                samples.dedup_by_key(|sample| sample.time);
                compute(&samples)
            }),
        );
        let kept = kept.map_input(move |inner, arguments, groups| {
            let arguments = if let [pairs] = arguments { unpack(pairs) } else { arguments };
            let times = converted::<i64>(&arguments[0])?;
            add_where(
                inner,
                arguments,
                groups,
                bits(times.len(), |row| span.contains(&(i128::from(times[row]) * unit))).into_parts().0,
            )
        });
        if self.is_nested { over_elements(kept) } else { kept }
    }
}

fn listed(call: &Signature, choose: fn(&[Sample]) -> Vec<Sample>) -> Result<Bound> {
    let series = Series::new(call)?;
    let result = DataType::array(DataType::tuple(vec![series.time.clone(), series.value.clone()]));
    let row = |sample: Sample| Value::Tuple(vec![sample.time.into(), sample.value.into()]);
    Ok(series.bind(result, i128::MIN..=i128::MAX, move |samples| {
        Ok(choose(samples).into_iter().map(row).collect())
    }))
}

/// The parameters are the grid's start, end and step, and the window's length.
fn on_grid(
    call: &Signature,
    element: impl FnOnce(&Series) -> DataType,
    compute: impl Fn(&Window) -> Value + Send + Sync + 'static,
) -> Result<Bound> {
    let nanoseconds = |index: usize| match call.parameters[index] {
        Value::Decimal { units, scale: scale @ ..=9 } if units.unsigned_abs() < 1 << 64 => {
            Ok(units * 10i128.pow(9 - u32::from(scale)))
        }
        Value::Float(seconds) if seconds.abs() < 1e12 => Ok((seconds * 1e6).round() as i128 * 1000),
        ref other => other.as_i128().map(|seconds| seconds * SECOND).ok_or_else(|| {
            Error::unsupported(format_args!(
                "The parameter {other} of {}, which is no number of seconds,",
                call.name
            ))
        }),
    };
    let (start, end, step, length) = (nanoseconds(0)?, nanoseconds(1)?, nanoseconds(2)?, nanoseconds(3)?);
    if end < start || length < 0 || (end > start && (step <= 0 || (end - start) / step >= MAX_POINTS)) {
        bail!(
            BadArguments,
            "The grid of {} must ascend from its start to its end, in at most {MAX_POINTS} points",
            call.name
        );
    }
    let (series, points) = (Series::new(call)?, (end - start) / step.max(1) + 1);
    let unit = series.unit();
    Ok(series.bind(DataType::array(element(&series)), start - length + 1..=end, move |samples| {
        memory::reserve(2 * points as u64 * size_of::<Value>() as u64)?;
        let until = |time: i128| samples.partition_point(|sample| i128::from(sample.time) * unit <= time);
        let of_point = |end: i128| {
            let samples = &samples[until(end - length)..until(end)];
            count_steps(samples.len() as u64)
                .map(|()| compute(&Window { samples, end, unit, seconds: length as f64 / 1e9 }))
        };
        (0..points).map(|point| of_point(start + point * step)).collect()
    }))
}

struct Window<'a> {
    samples: &'a [Sample],
    /// In nanoseconds, as is the unit of the samples' times.
    end: i128,
    unit: i128,
    seconds: f64,
}

impl Window<'_> {
    fn any(&self) -> Option<&Self> {
        (!self.samples.is_empty()).then_some(self)
    }

    fn values(&self) -> impl Iterator<Item = f64> {
        self.samples.iter().map(|sample| sample.value)
    }

    fn steps(&self) -> impl Iterator<Item = [f64; 2]> {
        self.samples.windows(2).map(|pair| [pair[0].value, pair[1].value])
    }

    /// The seconds from a sample to the window's end.
    fn age(&self, sample: &Sample) -> f64 {
        (self.end - i128::from(sample.time) * self.unit) as f64 / 1e9
    }

    fn between(&self, earlier: &Sample, later: &Sample) -> f64 {
        (i128::from(later.time.abs_diff(earlier.time)) * self.unit) as f64 / 1e9
    }

    fn mean(&self) -> f64 {
        self.values().sum::<f64>() / self.samples.len() as f64
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.values().map(|value| (value - mean).powi(2)).sum::<f64>() / self.samples.len() as f64
    }

    fn median_deviation(&self) -> f64 {
        let median = quantile(self.values().collect(), 0.5);
        let deviations = Vec::from_iter(self.values().map(|value| (value - median).abs()));
        if deviations.iter().any(|own| own.is_nan()) { f64::NAN } else { quantile(deviations, 0.5) }
    }

    /// The latest of the greatest values times `sign`. NaN loses to all others.
    fn extreme(&self, sign: f64) -> Option<&Sample> {
        self.samples.iter().reduce(|best, next| {
            if best.value.is_nan() || next.value * sign >= best.value * sign { next } else { best }
        })
    }

    /// Its value at the window's end, and its slope.
    fn line(&self) -> Option<[f64; 2]> {
        let count = Some(self.samples.len() as f64).filter(|count| *count > 1.0)?;
        let (mean, mean_age) =
            (self.mean(), self.samples.iter().map(|own| self.age(own)).sum::<f64>() / count);
        let sum = |term: &dyn Fn(f64, f64) -> f64| {
            self.samples.iter().map(|own| term(mean_age - self.age(own), own.value - mean)).sum::<f64>()
        };
        let slope = sum(&|x, y| x * y) / sum(&|x, _| x * x);
        Some([mean + slope * mean_age, slope])
    }

    /// The change, stretched to the window's ends where the samples come near them, and never below a counter's zero.
    fn extrapolated(&self, is_counter: bool, divisor: f64) -> Option<f64> {
        let [first, .., last] = self.samples else { return None };
        let resets: f64 = self.steps().filter(|[a, b]| is_counter && b < a).map(|[lost, _]| lost).sum();
        let (change, covered) = (last.value - first.value + resets, self.between(first, last));
        let spacing = covered / (self.samples.len() - 1) as f64;
        let [mut before, after] = [self.seconds - self.age(first), self.age(last)]
            .map(|gap| if gap < spacing * 1.1 { gap } else { spacing / 2.0 });
        if is_counter && change > 0.0 && first.value >= 0.0 {
            before = before.min(covered * (first.value / change));
        }
        Some(change * ((covered + before + after) / covered / divisor))
    }
}

/// As in Prometheus, NaN comes before all other values.
fn quantile(mut values: Vec<f64>, level: f64) -> f64 {
    if !(0.0..=1.0).contains(&level) {
        return level * f64::INFINITY;
    }
    values.sort_unstable_by(|a, b| b.is_nan().cmp(&a.is_nan()).then(a.total_cmp(b)));
    let place = level * (values.len() - 1) as f64;
    let (below, above) = (values[place as usize], values[place.ceil() as usize]);
    if below == above { below } else { below + (above - below) * place.fract() }
}
