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
    let levels = Targets::new()
        .with_default(config.log_level.min(LevelFilter::WARN))
        .with_target("hothouse", config.log_level);
    let registry = tracing_subscriber::registry().with(levels);
    match config.log_format {
        LogFormat::Text => registry.with(logs.with_ansi(std::io::stderr().is_terminal())).init(),
        LogFormat::Json => registry.with(logs.json().flatten_event(true)).init(),
    }
    Server::start(config, Arc::new(SystemClock))?.run_until_signal()
}
