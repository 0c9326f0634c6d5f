//! This server's place in a cluster, and the port on which the other nodes call.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Metrics, Result};
use hothouse_execution::{Cluster, ClusterConfig};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::grpc::{self, Limits};
use crate::listener::Connection;
use crate::shared::Shared;
use crate::{Config, tls};

/// All plans share one connection, and a stage waits for the calls of the next: a low limit would deadlock.
const LIMITS: Limits = Limits { ping_interval: Duration::from_secs(10), most_calls: 1 << 20 };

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

pub async fn serve(shared: Arc<Shared>, cluster: Arc<Cluster>, connection: Connection) {
    let (engine, is_known) = (shared.engine.clone(), CancellationToken::new());
    let introduced = is_known.clone();
    let answer = move |call: http::Request<_>| {
        if cluster.admits(call.headers()) {
            introduced.cancel();
        }
        cluster.clone().answer(engine.clone(), call)
    };
    grpc::serve(connection, LIMITS, shared.stopping.clone(), is_known, answer).await;
}
