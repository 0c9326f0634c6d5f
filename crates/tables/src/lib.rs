//! Table engines: MergeTree with its inserts, merges and mutations, Memory, and `numbers()`.
//!
//! A [`spec::TableSpec`] is a table's parsed definition. An engine gives a query a snapshot, as a `Table` of
//! the planner.
//!
//! - A change to a MergeTree is one commit: all of it is seen or none, and it is durable when the call returns.
//! - Work that replaces parts starts over if another server replaced them first.
//!
//! A table here has an id but no name. Names belong to the catalog, and sessions and the cluster are not known.

pub mod alter;
pub mod definition;
mod elements;
pub mod memory;
pub mod merge_tree;
mod merging;
pub mod mutation;
mod nested;
pub mod numbers;
pub mod scheduler;
pub mod shaper;
pub mod spec;
mod ttl;
