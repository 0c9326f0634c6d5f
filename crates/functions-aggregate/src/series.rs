//! Aggregates that keep a pair of numbers of each row, and look at them in order.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use hothouse_core::{DataType, Result, Value, bail, column, err};
use hothouse_functions::aggregate::states::{HeapSize, pack};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{converted, stored_as};
use itertools::Itertools;

use crate::events::{MAX_EVENTS, check_events, read_events};
use crate::summary::{Summary, halves, pair, summarize};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new(
        "largestTriangleThreeBuckets",
        (2, 2),
        "So many points as keep the look of a line.",
        thinned,
    )
    .parameters(1, 1)
    .aliases(&["lttb"]),
    Aggregate::new(
        "sequenceMatch",
        (3, MAX_EVENTS + 1),
        "Whether events follow a pattern such as `(?1).*(?2)`.",
        |call| sequences(call, DataType::UInt8, 1),
    )
    .parameters(1, 1),
    Aggregate::new("sequenceCount", (3, MAX_EVENTS + 1), "How often they do, without overlaps.", |call| {
        sequences(call, DataType::UInt64, usize::MAX)
    })
    .parameters(1, 1),
    Aggregate::new("sparkbar", (2, 2), "A bar chart of y over x, in so many characters.", sparkbar)
        .parameters(1, 3)
        .aliases(&["sparkBar"]),
];

#[derive(Clone)]
struct Pairs<Output>(Vec<[u64; 2]>, std::marker::PhantomData<Output>);

impl<Output> HeapSize for Pairs<Output> {
    fn heap_size(&self) -> usize {
        self.0.heap_size()
    }
}

impl<Output: Clone + Send + Sync + 'static> Summary for Pairs<Output> {
    type Item = u128;
    type Output = Output;

    fn add(&mut self, row: u128) {
        self.0.push(halves(row));
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.extend(self.0.as_flattened());
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.len().is_multiple_of(2)
    }

    fn merge(&mut self, words: &[u64]) {
        self.0.extend(words.as_chunks::<2>().0);
    }
}

/// `read` gives two words for each row, and `compute` the result of a group from those of its rows.
pub(super) fn over_pairs(
    result: DataType,
    read: impl Fn(&[ArrayRef]) -> Result<ScalarBuffer<u128>> + Send + Sync + 'static,
    compute: impl Fn(&mut Vec<[u64; 2]>) -> Result<Value> + Send + Sync + 'static,
) -> Bound {
    let report =
        move |seen: &mut Pairs<Result<Value>>, results: &mut Vec<_>| results.push(compute(&mut seen.0));
    summarize(result.clone(), Pairs(Vec::new(), Default::default()), read, report, move |results| {
        column::from_values(&result, &results.into_iter().collect::<Result<Vec<_>>>()?)
    })
}

/// The bits of the first and the last argument, as floats.
pub(super) fn float_pairs(arguments: &[ArrayRef]) -> Result<ScalarBuffer<u128>> {
    let (first, last) =
        (converted::<f64>(&arguments[0])?, converted::<f64>(&arguments[arguments.len() - 1])?);
    Ok(first.iter().zip(&last).map(|(a, b)| pair(a.to_bits(), b.to_bits())).collect())
}

