//! Statistics that follow from sums of powers and products of the arguments.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use hothouse_core::{DataType, Result, column};
use hothouse_functions::aggregate::states::{flatten, pack, unpack};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature, fold, side_by_side};
use hothouse_functions::columns::{Number, converted, numbers};
use num_traits::Float;

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("varPop", (1, 1), "The variance of a population.", |call| {
        bind(call, Statistic::Variance(0))
    })
    .aliases(&["VAR_POP"]),
    Aggregate::new("varSamp", (1, 1), "The variance of a sample.", |call| bind(call, Statistic::Variance(1)))
        .aliases(&["VAR_SAMP"]),
    Aggregate::new("stddevPop", (1, 1), "The standard deviation of a population.", |call| {
        bind(call, Statistic::Deviation(0))
    })
    .aliases(&["STDDEV_POP", "STD"]),
    Aggregate::new("stddevSamp", (1, 1), "The standard deviation of a sample.", |call| {
        bind(call, Statistic::Deviation(1))
    })
    .aliases(&["STDDEV_SAMP", "STDDEV"]),
    Aggregate::new("skewPop", (1, 1), "The skewness of a population.", |call| bind(call, Statistic::Skew(0))),
    Aggregate::new("skewSamp", (1, 1), "The skewness of a sample.", |call| bind(call, Statistic::Skew(1))),
    Aggregate::new("kurtPop", (1, 1), "The kurtosis of a population.", |call| {
        bind(call, Statistic::Kurtosis(0))
    }),
    Aggregate::new("kurtSamp", (1, 1), "The kurtosis of a sample.", |call| {
        bind(call, Statistic::Kurtosis(1))
    }),
    Aggregate::new("covarPop", (2, 2), "The covariance of a population.", |call| {
        bind(call, Statistic::Covariance(0))
    })
    .aliases(&["COVAR_POP"]),
    Aggregate::new("covarSamp", (2, 2), "The covariance of a sample.", |call| {
        bind(call, Statistic::Covariance(1))
    })
    .aliases(&["COVAR_SAMP"]),
    Aggregate::new("corr", (2, 2), "Pearson's correlation.", |call| bind(call, Statistic::Correlation))
        .case_insensitive(),
    Aggregate::new("simpleLinearRegression", (2, 2), "The slope and intercept of the best line.", regression),
    Aggregate::new("covarPopMatrix", (1, MAX_SIDE), "`covarPop` of each pair of arguments.", |call| {
        matrix(call, Statistic::Covariance(0))
    }),
    Aggregate::new("covarSampMatrix", (1, MAX_SIDE), "`covarSamp` of each pair.", |call| {
        matrix(call, Statistic::Covariance(1))
    }),
    Aggregate::new("corrMatrix", (1, MAX_SIDE), "`corr` of each pair.", |call| {
        matrix(call, Statistic::Correlation)
    }),
    Aggregate::new(
        "categoricalInformationValue",
        (2, MAX_SIDE),
        "How much each condition tells of the last.",
        information_values,
    ),
];

const MAX_SIDE: usize = 128;

/// The number is subtracted from the row count: 1 for a sample, 0 for a population.
#[derive(Clone, Copy)]
enum Statistic {
    Variance(u8),
    Deviation(u8),
    Skew(u8),
    Kurtosis(u8),
    Covariance(u8),
    Correlation,
}

/// A product of arguments, given by their positions. The empty product counts rows.
type Term = &'static [usize];

const POWERS: &[Term] = &[&[], &[0], &[0, 0], &[0, 0, 0], &[0, 0, 0, 0]];
const PRODUCTS: &[Term] = &[&[], &[0], &[1], &[0, 1], &[0, 0], &[1, 1]];

