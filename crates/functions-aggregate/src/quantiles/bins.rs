//! The weight of the values in each bin of a fixed scale, so that the order of the rows does not matter.

use foldhash::HashMap;
use hothouse_functions::aggregate::Layout;
use hothouse_functions::aggregate::states::HeapSize;

use super::Distribution;
use crate::summary::{Summary, halves};

/// Numbers its bins in the order of their values.
#[derive(Clone, Copy)]
pub(super) enum Scale {
    /// The high 16 bits of a `Float32`.
    BFloat16,
    /// DDSketch: each bin is wider than the last by one factor.
    Logarithmic { accuracy: f64, bins_per_e: f64 },
}

/// The logarithmic bin of zero. Those of 1 and -1 are [`ONE`] above and below it.
const ZERO: i64 = 1 << 31;
const ONE: i64 = 1 << 30;

impl Scale {
    pub fn logarithmic(accuracy: f64) -> Self {
        Self::Logarithmic { accuracy, bins_per_e: 1.0 / ((1.0 + accuracy) / (1.0 - accuracy)).ln() }
    }

    #[inline]
    fn bin(self, value: f64) -> u32 {
        match self {
            Self::BFloat16 => {
                let bits = (value as f32).to_bits();
                (if value.is_sign_negative() { !bits } else { bits | 1 << 31 }) >> 16
            }
            Self::Logarithmic { .. } if !value.is_normal() => ZERO as u32,
            Self::Logarithmic { bins_per_e, .. } => {
                (ZERO + value.signum() as i64 * (ONE + (value.abs().ln() * bins_per_e) as i64)) as u32
            }
        }
    }

    fn value(self, bin: u32) -> f64 {
        match self {
            Self::BFloat16 => {
                f32::from_bits((if bin & 0x8000 == 0 { !bin } else { bin ^ 0x8000 }) << 16).into()
            }
            Self::Logarithmic { accuracy, bins_per_e } => match i64::from(bin) - ZERO {
                0 => 0.0,
                offset => {
                    offset.signum() as f64
                        * ((offset.abs() - ONE) as f64 / bins_per_e).exp()
                        * (1.0 + accuracy)
                }
            },
        }
    }
}

#[derive(Clone)]
pub(super) struct Bins {
    weights: HashMap<u32, u64>,
    scale: Scale,
}

impl Bins {
    pub fn new(scale: Scale) -> Self {
        Self { weights: HashMap::default(), scale }
    }

    #[inline]
    fn count(&mut self, bin: u32, weight: u64) {
        let total = self.weights.entry(bin).or_default();
        *total = total.wrapping_add(weight);
    }

    fn sorted(&self) -> Vec<(u32, u64)> {
        let mut bins = Vec::from_iter(self.weights.iter().map(|(&bin, &weight)| (bin, weight)));
        bins.sort_unstable();
        bins
    }
}

impl Distribution for Bins {
    fn quantile(&mut self, level: f64) -> f64 {
        let bins = self.sorted();
        let total: f64 = bins.iter().map(|&(_, weight)| weight as f64).sum();
        let wanted = match self.scale {
            Scale::BFloat16 => (total * level).ceil(),
            Scale::Logarithmic { .. } => ((total - 1.0) * level).floor() + 1.0,
        };
        let mut running = 0.0;
        let found = bins.iter().find(|&&(_, weight)| {
            running += weight as f64;
            running >= wanted
        });
        found.or(bins.last()).map_or(f64::NAN, |&(bin, _)| self.scale.value(bin))
    }
}

impl HeapSize for Bins {
    #[inline]
    fn heap_size(&self) -> usize {
        self.weights.capacity() * size_of::<(u32, u64)>()
    }
}

impl Summary for Bins {
    type Item = u128;
    type Output = f64;

    #[inline]
    fn add(&mut self, item: u128) {
        let [value, weight] = halves(item);
        if !f64::from_bits(value).is_nan() {
            self.count(self.scale.bin(f64::from_bits(value)), weight);
        }
    }

    /// Each bin as its distance from the one before, and its weight.
    fn save(&self, words: &mut Vec<u64>) {
        let mut previous = 0;
        for (bin, weight) in self.sorted() {
            words.extend([u64::from(bin - std::mem::replace(&mut previous, bin)), weight]);
        }
    }

    fn layout() -> Layout {
        Layout::list(Layout::Varint)
    }

    fn accepts(&self, words: &[u64]) -> bool {
        let last = words.iter().step_by(2).fold(0, |bin: u64, &distance| bin.saturating_add(distance));
        let max = if let Scale::BFloat16 = self.scale { u16::MAX.into() } else { u64::from(u32::MAX) };
        words.len().is_multiple_of(2) && last <= max
    }

    fn merge(&mut self, words: &[u64]) {
        let mut bin = 0;
        for &[distance, weight] in words.as_chunks().0 {
            bin += distance as u32;
            self.count(bin, weight);
        }
    }
}
