//! ORDER BY, LIMIT BY and LIMIT.

use std::ops::Range;
use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::logical_expr::{LogicalPlan, Sort, SortExpr};
use hothouse_core::{DataType, Error, Result, bail};
use hothouse_execution::operators::{
    BestPerKey, CountRows, KeepOrder, LimitBy, LimitWithTies, RelativeLimit, RowCount, SizeLimit, sort_key,
};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Expr, Select};
use itertools::Itertools;

use super::rows::{Rows, names_of};
use super::scope::{Place, Scope};
use super::select::Outputs;

impl Scope<'_> {
    pub(super) fn sort_and_limit(
        &mut self,
        rows: &mut Rows,
        outputs: &mut Outputs,
        select: &Select,
    ) -> Result<()> {
        let limit = select.limit.as_ref().map(|limit| self.row_count(limit)).transpose()?;
        let offset =
            select.offset.as_ref().map_or(Ok(RowCount::First(0)), |offset| self.row_count(offset))?;
        let fixed = match (offset, limit) {
            (RowCount::First(offset), Some(RowCount::First(count))) => Some((offset, Some(count))),
            (RowCount::First(offset), None) => Some((offset, None)),
            _ => None,
        };
        let end = fixed.and_then(|(offset, count)| Some(offset.saturating_add(count?)));
        let has_fill = select.order_by.iter().any(|item| item.fill.is_some());
        let held = end
            .filter(|_| self.settings().exact_rows_before_limit)
            .map(|end| if select.with_ties { usize::MAX } else { end });
        let cuts_the_sort = !has_fill && !select.with_ties && select.limit_by.is_none() && held.is_none();

        if has_fill {
            rows.compute(self.binder, outputs.values_mut())?;
        }
        if limit.is_some() && cuts_the_sort {
            self.count_rows(rows, outputs.order.is_empty() && !select.distinct, None)?;
        }
        let kept_per_key =
            select.limit_by.as_ref().map(|limit_by| self.kept_per_key(limit_by)).transpose()?;
        self.sort(rows, outputs, end.filter(|_| cuts_the_sort), kept_per_key.as_ref().map(|keep| keep.end))?;
        if let Some(keep) = kept_per_key {
            let keys = &mut outputs.limit_keys;
            rows.compute(self.binder, keys.iter_mut().filter(|key| !key.is_constant()))?;
            rows.apply(LimitBy {
                keep,
                ..LimitBy::first(names_of(keys.iter().filter(|key| !key.is_constant())))
            })?;
        }
        if has_fill {
            self.fill(rows, outputs, select.interpolate.as_deref())?;
        }
        if limit.is_some() && !cuts_the_sort {
            self.count_rows(rows, false, held)?;
        }
        match (fixed, end) {
            (Some((offset, _)), Some(end @ 1..)) if select.with_ties => {
                rows.compute(self.binder, outputs.order.iter_mut().map(|(key, _)| key))?;
                if outputs.order.is_empty() {
                    bail!(BadArguments, "LIMIT WITH TIES needs an ORDER BY");
                }
                rows.apply(LimitWithTies {
                    keys: names_of(outputs.order.iter().map(|(key, _)| key)),
                    rows: end,
                })?;
                rows.limit(offset, None)
            }
            (Some((offset, count)), _) => rows.limit(offset, count),
            (None, _) if select.with_ties => {
                Err(Error::unsupported("A negative or fractional LIMIT WITH TIES"))
            }
            (None, _) => rows.apply(RelativeLimit { limit, offset }),
        }
    }

    fn count_rows(&self, rows: &mut Rows, streams: bool, held: Option<usize>) -> Result<()> {
        // ClickHouse reports on the innermost LIMIT.
        if rows.before_limit.is_some() {
            return Ok(());
        }
        let count = rows.before_limit.insert(Arc::default()).clone();
        rows.apply(CountRows { count, may_stop_early: streams && !self.aggregation.is_present, held })
    }

    fn sort(
        &self,
        rows: &mut Rows,
        outputs: &mut Outputs,
        fetch: Option<usize>,
        per_key: Option<u64>,
    ) -> Result<()> {
        let keys = outputs.order.iter().filter(|(key, _)| !key.is_constant() && !key.data_type.is_null());
        let keys = keys.unique_by(|(key, _)| &key.expr);
        let keys =
            keys.map(|(key, item)| sort_key(key.clone(), item.descending, item.nulls_first)).collect_vec();
        if keys.is_empty() {
            return Ok(());
        }
        let mut columns =
            keys.iter().map(|key| TypedExpr::new(key.expr.clone(), DataType::Nothing)).collect_vec();
        rows.compute(self.binder, &mut columns)?;
        let expr: Vec<SortExpr> =
            keys.iter().zip(columns).map(|(key, column)| key.with_expr(column.expr)).collect();
        let limit_keys = &mut outputs.limit_keys;
        // Within one key of a LIMIT BY, only the other columns order the rows.
        let deciding = keys.iter().position(|order| limit_keys.iter().all(|key| key.expr != order.expr));
        if let (Some(deciding), Some(count @ 1..=BestPerKey::MAX_COUNT)) =
            (deciding, per_key.map(|count| count as usize))
            && limit_keys.iter().all(|key| !key.is_constant() && !key.expr.is_volatile())
            && !self.settings().make_distributed_plan
        {
            rows.compute(self.binder, limit_keys.iter_mut())?;
            let SortExpr { expr: column, asc, nulls_first } = &expr[deciding];
            let order =
                (column.qualified_name().1, SortOptions { descending: !asc, nulls_first: *nulls_first });
            rows.apply(BestPerKey { keys: names_of(limit_keys.iter()), order, count })?;
        }
        rows.limit_size(SizeLimit::of_sort(self.settings()))?;
        let fetch = fetch.filter(|&fetch| fetch > 0);
        rows.then(|plan| Ok(LogicalPlan::Sort(Sort { expr: expr.clone(), input: Arc::new(plan), fetch })))?;
        rows.apply(KeepOrder(expr))
    }

    fn kept_per_key(&mut self, limit_by: &hothouse_sql::LimitBy) -> Result<Range<u64>> {
        let mut count = |expr: &Expr| match self.row_count(expr)? {
            RowCount::First(count) => Ok(count as u64),
            _ => Err(Error::unsupported("A negative or fractional LIMIT BY")),
        };
        let offset = limit_by.offset.as_ref().map_or(Ok(0), &mut count)?;
        Ok(offset..offset.saturating_add(count(&limit_by.limit)?))
    }

    fn row_count(&mut self, expr: &Expr) -> Result<RowCount> {
        let bound = self.at(Place::Input("LIMIT"), |scope| scope.bind(expr))?;
        let value = bound.value().filter(|_| bound.data_type.base().is_number());
        let whole =
            |number: f64| (number.fract() == 0.0 && number.abs() < 2f64.powi(64)).then_some(number as i128);
        match value.map(|value| (value.as_i128().or_else(|| whole(value.as_f64()?)), value.as_f64())) {
            Some((Some(count @ 0..), _)) => Ok(RowCount::First(count as usize)),
            Some((Some(count), _)) => Ok(RowCount::Last(count.unsigned_abs() as usize)),
            Some((None, Some(fraction @ 0.0..1.0))) => Ok(RowCount::Fraction(fraction)),
            _ => bail!(
                InvalidLimitExpression,
                "LIMIT and OFFSET take a constant whole number, or a share between 0 and 1, not {expr}"
            ),
        }
    }
}
