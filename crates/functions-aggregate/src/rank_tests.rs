//! Tests of whether two samples, numbered 0 and 1, come from one distribution, whatever that is.

use std::f64::consts::{PI, SQRT_2};

use hothouse_core::{Error, Result, Value, bail};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::check_cancelled;
use statrs::function::erf::erfc;

use crate::moments::floats_named;
use crate::series::{float_pairs, over_pairs};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new(
        "mannWhitneyUTest",
        (2, 2),
        "Mann and Whitney's rank test of two samples, numbered 0 and 1.",
        mann_whitney,
    )
    .parameters(0, 2),
    Aggregate::new(
        "kolmogorovSmirnovTest",
        (2, 2),
        "Kolmogorov and Smirnov's test of the same.",
        kolmogorov_smirnov,
    )
    .parameters(0, 2),
];

/// The exact chance takes time by the product of the sizes.
const MAX_EXACT_SIZE: f64 = 10_000.0;
const TOLERANCE: f64 = 1e-7;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Alternative {
    TwoSided,
    Less,
    Greater,
}

/// `compute` gets how often each sample has each value, in ascending order, and the samples' sizes.
fn test(
    call: &Signature,
    statistic: &str,
    compute: impl Fn(Alternative, &[[f64; 2]], [f64; 2]) -> Result<[f64; 2]> + Send + Sync + 'static,
) -> Result<Bound> {
    (0..2).try_for_each(|index| call.expect_native_number(index).map(drop))?;
    let alternative = match call.parameters.first().map(Value::as_str) {
        None | Some(Some("two-sided")) => Alternative::TwoSided,
        Some(Some("less")) => Alternative::Less,
        Some(Some("greater")) => Alternative::Greater,
        _ => bail!(BadArguments, "The alternative of {} must be 'two-sided', 'less' or 'greater'", call.name),
    };
    Ok(over_pairs(floats_named(&[statistic, "p_value"]), float_pairs, move |rows| {
        let mut rows = Vec::from_iter(
            rows.iter().map(|row| row.map(f64::from_bits)).filter(|[value, _]| !value.is_nan()),
        );
        rows.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
        let sizes = |rows: &[[f64; 2]]| {
            [true, false]
                .map(|is_first| rows.iter().filter(|[_, sample]| (*sample == 0.0) == is_first).count() as f64)
        };
        if sizes(&rows).contains(&0.0) {
            bail!(BadArguments, "A test of two samples needs a value of each");
        }
        let ties = Vec::from_iter(rows.chunk_by(|a, b| a[0] == b[0]).map(sizes));
        Ok(Value::Tuple(compute(alternative, &ties, sizes(&rows))?.map(Value::Float).into()))
    }))
}

fn mann_whitney(call: &Signature) -> Result<Bound> {
    let correction = if call.number_parameter(1)? == Some(0.0) { 0.0 } else { 0.5 };
    test(call, "u_statistic", move |alternative, ties, [m, n]| {
        let (mut below, mut wins, mut tied) = (0.0, 0.0, 0.0);
        for [own, other] in ties {
            (wins, below) = (wins + own * (below + other / 2.0), below + other);
            tied += (own + other).powi(3) - (own + other);
        }
        let deviation = ((1.0 - tied / ((m + n).powi(3) - (m + n))) * m * n * (m + n + 1.0) / 12.0).sqrt();
        let score = |count: f64| (count - m * n / 2.0 - correction) / deviation / SQRT_2;
        let chance = match alternative {
            Alternative::TwoSided => erfc(score(wins.max(m * n - wins)).abs()),
            Alternative::Less => erfc(score(m * n - wins)) / 2.0,
            Alternative::Greater => erfc(score(wins)) / 2.0,
        };
        Ok([wins, chance])
    })
}

fn kolmogorov_smirnov(call: &Signature) -> Result<Bound> {
    let is_exact = match call.parameters.get(1).map(Value::as_str) {
        None | Some(Some("auto")) => None,
        Some(Some("exact")) => Some(true),
        Some(Some("asymp" | "asymptotic")) => Some(false),
        _ => bail!(BadArguments, "The method of {} must be 'auto', 'exact' or 'asymptotic'", call.name),
    };
    test(call, "d_statistic", move |alternative, ties, [m, n]| {
        let (mut gap, mut least, mut most) = (0.0, 0.0f64, 0.0f64);
        for [own, other] in ties {
            gap += own / m - other / n;
            (least, most) = (least.min(gap), most.max(gap));
        }
        let (distance, is_two_sided) = match alternative {
            Alternative::TwoSided => (most.max(-least), true),
            Alternative::Less => (-least, false),
            Alternative::Greater => (most, false),
        };
        let chance = match is_exact.unwrap_or(m.max(n) <= MAX_EXACT_SIZE) {
            true if m * n > 100.0 * MAX_EXACT_SIZE.powi(2) => {
                return Err(Error::unsupported("The exact test of such large samples"));
            }
            true => exact_chance(distance, [m, n], is_two_sided)?,
            false => asymptotic_chance(distance, [m.max(n), m.min(n)], is_two_sided),
        };
        Ok([distance, chance])
    })
}

/// The share of the paths through an m by n lattice that get as far from its diagonal.
fn exact_chance(distance: f64, [m, n]: [f64; 2], is_two_sided: bool) -> Result<f64> {
    let limit = (0.5 + (distance * m * n - TOLERANCE).floor()) / (m * n);
    let mut chances = vec![0.0; m as usize + 1];
    for i in (0..=n as usize).map(|i| i as f64) {
        check_cancelled()?;
        let mut before = 0.0;
        for (j, chance) in (0..).map(f64::from).zip(&mut chances).skip(usize::from(i == 0.0)) {
            let gap = i / n - j / m;
            *chance = if gap >= limit || (is_two_sided && -gap >= limit) {
                1.0
            } else {
                i / (i + j) * *chance + j / (i + j) * before
            };
            before = *chance;
        }
    }
    Ok(chances[m as usize])
}

/// `m` is the larger size.
fn asymptotic_chance(distance: f64, [m, n]: [f64; 2], is_two_sided: bool) -> f64 {
    let x = (m * n / (m + n)).sqrt() * distance;
    let terms = (1..=20).map(f64::from);
    match x {
        _ if !is_two_sided => (-2.0 * x * x - 2.0 * x * (m + 2.0 * n) / (m * n * (m + n)).sqrt() / 3.0).exp(),
        0.0 => 1.0,
        // Kolmogorov's distribution has two series, and each converges quickly on its own side.
        ..1.0 => {
            1.0 - (2.0 * PI).sqrt() / x
                * terms.map(|k| (-((2.0 * k - 1.0) * PI / x).powi(2) / 8.0).exp()).sum::<f64>()
        }
        _ => 2.0 * terms.map(|k| -(-1.0f64).powf(k) * (-2.0 * (k * x).powi(2)).exp()).sum::<f64>(),
    }
}
