//! Finds the parts of a plan that the partial aggregate cache can serve: an aggregation or the top rows over a chain of
//! row by row steps on one scan, and a search.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{SortOptions, concat_batches};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr, TableScan};
use hothouse_core::Result;
use hothouse_execution::filter::Filter;
use hothouse_execution::guards::unguarded;
use hothouse_execution::incremental::{
    IncrementalScan, Planned, Reduction, ReductionKind, Request, top_rows,
};
use hothouse_execution::operators::{ArrayJoin, CountRows, KeepOrder, LimitBy, Windows, logical_operator};
use hothouse_execution::row_transforms::{LookupJoin, RowTransform};

use crate::provider::Provider;

/// A join's small side is read again at every refresh. Without a window, it must be smaller still.
const MAX_JOINED_ROWS: u64 = 2_000_000;
const MAX_JOINED_ROWS_WITHOUT_WINDOW: u64 = 100_000;
/// Each bucket keeps this many.
const MAX_TOP_ROWS: usize = 10_000;

/// A scan, and the steps above it, lowest first.
pub struct Chain<'a> {
    pub scan: &'a TableScan,
    pub steps: Vec<&'a LogicalPlan>,
}

impl<'a> Chain<'a> {
    /// Follows filters, projections, and the steps that `also` accepts. A join goes on at its right input.
    pub fn below(mut plan: &'a LogicalPlan, also: impl Fn(&LogicalPlan) -> bool) -> Option<Self> {
        let mut steps = Vec::new();
        loop {
            match plan {
                LogicalPlan::TableScan(scan) => return scan.fetch.is_none().then_some(Self { scan, steps }),
                LogicalPlan::Filter(_) | LogicalPlan::Projection(_) => {}
                other if also(other) => {}
                _ => return None,
            }
            steps.insert(0, plan);
            plan = plan.inputs().pop()?;
        }
    }

    /// Also through ARRAY JOIN and joins with small tables, which only the cache has a reason to run in this way.
    /// `unwrap` gives what an extension node stands for.
    pub fn cacheable_below(plan: &'a LogicalPlan, unwrap: Unwrap) -> Option<Self> {
        let is_row_by_row = |step: &LogicalPlan| match step {
            LogicalPlan::Join(join) => LookupJoin::can_run(join),
            other => logical_operator::<ArrayJoin>(other).is_some(),
        };
        let chain = Self::below(plan, is_row_by_row).filter(|chain| !chain.is_volatile())?;
        let provider = Provider::of(chain.scan).ok()?.0;
        let rows = provider.statistics().map_or(u64::MAX, |table| table.rows);
        let max_joined = if provider.has_window(&chain.scan.filters) {
            MAX_JOINED_ROWS
        } else {
            MAX_JOINED_ROWS_WITHOUT_WINDOW
        };
        let is_small =
            |join: &Join| max_rows(&join.left, unwrap).is_some_and(|own| own <= max_joined.min(rows / 2));
        (provider.may_cache_locally() && chain.joins().all(is_small)).then_some(chain)
    }

    pub fn joins(&self) -> impl Iterator<Item = &'a Join> {
        self.steps
            .iter()
            .filter_map(|step| if let LogicalPlan::Join(join) = step { Some(join) } else { None })
    }

    pub fn is_volatile(&self) -> bool {
        let exprs = self.steps.iter().flat_map(|step| match step {
            LogicalPlan::Join(join) => {
                let keys = join.on.iter().map(|(_, key)| key);
                keys.chain(join.filter.as_ref().map(unguarded)).cloned().collect()
            }
            other => other.expressions(),
        });
        self.scan.filters.iter().any(Expr::is_volatile) || exprs.into_iter().any(|expr| expr.is_volatile())
    }

    /// `joined` has the rows of each join's small side.
    pub fn transforms(
        &self,
        mut joined: impl Iterator<Item = Vec<RecordBatch>>,
    ) -> Result<Vec<RowTransform>> {
        let mut transforms = Vec::new();
        for step in &self.steps {
            let LogicalPlan::Join(join) = step else {
                transforms.push(RowTransform::of(step)?);
                continue;
            };
            let (schema, batches) = (join.left.schema().inner(), joined.next().unwrap_or_default());
            let rows = concat_batches(batches.first().map_or(schema, RecordBatch::schema_ref), &batches)?;
            transforms.push(RowTransform::Join(LookupJoin::new(join, rows)?.into()));
            if let Some(condition) = join.filter.as_ref().map(unguarded) {
                let output = join.schema.as_arrow();
                transforms.push(RowTransform::Filter(
                    Filter::new(condition, output, output.fields().len())?.into(),
                ));
            }
        }
        Ok(transforms)
    }
}

