//! Hashes any number of values of any types, from a hash of bytes and a way to combine two hashes.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Result};
use hothouse_functions::columns::{converted, stored_as};
use hothouse_functions::hash::mix;
use hothouse_functions::{Call, Kernel, TypedExpr};

use super::RawBytes;

const HASH_OF_NOTHING: u64 = 0xE28D_BDE7_FE22_E41C;
const HASH_OF_NULL: u64 = 0xC58A_D2DA_03D9_A871;

#[inline]
pub(super) fn int_hash32(word: u64) -> u64 {
    mix::wang(word, 0x75D9_543D_E018_BF45).into()
}

#[inline]
pub(super) fn int_hash64(word: u64) -> u64 {
    mix::murmur(word ^ 0x4CF2_D2BA_AE6D_A887)
}

#[derive(Clone, Copy)]
pub(super) struct Algorithm {
    pub bytes: fn(&[u8]) -> u64,
    pub combine: fn(u64, u64) -> u64,
    /// Takes the place of `bytes` for plain numbers.
    pub words: Option<fn(u64) -> u64>,
    /// Whether hashes have 32 bits.
    pub is_narrow: bool,
}

pub(super) fn hash_arguments(call: &Call, algorithm: Algorithm) -> Result<TypedExpr> {
    let (types, result) =
        (call.types(), if algorithm.is_narrow { DataType::UInt32 } else { DataType::UInt64 });
    let kernel = Kernel::new(result.clone(), move |input| {
        let columns = (0..types.len()).map(|index| input.array(index)).collect::<Result<Vec<_>>>()?;
        stored_as(algorithm.fold_all(None, &columns, &types, input.rows())?, &result)
    });
    call.apply(kernel, call.arguments.clone())
}

impl Algorithm {
    pub fn new(bytes: fn(&[u8]) -> u64, combine: fn(u64, u64) -> u64) -> Self {
        Self { bytes, combine, words: None, is_narrow: false }
    }

    pub fn narrow(bytes: fn(&[u8]) -> u64) -> Self {
        Self { is_narrow: true, ..Self::new(bytes, |left, right| int_hash32(left) ^ right) }
    }

    fn fold_all(
        self,
        mut hashes: Option<Vec<u64>>,
        columns: &[ArrayRef],
        types: &[DataType],
        rows: usize,
    ) -> Result<Vec<u64>> {
        for (column, data_type) in columns.iter().zip(types) {
            hashes = Some(self.fold(hashes, column, data_type)?);
        }
        Ok(hashes.unwrap_or_else(|| vec![self.cut(HASH_OF_NOTHING); rows]))
    }

    /// Adds a column to the hashes of those before it, if there are any.
    fn fold(self, before: Option<Vec<u64>>, column: &ArrayRef, data_type: &DataType) -> Result<Vec<u64>> {
        let rows = column.len();
        match data_type {
            DataType::Nullable(inner) => {
                let of_nulls = self.joined(before.clone(), vec![self.cut(HASH_OF_NULL); rows]);
                let mut hashes = self.fold(before, column, inner)?;
                let nulls = column.logical_nulls().map(|nulls| !nulls.inner());
                nulls
                    .iter()
                    .flat_map(|nulls| nulls.set_indices())
                    .for_each(|row| hashes[row] = of_nulls[row]);
                Ok(hashes)
            }
            DataType::Nothing => Ok(vec![0; rows]),
            DataType::Tuple(tuple) if tuple.elements.is_empty() => {
                Ok(self.joined(before, vec![self.cut(HASH_OF_NOTHING); rows]))
            }
            DataType::Tuple(tuple) => {
                self.fold_all(before, column.as_struct().columns(), &tuple.elements, rows)
            }
            _ => match data_type.element() {
                Some(element) => self.fold_arrays(before, column, &element),
                None => Ok(self.joined(before, self.scalars(column, data_type)?)),
            },
        }
    }

    fn fold_arrays(
        self,
        before: Option<Vec<u64>>,
        column: &ArrayRef,
        element: &DataType,
    ) -> Result<Vec<u64>> {
        let (offsets, elements) = (column.as_list::<i32>().offsets(), column.as_list::<i32>().values());
        let of_elements = self.fold(None, elements, element)?;
        let of_length = if self.is_narrow { int_hash32 } else { int_hash64 };
        let mut hashes =
            self.joined(before, offsets.lengths().map(|length| of_length(length as u64)).collect());
        for (hash, ends) in hashes.iter_mut().zip(offsets.windows(2)) {
            *hash = of_elements[ends[0] as usize..ends[1] as usize].iter().copied().fold(*hash, self.combine);
        }
        Ok(hashes)
    }

    fn scalars(self, column: &ArrayRef, data_type: &DataType) -> Result<Vec<u64>> {
        let (bytes, rows) = (RawBytes::new(column, data_type)?, 0..column.len());
        let is_plain = column.data_type().is_numeric()
            && !matches!(
                data_type,
                DataType::Decimal { .. } | DataType::DateTime64 { .. } | DataType::Interval(_)
            );
        Ok(match self.words.filter(|_| is_plain) {
            Some(hash) if column.data_type().is_unsigned_integer() => {
                converted::<u64>(column)?.iter().map(|&word| hash(word)).collect()
            }
            Some(hash) => rows
                .map(|row| hash(bytes.get(row).iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))))
                .collect(),
            // ClickHouse holds a UUID as two little-endian halves.
            None if *data_type == DataType::Uuid => rows
                .map(|row| (self.bytes)(&std::array::from_fn::<_, 16, _>(|at| bytes.get(row)[at ^ 7])))
                .collect(),
            None => rows.map(|row| (self.bytes)(bytes.get(row))).collect(),
        })
    }

    fn joined(self, before: Option<Vec<u64>>, mut hashes: Vec<u64>) -> Vec<u64> {
        hashes
            .iter_mut()
            .zip(before.iter().flatten())
            .for_each(|(hash, &before)| *hash = (self.combine)(before, *hash));
        hashes
    }

    fn cut(self, hash: u64) -> u64 {
        if self.is_narrow { hash & u64::from(u32::MAX) } else { hash }
    }
}
