//! A named place where tables live.

use std::path::Path;
use std::sync::Arc;

use hothouse_core::{Clock, Events, Result, Settings, err};
use object_store::ObjectStore;

use crate::cache::{Caches, DistributedTier, Tiers};
use crate::object::{ONLY_VERSION, Route, object_key};
use crate::stores::{BaseStore, Connections, Latency, LocalStore, Space, StoreKind, intercept};
use crate::{DiskConfig, FilesystemCache, Folder, ObjectName, Reader, ScanId, WriteThrough};

#[derive(Debug)]
pub struct Disk {
    name: String,
    base: BaseStore,
    /// `None` unless the disk is a folder.
    folder_space: Option<Arc<Space>>,
    filesystem_cache: Option<Arc<FilesystemCache>>,
    caches: Caches,
}

impl Disk {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its folder or URL. Holds no secret.
    pub fn location(&self) -> &str {
        &self.base.location
    }

    pub fn is_remote(&self) -> bool {
        self.base.kind != StoreKind::Local
    }

    /// The free and the total bytes. A bucket has no limit.
    pub fn space(&self) -> (u64, u64) {
        let space = self.folder_space.as_ref().filter(|_| !self.is_remote());
        space.and_then(|space| space.free_and_total()).unwrap_or((u64::MAX, u64::MAX))
    }

    /// Whether it is a folder with under a tenth of its volume and under 1 GiB free, or that was full in the last ten
    /// minutes.
    pub fn is_short_of_space(&self) -> bool {
        self.folder_space.as_ref().is_some_and(|space| space.is_short())
    }

    pub fn filesystem_cache(&self) -> Option<&Arc<FilesystemCache>> {
        self.filesystem_cache.as_ref()
    }

    /// Goes around every cache. `PutMode::Create` works, and a write that has returned is durable.
    /// Pass its errors to [`crate::store_error`].
    pub fn store(&self, events: &Events) -> Arc<dyn ObjectStore> {
        self.base.counted(events)
    }

    pub fn folder(&self, events: &Events) -> Folder {
        Folder::new(&self.base, Default::default(), events)
    }

    /// For one scan of parts, through the caches that the settings turn on.
    pub fn reader(&self, settings: &Settings, events: &Events) -> Reader {
        Reader::new(&self.base, self.route(settings), &self.caches, settings, events)
    }

    fn route(&self, settings: &Settings) -> Route<'_> {
        let use_page_cache = if self.is_remote() {
            settings.use_page_cache_for_disks_without_file_cache
        } else {
            settings.use_page_cache_for_local_disks
        };
        Route {
            disk: &self.name,
            filesystem_cache: self.filesystem_cache.clone(),
            use_page_cache,
            use_distributed_cache: self.is_remote() && settings.read_through_distributed_cache,
        }
    }

    /// Whether some server has put a part of this size into the distributed cache.
    pub async fn is_in_distributed_cache(
        &self,
        path: &object_store::path::Path,
        size: u64,
        events: &Events,
    ) -> bool {
        let Some(cache) = self.caches.distributed.as_ref().filter(|_| self.is_remote()) else { return false };
        cache.has_end_of(object_key(&self.base, path, ONLY_VERSION), size, events).await
    }

    /// Wants a copy of the bytes of a new part, in case the config and the settings say to cache writes.
    pub fn write_through(
        &self,
        path: &object_store::path::Path,
        settings: &Settings,
        events: &Events,
    ) -> WriteThrough {
        let Tiers { filesystem, pages, .. } =
            self.route(settings).tiers(&self.caches, settings, events, ScanId::begin());
        let fills_filesystem = settings.enable_filesystem_cache_on_write_operations
            && self.filesystem_cache.as_ref().is_some_and(|cache| cache.config().cache_on_write_operations);
        let name = ObjectName {
            disk: self.name.as_str().into(),
            store: self.base.location.clone(),
            path: path.clone(),
        };
        let fills_distributed = self.is_remote() && settings.write_through_distributed_cache;
        let distributed = self.caches.distributed.clone().filter(|_| fills_distributed);
        let tiers = Tiers {
            distributed: distributed.map(|cache| DistributedTier::new(cache, settings, events)),
            filesystem: filesystem.filter(|_| fills_filesystem),
            pages: pages.filter(|_| settings.enable_page_cache_on_write_operations),
        };
        WriteThrough::new(object_key(&self.base, path, ONLY_VERSION), name, tiers)
    }

    /// For merges and mutations, whose input is about to be replaced.
    pub fn uncached_reader(&self, events: &Events) -> Reader {
        let route = Route { disk: &self.name, ..Route::default() };
        Reader::new(&self.base, route, &self.caches, &Settings::default(), events)
    }
}

/// What opening a disk needs.
pub(crate) struct DiskOpener<'a> {
    pub data_path: &'a Path,
    pub connections: &'a Connections,
    pub caches: &'a Caches,
    pub clock: &'a Arc<dyn Clock>,
}

impl DiskOpener<'_> {
    /// `config` is that of the disk itself or, for a `cache` disk, of the disk that it wraps.
    pub fn open(&self, name: &str, config: &DiskConfig, cache: Option<Arc<FilesystemCache>>) -> Result<Disk> {
        let (base, folder_space) = match config {
            DiskConfig::Local { path } => self.folder(path, StoreKind::Local, |store| store)?,
            DiskConfig::LocalObjectStorage { path, added_latency } => {
                self.folder(path, StoreKind::S3, |store| intercept(store, Arc::new(Latency(*added_latency))))?
            }
            DiskConfig::Remote(remote) => (self.connections.open_disk(remote)?, None),
            DiskConfig::Custom(store) => (BaseStore::new(store.clone(), StoreKind::S3, name, vec![]), None),
            DiskConfig::Cache { .. } => {
                return Err(hothouse_core::Error::unsupported("A cache over a cache disk"));
            }
        };
        Ok(Disk {
            name: name.to_owned(),
            base,
            folder_space,
            filesystem_cache: cache,
            caches: self.caches.clone(),
        })
    }

    fn folder(
        &self,
        path: &Path,
        kind: StoreKind,
        wrap: impl FnOnce(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore>,
    ) -> Result<(BaseStore, Option<Arc<Space>>)> {
        let path = self.data_path.join(path);
        let store = LocalStore::open(&path)
            .map_err(|error| err!(CannotOpenFile, "Cannot use {} as a disk: {error}", path.display()))?;
        let location = store.root().display().to_string();
        let space = Arc::new(Space::new(store.root(), self.clock.clone()));
        let store = wrap(Arc::new(store.with_space(space.clone())));
        Ok((BaseStore::new(store, kind, &location, vec![]), Some(space)))
    }
}
