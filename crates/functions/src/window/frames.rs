//! An aggregate over the frame of each row.
//!
//! Frames with one start and growing ends form a *chain*, which has one state. When the start moves, a new state begins,
//! as in ClickHouse: taking rows back out would round floats differently, and few aggregates could do it. Many short
//! chains advance together, as the groups of one aggregation.

use std::cmp::Reverse;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, UInt32Array, UInt64Array};
use arrow::compute::{concat, take};
use hothouse_core::sharing::array_bytes;
use hothouse_core::{Result, bail, column, memory};
use itertools::Itertools;
use tokio_util::sync::CancellationToken;

use super::WindowCall;
use super::adapter::lower;
use crate::aggregate::{Bound, BoundCall, Groups};
use crate::context::FunctionContext;

/// Chains advance together while they have fewer rows in all.
const SHARED_ROWS: usize = 8192;
/// A single frame of this many rows is not worth copying.
const LONG_FRAME: usize = 256;
const MAX_LOOSE_RESULTS: usize = 1024;

pub(super) fn over_frames(call: BoundCall, context: &FunctionContext) -> WindowCall {
    let (BoundCall { name, bound, arguments, .. }, cancellation) = (call, context.cancellation.clone());
    lower(name, arguments, bound.result.clone(), move |arguments, rows| {
        let (lengths, frames): (Vec<_>, Vec<_>) = rows.frames.iter().cloned().dedup_with_count().unzip();
        let results = Results { places: vec![0; frames.len()], ..Results::default() };
        let mut run = Run { bound: &bound, arguments, frames: &frames, cancellation: &cancellation, results };
        let (mut together, mut shared_rows, mut first) = (Vec::new(), 0, 0);
        for chain in
            frames.chunk_by(|earlier, later| earlier.start == later.start && earlier.end <= later.end)
        {
            let (positions, length) = (first..first + chain.len(), chain[chain.len() - 1].len());
            first = positions.end;
            if length >= if chain.len() == 1 { LONG_FRAME } else { SHARED_ROWS } {
                run.advance(vec![positions])?;
                continue;
            }
            together.push(positions);
            shared_rows += length + 1;
            if shared_rows >= SHARED_ROWS {
                shared_rows = 0;
                run.advance(std::mem::take(&mut together))?;
            }
        }
        run.advance(together)?;
        run.results.of_rows(lengths)
    })
}

struct Run<'a> {
    bound: &'a Bound,
    arguments: &'a [ArrayRef],
    /// Without repeats.
    frames: &'a [Range<u32>],
    cancellation: &'a CancellationToken,
    results: Results,
}

impl Run<'_> {
    /// Takes chains, as positions among the frames.
    fn advance(&mut self, mut chains: Vec<Range<usize>>) -> Result<()> {
        // Those that have not ended are then always the first.
        chains.sort_by_key(|chain| Reverse(chain.len()));
        let (mut states, frames) = (self.bound.create(chains.len()), self.frames);
        for step in 0..chains.first().map_or(0, Range::len) {
            if self.cancellation.is_cancelled() {
                bail!(QueryWasCancelled, "Query was cancelled");
            }
            let going = &chains[..chains.partition_point(|chain| chain.len() > step)];
            let new_rows = |chain: &Range<usize>| {
                let frame = &frames[chain.start + step];
                (if step == 0 { frame.start } else { frames[chain.start + step - 1].end })..frame.end
            };
            match going {
                [only] if new_rows(only).is_empty() => {}
                [only] => {
                    let new = |argument: &ArrayRef| {
                        argument.slice(new_rows(only).start as usize, new_rows(only).len())
                    };
                    states.add(&self.arguments.iter().map(new).collect_vec(), Groups::One)?;
                }
                _ => {
                    let each = going.iter().enumerate();
                    let (groups, rows): (Vec<_>, Vec<_>) =
                        each.flat_map(|(group, chain)| new_rows(chain).map(move |row| (group, row))).unzip();
                    let rows = UInt32Array::from(rows);
                    let new: Vec<_> =
                        self.arguments.iter().map(|argument| take(argument, &rows, None)).try_collect()?;
                    (!rows.is_empty()).then(|| states.add(&new, Groups::Each(&groups))).transpose()?;
                }
            }
            self.results.push(states.finish(going.len())?, going.iter().map(|chain| chain.start + step))?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Results {
    joined: Vec<ArrayRef>,
    loose: Vec<ArrayRef>,
    count: u32,
    /// Of those that are not plain numbers, which are all copied at the end.
    bytes: usize,
    /// For each frame, the position of its result.
    places: Vec<u32>,
}

fn join(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(concat(&arrays.iter().map(AsRef::as_ref).collect_vec())?)
}

impl Results {
    fn push(&mut self, values: ArrayRef, frames: impl Iterator<Item = usize>) -> Result<()> {
        frames.zip(self.count..).for_each(|(frame, place)| self.places[frame] = place);
        self.count += values.len() as u32;
        if !values.data_type().is_primitive() {
            self.bytes += array_bytes(&values);
            memory::reserve(self.bytes as u64)?;
        }
        self.loose.push(values);
        if self.loose.len() == MAX_LOOSE_RESULTS {
            self.joined.push(join(&std::mem::take(&mut self.loose))?);
        }
        Ok(())
    }

    /// `lengths` has the number of rows of each frame.
    fn of_rows(self, lengths: Vec<usize>) -> Result<ArrayRef> {
        let places = self
            .places
            .iter()
            .zip(lengths)
            .flat_map(|(place, rows)| std::iter::repeat_n(u64::from(*place), rows));
        let all = join(&self.joined.into_iter().chain(self.loose).collect_vec())?;
        column::pick(&all, &UInt64Array::from(places.collect_vec()))
    }
}
