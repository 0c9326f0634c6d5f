//! Merges and garbage collection. Each starts when there is work and ends when there is none, so an
//! idle server makes no request.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use futures::future::join_all;
use hothouse_core::{ErrorCode, Result};
use hothouse_sql::TablePath;
use hothouse_storage::catalog::{Catalog, CatalogEdit, Unlinked, delete_table_folder};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use uuid::Uuid;

use super::merge_tree::MergeTree;
use super::{Handle, Rows};
use crate::{Engine, QueryContext};

const START_PATIENCE: Duration = Duration::from_secs(3);
/// Lets a burst of inserts be merged once.
const MERGE_DELAY: Duration = Duration::from_millis(500);
/// How often a waiting job looks at the clock and at its settings. That takes no request.
const TICK: Duration = Duration::from_millis(500);
/// How long queries may go on reading a dropped table.
const DROP_GRACE: Duration = Duration::from_secs(480);
/// After this, a table that another server is creating is taken to have died with that server.
const CREATE_GRACE: Duration = Duration::from_secs(24 * 3600);
/// After this many failures in a row, a job waits for the next write.
const MOST_FAILURES: u32 = 5;

pub struct Background {
    pub merge_slots: Semaphore,
    catalog_job: Arc<Job>,
    /// When this server first saw each unlinked folder in its present state.
    unlinked_since: Mutex<HashMap<(Uuid, bool), SystemTime>>,
    /// Tables that this server failed to create.
    abandoned: Mutex<HashSet<Uuid>>,
}

impl Default for Background {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (catalog_job, unlinked_since, abandoned) = Default::default();
        Self { merge_slots: Semaphore::new(cores.div_ceil(4)), catalog_job, unlinked_since, abandoned }
    }
}

impl Background {
    pub fn abandon(&self, id: Uuid) {
        self.abandoned.lock().insert(id);
    }
}

/// Work that at most one task does at a time.
#[derive(Debug, Default)]
pub struct Job {
    state: Mutex<JobState>,
}

#[derive(Debug, Default)]
struct JobState {
    is_running: bool,
    is_wanted: bool,
}

impl Job {
    /// Has `step` run after `delay`, and again while it says that there is more or the job is asked for anew.
    /// It holds neither the engine nor a table while it waits.
    fn request<F: Future<Output = Result<bool>> + Send>(
        self: &Arc<Self>,
        engine: &Arc<Engine>,
        delay: impl Fn() -> Duration + Send + 'static,
        step: impl Fn(Arc<Engine>) -> F + Send + 'static,
    ) {
        let mut state = self.state.lock();
        state.is_wanted = true;
        if std::mem::replace(&mut state.is_running, true) {
            return;
        }
        let (job, closed, engine) = (self.clone(), engine.tables.closed.clone(), Arc::downgrade(engine));
        tokio::spawn(closed.run_until_cancelled_owned(async move {
            let mut failures = 0;
            while job.goes_on() {
                let mut waited = Duration::ZERO;
                while waited < delay() * (1 << failures) && engine.strong_count() > 0 {
                    tokio::time::sleep(TICK).await;
                    waited += TICK;
                }
                let Some(engine) = engine.upgrade() else { return };
                job.state.lock().is_wanted = false;
                let outcome = step(engine)
                    .await
                    .inspect_err(|error| tracing::warn!("Background work on a table failed: {error}"));
                failures = if outcome.is_ok() { 0 } else { (failures + 1).min(MOST_FAILURES) };
                job.state.lock().is_wanted |= outcome.unwrap_or(failures < MOST_FAILURES);
            }
        }));
    }

    fn goes_on(&self) -> bool {
        let mut state = self.state.lock();
        state.is_running = state.is_wanted;
        state.is_wanted
    }
}

/// The jobs of one table.
#[derive(Debug, Default)]
pub struct TableJobs {
    merging: Arc<Job>,
    collecting: Arc<Job>,
    was_opened: AtomicBool,
}

/// Reads the catalog, and tests each disk that a table may be put on. A disk that fails is only logged:
/// its tables can still be read, and each write to it says why it is refused.
pub async fn start(engine: &Arc<Engine>) -> Result<()> {
    let engine = engine.clone();
    // While a store is away, the server still answers what does not need it.
    match tokio::time::timeout(START_PATIENCE, tokio::spawn(async move { examine_stores(&engine).await }))
        .await
    {
        Ok(Ok(outcome)) => outcome,
        _ => Ok(()),
    }
}

async fn examine_stores(engine: &Arc<Engine>) -> Result<()> {
    let storage = &engine.tables.storage;
    let names = [storage.database_disk()?.name().to_owned(), storage.default_disk()?.name().to_owned()];
    let used =
        storage.disks().filter(|disk| disk.is_remote() || names.iter().any(|name| name == disk.name()));
    let checks = used.map(|disk| async {
        if let Err(error) = async { storage.log_store(disk.name())?.check_writable().await }.await {
            tracing::error!("Cannot write to disk {}: {}", disk.name(), error.message());
        }
    });
    // The catalog comes first, so that a bucket of a newer format is left untouched.
    let catalog = engine.tables.catalog(Duration::ZERO).await;
    match catalog {
        Ok(catalog) if catalog.state.unlinked.is_empty() => {}
        Ok(_) => on_catalog_change(engine),
        Err(error) if error.code() == ErrorCode::UnknownFormatVersion => return Err(error),
        Err(error) => tracing::error!("Cannot read the catalog: {}", error.message()),
    }
    join_all(checks).await;
    Ok(())
}

