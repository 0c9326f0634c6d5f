//! What all the connections of one server share.

use std::sync::Arc;

use hothouse_catalog::DatabaseCatalog;
use hothouse_cluster::Cluster;
use hothouse_context::Engine;
use hothouse_core::{Clock, Events, Metrics, Result, bail};
use hothouse_query_cache::QueryCache;
use hothouse_storage::Storage;
use parking_lot::RwLock;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Config;
use crate::access_store::AccessStore;
use crate::config::KEYS;
use crate::executable::{self, Executables};
use crate::process::ProcessList;
use crate::query_log::QueryLog;

pub struct Shared {
    config: RwLock<Arc<Config>>,
    pub engine: Arc<Engine>,
    pub catalog: Arc<DatabaseCatalog>,
    pub cluster: Option<Arc<Cluster>>,
    pub access: AccessStore,
    pub executables: RwLock<Executables>,
    pub query_cache: Arc<QueryCache>,
    pub processes: ProcessList,
    pub query_log: QueryLog,
    io_threads: Handle,
    pub query_threads: Handle,
    /// Connections and statements, which a clean stop waits for.
    pub tasks: TaskTracker,
    pub stopping: CancellationToken,
}

impl Shared {
    /// Must be called on the I/O threads.
    pub async fn open(config: Config, clock: Arc<dyn Clock>, query_threads: Handle) -> Result<Arc<Self>> {
        let (events, metrics) = (Events::default(), Metrics::default());
        let storage =
            Storage::open(config.storage.clone(), Handle::current(), clock.clone(), events, metrics.clone())?;
        let cluster = crate::cluster::open(&config, &query_threads, &metrics)?;
        let query_cache = QueryCache::new(config.query_cache, clock, metrics);
        storage.memory().register(Arc::<QueryCache>::downgrade(&query_cache));
        let engine = Arc::new(Engine {
            time_zone: config.time_zone,
            macros: Arc::new(config.macros.clone()),
            host_name: crate::config::host_name(),
            display_name: config.display_name.clone(),
            ..Engine::new(storage)
        });
        let catalog = DatabaseCatalog::new(&engine);
        let access = AccessStore::open(config.users.clone(), &engine.storage);
        let (access, ()) = tokio::try_join!(access, hothouse_catalog::start(&catalog))?;
        Ok(Arc::new(Self {
            access,
            executables: RwLock::new(executable::load(&config, &Handle::current())?),
            query_cache,
            processes: ProcessList::default(),
            query_log: QueryLog::new(config.query_log_max_size_rows),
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

    /// Reads the config again, and applies its users and perhaps its limits and functions. A broken one changes nothing.
    pub fn reload(&self, limits_too: bool) -> Result<()> {
        let mut config = self.config.write();
        let new = Config::load(config.file.as_deref())?;
        new.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let config = Arc::make_mut(&mut config);
        if limits_too {
            *self.executables.write() = executable::load(&new, &self.io_threads)?;
            KEYS.iter().filter(|key| key.is_reloadable()).for_each(|key| key.copy(&new, config));
            self.query_cache.set_limits(config.query_cache);
        }
        self.access.set_file(new.users);
        self.drop_results_of_dropped_users();
        Ok(())
    }

    /// Reads one executable function, or all, from the config again. Their pools start over.
    pub fn reload_functions(&self, only: Option<&str>) -> Result<()> {
        let mut new = executable::load(&Config::load(self.config().file.as_deref())?, &self.io_threads)?;
        let mut functions = self.executables.write();
        match only.map(|name| (name, new.remove(name))) {
            None => *functions = new,
            Some((name, Some(function))) => drop(functions.insert(name.to_owned(), function)),
            Some((name, None)) if functions.remove(name).is_some() => {}
            Some((name, None)) => bail!(BadArguments, "The config has no executable function '{name}'"),
        }
        Ok(())
    }

    pub fn drop_results_of_dropped_users(&self) {
        let access = self.access.snapshot();
        let users: std::collections::HashSet<_> = access.users().map(|(_, user)| user.id.as_u128()).collect();
        self.query_cache.remove_where(|entry| !users.contains(&entry.owner.user));
    }
}
