//! Window functions that go by the positions of rows.

use std::ops::Range;

use arrow::compute::interleave;
use datafusion::logical_expr::{WindowFrame, WindowFrameBound, WindowFrameUnits};
use hothouse_core::copies::picked_bytes;
use hothouse_core::{DataType, Result, bail, common_type};
use hothouse_functions::columns::{converted, numbers, reserve_result};
use hothouse_functions::window::{WindowCall, WindowSpec, lower};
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
    let locate: Locate = match call.name.starts_with("lag") {
        true => |row, _, offset| row.checked_sub(offset),
        false => |row, _, offset| row.checked_add(offset),
    };
    read_other_row(call, locate, 0, stays_in_frame)
}

pub(super) fn nth(call: &Call, _: &WindowSpec) -> Result<WindowCall> {
    if call.count() != 2 {
        return Err(call.wrong_count("2"));
    }
    read_other_row(call, |_, frame, number| frame.start.checked_add(number - 1), 1, true)
}

fn read_other_row(call: &Call, locate: Locate, min_offset: i64, stays_in_frame: bool) -> Result<WindowCall> {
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
    Ok(lower(format!("{name}[{result}]"), arguments, result, move |arguments, rows| {
        // Each is the value or the default, and a row of it.
        let (offsets, mut sources) =
            (converted::<i64>(&arguments[1])?, Vec::with_capacity(rows.frames.len()));
        if let Some(offset) = offsets.iter().find(|offset| **offset < min_offset) {
            bail!(BadArguments, "The offset of function {name} must be at least {min_offset}, not {offset}");
        }
        for partition in rows.each_partition() {
            for row in partition.clone().map(|row| row as usize) {
                let reach = if stays_in_frame { &rows.frames[row] } else { &partition };
                let reach = reach.start as usize..reach.end as usize;
                let found = locate(row, &reach, offsets[row] as usize).filter(|found| reach.contains(found));
                sources.push(found.map_or((1, row), |found| (0, found)));
            }
        }
        let copied = |side: usize| {
            let rows = sources.iter().filter(|source| source.0 == side).map(|source| Some(source.1));
            picked_bytes(arguments[2 * side].as_ref(), rows)
        };
        reserve_result((copied(0) + copied(1)).into(), 1)?;
        Ok(interleave(&[&arguments[0], &arguments[2]], &sources)?)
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
    if !window.is_ordered {
        bail!(BadArguments, "Function ntile needs a window with ORDER BY");
    }
    expect_whole_partition(call, window)?;
    let tile_all = move |partition: Range<u32>| {
        let rows = partition.len() as u64;
        let size = move |tile: u64| (rows / tiles + u64::from(tile <= rows % tiles)) as usize;
        (1..=tiles.min(rows)).flat_map(move |tile| std::iter::repeat_n(tile, size(tile)))
    };
    Ok(lower("ntile".into(), vec![call.argument(0).expr], DataType::UInt64, move |_, rows| {
        Ok(numbers(rows.each_partition().flat_map(tile_all).collect()))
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
