//! A socket that says when it has been flushed, and that gives up on a client who stops reading.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::Notify;
use tokio::time::Sleep;

use super::long_url::{Handover, LineReader};
use crate::listener::Stream;

/// What a socket shares with the requests on it.
pub struct Control {
    /// Told whenever all that was written has reached the socket.
    pub flushed: Notify,
    /// How long a write may stall. Zero is no limit.
    pub send_timeout: Mutex<Duration>,
    pub urls: Handover,
}

impl Control {
    pub fn new(send_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { flushed: Notify::new(), send_timeout: send_timeout.into(), urls: Handover::new() })
    }
}

pub struct Socket {
    stream: Stream,
    control: Arc<Control>,
    stall: Option<Pin<Box<Sleep>>>,
    lines: LineReader,
}

impl Socket {
    pub fn new(stream: Stream, control: Arc<Control>) -> Self {
        Self { stream, control, stall: None, lines: LineReader::default() }
    }

    fn unless_stalled<T>(&mut self, step: Poll<io::Result<T>>, context: &mut Context) -> Poll<io::Result<T>> {
        let send_timeout = if step.is_ready() { Duration::ZERO } else { *self.control.send_timeout.lock() };
        if send_timeout.is_zero() {
            self.stall = None;
            return step;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(send_timeout)));
        stall.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let Self { stream, control, lines, .. } = &mut *self;
        lines.poll_read(stream, &control.urls, context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        let step = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.unless_stalled(step, context)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let step = Pin::new(&mut self.stream).poll_flush(context);
        if step.is_pending() {
            return self.unless_stalled(step, context);
        }
        self.control.flushed.notify_waiters();
        step
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
