//! Columns of arrays. A kernel works out which elements go where, and one gather moves them.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{concat, take};
use hothouse_core::copies::copied_size;
use hothouse_core::{Result, bail, column, memory};

use super::{Column, reserve_result};

/// An array or map argument of a kernel.
#[derive(Clone, Debug)]
pub struct Lists {
    /// Starts at 0.
    pub offsets: OffsetBuffer<i32>,
    /// The elements of all rows, and no others.
    pub elements: ArrayRef,
    mask: usize,
}

impl Lists {
    pub fn new(column: &Column) -> Result<Self> {
        Ok(Self { mask: column.mask(), ..Self::of(column.values())? })
    }

    /// Reads an array that has a value for each row.
    pub fn of(array: &dyn Array) -> Result<Self> {
        let Some(lists) = array.as_list_opt::<i32>() else {
            bail!(LogicalError, "Expected arrays, but got {}", array.data_type());
        };
        let (start, end) = (lists.offsets()[0], lists.offsets()[lists.len()]);
        let offsets = match start {
            0 => lists.offsets().clone(),
            _ => OffsetBuffer::new(lists.offsets().iter().map(|offset| offset - start).collect()),
        };
        Ok(Self {
            offsets,
            elements: lists.values().slice(start as usize, (end - start) as usize),
            mask: usize::MAX,
        })
    }

    /// Where the elements of a row are.
    #[inline]
    pub fn range(&self, row: usize) -> Range<usize> {
        let row = row & self.mask;
        self.offsets[row] as usize..self.offsets[row + 1] as usize
    }

    /// The range of each array that is held.
    #[inline]
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        self.offsets.windows(2).map(|pair| pair[0] as usize..pair[1] as usize)
    }

    /// Arrays of the same lengths.
    pub fn with_elements(&self, elements: ArrayRef) -> Result<ArrayRef> {
        column::list(self.offsets.clone(), elements)
    }
}

/// The positions of the elements that make up each row of a result.
#[derive(Debug)]
pub struct TakeIndices {
    positions: Vec<u32>,
    ends: Vec<i32>,
}

impl TakeIndices {
    /// `pick` adds the positions of one row.
    pub fn collect(rows: usize, mut pick: impl FnMut(usize, &mut Self) -> Result<()>) -> Result<Self> {
        let mut picks = Self { positions: Vec::new(), ends: Vec::with_capacity(rows + 1) };
        picks.ends.push(0);
        for row in 0..rows {
            let capacity = picks.positions.capacity();
            pick(row, &mut picks)?;
            if picks.positions.capacity() != capacity {
                // It is copied when it next grows.
                reserve_result(picks.positions.capacity() as u128, size_of::<u32>())?;
                memory::reserve(2 * size_of::<u32>() as u64 * picks.positions.capacity() as u64)?;
            }
            picks.ends.push(picks.positions.len() as i32);
        }
        Ok(picks)
    }

    pub fn extend(&mut self, positions: impl IntoIterator<Item = usize>) {
        self.positions.extend(positions.into_iter().map(|position| position as u32));
    }

    /// Adds one position as many times as the input asked for.
    #[inline]
    pub fn repeat(&mut self, position: usize, times: usize) -> Result<()> {
        if times > self.positions.capacity() - self.positions.len() {
            reserve_result(self.positions.len() as u128 + times as u128, size_of::<u32>())?;
        }
        self.extend(std::iter::repeat_n(position, times));
        Ok(())
    }

    /// What the current row has so far.
    #[inline]
    pub fn current(&mut self) -> &mut [u32] {
        let start = self.ends.last().map_or(0, |end| *end as usize);
        &mut self.positions[start..]
    }

    /// The column of arrays.
    pub fn take(self, elements: &dyn Array) -> Result<ArrayRef> {
        column::list(OffsetBuffer::new(self.ends.into()), gather(elements, self.positions)?)
    }
}

/// The values at `positions`. Reserves memory for the result.
pub fn gather(values: &dyn Array, positions: Vec<u32>) -> Result<ArrayRef> {
    let (positions, count) = (UInt32Array::from(positions), values.len());
    match values.as_list_opt::<i32>() {
        Some(lists) => {
            let lengths = positions.values().iter().map(|&at| lists.value_length(at as usize) as u128);
            reserve_result(lengths.sum(), average_size(lists.values()))?;
        }
        None if count > 0 => reserve_result(positions.len() as u128, average_size(values))?,
        None => {}
    }
    Ok(take(values, &positions, None)?)
}

fn average_size(values: &dyn Array) -> usize {
    copied_size(values).div_ceil(values.len().max(1))
}

/// Several arrays as one, and where each starts in it.
pub fn joined<'a>(parts: impl IntoIterator<Item = &'a ArrayRef>) -> Result<(ArrayRef, Vec<usize>)> {
    let parts: Vec<&dyn Array> = parts.into_iter().map(AsRef::as_ref).collect();
    reserve_result(parts.iter().map(|part| copied_size(*part) as u128).sum(), 1)?;
    let starts = parts.iter().scan(0, |end, part| Some(std::mem::replace(end, *end + part.len()))).collect();
    Ok((concat(&parts)?, starts))
}
