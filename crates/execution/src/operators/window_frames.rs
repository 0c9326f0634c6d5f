//! The frame of each row of a window.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::SortColumn;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::window_state::WindowFrameContext;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use hothouse_core::Result;
use hothouse_functions::window::WindowRows;

/// `order` has the sorted keys of ORDER BY. No frame ends before it starts.
pub fn frames(frame: &WindowFrame, rows: &WindowRows, order: &[SortColumn]) -> Result<Vec<Range<u32>>> {
    let mut frames = Vec::with_capacity(rows.partitions.last().map_or(0, |end| *end as usize));
    let bounds = [&frame.start_bound, &frame.end_bound];
    let has_offset =
        bounds.iter().any(|bound| !bound.is_unbounded() && **bound != WindowFrameBound::CurrentRow);
    let [start, end] = bounds.map(distance);
    let within = |partition: &Range<u32>, current: Range<u32>| {
        let moved = |row: u32, by: i64| {
            (i64::from(row) + by).clamp(partition.start.into(), partition.end.into()) as u32
        };
        moved(current.start, start)..moved(current.end, end).max(moved(current.start, start))
    };
    if frame.units == WindowFrameUnits::Rows {
        for partition in rows.each_partition() {
            frames.extend(partition.clone().map(|row| within(&partition, row..row + 1)));
        }
    } else if !has_offset {
        for (peers, partition) in rows.each_peers() {
            frames.resize(peers.end as usize, within(&partition, peers));
        }
    } else {
        let (frame, options) =
            (Arc::new(frame.clone()), Vec::from_iter(order.iter().flat_map(|key| key.options)));
        for partition in rows.each_partition() {
            let own = |key: &SortColumn| key.values.slice(partition.start as usize, partition.len());
            let keys: Vec<ArrayRef> = order.iter().map(own).collect();
            let (mut search, mut last) = (WindowFrameContext::new(frame.clone(), options.clone()), 0..0);
            for row in 0..partition.len() {
                last = search.calculate_range(&keys, &last, partition.len(), row)?;
                frames.push(
                    partition.start + last.start as u32..partition.start + last.end.max(last.start) as u32,
                );
            }
        }
    }
    Ok(frames)
}

/// In rows, after the current one.
fn distance(bound: &WindowFrameBound) -> i64 {
    let rows = |offset: &ScalarValue| match offset {
        ScalarValue::UInt64(Some(rows)) => (*rows).min(u32::MAX.into()) as i64,
        _ => u32::MAX.into(),
    };
    match bound {
        WindowFrameBound::Preceding(offset) => -rows(offset),
        WindowFrameBound::CurrentRow => 0,
        WindowFrameBound::Following(offset) => rows(offset),
    }
}
