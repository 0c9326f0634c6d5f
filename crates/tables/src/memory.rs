//! Tables without parts. Only a Memory table has rows, which this server alone sees and a restart loses.

use std::any::Any;
use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, stream};
use hothouse_context::{batch_bytes, stream_source};
use hothouse_core::memory::{self, Reservation, Usage};
use hothouse_core::sharing::detach_batch;
use hothouse_core::{Result, TableVersion, bail};
use hothouse_planner::{QueryContext, ScanRequest, Statistics, Table, TableColumn};
use hothouse_storage::table::Schema;
use parking_lot::Mutex;

use crate::shaper::RowShaper;
use crate::spec::retention::Retention;
use crate::spec::{SpecCache, TableSpec};

/// Fewer rows are not worth another thread, and one thread keeps them in order.
const ROWS_PER_PARTITION: usize = 200_000;

#[derive(Debug, Default)]
pub struct InlineTable {
    spec: SpecCache,
    rows: Mutex<Option<MemoryRows>>,
    /// Held across a change that reads the rows.
    changing: tokio::sync::Mutex<()>,
}

/// One snapshot of a Memory table.
#[derive(Clone, Debug)]
pub struct MemoryRows {
    pub spec: Arc<TableSpec>,
    pub blocks: Arc<Vec<Block>>,
    id: u128,
    changes: u64,
}

/// A batch, counted against the server's memory for as long as it is kept.
#[derive(Clone, Debug)]
pub struct Block {
    pub batch: RecordBatch,
    _memory: Arc<Reservation>,
}

impl Block {
    pub fn new(context: &QueryContext, batch: RecordBatch) -> Result<Self> {
        let held = context.engine.table_memory.hold(Usage::Held, batch_bytes(&batch) as u64)?;
        let batch = memory::charge_to_server(|| detach_batch(&batch))?;
        Ok(Self { batch, _memory: Arc::new(held) })
    }
}

impl Retention {
    /// Only the first `old` blocks may go.
    fn drop_oldest(&self, blocks: &mut Vec<Block>, old: usize) {
        let size = |block: &Block| [block.batch.num_rows() as u64, batch_bytes(&block.batch) as u64];
        let mut total = [0, 1].map(|unit| blocks.iter().map(|block| size(block)[unit]).sum::<u64>());
        let goes = |block: &&Block| {
            let is_over = (0..2).any(|unit| self.max[unit] > 0 && total[unit] > self.max[unit]);
            total = [0, 1].map(|unit| total[unit] - size(block)[unit]);
            is_over && (0..2).all(|unit| total[unit] >= self.min[unit])
        };
        let count = blocks[..old].iter().take_while(goes).count();
        blocks.drain(..count);
    }
}

impl InlineTable {
    pub fn spec(&self, schema: &Arc<Schema>) -> Result<Arc<TableSpec>> {
        self.spec.get(schema)
    }

    pub fn content_version(&self, spec: &TableSpec) -> Option<u64> {
        let changes = self.rows.lock().as_ref().map_or(0, |rows| rows.changes);
        // Anyone may change the files of an external table.
        (!spec.engine.is_external()).then_some(spec.schema.version + changes)
    }

    /// The rows as they are stored, possibly under an older schema.
    pub fn current(&self) -> Option<MemoryRows> {
        self.rows.lock().clone()
    }

    /// Converts the rows if `spec` is newer. This is done lazily, since the ALTER may have run on another server.
    pub async fn snapshot(
        &self,
        context: &QueryContext,
        spec: &Arc<TableSpec>,
        id: u128,
    ) -> Result<MemoryRows> {
        if let Some(rows) = self.current().filter(|rows| rows.spec.schema.version >= spec.schema.version) {
            return Ok(rows);
        }
        let _turn = self.changing.lock().await;
        let rows = self.current().unwrap_or_else(|| MemoryRows::empty(spec.clone(), id));
        let rows = rows.converted(context, spec).await?;
        Ok(self.rows.lock().insert(rows).clone())
    }

    /// The rows, under `spec` or a newer schema. No one else changes them while the guard lives.
    async fn take_turn(
        &self,
        context: &QueryContext,
        spec: &Arc<TableSpec>,
        id: u128,
    ) -> Result<(tokio::sync::MutexGuard<'_, ()>, MemoryRows)> {
        self.snapshot(context, spec, id).await?;
        let turn = self.changing.lock().await;
        Ok((turn, self.current().unwrap_or_else(|| MemoryRows::empty(spec.clone(), id))))
    }

    /// Adds the rows of a table that had the same columns, also if this one was altered since.
    pub async fn append(
        &self,
        context: &QueryContext,
        spec: &Arc<TableSpec>,
        id: u128,
        blocks: Arc<Vec<Block>>,
    ) -> Result<()> {
        let (_turn, rows) = self.take_turn(context, spec, id).await?;
        let added = MemoryRows { blocks, ..MemoryRows::empty(spec.clone(), id) }
            .converted(context, &rows.spec)
            .await?;
        let append = |blocks: &mut Vec<_>| {
            blocks.extend_from_slice(&added.blocks);
            Ok(())
        };
        *self.rows.lock() = Some(rows.changed(&added.spec, append)?);
        Ok(())
    }

