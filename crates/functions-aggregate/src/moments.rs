//! Statistics from running means and sums of squared deviations, which lose no digits to a large mean.

use statrs::distribution::{ContinuousCDF, StudentsT};
use std::collections::BTreeMap;

use hothouse_core::{DataType, Result, Value, bail, column};
use hothouse_functions::aggregate::states::HeapSize;
use hothouse_functions::aggregate::{Aggregate, Bound, Nulls, Signature};
use statrs::function::beta::checked_beta_reg;
use statrs::function::erf::{erf_inv, erfc};

use crate::series::{float_pairs, over_pairs};
use crate::summary::{Summary, halves, pair, summarize};

macro_rules! statistics {
    ($($name:literal $($alias:literal)?, $arguments:literal, $description:literal, $compute:expr;)+) => {
        pub(super) const STATISTICS: &[Aggregate] = &[$(
            Aggregate::new($name, ($arguments, $arguments), $description, |call| statistic(call, $compute)).aliases(&[$($alias)?]),
        )+];
    };
}

// As in standard SQL, a regression takes y and then x.
statistics! {
    "varPopStable", 1, "`varPop`, without loss of digits.", |all| all.stable(1.0, all.squares[0] / all.count);
    "varSampStable", 1, "`varSamp`, without loss of digits.", |all| all.stable(2.0, all.variance());
    "stddevPopStable", 1, "`stddevPop`, without loss of digits.", |all| all.stable(1.0, all.squares[0] / all.count).sqrt();
    "stddevSampStable", 1, "`stddevSamp`, without loss of digits.", |all| all.stable(2.0, all.variance()).sqrt();
    "covarPopStable", 2, "`covarPop`, without loss of digits.", |all| all.stable(1.0, all.products / all.count);
    "covarSampStable", 2, "`covarSamp`, without loss of digits.", |all| all.stable(2.0, all.products / (all.count - 1.0));
    "corrStable", 2, "`corr`, without loss of digits.", |all| all.stable(2.0, all.products / (all.squares[0] * all.squares[1]).sqrt());
    "regr_avgx" "regrAvgX", 2, "The mean of x, in pairs of y and x.", |all| all.or_nan(all.means[1]);
    "regr_avgy" "regrAvgY", 2, "The mean of y.", |all| all.or_nan(all.means[0]);
    "regr_sxx" "regrSXX", 2, "The sum of the squared deviations of x.", |all| all.or_nan(all.squares[1]);
    "regr_syy" "regrSYY", 2, "The sum of the squared deviations of y.", |all| all.or_nan(all.squares[0]);
    "regr_sxy" "regrSXY", 2, "The sum of the products of their deviations.", |all| all.or_nan(all.products);
    "regr_slope" "regrSlope", 2, "The slope of the best line.", |all| all.products / all.squares[1];
    "regr_intercept" "regrIntercept", 2, "Its intercept.", |all| all.means[0] - all.means[1] * all.products / all.squares[1];
    "regr_r2" "regrR2", 2, "The share of y's variance that it explains.", |all| match all.squares {
        [0.0, x] if x > 0.0 => 1.0,
        [y, x] => all.products.powi(2) / (x * y),
    };
}

