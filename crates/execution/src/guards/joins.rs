//! Adds cancellation and memory checks to a join's condition. DataFusion may try billions of pairs for one batch
//! without yielding, and copies a row's arrays for each match.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::compute::max;
use arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::{Column, JoinType, Result as PlanResult};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{ColumnarValue, Expr, Filter, Join, LogicalPlan, Projection, ScalarUDF, lit};
use hothouse_context::{BATCH_ROWS, ExecutionContext};
use hothouse_core::copies::{self, copied_bytes};
use hothouse_core::{Result, memory};
use parking_lot::Mutex;

use super::function;
use crate::expr::in_order;

/// A FixedString of at least this many bytes counts as wide.
const WIDE: i32 = 1024;
const UNLESS_CANCELLED: &str = "unlessCancelled";

pub fn guard(context: &ExecutionContext, mut join: Join) -> PlanResult<LogicalPlan> {
    if join.join_type != JoinType::Inner {
        check_unmatched(context, &join)?;
        guard_condition(context, &mut join)?;
    }
    let copies_rows =
        matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full);
    let wide =
        [&join.left, &join.right].map(|side| if copies_rows { wide_columns(side) } else { Vec::new() });
    if wide.iter().all(Vec::is_empty) {
        join.filter = join.filter.map(|condition| unless_cancelled(context).call(vec![condition]));
        return Ok(LogicalPlan::Join(join));
    }
    // A condition's columns are copied before it runs, so conditions on wide ones move after the reservation.
    let must_wait = |condition: &Expr| {
        join.join_type == JoinType::Inner
            && condition.column_refs().iter().any(|used| wide.concat().contains(used))
    };
    let (later, now): (Vec<_>, _) =
        join.filter.into_iter().flat_map(split_conjunction_owned).partition(must_wait);
    // Without keys, even the pairs that fail the condition may be copied.
    let (before, after) = if join.on.is_empty() { (Vec::new(), now) } else { (now, Vec::new()) };
    let mut checked = vec![conjunction(before).unwrap_or(lit(true))];
    for (side, (input, wide)) in [&mut join.left, &mut join.right].into_iter().zip(wide).enumerate() {
        if !wide.is_empty() {
            let name = format!("\0bytes{side}");
            let bytes = row_bytes().call(wide.into_iter().map(Expr::Column).collect()).alias(&name);
            let columns = input.schema().columns().into_iter().map(Expr::Column).chain([bytes]);
            *input =
                Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), input.clone())?));
            checked.push(Expr::Column(Column::new_unqualified(name)));
        }
    }
    let condition = after.into_iter().fold(reserve_for_pairs().call(checked), Expr::and);
    join.filter = Some(unless_cancelled(context).call(vec![condition]));
    let columns = join.schema.columns().into_iter().map(Expr::Column).collect();
    let mut plan = LogicalPlan::Join(join).recompute_schema()?;
    if let Some(condition) = in_order(later)? {
        plan = LogicalPlan::Filter(Filter::try_new(condition, Arc::new(plan))?);
    }
    Projection::try_new(columns, Arc::new(plan)).map(LogicalPlan::Projection)
}

/// Checks that an outer join's NULL padding fits in memory: a fixed-size NULL is as wide as a value.
fn check_unmatched(context: &ExecutionContext, join: &Join) -> Result<()> {
    let padded = match join.join_type {
        JoinType::Left => vec![&join.right],
        JoinType::Right => vec![&join.left],
        JoinType::Full => vec![&join.left, &join.right],
        _ => return Ok(()),
    };
    let fields = padded.into_iter().flat_map(|side| side.schema().fields());
    let widths =
        fields.map(|field| copies::row_bytes(field.data_type()) as u64).filter(|&bytes| bytes >= WIDE as u64);
    memory::reserve_estimate(widths.sum::<u64>().saturating_mul(context.settings.max_block_size.get()))
}