    /// Gives `change` the blocks, which have the columns of `spec`.
    pub async fn change(
        &self,
        context: &QueryContext,
        spec: &Arc<TableSpec>,
        id: u128,
        change: impl FnOnce(&mut Vec<Block>) -> Result<()>,
    ) -> Result<()> {
        let (_turn, rows) = self.take_turn(context, spec, id).await?;
        *self.rows.lock() = Some(rows.changed(spec, change)?);
        Ok(())
    }
}

impl MemoryRows {
    pub fn empty(spec: Arc<TableSpec>, id: u128) -> Self {
        Self { spec, blocks: Arc::default(), id, changes: 0 }
    }

    /// The session's temporary table of this name. A query's external data does not count.
    pub fn temporary(context: &QueryContext, name: &str) -> Option<Self> {
        let table: Arc<dyn Any + Send + Sync> = context.temporary_tables.lock().get(name)?.clone();
        table.downcast_ref().cloned()
    }

    pub fn into_temporary(self, context: &QueryContext, name: &str) {
        context.temporary_tables.lock().insert(name.to_owned(), Arc::new(self));
    }

    pub fn changed(
        mut self,
        spec: &TableSpec,
        change: impl FnOnce(&mut Vec<Block>) -> Result<()>,
    ) -> Result<Self> {
        if self.spec.schema.version != spec.schema.version {
            bail!(CannotAssignAlter, "The table was altered while this statement ran; nothing was changed");
        }
        let (old, blocks) = (self.blocks.len(), Arc::make_mut(&mut self.blocks));
        change(blocks)?;
        if blocks.len() > old && !spec.create.storage.settings.is_empty() {
            Retention::of(&spec.create.storage.settings)?.drop_oldest(blocks, old);
        }
        self.changes += 1;
        Ok(self)
    }

    pub async fn converted(self, context: &QueryContext, spec: &Arc<TableSpec>) -> Result<Self> {
        if self.spec.schema.version >= spec.schema.version {
            return Ok(self);
        }
        let shaper = RowShaper::between(context, &self.spec, spec).await?;
        let blocks = self.blocks.iter().map(|block| Block::new(context, shaper.shape(&block.batch, &[])?));
        Ok(Self { spec: spec.clone(), blocks: Arc::new(blocks.collect::<Result<_>>()?), ..self })
    }
}

#[async_trait]
impl Table for MemoryRows {
    fn columns(&self) -> &[TableColumn] {
        &self.spec.columns
    }

    fn version(&self) -> TableVersion {
        TableVersion { id: self.id, content: Some(self.spec.schema.version + self.changes) }
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        scan(context, &self.spec, self.blocks.clone(), |block| &block.batch, request)
    }
}

/// A block of an INSERT, which a materialized view reads in place of its source.
#[derive(Debug)]
pub struct InsertedRows {
    spec: Arc<TableSpec>,
    batches: Arc<Vec<RecordBatch>>,
}

impl InsertedRows {
    pub fn new(spec: Arc<TableSpec>, batches: Vec<RecordBatch>) -> Self {
        Self { spec, batches: Arc::new(batches) }
    }
}

#[async_trait]
impl Table for InsertedRows {
    fn columns(&self) -> &[TableColumn] {
        &self.spec.columns
    }

    /// As in ClickHouse, it is accepted and does nothing.
    fn supports_final(&self) -> bool {
        true
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(Statistics {
            rows: self.batches.iter().map(|batch| batch.num_rows() as u64).sum(),
            spans: Vec::new(),
        })
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        scan(context, &self.spec, self.batches.clone(), |batch| batch, request)
    }
}

fn scan<B: Send + Sync + 'static>(
    context: &QueryContext,
    spec: &TableSpec,
    blocks: Arc<Vec<B>>,
    batch: fn(&B) -> &RecordBatch,
    mut request: ScanRequest,
) -> Result<Arc<dyn ExecutionPlan>> {
    let stored = |position: &usize| spec.header.position(&spec.columns[*position].name);
    request.columns = request.columns.iter().filter_map(stored).collect();
    let rows: usize = blocks.iter().map(|block| batch(block).num_rows()).sum();
    let partitions = (rows / ROWS_PER_PARTITION).clamp(1, context.settings.threads());
    stream_source(context, request.schema.clone(), partitions, move |partition| {
        let (blocks, request) = (blocks.clone(), request.clone());
        let own = (partition..blocks.len()).step_by(partitions);
        stream::iter(own).map(move |index| request.project(batch(&blocks[index]))).boxed()
    })
}
