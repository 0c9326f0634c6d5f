//! HyperLogLog, which stays an exact set of hashes while there are few.

use hothouse_functions::aggregate::states::HeapSize;

use super::set::IntHashSet;
use crate::summary::Summary;

#[derive(Clone)]
pub(super) struct HyperLogLog {
    exact: IntHashSet<u64>,
    /// Empty while `exact` is in use.
    registers: Vec<u8>,
    precision: u32,
    hash_bits: u32,
    max_exact: u32,
    corrects_bias: bool,
}

const EXACT: u64 = 0;
const REGISTERS: u64 = 1;

impl HyperLogLog {
    pub fn plain(precision: u32, hash_bits: u32, max_exact: u32) -> Self {
        Self {
            exact: IntHashSet::default(),
            registers: Vec::new(),
            precision,
            hash_bits,
            max_exact,
            corrects_bias: false,
        }
    }

    pub fn corrected(precision: u32, hash_bits: u32, max_exact: u32) -> Self {
        Self { corrects_bias: true, ..Self::plain(precision, hash_bits, max_exact) }
    }

    pub fn estimate(&self) -> u64 {
        if self.registers.is_empty() {
            return self.exact.len() as u64;
        }
        let mut by_rank = [0.0; 65];
        self.registers.iter().for_each(|&rank| by_rank[usize::from(rank)] += 1.0);
        let (size, empty) = (self.registers.len() as f64, by_rank[0]);
        let of_filled = by_rank[1..].iter().rev().fold(0.0, |sum, count| (sum + count) / 2.0);
        let scale = 0.7213 / (1.0 + 1.079 / size) * size * size;
        let (raw, linear) = (scale / (of_filled + empty), size * (size / empty).ln());
        let estimate = match self.corrects_bias {
            false if raw <= 2.5 * size && empty > 0.0 => linear,
            true if linear < LINEAR_COUNTING_LIMIT.min(2.5 * size) => linear,
            true if raw <= 5.0 * size => scale / (of_filled + size * weight_of_empty(empty / size)),
            _ => raw,
        };
        (estimate + 0.5) as u64
    }

    #[cold]
    fn switch_to_registers(&mut self) {
        self.registers = vec![0; 1 << self.precision];
        std::mem::take(&mut self.exact).each(|hash| self.mark(hash));
    }

    #[inline]
    fn mark(&mut self, hash: u64) {
        let rank = (hash >> self.precision).trailing_zeros().min(self.hash_bits - self.precision) + 1;
        let register = &mut self.registers[hash as usize & ((1 << self.precision) - 1)];
        *register = (*register).max(rank as u8);
    }
}

/// Below this count, ClickHouse estimates from the share of empty registers alone.
const LINEAR_COUNTING_LIMIT: f64 = 177_700.0;

/// The series σ of Ertl's estimator, which removes the bias that empty registers cause.
fn weight_of_empty(share: f64) -> f64 {
    (1..32).fold(share, |sum, term| sum + share.powf(2f64.powi(term)) * 2f64.powi(term - 1))
}

impl HeapSize for HyperLogLog {
    #[inline]
    fn heap_size(&self) -> usize {
        self.exact.heap_size() + self.registers.heap_size()
    }
}

impl Summary for HyperLogLog {
    type Item = u64;
    type Output = u64;

    #[inline]
    fn add(&mut self, hash: u64) {
        if !self.registers.is_empty() {
            return self.mark(hash);
        }
        self.exact.insert(hash);
        if self.exact.len() > self.max_exact as usize {
            self.switch_to_registers();
        }
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.push(if self.registers.is_empty() { EXACT } else { REGISTERS });
        self.exact.save(words);
        words.extend(self.registers.as_chunks::<8>().0.iter().map(|&eight| u64::from_le_bytes(eight)));
    }

    fn accepts(&self, words: &[u64]) -> bool {
        match words.split_first() {
            Some((&REGISTERS, registers)) => {
                let ranks = registers.iter().flat_map(|eight| eight.to_le_bytes());
                registers.len() * 8 == 1 << self.precision
                    && u32::from(ranks.fold(0, u8::max)) <= self.hash_bits
            }
            Some((&kind, _)) => kind == EXACT,
            None => true,
        }
    }

    fn merge(&mut self, words: &[u64]) {
        match words.split_first() {
            Some((&REGISTERS, registers)) => {
                if self.registers.is_empty() {
                    self.switch_to_registers();
                }
                let theirs = registers.iter().flat_map(|eight| eight.to_le_bytes());
                self.registers.iter_mut().zip(theirs).for_each(|(ours, theirs)| *ours = theirs.max(*ours));
            }
            Some((_, hashes)) if self.registers.is_empty() => {
                self.exact.merge(hashes);
                if self.exact.len() > self.max_exact as usize {
                    self.switch_to_registers();
                }
            }
            Some((_, hashes)) => hashes.iter().for_each(|&hash| self.mark(hash)),
            None => {}
        }
    }
}
