//! `system.query_log` and `system.part_log`: records in memory, and if the config says so, a table that they are written to.
//!
//! A statement only adds to a queue. Readers see the table and the records that are not in it yet, each once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arrow::array::RecordBatch;
use crossbeam::queue::ArrayQueue;
use hothouse_catalog::{DatabaseCatalog, LogTable};
use hothouse_core::{Header, Result, TimeZone, Value, column};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{CreateTable, parse_expression};
use hothouse_tables::definition::declarations;
use hothouse_tables::merge_tree::Snapshot;
use parking_lot::Mutex;

use crate::config::LogConfig;

const QUEUE_LENGTH: usize = 256;
const MAX_TEXT_BYTES: usize = 64 << 20;

pub trait Record: Send + Sync + 'static {
    /// As in CREATE TABLE.
    const COLUMNS: &str;
    /// Columns that are computed from the others, each with its expression.
    const COMPUTED: &[(&str, &str)] = &[];

    fn rows(&self, server: &Origin) -> Vec<Vec<Value>>;

    /// Its rows and its bytes of text.
    fn weight(&self) -> (u64, usize);
}

/// The server that made a record.
pub struct Origin<'a> {
    pub host_name: &'a str,
    pub time_zone: TimeZone,
}

pub struct SystemLog<R> {
    pub header: Header,
    queue: ArrayQueue<R>,
    memory: Mutex<Memory<R>>,
    config: LogConfig,
    table: Option<LogTable>,
    writing: tokio::sync::Mutex<()>,
    has_lost_rows: AtomicBool,
}

struct Memory<R> {
    /// Oldest first.
    records: VecDeque<Arc<R>>,
    weight: (u64, usize),
    /// Records whose write has begun, with the token under which it is repeated until it succeeds.
    in_flight: Option<(String, Vec<Arc<R>>)>,
}

impl<R: Record> SystemLog<R> {
    pub fn new(config: &LogConfig, catalog: &Arc<DatabaseCatalog>) -> Result<Self> {
        let header: Header = R::COLUMNS.parse()?;
        let open = |create: CreateTable| {
            LogTable::new(catalog, CreateTable { columns: declarations(&header), ..create })
        };
        Ok(Self {
            table: config.table.clone().map(open).transpose()?,
            header,
            queue: ArrayQueue::new(QUEUE_LENGTH),
            memory: Mutex::new(Memory { records: VecDeque::new(), weight: (0, 0), in_flight: None }),
            config: config.clone(),
            writing: tokio::sync::Mutex::default(),
            has_lost_rows: AtomicBool::new(false),
        })
    }

    /// Takes a lock only when the queue is full.
    pub fn add(&self, mut record: R) {
        while let Err(refused) = self.queue.push(record) {
            drop(self.gathered());
            record = refused;
        }
    }

    /// Empties the queue. Past the limit, the oldest records go.
    fn gathered(&self) -> parking_lot::MutexGuard<'_, Memory<R>> {
        let mut memory = self.memory.lock();
        for record in std::iter::from_fn(|| self.queue.pop()).take(QUEUE_LENGTH) {
            memory.weight = (memory.weight.0 + record.weight().0, memory.weight.1 + record.weight().1);
            memory.records.push_back(Arc::new(record));
        }
        while (memory.weight.0 > self.config.max_size_rows || memory.weight.1 > MAX_TEXT_BYTES)
            && let Some(oldest) = memory.records.pop_front()
        {
            memory.weight = (memory.weight.0 - oldest.weight().0, memory.weight.1 - oldest.weight().1);
            self.has_lost_rows.store(self.table.is_some(), Relaxed);
        }
        memory
    }

    /// The table, if it has been written, and the records that it lacks.
    pub async fn contents(&self, max_age: Duration) -> Result<(Option<Snapshot>, Vec<Arc<R>>)> {
        if let Some(table) = &self.table {
            table.refresh(max_age).await?;
        }
        let memory = self.gathered();
        let stored = self.table.as_ref().map(LogTable::current).transpose()?.flatten();
        let unstored = memory
            .in_flight
            .iter()
            .filter(|(token, _)| stored.as_ref().is_none_or(|own| !LogTable::has(own, token)));
        let records = unstored.flat_map(|(_, records)| records).chain(&memory.records).cloned().collect();
        Ok((stored, records))
    }

    pub async fn batch(&self, context: &QueryContext, records: &[Arc<R>]) -> Result<RecordBatch> {
        let server = Origin { host_name: &context.engine.host_name, time_zone: context.engine.time_zone };
        let rows: Vec<_> = records.iter().flat_map(|record| record.rows(&server)).collect();
        let batch = column::batch_from_rows(&self.header, &rows)?;
        let mut columns = batch.columns().to_vec();
        for (name, expr) in R::COMPUTED {
            let values = bind_expression(context, &self.header, &parse_expression(expr)?, None)
                .await?
                .evaluate(&batch)?;
            self.header.position(name).into_iter().for_each(|position| columns[position] = values.clone());
        }
        self.header.batch(columns, rows.len())
    }

    /// Writes all records so far. Without any, it makes no request.
    pub async fn flush(&self) -> Result<()> {
        let Some(table) = &self.table else { return Ok(()) };
        let _turn = self.writing.lock().await;
        if self.has_lost_rows.swap(false, Relaxed) {
            tracing::warn!("A system log has lost rows: more than its max_size_rows waited to be written");
        }
        loop {
            let (is_retry, (token, records)) = {
                let mut memory = self.gathered();
                let is_retry = memory.in_flight.is_some();
                if !is_retry && memory.records.is_empty() {
                    return Ok(());
                } else if !is_retry {
                    memory.in_flight =
                        Some((uuid::Uuid::new_v4().to_string(), memory.records.drain(..).collect()));
                    memory.weight = (0, 0);
                }
                (is_retry, memory.in_flight.clone().unwrap_or_default())
            };
            let context = table.context()?;
            context
                .memory
                .track(async { table.append(&context, self.batch(&context, &records).await?, &token).await })
                .await?;
            self.memory.lock().in_flight = None;
            if !is_retry {
                return Ok(());
            }
        }
    }

    /// Flushes at each interval, and sooner if the records come to half of their limit.
    pub async fn keep_flushing(&self) {
        const TICK: Duration = Duration::from_millis(100);
        let mut has_failed = false;
        while self.table.is_some() {
            let due = tokio::time::Instant::now() + self.config.flush_interval.max(TICK);
            while tokio::time::Instant::now() < due
                && (has_failed || self.memory.lock().weight.0 < self.config.max_size_rows / 2)
            {
                tokio::time::sleep(TICK).await;
            }
            let outcome = self.flush().await;
            if let (Err(error), false) = (&outcome, has_failed) {
                tracing::warn!("Cannot write a system log, and will keep trying: {}", error.message());
            }
            has_failed = outcome.is_err();
            tokio::time::sleep(TICK).await;
        }
    }
}