impl Statistic {
    fn terms(self) -> &'static [Term] {
        match self {
            Self::Variance(_) | Self::Deviation(_) => &POWERS[..3],
            Self::Skew(_) | Self::Kurtosis(_) => POWERS,
            Self::Covariance(_) => &PRODUCTS[..4],
            Self::Correlation => PRODUCTS,
        }
    }

    /// `sums` has a value for each term, and then zeros.
    fn compute<T: Number + Float>(self, sums: [T; 6]) -> T {
        let number = |value: u8| value.convert::<T>();
        let [n, x, xx, xxx, xxxx, _] = sums;
        let variance = |less: u8| match n > number(less) {
            true => num_traits::clamp_min((xx - x * x / n) / (n - number(less)), T::ZERO),
            false => T::nan(),
        };
        let standardized = |moment: T, less: u8, power: f64| match variance(less) {
            variance if variance > T::ZERO => {
                T::from_f64(moment.convert::<f64>() / variance.convert::<f64>().powf(power))
            }
            _ => T::nan(),
        };
        match self {
            Self::Variance(less) => variance(less),
            Self::Deviation(less) => variance(less).sqrt(),
            Self::Skew(less) => {
                standardized((xxx - (number(3) * xx - number(2) * x * x / n) * x / n) / n, less, 1.5)
            }
            Self::Kurtosis(less) => {
                let inner = number(4) * xxx - (number(6) * xx - number(3) * x * x / n) * x / n;
                standardized((xxxx - inner * x / n) / n, less, 2.0)
            }
            Self::Covariance(less) => {
                let [n, x, y, xy, ..] = sums;
                (xy - x * y / n) / (n - number(less))
            }
            Self::Correlation => {
                let [n, x, y, xy, xx, yy] = sums;
                (n * xy - x * y) / ((n * xx - x * x) * (n * yy - y * y)).sqrt()
            }
        }
    }
}

fn bind(call: &Signature, statistic: Statistic) -> Result<Bound> {
    let is_single = call.types.iter().all(|found| *found == DataType::Float32);
    if is_single {
        bind_in::<f32>(call, statistic, DataType::Float32)
    } else {
        bind_in::<f64>(call, statistic, DataType::Float64)
    }
}

fn bind_in<T: Number + Float>(call: &Signature, statistic: Statistic, result: DataType) -> Result<Bound> {
    Ok(sums_of::<T>(call, statistic.terms(), &result)?
        .map(result, move |sums| Ok(numbers(for_each_group(&sums, |sums| statistic.compute::<T>(sums))?))))
}

fn regression(call: &Signature) -> Result<Bound> {
    let result = DataType::named_tuple(["k", "b"].map(|name| (name.into(), DataType::Float64)));
    Ok(sums_of::<f64>(call, &PRODUCTS[..5], &DataType::Float64)?.map(result, |sums| {
        let lines = for_each_group(&sums, |[n, x, y, xy, xx, _]: [f64; 6]| {
            let spread = xx * n - x * x;
            let slope = if spread == 0.0 { f64::NAN } else { (xy * n - x * y) / spread };
            (slope, (y - slope * x) / n)
        })?;
        let (slopes, intercepts): (Vec<_>, Vec<_>) = lines.into_iter().unzip();
        pack(vec![numbers(slopes), numbers(intercepts)])
    }))
}

/// An array of what `inner` gives for each of these pairs of arguments.
fn of_pairs(inner: Bound, pairs: Vec<[usize; 2]>) -> Bound {
    let count = pairs.len();
    let part = inner.map_input(|inner, arguments, groups| inner.add(unpack(&arguments[0]), groups));
    let parts = side_by_side(vec![part; count]).map_input(move |inner, arguments, groups| {
        let pairs = pairs.iter().map(|pair| pack(pair.map(|index| arguments[index].clone()).into()));
        inner.add(&pairs.collect::<Result<Vec<_>>>()?, groups)
    });
    parts.map(DataType::array(DataType::Float64), move |results| {
        let columns = unpack(&results).iter().map(|own| converted::<f64>(own)).collect::<Result<Vec<_>>>()?;
        let values = (0..results.len()).flat_map(|group| columns.iter().map(move |own| own[group]));
        column::list(column::offsets(vec![count; results.len()])?, numbers(values.collect()))
    })
}

