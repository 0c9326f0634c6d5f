//! Moves `map['key']` and `tuple.field` down into the scan, which then reads them as columns of their own.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableScan, ident};
use hothouse_scan::Element;
use itertools::Itertools;

use crate::provider::Provider;

/// Takes a plan whose filters have been pushed down. It leaves the containers in, for another rule to drop.
pub fn read_elements(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    plan.transform_down(|node| match &node {
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => take_from_input(node),
        LogicalPlan::TableScan(scan) if scan.filters.iter().any(has_element) && reads_elements(&node) => {
            Ok(Transformed::yes(with_elements(scan, &[])?.0))
        }
        _ => Ok(Transformed::no(node)),
    })
}

fn has_element(expr: &Expr) -> bool {
    expr.exists(|node| Ok(Element::container_of(node).is_some())).unwrap_or(false)
}

fn reads_elements(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(step) => reads_elements(&step.input),
        LogicalPlan::TableScan(scan) => {
            Provider::of(scan).is_ok_and(|(provider, _)| provider.reads_elements())
        }
        _ => false,
    }
}

/// Replaces each whole element by what `replacement` gives.
fn replace(
    expr: Expr,
    mut replacement: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Transformed<Expr>> {
    expr.transform_down(|node| match Element::container_of(&node) {
        Some(_) => Ok(Transformed::new(replacement(&node)?.unwrap_or(node), true, TreeNodeRecursion::Jump)),
        None => Ok(Transformed::no(node)),
    })
}

fn take_from_input(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (input, mut elements) = (node.inputs()[0], Vec::new());
    node.apply_expressions(|expr| {
        expr.apply(|part| match Element::container_of(part) {
            Some(_) => {
                elements.extend((!elements.contains(part)).then(|| part.clone()));
                Ok(TreeNodeRecursion::Jump)
            }
            None => Ok(TreeNodeRecursion::Continue),
        })
    })?;
    let (input, columns) = match input {
        _ if elements.is_empty() || !reads_elements(input) => return Ok(Transformed::no(node)),
        LogicalPlan::TableScan(scan) => with_elements(scan, &elements)?,
        LogicalPlan::Projection(step) => computing(step, &elements)?,
        _ => return Ok(Transformed::no(node)),
    };
    let names = NamePreserver::new(&node);
    let column = |element: &Expr| {
        Ok(elements.iter().position(|own| own == element).and_then(|own| columns[own].clone()))
    };
    let rewrite = |expr: Expr| {
        let name = names.save(&expr);
        Ok(name.restore(replace(expr, column)?.data))
    };
    let exprs = node.expressions().into_iter().map(rewrite).collect::<Result<_>>()?;
    node.with_new_exprs(exprs, vec![input]).map(Transformed::yes)
}

/// A projection with a column for each element of those that it only renames.
fn computing(step: &Projection, elements: &[Expr]) -> Result<(LogicalPlan, Vec<Option<Expr>>)> {
    let source = |column: &Column| {
        let expr = step.expr[step.schema.maybe_index_of_column(column)?].clone().unalias();
        Some(expr).filter(|expr| expr.try_as_col().or(Element::container_of(expr)).is_some())
    };
    let (mut exprs, mut columns) = (step.expr.clone(), Vec::new());
    for element in elements {
        let Some(source) = Element::container_of(element).and_then(source) else {
            columns.push(None);
            continue;
        };
        let inline = |node: Expr| {
            Ok(Transformed::yes(if node.try_as_col().is_some() { source.clone() } else { node }))
        };
        exprs.push(element.clone().transform_up(inline)?.data.alias(element.to_string()));
        columns.push(Some(ident(element.to_string())));
    }
    Ok((LogicalPlan::Projection(Projection::try_new(exprs, step.input.clone())?), columns))
}

/// A scan with a column for each of `elements`, whose filters use such columns too.
fn with_elements(scan: &TableScan, elements: &[Expr]) -> Result<(LogicalPlan, Vec<Option<Expr>>)> {
    let (mut provider, width) = (Provider::of(scan)?.0.clone(), scan.source.schema().fields().len());
    let mut add = |element: &Expr| {
        let position = provider.add_element(element)?;
        Result::<_>::Ok((
            position,
            Expr::from(Column::new(Some(scan.table_name.clone()), provider.field_name(position))),
        ))
    };
    let (positions, columns): (Vec<_>, Vec<_>) =
        elements.iter().map(&mut add).process_results(|all| all.unzip())?;
    let filters =
        scan.filters.iter().map(|filter| Ok(replace(filter.clone(), |own| Ok(Some(add(own)?.1)))?.data));
    let filters = filters.collect::<Result<_>>()?;
    let projection = scan.projection.clone().unwrap_or_else(|| (0..width).collect());
    let projection = projection.into_iter().chain(positions).unique().collect();
    let (name, source) = (scan.table_name.clone(), provider_as_source(Arc::new(provider)));
    let scan =
        LogicalPlanBuilder::scan_with_filters_fetch(name, source, Some(projection), filters, scan.fetch)?;
    Ok((scan.build()?, columns.into_iter().map(Some).collect()))
}