pub type Unwrap = fn(&LogicalPlan) -> Option<LogicalPlan>;

/// The most rows that a plan can give, if that is known.
pub fn max_rows(plan: &LogicalPlan, unwrap: Unwrap) -> Option<u64> {
    if let Some(original) = unwrap(plan) {
        return max_rows(&original, unwrap);
    }
    let input = || max_rows(plan.inputs().first()?, unwrap);
    let own = match plan {
        LogicalPlan::TableScan(scan) => {
            Provider::of(scan).ok().and_then(|(own, _)| Some(own.statistics()?.rows))
        }
        LogicalPlan::EmptyRelation(_) => Some(1),
        LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => Some(1),
        LogicalPlan::Union(union) => union.inputs.iter().map(|input| max_rows(input, unwrap)).sum(),
        LogicalPlan::Aggregate(_) | LogicalPlan::Filter(_) | LogicalPlan::Projection(_) => input(),
        LogicalPlan::Limit(_) | LogicalPlan::Sort(_) | LogicalPlan::Window(_) => input(),
        _ if logical_operator::<CountRows>(plan).is_some()
            || logical_operator::<KeepOrder>(plan).is_some()
            || logical_operator::<Windows>(plan).is_some() =>
        {
            input()
        }
        _ => logical_operator::<LimitBy>(plan).and_then(|_| input()),
    };
    own.into_iter().chain(plan.fetch().ok()?.map(|rows| rows as u64)).min()
}

/// A plan to put in place of the sort's input, if the cache can give its top rows.
pub async fn cached_top_rows(sort: &Sort) -> Result<Option<LogicalPlan>> {
    let counter =
        |step: &LogicalPlan| logical_operator::<CountRows>(step).map(|counter| counter.count.clone());
    let chain =
        Chain::below(&sort.input, |step| counter(step).is_some()).filter(|chain| !chain.is_volatile());
    let (Some(mut chain), Some(limit @ 1..=MAX_TOP_ROWS)) = (chain, sort.fetch) else { return Ok(None) };
    let (provider, filtered) = Provider::of(chain.scan)?;
    let schema = sort.input.schema();
    let key = |key: &SortExpr| {
        Some((
            schema.index_of_column(key.expr.try_as_col()?).ok()?,
            SortOptions::new(!key.asc, key.nulls_first),
        ))
    };
    let Some(order) = sort.expr.iter().map(key).collect::<Option<Vec<_>>>() else { return Ok(None) };
    // Otherwise a bound from a sample skips more than a first run could.
    let is_panel = provider.has_window(&chain.scan.filters)
        || stored_name(&chain, order[0].0).is_some_and(|name| provider.is_time_in_key(name));
    if !is_panel || !provider.may_cache_rows() {
        return Ok(None);
    }
    let counters = chain.steps.extract_if(.., |step| counter(step).is_some()).filter_map(counter).collect();
    let Some(feed) = provider.feed(filtered.request, false).await? else { return Ok(None) };
    let request = Request {
        context: provider.context().execution.clone(),
        feed,
        width: filtered.width,
        steps: chain.transforms(std::iter::empty())?,
        reduction: Reduction::of_rows(ReductionKind::TopRows { order, limit }, schema.inner().clone()),
    };
    let Planned::Cached(scan) = IncrementalScan::plan(request).await? else { return Ok(None) };
    let source = provider_as_source(Arc::new(top_rows(scan, counters)?));
    Ok(Some(LogicalPlanBuilder::scan("cached_top_rows", source, None)?.build()?))
}

/// The scan's column that the chain gives unchanged at this position.
fn stored_name<'a>(chain: &Chain<'a>, position: usize) -> Option<&'a str> {
    let projections = chain
        .steps
        .iter()
        .filter_map(|step| if let LogicalPlan::Projection(own) = step { Some(own) } else { None });
    let position = projections.rev().try_fold(position, |position, projection| {
        let column = projection.expr[position].clone().unalias();
        projection.input.schema().index_of_column(column.try_as_col()?).ok()
    })?;
    Some(chain.scan.projected_schema.field(position).name())
}
