//! Values of any type as keys that compare as the values do, and back.
//!
//! A state is written once, over [`Key`], and compiled for three of them: `u64` for numbers, `u128` for
//! decimals, and bytes for the rest.

use std::hash::Hash;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::compute::SortOptions;
use arrow::datatypes::DataType as Arrow;
use arrow::row::{RowConverter, SortField};
use hothouse_core::{DataType, Result, column};

use super::states::flatten;
use crate::columns::cpu::vectorised;
use crate::columns::{Strings, converted, fixed_strings, numbers, stored_as, with_nulls};

/// Evaluates `$body` with `$K` as the [`Key`] for a ClickHouse type.
#[macro_export]
macro_rules! with_key {
    ($data_type:expr, $K:ident => $body:expr) => {
        match $crate::aggregate::keys::KeyWidth::of($data_type) {
            $crate::aggregate::keys::KeyWidth::U64 => {
                type $K = u64;
                $body
            }
            $crate::aggregate::keys::KeyWidth::U128 => {
                type $K = u128;
                $body
            }
            $crate::aggregate::keys::KeyWidth::Any => {
                type $K = [u8];
                $body
            }
        }
    };
}

pub enum KeyWidth {
    U64,
    U128,
    Any,
}

impl KeyWidth {
    pub fn of(data_type: &DataType) -> Self {
        match data_type.to_arrow() {
            _ if data_type.is_nullable() => Self::Any,
            Arrow::Decimal128(..) => Self::U128,
            arrow if arrow.is_numeric() => Self::U64,
            _ => Self::Any,
        }
    }
}

/// Where NaN and NULL go among the keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NullsOrder {
    First,
    Last,
}

#[derive(Clone)]
pub struct Codec {
    data_type: DataType,
    missing: NullsOrder,
    is_float: bool,
    /// For the types that are neither numbers nor strings.
    rows: Option<Arc<RowConverter>>,
}

impl Codec {
    pub fn new(data_type: &DataType, missing: NullsOrder) -> Result<Self> {
        if matches!(KeyWidth::of(data_type), KeyWidth::Any) && *data_type != DataType::String {
            return Self::of_bytes(data_type, missing);
        }
        Ok(Self { data_type: data_type.clone(), missing, is_float: data_type.is_float(), rows: None })
    }

    /// A codec whose keys are bytes, whatever the type.
    pub fn of_bytes(data_type: &DataType, missing: NullsOrder) -> Result<Self> {
        let order = SortOptions { descending: false, nulls_first: missing == NullsOrder::First };
        let rows = RowConverter::new(vec![SortField::new_with_options(data_type.to_arrow(), order)])?;
        Ok(Self {
            data_type: data_type.clone(),
            missing,
            is_float: data_type.is_float(),
            rows: Some(Arc::new(rows)),
        })
    }

    pub fn default_key<K: Key + ?Sized>(&self) -> Result<Option<K::Owned>> {
        let mut default = None;
        K::each(self, &column::defaults(&self.data_type, 1)?, |_, key| default = Some(key.to_owned()))?;
        Ok(default)
    }

    /// Whether a key stands for NaN.
    #[inline]
    pub fn is_nan(&self, key: u64) -> bool {
        self.is_float && key == self.nan()
    }

    #[inline]
    fn nan(&self) -> u64 {
        if self.missing == NullsOrder::First { 0 } else { u64::MAX }
    }
}

pub trait Key: Ord + Hash + ToOwned<Owned: Clone + Default + Ord + Send + Sync> + 'static {
    fn each(codec: &Codec, column: &ArrayRef, visit: impl FnMut(usize, &Self)) -> Result<()>;

    fn decode<'a>(codec: &Codec, keys: impl Iterator<Item = &'a Self>) -> Result<ArrayRef>;

    /// The greatest or the least key of a column with rows, if there is a quicker way than to visit each.
    fn extreme(_: &Codec, _: &ArrayRef, _greatest: bool) -> Result<Option<Self::Owned>> {
        Ok(None)
    }

    /// The heap bytes of an owned copy.
    fn heap_size(&self) -> usize {
        0
    }

    fn is_nan(&self, _: &Codec) -> bool {
        false
    }
}

const SIGN: u64 = 1 << 63;

impl Key for u64 {
    fn extreme(codec: &Codec, column: &ArrayRef, greatest: bool) -> Result<Option<Self>> {
        // Vectors compare signed numbers.
        let flip = if greatest { SIGN } else { !SIGN };
        vectorised(
            #[inline(always)]
            || {
                let mut best = i64::MIN;
                Self::each(
                    codec,
                    column,
                    #[inline(always)]
                    |_, key| best = best.max((key ^ flip) as i64),
                )?;
                Ok(Some(best as u64 ^ flip))
            },
        )
    }