fn sparkbar(call: &Signature) -> Result<Bound> {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    call.expect(
        0,
        |own| own.is_unsigned_integer() || matches!(own, DataType::Date | DataType::DateTime(_)),
        "an unsigned integer, a Date or a DateTime",
    )?;
    let is_whole = call.expect_native_number(1)?.is_integer();
    let width = call.size_parameter(0, 2..=1024, hothouse_core::ErrorCode::BadArguments)?.unwrap_or(2);
    let range = match (call.number_parameter(1)?, call.number_parameter(2)?) {
        (None, _) => None,
        (Some(from), Some(to)) if from < to => Some((from, to)),
        _ => bail!(BadArguments, "The range of {} needs a start, and a greater end", call.name),
    };
    Ok(over_pairs(DataType::String, float_pairs, move |rows| {
        rows.sort_unstable();
        let points = || {
            rows.iter()
                .map(|row| row.map(f64::from_bits))
                .filter(|[x, _]| range.is_none_or(|(from, to)| (from..=to).contains(x)))
        };
        let (from, to) =
            range.or_else(|| Some((points().next()?[0], points().next_back()?[0]))).unwrap_or_default();
        let mut buckets = vec![(0.0, 0.0); if from < to { width } else { 1 }];
        let (last, per_unit) = (buckets.len() - 1, buckets.len() as f64 / (to - from + 1.0));
        for (x, same) in &points().filter(|[_, y]| *y > 0.0).chunk_by(|[x, _]| *x) {
            let (sum, count) = &mut buckets[last.min((per_unit * (x - from)) as usize)];
            (*sum, *count) = (*sum + same.map(|[_, y]| y).sum::<f64>(), *count + 1.0);
        }
        let means = buckets
            .iter()
            .map(|(sum, count)| sum / f64::max(*count, 1.0))
            .map(|mean| if is_whole { mean.trunc() } else { mean });
        let top = means.clone().fold(0.0, f64::max);
        let bar = |mean: f64| BARS[if mean > 0.0 { 1 + ((mean * 7.0 / top) as usize).min(7) } else { 0 }];
        Ok(means.filter(|_| top > 0.0).map(bar).collect::<String>().into())
    }))
}

fn thinned(call: &Signature) -> Result<Bound> {
    let axis = |index| {
        let is_axis = |found: &DataType| found.is_integer() || found.is_float() || found.is_temporal();
        let found = call.expect(index, is_axis, "an integer, a float or a time")?;
        Result::<_>::Ok(match *found {
            DataType::DateTime(_) => DataType::DateTime(None),
            DataType::DateTime64 { scale, .. } => DataType::DateTime64 { scale, zone: None },
            DataType::Date | DataType::Date32 => found.clone(),
            _ => DataType::Float64,
        })
    };
    let axes = [axis(0)?, axis(1)?];
    let count = call.size_parameter(0, 0..=1 << 30, hothouse_core::ErrorCode::BadArguments)?.unwrap_or(0);
    Ok(summarize(
        DataType::array(DataType::tuple(axes.to_vec())),
        Pairs(Vec::new(), Default::default()),
        float_pairs,
        move |seen: &mut Pairs<Vec<[f64; 2]>>, lines| {
            let points = seen.0.iter().map(|point| point.map(f64::from_bits));
            let mut points = Vec::from_iter(points.filter(|[x, y]| !x.is_nan() && !y.is_nan()));
            points.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
            lines.push(largest_triangles(points, count));
        },
        move |lines| {
            let side = |axis: usize| {
                stored_as(lines.iter().flatten().map(|point| point[axis]).collect(), &axes[axis])
            };
            column::list(column::offsets(lines.iter().map(Vec::len))?, pack(vec![side(0)?, side(1)?])?)
        },
    ))
}

/// Keeps the ends, and of each bucket between them the point that spans most with the last kept and the next bucket's mean.
fn largest_triangles(points: Vec<[f64; 2]>, count: usize) -> Vec<[f64; 2]> {
    let total = points.len();
    if total <= count {
        return points;
    }
    let width = (total as f64 - 2.0) / (count as f64 - 2.0);
    let start = |bucket: usize| total.min(1 + (bucket as f64 * width) as usize);
    let mut kept = vec![points[0]];
    for bucket in 0..count.saturating_sub(2) {
        let (next, [x, y]) = (&points[start(bucket + 1)..start(bucket + 2)], kept[bucket]);
        let mean = [0, 1].map(|axis| next.iter().map(|point| point[axis]).sum::<f64>() / next.len() as f64);
        let area = |point: &[f64; 2]| ((x - mean[0]) * (point[1] - y) - (x - point[0]) * (mean[1] - y)).abs();
        kept.extend(
            points[start(bucket)..start(bucket + 1).max(start(bucket) + 1)]
                .iter()
                .rev()
                .max_by(|a, b| area(a).total_cmp(&area(b))),
        );
    }
    kept.push(points[total - 1]);
    kept.truncate(count);
    kept
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The bits of which an event must have one.
    Event(u64),
    AnyEvents,
    /// The least and the most time from the last event to the next.
    Pause(u64, u64),
}

