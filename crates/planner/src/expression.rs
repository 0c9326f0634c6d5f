//! Expressions outside a SELECT: column defaults, keys, the conditions of mutations, and constants.

use arrow::array::ArrayRef;
use datafusion::logical_expr::ident;
use hothouse_core::{DataType, Header, Result, Value, column};
use hothouse_execution::expr::RowExpression;
use hothouse_functions::TypedExpr;
use hothouse_sql::Expr;

use crate::QueryContext;
use crate::bind::{Binder, Environment, Named, Scope, with_binder};

/// Binds `expr` over batches that match `header` by position, with a CAST to `target` if that is
/// given. Its subqueries run now.
pub async fn bind_expression(
    context: &QueryContext,
    header: &Header,
    expr: &Expr,
    target: Option<&DataType>,
) -> Result<RowExpression> {
    let (header, expr, target) = (header.clone(), expr.clone(), target.cloned());
    with_binder(context, move |binder, environment| {
        bind(binder, environment, &header, &expr, target.as_ref())
    })
    .await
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
                let bound = bind_expression(context, &Header::default(), argument, None).await?;
                column::first_value(&bound.data_type, &bound.evaluate_alone()?)?
            }
        });
    }
    Ok(values)
}
