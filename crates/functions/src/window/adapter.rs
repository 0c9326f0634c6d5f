//! Implements DataFusion's `WindowUDFImpl` for our window functions.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array};
use arrow::datatypes::{DataType as Arrow, Field, FieldRef};
use datafusion::common::{Result as DataFusionResult, ScalarValue, internal_err};
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{Expr, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl};
use hothouse_core::{DataType, Result, err, memory};
use tokio_util::sync::CancellationToken;

use super::WindowCall;
use crate::context::FunctionContext;

/// Cancellation is checked once in this many rows, and before each frame that is at least this long.
const LONG_FRAME: usize = 256;

type OfPartition = dyn Fn(&[ArrayRef]) -> Result<ArrayRef> + Send + Sync;
type OfFrame = dyn FnMut(&[ArrayRef], usize, &Range<usize>) -> DataFusionResult<ScalarValue> + Send;

/// Computes one partition from its arguments.
pub enum Evaluator {
    /// All rows at once, whatever the frame.
    Whole(Arc<OfPartition>),
    /// One value for all the rows that tie, from their range and the length of the partition.
    ByPeers(fn(&Range<usize>, usize) -> f64),
    /// Each row in turn, from its number and its frame.
    ByFrame(Box<OfFrame>),
}

/// `name` must tell apart any two functions that differ on equal arguments.
pub fn lower(
    name: String,
    arguments: Vec<Expr>,
    result: DataType,
    context: &FunctionContext,
    create: impl Fn() -> Evaluator + Send + Sync + 'static,
) -> WindowCall {
    let function = BoundWindow {
        name,
        result: result.to_arrow(),
        arguments: arguments.len(),
        create: Box::new(create),
        cancellation: context.cancellation.clone(),
        signature: Signature::user_defined(Volatility::Immutable),
    };
    WindowCall { function: Arc::new(WindowUDF::new_from_impl(function)), arguments, result }
}

struct BoundWindow {
    name: String,
    result: Arrow,
    arguments: usize,
    create: Box<dyn Fn() -> Evaluator + Send + Sync>,
    cancellation: CancellationToken,
    signature: Signature,
}

impl WindowUDFImpl for BoundWindow {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[Arrow]) -> DataFusionResult<Vec<Arrow>> {
        Ok(types.to_vec())
    }

    fn field(&self, call: WindowUDFFieldArgs) -> DataFusionResult<FieldRef> {
        Ok(Arc::new(Field::new(call.name(), self.result.clone(), true)))
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> DataFusionResult<Box<dyn PartitionEvaluator>> {
        // DataFusion keeps an array for each partition, and reads no batch between them.
        memory::check()?;
        Ok(Box::new(Partition {
            evaluator: (self.create)(),
            arguments: self.arguments,
            next_row: 0,
            cancellation: self.cancellation.clone(),
            produced: 0,
        }))
    }
}

impl PartialEq for BoundWindow {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for BoundWindow {}

impl Hash for BoundWindow {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for BoundWindow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// DataFusion goes through a partition without a pause, and holds all its results until the end.
struct Partition {
    evaluator: Evaluator,
    arguments: usize,
    next_row: usize,
    cancellation: CancellationToken,
    /// The bytes of the results that are not plain numbers. They are copied into one array at the end.
    produced: usize,
}

impl PartitionEvaluator for Partition {
    fn uses_window_frame(&self) -> bool {
        matches!(self.evaluator, Evaluator::ByFrame(_))
    }

    fn include_rank(&self) -> bool {
        matches!(self.evaluator, Evaluator::ByPeers(_))
    }

    fn evaluate_all_with_rank(&self, rows: usize, peers: &[Range<usize>]) -> DataFusionResult<ArrayRef> {
        let Evaluator::ByPeers(compute) = self.evaluator else { return internal_err!("No ranks are needed") };
        let values = peers.iter().flat_map(|peers| std::iter::repeat_n(compute(peers, rows), peers.len()));
        Ok(Arc::new(Float64Array::from_iter_values(values)))
    }

    fn evaluate_all(&mut self, arguments: &[ArrayRef], _: usize) -> DataFusionResult<ArrayRef> {
        let Evaluator::Whole(compute) = &self.evaluator else { return internal_err!("A frame is needed") };
        compute(arguments).map_err(Into::into)
    }

    /// The columns of ORDER BY follow the arguments.
    fn evaluate(&mut self, columns: &[ArrayRef], frame: &Range<usize>) -> DataFusionResult<ScalarValue> {
        let Evaluator::ByFrame(compute) = &mut self.evaluator else {
            return internal_err!("No frame is needed");
        };
        self.next_row += 1;
        let may_be_slow = self.next_row.is_multiple_of(LONG_FRAME) || frame.len() >= LONG_FRAME;
        if may_be_slow && self.cancellation.is_cancelled() {
            return Err(err!(QueryWasCancelled, "Query was cancelled").into());
        }
        let result = compute(&columns[..self.arguments], self.next_row - 1, frame)?;
        if result.size() > size_of::<ScalarValue>() {
            self.produced += result.size();
            memory::reserve(self.produced as u64)?;
        }
        Ok(result)
    }
}

impl fmt::Debug for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Partition")
    }
}
