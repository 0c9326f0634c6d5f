//! Statements that fill a table from another: ATTACH, REPLACE and MOVE PARTITION, and CLONE AS. Each is one commit.
//!
//! A table's folder is its own, so the rows are written again.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::{PartSelector, Partition, TransferCommand};
use hothouse_storage::table::{Part, Replacement, TableChange, TableState};

use super::insert::commit_written;
use super::part_file::PartWriter;
use super::transaction::{Target, Written};
use super::{MAX_ATTEMPTS, Snapshot};
use crate::spec::{TableSpec, key_items};

const PARTS_AT_ONCE: usize = 4;

/// Rows that are written for several tables, and that all get in one commit.
#[derive(Default)]
pub struct Additions(Vec<Written>);

impl Additions {
    pub async fn add(&mut self, context: &QueryContext, table: &Snapshot, source: &Snapshot) -> Result<()> {
        if !source.state.parts.is_empty() {
            self.0.push(table.copy(context, source, source.state.parts.to_vec()).await?);
        }
        Ok(())
    }

    pub async fn commit(self, context: &QueryContext) -> Result<()> {
        let decide = |_: &TableState, added| {
            Ok(vec![TableChange::Alter { schema: None, parts: Replacement::new(&[], added) }])
        };
        commit_written(context, self.0, Arc::new(decide)).await.map(drop)
    }
}

impl Snapshot {
    /// Gives this table the rows that `source` has in a partition.
    pub async fn take_partition(
        &self,
        context: &QueryContext,
        command: TransferCommand,
        partition: &Partition,
        mut source: Self,
    ) -> Result<()> {
        check_alike(&self.spec, &source.spec)?;
        let selection =
            Arc::new(source.selection(context, &PartSelector::Partition(partition.clone())).await?);
        if command != TransferCommand::MoveTo {
            let copies = self
                .copy(context, &source, selection.active(&source.state)?.into_iter().cloned().collect())
                .await?;
            let decide = move |state: &TableState, added| {
                let old = if command == TransferCommand::ReplaceFrom {
                    selection.active(state)?
                } else {
                    Vec::new()
                };
                let parts = Replacement::new(&old.into_iter().cloned().collect::<Vec<_>>(), added);
                Ok(vec![TableChange::Alter { schema: None, parts }])
            };
            return commit_written(context, vec![copies], Arc::new(decide)).await.map(drop);
        }
        for _ in 0..MAX_ATTEMPTS {
            let moved: Vec<_> = selection.active(&source.state)?.into_iter().cloned().collect();
            let last_block = source.state.last_block;
            let (removal, copies) = (
                source.copy(context, &source, Vec::new()).await?,
                self.copy(context, &source, moved.clone()).await?,
            );
            let (selection, altered_at, rows) =
                (selection.clone(), source.state.altered_at, live_rows(&moved));
            // Merges among the moved parts keep their rows, unless the engine folds them.
            let decide =
                move |state: &TableState, _| {
                    let old: Vec<_> = selection
                        .active(state)?
                        .into_iter()
                        .filter(|part| part.min_block <= last_block)
                        .cloned()
                        .collect();
                    let is_same = state.has_all(&moved)
                        || (state.altered_at == altered_at
                            && old.iter().all(|part| part.max_block <= last_block)
                            && live_rows(&old) == rows);
                    Ok(Vec::from_iter(is_same.then(|| TableChange::Alter {
                        schema: None,
                        parts: Replacement::new(&old, Vec::new()),
                    })))
                };
            if commit_written(context, vec![removal, copies], Arc::new(decide)).await? {
                return Ok(());
            }
            source = source.table.snapshot(Duration::ZERO).await?;
            check_alike(&self.spec, &source.spec)?;
        }
        bail!(CannotAssignAlter, "The partition kept changing; nothing was moved")
    }

    async fn copy(&self, context: &QueryContext, source: &Self, parts: Vec<Arc<Part>>) -> Result<Written> {
        let mut writer = PartWriter::new(context, &self.table).await?;
        Arc::make_mut(&mut writer.context.settings).optimize_on_insert = false;
        // A VersionedCollapsingMergeTree sorts by its version too.
        let is_sorted = source.spec.sorting_key().starts_with(self.spec.sorting_key());
        let copy = |part: Arc<Part>| {
            let writer = &writer;
            async move {
                let (like, rows) = (
                    Part::succeeding(std::slice::from_ref(&part)),
                    source.read_whole(context, &part, 1).await?,
                );
                match is_sorted {
                    true => writer.write(&self.spec, like, rows).await.map(Vec::from_iter),
                    false => self.write_parts(writer, rows).await,
                }
            }
        };
        let at_once = if is_sorted { PARTS_AT_ONCE } else { 1 };
        let parts: Vec<_> = stream::iter(parts).map(copy).buffered(at_once).boxed().try_collect().await?;
        let target = Target { snapshot: self.clone(), known_views: None };
        Ok(Written { target, writer, parts: parts.into_iter().flatten().collect() })
    }
}

fn live_rows(parts: &[Arc<Part>]) -> u64 {
    parts.iter().map(|part| part.live_rows()).sum()
}

pub fn check_alike(first: &TableSpec, second: &TableSpec) -> Result<()> {
    let order = |spec: &TableSpec| {
        let written = &spec.create.storage;
        [
            &written.order_by,
            if written.primary_key.is_some() { &written.primary_key } else { &written.order_by },
        ]
        .map(|key| (key_items(key.as_ref()).to_vec(), written.descending.clone()))
    };
    if first.header != second.header {
        bail!(
            IncompatibleColumns,
            "The tables have different structure: their columns must be the same, and in the same order"
        );
    } else if order(first) != order(second) {
        bail!(BadArguments, "The tables have different sorting keys");
    } else if first.partition_key() != second.partition_key()
        || first.schema.time_zone != second.schema.time_zone
    {
        bail!(BadArguments, "The tables have different partition keys");
    }
    Ok(())
}
