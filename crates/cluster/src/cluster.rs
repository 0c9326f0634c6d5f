//! This server's part in a cluster.

use std::sync::Arc;

use datafusion_distributed::Worker;
use hothouse_core::{Metrics, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::config::ClusterConfig;
use crate::nodes::{NodeStatus, Nodes};
use crate::query::{self, DistributedQueries};
use crate::transport::Transport;

/// This server as a node: it coordinates its own queries, and works on those of the others.
pub struct Cluster {
    pub(crate) nodes: Arc<Nodes>,
    pub(crate) transport: Arc<Transport>,
    pub(crate) queries: Arc<DistributedQueries>,
    pub(crate) worker: Worker,
    pub(crate) query_threads: Handle,
    pub(crate) halted: CancellationToken,
}

impl Cluster {
    /// Must be called on the I/O threads.
    pub fn new(config: &ClusterConfig, query_threads: Handle, metrics: Metrics) -> Result<Self> {
        let (transport, queries) = (Arc::new(Transport::new(config)?), Arc::<DistributedQueries>::default());
        Ok(Self {
            nodes: Arc::new(Nodes::new(config, transport.clone(), metrics)),
            worker: query::worker(queries.clone()),
            transport,
            queries,
            query_threads,
            halted: CancellationToken::new(),
        })
    }

    /// Pings the nodes and frees finished tasks until it is dropped. Start it once the port is being served.
    pub async fn watch(&self) {
        tokio::join!(self.nodes.watch(), query::sweep(&self.worker));
    }

    pub fn nodes(&self) -> Vec<NodeStatus> {
        self.nodes.statuses()
    }

    /// Call this before the query threads stop. Otherwise other nodes would take the cut-off streams as complete.
    pub fn halt(&self) {
        self.halted.cancel();
    }
}
