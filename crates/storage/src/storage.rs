//! Owns a server's disks, its caches and its memory budget.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hothouse_core::memory::{MemoryBudget, MemoryLimits, Reclaimable};
use hothouse_core::{Clock, Events, Metric, Metrics, Result, Settings, err, suggestion};
use tokio::runtime::Handle;

use crate::cache::{CacheMetrics, CacheShape, Caches};
use crate::disk::DiskOpener;
use crate::listing::web_files;
use crate::log::LogStore;
use crate::object::Route;
use crate::partial_aggregates::StatesCache;
use crate::stores::{Connections, HostFilter};
use crate::{
    Bucket, ColumnsCache, Credentials, DamagedFiles, DeletedRowsCache, Disk, DiskConfig, DistributedCache,
    FilesystemCache, FooterCache, LakeMetadataCache, ListedFile, MemoryCache, PageCache,
    PartialAggregateCache, Reader, RemoteConfig, StorageConfig, UserFiles, WebClient, WebRequest, machine,
};

const DEFAULT: &str = "default";
/// Of the memory limit, for a cache whose size the config leaves open.
const CACHE_SHARE_DIVISOR: u64 = 9;

#[derive(Debug)]
pub struct Storage {
    config: StorageConfig,
    clock: Arc<dyn Clock>,
    events: Events,
    metrics: Metrics,
    memory: Arc<MemoryBudget>,
    caches: Caches,
    footers: Arc<FooterCache>,
    deleted_rows: Arc<DeletedRowsCache>,
    lake_metadata: Arc<LakeMetadataCache>,
    columns: Arc<ColumnsCache>,
    partial_aggregates: PartialAggregateCache,
    filesystem_caches: BTreeMap<String, Arc<FilesystemCache>>,
    disks: BTreeMap<String, Arc<Disk>>,
    log_stores: BTreeMap<String, Arc<LogStore>>,
    connections: Connections,
}

impl Storage {
    /// Contacts no store. `io` serves the sockets and fills the caches, so it should run no queries.
    pub fn open(
        mut config: StorageConfig,
        io: Handle,
        clock: Arc<dyn Clock>,
        events: Events,
        metrics: Metrics,
    ) -> Result<Arc<Self>> {
        config.disks.entry(DEFAULT.into()).or_insert(DiskConfig::Local { path: "store".into() });
        config.policies.entry(DEFAULT.into()).or_insert(vec![DEFAULT.into()]);
        let memory =
            MemoryBudget::new(memory_limits(&config), clock.clone(), events.clone(), metrics.clone());
        let pages = Arc::new(PageCache::new(&config.page_cache, events.clone(), metrics.clone())?);
        let open_distributed = |config| DistributedCache::open(config, &io, &metrics).map(Arc::new);
        let distributed = config.distributed_cache.as_ref().map(open_distributed).transpose()?;
        let counted = |bytes, entries| CacheMetrics { metrics: metrics.clone(), bytes, entries };
        let shape = |max_bytes, shards| CacheShape { max_bytes, shards, protected_share: 0.5 };
        let hosts = HostFilter::new(config.remote_url_allow_hosts.as_ref())?;
        let mut storage = Self {
            footers: Arc::new(MemoryCache::new(
                shape(config.parquet_metadata_cache_size, 4),
                counted(Metric::ParquetMetadataCacheBytes, Metric::ParquetMetadataCacheFiles),
            )),
            deleted_rows: Arc::new(MemoryCache::new(
                shape(config.parquet_metadata_cache_size, 1),
                counted(Metric::DeletedRowsCacheBytes, Metric::DeletedRowsCacheFiles),
            )),
            lake_metadata: Arc::new(MemoryCache::new(
                shape(config.parquet_metadata_cache_size, 1),
                counted(Metric::DataLakeMetadataCacheBytes, Metric::DataLakeMetadataCacheFiles),
            )),
            columns: Arc::new(MemoryCache::new(
                shape(config.columns_cache_size.unwrap_or(memory.limit() / CACHE_SHARE_DIVISOR), 1),
                counted(Metric::ColumnsCacheBytes, Metric::ColumnsCacheEntries),
            )),
            partial_aggregates: PartialAggregateCache::new(
                MemoryCache::new(
                    shape(
                        config.partial_aggregate_cache_size.unwrap_or(memory.limit() / CACHE_SHARE_DIVISOR),
                        1,
                    ),
                    counted(Metric::PartialAggregateCacheBytes, Metric::PartialAggregateCacheEntries),
                ),
                config.partial_aggregate_cache_saved_size,
            ),
            filesystem_caches: open_filesystem_caches(&config, &metrics)?,
            disks: BTreeMap::new(),
            connections: Connections::new(io.clone(), events.clone(), hosts),
            log_stores: BTreeMap::new(),
            caches: Caches { pages, distributed, io, damaged: DamagedFiles::default() },
            clock: clock.clone(),
            events: events.clone(),
            metrics: metrics.clone(),
            memory,
            config,
        };
        storage.disks = storage.open_disks()?;
        for (name, disk) in &storage.disks {
            let store = LogStore::new(name, disk.store(&events), clock.clone(), events.clone());
            storage.log_stores.insert(name.clone(), store);
        }
        storage.check_names()?;
        storage.start_memory_worker()?;
        Ok(Arc::new(storage))
    }

