//! `hothouse server`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;

use hothouse_core::{Result, SystemClock};
use hothouse_server::config::LogFormat;
use hothouse_server::{Config, Server};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

#[derive(clap::Args)]
pub struct Arguments {
    /// A ClickHouse config, as XML or YAML. Without one, the server keeps its data in ./hothouse-data and
    /// listens on loopback only.
    #[arg(short = 'C', long, visible_alias = "config", value_name = "FILE")]
    config_file: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let config = Config::load(arguments.config_file.as_deref())?;
    let logs = tracing_subscriber::fmt::layer().with_target(false).with_writer(std::io::stderr);
    // Below a warning, the libraries say much and help little.
    let levels = |level: LevelFilter| {
        Targets::new().with_default(level.min(LevelFilter::WARN)).with_target("hothouse", level)
    };
    let (filter, handle) = tracing_subscriber::reload::Layer::new(levels(config.log_level));
    let registry = tracing_subscriber::registry().with(filter);
    match config.log_format {
        LogFormat::Text => registry.with(logs.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => registry.with(logs.json().flatten_event(true)).init(),
    }
    let server = Server::start(config, Arc::new(SystemClock))?;
    server.on_log_level(move |level| drop(handle.reload(levels(level))));
    server.run_until_signal()
}
