//! Binds aggregate functions, and holds the states that they and their suffixes are built from.
//!
//! Start at [`aggregate`]. A declaration's `bind` checks types and gives a `Bound`: the result type and a
//! maker of `States`, which hold the state of every group. The suffixes and the rules for NULL each wrap a
//! `Bound` in another, and one adapter makes the result a DataFusion aggregate.
//!
//! - A state is one Arrow value, and states merge in any grouping. Its `Layout` makes it a string, for
//!   the suffix `State`.
//! - The value over no rows is ClickHouse's, so no expression is needed around the call.

mod adapter;
mod at_extreme;
mod bind;
pub mod combinators;
mod declaration;
pub mod fold;
mod keyed;
pub mod keys;
mod name;
mod representation;
mod serialization;
mod side_by_side;
mod signature;
mod stage;
mod state_types;
pub mod states;
pub mod value_counts;

use hothouse_core::{Result, Value};

pub use adapter::{aggregate_origin, aggregate_stage, at_stage, depends_on_order, member_words};
pub use bind::{BoundCall, bind, bind_call};
pub use declaration::{Aggregate, Bytes, Nulls};
pub(crate) use declaration::{all, register};
pub use keyed::{by_map_key, keeping};
pub use name::combinator_names;
pub(crate) use name::find;
pub use serialization::{Layout, Length};
pub use side_by_side::side_by_side;
pub use signature::Signature;
pub use stage::AggregateStage;
pub(crate) use state_types::TYPE_BINDER;
pub use state_types::{ColumnMerger, bind_merge};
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
