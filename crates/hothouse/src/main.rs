//! The `hothouse` command.

mod allocator;
mod server;

use std::process::ExitCode;

use clap::Parser;

/// A diskless, ClickHouse-compatible SQL server.
#[derive(Parser)]
#[command(name = "hothouse", version)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT.
    Server(server::Arguments),
}

fn main() -> ExitCode {
    allocator::report_to_memory_budget();
    let outcome = match Command::parse() {
        Command::Server(arguments) => server::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("hothouse: {}", error.message());
            ExitCode::FAILURE
        }
    }
}
