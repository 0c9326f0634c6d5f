//! Filters on the rows of a scan.
//!
//! Cheap conditions run on every row and are combined as bitmaps. If few rows are left, or a condition is costly or may
//! fail, it runs on a copy of just the remaining rows and the columns that it reads.

#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{filter_record_batch, take_record_batch};
use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, Operator as Connective};
use datafusion::physical_expr::PhysicalExpr;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_core::{Result, Settings};
use hothouse_functions::columns::encoded::decoded;
use hothouse_functions::{is_cheap, is_stateful};
use hothouse_scan::{Prewhere, Reading};
use itertools::Itertools;

use crate::expr::{compile_decoding, evaluate};
use crate::operators::{Operator, OperatorContext};

/// With fewer than one row in this many left, gathering them is faster than testing all.
const SPARSE: usize = 16;

/// Keeps the rows for which a condition is true, and the first `width` columns.
#[derive(Debug)]
pub struct Filter {
    pub condition: Expr,
    pub input: Schema,
    test: Arc<Test>,
    kept: Vec<usize>,
}

impl Filter {
    pub fn new(condition: &Expr, input: &Schema, width: usize) -> Result<Self> {
        let condition = unnormalize_col(condition.clone());
        Ok(Self {
            test: Test::new(&condition, input)?.into(),
            kept: (0..width).collect(),
            input: input.clone(),
            condition,
        })
    }

    pub fn width(&self) -> usize {
        self.kept.len()
    }

    /// For a scan whose batches go straight to this filter.
    pub fn reading(&self, settings: &Settings) -> Reading {
        // A read limit may end the scan at any batch, and counts none that is skipped.
        let filters_first = settings.optimize_move_to_prewhere
            && (settings.max_rows_to_read, settings.max_bytes_to_read) == (0, 0)
            && (1..self.input.fields().len()).contains(&self.test.columns.len())
            && !self.condition.is_volatile()
            && !is_stateful(&self.condition);
        let test = self.test.clone();
        // An error may be that of a deleted row. If not, it comes again.
        let may_pass = move |rows: &RecordBatch| !test.run(rows).is_ok_and(|passing| !passing.has_true());
        let prewhere = filters_first.then(|| Arc::new(Prewhere::new(self.test.columns.clone(), may_pass)));
        Reading { keeps_dictionaries: true, prewhere }
    }

    pub fn apply(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        self.gather(rows, self.passing(rows)?)
    }

    pub(crate) fn passing(&self, rows: &RecordBatch) -> Result<BooleanBuffer> {
        self.test.on_all(rows)
    }

    pub(crate) fn gather(&self, rows: &RecordBatch, passing: BooleanBuffer) -> Result<RecordBatch> {
        let kept =
            if self.kept.len() == rows.num_columns() { rows.clone() } else { rows.project(&self.kept)? };
        if !passing.has_false() {
            return Ok(kept);
        }
        Ok(filter_record_batch(&kept, &BooleanArray::new(passing, None))?)
    }
}

impl Operator for Filter {
    fn reads(&self) -> Vec<String> {
        self.input.fields().iter().map(|field| field.name().clone()).collect()
    }

    fn output(&self, mut input: Vec<FieldRef>) -> Vec<FieldRef> {
        input.truncate(self.kept.len());
        input
    }

    fn is_serial(&self) -> bool {
        false
    }

    fn start(self: Arc<Self>, input: Batches, run: OperatorContext) -> Result<Batches> {
        let keep = move |rows: RecordBatch| {
            let passing = self.test.on_all(&rows)?;
            // An empty batch of many columns takes longer to build than the test did.
            if passing.set_indices().next().is_none() {
                return Ok(None);
            }
            let kept = self.gather(&rows, passing)?;
            run.batch(kept.columns().iter().map(decoded).try_collect()?, kept.num_rows()).map(Some)
        };
        Ok(input.try_filter_map(move |rows| std::future::ready(keep(rows))).boxed())
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Filter")
    }
}

