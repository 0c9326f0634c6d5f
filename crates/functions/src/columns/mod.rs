//! What kernels read their arguments with, and build their results with.

mod argument;
mod chunks;
pub mod cpu;
pub mod encoded;
mod input;
mod limits;
mod lists;
mod numbers;
mod order;
mod recurrences;
mod strings;
mod wide;

use arrow::array::{Array, ArrayRef, BooleanArray, Scalar};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::kernels::zip::zip;
use arrow::compute::nullif;
use hothouse_core::{DataType, Result, column};

pub use argument::Column;
pub(crate) use chunks::in_chunks;
pub use input::Input;
pub use limits::set_cancellation;
pub use limits::{check_cancelled, count_steps, reserve_result};
pub use lists::{Lists, TakeIndices, gather, joined};
pub use numbers::{
    Number, Numbers, converted, decimals, numbers, optional_numbers, recast, stored_as, try_numbers,
};
pub use order::{Comparator, RowKeys, comparator};
pub use recurrences::Recurrences;
pub use strings::{Strings, StringsBuilder, fixed_strings, strings, without_padding};
pub use wide::{WideNumbers, wide_numbers, wide_power_of_ten};

/// The result of a `Kernel::predicate`.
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
