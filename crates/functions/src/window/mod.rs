//! Window functions, and aggregates over a window's frame.
//!
//! Ranks are DataFusion's own. The rest see a whole partition at once.

mod adapter;
mod frames;
mod offsets;

use datafusion::functions_window::{cume_dist, rank, row_number};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, SortExpr, WindowFrame, WindowUDF};
use hothouse_core::{DataType, Result, Value, bail};
use std::sync::Arc;

use crate::{Call, FunctionContext, FunctionInfo, FunctionKind, TypedExpr, aggregate};

pub struct WindowSpec {
    pub partition_by: Vec<Expr>,
    pub order_by: Vec<SortExpr>,
    pub frame: WindowFrame,
}

/// A DataFusion window function with its arguments, before the window is attached.
struct WindowCall {
    function: Arc<WindowUDF>,
    arguments: Vec<Expr>,
    result: DataType,
}

struct Declaration {
    info: FunctionInfo,
    bind: fn(&Call, &WindowSpec) -> Result<WindowCall>,
}

const fn declare(
    name: &'static str,
    aliases: &'static [&'static str],
    description: &'static str,
    bind: fn(&Call, &WindowSpec) -> Result<WindowCall>,
) -> Declaration {
    let info = FunctionInfo::new(name, FunctionKind::Window, description);
    Declaration { info: FunctionInfo { aliases, case_insensitive: true, ..info }, bind }
}

const FUNCTIONS: &[Declaration] = &[
    declare("row_number", &[], "The number of the row in its partition, from 1.", |_, _| {
        Ok(WindowCall {
            function: row_number::row_number_udwf(),
            arguments: Vec::new(),
            result: DataType::UInt64,
        })
    }),
    declare("rank", &[], "The rank of the row, with gaps after ties.", |call, _| {
        ranking(call, rank::rank_udwf(), DataType::UInt64)
    }),
    declare("denseRank", &["dense_rank"], "The rank of the row, without gaps.", |call, _| {
        ranking(call, rank::dense_rank_udwf(), DataType::UInt64)
    }),
    declare("percentRank", &["percent_rank"], "The rank of the row, from 0 to 1.", |call, window| {
        offsets::expect_whole_partition(call, window)?;
        ranking(call, rank::percent_rank_udwf(), DataType::Float64)
    }),
    declare("cume_dist", &[], "The share of the rows that do not come after this one.", |call, _| {
        ranking(call, cume_dist::cume_dist_udwf(), DataType::Float64)
    }),
    declare("ntile", &[], "Which of so many equal parts of the partition the row is in.", offsets::tile),
    declare("lag", &[], "The value so many rows earlier in the partition, or a default.", offsets::neighbour),
    declare("lead", &[], "The value so many rows later in the partition, or a default.", offsets::neighbour),
    declare(
        "lagInFrame",
        &[],
        "The value so many rows earlier in the frame, or a default.",
        offsets::neighbour,
    ),
    declare(
        "leadInFrame",
        &[],
        "The value so many rows later in the frame, or a default.",
        offsets::neighbour,
    ),
    declare("nth_value", &[], "The value in a given row of the frame, counted from 1.", offsets::nth),
];

/// Binds a window function, or an aggregate with its suffixes, over a window.
pub fn window(
    name: &str,
    parameters: &[Value],
    mut arguments: Vec<TypedExpr>,
    window: WindowSpec,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    let lowered = match declaration(name) {
        None => frames::over_frames(aggregate::bind(name, parameters, arguments, context)?, context),
        Some(_) if !parameters.is_empty() => {
            bail!(BadArguments, "Window function {name} cannot have parameters")
        }
        Some(declared) => {
            arguments.iter_mut().for_each(|each| each.data_type = each.data_type.without_low_cardinality());
            (declared.bind)(&Call::internal(declared.info.name, arguments, context), &window)?
        }
    };
    let mut call = WindowFunction::new(lowered.function, lowered.arguments);
    call.params.partition_by = window.partition_by;
    call.params.order_by = window.order_by;
    call.params.window_frame = window.frame;
    Ok(TypedExpr::new(call.into(), lowered.result))
}

pub(crate) fn find(name: &str) -> Option<FunctionInfo> {
    declaration(name).map(|declared| declared.info)
}

pub(crate) fn all() -> impl Iterator<Item = FunctionInfo> {
    FUNCTIONS.iter().map(|declared| declared.info)
}

fn declaration(name: &str) -> Option<&'static Declaration> {
    FUNCTIONS.iter().find(|Declaration { info, .. }| {
        info.aliases.iter().chain([&info.name]).any(|known| known.eq_ignore_ascii_case(name))
    })
}

fn ranking(call: &Call, function: Arc<WindowUDF>, result: DataType) -> Result<WindowCall> {
    if call.count() > 0 {
        return Err(call.wrong_count("0"));
    }
    Ok(WindowCall { function, arguments: Vec::new(), result })
}
