//! The `hothouse` command.

mod server;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A diskless, ClickHouse-compatible SQL server.
#[derive(Parser)]
#[command(name = "hothouse", version)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT.
    Server(server::Arguments),
}

fn main() -> ExitCode {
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
