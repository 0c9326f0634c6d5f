//! The most recent statements, in memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use hothouse_core::Error;
use parking_lot::Mutex;

use crate::process::Process;

const QUEUE_LENGTH: usize = 256;
const MAX_TEXT_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub struct Record {
    pub process: Arc<Process>,
    pub duration: Duration,
    pub peak_memory: u64,
    pub error: Option<Error>,
    /// Whether it got as far as a plan or a cache hit.
    pub has_started: bool,
}

/// Statements add to a queue without a lock, which is moved into the history when it is full or read.
#[derive(Debug)]
pub struct QueryLog {
    queue: ArrayQueue<Record>,
    history: Mutex<History>,
    max_rows: u64,
}

#[derive(Debug, Default)]
struct History {
    records: VecDeque<Arc<Record>>,
    rows: u64,
    text_bytes: usize,
}

impl QueryLog {
    pub fn new(max_rows: u64) -> Self {
        Self { queue: ArrayQueue::new(QUEUE_LENGTH), history: Mutex::default(), max_rows }
    }

    pub fn add(&self, mut record: Record) {
        while let Err(refused) = self.queue.push(record) {
            self.flush();
            record = refused;
        }
    }

    /// Oldest first.
    pub fn records(&self) -> Vec<Arc<Record>> {
        self.flush();
        self.history.lock().records.iter().cloned().collect()
    }

    pub fn flush(&self) {
        let mut history = self.history.lock();
        for record in std::iter::from_fn(|| self.queue.pop()).take(QUEUE_LENGTH) {
            history.rows += record.rows();
            history.text_bytes += record.text_bytes();
            history.records.push_back(Arc::new(record));
        }
        while (history.rows > self.max_rows || history.text_bytes > MAX_TEXT_BYTES)
            && let Some(oldest) = history.records.pop_front()
        {
            history.rows -= oldest.rows();
            history.text_bytes -= oldest.text_bytes();
        }
    }
}

impl Record {
    /// One for its start, and one for its end.
    fn rows(&self) -> u64 {
        1 + u64::from(self.has_started)
    }

    fn text_bytes(&self) -> usize {
        let Process { text, query_id, settings, client, .. } = &*self.process;
        let error = self.error.as_ref().map_or("", Error::message);
        [text, query_id, &settings.log_comment, &client.name, error].iter().map(|text| text.len()).sum()
    }
}
