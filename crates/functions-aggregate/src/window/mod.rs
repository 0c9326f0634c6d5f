//! Window functions. Whole ranks are DataFusion's own, and the rest see a whole partition at once.

mod offsets;

use std::ops::Range;
use std::sync::Arc;

use datafusion::functions_window::{rank, row_number};
use datafusion::logical_expr::WindowUDF;
use hothouse_core::{DataType, Result};
use hothouse_functions::Call;
use hothouse_functions::window::{Evaluator, Window, WindowCall, lower};

pub(super) const FUNCTIONS: &[Window] = &[
    Window::new("row_number", &[], "The number of the row in its partition, from 1.", |_, _| {
        Ok(WindowCall {
            function: row_number::row_number_udwf(),
            arguments: Vec::new(),
            result: DataType::UInt64,
        })
    }),
    Window::new("rank", &[], "The rank of the row, with gaps after ties.", |call, _| {
        ranking(call, rank::rank_udwf())
    }),
    Window::new("denseRank", &["dense_rank"], "The rank of the row, without gaps.", |call, _| {
        ranking(call, rank::dense_rank_udwf())
    }),
    Window::new("percentRank", &["percent_rank"], "The rank of the row, from 0 to 1.", |call, window| {
        offsets::expect_whole_partition(call, window)?;
        relative_ranking(call, |peers, rows| peers.start as f64 / (rows.max(2) - 1) as f64)
    }),
    Window::new("cume_dist", &[], "The share of the rows that do not come after this one.", |call, _| {
        relative_ranking(call, |peers, rows| peers.end as f64 / rows as f64)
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
];

fn ranking(call: &Call, function: Arc<WindowUDF>) -> Result<WindowCall> {
    if call.count() > 0 {
        return Err(call.wrong_count("0"));
    }
    Ok(WindowCall { function, arguments: Vec::new(), result: DataType::UInt64 })
}

fn relative_ranking(call: &Call, compute: fn(&Range<usize>, usize) -> f64) -> Result<WindowCall> {
    if call.count() > 0 {
        return Err(call.wrong_count("0"));
    }
    Ok(lower(call.name.into(), Vec::new(), DataType::Float64, call.context, move || {
        Evaluator::ByPeers(compute)
    }))
}
