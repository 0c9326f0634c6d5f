//! ClickHouse's functions, lowered onto DataFusion.
//!
//! Start at [`call`], which binds a function to typed arguments and gives a [`TypedExpr`].
//!
//! - Each function is declared once, as a `Function` in the list of its family.
//! - A call lowers to DataFusion's own operator where the meaning is the same, and otherwise to a
//!   `Kernel` over whole arrays. One adapter gives every kernel its constants, NULLs and dictionaries.
//! - The result has exactly the Arrow form of its type, and a call on constants is a constant.
//!
//! Tables and SQL text belong to other crates.

mod aggregate;
mod call;
pub mod columns;
mod context;
mod dates;
mod encodings;
mod error;
mod hashes;
mod json;
mod kernel;
mod lambda;
mod nulls;
mod origin;
mod regexp;
mod registry;
mod scalar;
mod strings;
mod typed;
mod udf;
mod url;
mod window;

pub use aggregate::{aggregate, aggregate_origin, combinator_names};
pub use call::{Call, call, call_with_lambda};
pub use context::FunctionContext;
pub use error::{from_datafusion, to_datafusion};
pub use kernel::{
    Cost, Intervals, Kernel, KernelFacts, expanded, is_cheap, is_large, is_stateful, kernel_facts,
    kernel_origin,
};
pub use lambda::{Lambda, lambda_parameter_types};
pub use origin::{Entry, Origin};
pub use regexp::Regexp;
pub use registry::{Function, FunctionInfo, FunctionKind, all, find};
pub use scalar::cast::{cast, cast_array};
pub use scalar::membership::in_set;
pub use typed::{TypedExpr, condition, from_condition};
pub use udf::ClosureUdf;
pub use window::{WindowSpec, window};
