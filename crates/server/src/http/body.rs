//! A request's body: the start of it for the parser, and the rest as a stream for an INSERT.

use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hothouse_core::{Result, err, memory};
use hothouse_formats::compression::Codec;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::sync::mpsc;

/// How long the unused rest of a body is read and thrown away. Many clients look at no reply before
/// they have sent it all.
const MAX_DRAIN_TIME: Duration = Duration::from_secs(30);

struct Source {
    frames: Incoming,
    /// Tells the socket that what arrives is still this body.
    _reading: std::sync::Arc<()>,
}

impl Source {
    async fn frame(&mut self) -> Option<hyper::Result<http_body::Frame<Bytes>>> {
        self.frames.frame().await
    }
}

pub struct RequestBody {
    /// `None` once it has ended or been handed on.
    incoming: Option<Source>,
    pub receive_timeout: Duration,
    /// To undo in this order.
    pub codecs: Vec<Codec>,
    pub max_frame_bytes: u64,
}

impl RequestBody {
    pub fn new(frames: Incoming, reading: std::sync::Arc<()>) -> Self {
        Self {
            incoming: (!frames.is_end_stream()).then_some(Source { frames, _reading: reading }),
            receive_timeout: MAX_DRAIN_TIME,
            codecs: Vec::new(),
            max_frame_bytes: 0,
        }
    }

    /// Appends to `text` until it is longer than `length` or the body ends, and returns the rest.
    pub async fn read_start(&mut self, text: &mut Vec<u8>, length: u64) -> Result<Box<dyn Read + Send>> {
        // 0 means no limit. The extra bytes let the parser see that the text exceeds the limit.
        let wanted = if length == 0 { u64::MAX } else { length.saturating_add(1024) };
        if self.codecs.is_empty() || self.incoming.is_none() {
            while (text.len() as u64) < wanted
                && let Some(bytes) = self.next().await?
            {
                memory::check()?;
                text.extend_from_slice(&bytes);
            }
            return Ok(self.blocking_reader());
        }
        let (raw, codecs, mut start) = (self.blocking_reader(), self.codecs.clone(), std::mem::take(text));
        let max_frame_bytes = self.max_frame_bytes;
        let decode = move || {
            let mut rest =
                codecs.into_iter().try_fold(raw, |input, codec| codec.decoder(input, max_frame_bytes))?;
            memory::CheckedReader(&mut rest).take(wanted).read_to_end(&mut start)?;
            Result::<_>::Ok((start, rest))
        };
        let rest;
        (*text, rest) =
            memory::spawn_blocking(decode).await.map_err(|error| err!(CannotDecompress, "{error}"))??;
        Ok(rest)
    }

    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(incoming) = &mut self.incoming else { return Ok(None) };
        let next = match tokio::time::timeout(self.receive_timeout, incoming.frame()).await {
            Ok(Some(Ok(frame))) => return Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(None) => Ok(None),
            Ok(Some(Err(error))) => Err(err!(CannotReadAllData, "The request's body is cut short: {error}")),
            Err(_) => {
                Err(err!(SocketTimeout, "No more of the request's body came within http_receive_timeout"))
            }
        };
        self.incoming = None;
        next
    }

    fn blocking_reader(&mut self) -> Box<dyn Read + Send> {
        if self.incoming.is_none() {
            return Box::new(io::empty());
        }
        let mut body = Self {
            incoming: self.incoming.take(),
            receive_timeout: self.receive_timeout,
            codecs: Vec::new(),
            max_frame_bytes: 0,
        };
        let (sender, chunks) = mpsc::channel(4);
        tokio::spawn(async move {
            loop {
                let next = body.next().await;
                let goes_on = matches!(next, Ok(Some(_)));
                if sender.send(next).await.is_err() || !goes_on {
                    return;
                }
            }
        });
        Box::new(ChunkReader { chunks, current: Some(Bytes::new()) })
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let (Some(mut incoming), Ok(runtime)) =
            (self.incoming.take(), tokio::runtime::Handle::try_current())
        {
            let drain = async move { while let Some(Ok(_)) = incoming.frame().await {} };
            runtime.spawn(async { tokio::time::timeout(MAX_DRAIN_TIME, drain).await });
        }
    }
}

/// Reports the end only after an explicit end marker, so that a truncated body is never taken as complete.
struct ChunkReader {
    chunks: mpsc::Receiver<Result<Option<Bytes>>>,
    current: Option<Bytes>,
}

impl Read for ChunkReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.as_ref().is_some_and(Bytes::is_empty) {
            let lost = || Err(err!(CannotReadAllData, "The request's body is cut short"));
            self.current = self.chunks.blocking_recv().unwrap_or_else(lost)?;
        }
        self.current.as_mut().map_or(Ok(0), |current| current.reader().read(buffer))
    }
}
