//! A stored table: immutable Parquet parts, and a commit log that says which of them count.
//!
//! Start at [`StoredTable`]. To add parts, take a [`Writer`], put files under the names that it gives,
//! and commit them with it.
//!
//! - A part that no commit names is deleted in the end, but never one that could still be committed.
//! - A part outlives its replacement by the grace period, and any snapshot held on this server.
//!
//! The schema's SQL is only text here.

mod collect;
mod history;
mod key_index;
mod lineage;
mod part;
mod restore;
mod schema;
mod state;
#[cfg(test)]
mod tests;
mod transaction;
mod value;
mod views;
mod writer;

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hothouse_core::Result;
use object_store::path::Path;
use parking_lot::Mutex;
use uuid::Uuid;

pub use self::history::{History, Retention, Stamp, Version, VersionKind};
pub use self::key_index::{KeyIndex, KeyIndexHeader, KeyMarks};
pub use self::lineage::{Ancestor, Lineage};
pub use self::part::{
    BlockRange, ColumnId, ColumnSummary, DeletedRows, DetachedPart, Part, PartTtl, partition_id, short_hash,
};
pub use self::restore::Restoration;
pub use self::schema::{Schema, StoredColumn};
pub use self::state::{Claim, Replacement, TableChange, TableState, Token};
pub use self::transaction::{Committed, Lagging, Prepared, Transaction, TransactionStep, Transactions};
pub use self::value::StoredValue;
pub use self::views::{PopulatedView, RefreshClaim, RefreshStatus};
pub use self::writer::{DELETED_ROWS_EXTENSION, PART_EXTENSION, Writer};
use crate::log::{Log, LogStore};

pub struct StoredTable {
    store: Arc<LogStore>,
    prefix: Path,
    log: Arc<Log<TableState>>,
    /// The snapshots and writers of this server, which the collector must not disturb.
    snapshots: Mutex<Vec<Weak<TableState>>>,
    writers: Arc<Mutex<BTreeSet<(Uuid, u64)>>>,
    collector: tokio::sync::Mutex<collect::Collector>,
}

/// The folder of a table, on its disk.
pub fn table_prefix(id: Uuid) -> Path {
    Path::from_iter(["tables".to_owned(), id.to_string()])
}

impl StoredTable {
    /// Reads nothing yet.
    pub fn new(store: Arc<LogStore>, id: Uuid) -> Arc<Self> {
        let prefix = table_prefix(id);
        let log = Log::new(store.clone(), prefix.clone());
        Arc::new(Self {
            store,
            prefix,
            log,
            snapshots: Mutex::default(),
            writers: Arc::default(),
            collector: tokio::sync::Mutex::default(),
        })
    }

    /// What this server knows, without asking the store. Its parts may be gone by the time they are read.
    pub fn current(&self) -> Arc<TableState> {
        self.log.current().state
    }

    /// See [`Log::refresh`]. This server keeps its parts while it is held.
    pub async fn snapshot(&self, max_age: Duration) -> Result<Arc<TableState>> {
        Ok(self.hold(self.log.refresh(max_age).await?.state))
    }

    /// This server keeps the parts of the result while it is held.
    pub fn hold(&self, state: Arc<TableState>) -> Arc<TableState> {
        let mut snapshots = self.snapshots.lock();
        if snapshots.last().is_none_or(|last| last.as_ptr() != Arc::as_ptr(&state)) {
            snapshots.retain(|held| held.strong_count() > 0);
            snapshots.push(Arc::downgrade(&state));
        }
        drop(snapshots);
        state
    }

    /// For changes that add no part; see [`Log::commit`].
    pub async fn commit(
        &self,
        mut prepare: impl FnMut(&TableState) -> Result<Option<TableChange>> + Send + 'static,
    ) -> Result<bool> {
        let unless_moved = move |state: &TableState| match prepare(state)? {
            Some(change) if state.moved_to.is_some() && !change.outlives_move() => Err(hothouse_core::err!(
                CannotAssignAlter,
                "The table has just moved to another disk; run the statement again"
            )),
            change => Ok(change),
        };
        self.log.commit(unless_moved).await
    }

    pub fn part_path(&self, file: &str) -> Path {
        self.parts_folder().join(file)
    }

    pub fn parts_folder(&self) -> Path {
        self.prefix.clone().join("parts")
    }
}
