use std::fs;
use std::path::PathBuf;

use hothouse_core::{Event, Metric};

use super::*;
use crate::FilesystemCacheConfig;

const SEGMENT: u64 = 128 * KIB;
const SIZE: u64 = 4 * SEGMENT - 100;

/// Adds the disk `cached` over `remote`.
fn rig(max_size: u64) -> Rig {
    Rig::new(|config| {
        let cache = FilesystemCacheConfig {
            segment_size: SEGMENT,
            cache_on_write_operations: true,
            ..FilesystemCacheConfig::new("segments", max_size)
        };
        config.disks.insert("cached".into(), DiskConfig::Cache { disk: "remote".into(), cache });
    })
}

fn part(rig: &Rig, changes: &str) -> Object {
    rig.reader("cached", changes).immutable("a".into(), SIZE)
}

fn files(rig: &Rig) -> Vec<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries(rig.folder.path().join("caches/segments")).flat_map(entries).collect();
    files.sort();
    files
}

#[tokio::test]
async fn is_warm_after_a_restart() {
    let mut rig = rig(1 << 20);
    let bytes = rig.put("a", SIZE).await;
    assert_eq!(rig.cost(&part(&rig, ""), 0..SIZE).await, 1);
    rig.restart();
    assert_eq!(part(&rig, "").read(70_000..SIZE - 5).await.unwrap(), bytes[70_000..SIZE as usize - 5]);
    assert_eq!((rig.gets(), rig.storage.events().get(Event::CachedReadBufferReadFromCacheHits)), (1, 4));
    assert_eq!(rig.storage.metrics().get(Metric::FilesystemCacheElements), 4);
}

#[tokio::test]
async fn stays_within_its_size() {
    let rig = rig(2 * SEGMENT + KIB);
    rig.put("a", SIZE).await;
    part(&rig, "").read(0..SIZE).await.unwrap();
    let on_disk: u64 = files(&rig).iter().map(|file| fs::metadata(file).unwrap().len()).sum();
    assert_eq!((on_disk, 2), rig.storage.filesystem_cache("cached").unwrap().usage());
}

#[tokio::test]
async fn a_damaged_file_costs_one_miss() {
    let rig = rig(1 << 20);
    let bytes = rig.put("a", SIZE).await;
    part(&rig, "").read(0..SIZE).await.unwrap();
    let files = files(&rig);
    let mut flipped = fs::read(&files[0]).unwrap();
    fs::write(&files[1], &flipped).unwrap();
    flipped[100_000] ^= 1;
    fs::write(&files[0], flipped).unwrap();
    fs::write(&files[2], "torn").unwrap();
    fs::remove_file(&files[3]).unwrap();
    for gets in [2, 2] {
        assert_eq!((part(&rig, "").read(0..SIZE).await.unwrap(), rig.gets()), (bytes.clone(), gets));
    }
    assert_eq!(self::files(&rig).len(), 4);
}

#[tokio::test]
async fn a_disk_that_refuses_writes_costs_only_misses() {
    let rig = rig(1 << 20);
    let (bytes, folder) = (rig.put("a", SIZE).await, rig.folder.path().join("caches/segments"));
    fs::remove_dir(&folder).unwrap();
    fs::write(&folder, "not a folder").unwrap();
    assert_eq!(part(&rig, "").read(0..SIZE).await.unwrap(), bytes);
    assert_eq!(rig.storage.filesystem_cache("cached").unwrap().usage(), (0, 0));
}

#[tokio::test]
async fn settings_choose_what_is_filled() {
    for (changes, segments, blocks) in [
        ("", 4, 0),
        ("use_page_cache_for_disks_without_file_cache=1", 4, 0),
        ("use_page_cache_for_disks_without_file_cache=1 enable_filesystem_cache=0", 0, 1),
        ("use_page_cache_for_local_disks=1", 4, 1),
        ("read_from_filesystem_cache_if_exists_otherwise_bypass_cache=1", 0, 0),
        ("filesystem_cache_max_download_size=256Ki", 2, 0),
    ] {
        let rig = rig(1 << 20);
        rig.put("a", SIZE).await;
        part(&rig, changes).read(0..SIZE).await.unwrap();
        let held = [Metric::FilesystemCacheElements, Metric::PageCacheCells]
            .map(|metric| rig.storage.metrics().get(metric));
        assert_eq!(held, [segments, blocks], "{changes}");
    }
}

#[tokio::test]
async fn drops_and_syncs_single_segments() {
    let rig = rig(1 << 20);
    rig.put("a", SIZE).await;
    let (part, cache) = (part(&rig, ""), rig.storage.filesystem_cache("cached").unwrap());
    part.read(0..SIZE).await.unwrap();
    cache.clear(part.key(), Some(SEGMENT));
    fs::remove_file(&cache.segments()[0].path).unwrap();
    cache.sync();
    assert_eq!(cache.segments().iter().map(|kept| kept.range.start / SEGMENT).collect::<Vec<_>>(), [2, 3]);
    cache.clear(None, None);
    assert_eq!(files(&rig), [] as [PathBuf; 0]);
}

#[tokio::test]
async fn a_write_fills_it_only_when_asked() {
    for (changes, gets) in [("", 1), ("enable_filesystem_cache_on_write_operations=1", 0)] {
        let rig = rig(1 << 20);
        let (bytes, disk) = (rig.put("a", SIZE).await, rig.storage.disk("cached").unwrap());
        let mut copy = disk.write_through(&"a".into(), &settings(changes), rig.storage.events());
        for chunk in bytes.chunks(300_000) {
            copy.push(chunk).await;
        }
        copy.finish().await;
        assert_eq!((part(&rig, "").read(0..SIZE).await.unwrap(), rig.gets()), (bytes, gets));
    }
}
