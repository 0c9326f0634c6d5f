//! The free space of a local disk, and the reserve that lets commits through when there is none.
//!
//! Freeing space takes a commit, and a commit takes space. So a file holds a few blocks back, and gives them up
//! one commit at a time: what is given up may be taken at once by whatever filled the disk.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::Clock;
use parking_lot::Mutex;

/// Listings leave out names that end in `#` and digits.
const RESERVE_FILE: &str = "reserve#0";
const RESERVE_BYTES: u64 = 4 << 20;
const BLOCK_BYTES: u64 = 4096;
/// How long a disk that was full counts as short of space.
const SHORTAGE_TIME: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub(crate) struct Space {
    root: PathBuf,
    reserve: PathBuf,
    reserve_bytes: u64,
    /// Held while the reserve changes, and until the space that it gave up is used.
    changing: Mutex<()>,
    clock: Arc<dyn Clock>,
    /// As the time since the epoch.
    last_full: Mutex<Option<Duration>>,
    /// The bytes that the files under the root may have.
    #[cfg(test)]
    capacity: Mutex<Option<u64>>,
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl Space {
    /// The reserve is made by the first write.
    pub fn new(root: &Path, clock: Arc<dyn Clock>) -> Self {
        let total = free_and_total(root).map_or(u64::MAX, |(_, total)| total);
        Self {
            root: root.to_owned(),
            reserve: root.join(RESERVE_FILE),
            reserve_bytes: RESERVE_BYTES.min(total / 8),
            changing: Mutex::default(),
            clock,
            last_full: Mutex::default(),
            #[cfg(test)]
            capacity: Mutex::default(),
        }
    }

    pub fn free_and_total(&self) -> Option<(u64, u64)> {
        free_and_total(&self.root)
    }

    pub fn is_short(&self) -> bool {
        self.was_full_lately()
            || self.free_and_total().is_some_and(|(free, total)| free < (total / 10).min(1 << 30))
    }

    fn was_full_lately(&self) -> bool {
        self.last_full.lock().is_some_and(|time| self.clock.since_epoch() < time + SHORTAGE_TIME)
    }

    /// Runs a step that writes `bytes`, with only the space that a whole reserve leaves.
    pub(super) fn beside_reserve<T>(&self, bytes: usize, step: impl Fn() -> io::Result<T>) -> io::Result<T> {
        self.restore();
        self.run(bytes as u64, step)
    }

    /// Runs a step that writes `bytes`, and repeats it with space from the reserve while the disk is full.
    pub(super) fn drawing_on_reserve<T>(
        &self,
        bytes: usize,
        step: impl Fn() -> io::Result<T>,
    ) -> io::Result<T> {
        /// Another process may take the space first. After so many tries, it is rather that the file system
        /// wants more.
        const TRIES_OF_ONE_SIZE: u32 = 8;
        let bytes = bytes as u64;
        let mut outcome = self.run(bytes, &step);
        if outcome.as_ref().is_err_and(is_full) {
            let (_changing, needed) = (self.changing.lock(), bytes.max(1).next_multiple_of(BLOCK_BYTES));
            let mut tries = 0;
            while outcome.as_ref().is_err_and(is_full) && self.release(needed << (tries / TRIES_OF_ONE_SIZE))
            {
                outcome = self.run(bytes, &step);
                tries += 1;
            }
        }
        self.restore();
        outcome
    }

    fn run<T>(&self, _bytes: u64, step: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        #[cfg(test)]
        let step = || self.check_capacity(_bytes).and_then(|()| step());
        step().inspect_err(|error| {
            if is_full(error) {
                *self.last_full.lock() = Some(self.clock.since_epoch());
            }
        })
    }

    fn reserved(&self) -> u64 {
        fs::metadata(&self.reserve).map_or(0, |file| file.len())
    }

    /// False if there was nothing left.
    fn release(&self, bytes: u64) -> bool {
        let reserved = self.reserved();
        let shorten = |file: File| file.set_len(reserved.saturating_sub(bytes));
        reserved > 0 && File::options().write(true).open(&self.reserve).and_then(shorten).is_ok()
    }

    /// Takes as much of what the reserve lacks as there is.
    fn restore(&self) {
        if self.reserved() >= self.reserve_bytes {
            return;
        }
        let _changing = self.changing.lock();
        let Ok(mut file) = File::options().append(true).create(true).open(&self.reserve) else { return };
        // Random, since a file system that compresses would give zeros no blocks.
        let mut noise = vec![0; self.reserve_bytes.saturating_sub(self.reserved()).min(128 << 10) as usize];
        rand::fill(&mut noise[..]);
        for block in noise.chunks(BLOCK_BYTES as usize).cycle() {
            if self.reserved() >= self.reserve_bytes
                || self.run(block.len() as u64, || file.write_all(block)).is_err()
            {
                return;
            }
        }
    }
}

fn free_and_total(folder: &Path) -> Option<(u64, u64)> {
    let volume = rustix::fs::statvfs(folder).ok()?;
    Some((volume.f_bavail * volume.f_frsize, volume.f_blocks * volume.f_frsize))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::os::unix::fs::MetadataExt;
    use std::time::UNIX_EPOCH;

    use futures::StreamExt;
    use hothouse_core::{ErrorCode, Events, ManualClock};
    use object_store::{ObjectStore, ObjectStoreExt, PutMode};
    use tempfile::TempDir;

    use super::*;
    use crate::log::LogStore;
    use crate::stores::{BaseStore, LocalStore, StoreKind};
    use crate::{Upload, store_error};

    fn files(folder: &Path) -> Vec<PathBuf> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
    }

    impl Space {
        fn used(&self) -> u64 {
            let files = files(&self.root).into_iter().flat_map(fs::metadata);
            let sizes: HashMap<_, _> = files.map(|file| (file.ino(), file.len())).collect();
            sizes.values().map(|size| size.next_multiple_of(BLOCK_BYTES)).sum()
        }

        /// A step that writes no bytes needs a block too, as a new folder does.
        pub(super) fn check_capacity(&self, bytes: u64) -> io::Result<()> {
            match *self.capacity.lock() {
                Some(capacity) if self.used() + bytes.max(1) > capacity => {
                    Err(io::ErrorKind::StorageFull.into())
                }
                _ => Ok(()),
            }
        }

        /// As another process would, takes all but so many of the free bytes.
        fn leave_free(&self, bytes: u64) {
            *self.capacity.lock() = Some(self.used() + bytes);
        }
    }

    fn disk() -> (TempDir, Arc<ManualClock>, Arc<Space>, Arc<dyn ObjectStore>) {
        let (folder, clock) = (tempfile::tempdir().unwrap(), Arc::new(ManualClock::starting_at(UNIX_EPOCH)));
        let space = Arc::new(Space::new(folder.path(), clock.clone()));
        let store = Arc::new(LocalStore::open(folder.path()).unwrap().with_space(space.clone()));
        let store = BaseStore::new(store, StoreKind::Local, "/data", vec![]).counted(&Events::default());
        (folder, clock, space, store)
    }

    #[tokio::test]
    async fn commits_go_on_while_another_process_keeps_the_disk_full() {
        let (_folder, clock, space, store) = disk();
        let commit = async |number: u32| {
            store.put_opts(&format!("{number}/log/1").into(), "entry".into(), PutMode::Create.into()).await
        };
        assert_eq!(space.used(), 0);
        commit(0).await.unwrap();
        assert_eq!((space.reserved(), space.was_full_lately()), (RESERVE_BYTES, false));

        space.leave_free(0);
        LogStore::new("disk", store.clone(), clock.clone(), Events::default())
            .check_writable()
            .await
            .unwrap();
        space.leave_free(0);
        let before = space.reserved();
        for number in 1..=50 {
            commit(number).await.unwrap();
            space.leave_free(0);
        }
        assert_eq!(before - space.reserved(), 50 * BLOCK_BYTES);
        assert_eq!(store.list(None).count().await, 51);

        assert!(space.is_short());
        clock.advance(SHORTAGE_TIME);
        assert!(!space.was_full_lately());
    }

    #[tokio::test]
    async fn other_writes_restore_the_reserve_and_leave_nothing_when_they_fail() {
        let (folder, _, space, store) = disk();
        store.put(&"first".into(), "bytes".into()).await.unwrap();
        assert!(space.release(2 * BLOCK_BYTES));
        space.leave_free(2 * BLOCK_BYTES);
        let refused = store_error(store.put(&"parts/small".into(), "bytes".into()).await.unwrap_err());
        assert_eq!(space.reserved(), RESERVE_BYTES);

        space.leave_free(3 * BLOCK_BYTES);
        let too_large =
            store_error(store.put(&"parts/large".into(), vec![0; 99_000].into()).await.unwrap_err());
        let mut upload = Upload::new(store.clone(), "parts/pieces".into(), BLOCK_BYTES as usize);
        let broken_off = upload.put(vec![0; 99_000].into()).await.unwrap_err();
        for error in [refused, too_large, broken_off] {
            assert!(
                error.code() == ErrorCode::NotEnoughSpace && error.message().contains("disk of /data"),
                "{error}"
            );
        }
        assert_eq!((files(folder.path()).len(), space.reserved()), (2, RESERVE_BYTES));
    }

    #[tokio::test]
    async fn a_reserve_that_cannot_be_made_hinders_nothing() {
        let (folder, _, space, store) = disk();
        std::os::unix::fs::symlink("missing/file", folder.path().join(RESERVE_FILE)).unwrap();
        store.put(&"part".into(), "bytes".into()).await.unwrap();
        space.leave_free(0);
        let error =
            store.put_opts(&"log/1".into(), "entry".into(), PutMode::Create.into()).await.unwrap_err();
        assert_eq!(store_error(error).code(), ErrorCode::NotEnoughSpace);
    }
}
