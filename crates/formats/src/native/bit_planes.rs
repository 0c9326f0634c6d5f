//! A `QBit` column on the wire: for each bit of the elements, from the highest, that bit of every row's elements.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Result, column, memory};

use crate::binary::ScalarBytes;
use crate::wire::take;

pub(super) struct BitPlanes {
    element: DataType,
    dimension: usize,
}

impl BitPlanes {
    pub fn of(data_type: &DataType) -> Option<Self> {
        data_type.as_qbit().map(|(element, dimension)| Self { element, dimension })
    }

    fn width(&self) -> usize {
        self.element.fixed_size().unwrap_or(1)
    }

    pub fn size(&self, rows: usize) -> usize {
        8 * self.width() * self.dimension.div_ceil(8) * rows
    }

    /// The position of each bit among the elements, and among the planes. A row of a plane is one big-endian number.
    fn positions(&self, rows: usize) -> impl Iterator<Item = (usize, usize)> {
        let (bits, dimension, row_bytes) = (8 * self.width(), self.dimension, self.dimension.div_ceil(8));
        (0..rows * dimension * bits).map(move |position| {
            let (row, index, plane) =
                (position / bits / dimension, position / bits % dimension, bits - 1 - position % bits);
            (position, 8 * ((plane * rows + row + 1) * row_bytes - 1 - index / 8) + index % 8)
        })
    }

    pub fn write(&self, data_type: &DataType, array: &dyn Array, out: &mut Vec<u8>) -> Result<()> {
        let whole = column::fit_dimension(&array.slice(0, array.len()), data_type, true)?;
        let (list, mut elements, start) = (whole.as_list::<i32>(), Vec::new(), out.len());
        let values = list.values().slice(list.offsets()[0] as usize, list.len() * self.dimension);
        ScalarBytes::new(&self.element, &values).write_all(&values, &mut elements);
        out.resize(start + self.size(list.len()), 0);
        self.positions(list.len()).for_each(|(from, to)| copy_bit(&elements, from, &mut out[start..], to));
        Ok(())
    }

    pub fn read(
        &self,
        rows: usize,
        rest: &mut &[u8],
        decode: impl FnOnce(&DataType, usize, &mut &[u8]) -> Result<ArrayRef>,
    ) -> Result<ArrayRef> {
        let (planes, count) = (take(rest, self.size(rows))?, rows * self.dimension);
        memory::reserve(planes.len() as u64)?;
        let mut elements = vec![0; count * self.width()];
        self.positions(rows).for_each(|(to, from)| copy_bit(planes, from, &mut elements, to));
        let offsets = column::offsets(std::iter::repeat_n(self.dimension, rows))?;
        column::list(offsets, decode(&self.element, count, &mut &elements[..])?)
    }
}

fn copy_bit(source: &[u8], from: usize, target: &mut [u8], to: usize) {
    target[to / 8] |= (source[from / 8] >> (from % 8) & 1) << (to % 8);
}
