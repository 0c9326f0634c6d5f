//! Aggregates that keep a pair of numbers of each row, and look at them in order.

use hothouse_core::{DataType, Result, bail, column, err};
use hothouse_functions::aggregate::states::{HeapSize, pack};
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{converted, stored_as};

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
        |arguments| {
            let (xs, ys) = (converted::<f64>(&arguments[0])?, converted::<f64>(&arguments[1])?);
            Ok(xs.iter().zip(&ys).map(|(x, y)| pair(x.to_bits(), y.to_bits())).collect())
        },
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
