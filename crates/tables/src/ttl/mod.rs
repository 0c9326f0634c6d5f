//! What TTL rules do to rows, and what a part records so that it can be judged without reading it.
//!
//! When that happens is up to the table: see `merge_tree/expiry.rs`.

mod check;
mod deadlines;
mod expiry;
mod rollup;

pub use self::check::check;
pub use self::deadlines::{Deadlines, Verdict, verdict};
pub use self::expiry::Expiry;
