//! Finds damage, for CHECK TABLE, and restores a table whose log is damaged.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Error, Result};
use hothouse_formats::parquet_files::tail_start;
use hothouse_planner::QueryContext;
use hothouse_sql::{PartSelector, Partition};
use hothouse_storage::table::{ColumnSummary, Part};
use hothouse_storage::{DamagedFiles, TailChecksum, check_part_file, read_deleted_rows, read_footer};

use super::part_file::column_ids;
use super::{MergeTree, Snapshot};

const PARTS_AT_ONCE: usize = 8;

impl Snapshot {
    /// Each chosen part, with its damage. Fails if the store does.
    pub async fn check(
        &self,
        context: &QueryContext,
        parts: Option<&PartSelector>,
    ) -> Result<Vec<(Arc<Part>, Option<Error>)>> {
        let selection =
            self.selection(context, parts.unwrap_or(&PartSelector::Partition(Partition::All))).await?;
        let checks: Vec<_> =
            selection.active(&self.state)?.into_iter().map(|part| self.check_part(context, part)).collect();
        stream::iter(checks).buffered(PARTS_AT_ONCE).try_collect().await
    }

    async fn check_part(
        &self,
        context: &QueryContext,
        part: &Arc<Part>,
    ) -> Result<(Arc<Part>, Option<Error>)> {
        match self.read_through(context, part).await {
            Err(error) if self.table.damage(part).is_none() => Err(error),
            outcome => Ok((part.clone(), outcome.err())),
        }
    }

    /// Reads a part's files from the store, and finds anew whether they are damaged. One without checksums is decoded.
    pub(super) async fn read_through(&self, context: &QueryContext, part: &Arc<Part>) -> Result<()> {
        context.check_cancelled()?;
        part.files().for_each(|file| self.table.damaged_files().forget(&self.table.stored.part_path(file)));
        let reader = self.table.disk.uncached_reader(&context.events);
        check_part_file(&self.table.part_object(&reader, part)).await?;
        if let Some(object) = self.table.deleted_rows_object(&reader, part) {
            read_deleted_rows(&object).await?;
        }
        if part.checksum.is_none() {
            let mut rows = self.read_whole(context, part, PARTS_AT_ONCE).await?;
            while rows.try_next().await?.is_some() {
                context.check_cancelled()?;
            }
        }
        Ok(())
    }
}

impl MergeTree {
    pub(super) fn damaged_files(&self) -> &DamagedFiles {
        self.scheduler.engine.storage.damaged_files()
    }

    /// What a read of the part on this server has met.
    pub fn damage(&self, part: &Part) -> Option<Error> {
        let damaged = Some(self.damaged_files()).filter(|damaged| !damaged.is_empty())?;
        part.files().find_map(|file| damaged.get(&self.stored.part_path(file)))
    }

    /// Continues a damaged log with what is left of it. Files that it does not account for become detached parts.
    pub async fn restore(&self, context: &QueryContext) -> Result<()> {
        let _turn = self.replacing.lock().await;
        let Some(restoration) = self.stored.salvage().await? else { return Ok(()) };
        let reads: Vec<_> =
            restoration.unexpected.iter().map(|(file, bytes)| self.describe(context, file, *bytes)).collect();
        let unexpected = stream::iter(reads).buffered(PARTS_AT_ONCE).try_collect().await?;
        self.stored.restore(restoration, unexpected).await
    }

    /// As much of a part as its footer tells.
    async fn describe(&self, context: &QueryContext, file: &str, bytes: u64) -> Result<Part> {
        let mut part = Part { file: file.into(), bytes, partition_id: "unknown".into(), ..Part::default() };
        let object = self.part_object(&self.disk.uncached_reader(&context.events), &part);
        let footer = match read_footer(&object, None, &context.events).await {
            Err(_) if self.damage(&part).is_some() => return Ok(part),
            footer => footer?.metadata.metadata().clone(),
        };
        if let Some(start) = tail_start(&footer).filter(|start| *start < bytes) {
            part.checksum = Some(TailChecksum::of(&object.read(start..bytes).await?));
        }
        let ids = column_ids(&footer).unwrap_or_default();
        part.columns = ids.into_iter().map(|id| ColumnSummary { id, ..ColumnSummary::default() }).collect();
        part.rows = footer.file_metadata().num_rows() as u64;
        Ok(part)
    }
}
