//! Expressions over batches that match their schema.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::DFSchema;
use datafusion::execution::context::ExecutionProps;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use hothouse_core::{Error, Result};
use hothouse_functions::expanded;

use super::compare::with_quick_comparisons;

pub fn compile(expr: &Expr, input: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    let expr = with_quick_comparisons(expr.clone(), input)?;
    create_physical_expr(&expr, input, &ExecutionProps::new(), &Default::default()).map_err(Error::from)
}

pub fn evaluate(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> Result<ArrayRef> {
    expanded(expr.evaluate(rows)?, rows.num_rows())
}
