//! The bounds of an array.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, FixedSizeBinaryArray, PrimitiveArray, downcast_primitive_array,
};
use arrow::compute::{
    max, max_binary_view, max_fixed_size_binary, min, min_binary_view, min_fixed_size_binary,
};
use arrow::datatypes::{ArrowPrimitiveType, DataType as Arrow};

/// The least value and the greatest, if the type has such. Both are NULL if all values are.
pub fn extremes(array: &dyn Array) -> Option<ArrayRef> {
    fn of_numbers<T: ArrowPrimitiveType>(array: &PrimitiveArray<T>) -> Option<ArrayRef> {
        Some(Arc::new(
            PrimitiveArray::<T>::from_iter([min(array), max(array)])
                .with_data_type(array.data_type().clone()),
        ))
    }
    downcast_primitive_array!(
        array => of_numbers(array),
        Arrow::BinaryView => {
            let strings = array.as_binary_view();
            Some(Arc::new(BinaryViewArray::from(vec![min_binary_view(strings), max_binary_view(strings)])))
        }
        Arrow::FixedSizeBinary(size) => {
            let strings = array.as_fixed_size_binary();
            let both = [min_fixed_size_binary(strings), max_fixed_size_binary(strings)];
            Some(Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(both.into_iter(), *size).ok()?))
        }
        _ => None
    )
}
