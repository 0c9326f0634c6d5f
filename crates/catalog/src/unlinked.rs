//! Deletes the folders of tables that were dropped, or whose creation failed.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use hothouse_core::Result;
use hothouse_storage::catalog::{Catalog, CatalogEdit, DroppedTable, Unlinked, delete_table_folder};
use hothouse_storage::log::Log;
use hothouse_storage::{Storage, is_unreadable};
use hothouse_tables::merge_tree::{MergeTree, Peers};
use hothouse_tables::scheduler::{Job, Scheduler};
use parking_lot::Mutex;
use uuid::Uuid;

const MAX_COLLECTION_DELAY: Duration = Duration::from_secs(60);
/// After this long, a table that another server is still creating counts as abandoned.
const CREATE_GRACE: Duration = Duration::from_secs(24 * 3600);

pub struct UnlinkedFolders {
    storage: Arc<Storage>,
    catalog: Arc<Log<Catalog>>,
    job: Arc<Job>,
    /// When this server first saw each folder in its present state.
    since: Mutex<HashMap<(Uuid, Option<u64>), SystemTime>>,
    /// Tables that this server failed to create.
    abandoned: Mutex<HashSet<Uuid>>,
    /// Those of this server's sessions, which are abandoned once nothing holds them.
    temporary: Mutex<HashMap<Uuid, Weak<MergeTree>>>,
    peers: Weak<dyn Peers>,
}

impl UnlinkedFolders {
    pub fn new(storage: Arc<Storage>, catalog: Arc<Log<Catalog>>, peers: Weak<dyn Peers>) -> Arc<Self> {
        Arc::new(Self {
            storage,
            catalog,
            job: Arc::default(),
            since: Mutex::default(),
            abandoned: Mutex::default(),
            temporary: Mutex::default(),
            peers,
        })
    }

    pub fn keep_while_held(&self, table: &Arc<MergeTree>) {
        self.temporary.lock().insert(table.id, Arc::downgrade(table));
    }

    pub fn abandon(&self, id: Uuid) {
        self.abandoned.lock().insert(id);
    }

    pub fn request_collection(self: &Arc<Self>, scheduler: &Arc<Scheduler>) {
        let weak = Arc::downgrade(self);
        let collect = move |_| {
            let folders = weak.upgrade();
            async move {
                let Some(folders) = folders else { return Ok(false) };
                folders.collect().await
            }
        };
        let delay = (self.drop_delay() / 8).clamp(Duration::from_millis(1), MAX_COLLECTION_DELAY);
        self.job.request(scheduler, move || delay, collect);
    }

    /// Deletes now the folders of dropped tables on a local disk that is nearly full.
    pub async fn free_space(&self) {
        if self.catalog.current().state.unlinked.values().any(|folder| self.is_urgent(folder))
            && let Err(error) = self.collect().await
        {
            tracing::warn!("Cannot free the space of a dropped table: {error}");
        }
    }

    /// How long queries may go on reading a dropped table, and UNDROP can bring it back.
    fn drop_delay(&self) -> Duration {
        Duration::from_secs(self.storage.config().drop_delay)
    }

    fn is_urgent(&self, folder: &Unlinked) -> bool {
        folder.is_dropped && self.storage.disk(&folder.disk).is_ok_and(|disk| disk.is_short_of_space())
    }

    /// Deletes the folders of dropped tables. Returns whether there is more to do later.
    pub async fn collect(&self) -> Result<bool> {
        let now = self.storage.clock().now();
        let mut catalog = self.catalog.current().state;
        if !catalog.unlinked.is_empty() || !catalog.dropped.is_empty() {
            // Nothing may be deleted on the word of a log with a gap.
            catalog = self.catalog.refresh_for_commit().await?.state;
        }
        let abandoned = self.abandoned.lock().clone();
        let is_due = |id: &Uuid, folder: &Unlinked| {
            // A table that is brought back and dropped again begins anew.
            let dropped_at = folder.is_dropped.then(|| catalog.dropped.get(id).map_or(0, |own| own.at));
            let since = *self.since.lock().entry((*id, dropped_at)).or_insert(now);
            let waited = now.duration_since(since).unwrap_or_default();
            if folder.is_dropped {
                waited >= self.drop_delay() || self.is_urgent(folder)
            } else if let Some(table) = self.temporary.lock().get(id) {
                table.strong_count() == 0
            } else {
                abandoned.contains(id) || waited >= CREATE_GRACE
            }
        };
        let due: Vec<_> = catalog.unlinked.iter().filter(|(id, folder)| is_due(id, folder)).collect();
        // UNDROP must be ruled out first. A view has no folder.
        let without_folder = Unlinked { disk: String::new(), is_dropped: true };
        let is_over = |(id, _): &(&Uuid, &DroppedTable)| {
            is_due(id, catalog.unlinked.get(id).unwrap_or(&without_folder))
        };
        let over: Vec<_> =
            catalog.dropped.iter().filter(is_over).map(|(id, own)| (*id, own.clone())).collect();
        if !over.is_empty() {
            let forget = move |catalog: &Catalog| {
                let unchanged = over.iter().filter(|(id, own)| catalog.dropped.get(id) == Some(own));
                let edits: Vec<_> =
                    unchanged.map(|(id, _)| CatalogEdit::SetDropped { id: *id, table: None }).collect();
                Ok(Some(edits).filter(|edits| !edits.is_empty()))
            };
            self.catalog.commit(forget).await?;
        }
        for (&id, folder) in due {
            let newest = self.catalog.current().state;
            if newest.unlinked.get(&id) != Some(folder) || newest.dropped.contains_key(&id) {
                continue;
            } else if folder.is_dropped {
                self.release_participants(id).await?;
                delete_table_folder(&*self.storage.log_store(&folder.disk)?, id).await?;
            }
            // A table that has been named in the meantime is no longer unlinked, and is left alone.
            let (seen, next) = (
                folder.clone(),
                (!folder.is_dropped).then(|| Unlinked { is_dropped: true, ..folder.clone() }),
            );
            let advance = move |catalog: &Catalog| {
                Ok((catalog.unlinked.get(&id) == Some(&seen))
                    .then(|| vec![CatalogEdit::SetUnlinked { id, folder: next.clone() }]))
            };
            self.catalog.commit(advance).await?;
        }
        let Catalog { unlinked, dropped, .. } = &*self.catalog.current().state;
        self.since.lock().retain(|(id, _), _| unlinked.contains_key(id) || dropped.contains_key(id));
        self.abandoned.lock().retain(|id| !abandoned.contains(id));
        self.temporary.lock().retain(|id, _| unlinked.contains_key(id));
        Ok(self.catalog.collect().await? || !unlinked.is_empty() || !dropped.is_empty())
    }

    /// A log that is damaged or half deleted has nothing more to say.
    async fn release_participants(&self, id: Uuid) -> Result<()> {
        let Some(peers) = self.peers.upgrade() else { return Ok(()) };
        let Some(table) = peers.table_by_id(id).await? else { return Ok(()) };
        table
            .release_participants()
            .await
            .or_else(|error| if is_unreadable(&error) { Ok(()) } else { Err(error) })
    }
}
