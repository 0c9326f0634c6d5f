//! The server: its sessions, the one statement pipeline, and the protocols in front of it.
//!
//! Start at [`Server::start`]. A frontend (`native`, `http`, `flight`) logs a client into a `Session`, hands the text
//! of a statement to `pipeline`, and moves the bytes that come back. It decides nothing else.
//!
//! - Sockets, parsing and small cache hits run on I/O threads; queries run on threads of their own.
//! - A result streams with back-pressure, and its statement stops when the client cancels or goes away.
//! - A panic fails only the statement that caused it.
//!
//! Plans, tables and Parquet belong to the crates below.

mod access_store;
mod backups;
mod cells;
mod client;
mod cluster;
mod errors;
mod executable;
mod flight;
mod grpc;
mod http;
mod interserver;
mod listener;
mod native;
mod part_log;
mod pipeline;
mod process;
mod prometheus;
mod query_log;
mod reader;
mod reload;
mod server;
mod session;
mod shared;
mod system;
mod system_log;
mod tls;

pub use hothouse_config::{self as config, Config};
pub use hothouse_connection::cryptography;
pub use server::{Addresses, Server};
