//! Compiles bound expressions, and evaluates them over batches.

mod compare;
mod encoded;
mod plain;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, when};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::{DataType, Header, Result};
use hothouse_functions::{TypedExpr, is_cheap};

pub use self::compare::{comparisons, with_quick_comparisons};
pub(crate) use self::encoded::{EncodingExpr, compile_decoding};
pub use self::plain::{compile, evaluate};

/// Gives one value for each row of a batch.
#[derive(Clone, Debug)]
pub struct RowExpression {
    pub data_type: DataType,
    /// The logical expression, over columns with the header's names.
    pub expr: Expr,
    physical: Arc<dyn PhysicalExpr>,
}

impl RowExpression {
    /// `value` names the columns of `header`, which batches match by position.
    pub fn new(header: &Header, value: TypedExpr) -> Result<Self> {
        let schema = DFSchema::try_from(header.arrow_schema())?;
        let physical = compile(&value.expr, &schema)?;
        Ok(Self { data_type: value.data_type, expr: value.expr, physical })
    }

    /// The same, over other batches that have the columns which it names.
    pub fn over(&self, header: &Header) -> Result<Self> {
        Self::new(header, TypedExpr { expr: self.expr.clone(), data_type: self.data_type.clone() })
    }

    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        evaluate(&self.physical, batch)
    }

    /// For an expression that names no column.
    pub fn evaluate_alone(&self) -> Result<ArrayRef> {
        self.evaluate(&Header::default().batch(Vec::new(), 1)?)
    }
}

/// The columns in `exprs` must be unqualified.
pub(crate) fn compile_all(exprs: &[Expr], input: &SchemaRef) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
    let input = DFSchema::try_from(input.clone())?;
    exprs.iter().map(|expr| compile_decoding(expr, &input)).collect()
}

pub(crate) fn evaluate_all(exprs: &[Arc<dyn PhysicalExpr>], rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| evaluate(expr, rows)).collect()
}

/// The AND of `conditions`, in which a function sees only the rows that passed the earlier ones. DataFusion merges the
/// filters of subqueries and row policies into one AND, and may evaluate its right side for all rows. A function could
/// then fail on a hidden row, and reveal it in the error.
pub fn in_order(conditions: Vec<Expr>) -> datafusion::error::Result<Option<Expr>> {
    let mut conditions = conditions.into_iter();
    let Some(first) = conditions.next() else { return Ok(None) };
    let then =
        |earlier: Expr, next| if is_cheap(&next) { Ok(earlier.and(next)) } else { when(earlier, next).end() };
    conditions.try_fold(first, then).map(Some)
}
