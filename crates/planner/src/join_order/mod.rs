//! Chooses the order of joins, and the build side of each.
//!
//! The binder builds on the right side, as the query was written. That is kept for small tables, whose rows then keep
//! their order, and wherever a size is unknown. Otherwise inner joins are reordered greedily, smallest result first,
//! and each join builds on its smaller side.

mod estimate;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinConstraint, JoinType, NullEquality};
use datafusion::error::Result as PlanResult;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use hothouse_core::{Error, Result};
use itertools::Itertools;

pub use self::estimate::Estimator;
use self::estimate::{Estimate, LARGE_ROWS};
use crate::QueryContext;
use crate::incremental::max_rows;

/// Ordering takes time cubic in the number of tables.
const MAX_TABLES: u64 = 32;

/// For a plan whose filters have been pushed down. `None` if its joins are to stay as they are.
pub async fn estimate(context: &QueryContext, plan: &LogicalPlan) -> Result<Option<Estimator>> {
    match context.settings.query_plan_optimize_join_order_limit == 0 || is_one_small_join(plan)? {
        true => Ok(None),
        false => Estimator::for_joins_in(plan).await,
    }
}

pub fn reorder(
    context: &QueryContext,
    estimator: &Estimator,
    plan: LogicalPlan,
) -> Result<Transformed<LogicalPlan>> {
    let max_tables = context.settings.query_plan_optimize_join_order_limit.min(MAX_TABLES) as usize;
    JoinOrderer { estimator, max_tables }.arrange(plan).map_err(Error::from)
}

/// That is best as it is, so no sample need be read.
fn is_one_small_join(plan: &LogicalPlan) -> Result<bool> {
    let mut sizes = Vec::new();
    plan.apply(|node| {
        if let LogicalPlan::Join(join) = node {
            sizes.push(max_rows(&join.left, |_| None));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(matches!(sizes[..], [Some(rows)] if rows as f64 <= LARGE_ROWS))
}

struct JoinOrderer<'a> {
    estimator: &'a Estimator,
    max_tables: usize,
}

/// A tree of inner joins, flattened into its inputs and conditions.
#[derive(Default)]
struct Graph {
    inputs: Vec<LogicalPlan>,
    keys: Vec<(Expr, Expr)>,
    filters: Vec<Expr>,
}

/// One input, or the join of several.
struct Side {
    plan: LogicalPlan,
    estimate: Estimate,
}

impl JoinOrderer<'_> {
    fn arrange(&self, plan: LogicalPlan) -> PlanResult<Transformed<LogicalPlan>> {
        let columns = || plan.schema().columns().into_iter().map(Expr::Column).collect();
        let arranged = match &plan {
            LogicalPlan::Join(join) if is_plain_inner(join) => self.order(&plan)?,
            LogicalPlan::Join(join) => self.swap(join)?,
            _ => None,
        };
        match arranged {
            Some(joined) => {
                Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns(), joined.into())?)))
            }
            None => plan.map_children(|input| self.arrange(input)),
        }
    }

    /// Swaps the inputs if the left one, on which DataFusion builds, is much larger.
    fn swap(&self, join: &Join) -> PlanResult<Option<LogicalPlan>> {
        let sizes = self.estimator.of(&join.left).zip(self.estimator.of(&join.right));
        if join.on.is_empty()
            || !sizes.is_some_and(|(build, probe)| build.rows > LARGE_ROWS.max(2.0 * probe.rows))
        {
            return Ok(None);
        }
        let arranged = |input: &LogicalPlan| self.arrange(input.clone()).map(|input| Arc::new(input.data));
        let keys = join.on.iter().map(|(left, right)| (right.clone(), left.clone())).collect();
        let (left, right, kind) = (arranged(&join.right)?, arranged(&join.left)?, join.join_type.swap());
        let swapped = Join::try_new(
            left,
            right,
            keys,
            join.filter.clone(),
            kind,
            JoinConstraint::On,
            join.null_equality,
            false,
        );
        Ok(Some(LogicalPlan::Join(swapped?)))
    }

    fn order(&self, plan: &LogicalPlan) -> PlanResult<Option<LogicalPlan>> {
        let mut graph = Graph::default();
        graph.add(plan);
        let estimates = graph.inputs.iter().map(|input| self.estimator.of(input)).collect::<Option<Vec<_>>>();
        let is_worthwhile = |estimates: &Vec<Estimate>| {
            estimates.len() <= self.max_tables
                && estimates.iter().any(|estimate| estimate.unfiltered_rows > LARGE_ROWS)
                && !graph.filters.iter().any(Expr::is_volatile)
        };
        let Some(estimates) = estimates.filter(is_worthwhile) else { return Ok(None) };
        let mut sides = Vec::new();
        for (input, estimate) in std::mem::take(&mut graph.inputs).into_iter().zip(estimates) {
            sides.push(Side { plan: self.arrange(input)?.data, estimate });
        }
        while let Some((first, second, estimate)) = graph.best_pair(&sides) {
            let (later, earlier) = (sides.remove(second), sides.remove(first));
            let (build, probe) = if later.estimate.rows <= earlier.estimate.rows {
                (later, earlier)
            } else {
                (earlier, later)
            };
            sides.push(Side { plan: graph.join(build.plan, probe.plan)?, estimate });
        }
        Ok(sides.pop().map(|side| side.plan))
    }
}

