//! Binds a syntax tree to a DataFusion plan, resolving names and types as ClickHouse does.
//!
//! Start at `select.rs`, which goes through the clauses of one SELECT with a [`Scope`].
//!
//! - Every column of a plan has a name that is unique in the statement, such as `ms#7`, so steps add
//!   columns and never rename or drop them. DataFusion prunes the ones that go unused.
//! - Scalar and IN subqueries run during binding and become constants, which can prune a scan.
//! - Binding blocks while it waits for a table or a subquery, so it has a thread of its own.

mod aggregation;
mod array_join;
mod asterisk;
mod call;
mod deferred;
mod environment;
mod expr;
mod fill;
mod from;
mod in_subquery;
mod join;
mod join_keys;
mod limit;
mod lookup;
mod names;
mod proxy;
mod recursive;
mod rows;
mod sample;
mod scan;
mod scope;
mod select;
mod set_operation;
mod sources;
mod subcolumn;
mod subquery;
mod text_index;
mod values;
mod window;

use std::cell::{Cell, RefCell};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use futures::{StreamExt, TryStreamExt};
use hothouse_context::Batches;
use hothouse_core::memory::Usage;
use hothouse_core::{DataType, Result, bail, err, memory};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Query, QueryBody};
use tokio::runtime::Handle;

use crate::planner::Planner;
use crate::{Delivery, QueryContext};

pub use asterisk::retain_matching;
pub use environment::Environment;
pub use rows::{Named, Relation};
pub use scope::Scope;

pub async fn bind(context: &QueryContext, query: &Query) -> Result<Relation> {
    let query = query.clone();
    with_binder(context, move |binder, environment| binder.query(&environment, &query)).await
}

/// Does `work` on a thread that may block.
pub async fn with_binder<T: Send + 'static>(
    context: &QueryContext,
    work: impl FnOnce(&Binder, Environment) -> Result<T> + Send + 'static,
) -> Result<T> {
    let context = context.clone();
    let task = memory::spawn_blocking(move || Binder::run(&context, work));
    task.await.map_err(|failure| err!(LogicalError, "Binding failed: {failure}"))?
}

/// What all the SELECTs of one statement share.
pub struct Binder {
    context: QueryContext,
    columns_made: Cell<usize>,
    subqueries_named: Cell<usize>,
    nodes_bound: Cell<u64>,
    depth: Cell<u64>,
    unused_aliases: RefCell<Vec<scan::BoundAlias>>,
    text_indexes: RefCell<Vec<text_index::TextIndex>>,
}

impl Binder {
    /// As [`with_binder`], on this thread.
    pub fn run<T>(context: &QueryContext, work: impl FnOnce(&Self, Environment) -> Result<T>) -> Result<T> {
        let binder = Self {
            context: context.clone(),
            columns_made: Cell::new(0),
            subqueries_named: Cell::new(0),
            nodes_bound: Cell::new(0),
            depth: Cell::new(0),
            unused_aliases: RefCell::default(),
            text_indexes: RefCell::default(),
        };
        let bound = work(&binder, Environment::new(context.clone()))?;
        binder.check_access(&binder.context).map(|()| bound)
    }

    pub fn query(&self, environment: &Environment, query: &Query) -> Result<Relation> {
        // A plan takes far more time and memory than an expression does.
        const NODES_OF_A_QUERY: u64 = 50;
        self.nodes_bound.set(self.nodes_bound.get() + NODES_OF_A_QUERY);
        self.descend(|| match &query.body {
            QueryBody::Select(select) => self.select(environment, select),
            QueryBody::SetOperation { .. } => self.set_operation(environment, query),
        })
    }

    /// A column with a new, unique name. `hint` only makes EXPLAIN easier to read.
    fn new_column(&self, hint: &str, data_type: DataType) -> TypedExpr {
        let number = self.columns_made.replace(self.columns_made.get() + 1);
        let hint: String = hint.chars().take_while(|&next| next != '#').take(24).collect();
        TypedExpr::new(datafusion::logical_expr::ident(format!("{hint}#{number}")), data_type)
    }

    /// Runs `bind` within the limits on size and depth. Aliases, views and SQL functions can make a tree far bigger
    /// than its text.
    fn descend<T>(&self, bind: impl FnOnce() -> Result<T>) -> Result<T> {
        const MAX_DEPTH: u64 = 3000;
        let settings = &self.context.settings;
        let (max_nodes, max_depth) = (settings.max_expanded_ast_elements, settings.max_ast_depth);
        let max_depth = if max_depth == 0 { MAX_DEPTH } else { max_depth.min(MAX_DEPTH) };
        self.context.check_cancelled()?;
        if self.nodes_bound.replace(self.nodes_bound.get() + 1) > max_nodes && max_nodes > 0 {
            bail!(
                TooBigAst,
                "The expanded query has more than max_expanded_ast_elements = {max_nodes} nodes"
            );
        }
        let depth = self.depth.get();
        if depth > max_depth {
            bail!(TooDeepAst, "The expanded query is more than max_ast_depth = {max_depth} levels deep");
        }
        self.depth.set(depth + 1);
        let bound = stacker::maybe_grow(1 << 20, 16 << 20, bind);
        self.depth.set(depth);
        bound
    }

    /// `context` is the statement's, or that of a view's definer.
    fn check_access(&self, context: &QueryContext) -> Result<()> {
        self.record_used_aliases()?;
        [&self.context, context]
            .iter()
            .try_for_each(|context| context.host.check_read(&context.dependencies.lock()))
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let runtime = Handle::try_current().map_err(|cause| err!(LogicalError, "{cause}"))?;
        let outcome = runtime.block_on(self.context.cancellation.run_until_cancelled(work));
        outcome.unwrap_or_else(|| bail!(QueryWasCancelled, "Query was cancelled"))
    }

    /// Runs a subquery to its end.
    fn collect(&self, context: &QueryContext, relation: &Relation) -> Result<RecordBatch> {
        let (rows, mut memory) = (self.stream(context, relation)?, context.memory.reservation(Usage::Held));
        let charged = rows.and_then(|batch| {
            std::future::ready(memory.try_grow(hothouse_context::batch_bytes(&batch) as u64).map(|()| batch))
        });
        let batches: Vec<_> = self.wait(charged.try_collect())?;
        Ok(concat_batches(&relation.header().arrow_schema(), &batches)?)
    }

    fn stream(&self, context: &QueryContext, relation: &Relation) -> Result<Batches> {
        self.check_access(context)?;
        match relation.constant_row()? {
            Some(row) => Ok(futures::stream::iter([Ok(row)]).boxed()),
            None => self.wait(Planner::new(context)?.run(relation.plan()?, Delivery::AtTheEnd)),
        }
    }
}
