//! Columns share memory: a slice with its source, and rows with each other where they hold the same string.
//!
//! So a batch that takes a megabyte can take terabytes once it is hashed, sorted or written out.

use std::collections::HashSet;
use std::ptr::NonNull;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::DataType as Arrow;

use crate::{Result, column, memory};

/// So much of copies does no harm.
const HARMLESS_BYTES: usize = 16 << 20;

/// The bytes of its values, with a shared string counted each time, and without the spare capacity of its buffers.
pub fn array_bytes(array: &ArrayRef) -> usize {
    if let Some(strings) = array.as_binary_view_opt() {
        let in_buffers =
            if strings.data_buffers().is_empty() { 0 } else { strings.total_buffer_bytes_used() };
        size_of_val(&strings.views()[..]) + in_buffers
    } else if let Some(list) = array.as_list_opt::<i32>() {
        let (first, last) = (list.offsets()[0] as usize, list.offsets()[list.len()] as usize);
        size_of_val(list.value_offsets()) + array_bytes(&list.values().slice(first, last - first))
    } else if let Some(tuple) = array.as_struct_opt() {
        tuple.columns().iter().map(array_bytes).sum()
    } else if let Some(width) = array.data_type().primitive_width() {
        width * array.len() + array.nulls().map_or(0, |nulls| nulls.len().div_ceil(8))
    } else {
        array.to_data().get_slice_memory_size().unwrap_or_default()
    }
}

/// What a copy of its own for each string would add, unless that is harmless.
pub fn shared_bytes<'a>(columns: impl IntoIterator<Item = &'a ArrayRef> + Clone) -> Option<usize> {
    let may_share =
        |column: &&ArrayRef| column.data_type().is_nested() || *column.data_type() == Arrow::BinaryView;
    let columns = || columns.clone().into_iter().filter(may_share);
    let whole = Some(columns().map(array_bytes).sum::<usize>()).filter(|&bytes| bytes > HARMLESS_BYTES)?;
    let mut allocations = Allocations::default();
    let allocated: usize = columns().map(|column| allocations.add(column)).sum();
    whole.checked_sub(allocated).filter(|&bytes| bytes > HARMLESS_BYTES)
}

/// Reserves memory for a copy of the shared strings for each row, in a buffer that grows by doubling.
pub fn reserve_unshared<'a>(columns: impl IntoIterator<Item = &'a ArrayRef> + Clone) -> Result<()> {
    shared_bytes(columns).map_or(Ok(()), |bytes| memory::reserve(3 * bytes as u64))
}

/// Slices that are each harmless to copy, or else of one row.
pub fn small_slices(rows: RecordBatch) -> impl Iterator<Item = RecordBatch> {
    let mut rest = vec![rows];
    std::iter::from_fn(move || {
        loop {
            let slice = rest.pop()?;
            let count = slice.num_rows();
            if count <= 1 || slice.columns().iter().map(array_bytes).sum::<usize>() <= HARMLESS_BYTES / 4 {
                return Some(slice);
            }
            rest.extend([slice.slice(count / 2, count - count / 2), slice.slice(0, count / 2)]);
        }
    })
}

/// Counts each allocation once, however many columns refer to it.
#[derive(Default)]
pub struct Allocations(HashSet<NonNull<u8>>);

impl Allocations {
    /// Gives the bytes of those that are new.
    pub fn add(&mut self, column: &ArrayRef) -> usize {
        self.add_data(&column.to_data())
    }

    fn add_data(&mut self, data: &ArrayData) -> usize {
        let new = data.buffers().iter().filter(|buffer| self.0.insert(buffer.data_ptr()));
        let own: usize = new.map(|buffer| buffer.capacity().max(buffer.len())).sum();
        own + data.child_data().iter().map(|child| self.add_data(child)).sum::<usize>()
    }
}

/// [`detach`] for each column.
pub fn detach_batch(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(detach).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

/// A copy that keeps no larger allocation alive, as a slice or a string view would.
pub fn detach(array: &ArrayRef) -> Result<ArrayRef> {
    let nulls = array
        .nulls()
        .filter(|nulls| nulls.null_count() > 0)
        .map(|nulls| nulls.iter().collect::<NullBuffer>());
    let copy = |bytes: &[u8]| Buffer::from_slice_ref(bytes);
    let builder = || ArrayData::builder(array.data_type().clone()).len(array.len()).nulls(nulls.clone());
    Ok(match array.data_type() {
        Arrow::Null => array.clone(),
        Arrow::BinaryView => {
            let compact = array.as_binary_view().gc();
            let views = copy(compact.views().inner());
            make_array(builder().add_buffer(views).add_buffers(compact.data_buffers().to_vec()).build()?)
        }
        Arrow::List(_) => {
            let offsets = array.as_list::<i32>().offsets();
            let (start, end) = (offsets[0] as usize, offsets[array.len()] as usize);
            let elements = detach(&array.as_list::<i32>().values().slice(start, end - start))?;
            let offsets = column::offsets(offsets.lengths())?.into_inner().into_inner();
            make_array(builder().add_buffer(offsets).add_child_data(elements.into_data()).build()?)
        }
        Arrow::Struct(_) => column::tuple(
            array.as_struct().columns().iter().map(detach).collect::<Result<_>>()?,
            nulls,
            array.len(),
        )?,
        Arrow::FixedSizeBinary(_) => {
            make_array(builder().add_buffer(copy(array.as_fixed_size_binary().value_data())).build()?)
        }
        // A primitive array's data always starts at its first value.
        _ => make_array(
            builder().buffers(array.to_data().buffers().iter().map(|each| copy(each)).collect()).build()?,
        ),
    })
}
