//! `hothouse client` and `hothouse local`: a prompt and a script runner on the native protocol, with the flags of
//! clickhouse-client and clickhouse-local.

mod arguments;
mod files;
mod local;
mod progress;
mod prompt;
mod session;

use std::io::{IsTerminal, Read};
use std::process::ExitCode;

use hothouse_connection::{Address, Connection, Login, Socket, Trust};
use hothouse_core::{Result, Settings, err};

use self::arguments::Options;
pub use self::arguments::{Arguments, gather_settings};
pub use self::local::LocalArguments;
use self::local::LocalServer;
use self::session::Session;

pub fn run(arguments: &Arguments) -> ExitCode {
    let Arguments { host, secure, options, .. } = arguments;
    let trust = if arguments.accept_invalid_certificate { Trust::AnyCertificate } else { Trust::Authorities };
    let port = arguments.port.unwrap_or(if *secure { 9440 } else { 9000 });
    let address = Address { host: host.clone(), port, trust: secure.then_some(trust) };
    let given = |flag: &Option<String>, variable| {
        flag.clone().or_else(|| std::env::var(variable).ok()).unwrap_or_default()
    };
    let (user, password) =
        (given(&arguments.user, "CLICKHOUSE_USER"), given(&arguments.password, "CLICKHOUSE_PASSWORD"));
    let login = Login {
        database: options.database.as_deref().unwrap_or_default(),
        user: &user,
        password: &password,
        wants_events: true,
    };
    let connect =
        || Connection::open(Socket::connect(&address, Settings::default().connect_timeout)?, &login);
    status(
        Session::open(options, &connect)
            .and_then(|session| converse(session, options, &format!("Connected to {host}."))),
    )
}

pub fn run_local(arguments: &LocalArguments) -> ExitCode {
    status(LocalServer::start(arguments).and_then(|server| {
        let (connect, options) = (|| server.connect(), &arguments.options);
        let outcome = Session::open(options, &connect).and_then(|mut session| {
            session.input_table = Some(server.input_table());
            converse(session, options, "Hothouse, without a server.")
        });
        outcome.and(server.stop())
    }))
}

/// As in clickhouse-client, the status of a failure is its code, modulo 256, and never 0.
fn status(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    (error.code().number() as u8).max(1).into()
}

fn converse(mut session: Session, arguments: &Options, greeting: &str) -> Result<()> {
    let mut scripts: Vec<_> =
        arguments.query.iter().chain(&arguments.statements).map(|text| text.as_bytes().to_vec()).collect();
    for file in &arguments.queries_file {
        scripts.push(
            std::fs::read(file)
                .map_err(|cause| err!(CannotOpenFile, "Cannot read {}: {cause}", file.display()))?,
        );
    }
    let is_at_terminal = std::io::stdin().is_terminal();
    session.is_interactive = scripts.is_empty() && is_at_terminal;
    if !scripts.is_empty() {
        session.has_input = !is_at_terminal;
    } else if is_at_terminal {
        return prompt::run(session, arguments, greeting);
    } else {
        let mut script = Vec::new();
        std::io::stdin().read_to_end(&mut script)?;
        scripts.push(script);
    }
    scripts.iter().try_for_each(|script| session.run_script(script))
}
