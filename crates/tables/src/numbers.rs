//! `numbers()`, `system.numbers` and similar generated tables.

use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt8Array, UInt64Array};
use async_trait::async_trait;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use hothouse_context::stream_source;
use hothouse_core::{DataType, Result, Value, bail};
use hothouse_planner::{QueryContext, ScanRequest, Table, TableColumn};

/// Below this, starting more streams costs more than it saves.
const PARALLEL_ROWS: u128 = 1 << 20;
const MAX_BLOCK_ROWS: u64 = 1 << 24;

/// The numbers from `start` up to `end`, which wrap around past the largest `UInt64`.
#[derive(Debug)]
pub struct Numbers {
    column: [TableColumn; 1],
    start: u128,
    end: u128,
    step: u128,
    in_order: bool,
}

impl Numbers {
    /// The table function or system table of this name. With `in_order` false, rows are generated on all cores, in any
    /// order.
    pub fn open(name: &str, arguments: &[Value], in_order: bool) -> Result<Self> {
        let number = |value: &Value| match (value.as_u64(), value.as_f64()) {
            (Some(number), _) => Ok(u128::from(number)),
            (_, Some(number)) if (number as u64) as f64 == number => Ok(number as u128),
            _ => {
                bail!(IllegalTypeOfArgument, "The argument {value} of {name} is not representable as UInt64")
            }
        };
        let arguments = arguments.iter().map(number).collect::<Result<Vec<_>>>()?;
        let (column, data_type) = match name.trim_end_matches("_mt") {
            "numbers" => ("number", DataType::UInt64),
            "zeros" => ("zero", DataType::UInt8),
            _ => ("generate_series", DataType::UInt64),
        };
        let (start, end, step) = match (column, &arguments[..]) {
            ("number" | "zero", []) => (0, 1 << 64, 1),
            ("number" | "zero", [count]) => (0, *count, 1),
            ("number", [start, count, step @ ..]) if step.len() < 2 => {
                (*start, start + count, *step.first().unwrap_or(&1))
            }
            ("generate_series", [start, last, step @ ..]) if step.len() < 2 => {
                (*start, last + 1, *step.first().unwrap_or(&1))
            }
            _ => {
                bail!(NumberOfArgumentsDoesntMatch, "Wrong number of arguments for the table function {name}")
            }
        };
        if step == 0 {
            bail!(BadArguments, "The step of {name} must be positive");
        }
        let in_order = in_order && !name.ends_with("_mt");
        Ok(Self { column: [TableColumn::new(column, data_type)], start, end, step, in_order })
    }

    /// The first number that can pass the filters, and how many can.
    fn span(&self, filters: &[Expr]) -> (u128, u128) {
        let (mut start, mut end) = (self.start, self.end);
        if end <= 1 << 64 && self.column[0].data_type == DataType::UInt64 {
            for range in filters.iter().map(passing_range) {
                start += range.start().saturating_sub(start).next_multiple_of(self.step);
                end = end.min(range.end() + 1);
            }
        }
        (start, end.saturating_sub(start).div_ceil(self.step))
    }
}

/// Bounds on the numbers for which a filter is true, so that `system.numbers WHERE number < 5` ends.
fn passing_range(filter: &Expr) -> RangeInclusive<u128> {
    const ALL: RangeInclusive<u128> = 0..=u64::MAX as u128;
    let constant = |expr: &Expr| match expr.as_literal()? {
        ScalarValue::UInt64(number) => number.map(u128::from),
        _ => None,
    };
    match filter {
        Expr::InList(list) if !list.negated && list.expr.try_as_col().is_some() => {
            let numbers: Option<Vec<_>> = list.list.iter().map(constant).collect();
            numbers.and_then(|numbers| Some(*numbers.iter().min()?..=*numbers.iter().max()?)).unwrap_or(ALL)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            let ((a, b), (c, d)) = (passing_range(left).into_inner(), passing_range(right).into_inner());
            if *op == Operator::And { a.max(c)..=b.min(d) } else { a.min(c)..=b.max(d) }
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let comparison = match (left.try_as_col(), right.try_as_col()) {
                (Some(_), _) => constant(right).zip(Some(*op)),
                (_, Some(_)) => constant(left).zip(op.swap()),
                _ => None,
            };
            match comparison {
                Some((number, Operator::Eq)) => number..=number,
                Some((number, Operator::Lt)) => 0..=number.saturating_sub(1),
                Some((number, Operator::LtEq)) => 0..=number,
                Some((number, Operator::Gt)) => number + 1..=*ALL.end(),
                Some((number, Operator::GtEq)) => number..=*ALL.end(),
                _ => ALL,
            }
        }
        _ => ALL,
    }
}

#[async_trait]
impl Table for Numbers {
    fn columns(&self) -> &[TableColumn] {
        &self.column
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let (start, count) = self.span(&request.filters);
        let count = request.limit.map_or(count, |limit| count.min(limit as u128));
        if let Ok(rows) = u64::try_from(count) {
            context.progress.add_rows_to_read(rows);
        }
        let partitions = if self.in_order || count < PARALLEL_ROWS { 1 } else { context.settings.threads() };
        let block_rows = context.settings.max_block_size.get().min(MAX_BLOCK_ROWS) as usize;
        let (schema, step, are_zeros) =
            (request.schema.clone(), self.step, self.column[0].data_type == DataType::UInt8);
        stream_source(context, request.schema, partitions, move |partition| {
            let schema = schema.clone();
            let blocks =
                ((partition * block_rows) as u128..count).step_by(partitions * block_rows).map(move |done| {
                    let rows = (count - done).min(block_rows as u128) as usize;
                    let first = (start + done * step) as u64;
                    let column = |_| -> ArrayRef {
                        if are_zeros {
                            return Arc::new(UInt8Array::from_value(0, rows));
                        }
                        let numbers = (0..rows as u64).map(|row| first.wrapping_add(row * step as u64));
                        Arc::new(UInt64Array::from(numbers.collect::<Vec<_>>()))
                    };
                    let options = RecordBatchOptions::new().with_row_count(Some(rows));
                    Ok(RecordBatch::try_new_with_options(
                        schema.clone(),
                        schema.fields().iter().map(column).collect(),
                        &options,
                    )?)
                });
            futures::stream::iter(blocks).boxed()
        })
    }
}
