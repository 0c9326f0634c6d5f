//! The connection to a Valkey or Redis, alone or a cluster.
//!
//! Requests share one connection to each server, which pipelines them. The first that is late closes it, and
//! the others then fail at once until it is open again: a dead cache costs one time-out, not one for each block.
//! A server that a failover has made a replica still serves reads, while its address is connected to anew.

use std::fmt;
use std::time::{Duration, Instant};

use hothouse_core::{Event, Events, Metric, Metrics, Result, err};
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, RedisResult, Value};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::DistributedCacheConfig;

/// Between attempts to connect, and between checks of an idle connection.
const PAUSE: Duration = Duration::from_secs(1);
/// For work that no query waits for: connecting, and each step of clearing the cache.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(5);
/// Between warnings that the address leads to a replica.
const REPLICA_WARNING_PERIOD: Duration = Duration::from_secs(60);
const KEYS_PER_STEP: usize = 1000;

pub(super) struct Link {
    state: watch::Receiver<State>,
    timeout: Duration,
    _keeper: AbortOnDropHandle<()>,
}

#[derive(Clone)]
enum State {
    Starting,
    Open(Connection, Signals),
    Closed,
}

/// Each is cancelled by the request that finds it so.
#[derive(Clone, Default)]
struct Signals {
    broken: CancellationToken,
    read_only: CancellationToken,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Link {
    pub fn open(config: &DistributedCacheConfig, io: &Handle, metrics: &Metrics) -> Result<Self> {
        let client = Client::open(config.url.0.as_str()).map_err(|_| {
            err!(
                InvalidConfigParameter,
                "distributed_cache.url must be like redis://host:6379 or rediss://host"
            )
        })?;
        let (sender, state) = watch::channel(State::Starting);
        let keeper = io.spawn(keep_open(client, sender, metrics.clone()));
        Ok(Self { state, timeout: config.timeout, _keeper: AbortOnDropHandle::new(keeper) })
    }

    /// `None` for any failure.
    pub async fn ask<T: FromRedisValue>(&self, command: Cmd, events: &Events) -> Option<T> {
        let (mut connection, Signals { broken, read_only }) = self.connection().await?;
        let answer = broken.run_until_cancelled(timeout(self.timeout, connection.ask(&command))).await?;
        match answer {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(error)) if error.code() == Some("READONLY") => read_only.cancel(),
            // An error reply, as from a full server, leaves the connection usable.
            Ok(Err(error)) if !error.is_io_error() && !error.is_unrecoverable_error() => {
                tracing::debug!("The distributed cache refused a request: {error}");
            }
            _ => broken.cancel(),
        }
        events.increment(Event::DistributedCacheErrors);
        None
    }

    pub async fn remove_matching(&self, pattern: &str) -> Result<()> {
        let failure = |cause: String| err!(NetworkError, "Cannot drop the distributed cache: {cause}");
        let (mut connection, _) =
            self.connection().await.ok_or_else(|| failure("it is not reachable".into()))?;
        connection.remove_matching(pattern).await.map_err(|error| failure(error.to_string()))
    }

    async fn connection(&self) -> Option<(Connection, Signals)> {
        let mut state = self.state.clone();
        let settled = state.wait_for(|state| !matches!(state, State::Starting));
        match &*timeout(self.timeout, settled).await.ok()?.ok()? {
            State::Open(connection, signals) => Some((connection.clone(), signals.clone())),
            _ => None,
        }
    }
}

async fn keep_open(client: Client, state: watch::Sender<State>, metrics: Metrics) {
    let (mut has_complained, mut replica_warned_at) = (false, None::<Instant>);
    loop {
        let mut connecting = std::pin::pin!(Connection::open(&client));
        let opened = match timeout(PAUSE, &mut connecting).await {
            Ok(opened) => opened,
            Err(_) => {
                state.send_replace(State::Closed);
                connecting.await
            }
        };
        let cause = match opened {
            Ok(connection) => {
                let (signals, _connected) =
                    (Signals::default(), metrics.track(Metric::DistributedCacheConnected));
                if !matches!(
                    state.send_replace(State::Open(connection.clone(), signals.clone())),
                    State::Open(..)
                ) {
                    tracing::info!("The distributed cache is connected");
                }
                has_complained = false;
                let failure = tokio::select! {
                    failure = signals.broken.run_until_cancelled(connection.ping_until_failure()) => failure,
                    // The address may go on leading to the replica, so try at most once in each pause.
                    _ = futures::future::join(signals.read_only.cancelled(), tokio::time::sleep(PAUSE)) => {
                        if replica_warned_at.is_none_or(|time| time.elapsed() > REPLICA_WARNING_PERIOD) {
                            tracing::warn!("The distributed cache is a read-only replica, as after a failover; reconnecting");
                            replica_warned_at = Some(Instant::now());
                        }
                        continue;
                    }
                };
                signals.broken.cancel();
                failure.map_or_else(|| "a request was late or broke off".into(), |error| error.to_string())
            }
            Err(error) => error.to_string(),
        };
        state.send_replace(State::Closed);
        if !std::mem::replace(&mut has_complained, true) {
            tracing::warn!("Reads go around the distributed cache until it answers: {cause}");
        }
        tokio::time::sleep(PAUSE).await;
    }
}

