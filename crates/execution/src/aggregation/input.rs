//! The filters and projections between a scan and an aggregation, run batch by batch in the
//! aggregation's own loop.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::Result;

use crate::expr::{compile, evaluate};
use crate::filter::Filter;
use crate::operators::batch;

#[derive(Debug)]
pub enum RowTransform {
    Filter(Box<Filter>),
    Project(Project),
}

#[derive(Debug)]
pub struct Project {
    pub exprs: Vec<Expr>,
    pub input: SchemaRef,
    pub output: SchemaRef,
    compiled: Vec<Arc<dyn PhysicalExpr>>,
}

impl RowTransform {
    pub fn project(exprs: &[Expr], input: SchemaRef, output: SchemaRef) -> Result<Self> {
        let exprs = unnormalize_cols(exprs.iter().cloned());
        Ok(Self::Project(Project { compiled: compile_all(&exprs, &input)?, exprs, input, output }))
    }
}

#[derive(Debug, Default)]
pub struct RowTransforms(pub Vec<RowTransform>);

/// The columns in `exprs` must be unqualified.
pub(super) fn compile_all(exprs: &[Expr], input: &SchemaRef) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let input = DFSchema::try_from(input.clone())?;
    exprs.iter().map(|expr| compile(expr, &input)).collect()
}

impl RowTransforms {
    pub fn filter(&mut self, condition: &Expr, input: &DFSchema, width: usize) -> Result<()> {
        self.0.push(RowTransform::Filter(Filter::new(condition, input.as_arrow(), width)?.into()));
        Ok(())
    }

    /// Adds a filter or a projection.
    pub fn push(&mut self, node: &LogicalPlan) -> Result<()> {
        let input = node.inputs()[0].schema();
        if let LogicalPlan::Filter(filter) = node {
            return self.filter(&filter.predicate, input, input.fields().len());
        }
        self.0.push(RowTransform::project(
            &node.expressions(),
            input.inner().clone(),
            node.schema().inner().clone(),
        )?);
        Ok(())
    }

    pub fn apply(&self, rows: RecordBatch) -> Result<RecordBatch> {
        self.0.iter().try_fold(rows, |rows, step| match step {
            RowTransform::Filter(filter) => filter.apply(&rows),
            RowTransform::Project(Project { compiled, output, .. }) => batch(
                output,
                compiled.iter().map(|expr| evaluate(expr, &rows)).collect::<Result<_>>()?,
                rows.num_rows(),
            ),
        })
    }
}
