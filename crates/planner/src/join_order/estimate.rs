//! Guesses how many rows a plan gives: from the tables' statistics, and from trying their filters on a sample.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use hothouse_core::Result;

use crate::Statistics;
use crate::provider::Provider;

/// A build side with fewer rows is too cheap to optimize.
pub const LARGE_ROWS: f64 = 20_000.0;
/// The assumed selectivity of a filter that cannot be sampled.
const DEFAULT_SELECTIVITY: f64 = 0.25;

#[derive(Clone, Debug)]
pub struct Estimate {
    pub rows: f64,
    /// The row count of the biggest table in the plan.
    pub unfiltered_rows: f64,
    domains: HashMap<String, Domain>,
}

/// A column's estimated number of distinct values, before any filter.
#[derive(Clone, Copy, Debug)]
struct Domain {
    values: f64,
    table_rows: f64,
}

impl Estimate {
    fn domain(&self, expr: &Expr) -> Domain {
        let known = expr.column_refs().into_iter().filter_map(|column| self.domains.get(&column.name));
        let widest =
            known.max_by(|a, b| a.values.total_cmp(&b.values).then(a.table_rows.total_cmp(&b.table_rows)));
        widest.copied().unwrap_or(Domain { values: self.unfiltered_rows, table_rows: self.unfiltered_rows })
    }

    /// How many different keys there may be.
    fn combinations<'a>(&self, keys: impl Iterator<Item = &'a Expr>) -> f64 {
        let (product, table_rows) =
            keys.map(|key| self.domain(key)).fold((1.0, 1.0), |(product, rows), domain| {
                (product * domain.values, domain.table_rows.max(rows))
            });
        f64::min(product, table_rows).max(1.0)
    }

    /// The estimate for an inner join, assuming that the keys of both sides lie in the smaller domain.
    pub fn joined(&self, other: &Self, keys: &[(Expr, Expr)]) -> Self {
        let (own, others) = (keys.iter().map(|key| &key.0), keys.iter().map(|key| &key.1));
        Self {
            rows: self.rows * other.rows / self.combinations(own).min(other.combinations(others)),
            unfiltered_rows: self.unfiltered_rows.max(other.unfiltered_rows),
            domains: self.domains.clone().into_iter().chain(other.domains.clone()).collect(),
        }
    }

    /// The estimate for `plan`, whose columns are computed by `exprs`.
    fn projected(&self, plan: &LogicalPlan, exprs: &[Expr]) -> Self {
        let names = plan.schema().fields().iter().map(|field| field.name().clone());
        Self { domains: names.zip(exprs.iter().map(|expr| self.domain(expr))).collect(), ..*self }
    }
}

pub struct Estimator {
    scans: Vec<(TableScan, Estimate)>,
}

impl Estimator {
    /// `None` if no join reads a large table.
    pub async fn for_joins_in(plan: &LogicalPlan) -> Result<Option<Self>> {
        let mut scans = Vec::new();
        let mut collect = |node: &LogicalPlan| {
            if let LogicalPlan::TableScan(scan) = node {
                scans.push(scan.clone());
            }
            Ok(TreeNodeRecursion::Continue)
        };
        plan.apply(|node| match node {
            LogicalPlan::Join(_) => node.apply(&mut collect).map(|_| TreeNodeRecursion::Jump),
            _ => Ok(TreeNodeRecursion::Continue),
        })?;
        let mut known = Vec::new();
        for scan in scans {
            known.extend(Provider::of(&scan)?.0.statistics().map(|statistics| (scan, statistics)));
        }
        if !known.iter().any(|(_, statistics)| statistics.rows as f64 > LARGE_ROWS) {
            return Ok(None);
        }
        let estimates = known.into_iter().map(|(scan, statistics)| estimate_scan(scan, statistics));
        Ok(Some(Self { scans: futures::future::join_all(estimates).await }))
    }

    /// `None` if the row count is unknown, or if the rows are sorted: only the join as written keeps their order.
    pub fn of(&self, plan: &LogicalPlan) -> Option<Estimate> {
        let with_rows = |estimate: Estimate, rows| Estimate { rows, ..estimate };
        let input = || self.of(plan.inputs().first()?);
        Some(match plan {
            LogicalPlan::TableScan(scan) => {
                self.scans.iter().find(|(known, _)| Arc::ptr_eq(&known.source, &scan.source))?.1.clone()
            }
            LogicalPlan::Projection(projection) => input()?.projected(plan, &projection.expr),
            LogicalPlan::Filter(_) => {
                input().map(|all| Estimate { rows: all.rows * DEFAULT_SELECTIVITY, ..all })?
            }
            LogicalPlan::Aggregate(aggregate) => {
                let rows = input()?;
                let groups = rows.combinations(aggregate.group_expr.iter());
                let grouped = rows.projected(plan, &aggregate.group_expr);
                Estimate { rows: groups.min(rows.rows), unfiltered_rows: groups, ..grouped }
            }
            LogicalPlan::Join(join) => {
                let (left, right) = (self.of(&join.left)?, self.of(&join.right)?);
                let inner = left.joined(&right, &join.on);
                let rows = match join.join_type {
                    JoinType::Inner => inner.rows,
                    JoinType::Left => inner.rows.max(left.rows),
                    JoinType::Right => inner.rows.max(right.rows),
                    JoinType::Full => inner.rows.max(left.rows).max(right.rows),
                    JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => left.rows,
                    JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => right.rows,
                };
                with_rows(inner, rows)
            }
            LogicalPlan::Limit(_) | LogicalPlan::Extension(_) => input()?,
            _ => return None,
        })
    }
}

async fn estimate_scan(scan: TableScan, statistics: Statistics) -> (TableScan, Estimate) {
    let table_rows = statistics.rows as f64;
    let rows = match scan.filters.is_empty() {
        true => table_rows,
        // Whatever fails here will fail again when the query runs, if it matters.
        false => sampled_rows(&scan).await.ok().flatten().unwrap_or(table_rows * DEFAULT_SELECTIVITY),
    };
    let domain = |(name, span): (String, f64)| (name, Domain { values: span.min(table_rows), table_rows });
    let domains = statistics.spans.into_iter().map(domain).collect();
    let rows = scan.fetch.map_or(rows, |most| rows.min(most as f64));
    (scan, Estimate { rows, unfiltered_rows: table_rows, domains })
}

async fn sampled_rows(scan: &TableScan) -> Result<Option<f64>> {
    let Some((ranges, filter)) = Provider::of(scan)?.0.preview(&[], &scan.filters).await? else {
        return Ok(None);
    };
    let (queue, mut seen, mut passed) = (ranges.sample().queue(), 0, 0);
    while let Some(mut range) = queue.take().await? {
        if let Some(rows) = range.next_batch()? {
            seen += rows.num_rows();
            passed += filter.apply(&rows)?.num_rows();
        }
    }
    Ok(Some(ranges.rows() as f64 * (passed as f64 + 0.5) / (seen as f64 + 0.5)))
}
