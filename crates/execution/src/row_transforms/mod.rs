//! The steps between a scan and what sums up its rows, run batch by batch in that operator's own loop. What each step
//! makes of a row does not depend on the other rows. Their strings may be encoded, whatever the schemas say.

mod join;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan};
use hothouse_context::BATCH_ROWS;
use hothouse_core::Result;
use hothouse_functions::columns::encoded::{decoded_batch, encoded_batch};

pub use self::join::LookupJoin;
use crate::expr::EncodingExpr;
use crate::filter::Filter;
use crate::operators::{ArrayJoin, logical_operator};

#[derive(Clone, Debug)]
pub enum RowTransform {
    Filter(Arc<Filter>),
    Project(Arc<Project>),
    /// With its input and its output.
    ArrayJoin(ArrayJoin, [SchemaRef; 2]),
    Join(Arc<LookupJoin>),
}

#[derive(Debug)]
pub struct Project {
    pub exprs: Vec<Expr>,
    pub input: SchemaRef,
    pub output: SchemaRef,
    compiled: Vec<EncodingExpr>,
}

impl Project {
    pub(crate) fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.compiled.iter().map(|expr| expr.evaluate(rows)).collect::<Result<_>>()?;
        encoded_batch(&self.output, columns, rows.num_rows())
    }
}

impl RowTransform {
    pub fn project(exprs: &[Expr], input: SchemaRef, output: SchemaRef) -> Result<Self> {
        let exprs = unnormalize_cols(exprs.iter().cloned());
        Ok(Self::Project(Arc::new(Project {
            compiled: EncodingExpr::compile_all(&exprs, &input)?,
            exprs,
            input,
            output,
        })))
    }

    /// Takes a filter, an ARRAY JOIN or a projection.
    pub fn of(node: &LogicalPlan) -> Result<Self> {
        let (input, output) = (node.inputs()[0].schema().inner().clone(), node.schema().inner().clone());
        match (node, logical_operator::<ArrayJoin>(node)) {
            (LogicalPlan::Filter(filter), _) => {
                Ok(Self::Filter(Filter::new(&filter.predicate, &input, input.fields().len())?.into()))
            }
            (_, Some(join)) => Ok(Self::ArrayJoin(join.clone(), [input, output])),
            _ => Self::project(&node.expressions(), input, output),
        }
    }
}

/// Passes the output of `steps` to `emit`, in any number of batches.
pub fn apply(
    steps: &[RowTransform],
    rows: RecordBatch,
    emit: &mut dyn FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let Some((step, rest)) = steps.split_first().filter(|_| rows.num_rows() > 0) else {
        return if rows.num_rows() > 0 { emit(rows) } else { Ok(()) };
    };
    match step {
        RowTransform::Filter(filter) => apply(rest, filter.apply(&rows)?, emit),
        RowTransform::Project(project) => apply(rest, project.apply(&rows)?, emit),
        RowTransform::ArrayJoin(join, [_, output]) => join
            .clone()
            .unroll(decoded_batch(rows)?, output.clone(), BATCH_ROWS)?
            .try_for_each(|rows| apply(rest, rows?, emit)),
        RowTransform::Join(join) => join.apply(&decoded_batch(rows)?, &mut |rows| apply(rest, rows, emit)),
    }
}
