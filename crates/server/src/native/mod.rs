//! ClickHouse's native protocol, from revision 54468 down to that of client 18.16.

mod encoder;
mod outgoing;
mod query;
mod transport;

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::memory::Consumer;
use hothouse_core::{Error, ErrorCode, Metric, Result, err};
use hothouse_formats::native::REVISION;
use hothouse_packets::codes::{self, since};
use hothouse_packets::incoming::{self, Packet, unexpected};

use self::transport::Transport;
use crate::client::{Client, Interface};
use crate::listener::Connection;
use crate::pipeline::{Options, Scope};
use crate::session::{Session, log_in};
use crate::shared::Shared;

/// Drivers look for ClickHouse's words.
fn wrong_port(config: &crate::Config) -> String {
    let shown = |port: Option<u16>, key: &str| {
        port.filter(|port| *port > 0).map_or(key.into(), |port| port.to_string())
    };
    format!(
        "HTTP/1.0 400 Bad Request\r\nContent-Type: text/plain\r\n\r\n\
         Port {} is for clickhouse-client program\r\nYou must use port {} for HTTP.\r\n",
        shown(config.tcp_port.or(config.tcp_port_secure), "tcp_port"),
        shown(config.http_port.or(config.https_port), "http_port"),
    )
}

pub(crate) async fn serve(shared: Arc<Shared>, connection: Connection) {
    let _open = shared.engine.metrics.track(Metric::TCPConnection);
    let handshake_timeout = connection.handshake_timeout;
    let mut transport = Transport::new(connection);
    let Err(error) = converse(&shared, &mut transport, handshake_timeout).await else { return };
    // The connection cannot go on, since nobody knows any more where the next packet starts.
    tracing::debug!(error = ?error.to_string(), "A native connection ended");
    let mut farewell = Vec::new();
    match error.code() {
        ErrorCode::NetworkError => return,
        ErrorCode::ClientHasConnectedToWrongPort => farewell.extend(wrong_port(&shared.config()).bytes()),
        _ => outgoing::exception(&error, &mut farewell),
    }
    transport.close_with(&farewell).await;
}

async fn converse(
    shared: &Arc<Shared>,
    transport: &mut Transport,
    handshake_timeout: Duration,
) -> Result<()> {
    // One for each exchange, so that idle connections cost the memory budget nothing.
    let tracker = || shared.engine.storage.memory().polled_tracker(Consumer::Connection);
    let greeting = tracker().track(greet(shared, transport, handshake_timeout));
    let Some(greeted) = shared.stopping.run_until_cancelled(greeting).await else {
        return Ok(());
    };
    let (session, client) = greeted?;
    loop {
        let settings = session.state.lock().settings.clone();
        transport.follow(&settings);
        let idle_time = Duration::from_secs(settings.idle_connection_timeout);
        let next = async {
            transport.wait_for_input(idle_time).await?;
            let memory = tracker();
            memory.track(transport.packet(idle_time)).await.map(|packet| (packet, memory))
        };
        let Some(next) = shared.stopping.run_until_cancelled(next).await else {
            return Ok(());
        };
        let (packet, memory) = next?;
        match packet {
            Packet::Query(query) => memory.track(query::answer(transport, &session, &client, query)).await?,
            Packet::Ping => transport.send(&[codes::server::PONG]).await?,
            Packet::TablesStatus(tables) => transport.send(&outgoing::tables_status(&tables)).await?,
            // Late packets of the previous statement.
            Packet::Data { .. } | Packet::Cancel => {}
        }
    }
}

async fn greet(
    shared: &Arc<Shared>,
    transport: &mut Transport,
    handshake_timeout: Duration,
) -> Result<(Arc<Session>, Arc<Client>)> {
    // The timeout covers the whole packet, so that a client cannot hold the connection by trickling bytes.
    let hello =
        tokio::time::timeout(handshake_timeout, transport.read(Duration::ZERO, incoming::hello)).await;
    let hello = hello.map_err(|_| err!(SocketTimeout, "The client did not introduce itself in time"))??;
    if hello.revision < since::CLIENT_INFO {
        return Err(Error::unsupported(format_args!("Revision {} of the native protocol", hello.revision)));
    }
    transport.revision = hello.revision.min(REVISION);
    let address = transport.peer;
    let session = Session::new(shared, &*log_in(shared, &hello.user, &hello.password, address).await?);
    let client = Arc::new(Client { interface: Interface::Tcp, address, name: hello.client_name });
    if !hello.database.is_empty() {
        let options = Options { database: Some(hello.database.clone()), ..Options::default() };
        Scope::new(session.clone(), client.clone(), options).await?;
        session.state.lock().database = hello.database;
    }
    let zone = session.state.lock().settings.session_timezone.unwrap_or(shared.engine.time_zone);
    transport.send(&outgoing::hello(transport.revision, zone, &shared.engine.display_name)).await?;
    if transport.revision >= since::ADDENDUM {
        // Some clients send it only along with their first packet.
        let idle_time = Duration::from_secs(session.state.lock().settings.idle_connection_timeout);
        transport.read(idle_time, incoming::addendum).await?;
    }
    Ok((session, client))
}
