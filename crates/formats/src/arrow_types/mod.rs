//! Arrow and Parquet as other programs know them, to and from our one Arrow form of each type.
//!
//! - [`infer_header`] gives the types that ClickHouse infers for a foreign schema.
//! - [`import`] turns a foreign array into a column of any wanted type, without a copy where the bytes
//!   already fit. A value that the type cannot hold is an error.
//! - [`export`] gives a column the logical type that other programs expect.

mod convert;
mod export;
mod import;
mod infer;
mod shredding;

use std::sync::Arc;

use arrow::array::{ArrayRef, OffsetSizeTrait};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType as Arrow, Field, FieldRef, TimeUnit};
pub(crate) use convert::check_enum;
pub use convert::convert;
pub use export::{Target, export, export_batch, export_schema};
use hothouse_core::{Result, err};
pub use import::{import, preserves_order, tuple_sources};
pub(crate) use infer::hinted;
pub use infer::{Source, infer_header, infer_type};
pub(crate) use shredding::Shredding;
pub use shredding::path_field;

/// Deeper nesting in a foreign schema is refused.
pub(crate) const MAX_DEPTH: usize = 64;
const UUID_EXTENSION: &str = "arrow.uuid";

pub(crate) fn as_uuid(mut field: Field) -> Field {
    let metadata = [("ARROW:extension:name", UUID_EXTENSION), ("ARROW:extension:metadata", "")];
    field.metadata_mut().extend(metadata.map(|(key, value)| (String::from(key), String::from(value))));
    field
}

fn scale_of(unit: TimeUnit) -> u8 {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    }
}

/// Replaces each field that has no children, in the order of Parquet's columns.
pub(crate) fn map_leaves(field: &Field, replace: &mut dyn FnMut(Field) -> Field) -> FieldRef {
    let form = match field.data_type() {
        Arrow::List(element) => Arrow::List(map_leaves(element, replace)),
        Arrow::Map(pairs, sorted) => Arrow::Map(map_leaves(pairs, replace), *sorted),
        Arrow::Struct(fields) => {
            Arrow::Struct(fields.iter().map(|field| map_leaves(field, replace)).collect())
        }
        _ => return Arc::new(replace(field.clone())),
    };
    Arc::new(field.clone().with_data_type(form))
}

/// Only the elements that `offsets` reach, and offsets into them.
pub(crate) fn reached<O: OffsetSizeTrait>(
    offsets: &[O],
    elements: &ArrayRef,
) -> Result<(OffsetBuffer<i32>, ArrayRef)> {
    let (first, last) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
    i32::try_from(last - first)
        .map_err(|_| err!(TooLargeArraySize, "The arrays of one block are too long"))?;
    let rebased = offsets.iter().map(|offset| (offset.as_usize() - first) as i32).collect();
    Ok((OffsetBuffer::new(rebased), elements.slice(first, last - first)))
}

/// The same bytes under another type of the same layout.
fn retyped(array: &ArrayRef, form: Arrow) -> Result<ArrayRef> {
    if *array.data_type() == form {
        return Ok(array.clone());
    }
    Ok(arrow::array::make_array(array.to_data().into_builder().data_type(form).build()?))
}
