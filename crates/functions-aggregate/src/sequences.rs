//! Aggregates that keep the numbers of each row, and work on all of them at the end.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, AsArray};
use hothouse_core::{DataType, ErrorCode, Result, column};
use hothouse_functions::aggregate::states::{pack, unpack};
use hothouse_functions::aggregate::value_counts::{Report, value_counts};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature, side_by_side};
use hothouse_functions::columns::{Number, RowKeys, converted, numbers, stored_as};

use crate::collect::{Keep, collect};
use crate::sums::sum;

/// Calls a function with the type that holds the first argument exactly.
macro_rules! exactly {
    ($call:expr, $function:ident $(, $more:expr)*) => {
        if $call.types[0].is_float() { $function::<f64>($call $(, $more)*) } else { $function::<i128>($call $(, $more)*) }
    };
}

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("deltaSum", (1, 1), "The sum of the rises from each value to the next.", |call| {
        exactly!(call, rises)
    }),
    Aggregate::new("deltaSumTimestamp", (2, 2), "The same, in the order of a time.", |call| {
        exactly!(call, rises)
    }),
    Aggregate::new(
        "groupArrayMovingSum",
        (1, 1),
        "The sum of the last so many values, at each row.",
        |call| exactly!(call, moving, false),
    )
    .parameters(0, 1),
    Aggregate::new("groupArrayMovingAvg", (1, 1), "Those sums over the size of the window.", |call| {
        moving::<f64>(call, true)
    })
    .parameters(0, 1),
    Aggregate::new("intervalLengthSum", (2, 2), "The length of all that some intervals cover.", |call| {
        exactly!(call, covered)
    }),
    Aggregate::new("maxIntersections", (2, 2), "The most intervals that overlap at one point.", |call| {
        exactly!(call, overlaps, false)
    }),
    Aggregate::new("maxIntersectionsPosition", (2, 2), "The first such point.", |call| {
        exactly!(call, overlaps, true)
    }),
    Aggregate::new("boundingRatio", (2, 2), "The slope from the leftmost point to the rightmost.", |call| {
        one::<f64, f64>(call, DataType::Float64, |points| {
            let by_x = |a: &&[f64; 2], b: &&[f64; 2]| a[0].total_cmp(&b[0]);
            let ends = points.iter().min_by(by_x).zip(points.iter().rev().max_by(by_x));
            ends.map_or(f64::NAN, |(left, right)| (right[1] - left[1]) / (right[0] - left[0]))
        })
    }),
    Aggregate::new(
        "exponentialMovingAverage",
        (2, 2),
        "The mean of values whose weight halves in a given time.",
        |call| {
            let half_life = call.number_parameter(0)?.unwrap_or(1.0);
            one::<f64, f64>(call, DataType::Float64, move |points| {
                let last = points.iter().map(|[_, time]| *time).fold(f64::MIN, f64::max);
                points.iter().fold(0.0, |sum, [value, time]| sum + value * ((time - last) / half_life).exp2())
                    * (1.0 - (-1.0 / half_life).exp2())
            })
        },
    )
    .parameters(1, 1),
    Aggregate::new("gini", (1, 1), "Gini's coefficient.", |call| {
        one::<f64, f64>(call, DataType::Float64, |mut values| {
            values.sort_by(|a, b| a[0].total_cmp(&b[0]));
            let count = values.len() as f64;
            let weighted: f64 = values
                .iter()
                .zip(1..)
                .map(|(own, rank)| (2.0 * f64::from(rank) - count - 1.0) * own[0])
                .sum();
            weighted / count / values.iter().map(|own| own[0]).sum::<f64>()
        })
    }),
    Aggregate::new("rankCorr", (2, 2), "Spearman's correlation.", |call| {
        one::<f64, f64>(call, DataType::Float64, |points| {
            if points.iter().flatten().any(|value| value.is_nan()) {
                return f64::NAN;
            }
            let ([xs, ys], count) = ([0, 1].map(|axis| ranks(&points, axis)), points.len() as f64);
            1.0 - 6.0 * xs.iter().zip(ys).map(|(x, y)| (x - y).powi(2)).sum::<f64>()
                / (count * (count * count - 1.0))
        })
    }),
    Aggregate::new("cramersV", (2, 2), "Cramér's V, of how far two columns go together.", |call| {
        association(call, |table| (table.phi_squared / (table.sizes[0].min(table.sizes[1]) - 1.0)).sqrt())
    }),
    Aggregate::new("cramersVBiasCorrected", (2, 2), "The same, with Bergsma's correction.", |call| {
        association(call, |Crosstab { phi_squared, sizes: [a, b], total, .. }| {
            let [first, second] = [a, b].map(|size| size - (size - 1.0).powi(2) / (total - 1.0));
            ((phi_squared - (a - 1.0) * (b - 1.0) / (total - 1.0)).max(0.0) / (first.min(second) - 1.0))
                .sqrt()
        })
    }),
    Aggregate::new("contingency", (2, 2), "Pearson's contingency coefficient.", |call| {
        association(call, |table| (table.phi_squared / (table.phi_squared + 1.0)).sqrt())
    }),
    Aggregate::new(
        "theilsU",
        (2, 2),
        "The share of the first column's entropy that the second explains.",
        |call| association(call, |table| table.information / table.entropy),
    ),
];

