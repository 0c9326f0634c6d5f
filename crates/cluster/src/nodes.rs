//! Discovers the nodes and tracks which of them answer. Each server does so independently.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hothouse_core::{Metric, Metrics, Result, bail, err};
use itertools::Itertools;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::transport::Channel;
use url::Url;

use crate::transport::Transport;
use crate::{ClusterConfig, wire};

const PAUSE: Duration = Duration::from_secs(1);
/// Plans pass only between servers of one version. The suffix changes with the messages in `wire`.
const VERSION: &str = concat!(env!("CARGO_PKG_VERSION"), "+2");

pub struct Nodes {
    names: Vec<Name>,
    process: String,
    transport: Arc<Transport>,
    timeout: Duration,
    metrics: Metrics,
    has_looked: CancellationToken,
    newcomer: Notify,
}

/// One entry of the config's list.
struct Name {
    host: String,
    port: u16,
    /// The nodes that the name last resolved to, or the error if it never has.
    nodes: Mutex<Result<Vec<Arc<Node>>>>,
}

struct Node {
    url: Url,
    address: SocketAddr,
    health: Mutex<Health>,
}

struct Health {
    /// Separate from the plans' connection, so that a ping never waits behind rows.
    channel: Option<Channel>,
    process: Result<String>,
    /// Cancelled when the process that was last seen stops answering.
    lost: CancellationToken,
    failures: u64,
}

/// A row of `system.clusters`.
pub struct NodeStatus {
    pub host: String,
    pub address: Option<SocketAddr>,
    pub port: u16,
    pub is_local: bool,
    /// Pings that have failed in a row.
    pub failures: u64,
    pub error: Option<String>,
}

/// The nodes that answered at one moment: this server, and at least one more.
#[derive(Clone)]
pub struct Workers {
    pub own: Url,
    pub members: Vec<WorkerNode>,
}

#[derive(Clone)]
pub struct WorkerNode {
    node: Arc<Node>,
    pub lost: CancellationToken,
}

impl WorkerNode {
    pub fn url(&self) -> &Url {
        &self.node.url
    }
}

impl Workers {
    pub fn urls(&self) -> Vec<Url> {
        self.members.iter().map(|member| member.url().clone()).collect()
    }

    pub fn has_lost_one(&self) -> bool {
        self.members.iter().any(|member| member.lost.is_cancelled())
    }
}

impl Nodes {
    pub fn new(config: &ClusterConfig, transport: Arc<Transport>, metrics: Metrics) -> Self {
        let name = |(host, port): &(String, u16)| Name {
            host: host.clone(),
            port: *port,
            nodes: Mutex::new(Err(err!(NetworkError, "Not looked up yet"))),
        };
        Self {
            names: config.nodes.iter().map(name).collect(),
            process: uuid::Uuid::new_v4().to_string(),
            transport,
            timeout: config.timeout,
            metrics,
            has_looked: CancellationToken::new(),
            newcomer: Notify::new(),
        }
    }

    /// Each name has its own loop, so that a silent host does not delay the others.
    pub async fn watch(&self) {
        join_all(self.names.iter().map(|name| self.look_at(name))).await;
        self.has_looked.cancel();
        let watch = async |name| {
            let mut newcomer = Box::pin(self.newcomer.notified());
            loop {
                let _ = timeout(PAUSE, std::mem::replace(&mut newcomer, Box::pin(self.newcomer.notified())))
                    .await;
                self.look_at(name).await;
            }
        };
        join_all(self.names.iter().map(watch)).await;
    }

    pub fn pong(&self, ping: &wire::Ping) -> wire::Pong {
        if ping.is_first {
            self.newcomer.notify_waiters();
        }
        wire::Pong { process: self.process.clone(), version: VERSION.into() }
    }

