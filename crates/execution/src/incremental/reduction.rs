//! What a query makes of its rows, in a form that can be computed in pieces and merged.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::Expr;
use hothouse_core::Result;

pub trait Sink: Send {
    fn add(&mut self, rows: &RecordBatch) -> Result<()>;

    /// Takes what [`Summary::finish`] gave.
    fn merge(&mut self, states: &RecordBatch) -> Result<()>;
}

pub trait Summary: Sink {
    /// How many rows it would give.
    fn rows(&self) -> usize;

    /// About how many keys and members of exact sets it has. Merging it hashes each again.
    fn members(&self) -> usize {
        self.rows()
    }

    fn bytes(&self) -> usize;

    fn finish(self: Box<Self>) -> Result<RecordBatch>;
}

#[derive(Clone)]
pub struct Reduction {
    pub kind: ReductionKind,
    /// The keys and the aggregates, over `input`.
    pub exprs: Vec<Expr>,
    pub input: SchemaRef,
    pub states: SchemaRef,
    pub depends_on_order: bool,
    pub new_summary: Arc<dyn Fn() -> Result<Box<dyn Summary>> + Send + Sync>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ReductionKind {
    Groups,
    /// The first `limit` rows by the columns at these positions.
    TopRows {
        order: Vec<(usize, SortOptions)>,
        limit: usize,
    },
    /// All of them.
    MatchingRows,
}

pub(super) const TOO_BIG: &str = "the states are nearly as big as the rows, or too big for the memory";

pub(super) const MANY_GROUPS: &str =
    "it has many groups or distinct values, so its states are kept from its second run on";
