//! The client's end of ClickHouse's native protocol, for `hothouse client` and `remote()`.
//!
//! Everything here blocks. It talks to servers from ClickHouse 18.16 on, and no error quotes a password.

mod connection;
mod socket;

pub use connection::{Connection, Login, Packet, Query};
pub use socket::{Address, Socket, Trust, cryptography};
