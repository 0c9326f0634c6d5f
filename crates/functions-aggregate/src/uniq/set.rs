//! A set of integers in one flat table. It takes one cache miss for an insert, where a general hash
//! set takes two, and it can say ahead of time where that miss will be.

use arrow::datatypes::ArrowNativeType;
use hothouse_functions::aggregate::Layout;
use hothouse_functions::aggregate::states::HeapSize;
use hothouse_functions::columns::cpu::{each_nonzero, prefetch};

use crate::summary::{Summary, halves, pair};

pub(super) trait SetKey: ArrowNativeType + Eq {
    /// The value, or for a wide one a digest of it.
    fn folded(self) -> u64;

    fn write(self, words: &mut Vec<u64>);

    fn read(words: &[u64]) -> impl ExactSizeIterator<Item = Self>;
}

impl SetKey for u32 {
    #[inline]
    fn folded(self) -> u64 {
        self.into()
    }

    fn write(self, words: &mut Vec<u64>) {
        words.push(self.into());
    }

    fn read(words: &[u64]) -> impl ExactSizeIterator<Item = Self> {
        words.iter().map(|&word| word as Self)
    }
}

impl SetKey for u64 {
    #[inline]
    fn folded(self) -> u64 {
        self
    }

    fn write(self, words: &mut Vec<u64>) {
        words.push(self);
    }

    fn read(words: &[u64]) -> impl ExactSizeIterator<Item = Self> {
        words.iter().copied()
    }
}

impl SetKey for u128 {
    #[inline]
    fn folded(self) -> u64 {
        let [high, low] = halves(self);
        high.rotate_left(32) ^ low
    }

    fn write(self, words: &mut Vec<u64>) {
        words.extend(halves(self).into_iter().rev());
    }

    fn read(words: &[u64]) -> impl ExactSizeIterator<Item = Self> {
        words.as_chunks::<2>().0.iter().map(|&[low, high]| pair(high, low))
    }
}

/// Probes linearly, and is at most half full. A slot that holds zero is free.
#[derive(Clone, Default)]
pub(super) struct IntHashSet<T> {
    slots: Box<[T]>,
    filled: usize,
    has_zero: bool,
}

impl<T: SetKey> IntHashSet<T> {
    pub fn len(&self) -> usize {
        self.filled + usize::from(self.has_zero)
    }

    #[inline]
    pub fn each(&self, mut visit: impl FnMut(T)) {
        each_nonzero(&self.slots, &mut visit);
        self.has_zero.then(T::default).into_iter().for_each(visit);
    }

    /// Slots are in the order of the hashes, so that growing and merging walk through memory once.
    #[inline]
    fn home(&self, value: T) -> usize {
        let product = u128::from(value.folded()) * 0x9E37_79B9_7F4A_7C15;
        let hash = ((product >> 64) as u64 ^ product as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        ((u128::from(hash) * self.slots.len() as u128) >> 64) as usize
    }

    #[inline]
    pub fn insert(&mut self, value: T) {
        if self.filled * 2 >= self.slots.len() {
            self.reserve(1);
        }
        self.place(value);
    }

    #[inline]
    fn place(&mut self, value: T) {
        if value == T::default() {
            self.has_zero = true;
            return;
        }
        let mut index = self.home(value);
        loop {
            let slot = &mut self.slots[index];
            if *slot == value {
                return;
            }
            if *slot == T::default() {
                *slot = value;
                self.filled += 1;
                return;
            }
            index = (index + 1) & (self.slots.len() - 1);
        }
    }

    /// Grows the table first: values in hash order would crowd one end of a smaller table.
    pub fn extend(&mut self, values: impl ExactSizeIterator<Item = T>) {
        if (self.filled + values.len()) * 4 > self.slots.len() * 3 {
            self.reserve(values.len());
        }
        values.for_each(|value| self.place(value));
    }

    #[cold]
    fn reserve(&mut self, more: usize) {
        self.rebuild(((self.filled + more) * 2).next_power_of_two().max(4), |_| true);
    }

    pub fn retain(&mut self, keep: impl Fn(T) -> bool) {
        self.rebuild(self.slots.len(), keep);
    }

    fn rebuild(&mut self, slots: usize, keep: impl Fn(T) -> bool) {
        let old =
            std::mem::replace(self, Self { slots: vec![T::default(); slots].into(), ..Self::default() });
        old.each(|value| {
            if keep(value) {
                self.place(value);
            }
        });
    }
}

impl<T> HeapSize for IntHashSet<T> {
    #[inline]
    fn heap_size(&self) -> usize {
        size_of_val(&*self.slots)
    }
}

impl<T: SetKey> Summary for IntHashSet<T> {
    type Item = T;
    type Output = u64;

    const IS_SET: bool = true;

    #[inline]
    fn add(&mut self, value: T) {
        self.insert(value);
    }

    #[inline]
    fn knows(&self, value: T) -> bool {
        (self.slots.get(self.home(value)) == Some(&value)) & ((value != T::default()) | self.has_zero)
    }

    fn save(&self, words: &mut Vec<u64>) {
        words.reserve(self.len());
        self.each(|value| value.write(words));
    }

    fn saved_words(&self) -> usize {
        self.len() * size_of::<T>().div_ceil(size_of::<u64>())
    }

    fn layout() -> Layout {
        Layout::Words { bytes: size_of::<T>(), is_signed: false }
    }

    fn accepts(&self, _: &[u64]) -> bool {
        true
    }

    fn merge(&mut self, words: &[u64]) {
        self.extend(T::read(words));
    }

    #[inline]
    fn growth(&self, items: usize) -> usize {
        let slots = (self.filled + items) * 2;
        if slots > self.slots.len() { slots.next_power_of_two() * size_of::<T>() } else { 0 }
    }

    #[inline]
    fn touch(&self, value: T) {
        self.slots.get(self.home(value)).into_iter().for_each(prefetch);
    }
}
