//! What kernels read their arguments with, and build their results with.

mod input;
mod numbers;
mod strings;

use arrow::array::{Array, ArrayRef, BooleanArray, Scalar};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::zip::zip;
use arrow::compute::nullif;
use hothouse_core::{DataType, Result, bail, column};

pub use input::{Column, Input};
pub use numbers::{Number, Numbers, converted, decimals, numbers, optional_numbers, stored_as, try_numbers};
pub use strings::{Strings, StringsBuilder, fixed_strings, strings};

/// The most bytes that a function may produce for one block.
const LARGEST_RESULT: u128 = 1 << 30;

/// Refuses a result of `count` things of `size` bytes before it is allocated, if it is too large.
pub fn check_size(count: u128, size: usize) -> Result<()> {
    let bytes = count.saturating_mul(size as u128);
    if bytes > LARGEST_RESULT {
        bail!(
            MemoryLimitExceeded,
            "A function would need {bytes} bytes for one block, and may have {LARGEST_RESULT}. \
             A smaller max_block_size may help"
        );
    }
    Ok(())
}

/// The result of a [`crate::Kernel::predicate`].
pub fn bits(rows: usize, test: impl FnMut(usize) -> bool) -> BooleanArray {
    BooleanArray::new(BooleanBuffer::collect_bool(rows, test), None)
}

/// Makes more rows NULL.
pub fn with_nulls(values: &ArrayRef, nulls: &NullBuffer) -> Result<ArrayRef> {
    Ok(nullif(values, &BooleanArray::new(!nulls.inner(), None))?)
}

/// Puts the default value of `base` in place of each NULL.
pub fn without_nulls(values: &ArrayRef, base: &DataType) -> Result<ArrayRef> {
    let Some(nulls) = values.nulls().filter(|nulls| nulls.null_count() > 0) else {
        return Ok(values.clone());
    };
    let default = Scalar::new(column::defaults(base, 1)?);
    Ok(zip(&BooleanArray::new(nulls.inner().clone(), None), values, &default)?)
}
