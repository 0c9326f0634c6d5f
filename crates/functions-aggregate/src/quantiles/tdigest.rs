//! Dunning's t-digest: clusters of values that are small near the ends of the distribution.

use hothouse_functions::aggregate::states::HeapSize;

use super::Distribution;
use crate::summary::{Summary, halves};

const ACCURACY: f32 = 0.01;
const MAX_UNMERGED: usize = 2048;

#[derive(Clone, Copy)]
struct Centroid {
    mean: f32,
    weight: f32,
}

#[derive(Clone, Default)]
pub(super) struct TDigest {
    centroids: Vec<Centroid>,
    weight: f64,
    unmerged: usize,
    /// For a state that is stored, and then merged by every query.
    saves_compressed: bool,
}

impl TDigest {
    pub fn new(saves_compressed: bool) -> Self {
        Self { saves_compressed, ..Self::default() }
    }

    #[inline]
    fn push(&mut self, centroid: Centroid) {
        self.centroids.push(centroid);
        self.weight += f64::from(centroid.weight);
        self.unmerged += 1;
        if self.unmerged > MAX_UNMERGED {
            self.compress();
        }
    }

    fn compress(&mut self) {
        if std::mem::take(&mut self.unmerged) == 0 {
            return;
        }
        sort_by_mean(&mut self.centroids);
        let total = self.weight;
        let error_at = |weight_below: f64| weight_below / total * (1.0 - weight_below / total);
        let (mut last, mut below) = (0, 0.0);
        let (mut mean, mut weight) = (f64::from(self.centroids[0].mean), f64::from(self.centroids[0].weight));
        for index in 1..self.centroids.len() {
            let next = self.centroids[index];
            let (next_mean, next_weight) = (f64::from(next.mean), f64::from(next.weight));
            let error = error_at(below + weight * 0.5).min(error_at(below + weight + next_weight * 0.5));
            let can_merge = mean == next_mean || (mean.is_finite() && next_mean.is_finite());
            if can_merge && weight + next_weight <= total * f64::from(ACCURACY) * 4.0 * error {
                weight += next_weight;
                if mean != next_mean {
                    mean += next_weight * (next_mean - mean) / weight;
                }
            } else {
                below += f64::from(self.centroids[last].weight);
                (last, mean, weight) = (last + 1, next_mean, next_weight);
            }
            self.centroids[last] = Centroid { mean: mean as f32, weight: weight as f32 };
        }
        self.weight = below + weight;
        self.centroids.truncate(last + 1);
    }
}

/// A stable radix sort, a byte at a time, which is four times as fast as comparing.
fn sort_by_mean(centroids: &mut Vec<Centroid>) {
    if centroids.len() < 256 {
        return centroids.sort_by(|left, right| left.mean.total_cmp(&right.mean));
    }
    let digits = |own: &Centroid| {
        let bits = own.mean.to_bits();
        (bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)).to_le_bytes().map(usize::from)
    };
    let (mut counts, mut spare) = ([[0u32; 256]; 4], centroids.clone());
    for centroid in &*centroids {
        counts.iter_mut().zip(digits(centroid)).for_each(|(counts, digit)| counts[digit] += 1);
    }
    for (place, starts) in counts.iter_mut().enumerate() {
        starts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
        for centroid in &*centroids {
            let start = &mut starts[digits(centroid)[place]];
            spare[*start as usize] = *centroid;
            *start += 1;
        }
        std::mem::swap(centroids, &mut spare);
    }
}

impl Distribution for TDigest {
    fn quantile(&mut self, level: f64) -> f64 {
        self.compress();
        let Some(mut previous) = self.centroids.first().copied() else { return f64::NAN };
        let (wanted, mut below, mut previous_place) = (level * self.weight, 0f32, 0.0);
        // A centroid of one value stands for that value alone, and is not spread towards its neighbours.
        let margin = |centroid: Centroid| if centroid.weight == 1.0 { 0.5 } else { 0.0 };
        for &centroid in &self.centroids {
            let place = f64::from(below) + f64::from(centroid.weight) * 0.5;
            if place >= wanted {
                let (left, right) = (previous_place + margin(previous), place - margin(centroid));
                let share = (wanted - left) / (right - left);
                return f64::from(match wanted {
                    _ if wanted <= left || previous.mean == centroid.mean => previous.mean,
                    _ if wanted >= right => centroid.mean,
                    _ => ((1.0 - share) * f64::from(previous.mean) + share * f64::from(centroid.mean)) as f32,
                });
            }
            below += centroid.weight;
            (previous, previous_place) = (centroid, place);
        }
        previous.mean.into()
    }
}

impl HeapSize for TDigest {
    #[inline]
    fn heap_size(&self) -> usize {
        self.centroids.heap_size()
    }
}

impl Summary for TDigest {
    type Item = u128;
    type Output = f64;

    #[inline]
    fn add(&mut self, item: u128) {
        let [value, weight] = halves(item);
        let mean = f64::from_bits(value) as f32;
        if weight > 0 && !mean.is_nan() {
            self.push(Centroid { mean, weight: weight as f32 });
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        if self.saves_compressed && self.unmerged > 0 {
            let mut compressed = self.clone();
            compressed.compress();
            return compressed.save(words);
        }
        let word = |each: &Centroid| u64::from(each.mean.to_bits()) << 32 | u64::from(each.weight.to_bits());
        words.extend(self.centroids.iter().map(word));
    }

    fn accepts(&self, words: &[u64]) -> bool {
        words.iter().all(|&word| f32::from_bits(word as u32) > 0.0)
    }

    fn merge(&mut self, words: &[u64]) {
        for &word in words {
            self.push(Centroid {
                mean: f32::from_bits((word >> 32) as u32),
                weight: f32::from_bits(word as u32),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_radix_sort_is_a_stable_sort() {
        let centroid = |row: i32| Centroid { mean: (row * row % 701 - 300) as f32 / 7.0, weight: row as f32 };
        let mut sorted: Vec<_> = (0..3000).map(centroid).collect();
        sort_by_mean(&mut sorted);
        assert!(sorted.len() == 3000 && sorted.is_sorted_by_key(|own| (own.mean, own.weight)));
    }
}
