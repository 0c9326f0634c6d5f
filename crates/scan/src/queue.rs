//! Hands a scan's row ranges to whichever partition is free, and fetches ahead of them.
//!
//! Fetches run as separate tasks, so the store's latency overlaps with decoding. The prefetch window starts small, so
//! that a query which stops early fetches little, and grows with the bytes consumed.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_context::Batches;
use hothouse_core::memory::{Reservation, Usage};
use hothouse_core::{Result, err};
use hothouse_storage::SparseBytes;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::decode::RangeReader;
use crate::range::RowRange;
use crate::scan::ScanState;

const FIRST_WINDOW_BYTES: u64 = 16 << 20;
const MAX_WINDOW_BYTES: u64 = 128 << 20;
/// The window is at most the query's memory allowance divided by this.
const WINDOW_DIVISOR: u64 = 16;
const WINDOW_RANGES: usize = 32;

#[derive(Clone)]
pub struct Queue(Arc<Mutex<State>>);

struct State {
    scan: Arc<ScanState>,
    ranges: Arc<[RowRange]>,
    started: usize,
    ahead: VecDeque<PendingRange>,
    taken_bytes: u64,
    max_window_bytes: u64,
}

/// A range whose bytes are being fetched.
pub struct PendingRange {
    /// The index among the scan's files.
    pub file: usize,
    reader: RangeReader,
    fetch: Option<AbortOnDropHandle<Result<SparseBytes>>>,
    byte_ranges: Vec<Range<u64>>,
    bytes: u64,
    _reservation: Reservation,
}

impl Queue {
    pub(crate) fn new(scan: Arc<ScanState>, ranges: Arc<[RowRange]>, max_window_bytes: u64) -> Self {
        let max_window_bytes = max_window_bytes.min(MAX_WINDOW_BYTES);
        Self(Arc::new(Mutex::new(State {
            scan,
            ranges,
            started: 0,
            ahead: VecDeque::new(),
            taken_bytes: 0,
            max_window_bytes,
        })))
    }

    pub fn batches(self) -> Batches {
        let max_rows = self.0.lock().scan.context.settings.max_block_size.get() as usize;
        let batches = stream::try_unfold((self, None::<PendingRange>), |(queue, mut work)| async move {
            loop {
                if let Some(batch) = work.as_mut().map(PendingRange::next_batch).transpose()?.flatten() {
                    return Result::<_>::Ok(Some((batch, (queue, work))));
                }
                drop(work.take());
                work = queue.take().await?;
                if work.is_none() {
                    return Ok(None);
                }
            }
        });
        batches.map_ok(move |batch| stream::iter(blocks(batch, max_rows)).map(Ok)).try_flatten().boxed()
    }

    /// Fetches everything and decodes nothing.
    pub async fn drain(self) -> Result<()> {
        while self.take().await?.is_some() {
            self.0.lock().scan.context.check_cancelled()?;
        }
        Ok(())
    }

    /// The next range, once its bytes are there. Its rows are not reported as read.
    pub async fn take(&self) -> Result<Option<PendingRange>> {
        let Some(mut work) = self.0.lock().advance()? else { return Ok(None) };
        if let Some(fetch) = work.fetch.take() {
            let bytes =
                fetch.await.map_err(|error| err!(Aborted, "A read from the store stopped: {error}"))?;
            work.reader.start(bytes?, &work.byte_ranges).await?;
        }
        Ok(Some(work))
    }
}

impl PendingRange {
    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.reader.next_batch()
    }
}

impl State {
    fn advance(&mut self) -> Result<Option<PendingRange>> {
        if self.ahead.is_empty() {
            self.start_next()?;
        }
        let work = self.ahead.pop_front();
        let window = (FIRST_WINDOW_BYTES + self.taken_bytes)
            .min(self.max_window_bytes)
            .min(self.scan.context.memory.allowance() / WINDOW_DIVISOR);
        self.taken_bytes += work.as_ref().map_or(0, |work| work.bytes);
        // Ranges that need no fetch pin cached columns, so few of them are queued.
        let can_fetch_more = |ahead: &VecDeque<PendingRange>| {
            ahead.len() < WINDOW_RANGES
                && ahead.iter().map(|work| work.bytes).sum::<u64>() < window
                && ahead.iter().filter(|work| work.fetch.is_none()).count() < 2
        };
        // An error is ignored here: the range is started again when its turn comes.
        while can_fetch_more(&self.ahead) && self.start_next().unwrap_or(false) {}
        Ok(work)
    }

    /// Returns false when no range is left.
    fn start_next(&mut self) -> Result<bool> {
        let Some(range) = self.ranges.get(self.started) else { return Ok(false) };
        let reader = RangeReader::new(self.scan.clone(), range.clone())?;
        let (ranges, object) = (reader.byte_ranges()?, range.file.object.clone());
        let lengths = ranges.iter().map(|range| range.end.saturating_sub(range.start));
        let bytes = lengths.fold(0, u64::saturating_add).min(object.size());
        let _reservation = self.scan.context.memory.hold(Usage::Borrowed, bytes)?;
        let io = self.scan.context.engine.storage.io();
        let byte_ranges = ranges.clone();
        let fetch = (!ranges.is_empty())
            .then(|| AbortOnDropHandle::new(io.spawn(async move { object.fetch(ranges).await })));
        self.ahead.push_back(PendingRange {
            file: range.file.position,
            reader,
            fetch,
            byte_ranges,
            bytes,
            _reservation,
        });
        self.started += 1;
        Ok(true)
    }
}

fn blocks(batch: RecordBatch, max_rows: usize) -> impl Iterator<Item = RecordBatch> {
    let rows = batch.num_rows();
    let block = move |start| {
        if rows <= max_rows { batch.clone() } else { batch.slice(start, max_rows.min(rows - start)) }
    };
    (0..rows).step_by(max_rows).map(block)
}
