//! Runs a kernel on a few rows at a time where they hold very long strings, so that it can be cancelled.
//!
//! Many rows can share one string, so a batch that takes little memory can still take long to process.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::Result;
use hothouse_core::sharing::Allocations;

use super::{Input, check_cancelled, joined, reserve_result};

const CHUNK_BYTES: u64 = 256 << 20;

pub(crate) fn in_chunks(input: &Input, run: impl Fn(&Input) -> Result<ArrayRef>) -> Result<ArrayRef> {
    let strings = || {
        let columns = input.columns().iter();
        let strings = columns.filter_map(|column| Some((column.values().as_binary_view_opt()?, column)));
        strings.filter(|(strings, _)| !strings.data_buffers().is_empty())
    };
    let total = strings().map(|(strings, column)| {
        let bytes: u64 = strings.lengths().map(u64::from).sum();
        if column.is_constant() { bytes * input.rows() as u64 } else { bytes }
    });
    if input.rows() == 1 || total.sum::<u64>() <= CHUNK_BYTES {
        return run(input);
    }
    let mut known = Allocations::default();
    for column in input.columns() {
        known.add(column.values());
    }
    let (mut results, mut result_bytes, mut start, mut bytes) = (Vec::new(), 0, 0, 0);
    for row in 0..input.rows() {
        let lengths = strings().map(|(strings, column)| strings.views()[row & column.mask()] as u32);
        bytes += lengths.map(u64::from).sum::<u64>();
        if bytes >= CHUNK_BYTES || row + 1 == input.rows() {
            let rows = row + 1 - start;
            let result = run(&input.map_varying(rows, |values| Ok(values.slice(start, rows)))?)?;
            result_bytes += known.add(&result);
            reserve_result(result_bytes as u128, 1)?;
            check_cancelled()?;
            results.push(result);
            (start, bytes) = (row + 1, 0);
        }
    }
    Ok(joined(&results)?.0)
}
