//! Sorted rows: putting them in order, merging streams of them, and an engine's rule for those with equal keys.
//!
//! Inserts, merges and FINAL all go through [`merge`]. Rows with equal keys keep the order in which they came, and
//! the result does not depend on where batches end.

mod folds;
mod keyed;
mod rule;
mod streams;

pub use hothouse_execution::sorter::Sorter;

pub use self::keyed::{Keyed, Keys, take_rows};
pub use self::rule::{MergeRule, Purpose, check_signs};
pub use self::streams::{KeyedBatches, deduplicate, keyed, merge};