/// Finds the rows for which a condition is true, and neither false nor NULL.
#[derive(Debug)]
struct Test {
    /// The positions of the columns that it reads.
    columns: Vec<usize>,
    is_cheap: bool,
    kind: Kind,
}

#[derive(Debug)]
enum Kind {
    All(Vec<Test>),
    Any(Vec<Test>),
    Single(Arc<dyn PhysicalExpr>),
}

impl Test {
    fn new(condition: &Expr, input: &Schema) -> Result<Self> {
        let names = condition.column_refs().into_iter().map(|column| &column.name).sorted();
        let columns: Vec<_> = names.map(|name| input.index_of(name)).try_collect()?;
        let schema = input.project(&columns)?;
        let tests = |parts: Vec<&Expr>| parts.into_iter().map(|part| Self::new(part, &schema)).try_collect();
        let kind = match (operands(condition, Connective::And), operands(condition, Connective::Or)) {
            (parts, _) if parts.len() > 1 => Kind::All(tests(parts)?),
            (_, parts) if parts.len() > 1 && parts.iter().all(|part| is_cheap(part)) => {
                Kind::Any(tests(parts)?)
            }
            _ => Kind::Single(compile_decoding(condition, &DFSchema::try_from(schema)?)?),
        };
        Ok(Self { columns, is_cheap: is_cheap(condition), kind })
    }

    fn on_all(&self, rows: &RecordBatch) -> Result<BooleanBuffer> {
        self.run(&rows.project(&self.columns)?)
    }

    /// Narrows `passing` to the rows that also pass this test.
    fn on_some(&self, rows: &RecordBatch, passing: BooleanBuffer) -> Result<BooleanBuffer> {
        let count = passing.count_set_bits();
        if count == 0 {
            return Ok(passing);
        } else if count == passing.len()
            || self.columns.is_empty()
            || (self.is_cheap && count * SPARSE > passing.len())
        {
            return Ok(&passing & &self.on_all(rows)?);
        }
        let positions = UInt32Array::from(passing.set_indices_u32().collect_vec());
        let own = self.run(&take_record_batch(&rows.project(&self.columns)?, &positions)?)?;
        let mut both = BooleanBufferBuilder::new(passing.len());
        both.append_n(passing.len(), false);
        own.set_indices().for_each(|index| both.set_bit(positions.value(index) as usize, true));
        Ok(both.finish())
    }

    fn run(&self, rows: &RecordBatch) -> Result<BooleanBuffer> {
        match &self.kind {
            Kind::All(tests) => tests[1..]
                .iter()
                .try_fold(tests[0].on_all(rows)?, |passing, test| test.on_some(rows, passing)),
            Kind::Any(tests) => tests[1..]
                .iter()
                .try_fold(tests[0].on_all(rows)?, |passing, test| Ok(&passing | &test.on_all(rows)?)),
            Kind::Single(condition) => {
                let (values, nulls) = evaluate(condition, rows)?.as_boolean().clone().into_parts();
                Ok(nulls.map_or_else(|| values.clone(), |nulls| &values & nulls.inner()))
            }
        }
    }
}

/// The operands of a chain of one connective, in order. `CASE WHEN a THEN b END` is true where `a AND b` is.
fn operands(condition: &Expr, connective: Connective) -> Vec<&Expr> {
    let (mut pending, mut found) = (vec![condition], Vec::new());
    while let Some(next) = pending.pop() {
        match next {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if *op == connective => {
                pending.extend([&**right, left])
            }
            Expr::Case(Case { expr: None, when_then_expr, else_expr: None })
                if connective == Connective::And && when_then_expr.len() == 1 =>
            {
                pending.extend([&*when_then_expr[0].1, &when_then_expr[0].0]);
            }
            operand => found.push(operand),
        }
    }
    found
}