    /// Takes the memory limit and the sizes of the caches in memory from a config that has changed.
    pub fn resize(&self, config: &StorageConfig) {
        self.memory.set_limit(memory_limits(config).server_bytes);
        let share = self.memory.limit() / CACHE_SHARE_DIVISOR;
        self.caches.pages.set_sizes(&config.page_cache);
        self.columns.set_max_bytes(config.columns_cache_size.unwrap_or(share));
        self.partial_aggregates.entries.set_max_bytes(config.partial_aggregate_cache_size.unwrap_or(share));
        self.footers.set_max_bytes(config.parquet_metadata_cache_size);
        self.deleted_rows.set_max_bytes(config.parquet_metadata_cache_size);
        self.lake_metadata.set_max_bytes(config.parquet_metadata_cache_size);
    }

    /// As it was at the start.
    pub fn config(&self) -> &StorageConfig {
        &self.config
    }

    pub fn clock(&self) -> &Arc<dyn Clock> {
        &self.clock
    }

    /// Those of the whole server.
    pub fn events(&self) -> &Events {
        &self.events
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    pub fn memory(&self) -> &Arc<MemoryBudget> {
        &self.memory
    }

    pub fn io(&self) -> &Handle {
        &self.caches.io
    }

    pub fn page_cache(&self) -> &PageCache {
        &self.caches.pages
    }

    pub fn distributed_cache(&self) -> Option<&DistributedCache> {
        self.caches.distributed.as_deref()
    }

    pub fn footers(&self) -> &FooterCache {
        &self.footers
    }

    pub fn deleted_rows(&self) -> &DeletedRowsCache {
        &self.deleted_rows
    }

    pub fn lake_metadata(&self) -> &LakeMetadataCache {
        &self.lake_metadata
    }

    pub fn damaged_files(&self) -> &DamagedFiles {
        &self.caches.damaged
    }

    /// Whether any query since then has used an old snapshot, because a store was away.
    pub fn has_read_stale_since(&self, time: SystemTime) -> bool {
        self.log_stores.values().any(|store| store.last_stale_read().is_some_and(|read| read >= time))
    }

    pub fn partial_aggregates(&self) -> &PartialAggregateCache {
        &self.partial_aggregates
    }

    pub fn columns(&self) -> &ColumnsCache {
        &self.columns
    }

    /// By name. That of a `cache` disk has the disk's name.
    pub fn filesystem_caches(&self) -> &BTreeMap<String, Arc<FilesystemCache>> {
        &self.filesystem_caches
    }

    pub fn filesystem_cache(&self, name: &str) -> Result<&Arc<FilesystemCache>> {
        let unknown = || err!(BadArguments, "There is no filesystem cache '{name}'");
        self.filesystem_caches.get(name).ok_or_else(unknown)
    }

    pub fn disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.disks.values()
    }

    pub fn disk(&self, name: &str) -> Result<Arc<Disk>> {
        self.disks.get(name).cloned().ok_or_else(|| {
            err!(
                UnknownDisk,
                "Unknown disk '{name}'{}",
                suggestion(name, self.disks.keys().map(String::as_str))
            )
        })
    }

    /// Where commit logs on this disk are kept.
    pub fn log_store(&self, disk: &str) -> Result<Arc<LogStore>> {
        self.disk(disk).map(|disk| self.log_stores[disk.name()].clone())
    }

