//! Binds aggregate functions, and holds the states that they and their suffixes are built from.
//!
//! Start at [`aggregate`]. A declaration's `bind` checks types and gives a `Bound`: the result type and a
//! maker of `States`, which hold the state of every group. The suffixes and the rules for NULL each wrap a
//! `Bound` in another, and one adapter makes the result a DataFusion aggregate.
//!
//! - A state is one Arrow value, and states merge in any grouping.
//! - The value over no rows is ClickHouse's, so no expression is needed around the call.

mod adapter;
mod bind;
pub mod combinators;
mod declaration;
pub mod fold;
mod keyed;
pub mod keys;
mod side_by_side;
mod signature;
pub mod states;
pub mod value_counts;

use hothouse_core::{Result, Value};

pub use adapter::aggregate_origin;
pub(crate) use bind::find;
pub use bind::{BoundCall, bind, combinator_names};
pub use declaration::{Aggregate, Nulls};
pub(crate) use declaration::{all, register};
pub use side_by_side::side_by_side;
pub use signature::Signature;
pub use states::{Bound, Groups, States};

use crate::context::FunctionContext;
use crate::origin::Entry;
use crate::typed::TypedExpr;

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
