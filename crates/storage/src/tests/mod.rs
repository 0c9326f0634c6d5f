//! Tests of whole stacks of layers, through the facade. They prove a hit by counting the store's calls.

mod filesystem_cache;
mod page_cache;
mod remote;
mod user_files;

use std::ops::Range;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use hothouse_core::{Events, ManualClock, Metrics, Settings};
use object_store::memory::InMemory;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;
use tokio::runtime::Handle;

use crate::{DiskConfig, Faults, Object, Operation, Reader, Storage, StorageConfig, intercept};

const KIB: u64 = 1024;

/// A server's storage with the disk `remote`, whose calls pass through `faults`.
struct Rig {
    storage: Arc<Storage>,
    bucket: Arc<dyn ObjectStore>,
    faults: Arc<Faults>,
    clock: Arc<ManualClock>,
    folder: TempDir,
}

impl Rig {
    fn new(configure: impl FnOnce(&mut StorageConfig)) -> Self {
        let (folder, faults) = (tempfile::tempdir().unwrap(), Arc::<Faults>::default());
        let bucket: Arc<dyn ObjectStore> = Arc::new(InMemory::new());
        let mut config = StorageConfig::new(folder.path());
        config.disks.insert("remote".into(), DiskConfig::Custom(intercept(bucket.clone(), faults.clone())));
        (config.page_cache.min_size, config.page_cache.max_size) = (0, 64 << 20);
        configure(&mut config);
        let clock = Arc::new(ManualClock::starting_at(UNIX_EPOCH));
        Self { storage: open(config, &clock), bucket, faults, clock, folder }
    }

    fn restart(&mut self) {
        self.storage = open(self.storage.config().clone(), &self.clock);
    }

    /// Stores bytes that differ from object to object, and returns them.
    async fn put(&self, path: &str, size: u64) -> Bytes {
        let bytes: Bytes = (0..size).map(|_| rand::random::<u8>()).collect();
        self.bucket.put(&path.into(), bytes.clone().into()).await.unwrap();
        bytes
    }

    fn reader(&self, disk: &str, changes: &str) -> Reader {
        self.storage.disk(disk).unwrap().reader(&settings(changes), self.storage.events())
    }

    /// As one more query sees it, through the page cache with blocks of 1 KiB.
    fn part(&self, path: &str, size: u64, changes: &str) -> Object {
        let changes =
            format!("use_page_cache_for_disks_without_file_cache=1 page_cache_block_size=1024 {changes}");
        self.reader("remote", &changes).immutable(path.into(), size)
    }

    fn gets(&self) -> usize {
        self.faults.count(Operation::Get)
    }

    /// How many GETs a read takes.
    async fn cost(&self, object: &Object, range: Range<u64>) -> usize {
        let before = self.gets();
        object.read(range).await.unwrap();
        self.gets() - before
    }
}

fn open(config: StorageConfig, clock: &Arc<ManualClock>) -> Arc<Storage> {
    Storage::open(config, Handle::current(), clock.clone(), Events::default(), Metrics::default()).unwrap()
}

/// From `name=value` pairs.
fn settings(changes: &str) -> Settings {
    let mut settings = Settings::default();
    for (name, value) in changes.split_whitespace().filter_map(|change| change.split_once('=')) {
        settings.set(name, &value.into()).unwrap();
    }
    settings
}
