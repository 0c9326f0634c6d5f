//! A node's cluster configuration.

use std::time::Duration;

use hothouse_storage::Secret;

pub struct ClusterConfig {
    /// Hosts and ports. A host may stand for several nodes.
    pub nodes: Vec<(String, u16)>,
    pub secret: Secret,
    /// How long a node may stay silent before it is taken for dead.
    pub timeout: Duration,
    /// If set, the other nodes are called over TLS.
    pub trust: Option<Trust>,
}

/// For TLS to the other nodes, as PEM.
pub struct Trust {
    pub authorities: Vec<u8>,
    /// A certificate and its key, for nodes that ask for one.
    pub identity: Option<[Vec<u8>; 2]>,
}
