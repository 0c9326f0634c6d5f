//! The filters and projections between a scan and an aggregation, run batch by batch in the
//! aggregation's own loop.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::Result;

use crate::filter::Filter;
use crate::operators::batch;
use crate::planning::{compile, evaluate};

#[derive(Debug)]
enum Step {
    Filter(Filter),
    Project { exprs: Vec<Arc<dyn PhysicalExpr>>, schema: SchemaRef },
}

#[derive(Debug, Default)]
pub struct Steps(Vec<Step>);

/// The scan that `plan` reads through filters and projections alone, and those, lowest first.
pub fn scan_below(mut plan: &LogicalPlan) -> Option<(&TableScan, Vec<&LogicalPlan>)> {
    let mut between = Vec::new();
    loop {
        let input = match plan {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => return Some((scan, between)),
            LogicalPlan::Filter(filter) => &filter.input,
            LogicalPlan::Projection(projection) => &projection.input,
            _ => return None,
        };
        between.insert(0, plan);
        plan = input;
    }
}

impl Steps {
    pub fn filter(&mut self, condition: &Expr, input: &DFSchema, width: usize) -> Result<()> {
        self.0.push(Step::Filter(Filter::new(condition, input.as_arrow(), width)?));
        Ok(())
    }

    /// Adds a node that [`scan_below`] found.
    pub fn push(&mut self, node: &LogicalPlan) -> Result<()> {
        let input = node.inputs()[0].schema();
        if let LogicalPlan::Filter(filter) = node {
            return self.filter(&filter.predicate, input, input.fields().len());
        }
        let exprs = node.expressions().iter().map(|expr| compile(expr, input)).collect::<Result<_>>()?;
        self.0.push(Step::Project { exprs, schema: node.schema().inner().clone() });
        Ok(())
    }

    pub fn apply(&self, rows: RecordBatch) -> Result<RecordBatch> {
        self.0.iter().try_fold(rows, |rows, step| match step {
            Step::Filter(filter) => filter.apply(&rows),
            Step::Project { exprs, schema } => batch(
                schema,
                exprs.iter().map(|expr| evaluate(expr, &rows)).collect::<Result<_>>()?,
                rows.num_rows(),
            ),
        })
    }
}
