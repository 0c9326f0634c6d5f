//! Binds ClickHouse's functions to DataFusion expressions. The functions themselves are declared in the
//! `functions-*` crates, so that a change to one of them does not rebuild the planner.
//!
//! Start at [`call`], which binds a function to typed arguments and gives a [`TypedExpr`].
//!
//! - Each function is declared once, in a [`Family`]. Until [`register`] is called, no name is found.
//! - A call lowers to DataFusion's own operator where the meaning is the same, and otherwise to a
//!   [`Kernel`] over whole arrays. One adapter gives every kernel its constants and NULLs.
//! - The result has exactly the Arrow form of its type, and a call on constants is a constant.
//!
//! Tables and SQL text belong to other crates.

pub mod aggregate;
mod bind;
mod call;
pub mod cast;
mod clue;
pub mod columns;
mod context;
mod declaration;
pub mod dictionary;
mod each_type;
pub mod hash;
mod in_set;
mod kernel;
mod lambda;
mod lambda_body;
mod large_set;
mod narrowing;
mod nulls;
mod origin;
mod regexp;
mod registry;
mod repeats;
mod replay;
mod typed;
mod udf;
pub mod window;

pub use aggregate::{
    AggregateStage, aggregate, aggregate_origin, aggregate_stage, at_stage, combinator_names,
    depends_on_order,
};
pub use bind::{call, call_with_lambda, lambda_parameter_types};
pub use call::Call;
pub use cast::{cast, cast_array};
pub use clue::{Clue, is_separator, tokens};
pub use context::FunctionContext;
pub use declaration::{Bind, Function, FunctionInfo, FunctionKind, OnDynamic};
pub use in_set::{InOperator, in_set};
pub use kernel::{
    Cost, Intervals, Kernel, KernelFacts, arguments_of, cost_of, expanded, is_cheap, is_large, is_stateful,
    kernel_facts, kernel_origin,
};
pub use lambda::Lambda;
pub use lambda_body::LambdaBody;
pub use large_set::LargeSetBuilder;
pub use origin::{Entry, Origin};
pub use regexp::{Matcher, Regexp};
pub use registry::{Family, all, find, register};
pub use typed::{TypedExpr, check_node_count, condition, from_condition};
pub use udf::ClosureUdf;
pub use window::{WindowSpec, window};

/// Raise it whenever a function's result for some input, or the form of an aggregate's state, changes. States that
/// were saved before, and skip indexes on expressions, are then left unused.
pub const SEMANTICS_VERSION: u32 = 1;
