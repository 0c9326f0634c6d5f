//! `hothouse demo`: a throwaway server on a simulated bucket, and a measured tour of its caches.
//!
//! Every figure that it prints is measured in that run, through the server's HTTP port. It needs no network,
//! and deletes its folder when it ends.

mod connection;
mod screen;
mod tour;

use std::io::IsTerminal;
use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Result, SystemClock, TimeZone, err};
use hothouse_server::{Config, Server};
use hothouse_storage::DiskConfig;
use tokio::signal::unix::{SignalKind, signal};

use self::connection::Connection;
use self::screen::Screen;
use self::tour::Tour;

#[derive(clap::Args, Clone, Copy)]
pub struct Arguments {
    /// How many rows of log to generate.
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1000..=1_000_000_000))]
    rows: u64,
    /// The delay that is added to each request to the simulated bucket, in milliseconds.
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(..=10_000))]
    latency_ms: u64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let is_terminal = std::io::stdout().is_terminal();
    let folder = tempfile::Builder::new().prefix("hothouse-demo-").tempdir()?;
    let server = Server::start(config(folder.path(), arguments, is_terminal)?, Arc::new(SystemClock))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mut hang_up = signal(SignalKind::hangup())?;
        tokio::select! {
            outcome = show(&server, *arguments, is_terminal) => outcome,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
            _ = hang_up.recv() => Ok(()),
        }
    });
    runtime.shutdown_background();
    server.stop().and(outcome)
}

/// The built-in config, with its data on a slow disk in `folder`.
fn config(folder: &Path, arguments: &Arguments, keeps_serving: bool) -> Result<Config> {
    let mut config = Config::load(None)?;
    // Clients find the usual ports without being told, so take those if they are free.
    let usual_if_free = |port: u16| {
        if keeps_serving && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok() { port } else { 0 }
    };
    for port in [&mut config.http_port, &mut config.tcp_port, &mut config.arrowflight_port] {
        *port = port.map(usual_if_free);
    }
    config.time_zone = TimeZone::UTC;
    config.shutdown_wait_unfinished = 0;
    config.storage.path = folder.into();
    let added_latency = Duration::from_millis(arguments.latency_ms);
    config.storage.disks.insert(
        "default".into(),
        DiskConfig::LocalObjectStorage { path: folder.join("bucket"), added_latency },
    );
    Ok(config)
}

/// On a terminal, never returns unless it fails.
async fn show(server: &Server, arguments: Arguments, is_terminal: bool) -> Result<()> {
    let addresses = server.addresses();
    let (http, tcp) =
        addresses.http.zip(addresses.tcp).ok_or_else(|| err!(LogicalError, "The demo's ports are closed"))?;
    let screen = Screen::new(is_terminal);
    let tour = Tour { connection: Connection::new(http), screen, arguments, measured: 0.into() };
    tokio::task::spawn_blocking(move || tour.run())
        .await
        .map_err(|error| err!(LogicalError, "{error}"))??;
    if !is_terminal {
        return Ok(());
    }
    screen.heading("Your turn: the server is still running, with the table `logs`")?;
    screen.code(&format!("curl '{http}/?default_format=PrettyCompact' -d 'SELECT * FROM logs LIMIT 5'"))?;
    let program = std::env::args().next().unwrap_or_else(|| "hothouse".into());
    screen.code(&format!("{program} client --port {}", tcp.port()))?;
    screen.text(&format!(
        "\nIn a browser, write SQL at http://{http}/play and watch the caches at http://{http}/dashboard"
    ))?;
    screen.text("Any ClickHouse driver works too: user `default`, no password. Ctrl-C stops the server and deletes its data.")?;
    std::future::pending().await
}
