//! An aggregate over the frame of each row.

use std::ops::Range;

use arrow::array::ArrayRef;
use datafusion::common::{Result as EngineResult, ScalarValue};
use hothouse_core::err;
use hothouse_core::room::{Growth, charge_to};

use super::Lowered;
use super::adapter::{Evaluator, lower};
use crate::FunctionContext;
use crate::aggregate::{Bound, BoundCall, Groups, States};
use crate::kernel::external;

/// Cancellation is looked for about once in so many rows of frames.
const LONG_FRAME: usize = 256;

pub(super) fn over_frames(call: BoundCall, context: &FunctionContext) -> Lowered {
    let (memory, cancellation) = (context.memory.clone(), context.cancellation.clone());
    let BoundCall { name, bound, arguments, .. } = call;
    lower(name, arguments, bound.result.clone(), move || {
        let mut running =
            Running { states: bound.create(1), bound: bound.clone(), covered: 0..0, result: None };
        let (memory, cancellation) = (memory.clone(), cancellation.clone());
        let (mut produced, mut growth) = (0, Growth::default());
        // DataFusion makes one pass over a partition, without a pause, and holds all the results.
        Evaluator::ByFrame(Box::new(move |arguments, row, frame| {
            let may_be_slow = row % LONG_FRAME == 0 || frame.len() >= LONG_FRAME;
            if may_be_slow && cancellation.is_cancelled() {
                return Err(external(err!(QueryWasCancelled, "Query was cancelled")));
            }
            let result = running.move_to(arguments, frame)?;
            let bytes = result.size();
            if bytes > size_of::<ScalarValue>() {
                produced += bytes;
                let _account = charge_to(memory.as_ref());
                growth.reach(produced).map_err(external)?;
            }
            Ok(result)
        }))
    })
}

/// Adds rows while the frame only grows, and starts again when its start moves, as ClickHouse does.
/// Taking rows back out would round floats differently, and few aggregates could do it.
struct Running {
    bound: Bound,
    states: Box<dyn States>,
    covered: Range<usize>,
    result: Option<ScalarValue>,
}

impl Running {
    fn move_to(&mut self, arguments: &[ArrayRef], frame: &Range<usize>) -> EngineResult<ScalarValue> {
        if let Some(result) = self.result.as_ref().filter(|_| *frame == self.covered) {
            return Ok(result.clone());
        }
        if frame.start != self.covered.start || frame.end < self.covered.end {
            self.states = self.bound.create(1);
            self.covered = frame.start..frame.start;
        }
        if frame.end > self.covered.end {
            let new = |argument: &ArrayRef| argument.slice(self.covered.end, frame.end - self.covered.end);
            self.states.add(&Vec::from_iter(arguments.iter().map(new)), Groups::One).map_err(external)?;
            self.covered.end = frame.end;
        }
        let result = ScalarValue::try_from_array(&self.states.finish(1).map_err(external)?, 0)?;
        Ok(self.result.insert(result).clone())
    }
}
