//! `hothouse client`: a prompt and a script runner on the native protocol, with clickhouse-client's flags.

mod arguments;
mod connection;
mod progress;
mod prompt;
mod session;
mod socket;

use std::io::{IsTerminal, Read};
use std::process::ExitCode;

use hothouse_core::{Result, err};

pub use self::arguments::{Arguments, gather_settings};
use self::session::Session;

/// As in clickhouse-client, the status of a failure is its code, modulo 256, and never 0.
pub fn run(arguments: &Arguments) -> ExitCode {
    let Err(error) = converse(arguments) else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    (error.code().number() as u8).max(1).into()
}

fn converse(arguments: &Arguments) -> Result<()> {
    let mut scripts: Vec<_> =
        arguments.query.iter().chain(&arguments.statements).map(|text| text.as_bytes().to_vec()).collect();
    for file in &arguments.queries_file {
        scripts.push(
            std::fs::read(file)
                .map_err(|cause| err!(CannotOpenFile, "Cannot read {}: {cause}", file.display()))?,
        );
    }
    let is_at_terminal = std::io::stdin().is_terminal();
    let mut session = Session::open(arguments, scripts.is_empty() && is_at_terminal)?;
    if !scripts.is_empty() {
        session.has_input = !is_at_terminal;
    } else if is_at_terminal {
        return prompt::run(session, arguments);
    } else {
        let mut script = Vec::new();
        std::io::stdin().read_to_end(&mut script)?;
        scripts.push(script);
    }
    scripts.iter().try_for_each(|script| session.run_script(script))
}
