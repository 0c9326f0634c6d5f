//! Where a statement came from.

use std::net::SocketAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    Tcp = 1,
    Http = 2,
    Flight = 10,
}

#[derive(Clone, Debug)]
pub struct Client {
    pub interface: Interface,
    pub address: SocketAddr,
    /// The name in a native Hello, or the user agent.
    pub name: String,
}