/// A server that died may have left garbage.
pub fn on_open(engine: &Arc<Engine>, table: &Arc<MergeTree>) {
    if !table.jobs.was_opened.swap(true, Ordering::Relaxed) {
        request_collection(engine, table);
    }
}

/// Call it before a write, which may leave garbage, and after one, which may leave parts to merge.
pub fn on_write(engine: &Arc<Engine>, table: &Arc<MergeTree>) {
    request_collection(engine, table);
    let weak = Arc::downgrade(table);
    table.jobs.merging.request(
        engine,
        || MERGE_DELAY,
        move |engine| {
            let table = weak.upgrade();
            async move {
                let Some(table) = table else { return Ok(false) };
                table.merge_all_due(&engine).await.map(|()| false)
            }
        },
    );
}

pub fn request_collection(engine: &Arc<Engine>, table: &Arc<MergeTree>) {
    let (waiting, working) = (Arc::downgrade(table), Arc::downgrade(table));
    let delay = move || Weak::upgrade(&waiting).map_or(Duration::ZERO, |table| table.grace());
    table.jobs.collecting.request(engine, delay, move |_| {
        let table = working.upgrade();
        async move {
            let Some(table) = table else { return Ok(false) };
            table.stored.collect(table.grace()).await
        }
    });
}

pub fn on_catalog_change(engine: &Arc<Engine>) {
    let step = |engine: Arc<Engine>| async move { collect_catalog(&engine).await };
    engine.tables.background.catalog_job.request(engine, || DROP_GRACE / 8, step);
}

/// Deletes the folders of dropped tables. Returns whether there is more to do later.
async fn collect_catalog(engine: &Engine) -> Result<bool> {
    let (tables, now) = (&engine.tables, engine.clock.now());
    let catalog = tables.catalog.current().state;
    let abandoned = tables.background.abandoned.lock().clone();
    let is_due = |id: &Uuid, folder: &Unlinked| {
        let since = *tables.background.unlinked_since.lock().entry((*id, folder.is_dropped)).or_insert(now);
        let waited = now.duration_since(since).unwrap_or_default();
        if folder.is_dropped {
            waited >= DROP_GRACE
        } else {
            abandoned.contains(id) || waited >= CREATE_GRACE
        }
    };
    let due: Vec<_> = catalog.unlinked.iter().filter(|(id, folder)| is_due(id, folder)).collect();
    for (&id, folder) in due {
        if folder.is_dropped {
            delete_table_folder(&*tables.storage.log_store(&folder.disk)?, id).await?;
        }
        // A table that has got its name meanwhile is no longer unlinked, and is left alone.
        let (seen, next) =
            (folder.clone(), (!folder.is_dropped).then(|| Unlinked { is_dropped: true, ..folder.clone() }));
        let advance = move |catalog: &Catalog| {
            Ok((catalog.unlinked.get(&id) == Some(&seen))
                .then(|| vec![CatalogEdit::SetUnlinked { id, folder: next.clone() }]))
        };
        tables.catalog.commit(advance).await?;
    }
    let unlinked = &tables.catalog.current().state.unlinked;
    tables.background.unlinked_since.lock().retain(|(id, _), _| unlinked.contains_key(id));
    tables.background.abandoned.lock().retain(|id| !abandoned.contains(id));
    Ok(tables.catalog.collect().await? || !unlinked.is_empty())
}

/// Does now the merges and the collection that are due by the engine's clock.
pub async fn maintain(engine: &Arc<Engine>) -> Result<()> {
    for table in merge_trees(engine).await? {
        table.merge_all_due(engine).await?;
        table.stored.collect(table.grace()).await?;
    }
    collect_catalog(engine).await.map(drop)
}

async fn merge_trees(engine: &Engine) -> Result<Vec<Arc<MergeTree>>> {
    let catalog = engine.tables.catalog(Duration::ZERO).await?;
    let handles = catalog.state.tables().map(|(_, entry)| engine.tables.handle(entry, catalog.version));
    let only_merge_trees =
        |handle| if let Ok(Handle::MergeTree(table)) = handle { Some(table) } else { None };
    Ok(handles.filter_map(only_merge_trees).collect())
}

/// SYSTEM STOP MERGES and START MERGES, of one table or of all that exist. They hold on this server only.
pub async fn set_merges_stopped(
    context: &QueryContext,
    table: Option<&TablePath>,
    stopped: bool,
) -> Result<()> {
    let engine = &context.engine;
    let tables = match table {
        None => merge_trees(engine).await?,
        Some(path) => {
            match engine.tables.find(context, &path.resolve(&context.database), Duration::ZERO).await?.rows {
                Rows::MergeTree(snapshot) => vec![snapshot.table],
                Rows::Inline(_) => Vec::new(),
            }
        }
    };
    for table in tables {
        table.set_merges_stopped(stopped).await;
        if !stopped {
            on_write(engine, &table);
        }
    }
    Ok(())
}
