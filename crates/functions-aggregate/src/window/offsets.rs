//! Window functions that go by the positions of rows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::compute::interleave;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use hothouse_core::copies::picked_bytes;
use hothouse_core::{DataType, Result, bail, common_type};
use hothouse_functions::columns::{converted, numbers, reserve_result};
use hothouse_functions::window::{Evaluator, WindowCall, WindowSpec, lower};
use hothouse_functions::{Call, TypedExpr, cast};

/// Finds the row to read, from the current row, the frame and the second argument.
type Locate = fn(usize, &Range<usize>, usize) -> Option<usize>;

/// `lag`, `lead` and their forms that stay in the frame.
pub(super) fn neighbour(call: &Call, window: &WindowSpec) -> Result<WindowCall> {
    match call.count() {
        0 => bail!(TooFewArgumentsForFunction, "Function {} needs an argument", call.name),
        4.. => bail!(TooManyArgumentsForFunction, "Function {} takes at most 3 arguments", call.name),
        _ => {}
    }
    let stays_in_frame = call.name.ends_with("InFrame");
    if !stays_in_frame {
        expect_whole_partition(call, window)?;
    }
    let WindowFrame { start_bound: start, end_bound: end, .. } = &window.frame;
    let (locate, reaches_all): (Locate, _) = match call.name.starts_with("lag") {
        true => (
            |row, _, offset| row.checked_sub(offset),
            start.is_unbounded() && !matches!(end, WindowFrameBound::Preceding(_)),
        ),
        false => (
            |row, _, offset| row.checked_add(offset),
            end.is_unbounded() && !matches!(start, WindowFrameBound::Following(_)),
        ),
    };
    read_other_row(call, locate, 0, stays_in_frame && !reaches_all)
}

pub(super) fn nth(call: &Call, window: &WindowSpec) -> Result<WindowCall> {
    if call.count() != 2 {
        return Err(call.wrong_count("2"));
    }
    read_other_row(call, |_, frame, number| frame.start.checked_add(number - 1), 1, !is_whole(&window.frame))
}

fn read_other_row(call: &Call, locate: Locate, min_offset: i64, needs_frame: bool) -> Result<WindowCall> {
    let (name, optional) = (call.name, |index| call.arguments.get(index).cloned());
    let offset = optional(1).map_or_else(|| TypedExpr::literal(1u8), Ok)?;
    if !offset.data_type.is_integer() {
        bail!(BadArguments, "The offset of function {name} must be an integer, not {}", offset.data_type);
    }
    let default = optional(2).map_or_else(|| TypedExpr::default_of(call.data_type(0).clone()), Ok)?;
    let result = common_type(&[call.data_type(0).clone(), default.data_type.clone()])?;
    let arguments = vec![
        call.cast(0, &result)?.expr,
        cast(offset, &DataType::Int64, call.context)?.expr,
        cast(default, &result, call.context)?.expr,
    ];
    // Gives an argument and a row of it.
    let source = move |row: usize, frame: &Range<usize>, offset: i64| -> Result<(usize, usize)> {
        if offset < min_offset {
            bail!(BadArguments, "The offset of function {name} must be at least {min_offset}, not {offset}");
        }
        Ok(locate(row, frame, offset as usize)
            .filter(|found| frame.contains(found))
            .map_or((2, row), |found| (0, found)))
    };
    Ok(lower(format!("{name}[{result}, {needs_frame}]"), arguments, result, call.context, move || {
        match needs_frame {
            true => Evaluator::ByFrame(Box::new(move |arguments, row, frame| {
                let found = converted(&arguments[1]).and_then(|offsets| source(row, frame, offsets[row]));
                let (argument, row) = found?;
                ScalarValue::try_from_array(&arguments[argument], row)
            })),
            false => Evaluator::Whole(Arc::new(move |arguments| {
                let offsets = converted::<i64>(&arguments[1])?;
                let sources = offsets.iter().enumerate().map(|(row, &offset)| {
                    source(row, &(0..offsets.len()), offset).map(|(argument, row)| (argument / 2, row))
                });
                let sources = sources.collect::<Result<Vec<_>>>()?;
                let copied = |side: usize| {
                    let rows = sources.iter().filter(|source| source.0 == side).map(|source| Some(source.1));
                    picked_bytes(arguments[2 * side].as_ref(), rows)
                };
                reserve_result((copied(0) + copied(1)).into(), 1)?;
                Ok(interleave(&[&arguments[0], &arguments[2]], &sources)?)
            })),
        }
    }))
}

pub(super) fn tile(call: &Call, window: &WindowSpec) -> Result<WindowCall> {
    if call.count() != 1 {
        return Err(call.wrong_count("1"));
    }
    let count = call.arguments[0].value().filter(|_| call.data_type(0).is_unsigned_integer());
    let Some(tiles @ 1..) = count.and_then(|count| count.as_u64()) else {
        bail!(BadArguments, "The argument of function ntile must be a constant above 0");
    };
    if window.order_by.iter().all(|order| order.expr.as_literal().is_some()) {
        bail!(BadArguments, "Function ntile needs a window with ORDER BY");
    }
    expect_whole_partition(call, window)?;
    let tile_all = move |arguments: &[ArrayRef]| {
        let rows = arguments[0].len() as u64;
        let size = |tile: u64| (rows / tiles + u64::from(tile <= rows % tiles)) as usize;
        Ok(numbers((1..=tiles.min(rows)).flat_map(|tile| std::iter::repeat_n(tile, size(tile))).collect()))
    };
    let arguments = vec![call.argument(0).expr];
    Ok(lower("ntile".into(), arguments, DataType::UInt64, call.context, move || {
        Evaluator::Whole(Arc::new(tile_all))
    }))
}

fn is_whole(frame: &WindowFrame) -> bool {
    frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded()
}

/// The frame of a window that names none stands for the whole partition here.
pub(super) fn expect_whole_partition(call: &Call, window: &WindowSpec) -> Result<()> {
    let frame = &window.frame;
    let reaches_peers =
        frame.units != WindowFrameUnits::Rows && frame.end_bound == WindowFrameBound::CurrentRow;
    if is_whole(frame) || (frame.start_bound.is_unbounded() && reaches_peers) {
        return Ok(());
    }
    bail!(BadArguments, "Window function {} works on the whole partition, and cannot have a frame", call.name)
}
