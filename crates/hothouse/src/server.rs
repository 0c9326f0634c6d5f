//! `hothouse server`.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;

use hothouse_core::{Result, SystemClock};
use hothouse_server::{Config, Server};

#[derive(clap::Args)]
pub struct Arguments {
    /// A ClickHouse config, as XML or YAML. Without one, the server keeps its data in ./hothouse-data and
    /// listens on loopback only.
    #[arg(short = 'C', long, visible_alias = "config", value_name = "FILE")]
    config_file: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let config = Config::load(arguments.config_file.as_deref())?;
    tracing_subscriber::fmt()
        .with_max_level(config.log_level)
        .with_target(false)
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .init();
    Server::start(config, Arc::new(SystemClock))?.run_until_signal()
}
