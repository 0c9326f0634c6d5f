//! Numbers distinct keys from 0, in the order in which they first come.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray};
use foldhash::fast::RandomState;
use hashbrown::{HashMap, HashTable};
use hothouse_core::Result;

use crate::columns::{RowKeys, converted};

pub const NOT_FOUND: u32 = u32::MAX;

pub enum KeyIndex {
    /// Integers that are small enough to be positions.
    Flat(Vec<u32>),
    Integers(HashMap<u64, u32, RandomState>),
    Bytes(ByteKeys),
}

pub struct ByteKeys {
    numbers: HashTable<u32>,
    hasher: RandomState,
    bytes: Vec<u8>,
    offsets: Vec<usize>,
}

impl KeyIndex {
    /// Also gives the number of each row's key, or [`NOT_FOUND`] if it has a NULL.
    pub fn new(keys: &[ArrayRef]) -> Result<(Self, Vec<u32>)> {
        let is_valid = |row: usize| keys.iter().all(|column| column.is_valid(row));
        let mut count = 0;
        let mut number_of = |known: &mut u32| {
            if *known == NOT_FOUND {
                *known = count;
                count += 1;
            }
            *known
        };
        if keys.len() > 1 || !keys[0].data_type().is_integer() {
            let numbers = HashTable::with_capacity(keys[0].len());
            let mut index =
                ByteKeys { numbers, hasher: RandomState::default(), bytes: Vec::new(), offsets: vec![0] };
            let numbers = map_bytes(keys, |row, key| if is_valid(row) { index.add(key) } else { NOT_FOUND })?;
            index.bytes.shrink_to_fit();
            index.offsets.shrink_to_fit();
            return Ok((Self::Bytes(index), numbers));
        }
        let integers = converted::<u64>(&keys[0])?;
        let rows = integers.iter().enumerate().map(|(row, key)| is_valid(row).then_some(*key));
        let greatest = rows.clone().flatten().max().unwrap_or_default();
        Ok(if greatest < 4 * integers.len() as u64 + (1 << 16) {
            let mut index = vec![NOT_FOUND; greatest as usize + 1];
            let numbers = rows.map(|key| key.map_or(NOT_FOUND, |key| number_of(&mut index[key as usize])));
            let numbers = numbers.collect();
            (Self::Flat(index), numbers)
        } else {
            let mut index = HashMap::with_capacity_and_hasher(integers.len(), RandomState::default());
            let numbers =
                rows.map(|key| key.map_or(NOT_FOUND, |key| number_of(index.entry(key).or_insert(NOT_FOUND))));
            let numbers = numbers.collect();
            (Self::Integers(index), numbers)
        })
    }

    /// The number of each key, or [`NOT_FOUND`]. A NULL gives anything.
    pub fn find(&self, keys: &[ArrayRef]) -> Result<Vec<u32>> {
        let or_not_found = |number: Option<&u32>| number.copied().unwrap_or(NOT_FOUND);
        let integers = || converted::<u64>(&keys[0]);
        Ok(match self {
            Self::Flat(index) => {
                integers()?.iter().map(|key| or_not_found(index.get(*key as usize))).collect()
            }
            Self::Integers(index) => integers()?.iter().map(|key| or_not_found(index.get(key))).collect(),
            Self::Bytes(index) => map_bytes(keys, |_, key| or_not_found(index.find(key)))?,
        })
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Flat(index) => size_of_val(&index[..]),
            Self::Integers(index) => index.allocation_size(),
            Self::Bytes(index) => {
                index.numbers.allocation_size() + index.bytes.len() + size_of_val(&index.offsets[..])
            }
        }
    }
}

impl ByteKeys {
    fn find(&self, key: &[u8]) -> Option<&u32> {
        let is_it = |number: &u32| key_at(&self.bytes, &self.offsets, *number) == key;
        self.numbers.find(self.hasher.hash_one(key), is_it)
    }

    fn add(&mut self, key: &[u8]) -> u32 {
        if let Some(number) = self.find(key) {
            return *number;
        }
        let number = self.numbers.len() as u32;
        self.bytes.extend_from_slice(key);
        self.offsets.push(self.bytes.len());
        let hash = |number: &u32| self.hasher.hash_one(key_at(&self.bytes, &self.offsets, *number));
        self.numbers.insert_unique(hash(&number), number, hash);
        number
    }
}

fn key_at<'a>(bytes: &'a [u8], offsets: &[usize], number: u32) -> &'a [u8] {
    &bytes[offsets[number as usize]..offsets[number as usize + 1]]
}

/// Calls `number` with each row and the bytes that stand for its key.
fn map_bytes(keys: &[ArrayRef], mut number: impl FnMut(usize, &[u8]) -> u32) -> Result<Vec<u32>> {
    let rows = 0..keys[0].len();
    if let (1, Some(strings)) = (keys.len(), keys[0].as_binary_view_opt()) {
        return Ok(rows.map(|row| number(row, strings.value(row))).collect());
    }
    let keys = RowKeys::new(keys)?;
    Ok(rows.map(|row| number(row, keys.get(row))).collect())
}
