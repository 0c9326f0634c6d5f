//! Hashes any number of values of any types, from a hash of bytes and a way to combine two hashes.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Error, Result, bail};
use hothouse_functions::columns::{Input, converted, fixed_strings, stored_as};
use hothouse_functions::hash::mix;
use hothouse_functions::{Call, Kernel, TypedExpr};

use super::RawBytes;

const HASH_OF_NOTHING: u128 = 0xE28D_BDE7_FE22_E41C;
const HASH_OF_NULL: u128 = 0x5715_F196_CBEA_7A40_C58A_D2DA_03D9_A871;

pub(super) trait HashValue: Copy + From<u64> + Into<u128> {
    fn lower_bits(wide: u128) -> Self;
}

impl HashValue for u64 {
    fn lower_bits(wide: u128) -> Self {
        wide as Self
    }
}

impl HashValue for u128 {
    fn lower_bits(wide: u128) -> Self {
        wide
    }
}

#[inline]
pub(super) fn int_hash32(word: u64) -> u64 {
    mix::wang(word, 0x75D9_543D_E018_BF45).into()
}

#[inline]
pub(super) fn int_hash64(word: u64) -> u64 {
    mix::murmur(word ^ 0x4CF2_D2BA_AE6D_A887)
}

#[derive(Clone, Copy)]
pub(super) struct Algorithm<H = u64> {
    pub bytes: fn(&[u8]) -> H,
    pub combine: fn(H, H) -> H,
    /// Takes the place of `bytes` for plain numbers.
    pub words: Option<fn(u64) -> u64>,
    /// Whether hashes have 32 bits.
    pub is_narrow: bool,
    /// Takes the place of `bytes` and `combine`.
    pub keyed: Option<(Key, Keyed<H>)>,
}

pub(super) type Key = [u64; 2];
pub(super) type Keyed<H> = fn(Key, &[u8]) -> H;

pub(super) fn hash_arguments(call: &Call, algorithm: Algorithm) -> Result<TypedExpr> {
    let (hashed, result) =
        (hashed_arguments(call), if algorithm.is_narrow { DataType::UInt32 } else { DataType::UInt64 });
    let types = Vec::from_iter(hashed.iter().map(|own| own.data_type.clone()));
    let kernel =
        Kernel::new(result.clone(), move |input| stored_as(algorithm.of_input(input, &types)?, &result));
    call.apply(kernel, hashed)
}

/// The first argument.
pub(super) fn key_of(call: &Call) -> Result<Key> {
    if !matches!(call.data_type(0), DataType::Tuple(key) if key.elements == [DataType::UInt64, DataType::UInt64])
    {
        bail!(BadArguments, "The key of function {} must be a tuple of two UInt64", call.name);
    }
    let key = call.arguments[0].whole_value()?.ok_or_else(|| {
        Error::unsupported(format_args!("Function {} with a key that is no constant", call.name))
    })?;
    let word = |index: usize| key.as_items().and_then(|words| words[index].as_u64()).unwrap_or(0);
    Ok([word(0), word(1)])
}

pub(super) fn hash_arguments_wide(call: &Call, algorithm: Algorithm<u128>) -> Result<TypedExpr> {
    const SIZE: usize = size_of::<u128>();
    let hashed = hashed_arguments(call);
    let types = Vec::from_iter(hashed.iter().map(|own| own.data_type.clone()));
    let kernel = Kernel::new(DataType::FixedString(SIZE), move |input| {
        let hashes = algorithm.of_input(input, &types)?;
        fixed_strings(input.rows(), SIZE, |row, out| {
            out.copy_from_slice(&hashes[row].to_le_bytes());
            Ok(())
        })
    });
    call.apply(kernel, hashed)
}

fn hashed_arguments(call: &Call) -> Vec<TypedExpr> {
    call.arguments[usize::from(call.name.ends_with("Keyed"))..].to_vec()
}

impl Algorithm {
    pub fn narrow(bytes: fn(&[u8]) -> u64) -> Self {
        Self { is_narrow: true, ..Self::new(bytes, |left, right| int_hash32(left) ^ right) }
    }
}

impl<H: HashValue> Algorithm<H> {
    pub fn new(bytes: fn(&[u8]) -> H, combine: fn(H, H) -> H) -> Self {
        Self { bytes, combine, words: None, is_narrow: false, keyed: None }
    }

