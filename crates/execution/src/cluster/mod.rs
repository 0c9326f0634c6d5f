//! Runs a plan across servers, on datafusion-distributed.
//!
//! The library cuts a physical plan into stages, and moves batches between them over Arrow Flight. This
//! module gives it the [`nodes`] that are alive, a scan that knows which [`parts`] each owns, and a [`codec`]
//! for our operators and [`functions`]. Start at [`coordinator`].
//!
//! - A stage has one task on every node, or one on the coordinator. What cannot be sent makes it the latter.
//! - Workers bind no SQL and read no catalog: a plan names its files, and holds its row policies as filters.
//! - A worker keeps its [`share`] of a plan for as long as one call from the coordinator stays open.

mod codec;
mod coordinator;
mod enclosed;
mod explain;
mod functions;
mod nodes;
mod parts;
mod service;
mod share;
mod stages;
mod transport;
mod wire;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use coordinator::{Coordinator, Delivery};
use datafusion_distributed::Worker;
use hothouse_core::{Metrics, Result};
use hothouse_storage::Secret;
pub use nodes::NodeStatus;
use nodes::Nodes;
pub(crate) use parts::PartsExec;
use share::Shares;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use transport::Transport;
pub use transport::Trust;

pub struct ClusterConfig {
    /// Hosts and ports. A host may stand for several nodes.
    pub nodes: Vec<(String, u16)>,
    pub secret: Secret,
    /// How long a node may stay silent before it is taken for dead.
    pub timeout: Duration,
    /// With it, the other nodes are called over TLS.
    pub trust: Option<Trust>,
}

/// This server as a node: it coordinates its own queries, and works on those of the others.
pub struct Cluster {
    nodes: Arc<Nodes>,
    transport: Arc<Transport>,
    shares: Arc<Shares>,
    worker: Worker,
    query_threads: Handle,
    halted: CancellationToken,
}

impl Cluster {
    /// Must be called on the I/O threads.
    pub fn new(config: &ClusterConfig, query_threads: Handle, metrics: Metrics) -> Result<Self> {
        let (transport, shares) = (Arc::new(Transport::new(config)?), Arc::<Shares>::default());
        Ok(Self {
            nodes: Arc::new(Nodes::new(config, transport.clone(), metrics)),
            worker: share::worker(shares.clone()),
            transport,
            shares,
            query_threads,
            halted: CancellationToken::new(),
        })
    }

    /// Keeps track of the nodes. Runs until it is dropped, and is to be started once the port is served.
    pub async fn watch(&self) {
        tokio::join!(self.nodes.watch(), share::sweep(&self.worker));
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        self.nodes.statuses()
    }

    /// To be called before the query threads go away, whose streams would otherwise seem to have ended.
    pub fn halt(&self) {
        self.halted.cancel();
    }
}
