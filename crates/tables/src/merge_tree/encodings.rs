//! Chooses how each column of a part is encoded, from its first rows.

use std::hash::BuildHasher;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType as Arrow;
use foldhash::fast::FixedState;
use hothouse_functions::columns::converted;

/// Fewer rows say too little.
const MIN_SAMPLE: usize = 1024;
const MAX_SAMPLE: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnEncoding {
    /// The writer falls back to plain values if the dictionary grows too large.
    Dictionary,
    Deltas,
    Plain,
}

pub fn choose(column: &ArrayRef) -> ColumnEncoding {
    let sample = column.slice(0, column.len().min(MAX_SAMPLE));
    let is_wide = matches!(sample.data_type(), Arrow::UInt32 | Arrow::UInt64 | Arrow::Int32 | Arrow::Int64);
    let Some(values) = fingerprints(&sample).filter(|values| values.len() >= MIN_SAMPLE) else {
        return if is_wide { ColumnEncoding::Deltas } else { ColumnEncoding::Dictionary };
    };
    let distinct = values.iter().collect::<foldhash::HashSet<_>>().len();
    if !is_wide {
        // If even a few values of a sample repeat, many of a row group do.
        return if distinct * 16 > values.len() * 15 {
            ColumnEncoding::Plain
        } else {
            ColumnEncoding::Dictionary
        };
    }
    let step_bits = |block: &[u64]| {
        let steps = block.windows(2).map(|pair| (pair[1].wrapping_sub(pair[0]) as i64).unsigned_abs());
        steps.max().map_or(0, |step| 65 - step.leading_zeros() as usize)
    };
    let delta_bits = values.chunks(32).map(step_bits).sum::<usize>() / values.len().div_ceil(32);
    // Deltas are several times as quick to write as a dictionary.
    match delta_bits {
        bits if distinct * 8 <= values.len() && bits > 2 * distinct.ilog2() as usize + 4 => {
            ColumnEncoding::Dictionary
        }
        bits if bits + 2 >= 8 * sample.data_type().primitive_width().unwrap_or(8) => ColumnEncoding::Plain,
        _ => ColumnEncoding::Deltas,
    }
}

/// Integers themselves, and hashes of other values. NULLs are left out.
fn fingerprints(sample: &ArrayRef) -> Option<Vec<u64>> {
    let hash = |bytes: &[u8]| FixedState::default().hash_one(bytes);
    let valid =
        |all: &[u64]| (0..all.len()).filter(|row| sample.is_valid(*row)).map(|row| all[row]).collect();
    Some(match sample.data_type() {
        Arrow::BinaryView => sample.as_binary_view().iter().flatten().map(hash).collect(),
        Arrow::FixedSizeBinary(_) => sample.as_fixed_size_binary().iter().flatten().map(hash).collect(),
        form if form.is_floating() => {
            valid(&Vec::from_iter(converted::<f64>(sample).ok()?.iter().map(|own| own.to_bits())))
        }
        form if form.is_numeric() => valid(&converted::<u64>(sample).ok()?),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{BinaryViewArray, Float64Array, UInt64Array};

    use super::ColumnEncoding::{Deltas, Dictionary, Plain};
    use super::*;

    #[test]
    fn each_kind_of_column_gets_what_suits_it() {
        let scattered = |row: u64| FixedState::default().hash_one(row);
        let integers = |value: &dyn Fn(u64) -> u64| {
            choose(&(Arc::new(UInt64Array::from_iter_values((0..5000).map(value))) as _))
        };
        assert_eq!(integers(&|row| 1_700_000_000 + row), Deltas);
        assert_eq!(integers(&scattered), Plain);
        assert_eq!(integers(&|row| scattered(row % 50)), Dictionary);
        for (values, expected) in [(50, Dictionary), (5000, Plain)] {
            let strings = BinaryViewArray::from_iter_values((0..5000).map(|row| format!("{}", row % values)));
            assert_eq!(choose(&(Arc::new(strings) as _)), expected);
            let floats = Float64Array::from_iter_values((0..5000).map(|row| f64::from(row % values) / 7.0));
            assert_eq!(choose(&(Arc::new(floats) as _)), expected);
        }
    }
}
