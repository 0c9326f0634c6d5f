//! What all the connections of one server share.

use std::sync::{Arc, OnceLock};

use hothouse_catalog::DatabaseCatalog;
use hothouse_cluster::Cluster;
use hothouse_context::Engine;
use hothouse_core::{Clock, Events, Metrics, Result};
use hothouse_query_cache::QueryCache;
use hothouse_storage::Storage;
use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::level_filters::LevelFilter;

use crate::Config;
use crate::access_store::AccessStore;

use crate::backups::Backups;
use crate::executable::{self, Executables};
use crate::part_log::PartRecord;
use crate::process::ProcessList;
use crate::query_log::Record;
use crate::system_log::SystemLog;
use crate::tls::Certificates;

pub struct Shared {
    pub(crate) config: RwLock<Arc<Config>>,
    pub engine: Arc<Engine>,
    pub catalog: Arc<DatabaseCatalog>,
    pub cluster: Option<Arc<Cluster>>,
    pub access: AccessStore,
    pub executables: RwLock<Executables>,
    pub query_cache: Arc<QueryCache>,
    pub processes: ProcessList,
    pub query_log: SystemLog<Record>,
    pub part_log: Arc<SystemLog<PartRecord>>,
    pub backups: Backups,
    pub errors: crate::errors::Errors,
    pub certificates: Certificates,
    pub set_log_level: OnceLock<Box<dyn Fn(LevelFilter) + Send + Sync>>,
    pub io_threads: Handle,
    pub query_threads: Handle,
    /// Connections and statements, which a clean stop waits for.
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}

impl Shared {
    /// Must be called on the I/O threads.
    pub async fn open(
        config: Config,
        certificates: Certificates,
        clock: Arc<dyn Clock>,
        query_threads: Handle,
    ) -> Result<Arc<Self>> {
        let (events, metrics) = (Events::default(), Metrics::default());
        let storage =
            Storage::open(config.storage.clone(), Handle::current(), clock.clone(), events, metrics.clone())?;
        let cluster = crate::cluster::open(&config, &query_threads, &metrics)?;
        let query_cache = QueryCache::new(config.query_cache, clock, metrics);
        storage.memory().register(Arc::<QueryCache>::downgrade(&query_cache));
        let engine = Arc::new(Engine {
            time_zone: config.time_zone,
            macros: Arc::new(config.macros.clone()),
            top_level_domains: Arc::new(config.top_level_domains.clone()),
            host_name: crate::config::host_name(),
            display_name: config.display_name.clone(),
            tcp_port: config.tcp_port.unwrap_or(0),
            ..Engine::new(storage)
        });
        let catalog = DatabaseCatalog::new(&engine);
        let access = AccessStore::open(config.users.clone(), &engine.storage);
        let (access, ()) = tokio::try_join!(access, hothouse_catalog::start(&catalog))?;
        let part_log = Arc::new(SystemLog::new(&config.part_log, &catalog)?);
        let log = Arc::downgrade(&part_log);
        hothouse_catalog::watch_parts(&catalog, move |table, event| {
            log.upgrade()
                .into_iter()
                .zip([PartRecord(table, event)])
                .for_each(|(log, record)| log.add(record));
        });
        Ok(Arc::new(Self {
            access,
            executables: RwLock::new(executable::load(&config, &Handle::current())?),
            query_cache,
            processes: ProcessList::default(),
            query_log: SystemLog::new(&config.query_log, &catalog)?,
            part_log,
            backups: Backups::default(),
            errors: Default::default(),
            certificates,
            set_log_level: OnceLock::new(),
            config: RwLock::new(Arc::new(config)),
            engine,
            catalog,
            cluster,
            io_threads: Handle::current(),
            query_threads,
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }))
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    /// The name, the value and the description of each.
    pub fn asynchronous_metrics(&self) -> Vec<(&'static str, u64, &'static str)> {
        let Engine { clock, started_at, storage, .. } = &*self.engine;
        let uptime = clock.now().duration_since(*started_at).unwrap_or_default().as_secs();
        let tasks = |threads: &Handle| threads.metrics().num_alive_tasks() as u64;
        let tasks = tasks(&self.io_threads) + tasks(&self.query_threads);
        let mut metrics = storage.asynchronous_metrics();
        metrics.push(("AsyncTasks", tasks, "Tasks that run or wait on the I/O and query threads."));
        metrics.push(("Uptime", uptime, "Seconds since the server started."));
        metrics
    }

    pub async fn flush_logs(&self) -> Result<()> {
        tokio::try_join!(self.query_log.flush(), self.part_log.flush()).map(drop)
    }

    pub fn drop_results_of_dropped_users(&self) {
        let access = self.access.snapshot();
        let users: std::collections::HashSet<_> = access.users().map(|(_, user)| user.id.as_u128()).collect();
        self.query_cache.remove_where(|entry| !users.contains(&entry.owner.user));
    }
}
