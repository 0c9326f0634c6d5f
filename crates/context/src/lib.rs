//! What a running statement carries with it: settings, counters, cancellation and memory.
//!
//! An [`Engine`] is shared by a server's statements, and each statement has an [`ExecutionContext`].
//! [`stream_source`] turns any stream into a leaf plan that enforces the context's read limits.
//!
//! SQL, tables and users belong to the crates above this one.

mod context;
mod engine;
pub mod memory;
mod source;

pub use context::ExecutionContext;
pub use engine::{Engine, VERSION};
pub use source::{BATCH_ROWS, Batches, batch, batch_bytes, estimated_bytes, once_per_run, stream_source};
