//! Carries our window functions through DataFusion's logical plans, to the operator that runs them.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType as Arrow, Field, FieldRef};
use datafusion::common::{Result as DataFusionResult, internal_err};
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{Expr, PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl};
use hothouse_core::{DataType, Result};

use super::WindowCall;

/// The sorted rows of any number of whole partitions.
pub struct WindowRows<'a> {
    /// Where each partition begins, and where the last ends.
    pub partitions: &'a [u32],
    /// The same for the runs of rows that tie.
    pub peers: &'a [u32],
    /// One for each row.
    pub frames: &'a [Range<u32>],
}

impl WindowRows<'_> {
    pub fn each_partition(&self) -> impl Iterator<Item = Range<u32>> {
        self.partitions.windows(2).map(|edges| edges[0]..edges[1])
    }

    /// Each run of rows that tie, with its partition.
    pub fn each_peers(&self) -> impl Iterator<Item = (Range<u32>, Range<u32>)> {
        let mut partition = 0;
        self.peers.windows(2).map(move |edges| {
            partition += usize::from(edges[0] == self.partitions[partition + 1]);
            (edges[0]..edges[1], self.partitions[partition]..self.partitions[partition + 1])
        })
    }
}

/// Gives a value for each row, from the arguments.
pub type Evaluate = dyn Fn(&[ArrayRef], &WindowRows) -> Result<ArrayRef> + Send + Sync;

/// `name` must tell apart any two functions that differ on equal arguments.
pub fn lower(
    name: String,
    arguments: Vec<Expr>,
    result: DataType,
    evaluate: impl Fn(&[ArrayRef], &WindowRows) -> Result<ArrayRef> + Send + Sync + 'static,
) -> WindowCall {
    let signature = Signature::user_defined(Volatility::Immutable);
    let function = BoundWindow {
        name,
        result: result.to_arrow(),
        evaluate: Arc::new(evaluate),
        streaming: None,
        signature,
    };
    WindowCall { function: Arc::new(WindowUDF::new_from_impl(function)), arguments, result }
}

impl WindowCall {
    /// Names a function of DataFusion's that gives the same, without holding a partition in memory.
    #[must_use]
    pub fn streamed_by(mut self, function: Arc<WindowUDF>) -> Self {
        if let Some(own) = self.function.inner().downcast_ref::<BoundWindow>() {
            self.function =
                WindowUDF::new_from_impl(BoundWindow { streaming: Some(function), ..own.clone() }).into();
        }
        self
    }
}

pub fn evaluator_of(function: &WindowUDF) -> Option<Arc<Evaluate>> {
    function.inner().downcast_ref::<BoundWindow>().map(|own| own.evaluate.clone())
}

pub fn streaming_form(function: &WindowUDF) -> Option<Arc<WindowUDF>> {
    function.inner().downcast_ref::<BoundWindow>()?.streaming.clone()
}

#[derive(Clone)]
struct BoundWindow {
    name: String,
    result: Arrow,
    evaluate: Arc<Evaluate>,
    streaming: Option<Arc<WindowUDF>>,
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
        internal_err!("{} runs only in our own operator", self.name)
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
