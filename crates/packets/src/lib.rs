//! The packets of ClickHouse's native protocol that a client sends, and the numbers that both ends share.
//!
//! No length or count on the wire is allocated on trust. Sockets and statements belong to the server.

pub mod codes;
pub mod incoming;
