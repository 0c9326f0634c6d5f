//! Finds, among the ranges of a key, the one that holds a point.

use arrow::array::{Array, ArrayRef};
use hothouse_core::Result;

use super::keys::{KeyIndex, NOT_FOUND};
use crate::columns::converted;

pub struct RangeIndex {
    keys: KeyIndex,
    /// Where each key's ranges start, and where the last key's end.
    offsets: Vec<u32>,
    /// Sorted by key, and then by their bounds.
    ranges: Vec<Range>,
    prefers_greatest: bool,
}

/// The bounds are included.
struct Range {
    min: i128,
    max: i128,
    /// The greatest `max` of this range and the key's earlier ones.
    reach: i128,
}

impl RangeIndex {
    /// `columns` is the key and the two bounds, of which a NULL is open. Also gives the rows in the index's order.
    pub fn new(columns: &[ArrayRef], prefers_greatest: bool) -> Result<(Self, Vec<u32>)> {
        let (keys, bounds) = columns.split_at(columns.len() - 2);
        let (keys, numbers) = KeyIndex::new(keys)?;
        let (mins, maxes) = (points(&bounds[0], i128::MIN)?, points(&bounds[1], i128::MAX)?);
        let mut rows: Vec<_> =
            (0..numbers.len() as u32).filter(|row| numbers[*row as usize] != NOT_FOUND).collect();
        rows.sort_unstable_by_key(|&row| {
            (numbers[row as usize], mins[row as usize], maxes[row as usize], row)
        });
        let (mut offsets, mut ranges) = (vec![0], Vec::with_capacity(rows.len()));
        for of_key in rows.chunk_by(|a, b| numbers[*a as usize] == numbers[*b as usize]) {
            let mut reach = i128::MIN;
            for (min, max) in of_key.iter().map(|row| (mins[*row as usize], maxes[*row as usize])) {
                reach = reach.max(max);
                ranges.push(Range { min, max, reach });
            }
            offsets.push(ranges.len() as u32);
        }
        Ok((Self { keys, offsets, ranges, prefers_greatest }, rows))
    }

    /// `columns` is the key and the point.
    pub fn find(&self, columns: &[ArrayRef]) -> Result<Vec<u32>> {
        let (keys, point) = columns.split_at(columns.len() - 1);
        let find = |(number, point): (u32, i128)| {
            let (start, end) = (*self.offsets.get(number as usize)?, self.offsets[number as usize + 1]);
            let ranges = &self.ranges[start as usize..end as usize];
            let begun = &ranges[..ranges.partition_point(|range| range.min <= point)];
            let least = begun.partition_point(|range| range.reach < point);
            let found = match self.prefers_greatest {
                true => {
                    // Of equal ranges, the first wins.
                    let best = begun[least..].iter().rfind(|range| range.max >= point)?;
                    begun.partition_point(|range| (range.min, range.max) < (best.min, best.max))
                }
                false => least,
            };
            (found < begun.len()).then_some(start + found as u32)
        };
        let searches = self.keys.find(keys)?.into_iter().zip(points(&point[0], 0)?);
        Ok(searches.map(|search| find(search).unwrap_or(NOT_FOUND)).collect())
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + size_of_val(&self.offsets[..]) + size_of_val(&self.ranges[..])
    }
}

/// Integers in the order of the values.
fn points(values: &ArrayRef, for_null: i128) -> Result<Vec<i128>> {
    let mut points = if values.data_type().is_floating() {
        let ordered = |float: &f64| i128::from(float.abs().to_bits()) * if *float < 0.0 { -1 } else { 1 };
        converted::<f64>(values)?.iter().map(ordered).collect()
    } else {
        converted::<i128>(values)?.to_vec()
    };
    if let Some(nulls) = values.nulls() {
        (!nulls.inner()).set_indices().for_each(|row| points[row] = for_null);
    }
    Ok(points)
}