    #[inline(always)]
    fn each(codec: &Codec, column: &ArrayRef, mut visit: impl FnMut(usize, &Self)) -> Result<()> {
        if codec.data_type.is_float() {
            let nan = codec.nan();
            for (row, value) in converted::<f64>(column)?.iter().enumerate() {
                let flipped = ((value.to_bits() as i64 >> 63) as u64) | SIGN;
                visit(row, &if value.is_nan() { nan } else { value.to_bits() ^ flipped });
            }
        } else {
            let flipped = if column.data_type().is_signed_integer() { SIGN } else { 0 };
            for (row, value) in converted::<u64>(column)?.iter().enumerate() {
                visit(row, &(value ^ flipped));
            }
        }
        Ok(())
    }

    fn decode<'a>(codec: &Codec, keys: impl Iterator<Item = &'a Self>) -> Result<ArrayRef> {
        if codec.data_type.is_float() {
            let value = |&key: &u64| match key {
                0 | u64::MAX => f64::NAN,
                _ => f64::from_bits(if key & SIGN == 0 { !key } else { key ^ SIGN }),
            };
            return stored_as(keys.map(value).collect(), &codec.data_type);
        }
        match codec.data_type.to_arrow() {
            Arrow::UInt64 => Ok(numbers(keys.copied().collect())),
            arrow => {
                let flipped = if arrow.is_signed_integer() { SIGN } else { 0 };
                stored_as(keys.map(|key| (key ^ flipped) as i64).collect(), &codec.data_type)
            }
        }
    }

    #[inline]
    fn is_nan(&self, codec: &Codec) -> bool {
        codec.is_nan(*self)
    }
}

impl Key for u128 {
    fn each(_: &Codec, column: &ArrayRef, mut visit: impl FnMut(usize, &Self)) -> Result<()> {
        let units = converted::<i128>(column)?;
        units.iter().enumerate().for_each(|(row, units)| visit(row, &((units ^ i128::MIN) as u128)));
        Ok(())
    }

    fn decode<'a>(codec: &Codec, keys: impl Iterator<Item = &'a Self>) -> Result<ArrayRef> {
        stored_as(keys.map(|&key| key as i128 ^ i128::MIN).collect(), &codec.data_type)
    }
}

impl Key for [u8] {
    #[inline]
    fn each(codec: &Codec, column: &ArrayRef, mut visit: impl FnMut(usize, &Self)) -> Result<()> {
        match &codec.rows {
            Some(converter) => {
                let rows =
                    converter.convert_columns(&[sortable(column, &codec.data_type, codec.missing)?])?;
                rows.iter().enumerate().for_each(|(row, key)| visit(row, key.data()));
            }
            None => {
                let strings = Strings::of(column)?;
                (0..column.len()).for_each(|row| visit(row, strings.get(row)));
            }
        }
        Ok(())
    }

    fn decode<'a>(codec: &Codec, keys: impl Iterator<Item = &'a Self>) -> Result<ArrayRef> {
        let Some(converter) = &codec.rows else {
            return Ok(Arc::new(BinaryViewArray::from_iter_values(keys)));
        };
        let parser = converter.parser();
        sortable(
            &converter.convert_rows(keys.map(|key| parser.parse(key)))?[0],
            &codec.data_type,
            NullsOrder::Last,
        )
    }

    #[inline]
    fn heap_size(&self) -> usize {
        self.len().next_multiple_of(8)
    }
}

/// Makes Arrow's order ClickHouse's: swaps the halves of a UUID, and gives NaN the sign that puts it at
/// the wanted end. A second pass swaps the halves back.
fn sortable(column: &ArrayRef, data_type: &DataType, missing: NullsOrder) -> Result<ArrayRef> {
    let base = data_type.base();
    let changed = match (base, base.element()) {
        (DataType::Uuid, _) => fixed_strings(column.len(), 16, |row, out| {
            out.copy_from_slice(column.as_fixed_size_binary().value(row));
            out.rotate_left(8);
            Ok(())
        })?,
        _ if base.is_float() => {
            let nan = if missing == NullsOrder::First { -f64::NAN } else { f64::NAN };
            let values = converted::<f64>(column)?;
            stored_as(values.iter().map(|&value| if value.is_nan() { nan } else { value }).collect(), base)?
        }
        (DataType::Tuple(tuple), _) => {
            let elements = column.as_struct().columns().iter().zip(&tuple.elements);
            let elements = elements.map(|(column, element)| sortable(column, element, missing));
            column::tuple(elements.collect::<Result<_>>()?, None, column.len())?
        }
        (_, Some(element)) => {
            let offsets = column::offsets(column.as_list::<i32>().offsets().lengths())?;
            column::list(offsets, sortable(&flatten(column).0, &element, missing)?)?
        }
        _ => return Ok(column.clone()),
    };
    column.nulls().map_or(Ok(changed.clone()), |nulls| with_nulls(&changed, nulls))
}
