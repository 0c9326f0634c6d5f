//! Values that need a step of their own in the plan: window functions, `arrayJoin`, correlated
//! subqueries and functions such as `rand`. Binding gives each a column at once, and the step is
//! added when a clause first needs that column.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::DataFusionError;
use datafusion::logical_expr::{Expr, LogicalPlan, Window};
use hothouse_core::{DataType, Error, NamedType, Result, bail};
use hothouse_execution::operators::{self, ArrayJoin, Fence};
use hothouse_functions::{TypedExpr, is_large};

use super::rows::{Rows, name_of};
use super::scope::{Deferred, DeferredStep, Scope, uses_lambda_parameter};

impl DeferredStep {
    pub(super) fn is_array_join(&self) -> bool {
        matches!(self, Self::ArrayJoin(..))
    }

    fn equals(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Volatile(a), Self::Volatile(b))
            | (Self::Computed(a), Self::Computed(b))
            | (Self::Window(a), Self::Window(b)) => a == b,
            (Self::ArrayJoin(a, first), Self::ArrayJoin(b, second)) => (a, first) == (b, second),
            _ => false,
        }
    }
}

impl Scope<'_> {
    /// The column that `step` will make. Equal steps share one, as equal calls do in ClickHouse.
    pub(super) fn defer(&mut self, step: DeferredStep, data_type: DataType) -> TypedExpr {
        if let Some(known) = self.deferred.iter().find(|known| known.step.equals(&step)) {
            return known.column.retyped(data_type);
        }
        let column = self.binder.new_column("", data_type);
        self.deferred.push(Deferred { column: column.clone(), step });
        column
    }

    /// Makes `SELECT rand() AS r, r` show one number twice.
    pub(super) fn once_per_row(&mut self, value: TypedExpr) -> TypedExpr {
        if value.is_constant() || uses_lambda_parameter(&value) {
            return value;
        }
        self.defer(DeferredStep::Volatile(value.expr), value.data_type)
    }

    /// Computes a possibly large value before the window. Memory is reserved for a window's input, but not for the
    /// expressions that the window evaluates itself.
    pub(super) fn precompute_if_large(&mut self, value: TypedExpr) -> TypedExpr {
        let may_be_large = match &value.expr {
            Expr::Column(_) => false,
            Expr::Literal(constant, _) => is_large(constant),
            _ => value.data_type.base().is_string() || value.data_type.base().is_composite(),
        };
        if !may_be_large || uses_lambda_parameter(&value) {
            return value;
        }
        self.defer(DeferredStep::Computed(value.expr), value.data_type)
    }

    /// Whether `expr` holds a function, such as `rowNumberInAllBlocks`, that a filter must not precede.
    pub(super) fn needs_all_rows(&self, expr: &Expr) -> bool {
        let used = expr.column_refs();
        let mut volatile =
            self.deferred.iter().filter(|deferred| matches!(deferred.step, DeferredStep::Volatile(_)));
        volatile.any(|deferred| deferred.column.expr.try_as_col().is_some_and(|column| used.contains(column)))
    }

    pub(super) fn is_array_join(&self, column: &Expr) -> bool {
        self.deferred.iter().any(|own| own.column.expr == *column && own.step.is_array_join())
    }

    /// How many steps have been deferred, to mark where a clause begins.
    pub(super) fn deferred_count(&self) -> usize {
        self.deferred.len()
    }

    /// Adds the wanted steps from index `first` on, even if their values are no longer used.
    pub(super) fn provide_steps(
        &self,
        rows: &mut Rows,
        first: usize,
        is_wanted: fn(&DeferredStep) -> bool,
    ) -> Result<()> {
        let wanted = self.deferred[first..].iter().filter(|deferred| is_wanted(&deferred.step));
        wanted.into_iter().try_for_each(|deferred| self.provide(rows, &deferred.column.expr))
    }

    /// Adds the steps that make the columns which `expr` needs.
    pub(super) fn provide(&self, rows: &mut Rows, expr: &Expr) -> Result<()> {
        let mut missing: Vec<_> = expr.column_refs().into_iter().map(|column| &column.name).collect();
        missing.sort();
        for name in missing {
            if rows.has(name) {
                continue;
            }
            match self.deferred.iter().find(|deferred| name_of(&deferred.column) == *name) {
                Some(deferred) => self.add_step(rows, deferred)?,
                None => return self.out_of_reach(name),
            }
        }
        Ok(())
    }

    fn add_step(&self, rows: &mut Rows, Deferred { column, step }: &Deferred) -> Result<()> {
        let name = name_of(column);
        match step {
            DeferredStep::Volatile(value) => {
                self.provide(rows, value)?;
                rows.extend(vec![value.clone().alias(name)])?;
                rows.apply(Fence)
            }
            DeferredStep::Computed(value) => {
                self.provide(rows, value)?;
                rows.extend(vec![value.clone().alias(name)])
            }
            DeferredStep::ArrayJoin(array, _) => {
                self.provide(rows, array)?;
                rows.extend(vec![array.clone().alias(&name)])?;
                let arrays = vec![NamedType::new(name, column.data_type.clone())];
                let operator = Arc::new(ArrayJoin { arrays, keeps_empty: false });
                rows.then_with_totals(|plan| {
                    operators::apply(operator.clone(), vec![plan]).map_err(Error::from)
                })
            }
            DeferredStep::Window(function) => {
                self.provide(rows, function)?;
                let window = |plan| Window::try_new(vec![function.clone().alias(&name)], Arc::new(plan));
                rows.then_with_totals(|plan| window(plan).map(LogicalPlan::Window).map_err(Error::from))
            }
            DeferredStep::Subquery(subquery) => self.join_subquery(rows, subquery, column),
        }
    }

    fn out_of_reach(&self, column: &str) -> Result<()> {
        let own = self.sources.columns.iter().find(|source| name_of(&source.value) == column);
        match own {
            Some(source) => bail!(
                NotAnAggregate,
                "Column '{}' is not under aggregate function and not in GROUP BY keys",
                source.name
            ),
            None => Err(Error::unsupported(
                "A subquery that uses an outer column anywhere but in its own WHERE and result",
            )),
        }
    }

    /// Inlines the deferred calls, for an expression that has no plan to add steps to.
    pub(super) fn inline_deferred(&self, value: TypedExpr) -> Result<TypedExpr> {
        let mut expr = value.expr;
        for Deferred { column, step } in self.deferred.iter().rev() {
            let inline = |node: Expr| match step {
                _ if node != column.expr => Ok(Transformed::no(node)),
                DeferredStep::Volatile(call) => Ok(Transformed::yes(call.clone())),
                _ => Err(DataFusionError::from(Error::unsupported(
                    "arrayJoin or a correlated subquery in this place",
                ))),
            };
            expr = expr.transform_up(inline)?.data;
        }
        Ok(TypedExpr::new(expr, value.data_type))
    }
}

pub(super) fn node_count(expr: &Expr) -> u64 {
    let mut count = 0;
    let _ = expr.apply(|_| {
        count += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    count
}