/// Only an inner join's condition can move after the reservation. For other joins, this reserves memory for the most
/// copies of the condition's wide columns that could be made.
fn guard_condition(context: &ExecutionContext, join: &mut Join) -> PlanResult<()> {
    let Some(used) = join.filter.as_ref().map(Expr::column_refs) else { return Ok(()) };
    let copies = if join.on.is_empty() { context.settings.max_block_size.get() } else { BATCH_ROWS as u64 };
    for input in [&mut join.left, &mut join.right] {
        let wide: Vec<_> = wide_columns(input).into_iter().filter(|column| used.contains(column)).collect();
        if !wide.is_empty() {
            let bytes = row_bytes().call(wide.into_iter().map(Expr::Column).collect());
            let fits = reserve_for_copies().call(vec![bytes, lit(copies)]);
            *input = Arc::new(LogicalPlan::Filter(Filter::try_new(fits, input.clone())?));
        }
    }
    Ok(())
}

/// The columns that can be costly to copy. Strings are not among them, since copies share their bytes.
fn wide_columns(plan: &LogicalPlan) -> Vec<Column> {
    fn is_wide(data_type: &DataType) -> bool {
        match data_type {
            DataType::List(_) | DataType::FixedSizeBinary(WIDE..) => true,
            DataType::Struct(fields) => fields.iter().any(|field| is_wide(field.data_type())),
            _ => false,
        }
    }
    plan.schema().iter().filter(|(_, field)| is_wide(field.data_type())).map(Column::from).collect()
}

pub fn unless_cancelled(context: &ExecutionContext) -> ScalarUDF {
    let context = context.clone();
    function(UNLESS_CANCELLED, None, move |mut call| context.check_cancelled().map(|()| call.args.remove(0)))
}

/// A join's condition without [`unless_cancelled`] around it.
pub fn unguarded(condition: &Expr) -> &Expr {
    match condition {
        Expr::ScalarFunction(call) if call.name() == UNLESS_CANCELLED => &call.args[0],
        other => other,
    }
}

pub fn row_bytes() -> ScalarUDF {
    function("rowBytes", Some(DataType::UInt64), |call| {
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let bytes = |row| columns.iter().map(|column| copied_bytes(column, row..row + 1) as u64).sum();
        Ok(ColumnarValue::Array(Arc::new(UInt64Array::from_iter_values((0..call.number_rows).map(bytes)))))
    })
}

/// Takes [`row_bytes`] and a number of copies, and reserves their product. Returns true, or error 241.
pub fn reserve_for_copies() -> ScalarUDF {
    function("reserveForCopies", Some(DataType::Boolean), move |call| {
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let greatest = |column: &ArrayRef| max(column.as_primitive::<UInt64Type>()).unwrap_or(0);
        memory::reserve_estimate(columns.iter().map(greatest).fold(1, u64::saturating_mul))?;
        Ok(ColumnarValue::Scalar(true.into()))
    })
}

/// Takes a condition and each side's [`row_bytes`]. Reserves memory for the pairs that pass, and returns the condition.
pub fn reserve_for_pairs() -> ScalarUDF {
    // The join gathers pairs until it has a batch.
    let gathered = Mutex::new((0, 0));
    function("reserveForPairs", None, move |mut call| {
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let passing = columns[0].as_boolean();
        let passing = (0..passing.len()).filter(|&row| passing.is_valid(row) && passing.value(row));
        let sides: Vec<_> =
            columns[1..].iter().map(|side| side.as_primitive::<UInt64Type>().values()).collect();
        let (rows, bytes) = &mut *gathered.lock();
        if *rows >= BATCH_ROWS {
            (*rows, *bytes) = (0, 0);
        }
        for row in passing {
            *rows += 1;
            *bytes += sides.iter().map(|side| side[row] as usize).sum::<usize>();
        }
        memory::reserve(3 * *bytes as u64).map(|()| call.args.remove(0))
    })
}