fn parse_pattern(mut text: &str, events: usize) -> Option<Vec<Step>> {
    let mut steps = vec![Step::AnyEvents];
    while !text.is_empty() {
        let length = if text.starts_with("(?") {
            text.find(')')? + 1
        } else {
            1 + usize::from(text.starts_with(".*"))
        };
        let (token, rest) = text.split_at_checked(length)?;
        let digits = token.trim_matches(|each: char| !each.is_ascii_digit());
        let number = || digits.parse::<u64>().ok();
        steps.push(match token.replacen(digits, "", 1).as_str() {
            "." => Step::Event(u64::MAX),
            ".*" => Step::AnyEvents,
            "(?)" => Step::Event(1 << (number().filter(|event| (1..=events as u64).contains(event))? - 1)),
            "(?t<=)" => Step::Pause(0, number()?),
            "(?t<)" => number()?.checked_sub(1).map_or(Step::Event(0), |most| Step::Pause(0, most)),
            "(?t>=)" => Step::Pause(number()?, u64::MAX),
            "(?t>)" => Step::Pause(number()?.saturating_add(1), u64::MAX),
            "(?t==)" => Step::Pause(number()?, number()?),
            _ => return None,
        });
        text = rest;
    }
    Some(steps)
}

/// Where the first match ends. Each try spends from `budget`.
fn end_of_match(steps: &[Step], events: &[[u64; 2]], budget: &mut usize) -> Option<usize> {
    // The step, the event, and the time from which a pause counts.
    let mut choices = vec![(0, 0, events[0][0])];
    while let Some((mut step, mut at, mut since)) = choices.pop() {
        while let (Some(&wanted), Some(&[time, bits])) = (steps.get(step), events.get(at)) {
            *budget = budget.checked_sub(1)?;
            match wanted {
                Step::Event(any_of) if bits & any_of == 0 => break,
                Step::Pause(_, most) if time - since > most => break,
                Step::Pause(least, _) if time - since < least => at += 1,
                Step::Event(_) => (step, at, since) = (step + 1, at + 1, time),
                _ => {
                    choices.extend((at + 1 < events.len()).then_some((step, at + 1, since)));
                    (step, since) = (step + 1, time);
                }
            }
        }
        let needs_nothing =
            |step: &Step| at == events.len() && matches!(step, Step::AnyEvents | Step::Pause(0, _));
        if steps[step..].iter().all(needs_nothing) {
            return Some(at.max(1));
        }
    }
    None
}

fn sequences(call: &Signature, result: DataType, most: usize) -> Result<Bound> {
    const TRIES: usize = 1_000_000;
    check_events(call)?;
    let pattern = &call.parameters[0];
    let Some(steps) = pattern.as_str().and_then(|text| parse_pattern(text, call.types.len() - 1)) else {
        bail!(BadArguments, "{pattern} is no pattern of {} events", call.types.len() - 1);
    };
    let count = move |seen: &mut Pairs<Option<u64>>| {
        seen.0.retain(|[_, bits]| *bits != 0);
        seen.0.sort_unstable();
        let (mut rest, mut count, mut budget) = (&seen.0[..], 0, TRIES + 16 * seen.0.len());
        while count < most && !rest.is_empty() {
            let Some(end) = end_of_match(&steps, rest, &mut budget) else { break };
            (rest, count) = (&rest[end..], count + 1);
        }
        (budget > 0).then_some(count as u64)
    };
    Ok(summarize(
        result.clone(),
        Pairs(Vec::new(), Default::default()),
        read_events,
        move |seen, counts| counts.push(count(seen)),
        move |counts| {
            let counts: Option<Vec<_>> = counts.into_iter().collect();
            stored_as(
                counts.ok_or_else(|| err!(BadArguments, "A pattern of events takes over {TRIES} tries"))?,
                &result,
            )
        },
    ))
}
