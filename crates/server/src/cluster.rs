//! The port on which the other nodes of a cluster call.

use std::sync::Arc;
use std::time::Duration;

use hothouse_execution::Cluster;
use tokio_util::sync::CancellationToken;

use crate::grpc::{self, Limits};
use crate::listener::{Connection, HANDSHAKE_TIMEOUT};
use crate::shared::Shared;

/// All plans share one connection, and a stage waits for the calls of the next: a low limit would deadlock.
const LIMITS: Limits = Limits { ping_interval: Duration::from_secs(10), most_calls: 1 << 20 };

pub async fn serve(shared: Arc<Shared>, cluster: Arc<Cluster>, Connection { stream, peer }: Connection) {
    let (engine, is_known) = (shared.engine.clone(), CancellationToken::new());
    let introduced = is_known.clone();
    let answer = move |call: http::Request<_>| {
        if cluster.admits(call.headers()) {
            introduced.cancel();
        }
        cluster.clone().answer(engine.clone(), call)
    };
    tokio::select! {
        () = grpc::serve(stream, LIMITS, shared.stopping.clone(), answer) => {}
        Err(_) = tokio::time::timeout(HANDSHAKE_TIMEOUT, is_known.cancelled()) => {
            tracing::debug!(%peer, "A caller on the cluster port never gave the secret");
        }
    }
}
