//! Copying a result into the cache as it passes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrow::array::{Array, RecordBatch};
use arrow::compute::concat;
use hothouse_core::sharing::{detach_batch, reserve_unshared};
use hothouse_core::{Dependencies, Event, Header, Result};

use crate::block::Block;
use crate::single_flight::{Leader, Outcome};
use crate::store::Usage;
use crate::{Entry, Mode, QueryCache, Reason, Request};

/// What an entry may weigh under `query_results_cache_max_age`, if the server's limit is lower.
const MAX_AGE_ENTRY_BYTES: u64 = 16 << 20;
/// Pending rows become a block once they reach this size, so that the entry's size limit is checked early.
const MAX_PENDING_BYTES: u64 = 32 << 20;
const MAX_TTL: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The right to store the result of a query that missed. Dropping it passes that on to a waiting query.
#[derive(Debug)]
pub struct Claim {
    cache: Arc<QueryCache>,
    pub request: Request,
    /// Whether to replace the slot's entry even if it has not expired.
    replaces: bool,
    leader: Option<Leader>,
}

impl Claim {
    pub(crate) fn new(
        cache: &Arc<QueryCache>,
        request: Request,
        replaces: bool,
        leader: Option<Leader>,
    ) -> Self {
        Self { cache: cache.clone(), request, replaces, leader }
    }

    pub fn can_store(&self) -> bool {
        self.cache.can_store()
    }

    /// Tells the queries that wait for this one to run by themselves.
    pub fn release_waiters(&mut self) {
        if let Some(leader) = self.leader.take() {
            leader.end(Outcome::Released);
        }
    }

    /// `query` is the text to show for the entry.
    pub fn into_writer(
        mut self,
        header: Header,
        read: Dependencies,
        shared: bool,
        query: String,
    ) -> Result<Writer, Reason> {
        let Request { key, mode, owner, settings, query_id, started_at, .. } = self.request.clone();
        if !settings.enable_writes_to_query_cache {
            return Err(Reason::WritesOff);
        }
        if settings.query_cache_min_query_runs > 0
            && self.cache.count_run(key) < settings.query_cache_min_query_runs
        {
            self.release_waiters();
            return Err(Reason::TooFewRuns);
        }
        let limits = self.cache.limits();
        let max_bytes =
            limits.max_entry_size_in_bytes.max(if mode == Mode::Ttl { 0 } else { MAX_AGE_ENTRY_BYTES });
        let entry = Entry {
            key,
            owner,
            is_shared: shared,
            is_compressed: settings.query_cache_compress_entries,
            query,
            query_id,
            tag: settings.query_cache_tag.clone(),
            started_at,
            expires_at: (mode == Mode::Ttl).then(|| started_at + settings.query_cache_ttl.min(MAX_TTL)),
            dependencies: read,
            header,
            totals: None,
            extremes: None,
            rows_before_limit: None,
            bytes: 0,
            json_settings: crate::key::json_settings(&settings),
            blocks: Vec::new(),
        };
        Ok(Writer {
            max_bytes: max_bytes.min(limits.max_size_in_bytes).min(self.quota().bytes),
            rows_left: limits.max_entry_size_in_rows,
            claim: self,
            entry: Some(entry),
            pending: Pending::default(),
        })
    }

    fn quota(&self) -> Usage {
        let settings = &self.request.settings;
        let limit = |setting| if setting == 0 { u64::MAX } else { setting };
        Usage {
            bytes: limit(settings.query_cache_max_size_in_bytes),
            entries: limit(settings.query_cache_max_entries),
        }
    }
}

/// Takes the parts of a result in order. It lets go of them as soon as the whole cannot fit.
#[derive(Debug)]
pub struct Writer {
    claim: Claim,
    /// `None` once the result has proved too large.
    entry: Option<Entry>,
    pending: Pending,
    max_bytes: u64,
    rows_left: u64,
}

/// Rows that do not yet fill a block.
#[derive(Debug, Default)]
struct Pending {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: u64,
}