pub(super) const TESTS: &[Aggregate] = &[
    Aggregate::new("regr_count", (2, 2), "The number of pairs.", |_| {
        Ok(hothouse_functions::aggregate::fold::count())
    })
    .nulls(Nulls::Count)
    .aliases(&["regrCount"]),
    Aggregate::new(
        "studentTTest",
        (2, 2),
        "Student's t-test of the values of two samples, numbered 0 and 1.",
        |call| {
            test(call, &["t_statistic", "p_value"], |[a, b]| {
                let freedom = a.count + b.count - 2.0;
                t_test(
                    a.means[0] - b.means[0],
                    (a.squares[0] + b.squares[0]) / freedom * (1.0 / a.count + 1.0 / b.count),
                    freedom,
                )
            })
        },
    ),
    Aggregate::new("welchTTest", (2, 2), "Welch's t-test of the same.", |call| {
        test(call, &["t_statistic", "p_value"], |[a, b]| {
            let [of_a, of_b] = [a, b].map(|own| own.variance() / own.count);
            let freedom =
                (of_a + of_b).powi(2) / (of_a.powi(2) / (a.count - 1.0) + of_b.powi(2) / (b.count - 1.0));
            t_test(a.means[0] - b.means[0], of_a + of_b, freedom)
        })
    }),
    Aggregate::new(
        "meanZTest",
        (2, 2),
        "The z-test of the same, given both variances and a confidence.",
        z_test,
    )
    .parameters(3, 3),
    Aggregate::new(
        "studentTTestOneSample",
        (2, 2),
        "Student's t-test of a sample against a mean, with an interval at a confidence.",
        one_sample_test,
    )
    .parameters(0, 1),
    Aggregate::new(
        "analysisOfVariance",
        (2, 2),
        "Fisher's test of whether numbered groups have one mean.",
        analysis_of_variance,
    )
    .aliases(&["anova"]),
];

/// Of pairs of numbers.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    means: [f64; 2],
    squares: [f64; 2],
    products: f64,
}

impl Moments {
    /// With too few rows, ClickHouse's stable functions give infinity.
    fn stable(&self, fewest: f64, statistic: f64) -> f64 {
        if self.count < fewest { f64::INFINITY } else { statistic }
    }

    fn or_nan(&self, statistic: f64) -> f64 {
        if self.count == 0.0 { f64::NAN } else { statistic }
    }

    fn variance(&self) -> f64 {
        self.squares[0] / (self.count - 1.0).max(0.0)
    }

    /// By the formulas of Chan, Golub and LeVeque.
    fn merge(&mut self, other: Self) {
        if other.count > 0.0 {
            let share = other.count / (self.count + other.count);
            let gaps = [0, 1].map(|side| other.means[side] - self.means[side]);
            for (side, gap) in gaps.iter().enumerate() {
                self.means[side] += gap * share;
                self.squares[side] += other.squares[side] + gap * gap * self.count * share;
            }
            self.products += other.products + gaps[0] * gaps[1] * self.count * share;
            self.count += other.count;
        }
    }
}

/// With two samples, the second number of a pair says which it is of.
#[derive(Clone)]
struct Samples<const N: usize>([Moments; N]);

impl<const N: usize> HeapSize for Samples<N> {
    fn heap_size(&self) -> usize {
        0
    }
}

impl<const N: usize> Summary for Samples<N> {
    type Item = u128;
    type Output = Value;

    fn add(&mut self, row: u128) {
        let means = halves(row).map(f64::from_bits);
        self.0[usize::from(N > 1 && means[1] != 0.0)].merge(Moments {
            count: 1.0,
            means,
            ..Moments::default()
        });
    }

    fn save(&self, words: &mut Vec<u64>) {
        for Moments { count, means: [a, b], squares: [c, d], products } in self.0 {
            words.extend([count, a, b, c, d, products].map(f64::to_bits));
        }
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.len() == 6 * N
    }

    fn merge(&mut self, words: &[u64]) {
        for (own, words) in self.0.iter_mut().zip(words.as_chunks().0) {
            let [count, a, b, c, d, products] = words.map(f64::from_bits);
            own.merge(Moments { count, means: [a, b], squares: [c, d], products });
        }
    }
}

fn bind<const N: usize>(
    call: &Signature,
    result: DataType,
    report: impl Fn([Moments; N]) -> Value + Send + Sync + 'static,
) -> Result<Bound> {
    (0..call.types.len()).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    let report = move |samples: &mut Samples<N>, all: &mut Vec<Value>| all.push(report(samples.0));
    Ok(summarize(result.clone(), Samples([Moments::default(); N]), float_pairs, report, move |all| {
        column::from_values(&result, &all)
    }))
}

fn statistic(call: &Signature, compute: fn(Moments) -> f64) -> Result<Bound> {
    bind(call, DataType::Float64, move |[all]| compute(all).into())
}

