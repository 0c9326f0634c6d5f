//! Carries a reply from the query threads to a frontend.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, FuturesOrdered};
use futures::{Stream, StreamExt};
use hothouse_context::batch_bytes;
use hothouse_core::{Error, Header, Result, err, memory};
use hothouse_formats::FormatWriter;
use hothouse_planner::{Output, Select, TableColumn};
use tokio::sync::mpsc;
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

use super::recorder::Recorder;
use crate::process::Process;

/// If the client reads nothing for this long, the equal queries that wait for this one run by themselves.
const SLOW_CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PIECE_BYTES: usize = 8 << 20;
/// Fewer are not worth a task.
const MIN_FORKED_ROWS: usize = 1024;
/// Text takes up to about three times a value's bytes, in a buffer that doubles.
const ENCODED_COPIES: usize = 6;

/// Turns a reply into a protocol's bytes, on the query threads. Each method appends to `out`.
pub trait Encoder: Send {
    /// Asks for the data of an INSERT.
    fn insert_header(&mut self, _header: &Header, _table: &[TableColumn], _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    /// Opens a result. A statement without one goes straight to `finish`.
    fn header(&mut self, header: &Header, out: &mut Vec<u8>) -> Result<()>;

    fn output(&mut self, output: Output, out: &mut Vec<u8>) -> Result<()>;

    /// A writer for the next rows, on another thread. Its bytes go to [`Self::formatted`], in order.
    fn fork(&self) -> Option<Box<dyn FormatWriter>> {
        None
    }

    fn formatted(&mut self, _bytes: Vec<u8>, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn finish(&mut self, process: &Process, out: &mut Vec<u8>) -> Result<()>;

    /// Ends a reply of which the client may already have a part.
    fn fail(&mut self, error: &Error, out: &mut Vec<u8>);
}

pub enum Chunk {
    Part(Bytes),
    /// The last bytes. The statement is already out of the process list and in the query log.
    End(Bytes),
    Failed(Error, Bytes),
}

/// A frontend's end of a statement. Dropping it cancels the statement.
pub struct Running {
    pub process: Arc<Process>,
    chunks: mpsc::Receiver<Chunk>,
}

impl Running {
    /// Safe to cancel.
    pub async fn next(&mut self) -> Chunk {
        let lost = || Chunk::Failed(err!(LogicalError, "The statement ended without a reply"), Bytes::new());
        self.chunks.recv().await.unwrap_or_else(lost)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.process.ended.is_cancelled() {
            self.process.stop(err!(QueryWasCancelled, "Query was cancelled, because its client went away"));
        }
    }
}

/// Takes from the end of `pieces`, and halves what is too large to encode at once. Rows that share one long
/// string take little memory until then.
fn next_piece(pieces: &mut Vec<Output>) -> Result<Option<Output>> {
    while let Some(piece) = pieces.pop() {
        let Output::Rows(batch) = &piece else { return Ok(Some(piece)) };
        let (rows, bytes) = (batch.num_rows(), batch_bytes(batch));
        if bytes <= MAX_PIECE_BYTES {
            return Ok(Some(piece));
        }
        if rows == 1 {
            return memory::reserve_estimate((ENCODED_COPIES * bytes) as u64).map(|()| Some(piece));
        }
        pieces.extend([batch.slice(rows / 2, rows - rows / 2), batch.slice(0, rows / 2)].map(Output::Rows));
    }
    Ok(None)
}

pub(super) struct Delivery {
    process: Arc<Process>,
    encoder: Box<dyn Encoder>,
    /// Encoded, but not yet handed over.
    pending: Vec<u8>,
    chunks: mpsc::Sender<Chunk>,
    pub has_started: bool,
}

impl Delivery {
    pub fn new(process: &Arc<Process>, encoder: Box<dyn Encoder>) -> (Self, Running) {
        let (sender, chunks) = mpsc::channel(2);
        let delivery = Self {
            process: process.clone(),
            encoder,
            pending: Vec::new(),
            chunks: sender,
            has_started: false,
        };
        (delivery, Running { process: process.clone(), chunks })
    }

    pub async fn ask_for_data(&mut self, header: &Header, table: &[TableColumn]) -> Result<()> {
        self.has_started = true;
        self.encoder.insert_header(header, table, &mut self.pending)?;
        self.flush(None).await
    }

    /// A result that is all at hand goes out in one piece with the end of the reply.
    pub fn whole_result(
        &mut self,
        header: &Header,
        outputs: impl Iterator<Item = Result<Output>>,
    ) -> Result<()> {
        self.open(header)?;
        outputs.into_iter().try_for_each(|output| self.encode(output?))
    }

    pub async fn result(&mut self, mut result: Select, mut recorder: Option<Recorder>) -> Result<()> {
        self.open(&result.header)?;
        self.flush(recorder.as_mut()).await?;
        let (mut pieces, mut formatting) = (Vec::new(), FuturesOrdered::new());
        loop {
            let has_room = formatting.len() <= self.process.settings.threads();
            if has_room && let Some(piece) = next_piece(&mut pieces)? {
                recorder.iter_mut().try_for_each(|recorder| recorder.record(&piece))?;
                if let Some(task) = self.format_apart(&piece) {
                    formatting.push_back(task);
                } else {
                    self.send_formatted(&mut formatting, &mut recorder).await?;
                    self.encode(piece)?;
                    self.flush(recorder.as_mut()).await?;
                }
                // A source that is always ready must not keep its thread from other statements.
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                Some(done) = formatting.next() => self.send_formatted(stream::iter([done]), &mut recorder).await?,
                output = result.output.next(), if has_room => match output {
                    Some(Ok(output)) => pieces.push(output),
                    end => {
                        self.send_formatted(&mut formatting, &mut recorder).await?;
                        end.transpose()?;
                        break;
                    }
                },
            }
        }
        match self.process.stop_cause() {
            Some(cause) => Err(cause),
            None => recorder.map_or(Ok(()), |recorder| recorder.finish(Some(&self.process))),
        }
    }

    fn format_apart(&self, piece: &Output) -> Option<AbortOnDropHandle<Result<Vec<u8>>>> {
        let Output::Rows(batch) = piece else { return None };
        let is_worthwhile = batch.num_rows() >= MIN_FORKED_ROWS && self.process.settings.threads() > 1;
        let (mut writer, batch) = (is_worthwhile.then(|| self.encoder.fork())??, batch.clone());
        let bytes = batch_bytes(&batch);
        self.process.add_result(batch.num_rows(), bytes);
        Some(AbortOnDropHandle::new(memory::spawn(async move {
            let mut out = Vec::with_capacity(bytes);
            writer.batch(&batch, &mut out).map(|()| out)
        })))
    }

    async fn send_formatted(
        &mut self,
        mut tasks: impl Stream<Item = Result<Result<Vec<u8>>, JoinError>> + Unpin,
        recorder: &mut Option<Recorder>,
    ) -> Result<()> {
        while let Some(done) = tasks.next().await {
            let bytes = done.map_err(|error| err!(LogicalError, "Formatting rows failed: {error}"))??;
            self.encoder.formatted(bytes, &mut self.pending)?;
            self.flush(recorder.as_mut()).await?;
        }
        Ok(())
    }

    fn open(&mut self, header: &Header) -> Result<()> {
        self.has_started = true;
        self.encoder.header(header, &mut self.pending)
    }

    fn encode(&mut self, output: Output) -> Result<()> {
        if let Output::Rows(batch) = &output {
            self.process.add_result(batch.num_rows(), batch_bytes(batch));
        }
        self.encoder.output(output, &mut self.pending)
    }

    /// Waits while the client is behind. Safe to cancel: unsent bytes stay pending.
    async fn flush(&mut self, recorder: Option<&mut Recorder>) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let mut place = std::pin::pin!(self.chunks.reserve());
        let place = match tokio::time::timeout(SLOW_CLIENT_TIMEOUT, &mut place).await {
            Ok(place) => place,
            Err(_) => {
                recorder.into_iter().for_each(Recorder::release_waiters);
                place.await
            }
        };
        let place = place.map_err(|_| err!(QueryWasCancelled, "Query was cancelled"))?;
        place.send(Chunk::Part(std::mem::take(&mut self.pending).into()));
        Ok(())
    }

    pub fn finish(&mut self) -> Result<()> {
        self.encoder.finish(&self.process, &mut self.pending)
    }

    pub async fn close(mut self, outcome: Result<()>) {
        let chunk = match outcome {
            Ok(()) => Chunk::End(self.pending.into()),
            Err(error) => {
                self.encoder.fail(&error, &mut self.pending);
                Chunk::Failed(error, self.pending.into())
            }
        };
        // Nobody is left to tell if the client has gone.
        let _ = self.chunks.send(chunk).await;
    }
}
