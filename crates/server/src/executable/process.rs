//! One running program, and the pipes to it.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{Array, ArrayRef};
use futures::FutureExt;
use hothouse_core::{Result, bail, err};
use hothouse_functions::columns::{check_cancelled, reserve_result};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::config::ExecutableFunction;

const READ_BYTES: usize = 64 << 10;
const MAX_STDERR_BYTES: usize = 1024;

/// Dropping it kills the program.
pub struct Process {
    child: Child,
    stdin: Option<ChildStdin>,
    output: Output,
    /// The end of what the program has written to standard error since it was last taken.
    stderr: Arc<Mutex<Vec<u8>>>,
    stderr_reader: AbortOnDropHandle<()>,
    name: String,
    declared: ExecutableFunction,
}

struct Output {
    pipe: ChildStdout,
    bytes: Vec<u8>,
    read_timeout: Duration,
}

/// What the program must answer.
#[derive(Clone, Copy)]
pub struct Reply<'a> {
    pub rows: usize,
    pub decode: &'a dyn Fn(&[u8]) -> Result<ArrayRef>,
}

impl Process {
    pub fn start(name: &str, declared: &ExecutableFunction, words: &[OsString]) -> Result<Self> {
        let mut command = Command::new(&declared.program);
        command.args(words).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = (command.kill_on_drop(true).spawn())
            .map_err(|cause| err!(UnsupportedMethod, "Cannot run {}: {cause}", declared.program.display()))?;
        let (Some(pipe), Some(errors)) = (child.stdout.take(), child.stderr.take()) else {
            bail!(LogicalError, "A program has no pipes");
        };
        let stderr = Arc::<Mutex<_>>::default();
        Ok(Self {
            stdin: child.stdin.take(),
            child,
            output: Output { pipe, bytes: Vec::new(), read_timeout: declared.read_timeout },
            stderr_reader: AbortOnDropHandle::new(tokio::spawn(keep_end(errors, stderr.clone()))),
            stderr,
            name: name.into(),
            declared: declared.clone(),
        })
    }

    /// `None` if it has ended, or has written more than it was asked for, which the next query would take as its answer.
    pub fn if_ready(mut self) -> Option<Self> {
        let is_silent = self.output.pipe.read(&mut [0]).now_or_never().is_none();
        (is_silent && matches!(self.child.try_wait(), Ok(None))).then_some(self)
    }

    /// Sends the program's whole input, and reads its whole output.
    pub async fn run_to_exit(mut self, request: &[u8], reply: Reply<'_>) -> Result<ArrayRef> {
        let (mut stdin, write_timeout) = (self.stdin.take(), self.declared.write_timeout);
        let writing = async move { write(&mut stdin, request, write_timeout).await };
        let reading = async {
            while self.output.read_more().await? {}
            Ok(())
        };
        tokio::try_join!(writing, reading)?;
        self.check_exit().await?;
        self.check_stderr()?;
        reply.checked((reply.decode)(&self.output.bytes)?)
    }

    /// Sends one block to a program that stays, and reads until it has answered each row.
    pub async fn exchange(&mut self, request: &[u8], reply: Reply<'_>) -> Result<ArrayRef> {
        let writing = write(&mut self.stdin, request, self.declared.write_timeout);
        let ((), values) = tokio::try_join!(writing, self.output.read_rows(&self.declared, reply))?;
        let values = match values {
            Some(values) => values,
            None => self.check_exit().await.and_then(|()| (reply.decode)(&self.output.bytes))?,
        };
        self.output.bytes = Vec::new();
        self.check_stderr()?;
        reply.checked(values)
    }

    async fn check_exit(&mut self) -> Result<()> {
        if !self.declared.checks_exit_code {
            return Ok(());
        }
        let late = |_| err!(TimeoutExceeded, "The program closed its output, but did not exit");
        let status = timeout(self.declared.read_timeout, self.child.wait()).await.map_err(late)??;
        // A child of the program may keep the pipe open.
        let _ = timeout(Duration::from_millis(100), &mut self.stderr_reader).await;
        if !status.success() {
            bail!(ChildWasNotExitedNormally, "The program ended with {status}: {}", self.take_stderr());
        }
        Ok(())
    }

