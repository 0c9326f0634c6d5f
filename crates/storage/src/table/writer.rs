//! The right to add parts to a table.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hothouse_core::{Result, bail};
use tokio::task::AbortHandle;
use uuid::Uuid;

use super::{StoredTable, TableChange, TableState};

/// Names the files of one INSERT, merge or mutation. No server's garbage collector deletes them while the
/// writer is alive and can reach the store.
pub struct Writer {
    table: Arc<StoredTable>,
    id: Uuid,
    first_epoch: u64,
    files: AtomicU64,
    renewal: AbortHandle,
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
            files: AtomicU64::new(0),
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
    pub fn new_file(&self) -> String {
        let number = self.files.fetch_add(1, Ordering::Relaxed);
        format!("{}_{}_{number}.parquet", self.first_epoch, self.id.simple())
    }

    /// As [`StoredTable::commit`], for a change that adds this writer's files.
    pub async fn commit(
        &self,
        mut prepare: impl FnMut(&TableState) -> Result<Option<TableChange>> + Send + 'static,
    ) -> Result<bool> {
        let (id, first_epoch) = (self.id, self.first_epoch);
        let guarded = move |state: &TableState| {
            if state.is_fenced(id, first_epoch) {
                bail!(
                    Aborted,
                    "The write stalled for longer than old_parts_lifetime and lost its lease; nothing was stored"
                );
            }
            prepare(state)
        };
        self.table.commit(guarded).await
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.renewal.abort();
        self.table.writers.lock().remove(&(self.id, self.first_epoch));
    }
}

/// The writer of a file and its first epoch, or `None` for a file that no writer named.
pub(super) fn origin(file: &str) -> Option<(Uuid, u64)> {
    let mut fields = file.strip_suffix(".parquet")?.split('_');
    let first_epoch = fields.next()?.parse().ok()?;
    Some((fields.next()?.parse().ok()?, first_epoch))
}