impl Connection {
    async fn open(client: &Client) -> RedisResult<Self> {
        let limits = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(BACKGROUND_TIMEOUT))
            .set_response_timeout(Some(BACKGROUND_TIMEOUT));
        let mut single = Self::Single(client.get_multiplexed_async_connection_with_config(&limits).await?);
        single.ask::<Value>(&Cmd::ping()).await?;
        // If the user may not run INFO, assume a single server.
        let info: String = single.ask(redis::cmd("INFO").arg("cluster")).await.unwrap_or_default();
        if !info.contains("cluster_enabled:1") {
            return Ok(single);
        }
        let seed = [client.get_connection_info().clone()];
        let cluster = ClusterClient::builder(seed)
            .connection_timeout(BACKGROUND_TIMEOUT)
            .response_timeout(BACKGROUND_TIMEOUT);
        let mut cluster = Self::Cluster(cluster.retries(2).build()?.get_async_connection().await?);
        cluster.ask::<Value>(&Cmd::ping()).await.map(|_| cluster)
    }

    async fn ask<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection) => command.query_async(connection).await,
            Self::Cluster(connection) => command.query_async(connection).await,
        }
    }

    async fn ping_until_failure(mut self) -> redis::RedisError {
        loop {
            tokio::time::sleep(PAUSE).await;
            if let Err(error) = self.ask::<Value>(&Cmd::ping()).await {
                return error;
            }
        }
    }

    async fn remove_matching(&mut self, pattern: &str) -> RedisResult<()> {
        for server in self.primaries().await? {
            let mut cursor = 0u64;
            loop {
                let mut scan = redis::cmd("SCAN");
                scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(KEYS_PER_STEP);
                let found = match (&mut *self, server.clone()) {
                    (Self::Cluster(cluster), Some(server)) => cluster.route_command(scan, server).await?,
                    _ => self.ask(&scan).await?,
                };
                let keys: Vec<Vec<u8>>;
                (cursor, keys) = redis::from_redis_value(found)?;
                if !keys.is_empty() {
                    self.ask::<Value>(&Cmd::unlink(keys)).await?;
                }
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// A route to each primary. A single server needs no route, and gives `None`.
    async fn primaries(&mut self) -> RedisResult<Vec<Option<RoutingInfo>>> {
        if matches!(self, Self::Single(_)) {
            return Ok(vec![None]);
        }
        // Each entry is a first slot, a last slot, the primary as (host, port, id), and then its replicas.
        let ranges: Vec<Vec<Value>> = self.ask(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let mut first_slots = Vec::<(&Value, u16)>::new();
        for range in &ranges {
            if let [first, _, primary, ..] = &range[..]
                && !first_slots.iter().any(|(known, _)| *known == primary)
            {
                first_slots.push((primary, redis::from_redis_value_ref(first)?));
            }
        }
        let route = |slot| redis::cluster_routing::Route::new(slot, redis::cluster_routing::SlotAddr::Master);
        let routing =
            |(_, slot)| Some(RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(route(slot))));
        Ok(first_slots.into_iter().map(routing).collect())
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Link")
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    /// Answers `OK` to every command, but a replica refuses `SET`. No argument may hold a line break.
    async fn serve(mut socket: TcpStream, is_replica: bool) -> Option<()> {
        let (input, mut output) = socket.split();
        let mut lines = BufReader::new(input).lines();
        loop {
            let arguments: usize = lines.next_line().await.ok()??[1..].parse().ok()?;
            let mut is_write = false;
            for _ in 0..2 * arguments {
                is_write |= lines.next_line().await.ok()?? == "SET";
            }
            let reply = if is_write && is_replica { "-READONLY This is a replica\r\n" } else { "+OK\r\n" };
            output.write_all(reply.as_bytes()).await.ok()?;
        }
    }

    #[tokio::test]
    async fn after_a_failover_writes_reach_the_new_primary_and_reads_go_on() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let _server = AbortOnDropHandle::new(tokio::spawn(async move {
            for is_replica in [true, true, false] {
                tokio::spawn(serve(listener.accept().await.unwrap().0, is_replica));
            }
        }));
        let config =
            DistributedCacheConfig { timeout: BACKGROUND_TIMEOUT, ..DistributedCacheConfig::new(url) };
        let (link, events) =
            (Link::open(&config, &Handle::current(), &Metrics::default()).unwrap(), Events::default());
        let write_until_taken = async {
            while link.ask::<()>(Cmd::set("key", "value"), &events).await.is_none() {
                assert!(link.ask::<String>(Cmd::get("key"), &events).await.is_some());
                tokio::time::sleep(PAUSE / 10).await;
            }
        };
        timeout(60 * PAUSE, write_until_taken).await.unwrap();
        assert!(events.get(Event::DistributedCacheErrors) >= 2);
    }
}
