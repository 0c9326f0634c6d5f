//! Packets in and bytes out. Reading is safe to cancel: all that has arrived stays in the buffers.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use hothouse_core::{Error, ErrorCode, Result, Settings, bail, err, memory};
use hothouse_formats::FormatOptions;
use hothouse_formats::compression::{FRAME_HEADER_SIZE, decode_frame, frame_size};
use hothouse_formats::native::{Block, BlockDecoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::incoming::{self, Head, Packet};
use crate::listener::{Connection, Stream};

const READ_SIZE: usize = 16 << 10;
/// How long a client gets to read the final packets before its connection is reset.
const LINGER: Duration = Duration::from_secs(2);

pub struct Transport {
    socket: Stream,
    pub peer: SocketAddr,
    pub revision: u64,
    /// Whether blocks come in frames, as the last Query packet said.
    pub is_compressed: bool,
    max_frame_bytes: u64,
    /// Zero is no limit, here and for reading.
    send_timeout: Duration,
    received: BytesMut,
    /// Those of the running query.
    pub options: Option<FormatOptions>,
    /// The Data packet whose block is arriving.
    data: Option<ArrivingBlock>,
}

struct ArrivingBlock {
    table: String,
    decoder: BlockDecoder,
    decompressed: Vec<u8>,
}

impl Transport {
    pub fn new(Connection { stream: socket, peer, handshake_timeout }: Connection) -> Self {
        let (received, send_timeout) = (BytesMut::new(), handshake_timeout);
        Self {
            socket,
            peer,
            revision: 0,
            is_compressed: false,
            max_frame_bytes: 0,
            send_timeout,
            received,
            options: None,
            data: None,
        }
    }

    pub fn follow(&mut self, settings: &Settings) {
        (self.send_timeout, self.max_frame_bytes) =
            (settings.send_timeout, settings.max_decompressed_block_size);
    }

    /// `timeout` is how long the client may stay silent.
    pub async fn packet(&mut self, timeout: Duration) -> Result<Packet> {
        if self.data.is_none() {
            let revision = self.revision;
            match self.read(timeout, |input| incoming::head(input, revision)).await? {
                Head::Whole(packet) => return Ok(packet),
                Head::Data(table) => {
                    self.data = Some(ArrivingBlock {
                        table,
                        decoder: self
                            .options
                            .iter()
                            .cloned()
                            .fold(BlockDecoder::new(revision), BlockDecoder::with_options),
                        decompressed: Vec::new(),
                    });
                }
            }
        }
        loop {
            if let Some(block) = self.decode_block()? {
                return Ok(Packet::Data {
                    table: self.data.take().map(|data| data.table).unwrap_or_default(),
                    block,
                });
            }
            self.receive(timeout).await?;
        }
    }

    pub async fn wait_for_input(&mut self, timeout: Duration) -> Result<()> {
        if self.received.is_empty() && self.data.is_none() { self.receive(timeout).await } else { Ok(()) }
    }

    pub async fn read<T>(&mut self, timeout: Duration, parse: impl Fn(&mut &[u8]) -> Result<T>) -> Result<T> {
        loop {
            let mut rest = &self.received[..];
            match (!rest.is_empty()).then(|| parse(&mut rest)) {
                Some(Ok(value)) => {
                    self.received.advance(self.received.len() - rest.len());
                    return Ok(value);
                }
                Some(Err(error)) if error.code() != ErrorCode::CannotReadAllData => return Err(error),
                _ => self.receive(timeout).await?,
            }
        }
    }

    fn decode_block(&mut self) -> Result<Option<Block>> {
        let Some(data) = &mut self.data else { return Ok(None) };
        if !self.is_compressed {
            let decoded = data.decoder.decode(&self.received)?;
            return Ok(decoded.map(|(block, length)| (block, self.received.advance(length)).0));
        }
        while let Some(header) = self.received.get(..FRAME_HEADER_SIZE)
            && let Some(frame) = self.received.get(..frame_size(header)?)
        {
            decode_frame(frame, self.max_frame_bytes, &mut data.decompressed)?;
            self.received.advance(frame.len());
            memory::check()?;
            if let Some((block, _)) = data.decoder.decode(&data.decompressed)? {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    async fn receive(&mut self, timeout: Duration) -> Result<()> {
        memory::check()?;
        if self.received.is_empty() && self.data.is_none() && self.received.try_reclaim(64 * READ_SIZE) {
            self.received = BytesMut::new();
        }
        self.received.reserve(READ_SIZE);
        match within(timeout, self.socket.read_buf(&mut self.received)).await? {
            0 => bail!(NetworkError, "The client closed the connection"),
            _ => Ok(()),
        }
    }

    pub async fn send(&mut self, mut bytes: &[u8]) -> Result<()> {
        let send = async {
            while !bytes.is_empty() {
                within(self.send_timeout, self.socket.write_buf(&mut bytes)).await?;
            }
            within(self.send_timeout, self.socket.flush()).await
        };
        // After half a packet, not even an exception can follow.
        send.await.map_err(|error| err!(NetworkError, "{}", error.message()))
    }

    /// Reads on for a moment, since closing a socket with unread bytes can destroy what was sent.
    pub async fn close_with(mut self, bytes: &[u8]) {
        let close = async {
            self.socket.write_all(bytes).await?;
            self.socket.shutdown().await?;
            tokio::io::copy(&mut self.socket, &mut tokio::io::sink()).await
        };
        drop(within(LINGER, close).await);
    }
}

async fn within<T>(timeout: Duration, work: impl Future<Output = std::io::Result<T>>) -> Result<T> {
    let outcome = if timeout.is_zero() { Ok(work.await) } else { tokio::time::timeout(timeout, work).await };
    outcome
        .map_err(|_| err!(SocketTimeout, "The client was silent for {} s", timeout.as_secs_f64()))?
        .map_err(broken)
}

fn broken(error: std::io::Error) -> Error {
    err!(NetworkError, "The connection broke: {error}")
}
