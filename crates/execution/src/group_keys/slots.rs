//! An open-addressing table from hashes to codes. Its owner keeps the keys, and compares them.

use std::hint::select_unpredictable;

use hothouse_core::{Result, bail};
use hothouse_functions::columns::cpu::prefetch;

/// The number of rows whose slots are prefetched together, before any is probed.
pub const CHUNK: usize = 256;
const FIRST_SLOTS: usize = 1 << 10;
/// Up to this many slots fit a core's cache. Such a table is kept sparse, since every collision is a
/// mispredicted branch.
const CACHED_SLOTS: usize = 1 << 15;

/// A slot holds a hash in its upper half and the code plus one in its lower. Zero is empty.
pub struct Slots {
    slots: Vec<u64>,
    used: usize,
}

impl Default for Slots {
    fn default() -> Self {
        Self { slots: vec![0; FIRST_SLOTS], used: 0 }
    }
}

impl Slots {
    pub fn bytes(&self) -> usize {
        self.slots.capacity() * size_of::<u64>()
    }

    /// Grows the table to fit a chunk of new keys, and prefetches the slots that they will probe.
    #[inline]
    pub fn prepare(&mut self, hashes: &[u32]) -> Result<()> {
        let sparseness = if self.slots.len() < CACHED_SLOTS { 8 } else { 2 };
        if self.used * sparseness + hashes.len() > self.slots.len() {
            self.grow()?;
        }
        if self.is_large() {
            let mask = self.slots.len() - 1;
            hashes.iter().for_each(|&hash| prefetch(&self.slots[hash as usize & mask]));
        }
        Ok(())
    }

    pub fn is_large(&self) -> bool {
        self.slots.len() > CACHED_SLOTS
    }

    /// The key that a probe will most likely compare with, so that it can be prefetched too.
    #[inline(always)]
    pub fn likely<'a, T>(&self, hash: u32, keys: &'a [T]) -> Option<&'a T> {
        keys.get(self.likely_code(hash))
    }

    #[inline(always)]
    pub fn likely_code(&self, hash: u32) -> usize {
        let slot = self.slots[hash as usize & (self.slots.len() - 1)];
        select_unpredictable(
            (slot >> 32) as u32 == hash && slot != 0,
            (slot as u32 as usize).wrapping_sub(1),
            0,
        )
    }

    /// The code that `is_key` accepts among those with this hash. Otherwise stores `new` and gives `None`.
    #[inline(always)]
    pub fn find_or_insert(&mut self, hash: u32, new: usize, is_key: impl Fn(usize) -> bool) -> Option<usize> {
        let mask = self.slots.len() - 1;
        let mut position = hash as usize;
        loop {
            let slot = &mut self.slots[position & mask];
            let code = (*slot as u32 as usize).wrapping_sub(1);
            if *slot == 0 {
                *slot = u64::from(hash) << 32 | (new as u64 + 1);
                self.used += 1;
                return None;
            }
            if (*slot >> 32) as u32 == hash && is_key(code) {
                return Some(code);
            }
            position += 1;
        }
    }

    #[cold]
    fn grow(&mut self) -> Result<()> {
        if self.used >= 1 << 30 {
            bail!(TooManyRows, "One table of an aggregation holds more than {} keys", self.used);
        }
        let size = self.slots.len() * if self.slots.len() < CACHED_SLOTS { 4 } else { 2 };
        for slot in std::mem::replace(&mut self.slots, vec![0; size]).into_iter().filter(|&slot| slot != 0) {
            let mut position = (slot >> 32) as usize;
            while self.slots[position & (size - 1)] != 0 {
                position += 1;
            }
            self.slots[position & (size - 1)] = slot;
        }
        Ok(())
    }
}

/// Multiplies and folds, so that every input bit reaches the low bits, which choose the slot.
#[inline(always)]
pub fn mix(first: u64, second: u64) -> u32 {
    let product = u128::from(first ^ 0x243f_6a88_85a3_08d3) * u128::from(second ^ 0x9e37_79b9_7f4a_7c15);
    let folded = (product >> 64) as u64 ^ product as u64;
    (folded >> 32) as u32 ^ folded as u32
}