    /// Where the catalog and the users are kept.
    pub fn database_log_store(&self) -> Arc<LogStore> {
        self.log_stores[&self.config.database_disk].clone()
    }

    /// The disk that tables of this storage policy live on.
    pub fn policy_disk(&self, policy: &str) -> Result<Arc<Disk>> {
        let disk = self.config.policies.get(policy).and_then(|disks| disks.first());
        self.disk(disk.ok_or_else(|| err!(UnknownPolicy, "Unknown storage policy '{policy}'"))?)
    }

    /// Where a table lives that names neither a disk nor a policy.
    pub fn default_disk(&self) -> Result<Arc<Disk>> {
        self.policy_disk(&self.config.default_policy)
    }

    /// Where the catalog lives.
    pub fn database_disk(&self) -> Result<Arc<Disk>> {
        self.disk(&self.config.database_disk)
    }

    pub fn tmp_path(&self) -> PathBuf {
        self.config.tmp_path.clone().unwrap_or_else(|| self.config.path.join("tmp"))
    }

    /// The files that `file()` may use.
    pub fn user_files(&self, settings: &Settings, events: &Events) -> Result<UserFiles> {
        let root = self.config.user_files_path.clone().unwrap_or_else(|| self.config.path.join("user_files"));
        UserFiles::open(&root, self.config.working_folder.as_deref(), |base| {
            Reader::new(base, Route::default(), &self.caches, settings, events)
        })
    }

    pub fn web_client(&self, settings: &Settings) -> Result<WebClient> {
        self.connections.web_client(settings)
    }

    /// Asks its server now.
    pub async fn web_file(
        &self,
        request: WebRequest,
        settings: &Settings,
        events: &Events,
    ) -> Result<ListedFile> {
        let reader = |base: &_| Reader::new(base, Route::default(), &self.caches, settings, events);
        web_files::open(self.web_client(settings)?, request, self.tmp_path(), reader).await
    }

    /// Fails unless `remote_url_allow_hosts` lets SQL send the server there.
    pub fn check_host(&self, host: &str, port: u16) -> Result<()> {
        self.connections.check_host(host, port)
    }

    /// A bucket that SQL names, and the key or glob that its URL goes on to. The server's own credentials
    /// are used only if the config lends them; otherwise requests go unsigned.
    pub fn bucket(
        &self,
        mut remote: RemoteConfig,
        settings: &Settings,
        events: &Events,
    ) -> Result<(Bucket, String)> {
        if remote.credentials == Credentials::Environment && !self.config.use_environment_credentials {
            remote.credentials = Credentials::Anonymous;
        }
        remote.connect_timeout = Duration::from_millis(settings.s3_connect_timeout_ms);
        remote.request_timeout = Duration::from_millis(settings.s3_request_timeout_ms);
        remote.retry_attempts = settings.s3_retry_attempts as usize;
        let (lister, name, key) = self.connections.open_bucket(&remote)?;
        let cache_name = Some(&settings.filesystem_cache_name).filter(|name| !name.is_empty());
        let route = Route {
            disk: "",
            filesystem_cache: cache_name.map(|name| self.filesystem_cache(name).cloned()).transpose()?,
            use_page_cache: settings.use_page_cache_for_object_storage,
            use_distributed_cache: settings.read_through_distributed_cache,
        };
        let reader = Reader::new(&lister.base, route, &self.caches, settings, events);
        Ok((Bucket { name, reader, lister, events: events.clone() }, key))
    }

    /// Rows of `system.asynchronous_metrics`: name, value and description.
    pub fn asynchronous_metrics(&self) -> Vec<(&'static str, u64, &'static str)> {
        let resident = machine::resident_memory().unwrap_or_default().total;
        let stale_age = self.log_stores.values().filter_map(|store| store.stale_snapshot_age()).max();
        let usage = || self.filesystem_caches.values().map(|cache| cache.usage());
        vec![
            (
                "FilesystemCacheBytes",
                usage().map(|(bytes, _)| bytes).sum(),
                "Bytes in all filesystem caches.",
            ),
            (
                "FilesystemCacheFiles",
                usage().map(|(_, files)| files).sum(),
                "Files in all filesystem caches.",
            ),
            ("MemoryResident", resident, "Bytes of the server's process that are in RAM."),
            (
                "MemoryResidentWithoutPageCache",
                resident.saturating_sub(self.page_cache().bytes()),
                "MemoryResident less what the page cache holds.",
            ),
            ("PageCacheMaxBytes", self.page_cache().capacity(), "The most that the page cache may hold now."),
            (
                "StaleSnapshotAge",
                stale_age.map_or(0, |age| age.as_secs_f64().ceil() as u64),
                "While a store is away, the age in seconds of the oldest snapshot that queries have used.",
            ),
        ]
    }

