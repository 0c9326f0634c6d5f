//! Durations in milliseconds: the values while there are few, and then a histogram.

use hothouse_functions::aggregate::Layout;
use hothouse_functions::aggregate::states::HeapSize;
use hothouse_functions::hash::mix;

use super::Distribution;
use crate::summary::{Summary, halves};

const MAX_MILLISECONDS: u16 = 30_000;
/// From here on, a bucket is [`WIDTH`] milliseconds wide.
const FIRST_WIDE: u16 = 1024;
const WIDTH: u16 = 16;
const MAX_VALUES: usize = 5672;
/// A weighted value that would take the count past this starts the histogram.
const MAX_REPEATED: u64 = 31;

const VALUES: u64 = 0;
const HISTOGRAM: u64 = 1;

#[derive(Clone, Default)]
pub(super) struct Timings {
    values: Vec<u16>,
    /// Empty while `values` is in use.
    histogram: Vec<u64>,
}

fn bucket(value: u16) -> usize {
    usize::from(if value < FIRST_WIDE { value } else { FIRST_WIDE + (value - FIRST_WIDE) / WIDTH })
}

/// A wide bucket reports a value near its start, shifted by a hash so that it does not look exact.
fn value_of(index: usize) -> f64 {
    match index.checked_sub(FIRST_WIDE.into()) {
        None => index as f64,
        Some(_) if index == bucket(MAX_MILLISECONDS) => MAX_MILLISECONDS.into(),
        Some(wide) => {
            let shift = f64::from(mix::wang(wide as u64, 0) % u32::from(WIDTH)) - f64::from(WIDTH / 2);
            f64::from(FIRST_WIDE + wide as u16 * WIDTH) + shift
        }
    }
}

impl Timings {
    #[inline]
    fn count(&mut self, value: u16, weight: u64) {
        if self.histogram.is_empty() {
            let max = if weight == 1 { MAX_VALUES as u64 } else { MAX_REPEATED };
            if weight.saturating_add(self.values.len() as u64) <= max {
                return self.values.extend(std::iter::repeat_n(value, weight as usize));
            }
            self.switch_to_histogram();
        }
        let count = &mut self.histogram[bucket(value)];
        *count = count.wrapping_add(weight);
    }

    #[cold]
    fn switch_to_histogram(&mut self) {
        self.histogram = vec![0; bucket(MAX_MILLISECONDS) + 1];
        std::mem::take(&mut self.values).into_iter().for_each(|value| self.histogram[bucket(value)] += 1);
    }
}

impl Distribution for Timings {
    fn quantile(&mut self, level: f64) -> f64 {
        if let Some(last) = self.values.len().checked_sub(1) {
            let rank = ((level * self.values.len() as f64) as usize).min(last);
            return (*self.values.select_nth_unstable(rank).1).into();
        }
        let wanted = (self.histogram.iter().map(|&count| count as f64).sum::<f64>() * level).ceil();
        let mut running = 0.0;
        let found = self.histogram.iter().position(|&count| {
            running += count as f64;
            count > 0 && running >= wanted
        });
        found.map_or(f64::NAN, value_of)
    }
}

impl HeapSize for Timings {
    #[inline]
    fn heap_size(&self) -> usize {
        self.values.heap_size() + self.histogram.heap_size()
    }
}

impl Summary for Timings {
    type Item = u128;
    type Output = f64;

    #[inline]
    fn add(&mut self, item: u128) {
        let [value, weight] = halves(item);
        let value = f64::from_bits(value);
        if (0.0..=i64::MAX as f64).contains(&value) {
            self.count((value as u16).min(MAX_MILLISECONDS), weight);
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.push(if self.histogram.is_empty() { VALUES } else { HISTOGRAM });
        words.extend(self.values.iter().map(|&value| u64::from(value)));
        words.extend(&self.histogram);
    }

    fn layout() -> Layout {
        Layout::list(Layout::Varint)
    }

    fn accepts(&self, words: &[u64]) -> bool {
        match words.split_first() {
            Some((&HISTOGRAM, counts)) => counts.len() == bucket(MAX_MILLISECONDS) + 1,
            Some((&kind, values)) => {
                kind == VALUES && values.iter().all(|&value| value <= MAX_MILLISECONDS.into())
            }
            None => true,
        }
    }

    fn merge(&mut self, words: &[u64]) {
        match words.split_first() {
            Some((&HISTOGRAM, counts)) => {
                if self.histogram.is_empty() {
                    self.switch_to_histogram();
                }
                self.histogram
                    .iter_mut()
                    .zip(counts)
                    .for_each(|(ours, &theirs)| *ours = ours.wrapping_add(theirs));
            }
            Some((_, values)) => values.iter().for_each(|&value| self.count(value as u16, 1)),
            None => {}
        }
    }
}
