//! Dictionaries of values that fit in a `u64`.

use arrow::array::{Array, ArrayData, ArrayRef, BooleanBufferBuilder, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use hothouse_core::Result;
use hothouse_functions::columns::cpu::{prefetch, vectorised};

use super::Dictionary;
use super::slots::{CHUNK, Chunk, Slots, mix};

/// Small values are looked up in a plain array, which may have this many entries for each key.
const DIRECT_PER_KEY: usize = 8;
const MIN_DIRECT: usize = 1 << 12;
const MAX_DIRECT: usize = 1 << 20;

#[derive(Default)]
struct U64HashTable {
    values: Vec<u64>,
    slots: Slots,
    /// A shortcut to `slots` for small values: the code plus one, or zero if not known yet.
    direct: Vec<u32>,
    null_code: Option<usize>,
}

struct Words<'a, T> {
    rows: &'a [T],
    known: &'a mut Vec<u64>,
    null_code: Option<usize>,
}

impl<T: Copy + Into<u64>> Chunk for Words<'_, T> {
    #[inline(always)]
    fn hash(&self, row: usize) -> u32 {
        mix(self.rows[row].into(), 0)
    }

    #[inline(always)]
    fn are_equal(&self, row: usize, other: usize) -> bool {
        self.rows[row].into() == self.rows[other].into()
    }

    #[inline(always)]
    fn has_code(&self, row: usize, code: usize) -> bool {
        self.known.get(code).is_some_and(|known| *known == self.rows[row].into())
            & (Some(code) != self.null_code)
    }

    #[inline(always)]
    fn prefetch(&self, code: usize) {
        self.known.get(code).into_iter().for_each(prefetch);
    }

    #[inline(always)]
    fn next_code(&self) -> usize {
        self.known.len()
    }

    #[inline(always)]
    fn push(&mut self, row: usize) {
        self.known.push(self.rows[row].into());
    }
}

impl U64HashTable {
    pub fn intern<T: Copy + Into<u64>>(&mut self, values: &[T], codes: &mut Vec<usize>) -> Result<()> {
        codes.resize(values.len(), 0);
        for (values, codes) in values.chunks(CHUNK).zip(codes.chunks_mut(CHUNK)) {
            let first = values[0].into();
            let (differing, all) = vectorised(
                #[inline(always)]
                || {
                    let (mut differing, mut all) = (0, 0);
                    for &value in values {
                        (differing, all) = (differing | (value.into() ^ first), all | value.into());
                    }
                    (differing, all)
                },
            );
            if differing == 0 {
                // Sorted keys, such as time buckets, come in long runs.
                self.intern_hashed(&[first], &mut codes[..1])?;
                codes.fill(codes[0]);
            } else if all < (self.len() * DIRECT_PER_KEY).clamp(MIN_DIRECT, MAX_DIRECT) as u64 {
                self.intern_small(values, codes, all as usize)?;
            } else {
                self.intern_hashed(values, codes)?;
            }
        }
        Ok(())
    }

    fn intern_small<T: Copy + Into<u64>>(
        &mut self,
        values: &[T],
        codes: &mut [usize],
        greatest: usize,
    ) -> Result<()> {
        if self.direct.len() <= greatest {
            self.direct.resize((greatest + 1).next_power_of_two(), 0);
        }
        let (mask, mut has_new) = (self.direct.len() - 1, false);
        let direct = &self.direct[..=mask];
        for (&value, code) in values.iter().zip(&mut *codes) {
            let known = direct[value.into() as usize & mask];
            has_new |= known == 0;
            *code = (known as usize).wrapping_sub(1);
        }
        if has_new {
            let (mut missed, mut new, mut count) = ([0u8; CHUNK], [0u64; CHUNK], 0);
            for (row, (&value, &code)) in values.iter().zip(&*codes).enumerate() {
                (missed[count], new[count]) = (row as u8, value.into());
                count += usize::from(code == usize::MAX);
            }
            let mut new_codes = [0; CHUNK];
            self.intern_hashed(&new[..count], &mut new_codes[..count])?;
            for ((&row, value), code) in missed[..count].iter().zip(new).zip(new_codes) {
                (codes[usize::from(row)], self.direct[value as usize]) = (code, code as u32 + 1);
            }
        }
        Ok(())
    }

