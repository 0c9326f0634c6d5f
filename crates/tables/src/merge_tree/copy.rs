//! Copies of a table's files, as they are: to and from a backup, and to another disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_sql::Partition;
use hothouse_storage::Folder;
use hothouse_storage::table::{Part, Schema, TableChange, TableState, Writer};
use itertools::Itertools;

use super::{MAX_ATTEMPTS, MergeTree, Snapshot, Versioning, align};
use crate::spec::keys::TableKeys;

const FILES_AT_ONCE: usize = 16;

fn several<'a>(work: Vec<BoxFuture<'a, Result<()>>>) -> BoxFuture<'a, Result<()>> {
    stream::iter(work).buffer_unordered(FILES_AT_ONCE).try_collect().boxed()
}

/// Brings snapshots to one moment of this server, with the commits of other servers up to about then.
pub async fn at_one_moment(snapshots: &mut [&mut Snapshot]) -> Result<()> {
    let tables = snapshots
        .iter()
        .map(|own| own.table.clone())
        .unique_by(|own| own.id)
        .sorted_by_key(|own| own.id)
        .collect_vec();
    try_join_all(tables.iter().map(|table| table.snapshot(Duration::ZERO)).collect_vec()).await?;
    let mut closed_gates = Vec::new();
    for table in &tables {
        closed_gates.push(table.insert_gate.write().await);
    }
    for snapshot in snapshots.iter_mut() {
        **snapshot = snapshot.table.snapshot(Duration::MAX).await?;
    }
    drop(closed_gates);
    align(snapshots, Duration::MAX).await
}

/// Fills a table that has no name yet with the files of another.
pub struct Adoption {
    table: Arc<MergeTree>,
    lease: Writer,
    /// The name of each file that was copied, by its old one.
    copies: HashMap<String, String>,
}

impl MergeTree {
    pub fn parts_folder(&self, context: &QueryContext) -> Result<Folder> {
        self.disk.folder(&context.events).join(self.stored.parts_folder().as_ref())
    }
}

impl Adoption {
    pub async fn new(table: &Arc<MergeTree>) -> Result<Self> {
        Ok(Self {
            table: table.clone(),
            lease: table.stored.writer(table.grace()).await?,
            copies: HashMap::new(),
        })
    }

    /// Copies the files of `image` that are not here yet, verifies them, and commits. `source` gives the folder of a file.
    pub async fn take(
        &mut self,
        context: &QueryContext,
        mut image: TableState,
        source: &(dyn Fn(&str) -> Result<Folder> + Sync),
    ) -> Result<()> {
        let (target, mut copying) = (self.table.parts_folder(context)?, Vec::new());
        let is_new = |part: &&Arc<Part>| part.files().any(|file| !self.copies.contains_key(file));
        let new_parts = image.parts.iter().positions(|part| is_new(&part)).collect_vec();
        for part in image.parts.iter_mut().chain(image.detached.iter_mut().map(|own| &mut own.part)) {
            let Part { file, bytes, deleted, .. } = Arc::make_mut(part);
            let beside = deleted.iter_mut().map(|own| (&mut own.file, own.checksum.bytes));
            for (file, size) in beside.chain([(file, *bytes)]) {
                let old = std::mem::take(file);
                if !self.copies.contains_key(&old) {
                    let new = self.lease.new_file(old.rsplit('.').next().unwrap_or_default());
                    self.copies.insert(old.clone(), new.clone());
                    let (from, target, old) = (source(&old)?, &target, old.clone());
                    copying.push(async move { from.copy(&old, size, target, &new).await }.boxed());
                }
                file.clone_from(&self.copies[&old]);
            }
        }
        several(copying).await?;
        let copy = Snapshot {
            table: self.table.clone(),
            spec: self.table.spec.get(&image.schema)?,
            state: Arc::new(image),
        };
        several(
            new_parts
                .iter()
                .map(|part| copy.read_through(context, &copy.state.parts[*part]).boxed())
                .collect(),
        )
        .await?;
        let change = TableChange::Adopt(Box::new(TableState::clone(&copy.state)));
        let versioning = if self.table.stored.current().history.is_empty() {
            Versioning::Statement
        } else {
            Versioning::None
        };
        self.table
            .commit(context, Some(&self.lease), versioning, move |_| Ok(Some(change.clone())))
            .await
            .map(drop)
    }
}

impl Snapshot {
    /// The ids of these partitions, or `None` for all.
    pub async fn partition_ids(
        &self,
        context: &QueryContext,
        partitions: &[Partition],
    ) -> Result<Option<Vec<String>>> {
        let (keys, mut ids) = (TableKeys::of(context, &self.spec).await?, Vec::new());
        for partition in partitions {
            ids.push(keys.partition_id(context, partition).await?);
        }
        Ok(ids.into_iter().collect::<Option<Vec<_>>>().filter(|ids| !ids.is_empty()))
    }

    /// Copies the table to `target`, which has no name yet, and then closes it for writes. Until then, it stays in use.
    pub async fn move_to(
        &self,
        context: &QueryContext,
        target: &Arc<MergeTree>,
        schema: &Arc<Schema>,
    ) -> Result<()> {
        let table = &self.table;
        let _turn = table.replacing.lock().await;
        let (mut adoption, folder, mut closed_gate) =
            (Adoption::new(target).await?, table.parts_folder(context)?, None);
        for attempt in 0..MAX_ATTEMPTS {
            // Most of the rows go over while inserts run. For the rest, those of this server wait.
            if attempt == 2 {
                closed_gate = Some(table.insert_gate.write().await);
            }
            table.settle_all().await?;
            let newest = table.snapshot(Duration::ZERO).await?;
            if newest.spec.schema != self.spec.schema || newest.state.moved_to.is_some() {
                break;
            }
            let mut image = newest.state.image();
            image.schema = schema.clone();
            adoption.take(context, image, &|_| Ok(folder.clone())).await?;
            context.check_cancelled()?;
            let (copied, id) = (newest.state, target.id);
            let close = move |state: &TableState| {
                // A merge that keeps the rows changes nothing that matters.
                let is_same = (state.content_version, &state.detached, &state.populated_views)
                    == (copied.content_version, &copied.detached, &copied.populated_views);
                Ok((is_same && state.transactions.prepared.is_empty()).then_some(TableChange::Move(Some(id))))
            };
            if table.stored.commit(close).await? {
                drop(closed_gate);
                return Ok(());
            }
        }
        bail!(CannotAssignAlter, "Other servers kept changing the table; it was not moved")
    }
}
