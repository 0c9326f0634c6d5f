//! A uniform sample of the values, drawn with ClickHouse's random numbers.

use hothouse_functions::aggregate::states::HeapSize;

use super::Distribution;
use crate::summary::Summary;

const SAMPLE_SIZE: usize = 8192;

#[derive(Clone)]
pub(super) struct Reservoir {
    sample: Vec<f64>,
    seen: u64,
    random: u64,
}

impl Default for Reservoir {
    fn default() -> Self {
        Self { sample: Vec::new(), seen: 0, random: 123_456 | 3 }
    }
}

impl Reservoir {
    /// The generator is `pcg32_fast`.
    #[inline]
    fn next_random(&mut self) -> u32 {
        let state = self.random;
        self.random = state.wrapping_mul(6_364_136_223_846_793_005);
        ((state ^ (state >> 22)) >> (22 + (state >> 61))) as u32
    }

    #[inline]
    fn random_below(&mut self, limit: u64) -> u64 {
        match u32::try_from(limit) {
            Ok(limit) => (self.next_random() % limit).into(),
            Err(_) => (u64::from(self.next_random()) << 32 | u64::from(self.next_random())) % limit,
        }
    }
}

impl Distribution for Reservoir {
    fn quantile(&mut self, level: f64) -> f64 {
        let Some(last) = self.sample.len().checked_sub(1) else { return f64::NAN };
        let place = level * last as f64;
        let (_, &mut below, rest) = self.sample.select_nth_unstable_by(place as usize, f64::total_cmp);
        match rest.iter().copied().reduce(f64::min) {
            Some(above) => below * (place.floor() + 1.0 - place) + above * place.fract(),
            None => below,
        }
    }
}

impl HeapSize for Reservoir {
    #[inline]
    fn heap_size(&self) -> usize {
        self.sample.heap_size()
    }
}

impl Summary for Reservoir {
    type Item = f64;
    type Output = f64;

    #[inline]
    fn add(&mut self, value: f64) {
        if value.is_nan() {
            return;
        }
        self.seen = self.seen.saturating_add(1);
        if self.sample.len() < SAMPLE_SIZE {
            return self.sample.push(value);
        }
        let place = self.random_below(self.seen) as usize;
        if let Some(replaced) = self.sample.get_mut(place) {
            *replaced = value;
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.push(self.seen);
        words.extend(self.sample.iter().map(|value| value.to_bits()));
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.split_first().is_none_or(|(&seen, sample)| sample.len() as u64 == seen.min(SAMPLE_SIZE as u64))
    }

    fn merge(&mut self, words: &[u64]) {
        let Some((&seen, sample)) = words.split_first() else { return };
        let theirs = sample.iter().map(|&bits| f64::from_bits(bits));
        if seen <= SAMPLE_SIZE as u64 {
            theirs.for_each(|value| self.add(value));
        } else if self.seen <= SAMPLE_SIZE as u64 {
            self.seen = seen;
            std::mem::replace(&mut self.sample, theirs.collect())
                .into_iter()
                .for_each(|value| self.add(value));
        } else {
            self.seen = self.seen.saturating_add(seen);
            for (place, value) in theirs.enumerate().take(SAMPLE_SIZE) {
                if self.random_below(self.seen) < seen {
                    self.sample[place] = value;
                }
            }
        }
    }
}
