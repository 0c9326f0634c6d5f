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
use hothouse_core::scheduling::yield_if_due;
use hothouse_core::{Event, Result, err};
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
    /// Of the columns to filter by, before `reader` starts.
    first: Option<RangeReader>,
    fetch: Fetch,
}

struct Fetch {
    task: Option<AbortOnDropHandle<Result<SparseBytes>>>,
    fetched: Option<SparseBytes>,
    ranges: Vec<Range<u64>>,
    bytes: u64,
    _reservation: Reservation,
}

impl Fetch {
    fn start(reader: &RangeReader) -> Result<Self> {
        let (ranges, object, context) =
            (reader.byte_ranges()?, reader.range.file.object.clone(), &reader.scan.context);
        let lengths = ranges.iter().map(|range| range.end.saturating_sub(range.start));
        let bytes = lengths.fold(0, u64::saturating_add).min(object.size());
        let (_reservation, wanted) = (context.memory.hold(Usage::Borrowed, bytes)?, ranges.clone());
        let spawn = || context.engine.storage.io().spawn(async move { object.fetch(wanted).await });
        let task = (!ranges.is_empty()).then(spawn).map(AbortOnDropHandle::new);
        Ok(Self { task, fetched: None, ranges, bytes, _reservation })
    }

    /// Starts `reader` on these bytes, or on those of a new fetch if it needs others.
    async fn supply(&mut self, reader: &mut RangeReader) -> Result<()> {
        let wanted = reader.byte_ranges()?;
        if wanted.is_empty() {
            return Ok(());
        }
        let is_had = |range: &Range<u64>| {
            self.ranges.iter().any(|own| own.start <= range.start && range.end <= own.end)
        };
        if wanted != self.ranges && !wanted.iter().all(is_had) {
            *self = Self::start(reader)?;
        }
        if let Some(task) = self.task.take() {
            let bytes =
                task.await.map_err(|error| err!(Aborted, "A read from the store stopped: {error}"))?;
            self.fetched = Some(bytes?);
        }
        let bytes = self.fetched.clone().ok_or_else(|| err!(LogicalError, "Nothing was fetched"))?;
        reader.start(bytes, &wanted).await
    }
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
        loop {
            let Some(mut work) = self.0.lock().advance()? else { return Ok(None) };
            let scan = work.reader.scan.clone();
            if let (Some(mut first), Some(prewhere)) = (work.first.take(), &scan.reading.prewhere)
                && prewhere.pays()
            {
                work.fetch.supply(&mut first).await?;
                let spans = prewhere.narrow(first)?;
                if spans.is_empty() {
                    scan.context.events.increment(Event::ParquetReadRowGroups);
                    yield_if_due().await;
                    continue;
                }
                work.reader = RangeReader::new(scan, RowRange { spans, ..work.reader.range }, None)?;
            }
            work.fetch.supply(&mut work.reader).await?;
            return Ok(Some(work));
        }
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
        self.taken_bytes += work.as_ref().map_or(0, |work| work.fetch.bytes);
        // Ranges that need no fetch pin cached columns, so few of them are queued.
        let can_fetch_more = |ahead: &VecDeque<PendingRange>| {
            ahead.len() < WINDOW_RANGES
                && ahead.iter().map(|work| work.fetch.bytes).sum::<u64>() < window
                && ahead.iter().filter(|work| work.fetch.task.is_none()).count() < 2
        };
        // An error is ignored here: the range is started again when its turn comes.
        while can_fetch_more(&self.ahead) && self.start_next().unwrap_or(false) {}
        Ok(work)
    }

    /// Returns false when no range is left.
    fn start_next(&mut self) -> Result<bool> {
        let Some(range) = self.ranges.get(self.started) else { return Ok(false) };
        let read = |columns| RangeReader::new(self.scan.clone(), range.clone(), columns);
        let reader = read(None)?;
        let prewhere = self.scan.reading.prewhere.as_ref().filter(|prewhere| {
            let spares = reader.decoded().any(|(column, _)| !prewhere.columns.contains(&column));
            spares && range.search.is_none() && prewhere.pays()
        });
        let first = prewhere.map(|prewhere| read(Some(&prewhere.columns))).transpose()?;
        let is_rare = prewhere.is_some_and(|prewhere| prewhere.is_rare());
        let fetch = Fetch::start(first.as_ref().filter(|_| is_rare).unwrap_or(&reader))?;
        self.ahead.push_back(PendingRange { file: range.file.position, reader, first, fetch });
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
