//! ORDER BY with a LIMIT, on a column that follows the table's order, as in "the newest 100 errors".
//!
//! The ranges whose statistics are best are read first, for that column and the filters alone. Once they
//! hold enough rows, the worst of those is a bound that every row of the result meets. It becomes one more
//! filter of the scan, and ordinary pruning does the rest.

use arrow::array::{Array, ArrayRef, make_comparator};
use arrow::compute::{SortOptions, concat, sort_limit, sort_to_indices};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, TableScan, ident, lit};
use hothouse_core::Result;
use itertools::Itertools;

use crate::QueryContext;
use crate::error::Ours;
use crate::operators::lets_filters_pass;
use crate::provider::Provider;
use crate::scan::Ranges;
use crate::source::rough_bytes;

/// A smaller table is as quickly read whole.
const LARGE_TABLE: u64 = 200_000;
/// The look runs on one thread and may find too little, so it ends after this many rows, or this share.
const MOST_ROWS_SEEN: usize = 500_000;
const MOST_SHARE_SEEN: usize = 8;

/// Takes a plan whose filters have been pushed down.
pub async fn narrow_scans(context: &QueryContext, plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut sorts = Vec::new();
    let collect = |node: &LogicalPlan| {
        if let LogicalPlan::Sort(sort @ Sort { fetch: Some(..MOST_ROWS_SEEN), .. }) = node {
            sorts.extend(context.settings.optimize_read_in_order.then(|| sort.clone()));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(collect).ours()?;
    let mut bounded = Vec::new();
    for sort in sorts {
        bounded.extend(bound(context, &sort).await?.map(|bound| (LogicalPlan::Sort(sort), bound)));
    }
    if bounded.is_empty() {
        return Ok(plan);
    }
    let narrow = |node: LogicalPlan| match bounded.iter().find(|(sort, _)| *sort == node) {
        None => Ok(Transformed::no(node)),
        Some((_, bound)) => node.transform_down(|mut below| {
            if let LogicalPlan::TableScan(scan) = &mut below {
                scan.filters.insert(0, bound.clone());
            }
            Ok(Transformed::yes(below))
        }),
    };
    Ok(plan.transform_down(narrow).ours()?.data)
}

/// The scan whose every row reaches the top of `plan`, and its name for the column `key`.
fn source<'a>(plan: &'a LogicalPlan, key: &'a Expr) -> Option<(&'a TableScan, &'a str)> {
    let column = match key {
        Expr::Alias(alias) => alias.expr.try_as_col()?,
        key => key.try_as_col()?,
    };
    match plan {
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => Some((scan, &column.name)),
        LogicalPlan::Projection(step) => {
            source(&step.input, &step.expr[step.schema.index_of_column(column).ok()?])
        }
        _ if lets_filters_pass(plan) => source(plan.inputs()[0], key),
        _ => None,
    }
}

async fn bound(context: &QueryContext, sort: &Sort) -> Result<Option<Expr>> {
    let (key, wanted) = (&sort.expr[0], sort.fetch.unwrap_or_default());
    let Some((scan, column)) = source(&sort.input, &key.expr).filter(|_| !key.nulls_first && wanted > 0)
    else {
        return Ok(None);
    };
    let provider = Provider::of(scan)?.0;
    if provider.statistics().is_none_or(|table| table.rows < LARGE_TABLE)
        || scan.filters.iter().any(Expr::is_volatile)
    {
        return Ok(None);
    }
    let Some((ranges, filter)) = provider.preview(&[column], &scan.filters).await? else {
        return Ok(None);
    };
    let order = SortOptions { descending: !key.asc, nulls_first: false };
    let Some(best) = best_first(&ranges, order)? else { return Ok(None) };
    let (queue, most_seen) = (best.queue(), MOST_ROWS_SEEN.min(ranges.rows() / MOST_SHARE_SEEN));
    let (mut found, mut count, mut seen) = (Vec::<ArrayRef>::new(), 0, 0);
    while count < wanted {
        let Some(mut range) = queue.take().await?.filter(|_| seen < most_seen) else { return Ok(None) };
        while let Some(rows) = range.next_batch()? {
            context.record_read(rows.num_rows(), rough_bytes(&rows))?;
            let values = filter.apply(&rows)?.column(0).clone();
            (count, seen) = (count + values.len() - values.null_count(), seen + rows.num_rows());
            found.push(values);
        }
    }
    let top =
        sort_limit(&concat(&found.iter().map(AsRef::as_ref).collect_vec())?, Some(order), Some(wanted))?;
    let worst = lit(ScalarValue::try_from_array(&top, wanted - 1).ours()?);
    Ok(Some(if key.asc { ident(column).lt_eq(worst) } else { ident(column).gt_eq(worst) }))
}

/// The most promising few of the ranges. `None` unless all of the best one beats half of the others.
fn best_first(ranges: &Ranges, order: SortOptions) -> Result<Option<Ranges>> {
    const MOST_RANGES: usize = 8;
    let Some([least, greatest]) = ranges.bounds(0) else { return Ok(None) };
    let (best, worst) = if order.descending { (greatest, least) } else { (least, greatest) };
    let ranking = sort_to_indices(&best, Some(order), None)?;
    let ranking = ranking.values().iter().map(|&position| position as usize).collect_vec();
    let is_telling = make_comparator(&worst, &best, order)?(ranking[0], ranking[ranking.len() / 2]).is_lt();
    Ok(is_telling.then(|| ranges.select(ranking.into_iter().take(MOST_RANGES))))
}
