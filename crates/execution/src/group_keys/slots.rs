//! An open-addressing table from hashes to codes. Its owner keeps the keys, and compares them.

use std::hint::select_unpredictable;

use hothouse_core::{Result, bail};
use hothouse_functions::columns::cpu::{each_nonzero, prefetch};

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

/// The rows of a chunk, with keys of fixed size, beside the keys that have codes.
pub trait Chunk {
    fn hash(&self, row: usize) -> u32;

    fn are_equal(&self, row: usize, other: usize) -> bool;

    /// False for a code that no key has.
    fn has_code(&self, row: usize, code: usize) -> bool;

    fn prefetch(&self, code: usize);

    fn next_code(&self) -> usize;

    fn push(&mut self, row: usize);
}

impl Slots {
    /// Sorted keys come in runs, of which only the first rows are looked up.
    #[inline(always)]
    pub fn intern(&mut self, chunk: &mut impl Chunk, codes: &mut [usize]) -> Result<()> {
        const SAMPLE: usize = 16;
        if (1..codes.len().min(SAMPLE)).filter(|row| chunk.are_equal(*row, row - 1)).count() < SAMPLE / 2 {
            return self.intern_rows(chunk, |row| row, codes);
        }
        let (mut firsts, mut count, mut run_codes) = ([0u8; CHUNK], 1, [0; CHUNK]);
        codes[0] = 0;
        for (row, run) in codes.iter_mut().enumerate().skip(1) {
            firsts[count % CHUNK] = row as u8;
            count += usize::from(!chunk.are_equal(row, row - 1));
            *run = count - 1;
        }
        self.intern_rows(chunk, |run| firsts[run % CHUNK].into(), &mut run_codes[..count])?;
        codes.iter_mut().for_each(|code| *code = run_codes[*code % CHUNK]);
        Ok(())
    }

    /// Most keys are in the first slot that they try. Those are found in passes without a branch, whose loads overlap.
    #[inline(always)]
    fn intern_rows(
        &mut self,
        chunk: &mut impl Chunk,
        row_of: impl Fn(usize) -> usize,
        codes: &mut [usize],
    ) -> Result<()> {
        let (mut hashes, mut missed, mut misses) = ([0; CHUNK], [0u8; CHUNK], 0);
        let hashes = &mut hashes[..codes.len()];
        for (index, hash) in hashes.iter_mut().enumerate() {
            *hash = chunk.hash(row_of(index));
        }
        self.prepare(hashes)?;
        for (code, hash) in codes.iter_mut().zip(&*hashes) {
            *code = self.likely_code(*hash);
        }
        if self.is_large() {
            codes.iter().for_each(|code| chunk.prefetch(*code));
        }
        for (index, code) in codes.iter().enumerate() {
            missed[misses % CHUNK] = index as u8;
            misses += usize::from(!chunk.has_code(row_of(index), *code));
        }
        for index in missed[..misses].iter().map(|index| usize::from(*index)) {
            let (row, next) = (row_of(index), chunk.next_code());
            let found = self.find_or_insert(
                hashes[index],
                next,
                #[inline(always)]
                |code| chunk.has_code(row, code),
            );
            codes[index] = found.unwrap_or(next);
            if codes[index] == next {
                chunk.push(row);
            }
        }
        Ok(())
    }

    /// Spares an empty table its growing.
    pub fn expect(&mut self, keys: usize) {
        let size = (keys * 2 + 2 * CHUNK).next_power_of_two();
        if self.used == 0 && size > self.slots.len() {
            self.slots = vec![0; if size < CACHED_SLOTS { (size * 4).min(CACHED_SLOTS) } else { size }];
        }
    }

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

    /// The hash of each of `count` codes. It is 0 for one that has no slot.
    pub fn hashes(&self, count: usize) -> Vec<u32> {
        let mut hashes = vec![0; count];
        each_nonzero(&self.slots, |slot| hashes[slot as u32 as usize - 1] = (slot >> 32) as u32);
        hashes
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
    fn likely_code(&self, hash: u32) -> usize {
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
        let old = std::mem::replace(&mut self.slots, vec![0; size]);
        each_nonzero(&old, |slot| {
            let mut position = (slot >> 32) as usize;
            while self.slots[position & (size - 1)] != 0 {
                position += 1;
            }
            self.slots[position & (size - 1)] = slot;
        });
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
