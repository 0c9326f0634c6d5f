//! Starting and stopping.

use std::net::SocketAddr;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::scheduling::Turns;
use hothouse_core::{Clock, Events, Metrics, Result, bail, err};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::http::Routes;
use crate::listener::{Connection, Listeners};
use crate::shared::Shared;
use crate::{Config, flight, http, interserver, native, tls};

/// Plans and syntax trees are walked by recursion. Only the pages that are touched cost memory.
const THREAD_STACK_BYTES: usize = 64 << 20;
/// How long cancelled statements get to end.
const CANCEL_GRACE: Duration = Duration::from_secs(2);
/// How long queued inserts get to be written.
const FLUSH_GRACE: Duration = Duration::from_secs(60);

/// A running server, with threads of its own. Its methods block, and may be called from any thread.
/// Dropping it stops it at once, as a crash would.
pub struct Server {
    shared: Arc<Shared>,
    addresses: Addresses,
    io: Threads,
    _queries: Threads,
}

/// The first address of each port that is open.
#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub http: Option<SocketAddr>,
    pub https: Option<SocketAddr>,
    pub tcp: Option<SocketAddr>,
    pub tcp_secure: Option<SocketAddr>,
    pub flight: Option<SocketAddr>,
    pub prometheus: Option<SocketAddr>,
    pub cluster: Option<SocketAddr>,
}

impl Server {
    /// Returns once the ports are open.
    pub fn start(config: Config, clock: Arc<dyn Clock>) -> Result<Self> {
        let ports = [
            config.http_port,
            config.https_port,
            config.tcp_port,
            config.tcp_port_secure,
            config.arrowflight_port,
        ];
        if ports.iter().all(Option::is_none) {
            bail!(
                NoElementsInConfig,
                "The config opens no port: it needs one such as `http_port` or `tcp_port`"
            );
        }
        Self::embedded(config, clock)
    }

