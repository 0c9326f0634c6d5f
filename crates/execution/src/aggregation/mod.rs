//! GROUP BY.
//!
//! DataFusion's logical `Aggregate` runs on an operator of our own, for two reasons: it groups two
//! to four times as fast, and it can keep its states in the partial aggregate cache.
//! Both operators call the same aggregate functions, through DataFusion's accumulator traits.
//!
//! Each thread fills a table ([`worker`]). Small tables are merged at the end. Big ones are split into
//! [`crate::buckets`], which spill to disk when memory is short.

mod exec;
mod groups;
mod key_bound;
mod shards;
mod worker;

pub use exec::{AggregationExec, AggregationJob, Input, Phase};
pub use groups::AggregateSpec;
pub use key_bound::WantedGroups;
