//! The sketch of `uniq`: keeps the hashes that end in N zero bits, and raises N to stay small.

use hothouse_functions::aggregate::Layout;
use hothouse_functions::aggregate::states::HeapSize;

use super::set::{IntHashSet, SetKey};
use crate::summary::Summary;

const MAX_HASHES: usize = 1 << 16;

#[derive(Clone, Default)]
pub(super) struct HashSample {
    hashes: IntHashSet<u32>,
    zero_bits: u32,
}

impl HashSample {
    pub fn estimate(&self) -> u64 {
        let kept = self.hashes.len() as u64;
        if self.zero_bits == 0 {
            return kept;
        }
        // The low bits are noise, so that the estimate does not look rounder than it is.
        let scaled = (kept << self.zero_bits) + u64::from(crc32c(kept) & ((1 << self.zero_bits) - 1));
        // Allows for values whose 32-bit hashes collide.
        let space = f64::from(u32::MAX) + 1.0;
        (space * (space.ln() - (space - scaled as f64).ln())).round() as u64
    }

    fn thin_to(&mut self, zero_bits: u32) {
        self.zero_bits = zero_bits;
        self.hashes.retain(|hash| hash.trailing_zeros() >= zero_bits);
    }

    #[cold]
    fn thin_to_fit(&mut self) {
        while self.hashes.len() > MAX_HASHES {
            self.thin_to(self.zero_bits + 1);
        }
    }
}

fn crc32c(word: u64) -> u32 {
    (0..64).fold(u32::MAX, |crc, bit| {
        (crc >> 1) ^ if (u64::from(crc) ^ (word >> bit)) & 1 == 1 { 0x82F6_3B78 } else { 0 }
    })
}

impl HeapSize for HashSample {
    #[inline]
    fn heap_size(&self) -> usize {
        self.hashes.heap_size()
    }
}

impl Summary for HashSample {
    type Item = u32;
    type Output = u64;

    const IS_SET: bool = true;

    #[inline]
    fn knows(&self, hash: u32) -> bool {
        (hash.trailing_zeros() < self.zero_bits) | self.hashes.knows(hash)
    }

    #[inline]
    fn add(&mut self, hash: u32) {
        if hash.trailing_zeros() >= self.zero_bits {
            self.hashes.insert(hash);
            if self.hashes.len() > MAX_HASHES {
                self.thin_to_fit();
            }
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.push(self.zero_bits.into());
        self.hashes.save(words);
    }

    fn layout() -> Layout {
        Layout::Words { bytes: 4, is_signed: false }
    }

    fn accepts(&self, words: &[u64]) -> bool {
        // No more than `MAX_HASHES` hashes end in so many zeros.
        words.first().is_none_or(|&zero_bits| zero_bits <= u64::from(u32::BITS - MAX_HASHES.ilog2()))
    }

    fn merge(&mut self, words: &[u64]) {
        let Some((&zero_bits, hashes)) = words.split_first() else { return };
        if zero_bits as u32 > self.zero_bits {
            self.thin_to(zero_bits as u32);
        }
        let hashes: Vec<_> =
            u32::read(hashes).filter(|hash| hash.trailing_zeros() >= self.zero_bits).collect();
        self.hashes.extend(hashes.into_iter());
        self.thin_to_fit();
    }
}