    fn open_disks(&self) -> Result<BTreeMap<String, Arc<Disk>>> {
        let opener = DiskOpener {
            data_path: &self.config.path,
            connections: &self.connections,
            caches: &self.caches,
            clock: &self.clock,
        };
        let open = |name: &str, config: &DiskConfig| match config {
            DiskConfig::Cache { disk, .. } => {
                let wrapped =
                    self.config.disks.get(disk).ok_or_else(|| err!(UnknownDisk, "Unknown disk '{disk}'"))?;
                opener.open(name, wrapped, self.filesystem_caches.get(name).cloned())
            }
            _ => opener.open(name, config, None),
        };
        let disks = self.config.disks.iter().map(|(name, config)| match open(name, config) {
            Ok(disk) => Ok((name.clone(), Arc::new(disk))),
            Err(error) => Err(error.context(format_args!("in storage_configuration.disks.{name}"))),
        });
        disks.collect()
    }

    fn check_names(&self) -> Result<()> {
        for (policy, disks) in &self.config.policies {
            let place = format!("in storage_configuration.policies.{policy}");
            disks
                .iter()
                .try_for_each(|disk| self.disk(disk).map(drop).map_err(|error| error.context(&place)))?;
        }
        self.default_disk().map_err(|error| error.context("in merge_tree.storage_policy"))?;
        self.database_disk().map(drop).map_err(|error| error.context("in database_disk.disk"))
    }

    fn start_memory_worker(&self) -> Result<()> {
        self.memory.register(Arc::<FooterCache>::downgrade(&self.footers));
        self.memory.register(Arc::<DeletedRowsCache>::downgrade(&self.deleted_rows));
        self.memory.register(Arc::<LakeMetadataCache>::downgrade(&self.lake_metadata));
        self.memory.register(Arc::<PageCache>::downgrade(&self.caches.pages));
        self.memory.register(Arc::<ColumnsCache>::downgrade(&self.columns));
        self.memory.register(Arc::<StatesCache>::downgrade(&self.partial_aggregates.entries));
        let period = Some(self.config.memory_worker_period).filter(|period| !period.is_zero());
        self.memory.start_worker(period.unwrap_or(Duration::from_millis(50)))
    }
}

fn memory_limits(config: &StorageConfig) -> MemoryLimits {
    let ratio = config.max_server_memory_usage_to_ram_ratio;
    let by_ratio = machine::available_memory().map(|bytes| (bytes as f64 * ratio) as u64);
    let limits = by_ratio.into_iter().chain([config.max_server_memory_usage]).filter(|&limit| limit > 0);
    MemoryLimits {
        server_bytes: limits.min().unwrap_or(u64::MAX),
        free_ratio: config.page_cache.free_memory_ratio,
        history_window: config.page_cache.history_window,
    }
}

fn open_filesystem_caches(
    config: &StorageConfig,
    metrics: &Metrics,
) -> Result<BTreeMap<String, Arc<FilesystemCache>>> {
    let of_disks = config.disks.iter().filter_map(|(name, disk)| match disk {
        DiskConfig::Cache { cache, .. } => Some((name, cache)),
        _ => None,
    });
    let base = config.path.join("caches");
    let mut caches = BTreeMap::<String, Arc<FilesystemCache>>::new();
    for (name, cache) in config.filesystem_caches.iter().chain(of_disks) {
        // Two owners of one folder would each evict the other's files.
        let cache = match caches.values().find(|known| known.config().path == base.join(&cache.path)) {
            Some(known) => known.clone(),
            None => Arc::new(FilesystemCache::open(cache, &base, metrics.clone())?),
        };
        caches.insert(name.clone(), cache);
    }
    Ok(caches)
}