fn is_plain_inner(join: &Join) -> bool {
    join.join_type == JoinType::Inner && join.null_equality == NullEquality::NullEqualsNothing
}

fn covers(plans: &[&LogicalPlan], expr: &Expr) -> bool {
    expr.column_refs().iter().all(|column| plans.iter().any(|plan| plan.schema().has_column(column)))
}

impl Graph {
    fn add(&mut self, plan: &LogicalPlan) {
        match plan {
            LogicalPlan::Join(join) if is_plain_inner(join) => {
                self.add(&join.left);
                self.add(&join.right);
                self.keys.extend(join.on.iter().cloned());
                self.filters.extend(join.filter.iter().flat_map(split_conjunction).cloned());
            }
            // Column names are unique, so a projection that only drops columns can be skipped.
            LogicalPlan::Projection(Projection { expr, input, .. })
                if matches!(**input, LogicalPlan::Join(_))
                    && expr.iter().all(|expr| expr.try_as_col().is_some()) =>
            {
                self.add(input);
            }
            input => self.inputs.push(input.clone()),
        }
    }

    /// The keys between two plans, each as an expression over the first and one over the second.
    fn keys_between(&self, first: &LogicalPlan, second: &LogicalPlan) -> Vec<(Expr, Expr)> {
        let both_ways = self.keys.iter().flat_map(|(a, b)| [(a, b), (b, a)]);
        let between = both_ways.filter(|(a, b)| covers(&[first], a) && covers(&[second], b));
        between.map(|(a, b)| (a.clone(), b.clone())).collect()
    }

    /// The pair of sides with the smallest join result. A cross join comes last, whatever its size.
    fn best_pair(&self, sides: &[Side]) -> Option<(usize, usize, Estimate)> {
        let joined = |(first, second): (usize, usize)| {
            let keys = self.keys_between(&sides[first].plan, &sides[second].plan);
            (keys.is_empty(), first, second, sides[first].estimate.joined(&sides[second].estimate, &keys))
        };
        let pairs =
            (0..sides.len()).flat_map(|second| (0..second).map(move |first| (first, second))).map(joined);
        let best = pairs.min_by(|a, b| a.0.cmp(&b.0).then(a.3.rows.total_cmp(&b.3.rows)));
        best.map(|(_, first, second, estimate)| (first, second, estimate))
    }

    /// Joins two inputs, and removes from the graph each condition that they cover.
    fn join(&mut self, build: LogicalPlan, probe: LogicalPlan) -> PlanResult<LogicalPlan> {
        let (on, both) = (self.keys_between(&build, &probe), [&build, &probe]);
        let is_key = |(a, b): &(Expr, Expr)| on.iter().any(|(c, d)| (a, b) == (c, d) || (a, b) == (d, c));
        let covered = self.keys.extract_if(.., |(a, b)| covers(&both, a) && covers(&both, b));
        let equalities = covered.filter(|key| !is_key(key)).map(|(a, b)| a.eq(b)).collect_vec();
        let filter = conjunction(
            equalities.into_iter().chain(self.filters.extract_if(.., |filter| covers(&both, filter))),
        );
        let nulls = NullEquality::NullEqualsNothing;
        Join::try_new(
            build.into(),
            probe.into(),
            on,
            filter,
            JoinType::Inner,
            JoinConstraint::On,
            nulls,
            false,
        )
        .map(LogicalPlan::Join)
    }
}
