//! Columns of byte strings.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, BinaryViewBuilder, FixedSizeBinaryArray};
use hothouse_core::{Result, bail};

use super::{Column, reserve_result};

/// A String, FixedString, UUID or IPv6 argument of a kernel.
#[derive(Clone, Copy, Debug)]
pub struct Strings<'a> {
    values: Values<'a>,
    mask: usize,
}

#[derive(Clone, Copy, Debug)]
enum Values<'a> {
    Views(&'a BinaryViewArray),
    Fixed(&'a FixedSizeBinaryArray),
}

impl<'a> Strings<'a> {
    pub fn new(column: &'a Column) -> Result<Self> {
        Ok(Self { mask: column.mask(), ..Self::of(column.values())? })
    }

    /// Reads an array that is not an argument, such as the elements of one.
    pub fn of(array: &'a dyn Array) -> Result<Self> {
        let values = match (array.as_binary_view_opt(), array.as_fixed_size_binary_opt()) {
            (Some(views), _) => Values::Views(views),
            (_, Some(fixed)) => Values::Fixed(fixed),
            _ => bail!(LogicalError, "Expected strings, but got {}", array.data_type()),
        };
        Ok(Self { values, mask: usize::MAX })
    }

    #[inline]
    pub fn get(&self, row: usize) -> &'a [u8] {
        match self.values {
            Values::Views(views) => views.value(row & self.mask),
            Values::Fixed(fixed) => fixed.value(row & self.mask),
        }
    }

    #[inline]
    pub fn as_constant(&self) -> Option<&'a [u8]> {
        (self.mask == 0).then(|| self.get(0))
    }
}

/// Builds a String column, and refuses to let it grow without bound.
pub struct StringsBuilder {
    views: BinaryViewBuilder,
    bytes: usize,
    checked_bytes: usize,
}

impl StringsBuilder {
    pub fn with_capacity(rows: usize) -> Self {
        Self { views: BinaryViewBuilder::with_capacity(rows), bytes: 0, checked_bytes: 1 << 20 }
    }

    #[inline]
    pub fn push(&mut self, value: &[u8]) -> Result<()> {
        self.bytes += value.len() + size_of::<u128>();
        if self.bytes > self.checked_bytes {
            self.checked_bytes = self.bytes + self.bytes / 4;
            reserve_result(self.checked_bytes as u128, 1)?;
        }
        self.views.append_value(value);
        Ok(())
    }

    #[inline]
    pub fn push_null(&mut self) {
        self.views.append_null();
    }

    pub fn finish(mut self) -> ArrayRef {
        Arc::new(self.views.finish())
    }
}

/// A String column. `write` gets each row with an empty buffer to fill.
pub fn strings(rows: usize, mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>) -> Result<ArrayRef> {
    let mut builder = StringsBuilder::with_capacity(rows);
    let mut buffer = Vec::new();
    for row in 0..rows {
        buffer.clear();
        write(row, &mut buffer)?;
        builder.push(&buffer)?;
    }
    Ok(builder.finish())
}

/// A FixedString, UUID or IPv6 column. `write` gets each row with `size` zero bytes to fill.
pub fn fixed_strings(
    rows: usize,
    size: usize,
    mut write: impl FnMut(usize, &mut [u8]) -> Result<()>,
) -> Result<ArrayRef> {
    reserve_result(rows as u128, size)?;
    let mut bytes = vec![0; rows * size];
    for (row, value) in bytes.chunks_exact_mut(size.max(1)).enumerate() {
        write(row, value)?;
    }
    Ok(Arc::new(FixedSizeBinaryArray::try_new(size as i32, bytes.into(), None)?))
}

/// A `FixedString` without the zero bytes at its end.
#[inline]
pub fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}
