//! Opening ports and accepting connections.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Result, bail, err};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::Config;
use crate::config::TlsConfig;
use crate::shared::Shared;
use crate::tls::{Acceptor, Certificates, MakeAcceptor};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

/// Plain or TLS. What is written may wait in it until it is flushed.
pub type Stream = Box<dyn Duplex>;

pub struct Connection {
    pub stream: Stream,
    pub peer: SocketAddr,
    /// How long the client may take to complete its handshake.
    pub handshake_timeout: Duration,
}

/// A port that is bound on each host, but not yet served.
#[derive(Default)]
pub struct OpenPort {
    listeners: Vec<TcpListener>,
    tls: Option<Acceptor>,
}

pub struct Listeners {
    /// Each host, and whether the server goes on without it.
    hosts: Vec<(String, bool)>,
    connections: Arc<Semaphore>,
    handshake_timeout: Duration,
    tls: TlsConfig,
    pub certificates: Certificates,
}

impl Listeners {
    pub fn new(config: &Config) -> Self {
        let mut hosts: Vec<_> =
            config.listen_hosts.iter().map(|host| (host.clone(), config.listen_try)).collect();
        if hosts.is_empty() {
            hosts = vec![("127.0.0.1".into(), false), ("::1".into(), true)];
        }
        let max_connections =
            usize::try_from(config.max_connections).unwrap_or(usize::MAX).min(Semaphore::MAX_PERMITS);
        let handshake_timeout =
            Some(config.handshake_timeout).filter(|time| !time.is_zero()).unwrap_or(Duration::MAX);
        Self {
            hosts,
            connections: Arc::new(Semaphore::new(max_connections)),
            handshake_timeout,
            tls: config.tls.clone(),
            certificates: Certificates::default(),
        }
    }

    pub async fn bind(&mut self, port: Option<u16>, tls: Option<MakeAcceptor>) -> Result<OpenPort> {
        let Some(mut port) = port else { return Ok(OpenPort::default()) };
        let tls = tls.map(|make| self.certificates.add(make, &self.tls)).transpose()?;
        let (mut listeners, mut takes_all) = (Vec::new(), false);
        // On most systems `::` also takes every IPv4 address, so it goes first.
        self.hosts.sort_by_key(|(host, _)| host != "::");
        for (host, is_optional) in &self.hosts {
            let failure = |error| err!(NetworkError, "Cannot listen on {host} port {port}: {error}");
            match bind_one(host, port).await {
                Ok(listener) => {
                    port = listener.local_addr()?.port();
                    takes_all |= host == "::";
                    listeners.push(listener);
                }
                Err(error) if takes_all && error.kind() == ErrorKind::AddrInUse => {}
                Err(error) if *is_optional => tracing::debug!("{}", failure(error).message()),
                Err(error) => return Err(failure(error)),
            }
        }
        if listeners.is_empty() {
            bail!(NetworkError, "Cannot listen on port {port} of any `listen_host`");
        }
        Ok(OpenPort { listeners, tls })
    }

    /// Hands each connection to `serve` until the server stops. Returns the first address.
    pub fn serve<F: Future<Output = ()> + Send + 'static>(
        &self,
        protocol: &str,
        port: OpenPort,
        shared: &Arc<Shared>,
        serve: impl Fn(Connection) -> F + Clone + Send + Sync + 'static,
    ) -> Option<SocketAddr> {
        let addresses: Vec<_> =
            port.listeners.iter().filter_map(|listener| listener.local_addr().ok()).collect();
        addresses.iter().for_each(|address| tracing::info!("Listening for {protocol} on {address}"));
        for listener in port.listeners {
            let (tasks, connections, serve) = (shared.tasks.clone(), self.connections.clone(), serve.clone());
            let (tls, handshake_timeout) = (port.tls.clone(), self.handshake_timeout);
            let accept = async move {
                loop {
                    let (socket, peer) = next_connection(&listener).await;
                    let Ok(permit) = connections.clone().try_acquire_owned() else {
                        tracing::warn!("A connection was refused: max_connections is reached");
                        continue;
                    };
                    let (serve, tls) = (serve.clone(), tls.as_ref().map(|own| own.read().clone()));
                    tasks.spawn(async move {
                        match secure(socket, tls, handshake_timeout).await {
                            Ok(stream) => serve(Connection { stream, peer, handshake_timeout }).await,
                            Err(error) => tracing::debug!(%peer, "A TLS handshake failed: {error}"),
                        }
                        drop(permit);
                    });
                }
            };
            shared.tasks.spawn(shared.stopping.clone().run_until_cancelled_owned(accept));
        }
        addresses.first().copied()
    }
}

async fn secure(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    handshake_timeout: Duration,
) -> std::io::Result<Stream> {
    let Some(tls) = tls else { return Ok(Box::new(socket)) };
    Ok(Box::new(tokio::time::timeout(handshake_timeout, tls.accept(socket)).await??))
}

async fn bind_one(host: &str, port: u16) -> std::io::Result<TcpListener> {
    let mut addresses: Vec<_> = lookup_host((host, port)).await?.collect();
    addresses.sort_by_key(SocketAddr::is_ipv6);
    TcpListener::bind(addresses.as_slice()).await
}

async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener
            .accept()
            .await
            .and_then(|(socket, peer)| socket.set_nodelay(true).map(|()| (socket, peer)))
        {
            Ok(accepted) => return accepted,
            Err(error) => {
                // Usually the process is out of file descriptors, so wait before retrying.
                tracing::warn!("Cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