impl Writer {
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.entry.as_ref()?.expires_at
    }

    pub fn rows(&mut self, batch: &RecordBatch) -> Result<()> {
        let settings = self.claim.request.settings.clone();
        let block_rows = usize::try_from(settings.max_block_size.get()).unwrap_or(usize::MAX);
        self.count_rows(batch);
        let mut start = 0;
        while start < batch.num_rows() && self.entry.is_some() {
            let max_rows = if settings.query_cache_squash_partial_results {
                block_rows - self.pending.rows
            } else {
                usize::MAX
            };
            let piece = batch.slice(start, max_rows.min(batch.num_rows() - start));
            start += piece.num_rows();
            self.pending.rows += piece.num_rows();
            if self.pending.rows == block_rows || !settings.query_cache_squash_partial_results {
                self.pending.batches.push(piece);
                self.seal()?;
                continue;
            }
            let (piece, bytes) = self.copy(&piece)?;
            self.pending.batches.push(piece);
            self.pending.bytes += bytes;
            let max_pending_bytes =
                if settings.query_cache_compress_entries { MAX_PENDING_BYTES } else { self.max_bytes };
            if self.pending.bytes > max_pending_bytes {
                self.seal()?;
            }
        }
        Ok(())
    }

    pub fn totals(&mut self, batch: &RecordBatch) -> Result<()> {
        self.keep_apart(batch, |entry| &mut entry.totals)
    }

    pub fn extremes(&mut self, batch: &RecordBatch) -> Result<()> {
        self.keep_apart(batch, |entry| &mut entry.extremes)
    }

    pub fn rows_before_limit(&mut self, rows: u64) {
        self.entry.iter_mut().for_each(|entry| entry.rows_before_limit = Some(rows));
    }

    /// Called when the leader's client is slow to read, so that the waiting queries run by themselves.
    pub fn release_waiters(&mut self) {
        self.claim.release_waiters();
    }

    /// Stores the result of a query that succeeded, or says why not.
    pub fn finish(mut self) -> Result<Option<Reason>> {
        self.seal()?;
        let Some(mut entry) = self.entry.take() else { return Ok(Some(Reason::TooLarge)) };
        entry.bytes +=
            (entry.query.len() + entry.query_id.len() + entry.blocks.len() * size_of::<Block>()) as u64;
        let entry = Arc::new(entry);
        let refusal = self.store(&entry).err();
        if let Some(leader) = self.claim.leader.take() {
            leader.end(Outcome::Finished(entry));
        }
        Ok(refusal)
    }

    fn store(&self, entry: &Arc<Entry>) -> Result<(), Reason> {
        let Claim { cache, request, replaces, .. } = &self.claim;
        let now = cache.clock.now();
        if entry.age(now) < request.settings.query_cache_min_query_duration.duration() {
            return Err(Reason::TooQuick);
        }
        let mut store = cache.store.lock();
        let stays = |old: &Arc<Entry>| old.started_at > entry.started_at || !(*replaces || old.is_stale(now));
        if !store.get(&entry.slot()).is_some_and(stays) {
            let evicted = store.insert(entry.clone(), self.claim.quota(), now)?;
            request.events.add(Event::QueryCacheEvictions, evicted as u64);
        }
        Ok(())
    }

    fn keep_apart(
        &mut self,
        batch: &RecordBatch,
        field: fn(&mut Entry) -> &mut Option<RecordBatch>,
    ) -> Result<()> {
        self.count_rows(batch);
        let (copy, bytes) = self.copy(batch)?;
        if let Some(entry) = &mut self.entry {
            *field(entry) = Some(copy);
        }
        self.count_bytes(bytes);
        Ok(())
    }

    fn copy(&self, batch: &RecordBatch) -> Result<(RecordBatch, u64)> {
        let copy = detach_batch(batch)?;
        let bytes = copy.columns().iter().map(|column| column.get_buffer_memory_size() as u64).sum();
        Ok((copy, bytes))
    }

    fn seal(&mut self) -> Result<()> {
        let Pending { batches, rows, .. } = std::mem::take(&mut self.pending);
        let Some(entry) = self.entry.as_mut().filter(|_| rows > 0) else { return Ok(()) };
        let join =
            |index| concat(&batches.iter().map(|batch| batch.column(index).as_ref()).collect::<Vec<_>>());
        let columns = (0..entry.header.len()).map(join).collect::<Result<_, _>>()?;
        let block = Block::new(&entry.header.batch(columns, rows)?, entry.is_compressed)?;
        let events = &self.claim.request.events;
        events.add(Event::QueryCacheWrittenRows, rows as u64);
        events.add(Event::QueryCacheWrittenBytes, block.plain_bytes);
        let bytes = block.stored_bytes;
        entry.blocks.push(block);
        self.count_bytes(bytes);
        Ok(())
    }

    fn count_rows(&mut self, batch: &RecordBatch) {
        match self.rows_left.checked_sub(batch.num_rows() as u64) {
            Some(left) if self.entry.is_some() && reserve_unshared(batch.columns()).is_ok() => {
                self.rows_left = left
            }
            _ => self.give_up(),
        }
    }

    fn count_bytes(&mut self, bytes: u64) {
        if let Some(entry) = &mut self.entry {
            entry.bytes += bytes;
            if entry.bytes > self.max_bytes {
                self.give_up();
            }
        }
    }

    fn give_up(&mut self) {
        (self.entry, self.pending) = (None, Pending::default());
        self.claim.release_waiters();
    }
}
