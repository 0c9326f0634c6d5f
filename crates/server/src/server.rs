//! Starting and stopping.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Clock, Events, Metrics, Result, bail, err};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::listener::Listeners;
use crate::shared::Shared;
use crate::{Config, http, native};

/// Plans and syntax trees are walked by recursion. Only the pages that are touched cost memory.
const THREAD_STACK_BYTES: usize = 64 << 20;
/// How long cancelled statements get to end.
const CANCEL_GRACE: Duration = Duration::from_secs(2);

/// A running server, with threads of its own. Its methods block, and may be called from any thread.
/// Dropping it stops it at once, as a crash would.
pub struct Server {
    shared: Arc<Shared>,
    http_address: Option<SocketAddr>,
    tcp_address: Option<SocketAddr>,
    io: Threads,
    _queries: Threads,
}

impl Server {
    /// Returns once the ports are open.
    pub fn start(config: Config, clock: Arc<dyn Clock>) -> Result<Self> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if config.http_port.is_none() && config.tcp_port.is_none() {
            bail!(NoElementsInConfig, "The config opens no port: it needs `http_port` or `tcp_port`");
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (io, queries) = (Threads::new("io", cores.max(2))?, Threads::new("query", cores.max(2))?);
        let query_threads = queries.runtime().handle().clone();
        let (shared, http_address, tcp_address) = io.run(async move {
            let mut listeners = Listeners::new(&config);
            let (http, tcp) =
                (listeners.bind(config.http_port).await?, listeners.bind(config.tcp_port).await?);
            let shared = Shared::open(config, clock, query_threads).await?;
            let frontend = http::Frontend::new(&shared).await;
            let http_address =
                listeners.serve("HTTP", http, &shared, move |socket| frontend.clone().serve(socket));
            let state = shared.clone();
            let tcp_address = listeners.serve("the native protocol", tcp, &shared, move |socket| {
                native::serve(state.clone(), socket)
            });
            Ok((shared, http_address, tcp_address))
        })?;
        Ok(Self { shared, http_address, tcp_address, io, _queries: queries })
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    pub fn tcp_address(&self) -> Option<SocketAddr> {
        self.tcp_address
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
            shared.engine.tables.close();
            shared.tasks.close();
            let patience = Duration::from_secs(shared.config().shutdown_wait_unfinished);
            if tokio::time::timeout(patience, shared.tasks.wait()).await.is_err() {
                for process in shared.processes.running() {
                    process.stop(err!(QueryWasCancelled, "The server is shutting down"));
                }
                let _ = tokio::time::timeout(CANCEL_GRACE, shared.tasks.wait()).await;
            }
            Ok(())
        })
    }
}

/// A runtime that can be dropped anywhere, since it does not wait for its threads.
struct Threads(Option<Runtime>);

impl Threads {
    fn new(name: &str, count: usize) -> Result<Self> {
        let mut builder = Builder::new_multi_thread();
        builder.worker_threads(count).thread_name(name).thread_stack_size(THREAD_STACK_BYTES).enable_all();
        // A new statement gets its turn after each step of a running one, not after dozens.
        builder.global_queue_interval(1);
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
