//! One argument of a kernel.

use arrow::array::ArrayRef;
use hothouse_core::copies::copied_size;
use hothouse_core::{Result, column};

use super::reserve_result;

/// One argument: a value for each row, or a constant, which is held once.
#[derive(Clone, Debug)]
pub struct Column {
    values: ArrayRef,
    is_constant: bool,
}

impl Column {
    pub fn constant(one_row: ArrayRef) -> Self {
        Self { values: one_row, is_constant: true }
    }

    pub fn varying(values: ArrayRef) -> Self {
        Self { values, is_constant: false }
    }

    #[inline]
    pub fn values(&self) -> &ArrayRef {
        &self.values
    }

    #[inline]
    pub fn is_constant(&self) -> bool {
        self.is_constant
    }

    /// `row & mask` is the position of a row in [`Column::values`].
    #[inline]
    pub fn mask(&self) -> usize {
        if self.is_constant { 0 } else { usize::MAX }
    }

    pub fn map(&self, change: impl FnOnce(&ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        Ok(Self { values: change(&self.values)?, is_constant: self.is_constant })
    }

    /// A value for each of `rows` rows.
    pub fn expanded(&self, rows: usize) -> Result<ArrayRef> {
        if !self.is_constant || rows == 1 {
            return Ok(self.values.clone());
        }
        self.check_copies(rows)?;
        column::repeat(&self.values, rows)
    }

    /// Reserves memory for `count` copies, or fails with error 241.
    pub fn check_copies(&self, count: usize) -> Result<()> {
        reserve_result(count as u128, copied_size(&self.values))
    }
}