    /// The same, but it needs no port: [`Self::connect`] reaches it.
    pub fn embedded(config: Config, clock: Arc<dyn Clock>) -> Result<Self> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let cores = std::thread::available_parallelism().map_or(1, usize::from).max(2);
        let io = Threads::new(Threads::builder("io", cores))?;
        // The spare threads are for light queries.
        let (mut builder, turns) = (Threads::builder("query", cores + (cores / 4).max(2)), Turns::new(cores));
        builder.on_thread_start(move || turns.govern_this_thread());
        if !config.cluster_nodes.is_empty() {
            // The table of distributed tasks frees a removed task lazily, per thread. Flush, or an idle
            // thread keeps it.
            builder.on_thread_park(|| crossbeam::epoch::pin().flush());
        }
        let queries = Threads::new(builder)?;
        let (shared, addresses) = io.run(open(config, clock, queries.runtime().handle().clone()))?;
        Ok(Self { shared, addresses, io, _queries: queries })
    }

    /// A connection of the native protocol, as from loopback.
    pub fn connect(&self) -> Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let _on_io_threads = self.io.runtime().enter();
        let (stream, peer) = (Box::new(tokio::net::UnixStream::from_std(ours)?), ([127, 0, 0, 1], 0).into());
        let connection =
            Connection { stream, peer, handshake_timeout: self.shared.config().handshake_timeout };
        self.shared.tasks.spawn(native::serve(self.shared.clone(), connection));
        Ok(theirs)
    }

    /// `set` is called with the log level whenever the config is reloaded.
    pub fn on_log_level(&self, set: impl Fn(tracing::level_filters::LevelFilter) + Send + Sync + 'static) {
        let _ = self.shared.set_log_level.set(Box::new(set));
    }

    pub fn addresses(&self) -> Addresses {
        self.addresses
    }

    pub fn events(&self) -> &Events {
        &self.shared.engine.events
    }

    pub fn metrics(&self) -> &Metrics {
        &self.shared.engine.metrics
    }

    /// Serves until SIGTERM or SIGINT, then stops.
    pub fn run_until_signal(self) -> Result<()> {
        self.io.run(async {
            let [mut terminate, mut interrupt]: [Signal; 2] =
                [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
            tokio::select! {
                _ = terminate.recv() => Ok(()),
                _ = interrupt.recv() => Ok(()),
            }
        })?;
        self.stop()
    }

    /// Closes the ports, and gives running statements `shutdown_wait_unfinished` seconds to finish.
    pub fn stop(self) -> Result<()> {
        let shared = self.shared.clone();
        self.io.run(async move {
            tracing::info!("Stopping");
            shared.stopping.cancel();
            shared.catalog.close();
            shared.tasks.close();
            let timeout = Duration::from_secs(shared.config().shutdown_wait_unfinished);
            let finish = async {
                shared.catalog.flush_inserts().await;
                shared.tasks.wait().await;
            };
            if tokio::time::timeout(timeout, finish).await.is_err() {
                for process in shared.processes.running() {
                    process.stop(err!(QueryWasCancelled, "The server is shutting down"));
                }
                let _ = tokio::time::timeout(CANCEL_GRACE, shared.tasks.wait()).await;
            }
            // These may have been acknowledged already.
            if tokio::time::timeout(FLUSH_GRACE, shared.catalog.flush_inserts()).await.is_err() {
                tracing::error!("Queued inserts could not be written before the server stopped");
            }
            if !matches!(tokio::time::timeout(CANCEL_GRACE, shared.flush_logs()).await, Ok(Ok(()))) {
                tracing::warn!("The last rows of the system logs could not be written");
            }
            Ok(())
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.cluster.iter().for_each(|cluster| cluster.halt());
    }
}

/// Binds the ports first, so that a second server fails before it touches the first one's data.
async fn open(
    config: Config,
    clock: Arc<dyn Clock>,
    query_threads: Handle,
) -> Result<(Arc<Shared>, Addresses)> {
    let mut listeners = Listeners::new(&config);
    let (plain, secure) = (None, Some(tls::acceptor as _));
    let as_set_for_flight = config.tls.is_on_for_flight.then_some(tls::flight_acceptor as _);
    let http = listeners.bind(config.http_port, plain).await?;
    let https = listeners.bind(config.https_port, secure).await?;
    let tcp = listeners.bind(config.tcp_port, plain).await?;
    let tcp_secure = listeners.bind(config.tcp_port_secure, secure).await?;
    let flight = listeners.bind(config.arrowflight_port, as_set_for_flight).await?;
    let prometheus = listeners.bind(config.prometheus.port, plain).await?;
    let as_set_for_cluster = config.tls.is_on_for_cluster.then_some(tls::cluster_acceptor as _);
    let nodes = listeners.bind(config.cluster_port, as_set_for_cluster).await?;

    let shared =
        Shared::open(config, std::mem::take(&mut listeners.certificates), clock, query_threads).await?;
    let (own, stopping) = (shared.clone(), shared.stopping.clone());
    tokio::spawn(stopping.clone().run_until_cancelled_owned(crate::reload::watch(&shared)));
    let flushing = async move { tokio::join!(own.query_log.keep_flushing(), own.part_log.keep_flushing()) };
    shared.query_threads.spawn(stopping.run_until_cancelled_owned(flushing));
    {
        let _on_query_threads = shared.query_threads.enter();
        hothouse_catalog::serve(
            &shared.catalog,
            Arc::new(crate::pipeline::ServerHost(Arc::downgrade(&shared))),
        );
    }
    let (web, logins, state) =
        (http::Frontend::new(&shared).await, flight::Logins::new(&shared), shared.clone());
    let serve_http = |routes| {
        let web = web.clone();
        move |connection| web.clone().serve(connection, routes)
    };
    let serve_native = move |connection| native::serve(state.clone(), connection);
    let serve_flight = move |connection| flight::serve(logins.clone(), connection);
    let addresses = Addresses {
        http: listeners.serve("HTTP", http, &shared, serve_http(Routes::All)),
        https: listeners.serve("HTTPS", https, &shared, serve_http(Routes::All)),
        tcp: listeners.serve("the native protocol", tcp, &shared, serve_native.clone()),
        tcp_secure: listeners.serve("the native protocol over TLS", tcp_secure, &shared, serve_native),
        flight: listeners.serve("Arrow Flight SQL", flight, &shared, serve_flight),
        prometheus: listeners.serve("Prometheus", prometheus, &shared, serve_http(Routes::Metrics)),
        cluster: shared.cluster.clone().and_then(|own| {
            let (state, watched) = (shared.clone(), own.clone());
            tokio::spawn(async move { watched.watch().await });
            let serve = move |connection| interserver::serve(state.clone(), own.clone(), connection);
            listeners.serve("the other nodes", nodes, &shared, serve)
        }),
    };
    Ok((shared, addresses))
}

/// A runtime that can be dropped anywhere, since it does not wait for its threads.
struct Threads(Option<Runtime>);

impl Threads {
    fn builder(name: &str, count: usize) -> Builder {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(count).thread_name(name).thread_stack_size(THREAD_STACK_BYTES).enable_all();
        // Check the global queue after every poll, so that a new statement does not wait behind running ones.
        builder.global_queue_interval(1);
        builder
    }

    fn new(mut builder: Builder) -> Result<Self> {
        Ok(Self(Some(builder.build()?)))
    }

    fn runtime(&self) -> &Runtime {
        self.0.as_ref().expect("the runtime is taken only on drop")
    }

    fn run<T: Send + 'static>(&self, work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        let (sender, receiver) = std::sync::mpsc::channel();
        self.runtime().spawn(async move { sender.send(work.await).is_ok() });
        receiver.recv().map_err(|_| err!(LogicalError, "A task of the server panicked"))?
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
