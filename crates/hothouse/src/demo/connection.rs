//! Just enough of an HTTP client to send the demo's statements.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use hothouse_core::{Result, bail};

pub struct Connection {
    address: SocketAddr,
}

impl Connection {
    pub fn new(address: SocketAddr) -> Self {
        Self { address }
    }

    /// `settings` are `name=value` pairs joined by `&`. The result is a table, ready to print.
    pub fn query(&self, sql: &str, settings: &str) -> Result<String> {
        // HTTP/1.0 ends the reply by closing the socket, so there are no chunks to decode.
        let request = format!(
            "POST /?default_format=PrettyCompact&output_format_pretty_row_numbers=0&wait_end_of_query=1&{settings} HTTP/1.0\r\n\
             Host: {}\r\nContent-Length: {}\r\n\r\n{sql}",
            self.address,
            sql.len()
        );
        let (mut socket, mut reply) = (TcpStream::connect(self.address)?, String::new());
        socket.write_all(request.as_bytes())?;
        socket.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        if head.split(' ').nth(1) != Some("200") {
            bail!(LogicalError, "The demo's statement failed: {}\n{sql}", body.trim_end());
        }
        Ok(body.to_owned())
    }
}
