//! Connects DataFusion's memory pool to the query's memory tracker, and provides spill files.
//!
//! Operators spill well before the limit, because growing a hash table or sorting the rows to spill briefly doubles
//! their memory.

use std::any::Any;
use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use datafusion::common::runtime::{JoinSetTracer, set_join_set_tracer};
use datafusion::error::{DataFusionError, Result as PlanResult};
use datafusion::execution::disk_manager::{DiskManager, DiskManagerMode};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::spill_file::{SpillFile, SpillWriter, TempFileFactory};
use futures::Stream;
use futures::future::BoxFuture;
use hothouse_core::memory::{self, MemoryTracker, Usage, readable_size};
use hothouse_core::{Event, Events, Result, err};

use crate::ExecutionContext;

/// The fraction of a query's memory allowance above which its operators spill.
const SPILL_SHARE: f64 = 0.5;
const SPILL_BUFFER_BYTES: usize = 64 << 10;

/// The environment for one query's plans.
pub fn runtime(context: &ExecutionContext) -> Result<Arc<RuntimeEnv>> {
    /// Built once: its caches and object stores are unused, and slow to build.
    static BASE: LazyLock<RuntimeEnv> = LazyLock::new(|| {
        // It fails only if a tracer is set already.
        let _ = set_join_set_tracer(&InheritTracker);
        RuntimeEnv::default()
    });
    let files = SpillFolder::of(context);
    let disk = DiskManager::builder().with_mode(DiskManagerMode::Custom(Arc::new(files))).build()?;
    let pool = Pool { memory: context.memory.clone(), spillers: 0.into() };
    Ok(Arc::new(RuntimeEnv { memory_pool: Arc::new(pool), disk_manager: Arc::new(disk), ..BASE.clone() }))
}

/// The memory that each sort reserves for merging its spills. It scales with the limit, since a fixed amount would fail
/// even a tiny sort under a low limit.
pub fn merge_reserve(context: &ExecutionContext) -> usize {
    const MAX: u64 = 10 << 20;
    (context.memory.allowance() / 16 / context.settings.threads() as u64).min(MAX) as usize
}

/// Charges the tasks that DataFusion spawns to the current query.
struct InheritTracker;

type Erased = Box<dyn Any + Send>;

impl JoinSetTracer for InheritTracker {
    fn trace_future(&self, work: BoxFuture<'static, Erased>) -> BoxFuture<'static, Erased> {
        Box::pin(memory::inherit(work).into_task())
    }

    fn trace_block(&self, work: Box<dyn FnOnce() -> Erased + Send>) -> Box<dyn FnOnce() -> Erased + Send> {
        Box::new(memory::inherit_blocking(work))
    }
}

fn usage(reservation: &MemoryReservation) -> Usage {
    if reservation.consumer().can_spill() { Usage::Spillable } else { Usage::Held }
}

#[derive(Debug)]
struct Pool {
    memory: Arc<MemoryTracker>,
    /// The number of registered operators that can spill.
    spillers: AtomicU64,
}

impl Pool {
    fn check_spill_threshold(&self, reservation: &MemoryReservation, bytes: u64) -> PlanResult<()> {
        let allowance = self.memory.allowance();
        let threshold = (allowance as f64 * SPILL_SHARE) as u64;
        let would_use = self.memory.used().saturating_add(self.memory.growth_if_held(bytes));
        // Spilling a small operator frees little. One that holds half its share may double next, so it spills.
        let share = threshold / self.spillers.load(Relaxed).max(1);
        let holds_its_share = reservation.size() as u64 > share / 2;
        if would_use > threshold && holds_its_share {
            let (would_use, allowance) = (readable_size(would_use), readable_size(allowance));
            let message = format!("would use {would_use} of {allowance}, which leaves too little to spill");
            return Err(DataFusionError::ResourcesExhausted(message));
        }
        Ok(())
    }
}

impl MemoryPool for Pool {
    fn name(&self) -> &str {
        "hothouse"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        if consumer.can_spill() {
            self.spillers.fetch_add(1, Relaxed);
            self.memory.expect_spilling();
        }
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.spillers.fetch_sub(consumer.can_spill().into(), Relaxed);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.memory.grow(usage(reservation), bytes as u64);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.memory.shrink(usage(reservation), bytes as u64);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> PlanResult<()> {
        let bytes = bytes as u64;
        if reservation.consumer().can_spill() {
            self.check_spill_threshold(reservation, bytes)?;
        }
        // Operators spill only on this kind of error.
        self.memory
            .try_grow(usage(reservation), bytes)
            .map_err(|error| DataFusionError::ResourcesExhausted(error.message().into()))
    }

    fn reserved(&self) -> usize {
        self.memory.used() as usize
    }
}

impl fmt::Display for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

struct SpillFolder {
    path: PathBuf,
    events: Events,
}

impl TempFileFactory for SpillFolder {
    fn create_temp_file(&self, _purpose: &str) -> PlanResult<Arc<dyn SpillFile>> {
        Ok(Arc::new(Spill(Arc::new(self.create_file()?))))
    }
}

impl SpillFolder {
    fn of(context: &ExecutionContext) -> Self {
        Self { path: context.engine.storage.tmp_path(), events: context.events.clone() }
    }

    fn create_file(&self) -> Result<File> {
        let file = std::fs::create_dir_all(&self.path).and_then(|()| tempfile::tempfile_in(&self.path));
        self.events.increment(Event::ExternalProcessingFilesTotal);
        file.map_err(|error| err!(CannotOpenFile, "Cannot spill to {}: {error}", self.path.display()))
    }
}

/// A temporary file for an operator of our own.
pub fn spill_file(context: &ExecutionContext) -> Result<File> {
    SpillFolder::of(context).create_file()
}

/// An unnamed temporary file, so that not even a crash leaves it behind.
struct Spill(Arc<File>);

impl SpillFile for Spill {
    fn size(&self) -> Option<u64> {
        self.0.metadata().ok().map(|file| file.len())
    }

    fn read_stream(&self) -> PlanResult<Pin<Box<dyn Stream<Item = PlanResult<Bytes>> + Send>>> {
        let (file, mut offset) = (self.0.clone(), 0);
        // What was just written is mostly still in the kernel's cache, so this seldom blocks for long.
        let mut next_chunk = move || -> PlanResult<Option<Bytes>> {
            let mut chunk = vec![0; SPILL_BUFFER_BYTES];
            let length = file.read_at(&mut chunk, offset)?;
            offset += length as u64;
            Ok((length > 0).then(|| Bytes::from(chunk).slice(..length)))
        };
        Ok(Box::pin(futures::stream::iter(std::iter::from_fn(move || next_chunk().transpose()))))
    }

    fn open_writer(&self) -> PlanResult<Box<dyn SpillWriter>> {
        Ok(Box::new(Writer(BufWriter::with_capacity(SPILL_BUFFER_BYTES, self.0.clone()))))
    }
}

struct Writer(BufWriter<Arc<File>>);

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl SpillWriter for Writer {
    fn finish(&mut self) -> PlanResult<()> {
        Ok(self.flush()?)
    }
}