/// `finish` gets each group's rows, as their first and last arguments.
fn kept<T: Number>(
    call: &Signature,
    result: DataType,
    finish: impl Fn(&mut dyn Iterator<Item = Vec<[T; 2]>>) -> Result<ArrayRef> + Send + Sync + 'static,
) -> Result<Bound> {
    let is_plain = |own: &DataType| {
        own.is_integer() || own.is_float() || own.is_date() || matches!(own, DataType::DateTime(_))
    };
    let part = |index| {
        collect(
            if result.element().is_some_and(|own| own.is_decimal()) {
                &call.types[index]
            } else {
                call.expect(index, is_plain, "an integer, a float, a date or a DateTime")?
            },
            Keep::First(usize::MAX),
        )
    };
    let parts = (0..call.types.len()).map(part).collect::<Result<_>>()?;
    Ok(side_by_side(parts).map(result, move |lists| {
        let [first, last] =
            [unpack(&lists).first(), unpack(&lists).last()].map(|own| own.unwrap_or(&lists).as_list::<i32>());
        let sides = [converted::<T>(first.values())?, converted::<T>(last.values())?];
        let group = |ends: &[i32]| {
            (ends[0] as usize..ends[1] as usize).map(|at| [sides[0][at], sides[1][at]]).collect()
        };
        finish(&mut first.offsets().windows(2).map(group))
    }))
}

fn one<T: Number, R: Number>(
    call: &Signature,
    result: DataType,
    compute: impl Fn(Vec<[T; 2]>) -> R + Send + Sync + 'static,
) -> Result<Bound> {
    kept(call, result.clone(), move |groups| stored_as(groups.map(&compute).collect(), &result))
}

fn rises<T: Number>(call: &Signature) -> Result<Bound> {
    let is_timed = call.types.len() == 2;
    one(call, call.types[0].clone(), move |mut rows: Vec<[T; 2]>| {
        if is_timed {
            rows.sort_by(|a, b| a[1].compare(b[1]));
        }
        let steps = rows.windows(2).filter(|pair| pair[1][0] > pair[0][0]);
        steps.fold(T::ZERO, |sum, pair| sum.add_wrapping(pair[1][0].sub_wrapping(pair[0][0])))
    })
}

fn moving<T: Number>(call: &Signature, is_mean: bool) -> Result<Bound> {
    let window = call.size_parameter(0, 1..=usize::MAX, ErrorCode::BadArguments)?;
    let element = if is_mean && !call.types[0].is_decimal() { DataType::Float64 } else { sum(call)?.result };
    kept::<T>(call, DataType::array(element.clone()), move |groups| {
        let (mut all, mut lengths) = (Vec::new(), Vec::new());
        for rows in groups {
            let (size, mut running) = (window.unwrap_or(rows.len()), vec![T::ZERO]);
            rows.iter().for_each(|[value, _]| running.push(running[running.len() - 1].add_wrapping(*value)));
            let sums =
                (1..running.len()).map(|end| running[end].sub_wrapping(running[end.saturating_sub(size)]));
            all.extend(sums.map(|sum| if is_mean { sum.div_wrapping(T::usize_as(size)) } else { sum }));
            lengths.push(rows.len());
        }
        column::list(column::offsets(lengths)?, stored_as(all, &element)?)
    })
}

