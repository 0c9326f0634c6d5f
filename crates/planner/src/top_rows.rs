//! ORDER BY a column with a LIMIT, as in "the newest 100 errors" or "the ten slowest requests".
//!
//! A few ranges are sampled first, reading only that column and the filters' columns. With a limit of n, the n-th best
//! sampled value is a bound that every result row meets, so it is added as a filter of the scan. If the column follows
//! the table's order, pruning then skips most ranges. Otherwise the filter still avoids copying the other columns of
//! rows that cannot be in the result.
//!
//! A dashboard's top rows come from the partial aggregate cache instead.

use arrow::array::{Array, ArrayRef, make_comparator};
use arrow::compute::{SortOptions, concat, sort_limit, sort_to_indices};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, TableScan, ident, lit};
use hothouse_context::estimated_bytes;
use hothouse_core::Result;
use hothouse_execution::expr::{compile, evaluate};
use hothouse_execution::operators::{is_sort_key, passes_every_row};
use hothouse_functions::is_cheap;
use hothouse_scan::Ranges;
use itertools::Itertools;

use crate::QueryContext;
use crate::incremental::cached_top_rows;
use crate::provider::{LARGE_TABLE, Provider};

/// Sampling runs on one thread and may find too little, so it stops after this many rows, or this fraction of all.
const MAX_ROWS_SEEN: usize = 500_000;
const MAX_SEEN_DIVISOR: usize = 8;
/// With fewer columns, a bound that prunes nothing costs as much as it saves.
const WIDE_SCAN: usize = 5;

/// Takes a plan whose filters have been pushed down.
pub async fn narrow_scans(context: &QueryContext, plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut sorts = Vec::new();
    let collect = |node: &LogicalPlan| {
        if let LogicalPlan::Sort(sort @ Sort { fetch: Some(..MAX_ROWS_SEEN), .. }) = node {
            sorts.extend(context.settings.optimize_read_in_order.then(|| sort.clone()));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(collect)?;
    let mut narrowed = Vec::new();
    for sort in sorts {
        let input = match cached_top_rows(&sort).await? {
            Some(input) => Some(input),
            None => bound(context, &sort).await?.map(|bound| with_bound(&sort.input, &bound)).transpose()?,
        };
        narrowed.extend(
            input.map(|input| (Sort { input: input.into(), ..sort.clone() }, LogicalPlan::Sort(sort))),
        );
    }
    if narrowed.is_empty() {
        return Ok(plan);
    }
    // Each was planned for one use.
    let narrow = |node: LogicalPlan| match narrowed.iter().position(|(_, old)| *old == node) {
        Some(position) => Ok(Transformed::yes(LogicalPlan::Sort(narrowed.swap_remove(position).0))),
        None => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_down(narrow)?.data)
}

fn with_bound(plan: &LogicalPlan, bound: &Expr) -> Result<LogicalPlan> {
    let add = |mut node: LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = &mut node {
            let before_costly = scan.filters.iter().take_while(|filter| is_cheap(filter)).count();
            scan.filters.insert(before_costly, bound.clone());
        }
        Ok(Transformed::yes(node))
    };
    Ok(plan.clone().transform_down(add)?.data)
}

/// The scan below `plan`, if none of its rows is dropped on the way, and `key` rewritten over a column of that scan.
fn source<'a>(plan: &'a LogicalPlan, key: &Expr) -> Option<(&'a TableScan, Expr)> {
    let column = match key {
        Expr::Alias(alias) => return source(plan, &alias.expr),
        Expr::ScalarFunction(call) if is_sort_key(&call.func) => {
            return source(plan, &call.args[0]).map(|(scan, value)| (scan, call.func.call(vec![value])));
        }
        key => key.try_as_col()?,
    };
    match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => Some((scan, ident(&column.name))),
        LogicalPlan::Projection(step) => {
            source(&step.input, &step.expr[step.schema.index_of_column(column).ok()?])
        }
        _ if passes_every_row(plan) => source(plan.inputs()[0], key),
        _ => None,
    }
}

async fn bound(context: &QueryContext, sort: &Sort) -> Result<Option<Expr>> {
    let (key, wanted) = (&sort.expr[0], sort.fetch.unwrap_or_default());
    let Some((scan, value)) = source(&sort.input, &key.expr).filter(|_| !key.nulls_first && wanted > 0)
    else {
        return Ok(None);
    };
    let provider = Provider::of(scan)?.0;
    if provider.statistics().is_none_or(|table| table.rows < LARGE_TABLE)
        || scan.filters.iter().any(Expr::is_volatile)
    {
        return Ok(None);
    }
    let columns = value.column_refs().into_iter().map(|column| column.name.as_str()).collect_vec();
    let Some((ranges, filter)) = provider.preview(&columns, &scan.filters).await? else {
        return Ok(None);
    };
    let table = scan.source.schema();
    let input = DFSchema::try_from(table.project(&[table.index_of(columns[0])?])?)?;
    if input.field(0).data_type().is_nested() {
        return Ok(None);
    }
    let compiled = compile(&value, &input)?;
    let order = SortOptions { descending: !key.asc, nulls_first: false };
    let ranked = if value.try_as_col().is_some() { best_first(&ranges, order)? } else { None };
    let is_wide = scan.projected_schema.fields().len() >= WIDE_SCAN;
    let Some(best) = ranked.or_else(|| is_wide.then(|| ranges.sample())) else { return Ok(None) };
    let (queue, max_seen) = (best.queue(), MAX_ROWS_SEEN.min(ranges.rows() / MAX_SEEN_DIVISOR));
    let (mut found, mut count, mut seen) = (Vec::<ArrayRef>::new(), 0, 0);
    while count < wanted {
        let Some(mut range) = queue.take().await?.filter(|_| seen < max_seen) else { return Ok(None) };
        while let Some(rows) = range.next_batch()? {
            context.record_read(rows.num_rows(), estimated_bytes(&rows))?;
            let values = evaluate(&compiled, &filter.apply(&rows)?)?;
            (count, seen) = (count + values.len() - values.null_count(), seen + rows.num_rows());
            found.push(values);
        }
    }
    let top =
        sort_limit(&concat(&found.iter().map(AsRef::as_ref).collect_vec())?, Some(order), Some(wanted))?;
    let worst = lit(ScalarValue::try_from_array(&top, wanted - 1)?);
    Ok(Some(if key.asc { value.lt_eq(worst) } else { value.gt_eq(worst) }))
}

/// The few ranges with the best bounds. `None` unless every value in the best range beats half of the ranges.
fn best_first(ranges: &Ranges, order: SortOptions) -> Result<Option<Ranges>> {
    const MAX_RANGES: usize = 8;
    let Some([least, greatest]) = ranges.bounds(0) else { return Ok(None) };
    let (best, worst) = if order.descending { (greatest, least) } else { (least, greatest) };
    let ranking = sort_to_indices(&best, Some(order), None)?;
    let ranking = ranking.values().iter().map(|&position| position as usize).collect_vec();
    let is_telling = make_comparator(&worst, &best, order)?(ranking[0], ranking[ranking.len() / 2]).is_lt();
    Ok(is_telling.then(|| ranges.select(ranking.into_iter().take(MAX_RANGES))))
}
