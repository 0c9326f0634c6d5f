//! The state of one SELECT while it is bound.

use std::collections::HashMap;

use arrow::array::ArrayRef;
use datafusion::logical_expr::Expr as PlanExpr;
use hothouse_core::{DataType, Result, Settings, bail};
use hothouse_functions::{FunctionContext, TypedExpr};
use hothouse_sql::{Expr, ExprKind, Query, Visitor, WindowDefinition};

use super::sources::Sources;
use super::{Binder, Environment, Named, Relation};

pub struct Scope<'a> {
    pub(super) binder: &'a Binder,
    pub(super) environment: Environment,
    pub(super) functions: FunctionContext,
    pub(super) sources: Sources,
    /// An alias can be given anywhere in a SELECT, and used anywhere in it.
    pub(super) aliases: Aliases,
    /// The aliases being expanded. Inside its own definition, a name means the column.
    pub(super) expanding: Vec<String>,
    /// The lambdas around the expression being bound, outermost first.
    pub(super) lambdas: Vec<LambdaFrame>,
    pub(super) windows: HashMap<String, WindowDefinition>,
    pub(super) place: Place,
    pub(super) aggregation: Aggregation,
    pub(super) deferred: Vec<Deferred>,
    pub(super) subqueries: Subqueries,
    /// The SELECT names `_table` or `_database`, which tables otherwise go without.
    pub(super) names_origin: bool,
}

pub(super) struct LambdaFrame {
    pub parameters: Vec<(String, TypedExpr)>,
    pub aliases: Aliases,
    /// Set while an alias from outside the lambda is expanded, which must not see its parameters.
    pub is_hidden: bool,
}

/// Starts the name of each column that stands for a lambda's parameter.
pub(super) const PARAMETER_PREFIX: &str = "#parameter";

pub(super) fn uses_lambda_parameter(value: &TypedExpr) -> bool {
    value.expr.column_refs().iter().any(|column| column.name.starts_with(PARAMETER_PREFIX))
}

/// Where an expression stands, which decides what it may contain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    /// Before aggregation.
    Input(&'static str),
    /// After aggregation, but before window functions.
    Groups(&'static str),
    Result,
}

#[derive(Default)]
pub(super) struct Aggregation {
    /// Whether there is a GROUP BY or an aggregate function.
    pub is_present: bool,
    pub keys: Vec<Key>,
    /// With ROLLUP, CUBE or GROUPING SETS.
    pub sets: Option<GroupingSets>,
    /// Each aggregate with its output column.
    pub calls: Vec<(PlanExpr, PlanExpr)>,
}

pub(super) struct Key {
    /// Its value over the input.
    pub input: TypedExpr,
    /// What the same expression binds to after aggregation, when smaller keys in it are replaced.
    pub pattern: TypedExpr,
    pub column: TypedExpr,
}

pub(super) struct GroupingSets {
    /// The keys of each set, by position.
    pub members: Vec<Vec<usize>>,
    /// The sets that give a row even if the input has none.
    pub without_rows: Vec<usize>,
    /// The position of the set that a row belongs to.
    pub column: TypedExpr,
}

/// A column whose step is added to the plan when a clause first needs it.
pub(super) struct Deferred {
    pub column: TypedExpr,
    pub step: DeferredStep,
}

#[derive(Debug)]
pub(super) enum DeferredStep {
    Volatile(PlanExpr),
    Computed(PlanExpr),
    /// With the function that makes the array: calls that only come to the same value are two joins.
    ArrayJoin(PlanExpr, String),
    Window(PlanExpr),
    Subquery(Box<Correlated>),
}

/// The results of subqueries, so that each runs once however often its alias is used.
#[derive(Default)]
pub(super) struct Subqueries {
    pub scalars: HashMap<Query, TypedExpr>,
    pub sets: HashMap<Query, (ArrayRef, DataType, usize)>,
    pub exists: HashMap<Query, TypedExpr>,
}

#[derive(Debug)]
pub(super) struct Correlated {
    pub relation: Relation,
    /// `None` for EXISTS.
    pub value: Option<TypedExpr>,
}

impl<'a> Scope<'a> {
    pub(super) fn new(binder: &'a Binder, environment: Environment) -> Self {
        Self {
            binder,
            functions: environment.context.function_context(),
            environment,
            sources: Sources::default(),
            aliases: Aliases::default(),
            expanding: Vec::new(),
            lambdas: Vec::new(),
            windows: HashMap::new(),
            place: Place::Input("an expression over single rows"),
            aggregation: Aggregation::default(),
            deferred: Vec::new(),
            subqueries: Subqueries::default(),
            names_origin: false,
        }
    }

    /// For expressions that see these columns and no other.
    pub fn over(
        binder: &'a Binder,
        environment: Environment,
        columns: impl IntoIterator<Item = Named>,
    ) -> Self {
        let mut scope = Self::new(binder, environment);
        scope.sources.columns = columns.into_iter().map(Into::into).collect();
        scope
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.environment.context.settings
    }

    pub(super) fn at<T>(&mut self, place: Place, bind: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.place, place);
        let bound = bind(self);
        self.place = outer;
        bound
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Aliases(pub HashMap<String, Expr>);

impl Aliases {
    /// The aliases in the syntax that `visit` walks, outside its lambdas and subqueries.
    pub fn collect(visit: impl FnOnce(&mut AliasCollector)) -> Result<Self> {
        let mut collector = AliasCollector::default();
        visit(&mut collector);
        match collector.repeated {
            Some(alias) => bail!(MultipleExpressionsForAlias, "Different expressions have the alias {alias}"),
            None => Ok(collector.aliases),
        }
    }
}

#[derive(Default)]
pub(super) struct AliasCollector {
    aliases: Aliases,
    repeated: Option<String>,
}

impl Visitor for AliasCollector {
    fn expr(&mut self, expr: &Expr) {
        if let Some(alias) = &expr.alias {
            let first = self.aliases.0.entry(alias.clone()).or_insert_with(|| expr.clone());
            if first != expr {
                self.repeated = Some(alias.clone());
            }
        }
        if !matches!(expr.kind, ExprKind::Lambda { .. }) {
            expr.walk(self);
        }
    }

    fn query(&mut self, _: &Query) {}
}
