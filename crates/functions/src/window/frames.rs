//! An aggregate over the frame of each row.

use std::ops::Range;

use arrow::array::ArrayRef;
use datafusion::common::{Result as DataFusionResult, ScalarValue};

use super::WindowCall;
use super::adapter::{Evaluator, lower};
use crate::aggregate::{Bound, BoundCall, Groups, States};
use crate::context::FunctionContext;

pub(super) fn over_frames(call: BoundCall, context: &FunctionContext) -> WindowCall {
    let BoundCall { name, bound, arguments, .. } = call;
    lower(name, arguments, bound.result.clone(), context, move || {
        let mut running =
            FrameAggregate { states: bound.create(1), bound: bound.clone(), covered: 0..0, result: None };
        Evaluator::ByFrame(Box::new(move |arguments, _, frame| running.move_to(arguments, frame)))
    })
}

/// Adds rows while the frame only grows, and starts again when its start moves, as ClickHouse does.
/// Taking rows back out would round floats differently, and few aggregates could do it.
struct FrameAggregate {
    bound: Bound,
    states: Box<dyn States>,
    covered: Range<usize>,
    result: Option<ScalarValue>,
}

impl FrameAggregate {
    fn move_to(&mut self, arguments: &[ArrayRef], frame: &Range<usize>) -> DataFusionResult<ScalarValue> {
        if let Some(result) = self.result.as_ref().filter(|_| *frame == self.covered) {
            return Ok(result.clone());
        }
        if frame.start != self.covered.start || frame.end < self.covered.end {
            self.states = self.bound.create(1);
            self.covered = frame.start..frame.start;
        }
        if frame.end > self.covered.end {
            let new = |argument: &ArrayRef| argument.slice(self.covered.end, frame.end - self.covered.end);
            self.states.add(&Vec::from_iter(arguments.iter().map(new)), Groups::One)?;
            self.covered.end = frame.end;
        }
        let result = ScalarValue::try_from_array(&self.states.finish(1)?, 0)?;
        Ok(self.result.insert(result).clone())
    }
}
