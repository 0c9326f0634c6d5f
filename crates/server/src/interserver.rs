//! The port on which the other nodes of a cluster call.

use std::sync::Arc;
use std::time::Duration;

use hothouse_cluster::Cluster;
use tokio_util::sync::CancellationToken;

use crate::grpc::{self, Limits};
use crate::listener::Connection;
use crate::shared::Shared;

/// All plans share one connection, and a stage waits for the calls of the next: a low limit would deadlock.
const LIMITS: Limits = Limits { ping_interval: Duration::from_secs(10), max_calls: 1 << 20 };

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
