//! Aggregates over the events of one user: funnels and retention.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use hothouse_core::{DataType, Error, Result, bail, column};
use hothouse_functions::aggregate::states::HeapSize;
use hothouse_functions::aggregate::{Aggregate, Bound, Signature};
use hothouse_functions::columns::{converted, numbers};

use crate::summary::{Summary, halves, pair, summarize};

pub(super) const MAX_EVENTS: usize = 32;

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new(
        "windowFunnel",
        (2, MAX_EVENTS + 1),
        "The length of the longest chain of the conditions, in order, within a span of time.",
        funnel,
    )
    .parameters(1, Aggregate::MANY),
    Aggregate::new(
        "retention",
        (2, MAX_EVENTS),
        "For each condition, whether it and the first were met.",
        retention,
    ),
];

/// For each row, a bit for each condition that holds.
fn condition_bits(conditions: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut bits = vec![0; conditions[0].len()];
    for (index, condition) in conditions.iter().enumerate() {
        let flags = converted::<u8>(condition)?;
        bits.iter_mut().zip(&flags).for_each(|(bits, &flag)| *bits |= u64::from(flag != 0) << index);
    }
    Ok(bits)
}

fn retention(call: &Signature) -> Result<Bound> {
    let count = call.types.len();
    (0..count).try_for_each(|index| call.expect_condition(index).map(drop))?;
    Ok(summarize(
        DataType::array(DataType::UInt8),
        ConditionMask(0),
        |conditions| Ok(condition_bits(conditions)?.into()),
        move |&mut ConditionMask(bits), flags| {
            flags.extend((0..count).map(|index| (bits & bits >> index & 1) as u8))
        },
        move |flags| column::list(column::offsets(vec![count; flags.len() / count])?, numbers(flags)),
    ))
}

#[derive(Clone)]
struct ConditionMask(u64);

impl HeapSize for ConditionMask {
    fn heap_size(&self) -> usize {
        0
    }
}

impl Summary for ConditionMask {
    type Item = u64;
    type Output = u8;

    fn add(&mut self, bits: u64) {
        self.0 |= bits;
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.push(self.0);
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.len() <= 1
    }

    fn merge(&mut self, words: &[u64]) {
        words.iter().for_each(|&bits| self.add(bits));
    }
}

#[derive(Clone, Copy, Default)]
struct Funnel {
    steps: usize,
    window: u64,
    strict_deduplication: bool,
    strict_order: bool,
    strict_increase: bool,
}

/// The arguments must be a time and conditions.
pub(super) fn check_events(call: &Signature) -> Result<()> {
    let is_time = |found: &DataType| {
        found.is_unsigned_integer() || matches!(found, DataType::Date | DataType::DateTime(_))
    };
    call.expect(0, is_time, "an unsigned integer, a Date or a DateTime")?;
    (1..call.types.len()).try_for_each(|index| call.expect_condition(index).map(drop))
}

pub(super) fn read_events(arguments: &[ArrayRef]) -> Result<ScalarBuffer<u128>> {
    let (times, bits) = (converted::<u64>(&arguments[0])?, condition_bits(&arguments[1..])?);
    Ok(times.iter().zip(bits).map(|(&time, bits)| pair(time, bits)).collect())
}

fn funnel(call: &Signature) -> Result<Bound> {
    check_events(call)?;
    let Some(window) = call.parameters[0].as_u64() else {
        bail!(BadArguments, "The window of {} must be an unsigned integer", call.name);
    };
    let mut funnel = Funnel { steps: call.types.len() - 1, window, ..Funnel::default() };
    for mode in &call.parameters[1..] {
        match mode.as_str() {
            Some("strict_deduplication") => funnel.strict_deduplication = true,
            Some("strict_order") => funnel.strict_order = true,
            Some("strict_increase") => funnel.strict_increase = true,
            Some("strict_once" | "allow_reentry") => {
                return Err(Error::unsupported(format!("Funnel mode {mode}")));
            }
            _ => bail!(BadArguments, "Aggregate function {} has no mode {mode}", call.name),
        }
    }
    Ok(summarize(
        DataType::UInt8,
        Events { events: Vec::new(), keeps_others: funnel.strict_order },
        read_events,
        move |seen, levels| {
            seen.events.sort_unstable();
            levels.push(funnel.level(&seen.events) as u8);
        },
        |levels| Ok(numbers(levels)),
    ))
}

impl Funnel {
    fn level(self, events: &[[u64; 2]]) -> usize {
        // For each step that was reached, when its chain began and when it got there.
        let mut reached: Vec<(u64, u64)> = Vec::new();
        for &[time, step] in events {
            let step = step as usize;
            let chain = match step {
                0 if reached.is_empty() => continue,
                0 => break,
                1 => (time, time),
                _ if self.strict_deduplication && step <= reached.len() => break,
                _ => match reached.get(step - 2) {
                    None if self.strict_order && !reached.is_empty() => break,
                    Some(&(start, last))
                        if time <= start.wrapping_add(self.window)
                            && (!self.strict_increase || last < time) =>
                    {
                        (start, time)
                    }
                    _ => continue,
                },
            };
            match reached.get_mut(step - 1) {
                Some(earlier) => *earlier = chain,
                None => reached.push(chain),
            }
            if reached.len() == self.steps {
                break;
            }
        }
        reached.len()
    }
}

#[derive(Clone)]
struct Events {
    /// A time and a step, counted from 1. Step 0 is a row that meets no condition.
    events: Vec<[u64; 2]>,
    keeps_others: bool,
}

impl HeapSize for Events {
    fn heap_size(&self) -> usize {
        self.events.heap_size()
    }
}

impl Summary for Events {
    type Item = u128;
    type Output = u8;

    fn add(&mut self, row: u128) {
        let [time, mut bits] = halves(row);
        if bits == 0 && self.keeps_others {
            self.events.push([time, 0]);
        }
        while bits != 0 {
            self.events.push([time, u64::from(bits.trailing_zeros()) + 1]);
            bits &= bits - 1;
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.extend(self.events.as_flattened());
    }

    fn accepts(&self, words: &[u64]) -> bool {
        let (events, rest) = words.as_chunks();
        rest.is_empty() && events.iter().all(|&[_, step]| step <= MAX_EVENTS as u64)
    }

    fn merge(&mut self, words: &[u64]) {
        self.events.extend(words.as_chunks::<2>().0);
    }
}
