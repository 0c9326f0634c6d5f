//! Finds the rows that a mutation matches, and writes the bitmaps of deleted rows.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::UInt64Type;
use futures::TryStreamExt;
use hothouse_core::{DataType, Header, NamedType, Result};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{DELETED_ROWS_EXTENSION, DeletedRows, Part};
use hothouse_storage::{TailChecksum, read_deleted_rows, store_error};
use object_store::ObjectStoreExt;
use roaring::RoaringTreemap;

use super::Snapshot;
use super::part_file::PartWriter;
use super::read::ROW_NUMBER;
use crate::mutation::Mutation;

impl Snapshot {
    /// The numbers of the rows that match, and are not deleted yet.
    pub(super) async fn matching_rows(
        &self,
        context: &QueryContext,
        part: &Arc<Part>,
        mutation: &Mutation,
    ) -> Result<RoaringTreemap> {
        let mut matching = RoaringTreemap::new();
        if self.prune(context, std::slice::from_ref(part), &mutation.pruning).await?.is_empty() {
            return Ok(matching);
        }
        let numbers = NamedType::new(ROW_NUMBER, DataType::UInt64);
        let header: Header = mutation.filter_header.iter().cloned().chain([numbers]).collect();
        let mut rows = self.read_uncached(context, part, &header, mutation.pruning.clone(), 1).await?;
        while let Some(mut batch) = rows.try_next().await? {
            context.check_cancelled()?;
            let numbers = batch.remove_column(header.len() - 1);
            let numbers = numbers.as_primitive::<UInt64Type>();
            for (start, end) in mutation.matches.test(&batch)?.set_slices() {
                for run in numbers.values()[start..end].chunk_by(|row, next| row + 1 == *next) {
                    matching.insert_range(run[0]..run[0] + run.len() as u64);
                }
            }
        }
        Ok(matching)
    }
}

impl PartWriter {
    async fn deleted_rows(&self, part: &Part) -> Result<RoaringTreemap> {
        match self.table.deleted_rows_object(&self.table.disk.uncached_reader(&self.context.events), part) {
            Some(object) => read_deleted_rows(&object).await,
            None => Ok(RoaringTreemap::new()),
        }
    }

    /// The same part, with `rows` deleted too.
    pub async fn delete_rows(&self, part: &Part, rows: RoaringTreemap) -> Result<Arc<Part>> {
        let (mut deleted, mut bytes) = (rows | self.deleted_rows(part).await?, Vec::new());
        deleted.optimize();
        deleted.serialize_into(&mut bytes)?;
        let (file, checksum) = (self.lease.new_file(DELETED_ROWS_EXTENSION), TailChecksum::of(&bytes));
        let (disk, path) = (&self.table.disk, self.table.stored.part_path(&file));
        let mut cached = disk.write_through(&path, &self.context.settings, &self.context.events);
        cached.push(&bytes).await;
        cached.finish().await;
        disk.store(&self.context.events).put(&path, bytes.into()).await.map_err(store_error)?;
        Ok(Arc::new(Part {
            deleted: Some(DeletedRows { file, rows: deleted.len(), checksum }),
            ..part.clone()
        }))
    }

    /// Deletes from `merged` the rows that were deleted from its sources while it was written. They are given as they were
    /// read and as they are now. `origins` gives the source of each merged row.
    pub async fn carry_over_deletions(
        &self,
        merged: &Part,
        then: &[Arc<Part>],
        now: &[Arc<Part>],
        origins: &[u8],
    ) -> Result<Arc<Part>> {
        let reads: Vec<_> = then.iter().zip(now).map(|(then, now)| self.newly_deleted(then, now)).collect();
        let deleted = futures::future::try_join_all(reads).await?;
        let mut cursors: Vec<_> = deleted.into_iter().map(|rows| (0, rows.into_iter().peekable())).collect();
        let is_deleted = |row: &u64| {
            let (next, deleted) = &mut cursors[usize::from(origins[*row as usize])];
            *next += 1;
            deleted.next_if_eq(&(*next - 1)).is_some()
        };
        let rows = (0..origins.len() as u64).filter(is_deleted).collect();
        self.delete_rows(merged, rows).await
    }

    /// Numbered among the rows that were not deleted `then`.
    async fn newly_deleted(&self, then: &Part, now: &Part) -> Result<RoaringTreemap> {
        if then.identity() == now.identity() {
            return Ok(RoaringTreemap::new());
        }
        let (then, now) = tokio::try_join!(self.deleted_rows(then), self.deleted_rows(now))?;
        Ok((now - &then).iter().map(|row| row - then.rank(row)).collect())
    }
}
