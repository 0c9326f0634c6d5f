//! Aggregate functions.
//!
//! Start at [`aggregate`]. A declaration's `bind` checks types and gives a `Bound`: the result type and a
//! maker of `States`, which hold the state of every group. The suffixes and the rules for NULL each wrap a
//! `Bound` in another, and one adapter makes the result a DataFusion aggregate.
//!
//! - A state is one Arrow value, and states merge in any grouping.
//! - The value over no rows is ClickHouse's, so no expression is needed around the call.

mod adapter;
mod bind;
mod collect;
mod combinators;
mod events;
mod histogram;
mod keyed;
mod keys;
mod pick;
mod quantiles;
mod side_by_side;
mod signature;
mod states;
mod statistics;
mod summary;
mod sums;
#[cfg(test)]
mod tests;
mod uniq;
mod value_counts;

use hothouse_core::{Result, Value};

pub use adapter::aggregate_origin;
pub use bind::combinator_names;
pub(crate) use bind::{BoundCall, bind, find};
use signature::Signature;
pub(crate) use states::{Bound, Groups, States};

use crate::{Entry, FunctionContext, FunctionInfo, FunctionKind, TypedExpr};

const FAMILIES: &[&[Aggregate]] = &[
    sums::AGGREGATES,
    statistics::AGGREGATES,
    pick::AGGREGATES,
    collect::AGGREGATES,
    value_counts::AGGREGATES,
    uniq::AGGREGATES,
    quantiles::AGGREGATES,
    events::AGGREGATES,
    histogram::AGGREGATES,
];

/// Binds an aggregate function. `name` is as written, with its suffixes.
pub fn aggregate(
    name: &str,
    parameters: &[Value],
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    let entry = || Ok(Entry::Aggregate { name: name.into(), parameters: parameters.to_vec() });
    let context = context.with_origin(&arguments, entry)?;
    adapter::lower(bind(name, parameters, arguments, &context)?, context.origin.clone())
}

pub(crate) fn all() -> impl Iterator<Item = FunctionInfo> {
    declarations().map(|declaration| declaration.info)
}

fn declarations() -> impl Iterator<Item = &'static Aggregate> {
    FAMILIES.iter().copied().flatten()
}

/// The declaration of an aggregate function. Its `bind` sees no `Nullable` and no `LowCardinality`.
struct Aggregate {
    info: FunctionInfo,
    arguments: (usize, usize),
    parameters: (usize, usize),
    nulls: Nulls,
    bind: fn(&Signature) -> Result<Bound>,
}

/// What a function does about nullable arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Nulls {
    /// Skips rows with a NULL, and is NULL if none is left.
    Skip,
    /// Skips them, and its result is never NULL.
    Count,
    /// Takes NULL as a value.
    Respect,
}

impl Aggregate {
    const MANY: usize = usize::MAX;

    /// `arguments` is the minimum and maximum number of arguments.
    const fn new(
        name: &'static str,
        arguments: (usize, usize),
        description: &'static str,
        bind: fn(&Signature) -> Result<Bound>,
    ) -> Self {
        let info = FunctionInfo::new(name, FunctionKind::Aggregate, description);
        Self { info, arguments, parameters: (0, 0), nulls: Nulls::Skip, bind }
    }

    const fn parameters(mut self, min: usize, max: usize) -> Self {
        self.parameters = (min, max);
        self
    }

    const fn nulls(mut self, nulls: Nulls) -> Self {
        self.nulls = nulls;
        self
    }

    /// Other names, each accepted in any case.
    const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.info.aliases = aliases;
        self
    }

    const fn case_insensitive(mut self) -> Self {
        self.info.case_insensitive = true;
        self
    }
}
