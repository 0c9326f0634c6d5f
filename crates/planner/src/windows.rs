//! Puts window functions on our own operator, but for ranks over rows that may not fit in memory.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{Expr, LogicalPlan, Window, WindowFunctionDefinition};
use hothouse_context::ExecutionContext;
use hothouse_core::err;
use hothouse_execution::operators::{self, WindowColumn, Windows, logical_operator};
use hothouse_functions::window::{evaluator_of, streaming_form};

use crate::incremental::max_rows;

/// For a node whose inputs have been through this.
pub fn plan_window(context: &ExecutionContext, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Window(Window { mut input, window_expr, schema }) = node else {
        return Ok(Transformed::no(node));
    };
    let fields = &schema.fields()[input.schema().fields().len()..];
    for (expr, field) in window_expr.into_iter().zip(fields) {
        let Expr::WindowFunction(call) = expr.unalias_nested().data else { return Err(malformed()) };
        let WindowFunction { fun: WindowFunctionDefinition::WindowUDF(function), params } = *call else {
            return Err(malformed());
        };
        let streaming = streaming_form(&function).filter(|_| !may_hold(context, &input, &params));
        input = Arc::new(match streaming {
            Some(function) => {
                let call = Expr::from(WindowFunction { fun: function.into(), params });
                LogicalPlan::Window(Window::try_new(vec![call.alias(field.name())], input)?)
            }
            None => {
                let evaluate = evaluator_of(&function).ok_or_else(malformed)?;
                with_column(context, &input, WindowColumn { field: field.clone(), evaluate, call: params })?
            }
        });
    }
    Ok(Transformed::yes(Arc::unwrap_or_clone(input)))
}

fn malformed() -> datafusion::error::DataFusionError {
    err!(LogicalError, "A window has no function of ours").into()
}

/// Whether the rows are known to fit in memory, and holding them can be faster than streaming.
fn may_hold(context: &ExecutionContext, input: &LogicalPlan, call: &WindowFunctionParams) -> bool {
    const VARYING_BYTES: usize = 256;
    const ALLOWANCE_DIVISOR: u64 = 4;
    let widths = input
        .schema()
        .fields()
        .iter()
        .map(|field| field.data_type().primitive_width().unwrap_or(VARYING_BYTES));
    let most = context.memory.allowance() / ALLOWANCE_DIVISOR / (widths.sum::<usize>() as u64 + 32);
    !call.partition_by.is_empty() && max_rows(input, |_| None).is_some_and(|rows| rows <= most)
}

/// Functions over one window share its sort.
fn with_column(context: &ExecutionContext, input: &LogicalPlan, column: WindowColumn) -> Result<LogicalPlan> {
    let is_alike = |below: &&Windows| {
        let (own, other) = (&column.call, &below.columns[0].call);
        let is_independent = || {
            let is_computed = |name: &String| below.columns.iter().any(|own| own.field.name() == name);
            !own.args.iter().flat_map(Expr::column_refs).any(|used| is_computed(&used.name))
        };
        (&own.partition_by, &own.order_by) == (&other.partition_by, &other.order_by) && is_independent()
    };
    let (mut columns, input) = match logical_operator::<Windows>(input).filter(is_alike) {
        Some(below) => (below.columns.clone(), input.inputs()[0]),
        None => (Vec::new(), input),
    };
    columns.push(column);
    operators::apply(Arc::new(Windows { context: context.clone(), columns }), vec![input.clone()])
}