    /// The error says why queries cannot be distributed.
    pub async fn workers(&self) -> Result<Workers, &'static str> {
        self.has_looked.cancelled().await;
        let answering = self.answering();
        let own = answering.iter().find(|(process, _)| *process == self.process);
        let own = own.ok_or("this server is not among the nodes that answer")?.1.url().clone();
        if answering.len() == 1 {
            return Err("no other node answers");
        }
        Ok(Workers { own, members: answering.into_iter().map(|(_, member)| member).collect() })
    }

    /// Pings each worker now, without waiting for the next round.
    pub async fn check(&self, workers: &Workers) {
        join_all(workers.members.iter().map(|member| self.ping(&member.node))).await;
    }

    pub fn statuses(&self) -> Vec<NodeStatus> {
        let of_name = |Name { host, port, nodes }: &Name| {
            let status = |address, failures, process: Result<String>| NodeStatus {
                host: host.clone(),
                address,
                port: *port,
                is_local: process.as_ref() == Ok(&self.process),
                failures,
                error: process.err().map(|error| error.message().into()),
            };
            let of_node = |node: &Arc<Node>| {
                let health = node.health.lock();
                status(Some(node.address), health.failures, health.process.clone())
            };
            match &*nodes.lock() {
                Ok(nodes) => nodes.iter().map(of_node).collect(),
                Err(error) => vec![status(None, 1, Err(error.clone()))],
            }
        };
        self.names.iter().flat_map(of_name).collect()
    }

    /// A server with several URLs counts once, under the first in sorted order, so that all nodes agree.
    fn answering(&self) -> Vec<(String, WorkerNode)> {
        let nodes = self.names.iter().flat_map(|name| name.nodes.lock().clone().unwrap_or_default());
        let member = |node: Arc<Node>| {
            let health = node.health.lock();
            Some((health.process.clone().ok()?, WorkerNode { node: node.clone(), lost: health.lost.clone() }))
        };
        nodes
            .sorted_by_key(|node| node.url.clone())
            .filter_map(member)
            .unique_by(|(process, _)| process.clone())
            .collect()
    }

    async fn look_at(&self, name: &Name) {
        let found = name.look_up(self.timeout).await;
        let nodes = name.update(found);
        join_all(nodes.iter().map(|node| self.ping(node))).await;
        let answering = self.answering();
        self.transport.keep_channels(|url| answering.iter().any(|(_, member)| member.url() == url));
        self.metrics.set(Metric::ClusterNodesActive, answering.len() as i64);
    }

    async fn ping(&self, node: &Node) {
        let call = async {
            let known = node.health.lock().channel.clone();
            let channel = known.map_or_else(|| self.transport.connect(&node.url), Ok)?;
            let ping = wire::Ping { is_first: !self.has_looked.is_cancelled() };
            let pong = self.transport.ping(channel.clone(), ping).await?;
            if pong.version != VERSION {
                bail!(NetworkError, "It runs version {}, and this server {VERSION}", pong.version);
            }
            Ok((channel, pong.process))
        };
        let (answer, name): (Result<_>, _) = (call.await, node.url.authority());
        let mut health = node.health.lock();
        let process = answer.clone().map(|(_, process)| process);
        if process.as_ref().ok() != health.process.as_ref().ok() {
            std::mem::take(&mut health.lost).cancel();
        }
        match &process {
            Ok(_) if health.process.is_err() => tracing::info!("The node {name} answers"),
            Err(error) if health.failures == 0 => {
                tracing::warn!("The node {name} does not answer: {}", error.message())
            }
            _ => {}
        }
        health.failures = if process.is_ok() { 0 } else { health.failures + 1 };
        (health.channel, health.process) = (answer.ok().map(|(channel, _)| channel), process);
    }
}

impl Name {
    async fn look_up(&self, time_limit: Duration) -> Result<Vec<SocketAddr>> {
        let found = timeout(time_limit, tokio::net::lookup_host((&*self.host, self.port))).await;
        let found = found.map_err(std::io::Error::from).flatten();
        Ok(found.map_err(|cause| err!(NetworkError, "Cannot look up {}: {cause}", self.host))?.collect())
    }

    /// If the name does not resolve, its known nodes are kept, and pings decide whether they are alive.
    fn update(&self, found: Result<Vec<SocketAddr>>) -> Vec<Arc<Node>> {
        let mut nodes = self.nodes.lock();
        let before = nodes.clone().unwrap_or_default();
        let node = |(url, address)| {
            let known = before.iter().find(|node| node.url == url && node.address == address).cloned();
            known.unwrap_or_else(|| {
                let process = Err(err!(NetworkError, "Not asked yet"));
                let health = Health { channel: None, process, lost: CancellationToken::new(), failures: 0 };
                Arc::new(Node { url, address, health: Mutex::new(health) })
            })
        };
        let found = found.and_then(|addresses| urls(&self.host, self.port, addresses));
        if found.is_ok() || nodes.is_err() {
            *nodes = found.map(|urls| urls.into_iter().map(node).collect());
        }
        let now = nodes.clone().unwrap_or_default();
        let gone = before.iter().filter(|old| !now.iter().any(|node| Arc::ptr_eq(node, old)));
        gone.for_each(|node| node.health.lock().lost.cancel());
        now
    }
}

/// A URL for each address, using only IPv4 if the host has both kinds. A host with one address keeps its name in the
/// URL, since a machine may resolve its own name differently from the others.
fn urls(host: &str, port: u16, mut addresses: Vec<SocketAddr>) -> Result<Vec<(Url, SocketAddr)>> {
    let has_ipv4 = addresses.iter().any(SocketAddr::is_ipv4);
    addresses =
        addresses.into_iter().filter(|address| address.is_ipv4() == has_ipv4).sorted().dedup().collect();
    let url = |&address: &SocketAddr| {
        let goes_by_name = addresses.len() == 1 && !host.contains(':');
        let authority = if goes_by_name { format!("{host}:{port}") } else { address.to_string() };
        let url = format!("grpc://{authority}/{host}").parse();
        Ok((url.map_err(|cause| err!(NetworkError, "{host} is no host: {cause}"))?, address))
    };
    addresses.iter().map(url).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn urls_of(name: &Name, addresses: &[&str]) -> Vec<String> {
        let found = addresses.iter().map(|address| address.parse().unwrap()).collect();
        name.update(Ok(found)).iter().map(|node| node.url.to_string()).collect()
    }

    #[test]
    fn a_name_stands_for_each_of_its_addresses() {
        let name = Name { host: "db".into(), port: 9, nodes: Mutex::new(Ok(Vec::new())) };
        assert_eq!(urls_of(&name, &["[::1]:9", "127.0.0.1:9"]), ["grpc://db:9/db"]);
        let three = ["127.0.0.2:9", "127.0.0.1:9", "127.0.0.3:9", "127.0.0.1:9"];
        assert_eq!(urls_of(&name, &three), [1, 2, 3].map(|last| format!("grpc://127.0.0.{last}:9/db")));

        let kept = name.update(Err(err!(NetworkError, "No DNS")));
        assert_eq!(urls_of(&name, &three[..2]).len(), 2);
        let lost: Vec<_> = kept.iter().map(|node| node.health.lock().lost.is_cancelled()).collect();
        assert_eq!(lost, [false, false, true]);
    }
}