fn covered<T: Number>(call: &Signature) -> Result<Bound> {
    one(call, if T::IS_FLOAT { DataType::Float64 } else { DataType::UInt64 }, |mut intervals: Vec<[T; 2]>| {
        intervals.iter_mut().for_each(|ends| ends.sort_by(|a, b| a.compare(*b)));
        intervals.sort_by(|a, b| a[0].compare(b[0]));
        let (mut total, mut reached) = (T::ZERO, intervals.first().map_or(T::ZERO, |first| first[0]));
        for [start, end] in intervals {
            if end > reached {
                total = total.add_wrapping(end.sub_wrapping(if start > reached { start } else { reached }));
                reached = end;
            }
        }
        total
    })
}

fn overlaps<T: Number>(call: &Signature, gives_place: bool) -> Result<Bound> {
    one(
        call,
        if gives_place { call.types[0].clone() } else { DataType::UInt64 },
        move |intervals: Vec<[T; 2]>| {
            let mut events: Vec<_> =
                intervals.iter().flat_map(|[start, end]| [(*start, 1), (*end, -1)]).collect();
            events.sort_by(|a, b| a.0.compare(b.0).then(a.1.cmp(&b.1)));
            let (mut open, mut most, mut place) = (0, 0, T::ZERO);
            for (point, change) in events {
                open += change;
                if open > most {
                    (most, place) = (open, point);
                }
            }
            if gives_place { place } else { T::from_i128(most) }
        },
    )
}

/// Equal values share the mean of their ranks.
fn ranks(points: &[[f64; 2]], axis: usize) -> Vec<f64> {
    let mut sorted: Vec<_> = points.iter().map(|point| point[axis]).collect();
    sorted.sort_by(f64::total_cmp);
    let rank = |value: f64| {
        (sorted.partition_point(|own| *own < value) + sorted.partition_point(|own| *own <= value) + 1) as f64
            / 2.0
    };
    points.iter().map(|point| rank(point[axis])).collect()
}

/// What the counts of all pairs of values say.
struct Crosstab {
    total: f64,
    /// The different values in each column.
    sizes: [f64; 2],
    phi_squared: f64,
    /// Of the first column, and how much of it the second tells.
    entropy: f64,
    information: f64,
}

fn association(call: &Signature, compute: fn(Crosstab) -> f64) -> Result<Bound> {
    let pairs = DataType::tuple(call.types.clone());
    let counts = value_counts(&pairs, Report::Sorted)?
        .map_input(|inner, arguments, groups| inner.add(&[pack(arguments.to_vec())?], groups));
    Ok(counts.map(DataType::Float64, move |lists| {
        let lists = lists.as_list::<i32>();
        let (pairs, counts) =
            (unpack(&unpack(lists.values())[0]), converted::<f64>(&unpack(lists.values())[1])?);
        let keys = [RowKeys::of(&pairs[0])?, RowKeys::of(&pairs[1])?];
        let of_group = |ends: &[i32]| {
            let (cells, mut margins) =
                (ends[0] as usize..ends[1] as usize, [BTreeMap::new(), BTreeMap::new()]);
            for (side, cell) in (0..2).flat_map(|side| cells.clone().map(move |cell| (side, cell))) {
                *margins[side].entry(keys[side].get(cell)).or_insert(0.0) += counts[cell];
            }
            let total: f64 = counts[cells.clone()].iter().sum();
            let lift = |cell: usize| {
                counts[cell] * total / (margins[0][keys[0].get(cell)] * margins[1][keys[1].get(cell)])
            };
            let mean = |term: &dyn Fn(usize) -> f64| {
                cells.clone().map(|cell| counts[cell] / total * term(cell)).sum::<f64>()
            };
            let table = Crosstab {
                total,
                sizes: [0, 1].map(|side| margins[side].len() as f64),
                phi_squared: (mean(&lift) - 1.0).max(0.0),
                entropy: mean(&|cell| (total / margins[0][keys[0].get(cell)]).ln()),
                information: mean(&|cell| lift(cell).ln()),
            };
            if total < 2.0 { f64::NAN } else { compute(table) }
        };
        Ok(numbers(lists.offsets().windows(2).map(of_group).collect()))
    }))
}