    pub fn with_key(key: Key, hash: Keyed<H>) -> Self {
        Self { keyed: Some((key, hash)), ..Self::new(|_| 0.into(), |left, _| left) }
    }

    #[inline]
    fn of_bytes(self, bytes: &[u8]) -> H {
        self.keyed.map_or_else(|| (self.bytes)(bytes), |(key, hash)| hash(key, bytes))
    }

    #[inline]
    fn of_two(self, left: H, right: H) -> H {
        let Some((key, hash)) = self.keyed else { return (self.combine)(left, right) };
        let (mut bytes, size) = ([0; 2 * size_of::<u128>()], size_of::<H>());
        for (half, own) in bytes.chunks_mut(size).zip([left, right]) {
            half.copy_from_slice(&Into::<u128>::into(own).to_le_bytes()[..size]);
        }
        hash(key, &bytes[..2 * size])
    }

    fn of_input(self, input: &Input, types: &[DataType]) -> Result<Vec<H>> {
        let columns = (0..types.len()).map(|index| input.array(index)).collect::<Result<Vec<_>>>()?;
        self.fold_all(None, &columns, types, input.rows())
    }

    fn fold_all(
        self,
        mut hashes: Option<Vec<H>>,
        columns: &[ArrayRef],
        types: &[DataType],
        rows: usize,
    ) -> Result<Vec<H>> {
        for (column, data_type) in columns.iter().zip(types) {
            hashes = Some(self.fold(hashes, column, data_type)?);
        }
        Ok(hashes.unwrap_or_else(|| vec![self.cut(HASH_OF_NOTHING); rows]))
    }

    /// Adds a column to the hashes of those before it, if there are any.
    fn fold(self, before: Option<Vec<H>>, column: &ArrayRef, data_type: &DataType) -> Result<Vec<H>> {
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
            DataType::Nothing => Ok(vec![0.into(); rows]),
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

    fn fold_arrays(self, before: Option<Vec<H>>, column: &ArrayRef, element: &DataType) -> Result<Vec<H>> {
        let (offsets, elements) = (column.as_list::<i32>().offsets(), column.as_list::<i32>().values());
        let of_elements = self.fold(None, elements, element)?;
        let of_length =
            if self.is_narrow || size_of::<H>() > size_of::<u64>() { int_hash32 } else { int_hash64 };
        let mut hashes =
            self.joined(before, offsets.lengths().map(|length| of_length(length as u64).into()).collect());
        for (hash, ends) in hashes.iter_mut().zip(offsets.windows(2)) {
            *hash = of_elements[ends[0] as usize..ends[1] as usize]
                .iter()
                .copied()
                .fold(*hash, |left, right| self.of_two(left, right));
        }
        Ok(hashes)
    }

    fn scalars(self, column: &ArrayRef, data_type: &DataType) -> Result<Vec<H>> {
        let (bytes, rows) = (RawBytes::new(column, data_type)?, 0..column.len());
        let is_plain = column.data_type().is_numeric()
            && !matches!(
                data_type,
                DataType::Decimal { .. }
                    | DataType::DateTime64 { .. }
                    | DataType::Interval(_)
                    | DataType::BFloat16
                    | DataType::Time
                    | DataType::Time64 { .. }
            );
        Ok(match self.words.filter(|_| is_plain) {
            Some(hash) if column.data_type().is_unsigned_integer() => {
                converted::<u64>(column)?.iter().map(|&word| hash(word).into()).collect()
            }
            Some(hash) => rows
                .map(|row| {
                    hash(bytes.get(row).iter().rfold(0, |word, &byte| word << 8 | u64::from(byte))).into()
                })
                .collect(),
            // ClickHouse holds a UUID as two little-endian halves.
            None if *data_type == DataType::Uuid => rows
                .map(|row| self.of_bytes(&std::array::from_fn::<_, 16, _>(|at| bytes.get(row)[at ^ 7])))
                .collect(),
            None => rows.map(|row| self.of_bytes(bytes.get(row))).collect(),
        })
    }

    fn joined(self, before: Option<Vec<H>>, mut hashes: Vec<H>) -> Vec<H> {
        hashes
            .iter_mut()
            .zip(before.iter().flatten())
            .for_each(|(hash, &before)| *hash = self.of_two(before, *hash));
        hashes
    }

    fn cut(self, hash: u128) -> H {
        H::lower_bits(if self.is_narrow { hash & u128::from(u32::MAX) } else { hash })
    }
}
