//! The arguments of one run of a kernel.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::NullBuffer;
use hothouse_core::Result;

use super::{Column, Lists, Number, Numbers, Strings};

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

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    #[inline]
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
        let nulls = column.values().logical_nulls().filter(|nulls| nulls.null_count() > 0)?;
        Some(if column.is_constant() { NullBuffer::new_null(self.rows) } else { nulls })
    }

    /// The same constants, with each other argument changed into one of `rows` rows.
    pub fn map_varying(&self, rows: usize, change: impl Fn(&ArrayRef) -> Result<ArrayRef>) -> Result<Self> {
        let map =
            |column: &Column| if column.is_constant() { Ok(column.clone()) } else { column.map(&change) };
        Ok(Self::new(self.columns.iter().map(map).collect::<Result<_>>()?, rows))
    }
}
