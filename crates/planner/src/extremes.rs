//! The `extremes` setting: the least and the greatest value of each result column.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array, make_comparator};
use arrow::compute::{SortOptions, concat_batches, take};
use arrow::datatypes::{Float32Type, Float64Type};
use hothouse_core::{DataType, Header, Result, column};

/// The minimum and maximum of a non-empty batch, merged with the two rows of `earlier`.
pub fn extremes(header: &Header, earlier: Option<&RecordBatch>, batch: &RecordBatch) -> Result<RecordBatch> {
    let columns =
        header.iter().zip(batch.columns()).map(|(column, array)| of_column(&column.data_type, array));
    let found = header.batch(columns.collect::<Result<_>>()?, 2)?;
    match earlier {
        Some(earlier) => extremes(header, None, &concat_batches(found.schema_ref(), [earlier, &found])?),
        None => Ok(found),
    }
}

/// NULL and NaN count only where there is nothing else.
fn of_column(data_type: &DataType, array: &ArrayRef) -> Result<ArrayRef> {
    if let DataType::Tuple(tuple) = data_type.values() {
        let elements = tuple.elements.iter().zip(array.as_struct().columns());
        return column::tuple(
            elements.map(|(element, array)| of_column(element, array)).collect::<Result<_>>()?,
            None,
            2,
        );
    }
    let is_nan = |row| match data_type.base() {
        DataType::BFloat16 | DataType::Float32 => array.as_primitive::<Float32Type>().value(row).is_nan(),
        DataType::Float64 => array.as_primitive::<Float64Type>().value(row).is_nan(),
        _ => false,
    };
    let rows = || (0..array.len()).filter(|&row| array.is_valid(row) && !is_nan(row));
    let compare = make_comparator(array, array, SortOptions::default())?;
    let ends = [rows().min_by(|&a, &b| compare(a, b)), rows().max_by(|&a, &b| compare(a, b))];
    Ok(take(array, &UInt64Array::from_iter_values(ends.map(|row| row.unwrap_or(0) as u64)), None)?)
}