fn test<const M: usize>(
    call: &Signature,
    names: &[&str; M],
    compute: impl Fn([Moments; 2]) -> [f64; M] + Send + Sync + 'static,
) -> Result<Bound> {
    bind(call, floats_named(names), move |samples| Value::Tuple(compute(samples).map(Value::Float).into()))
}

fn t_test(difference: f64, variance: f64, freedom: f64) -> [f64; 2] {
    let statistic = difference / variance.sqrt();
    let chance = checked_beta_reg(freedom / 2.0, 0.5, freedom / (freedom + statistic * statistic));
    chance.ok().filter(|_| statistic.is_finite()).map_or([f64::NAN; 2], |chance| [statistic, chance])
}

fn z_test(call: &Signature) -> Result<Bound> {
    let [Some(of_a @ 0.0..), Some(of_b @ 0.0..), Some(confidence @ 0.0..1.0)] =
        [call.number_parameter(0)?, call.number_parameter(1)?, call.number_parameter(2)?]
    else {
        bail!(BadArguments, "meanZTest takes two variances, and a confidence below 1");
    };
    test(
        call,
        &["z_statistic", "p_value", "confidence_interval_low", "confidence_interval_high"],
        move |[a, b]| {
            let (difference, error) =
                (a.means[0] - b.means[0], (2.0 * (of_a / a.count + of_b / b.count)).sqrt());
            let reach = erf_inv(confidence) * error;
            [
                difference / error * std::f64::consts::SQRT_2,
                erfc((difference / error).abs()),
                difference - reach,
                difference + reach,
            ]
        },
    )
}

fn one_sample_test(call: &Signature) -> Result<Bound> {
    let confidence = call.number_parameter(0)?;
    if confidence.is_some_and(|confidence| !(confidence > 0.0 && confidence < 1.0)) {
        bail!(BadArguments, "The confidence of {} must lie between 0 and 1", call.name);
    }
    let names = &["t_statistic", "p_value", "confidence_interval_low", "confidence_interval_high"]
        [..if confidence.is_some() { 4 } else { 2 }];
    bind(call, floats_named(names), move |[all]| {
        let ([mean, expected], variance, freedom) = (all.means, all.variance() / all.count, all.count - 1.0);
        let reach = confidence.map(|confidence| {
            StudentsT::new(0.0, 1.0, freedom)
                .map_or(f64::NAN, |own| own.inverse_cdf(0.5 + confidence / 2.0) * variance.sqrt())
        });
        let interval = reach.into_iter().flat_map(|reach| [mean - reach, mean + reach]);
        Value::Tuple(
            t_test(mean - expected, variance, freedom)
                .into_iter()
                .chain(interval)
                .map(Value::Float)
                .collect(),
        )
    })
}

fn analysis_of_variance(call: &Signature) -> Result<Bound> {
    call.expect_native_number(0)?;
    call.expect_weight(1)?;
    Ok(over_pairs(floats_named(&["f_statistic", "p_value"]), float_pairs, |rows| {
        let (mut all, mut groups) = (Samples([Moments::default()]), BTreeMap::new());
        for &[value, group] in &*rows {
            groups.entry(group).or_insert(Samples([Moments::default()])).add(pair(value, group));
            all.add(pair(value, group));
        }
        let (between, within) = (groups.len() as f64 - 1.0, (rows.len() - groups.len()) as f64);
        if between < 1.0 || within < 1.0 {
            bail!(BadArguments, "An analysis of variance needs two groups, and a group with two values");
        }
        let unexplained: f64 = groups.values().map(|own| own.0[0].squares[0]).sum();
        let statistic = (all.0[0].squares[0] - unexplained).max(0.0) / between / (unexplained / within);
        let chance = checked_beta_reg(within / 2.0, between / 2.0, within / (within + between * statistic));
        Ok(Value::Tuple(vec![statistic.into(), chance.unwrap_or(f64::NAN).into()]))
    }))
}

pub(super) fn floats_named(names: &[&str]) -> DataType {
    DataType::named_tuple(names.iter().map(|name| ((*name).into(), DataType::Float64)))
}
