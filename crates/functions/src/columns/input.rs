//! The arguments of one run of a kernel.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use hothouse_core::copies::copied_size;
use hothouse_core::{Result, column};

use super::{Lists, Number, Numbers, Strings, check_size};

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

    pub fn values(&self) -> &ArrayRef {
        &self.values
    }

    pub fn is_constant(&self) -> bool {
        self.is_constant
    }

    /// `row & mask` is the position of a row in [`Column::values`].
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

    /// Error 241 unless there is room for so many copies.
    pub fn check_copies(&self, count: usize) -> Result<()> {
        check_size(count as u128, copied_size(&self.values))
    }
}

/// Unless its function sees NULLs, a kernel ignores validity, and NULL rows hold any values.
#[derive(Clone, Debug)]
pub struct Input {
    columns: Vec<Column>,
    rows: usize,
}

impl Input {
    pub fn new(columns: Vec<Column>, rows: usize) -> Self {
        Self { columns, rows }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    pub fn column(&self, index: usize) -> &Column {
        &self.columns[index]
    }

    /// An argument with a value for each row, even if it is a constant.
    pub fn array(&self, index: usize) -> Result<ArrayRef> {
        self.columns[index].expanded(self.rows)
    }

    /// Any argument that is stored as a number, converted to `T` as in C. A decimal gives its units.
    pub fn numbers<T: Number>(&self, index: usize) -> Result<Numbers<T>> {
        Numbers::new(&self.columns[index], self.rows)
    }

    /// A String, FixedString, UUID or IPv6 argument.
    pub fn strings(&self, index: usize) -> Result<Strings<'_>> {
        Strings::new(&self.columns[index])
    }

    /// An array or map argument.
    pub fn lists(&self, index: usize) -> Result<Lists> {
        Lists::new(&self.columns[index])
    }

    /// The rows in which an argument is NULL, if there are any.
    pub fn nulls(&self, index: usize) -> Option<NullBuffer> {
        let column = &self.columns[index];
        let nulls = column.values.logical_nulls().filter(|nulls| nulls.null_count() > 0)?;
        Some(if column.is_constant { NullBuffer::new_null(self.rows) } else { nulls })
    }

    /// The same constants, with each other argument changed into one of `rows` rows.
    pub fn map_varying(&self, rows: usize, change: impl Fn(&ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        let map = |column: &Column| if column.is_constant { Ok(column.clone()) } else { column.map(&change) };
        Ok(Self::new(self.columns.iter().map(map).collect::<Result<_>>()?, rows))
    }
}
