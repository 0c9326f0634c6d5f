//! Columns of wide numbers, and of any exact numbers beside them.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{As, DataType, Result, Wide};

use super::argument::Column;
use super::numbers::{converted, stored_as};
use super::strings::fixed_strings;

/// An integer or a decimal of any width. A decimal gives its units.
pub struct WideNumbers {
    pub values: Vec<Wide>,
    mask: usize,
}

impl WideNumbers {
    pub fn new(column: &Column, data_type: &DataType) -> Result<Self> {
        Ok(Self { mask: column.mask(), ..Self::of(column.values(), data_type)? })
    }

    pub fn of(array: &dyn Array, data_type: &DataType) -> Result<Self> {
        let values = match data_type.base().wide_form() {
            Some(form) => {
                (0..array.len()).map(|row| form.read(array.as_fixed_size_binary().value(row))).collect()
            }
            None => converted::<i128>(array)?.iter().map(|value| Wide::from(*value)).collect(),
        };
        Ok(Self { values, mask: usize::MAX })
    }

    #[inline]
    pub fn get(&self, row: usize) -> Wide {
        self.values[row & self.mask]
    }
}

/// A column of integers or decimals of any width, which keep their low bits.
pub fn wide_numbers(
    rows: usize,
    to: &DataType,
    mut compute: impl FnMut(usize) -> Result<Wide>,
) -> Result<ArrayRef> {
    match to.wide_form() {
        Some(form) => {
            fixed_strings(rows, form.bytes, |row, out| compute(row).map(|value| form.write(value, out)))
        }
        None => stored_as(
            (0..rows).map(|row| compute(row).map(|value| value.as_::<i128>())).collect::<Result<_>>()?,
            to,
        ),
    }
}

/// At most 10 to the 96th.
pub fn wide_power_of_ten(exponent: u8) -> Wide {
    Wide::TEN.saturating_pow(exponent.into())
}
