//! Window functions. Each sees the sorted rows of many whole partitions at once.

mod offsets;
mod times;

use std::ops::Range;

use datafusion::functions_window::{rank, row_number};
use hothouse_core::{DataType, Result};
use hothouse_functions::Call;
use hothouse_functions::columns::{Number, numbers};
use hothouse_functions::window::{Window, WindowCall, WindowRows, lower};

pub(super) const FUNCTIONS: &[Window] = &[
    Window::new("row_number", &[], "The number of the row in its partition, from 1.", |_, _| {
        let number = |rows: &WindowRows| rows.each_partition().flat_map(|own| 1..=own.len() as u64).collect();
        let call = lower("row_number".into(), Vec::new(), DataType::UInt64, move |_, rows| {
            Ok(numbers(number(rows)))
        });
        Ok(call.streamed_by(row_number::row_number_udwf()))
    }),
    Window::new("rank", &[], "The rank of the row, with gaps after ties.", |call, _| {
        let rank = ranking(call, DataType::UInt64, |peers, _, _| peers.start as u64 + 1)?;
        Ok(rank.streamed_by(rank::rank_udwf()))
    }),
    Window::new("denseRank", &["dense_rank"], "The rank of the row, without gaps.", |call, _| {
        let rank = ranking(call, DataType::UInt64, |_, earlier, _| earlier as u64 + 1)?;
        Ok(rank.streamed_by(rank::dense_rank_udwf()))
    }),
    Window::new("percentRank", &["percent_rank"], "The rank of the row, from 0 to 1.", |call, window| {
        offsets::expect_whole_partition(call, window)?;
        ranking(call, DataType::Float64, |peers, _, rows| peers.start as f64 / (rows.max(2) - 1) as f64)
    }),
    Window::new("cume_dist", &[], "The share of the rows that do not come after this one.", |call, _| {
        ranking(call, DataType::Float64, |peers, _, rows| peers.end as f64 / rows as f64)
    }),
    Window::new("ntile", &[], "Which of so many equal parts of the partition the row is in.", offsets::tile),
    Window::new(
        "lag",
        &[],
        "The value so many rows earlier in the partition, or a default.",
        offsets::neighbour,
    ),
    Window::new(
        "lead",
        &[],
        "The value so many rows later in the partition, or a default.",
        offsets::neighbour,
    ),
    Window::new(
        "lagInFrame",
        &[],
        "The value so many rows earlier in the frame, or a default.",
        offsets::neighbour,
    ),
    Window::new(
        "leadInFrame",
        &[],
        "The value so many rows later in the frame, or a default.",
        offsets::neighbour,
    ),
    Window::new("nth_value", &[], "The value in a given row of the frame, counted from 1.", offsets::nth),
    Window::new(
        "nonNegativeDerivative",
        &[],
        "The rise since the row before, in a second or an interval.",
        times::derivative,
    ),
    Window::new(
        "exponentialTimeDecayedSum",
        &[],
        "The sum of values that fade to 1/e in a given time.",
        times::decayed,
    )
    .parametric(),
    Window::new("exponentialTimeDecayedMax", &[], "The greatest of those.", times::decayed).parametric(),
    Window::new("exponentialTimeDecayedCount", &[], "The sum of their weights.", times::decayed).parametric(),
    Window::new("exponentialTimeDecayedAvg", &[], "Their weighted mean.", times::decayed).parametric(),
];

/// `rank` takes rows that tie, numbered within their partition; how many such runs come before; and the partition's length.
fn ranking<T: Number>(
    call: &Call,
    result: DataType,
    rank: fn(Range<usize>, usize, usize) -> T,
) -> Result<WindowCall> {
    if call.count() > 0 {
        return Err(call.wrong_count("0"));
    }
    Ok(lower(call.name.into(), Vec::new(), result, move |_, rows| {
        let (mut ranks, mut earlier) = (Vec::with_capacity(rows.frames.len()), 0);
        for (peers, partition) in rows.each_peers() {
            earlier = if peers.start == partition.start { 0 } else { earlier + 1 };
            let own = (peers.start - partition.start) as usize..(peers.end - partition.start) as usize;
            ranks.resize(peers.end as usize, rank(own, earlier, partition.len()));
        }
        Ok(numbers(ranks))
    }))
}
