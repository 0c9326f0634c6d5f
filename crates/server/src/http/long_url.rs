//! hyper refuses a URL of 64 KiB, so the query string of a longer one is taken out before it gets there.
//!
//! Only hyper knows where a request ends. So a line is looked at only if it is the first to arrive after the last
//! request's body was read, which leaves a pipelined request with hyper's limit.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::request::Parts;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

/// The default of ClickHouse's `http_max_uri_size`.
const MAX_URL_BYTES: usize = 1 << 20;
const REFUSED_BY_HYPER: usize = u16::MAX as usize;
const METHODS: [&[u8]; 3] = [b"GET /", b"POST /", b"HEAD /"];

#[derive(Clone)]
struct LongQuery(String);

pub fn query(head: &Parts) -> &str {
    head.extensions.get::<LongQuery>().map(|query| query.0.as_str()).or(head.uri.query()).unwrap_or_default()
}

/// What a socket and the requests on it tell each other.
pub struct Handover {
    /// Alive while the last request's body is read. `None` once the next request has begun to arrive.
    body: Mutex<Option<Weak<()>>>,
    query: Mutex<Option<LongQuery>>,
}

impl Handover {
    pub fn new() -> Self {
        Self { body: Some(Weak::new()).into(), query: None.into() }
    }

    /// Gives a request its query string. What is returned must be kept with its body.
    pub fn begin(&self, extensions: &mut http::Extensions) -> Arc<()> {
        if let Some(query) = self.query.lock().take() {
            extensions.insert(query);
        }
        let reading = Arc::new(());
        *self.body.lock() = Some(Arc::downgrade(&reading));
        reading
    }
}

#[derive(Default)]
pub struct LineReader {
    /// The start of a request line, while its end is awaited.
    line: Vec<u8>,
    unread: Bytes,
}

impl LineReader {
    pub fn poll_read(
        &mut self,
        stream: &mut (impl AsyncRead + Unpin),
        handover: &Handover,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut *stream).poll_read(context, buffer))?;
            let new = &buffer.filled()[start..];
            let end = new.iter().take(REFUSED_BY_HYPER).position(|byte| *byte == b'\n');
            if new.is_empty() {
                return Poll::Ready(Ok(()));
            } else if self.line.is_empty() {
                let is_first = handover.body.lock().take_if(|body| body.strong_count() == 0).is_some();
                let has_method =
                    METHODS.iter().any(|method| method.iter().zip(new).all(|(own, got)| own == got));
                if !is_first || !has_method || end.is_some() {
                    return Poll::Ready(Ok(()));
                }
            }
            // What lies past the limit is read only so that the client gets to see the refusal.
            self.line.truncate(MAX_URL_BYTES + 32);
            self.line.extend_from_slice(new);
            if new.contains(&b'\n') {
                let mut text = std::mem::take(&mut self.line);
                *handover.query.lock() = shorten(&mut text);
                self.unread = text.into();
            }
            buffer.set_filled(start);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.copy_to_bytes(length));
        Poll::Ready(Ok(()))
    }
}

/// Takes the query string out of the request line that starts `text`, if that is needed and allowed.
fn shorten(text: &mut Vec<u8>) -> Option<LongQuery> {
    let line = text.split(|byte| *byte == b'\n').next()?;
    let start = line.iter().position(|byte| *byte == b' ')? + 1;
    let url = line[start..].split(|byte| *byte == b' ').next()?;
    let end = start + url.len();
    if url.len() < REFUSED_BY_HYPER {
        return None;
    }
    let parts = str::from_utf8(url).ok().and_then(|url| url.split('#').next()?.split_once('?'));
    let Some((path, query)) = parts.filter(|_| url.len() <= MAX_URL_BYTES) else {
        text.splice(start + REFUSED_BY_HYPER..line.len(), *b" HTTP/1.1\r");
        return None;
    };
    let (kept, query) = (start + path.len(), LongQuery(query.into()));
    text.drain(kept..end);
    Some(query)
}
