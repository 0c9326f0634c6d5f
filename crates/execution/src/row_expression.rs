//! Expressions outside a SELECT: column defaults, keys, the conditions of mutations, and constants.

use arrow::array::{ArrayRef, RecordBatch};
use hothouse_core::{DataType, Error, Header, Result, Value};
use hothouse_sql::Expr;

use crate::QueryContext;

/// Gives one value for each row of a batch.
#[derive(Clone, Debug)]
pub struct RowExpression {
    pub data_type: DataType,
    /// The same, for a plan over columns with the header's names.
    pub expr: datafusion::logical_expr::Expr,
}

impl RowExpression {
    /// Binds `expr` over batches that match `header` by position, with a CAST to `target` if that is
    /// given. Its subqueries run now.
    pub async fn bind(
        _context: &QueryContext,
        _header: &Header,
        _expr: &Expr,
        _target: Option<&DataType>,
    ) -> Result<Self> {
        Err(Error::unsupported("An expression outside SELECT"))
    }

    pub fn evaluate(&self, _batch: &RecordBatch) -> Result<ArrayRef> {
        Err(Error::unsupported("An expression outside SELECT"))
    }
}

/// The type of an expression that names no column, and its value as an array of one row. It blocks
/// while a subquery runs, so call it from `spawn_blocking`, as format readers are.
pub fn evaluate_constant(
    _context: &QueryContext,
    _expr: &Expr,
    _target: Option<&DataType>,
) -> Result<(DataType, ArrayRef)> {
    Err(Error::unsupported("An expression outside SELECT"))
}

/// Evaluates a table function's arguments. A bare word, such as a format's name, is its own text.
pub async fn table_function_arguments(_context: &QueryContext, _arguments: &[Expr]) -> Result<Vec<Value>> {
    Err(Error::unsupported("An expression outside SELECT"))
}
