//! Runs a plan across servers, on datafusion-distributed.
//!
//! The library cuts a physical plan into stages, and moves batches between them over Arrow Flight. This
//! crate gives it the [`nodes`] that are alive, a scan that knows which parts each owns, and a [`codec`]
//! for our operators and [`functions`]. Start at [`coordinator`].
//!
//! - A stage has one task on every node, or one on the coordinator. What cannot be sent makes it the latter.
//! - Workers bind no SQL and read no catalog: a plan names its files, and holds its row policies as filters.
//! - A worker keeps its [`query`] of a plan for as long as one call from the coordinator stays open.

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
