//! Runs a plan across servers, on datafusion-distributed.
//!
//! The library cuts a physical plan into stages, and moves batches between them over Arrow Flight. This
//! crate gives it the live [`nodes`], a scan that knows which slices each node owns, and a [`codec`] for our operators
//! and [`functions`]. Start at [`coordinator`].
//!
//! - A stage runs as one task on every node, or as one on the coordinator if it cannot be sent or distributed.
//! - Workers bind no SQL and read no catalog: a plan names its files, and holds its row policies as filters.
//! - A worker keeps a plan's [`query::DistributedQuery`] for as long as the coordinator's `Follow` call stays open.

mod cluster;
mod codec;
mod config;
mod coordinator;
mod enclosed;
mod explain;
mod functions;
mod nodes;
mod query;
mod service;
mod stages;
mod transport;
mod wire;

pub use cluster::Cluster;
pub use config::{ClusterConfig, Trust};
pub use nodes::NodeStatus;
