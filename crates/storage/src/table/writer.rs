//! The right to add parts to a table.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{ErrorCode, Result, bail};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use uuid::Uuid;

use super::{StoredTable, TableChange, TableState};

pub const PART_EXTENSION: &str = "parquet";
pub const DELETED_ROWS_EXTENSION: &str = "deleted";

/// Names the files of one INSERT, merge or mutation. No server's garbage collector deletes them while the
/// writer is alive and can reach the store. When it is dropped, it deletes those that cannot have been committed.
pub struct Writer {
    table: Arc<StoredTable>,
    id: Uuid,
    first_epoch: u64,
    files: Mutex<Files>,
    renewal: AbortHandle,
}

#[derive(Default)]
struct Files {
    count: u64,
    uncommitted: HashSet<String>,
    commits_in_doubt: usize,
}

impl StoredTable {
    /// `grace` is the collectors' grace period.
    pub async fn writer(self: &Arc<Self>, grace: Duration) -> Result<Writer> {
        self.store.check_writable().await?;
        let interval = grace / 4;
        let (id, first_epoch) = (Uuid::new_v4(), self.log.refresh(interval).await?.state.epoch);
        self.writers.lock().insert((id, first_epoch));
        let table = self.clone();
        let renewal = tokio::spawn(async move {
            // The commit needs this, and it costs no time while the files are being written.
            let _ = table.log.refresh_for_commit().await;
            loop {
                tokio::time::sleep(interval).await;
                if let Err(error) = table.renew(id, first_epoch).await {
                    tracing::warn!("Cannot renew a lease on {}: {error}", table.prefix);
                }
            }
        });
        Ok(Writer {
            table: self.clone(),
            id,
            first_epoch,
            files: Mutex::default(),
            renewal: renewal.abort_handle(),
        })
    }

    pub(super) async fn renew(&self, writer: Uuid, first_epoch: u64) -> Result<bool> {
        let lease = move |state: &TableState| {
            let is_behind = state.epoch_of(writer, first_epoch) < state.epoch;
            Ok((is_behind && !state.is_fenced(writer, first_epoch)).then_some(TableChange::Lease { writer }))
        };
        self.log.commit(lease).await
    }
}

impl Writer {
    pub fn new_file(&self, extension: &str) -> String {
        let mut files = self.files.lock();
        let file = format!("{}_{}_{}.{extension}", self.first_epoch, self.id.simple(), files.count);
        files.count += 1;
        files.uncommitted.insert(file.clone());
        file
    }

    /// As [`StoredTable::commit`], for a change that adds this writer's files.
    pub async fn commit(
        &self,
        mut prepare: impl FnMut(&TableState) -> Result<Option<TableChange>> + Send + 'static,
    ) -> Result<bool> {
        let (id, first_epoch, named) = (self.id, self.first_epoch, Arc::new(Mutex::new(Vec::new())));
        let naming = named.clone();
        let guarded = move |state: &TableState| {
            if state.is_fenced(id, first_epoch) {
                bail!(
                    Aborted,
                    "The write stalled for longer than old_parts_lifetime and lost its lease; nothing was stored"
                );
            }
            let change = prepare(state)?;
            *naming.lock() = change.iter().flat_map(TableChange::added).cloned().collect();
            Ok(change)
        };
        self.files.lock().commits_in_doubt += 1;
        let outcome = self.table.commit(guarded).await;
        let mut files = self.files.lock();
        if outcome == Ok(true) {
            named
                .lock()
                .iter()
                .flat_map(|part| part.files())
                .for_each(|file| drop(files.uncommitted.take(file)));
        }
        if !outcome.as_ref().is_err_and(|error| error.code() == ErrorCode::UnknownStatusOfInsert) {
            files.commits_in_doubt -= 1;
        }
        outcome
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.renewal.abort();
        self.table.writers.lock().remove(&(self.id, self.first_epoch));
        let files = self.files.get_mut();
        let paths: Vec<_> = files.uncommitted.iter().map(|file| self.table.part_path(file)).collect();
        if let (0, false, Ok(runtime)) = (files.commits_in_doubt, paths.is_empty(), Handle::try_current()) {
            // If this fails, the collector deletes them.
            let store = self.table.store.clone();
            runtime.spawn(async move { store.delete(paths).await });
        }
    }
}

/// The writer of a file and its first epoch, or `None` for a file that no writer named.
pub(super) fn origin(file: &str) -> Option<(Uuid, u64)> {
    let mut fields = file
        .split_once('.')
        .filter(|(_, extension)| [PART_EXTENSION, DELETED_ROWS_EXTENSION].contains(extension))?
        .0
        .split('_');
    let first_epoch = fields.next()?.parse().ok()?;
    Some((fields.next()?.parse().ok()?, first_epoch))
}
