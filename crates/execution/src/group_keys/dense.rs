//! Numbers the rows of a batch by arithmetic, where each key column has only a narrow range of integers or of dictionary
//! codes in it. Only the first row with each number then needs a hash table.

use arrow::array::{Array, ArrayData, ArrayRef, UInt32Array};
use arrow::datatypes::ArrowNativeType;
use hothouse_functions::columns::cpu::vectorised;
use hothouse_functions::columns::encoded::as_encoded;

const MIN_ROWS: usize = 512;
const MAX_IDS: usize = 1 << 12;
/// So many rows rule out most columns.
const SAMPLE: usize = 64;

pub struct DenseIds {
    of_row: Vec<u16>,
    /// Each id is below it.
    count: usize,
}

impl DenseIds {
    pub fn of(columns: &[ArrayRef]) -> Option<Self> {
        let rows = Some(columns[0].len()).filter(|rows| *rows >= MIN_ROWS)?;
        let integers = |column: &ArrayRef| {
            let values = as_encoded(column).map_or(column as &dyn Array, |strings| strings.keys());
            (values.data_type().is_integer() && values.null_count() == 0).then(|| values.to_data())
        };
        let columns = columns.iter().map(integers).collect::<Option<Vec<_>>>()?;
        Self::of_first(&columns, SAMPLE, MAX_IDS.min(rows))?;
        Self::of_first(&columns, rows, MAX_IDS.min(rows))
    }

    fn of_first(columns: &[ArrayData], rows: usize, most: usize) -> Option<Self> {
        let mut ids = Self { of_row: vec![0; rows], count: 1 };
        for column in columns {
            match column.data_type().primitive_width()? {
                1 => ids.add::<i8>(column.buffer(0), most),
                2 => ids.add::<i16>(column.buffer(0), most),
                4 => ids.add::<i32>(column.buffer(0), most),
                _ => ids.add::<i64>(column.buffer(0), most),
            }?;
        }
        Some(ids)
    }

    fn add<T: ArrowNativeType + Ord + Into<i64>>(&mut self, values: &[T], most: usize) -> Option<()> {
        let values = &values[..self.of_row.len()];
        vectorised(
            #[inline(always)]
            || {
                let (mut min, mut max) = (values[0], values[0]);
                for &value in values {
                    (min, max) = (min.min(value), max.max(value));
                }
                let width =
                    usize::try_from(max.into().abs_diff(min.into())).ok().filter(|width| *width < most)? + 1;
                self.count = Some(self.count * width).filter(|count| *count <= most)?;
                if width > 1 {
                    for (id, &value) in self.of_row.iter_mut().zip(values) {
                        *id = *id * width as u16 + (value.into() as u16).wrapping_sub(min.into() as u16);
                    }
                }
                Some(())
            },
        )
    }

    /// In order.
    pub fn first_rows(&self) -> UInt32Array {
        let mut firsts = vec![u32::MAX; self.count];
        for (row, id) in self.of_row.iter().enumerate().rev() {
            firsts[usize::from(*id)] = row as u32;
        }
        firsts.retain(|row| *row != u32::MAX);
        firsts.sort_unstable();
        firsts.into()
    }

    /// Turns the groups of the first rows into those of all.
    pub fn spread(&self, firsts: &UInt32Array, groups: &mut Vec<usize>) {
        let mut of_id = vec![0; self.count];
        for (row, group) in firsts.values().iter().zip(groups.drain(..)) {
            of_id[usize::from(self.of_row[*row as usize])] = group;
        }
        groups.extend(self.of_row.iter().map(|id| of_id[usize::from(*id)]));
    }
}
