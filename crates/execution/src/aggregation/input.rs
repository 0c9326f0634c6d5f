//! The filters and projections between a scan and an aggregation, run batch by batch in the
//! aggregation's own loop.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_expr::PhysicalExpr;
use hothouse_core::Result;

use crate::error::Ours;
use crate::operators::batch;
use crate::planning::compile;

#[derive(Debug)]
enum Step {
    /// Only the first `width` columns go on.
    Filter {
        condition: Arc<dyn PhysicalExpr>,
        width: usize,
    },
    Project {
        exprs: Vec<Arc<dyn PhysicalExpr>>,
        schema: SchemaRef,
    },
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
        self.0.push(Step::Filter { condition: compile(condition, input)?, width });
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
        self.0.iter().try_fold(rows, |rows, step| {
            let count = rows.num_rows();
            let evaluate = |expr: &Arc<dyn PhysicalExpr>| {
                expr.evaluate(&rows).and_then(|values| values.into_array(count)).ours()
            };
            match step {
                Step::Filter { condition, width } => {
                    let kept = rows.project(&Vec::from_iter(0..*width))?;
                    Ok(filter_record_batch(&kept, evaluate(condition)?.as_boolean())?)
                }
                Step::Project { exprs, schema } => {
                    batch(schema, exprs.iter().map(evaluate).collect::<Result<_>>()?, count)
                }
            }
        })
    }
}