    fn intern_hashed<T: Copy + Into<u64>>(&mut self, values: &[T], codes: &mut [usize]) -> Result<()> {
        self.slots
            .intern(&mut Words { rows: values, known: &mut self.values, null_code: self.null_code }, codes)
    }

    /// No lookup will find it.
    fn null_code(&mut self) -> usize {
        *self.null_code.get_or_insert_with(|| {
            self.values.push(0);
            self.values.len() - 1
        })
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn bytes(&self) -> usize {
        self.slots.bytes()
            + self.values.capacity() * size_of::<u64>()
            + self.direct.capacity() * size_of::<u32>()
    }
}

/// Integers, dates and floats, by their bits: as in ClickHouse, NaN is one group and -0 is not 0.
pub struct Numbers {
    data_type: DataType,
    words: U64HashTable,
}

impl Numbers {
    pub fn holds(data_type: &DataType) -> bool {
        data_type.primitive_width().is_some_and(|width| width <= size_of::<u64>())
    }

    pub fn new(data_type: &DataType) -> Self {
        Self { data_type: data_type.clone(), words: U64HashTable::default() }
    }

    fn intern_as<T: ArrowNativeType + Into<u64>>(
        &mut self,
        data: &ArrayData,
        codes: &mut Vec<usize>,
    ) -> Result<()> {
        let values = &data.buffer::<T>(0)[..data.len()];
        let Some(nulls) = data.nulls().filter(|nulls| nulls.null_count() > 0) else {
            return self.words.intern(values, codes);
        };
        let valid: Vec<T> = nulls.valid_indices().map(|row| values[row]).collect();
        if self.words.null_code.is_none() {
            // NULL takes its code in the order of appearance too.
            self.words.intern(&valid[..nulls.iter().take_while(|is_valid| *is_valid).count()], codes)?;
        }
        let (null_code, mut valid_codes) = (self.words.null_code(), Vec::new());
        self.words.intern(&valid, &mut valid_codes)?;
        codes.clear();
        codes.resize(values.len(), null_code);
        nulls.valid_indices().zip(valid_codes).for_each(|(row, code)| codes[row] = code);
        Ok(())
    }
}

impl Dictionary for Numbers {
    fn intern(&mut self, column: &ArrayRef, codes: &mut Vec<usize>) -> Result<()> {
        match self.data_type.primitive_width() {
            Some(1) => self.intern_as::<u8>(&column.to_data(), codes),
            Some(2) => self.intern_as::<u16>(&column.to_data(), codes),
            Some(4) => self.intern_as::<u32>(&column.to_data(), codes),
            _ => self.intern_as::<u64>(&column.to_data(), codes),
        }
    }

    fn expect(&mut self, keys: usize) {
        self.words.slots.expect(keys);
    }

    fn len(&self) -> usize {
        self.words.len()
    }

    fn bytes(&self) -> usize {
        self.words.bytes()
    }

    fn finish(self: Box<Self>) -> Result<ArrayRef> {
        let (count, null_code, words) = (self.words.len(), self.words.null_code, self.words.values);
        let values = match self.data_type.primitive_width() {
            Some(1) => words.iter().map(|&word| word as u8).collect(),
            Some(2) => words.iter().map(|&word| word as u16).collect(),
            Some(4) => words.iter().map(|&word| word as u32).collect(),
            _ => Buffer::from_vec(words),
        };
        let data = ArrayData::builder(self.data_type).len(count).add_buffer(values);
        Ok(make_array(data.nulls(only_null(null_code, count)).build()?))
    }
}

pub fn only_null(position: Option<usize>, count: usize) -> Option<NullBuffer> {
    let (null, mut valid) = (position?, BooleanBufferBuilder::new(count));
    valid.append_n(count, true);
    valid.set_bit(null, false);
    Some(valid.finish().into())
}
