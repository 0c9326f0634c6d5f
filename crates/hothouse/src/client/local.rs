//! `hothouse local`: a server inside the client, with no ports, that may use any file.

use std::path::PathBuf;
use std::sync::Arc;

use hothouse_connection::{Connection, Login, Socket};
use hothouse_core::{Result, SystemClock};
use hothouse_formats::Format;
use hothouse_server::{Config, Server};
use tempfile::TempDir;

use super::arguments::Options;
use super::files::InputTable;

#[derive(clap::Args)]
pub struct LocalArguments {
    /// Keep the tables in this folder [default: a temporary one]
    #[arg(long)]
    path: Option<PathBuf>,
    /// A config, as for a server. Its ports stay closed.
    #[arg(short = 'C', long, visible_alias = "config", value_name = "FILE")]
    config_file: Option<PathBuf>,
    /// The name under which --file or standard input is a table.
    #[arg(short = 'N', long, default_value = "table")]
    table: String,
    /// The file of that table [default: standard input]
    #[arg(short = 'F', long)]
    file: Option<String>,
    /// Its columns [default: inferred]
    #[arg(short = 'S', long)]
    structure: Option<String>,
    /// Its format [default: --format, or told from its name or contents]
    #[arg(long)]
    input_format: Option<String>,
    #[command(flatten)]
    pub(super) options: Options,
}

pub struct LocalServer<'a> {
    arguments: &'a LocalArguments,
    server: Server,
    scratch: TempDir,
}

impl<'a> LocalServer<'a> {
    pub fn start(arguments: &'a LocalArguments) -> Result<Self> {
        let (mut config, scratch) = (Config::load(arguments.config_file.as_deref())?, tempfile::tempdir()?);
        config.close_ports();
        config.display_name = "local".into();

        if arguments.path.is_some() || arguments.config_file.is_none() {
            config.storage.path = arguments.path.clone().unwrap_or(scratch.path().into());
        }
        (config.storage.user_files_path, config.storage.working_folder) =
            (Some("/".into()), Some(std::env::current_dir()?));
        // Whoever runs this can read the environment anyway.
        config.storage.use_environment_credentials = std::env::vars_os().any(|(name, _)| {
            ["AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE", "AZURE_STORAGE_ACCOUNT_KEY"]
                .iter()
                .any(|own| name == *own)
        });
        Ok(Self { arguments, server: Server::embedded(config, Arc::new(SystemClock))?, scratch })
    }

    pub fn connect(&self) -> Result<Connection> {
        let database = self.arguments.options.database.as_deref().unwrap_or_default();
        Connection::open(
            Socket::local(self.server.connect()?)?,
            &Login { database, user: "", password: "", wants_events: true },
        )
    }

    pub fn input_table(&self) -> InputTable {
        let LocalArguments { table, file, structure, input_format, options, .. } = self.arguments;
        let is_input = |name: &String| Format::from_name(name).is_ok_and(Format::is_input);
        InputTable {
            name: table.clone(),
            file: file.clone().filter(|file| file != "-"),
            spool: self.scratch.path().join("stdin"),
            format: input_format
                .clone()
                .or(options.format.clone().filter(|name| file.is_none() && is_input(name))),
            structure: structure.clone(),
        }
    }

    /// Tables that are kept get the inserts that still wait.
    pub fn stop(self) -> Result<()> {
        if self.arguments.path.is_some() || self.arguments.config_file.is_some() {
            self.server.stop()
        } else {
            Ok(())
        }
    }
}