    fn check_stderr(&self) -> Result<()> {
        match self.take_stderr() {
            text if text.is_empty() => {}
            text if self.declared.fails_on_stderr => {
                bail!(UnsupportedMethod, "The program wrote an error: {text}")
            }
            text => tracing::warn!(function = self.name, "The program wrote to standard error: {text}"),
        }
        Ok(())
    }

    fn take_stderr(&self) -> String {
        String::from_utf8_lossy(std::mem::take(&mut *self.stderr.lock()).trim_ascii()).into_owned()
    }
}

impl Reply<'_> {
    fn checked(self, values: ArrayRef) -> Result<ArrayRef> {
        if values.len() != self.rows {
            bail!(UnsupportedMethod, "The program gave {} rows for {}", values.len(), self.rows);
        }
        Ok(values)
    }
}

impl Output {
    /// False at the end of the output.
    async fn read_more(&mut self) -> Result<bool> {
        check_cancelled()?;
        if self.bytes.capacity() - self.bytes.len() < READ_BYTES {
            reserve_result(2 * self.bytes.len() as u128, 1)?;
            self.bytes.reserve(READ_BYTES);
        }
        let limit = self.read_timeout;
        let late = |_| err!(TimeoutExceeded, "The program was silent for command_read_timeout = {limit:?}");
        Ok(timeout(limit, self.pipe.read_buf(&mut self.bytes)).await.map_err(late)?? > 0)
    }

    /// `None` if the output ends first. Nothing marks the end of a block, so a try at decoding has to tell.
    async fn read_rows(
        &mut self,
        declared: &ExecutableFunction,
        reply: Reply<'_>,
    ) -> Result<Option<ArrayRef>> {
        let (has_lines, is_csv) = (declared.format.has_lines(), declared.format.name().starts_with("CSV"));
        let (mut counted, mut lines, mut is_quoted) = (0, 0, false);
        let mut pause = Duration::ZERO;
        while self.read_more().await? {
            if has_lines {
                for byte in &self.bytes[std::mem::replace(&mut counted, self.bytes.len())..] {
                    is_quoted ^= is_csv && *byte == b'"';
                    lines += usize::from(*byte == b'\n' && !is_quoted);
                }
                if lines < reply.rows || is_quoted || !self.bytes.ends_with(b"\n") {
                    continue;
                }
            }
            // Each try starts over, so the next waits until the program has been silent for as long as the last took.
            while !pause.is_zero() && timeout(pause, self.read_more()).await.unwrap_or(Ok(false))? {}
            let start = Instant::now();
            match (reply.decode)(&self.bytes) {
                Ok(values) if values.len() >= reply.rows => return Ok(Some(values)),
                Err(error) if has_lines => return Err(error),
                _ if has_lines => {}
                _ => pause = start.elapsed(),
            }
        }
        Ok(None)
    }
}

async fn write(stdin: &mut Option<ChildStdin>, mut bytes: &[u8], limit: Duration) -> Result<()> {
    let late = |_| err!(TimeoutExceeded, "The program read nothing for command_write_timeout = {limit:?}");
    while let (Some(pipe), false) = (&mut *stdin, bytes.is_empty()) {
        match timeout(limit, pipe.write(bytes)).await.map_err(late)? {
            // The program need not read its input. If it has failed, its exit code says so.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
            written => bytes = &bytes[written?..],
        }
    }
    Ok(())
}

async fn keep_end(mut pipe: ChildStderr, kept: Arc<Mutex<Vec<u8>>>) {
    let mut buffer = [0; 4096];
    while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
        let mut kept = kept.lock();
        kept.extend(&buffer[..length]);
        let surplus = kept.len().saturating_sub(MAX_STDERR_BYTES);
        kept.drain(..surplus);
    }
}
