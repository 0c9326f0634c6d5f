//! Sets up this server's membership of a cluster from the config.

use std::sync::Arc;

use hothouse_cluster::{Cluster, ClusterConfig};
use hothouse_core::{Metrics, Result};
use tokio::runtime::Handle;

use crate::{Config, tls};

/// `None` for a server that is alone.
pub fn open(config: &Config, query_threads: &Handle, metrics: &Metrics) -> Result<Option<Arc<Cluster>>> {
    if config.cluster_nodes.is_empty() {
        return Ok(None);
    }
    let cluster = ClusterConfig {
        nodes: config.cluster_nodes.clone(),
        secret: config.cluster_secret.clone(),
        timeout: config.cluster_timeout,
        trust: config.tls.is_on_for_cluster.then(|| tls::cluster_trust(&config.tls)).transpose()?,
    };
    Ok(Some(Arc::new(Cluster::new(&cluster, query_threads.clone(), metrics.clone())?)))
}
