//! The MergeTree engines: sorted Parquet parts under a commit log.

mod activity;
mod background;
mod block;
mod check;
mod claims;
mod commit;
mod copy;
mod deduplication;
mod deleted_rows;
mod encodings;
mod expiry;
mod freshness;
mod insert;
mod insert_queue;
mod key_index;
mod layers;
mod lineage;
mod merge;
mod optimize;
mod part_file;
mod parts;
mod policy;
mod prewarm;
mod read;
mod read_final;
mod rewrite;
mod settlement;
mod transaction;
mod transfer;
mod versions;
mod write_block;

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use hothouse_context::Batches;
use hothouse_core::{Result, bail};
use hothouse_planner::QueryContext;
use hothouse_storage::table::{StoredTable, TableState};
use hothouse_storage::{Disk, Storage};
use uuid::Uuid;

use self::activity::Activities;
use self::background::TableJobs;
use self::claims::Claims;
use self::insert_queue::InsertQueue;
use crate::scheduler::Scheduler;
use crate::spec::{SpecCache, TableSpec};

pub use self::activity::{Activity, ActivityKind};
pub use self::block::Block;
pub use self::commit::Versioning;
pub use self::copy::{Adoption, at_one_moment};
pub use self::insert::PendingInsert;
pub use self::optimize::Optimize;
pub use self::settlement::align;
pub use self::transaction::Target;
pub use self::transfer::{Additions, check_alike};

/// The most attempts at replacing parts, when others keep replacing them first.
const MAX_ATTEMPTS: usize = 100;

/// An open MergeTree table on this server.
pub struct MergeTree {
    pub id: Uuid,
    pub disk: Arc<Disk>,
    pub stored: Arc<StoredTable>,
    scheduler: Arc<Scheduler>,
    peers: Weak<dyn Peers>,
    jobs: TableJobs,
    pub activities: Activities,
    claims: Claims,
    insert_queue: InsertQueue,
    spec: SpecCache,
    merges_are_stopped: AtomicBool,
    ttl_merges_are_stopped: AtomicBool,
    /// Held by the statements that replace parts, which would only force each other to retry.
    replacing: tokio::sync::Mutex<()>,
    /// Inserts hold a read lock to commit. An ALTER that converts parts takes the write lock to catch up with them.
    insert_gate: tokio::sync::RwLock<()>,
}

/// The other tables, for transactions that span several.
#[async_trait]
pub trait Peers: Send + Sync {
    /// Also a table that is detached, being created or just dropped. `None` once its log is gone.
    async fn table_by_id(&self, id: Uuid) -> Result<Option<Arc<MergeTree>>>;

    /// The table that has taken over from one that has moved. It gets that one's name now, if it lacks it yet.
    async fn successor(&self, context: &QueryContext, moved: &Snapshot) -> Result<Snapshot>;

    /// Makes no store request.
    fn open_table(&self, id: Uuid) -> Option<Arc<MergeTree>>;

    /// Adds to `insert` what these views make of rows of `table`.
    async fn feed_views(
        &self,
        context: &QueryContext,
        insert: &mut PendingInsert,
        table: &Snapshot,
        views: &[Uuid],
        rows: Batches,
    ) -> Result<()>;
}

/// The table at one commit.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub table: Arc<MergeTree>,
    pub spec: Arc<TableSpec>,
    pub state: Arc<TableState>,
}

impl MergeTree {
    pub fn new(
        storage: &Storage,
        scheduler: &Arc<Scheduler>,
        peers: Weak<dyn Peers>,
        disk: &str,
        id: Uuid,
    ) -> Result<Arc<Self>> {
        let (disk, stored) = (storage.disk(disk)?, StoredTable::new(storage.log_store(disk)?, id));
        Ok(Arc::new(Self {
            id,
            disk,
            stored,
            scheduler: scheduler.clone(),
            peers,
            jobs: TableJobs::default(),
            activities: Activities::default(),
            claims: Claims::new(),
            insert_queue: InsertQueue::default(),
            spec: SpecCache::default(),
            merges_are_stopped: AtomicBool::new(false),
            ttl_merges_are_stopped: AtomicBool::new(false),
            replacing: tokio::sync::Mutex::default(),
            insert_gate: tokio::sync::RwLock::default(),
        }))
    }

    pub async fn snapshot(self: &Arc<Self>, max_age: Duration) -> Result<Snapshot> {
        let state = self.stored.snapshot(max_age).await?;
        if state.schema.version == 0 {
            bail!(CorruptedData, "Disk {} has no commits of table {}", self.disk.name(), self.id);
        }
        self.snapshot_of(state)
    }

    pub fn snapshot_of(self: &Arc<Self>, state: Arc<TableState>) -> Result<Snapshot> {
        Ok(Snapshot { table: self.clone(), spec: self.spec.get(&state.schema)?, state })
    }

    /// The grace period, from the last schema seen. Makes no store request.
    pub fn grace(&self) -> Duration {
        const UNKNOWN: Duration = Duration::from_secs(480);
        self.spec.get(&self.stored.current().schema).map_or(UNKNOWN, |spec| spec.settings.grace())
    }
}

impl fmt::Debug for MergeTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MergeTree({})", self.id)
    }
}