fn matrix(call: &Signature, statistic: Statistic) -> Result<Bound> {
    let side = call.types.len();
    (0..side).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    let cell = bind(&call.with_types(vec![DataType::Float64; 2]), statistic)?;
    let cells = of_pairs(cell, (0..side * side).map(|cell| [cell / side, cell % side]).collect());
    Ok(cells.map(DataType::array(DataType::array(DataType::Float64)), move |cells| {
        let rows = column::list(column::offsets(vec![side; side * cells.len()])?, flatten(&cells).0)?;
        column::list(column::offsets(vec![side; cells.len()])?, rows)
    }))
}

fn information_values(call: &Signature) -> Result<Bound> {
    let tag = call.types.len() - 1;
    (0..=tag).try_for_each(|index| call.expect_condition(index).map(drop))?;
    let counts =
        sums_of::<f64>(&call.with_types(vec![DataType::UInt8; 2]), &PRODUCTS[..4], &DataType::Float64)?;
    let counts = counts.map_input(|inner, arguments, groups| {
        let flags =
            |own: &ArrayRef| Ok(numbers(converted::<u8>(own)?.iter().map(|flag| *flag.min(&1)).collect()));
        inner.add(&arguments.iter().map(flags).collect::<Result<Vec<_>>>()?, groups)
    });
    let value = |[rows, chosen, tagged, both, ..]: [f64; 6]| {
        let (with, without) = (both / tagged, (chosen - both) / (rows - tagged));
        (with - without) * (with / without).ln()
    };
    let one = counts.map(DataType::Float64, move |sums| Ok(numbers(for_each_group(&sums, value)?)));
    Ok(of_pairs(one, (0..tag).map(|category| [category, tag]).collect()))
}

fn sums_of<T: Number + Float>(call: &Signature, terms: &'static [Term], float: &DataType) -> Result<Bound> {
    let unit = match call.types.as_slice() {
        [DataType::Decimal { scale, .. }] => Some(T::from_i128(10i128.pow((*scale).into()))),
        [DataType::Enum8(_) | DataType::Enum16(_)] => None,
        types => {
            (0..types.len()).try_fold(None, |none, index| call.expect_native_number(index).map(|_| none))?
        }
    };
    let part = |term: &Term| if term.is_empty() { fold::count() } else { fold::sum_in::<T>(float.clone()) };
    Ok(side_by_side(terms.iter().map(part).collect()).map_input(move |inner, arguments, groups| {
        let mut factors =
            arguments.iter().map(|argument| converted::<T>(argument)).collect::<Result<Vec<_>>>()?;
        if let Some(unit) = unit {
            factors[0] = factors[0].iter().map(|&units| units / unit).collect();
        }
        let product = |term: &Term| match term.split_first() {
            None => arguments[0].clone(),
            Some((&first, rest)) => {
                numbers(rest.iter().fold(factors[first].to_vec(), |mut product, &next| {
                    product.iter_mut().zip(&factors[next]).for_each(|(left, &right)| *left = *left * right);
                    product
                }))
            }
        };
        inner.add(&terms.iter().map(product).collect::<Vec<_>>(), groups)
    }))
}

fn for_each_group<T: Number, R>(sums: &ArrayRef, compute: impl Fn([T; 6]) -> R) -> Result<Vec<R>> {
    let columns: Vec<ScalarBuffer<T>> =
        unpack(sums).iter().map(|sum| converted(sum)).collect::<Result<_>>()?;
    let of_group = |group| std::array::from_fn(|term| columns.get(term).map_or(T::ZERO, |sums| sums[group]));
    Ok((0..sums.len()).map(of_group).map(compute).collect())
}
