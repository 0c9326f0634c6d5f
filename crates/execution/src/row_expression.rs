//! Expressions outside a SELECT: column defaults, keys, the conditions of mutations, and constants.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::DFSchema;
use datafusion::logical_expr::ident;
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::{DataType, Header, Result, Value, column};
use hothouse_functions::TypedExpr;
use hothouse_sql::Expr;

use crate::QueryContext;
use crate::bind::{Binder, Environment, Named, Scope, with_binder};
use crate::error::Ours;
use crate::planning::compile;

/// Gives one value for each row of a batch.
#[derive(Clone, Debug)]
pub struct RowExpression {
    pub data_type: DataType,
    /// The same, for a plan over columns with the header's names.
    pub expr: datafusion::logical_expr::Expr,
    physical: Arc<dyn PhysicalExpr>,
}

impl RowExpression {
    /// Binds `expr` over batches that match `header` by position, with a CAST to `target` if that is
    /// given. Its subqueries run now.
    pub async fn bind(
        context: &QueryContext,
        header: &Header,
        expr: &Expr,
        target: Option<&DataType>,
    ) -> Result<Self> {
        let (header, expr, target) = (header.clone(), expr.clone(), target.cloned());
        with_binder(context, move |binder, environment| {
            bind(binder, environment, &header, &expr, target.as_ref())
        })
        .await
    }

    pub(crate) fn new(header: &Header, value: TypedExpr) -> Result<Self> {
        let schema = DFSchema::try_from(header.arrow_schema()).ours()?;
        let physical = compile(&value.expr, &schema)?;
        Ok(Self { data_type: value.data_type, expr: value.expr, physical })
    }

    pub fn evaluate(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        crate::planning::evaluate(&self.physical, batch)
    }

    fn evaluate_alone(&self) -> Result<ArrayRef> {
        self.evaluate(&Header::default().batch(Vec::new(), 1)?)
    }
}

fn bind(
    binder: &Binder,
    environment: Environment,
    header: &Header,
    expr: &Expr,
    target: Option<&DataType>,
) -> Result<RowExpression> {
    let columns = header.iter().map(|column| Named {
        name: column.name.clone(),
        value: TypedExpr::new(ident(&column.name), column.data_type.clone()),
    });
    RowExpression::new(header, Scope::over(binder, environment, columns).bind_alone(expr, target)?)
}

/// The type of an expression that names no column, and its value as an array of one row. It blocks
/// while a subquery runs, so call it from `spawn_blocking`, as format readers are.
pub fn evaluate_constant(
    context: &QueryContext,
    expr: &Expr,
    target: Option<&DataType>,
) -> Result<(DataType, ArrayRef)> {
    let bound = Binder::run(context, |binder, environment| {
        bind(binder, environment, &Header::default(), expr, target)
    })?;
    Ok((bound.data_type.clone(), bound.evaluate_alone()?))
}

/// Evaluates a table function's arguments. A bare word, such as a format's name, is its own text.
pub async fn table_function_arguments(context: &QueryContext, arguments: &[Expr]) -> Result<Vec<Value>> {
    let mut values = Vec::new();
    for argument in arguments {
        values.push(match (argument.as_literal(), argument.as_name()) {
            (Some(value), _) => value.clone(),
            (_, Some(word)) => word.into(),
            _ => {
                let bound = RowExpression::bind(context, &Header::default(), argument, None).await?;
                column::first_value(&bound.data_type, &bound.evaluate_alone()?)?
            }
        });
    }
    Ok(values)
}
