//! The `hothouse` command.

mod allocator;
mod client;
mod demo;
mod server;

use std::process::ExitCode;

use clap::Parser;

/// A diskless, ClickHouse-compatible SQL server.
#[derive(Parser)]
#[command(name = "hothouse", version, propagate_version = true)]
enum Command {
    /// Run the server until it gets SIGTERM or SIGINT.
    Server(server::Arguments),
    /// Run statements on a server, from a prompt or from a script.
    Client(Box<client::Arguments>),
    /// Run statements on files, buckets and lakes, without a server.
    Local(Box<client::LocalArguments>),
    /// Start a throwaway server, fill it, and measure what each cache saves.
    Demo(demo::Arguments),
}

fn main() -> ExitCode {
    allocator::report_to_memory_budget();
    hothouse_function_library::register();
    let outcome = match Command::parse_from(client::gather_settings(std::env::args_os())) {
        Command::Client(arguments) => return client::run(&arguments),
        Command::Local(arguments) => return client::run_local(&arguments),
        Command::Server(arguments) => server::run(&arguments),
        Command::Demo(arguments) => demo::run(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("hothouse: {}", error.message());
            ExitCode::FAILURE
        }
    }
}
