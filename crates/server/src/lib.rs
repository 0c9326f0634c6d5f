//! The server: its config, sessions, the one statement pipeline, and the protocols in front of it.
//!
//! Start at [`Server::start`]. A frontend (`native`, `http`) logs a client into a `Session`, hands the text
//! of a statement to `pipeline`, and moves the bytes that come back. It decides nothing else.
//!
//! - Sockets, parsing and small cache hits run on I/O threads; queries run on threads of their own.
//! - A result streams with back-pressure, and its statement stops when the client cancels or goes away.
//! - A panic fails only the statement that caused it.
//!
//! Plans, tables and Parquet belong to the crates below.

mod access_store;
pub mod config;
mod http;
mod listener;
mod native;
mod pipeline;
mod process;
mod query_log;
mod server;
mod session;
mod shared;
mod system;

pub use config::Config;
pub use server::Server;
