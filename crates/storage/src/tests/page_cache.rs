use std::time::Duration;

use futures::TryStreamExt;
use futures::future::join_all;
use hothouse_core::memory::{Consumer, Reclaimable, Usage};
use hothouse_core::{ErrorCode, Event, Metric};
use proptest::prelude::*;
use tokio::sync::Semaphore;

use super::*;
use crate::{CachePolicy, Fault};

fn rig() -> Rig {
    Rig::new(|_| {})
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_settings_give_the_bytes_of_the_plain_store(
        block_size in prop_oneof![0..5000u64, Just(u64::MAX)],
        lookahead in prop_oneof![0..5u64, Just(u64::MAX)],
        coalesced in prop_oneof![0..9000u64, Just(u64::MAX)],
        (passive, evicts) in any::<(bool, bool)>(),
        max_size in 1..40_000u64,
        reads in prop::collection::vec(prop::collection::vec((0..20_000u64, 0..6000u64), 1..4), 1..6),
    ) {
        const SIZE: u64 = 20_011;
        let changes = format!(
            "page_cache_block_size={block_size} page_cache_lookahead_blocks={lookahead} \
             page_cache_max_coalesced_bytes={coalesced} page_cache_inject_eviction={evicts} \
             read_from_page_cache_if_exists_otherwise_bypass_cache={passive}"
        );
        tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
            let rig = Rig::new(|config| config.page_cache.max_size = max_size);
            let (bytes, part) = (rig.put("a", SIZE).await, rig.part("a", SIZE, &changes));
            for read in reads {
                let ranges: Vec<_> = read.iter().map(|&(start, length)| start..SIZE.min(start + length)).collect();
                let fetched = part.fetch(ranges.clone()).await.unwrap();
                for range in ranges {
                    assert_eq!(fetched.get(range.clone()).unwrap(), bytes[range.start as usize..range.end as usize]);
                }
            }
            assert_eq!(part.stream().try_collect::<Vec<_>>().await.unwrap().concat(), bytes);
            assert!(rig.storage.page_cache().bytes() <= max_size);
        });
    }
}

#[tokio::test]
async fn each_kind_of_disk_has_its_own_switch() {
    let rig = rig();
    let bytes = rig.put("a", KIB).await;
    let local = rig.storage.disk("default").unwrap().store(rig.storage.events());
    local.put(&"a".into(), bytes.into()).await.unwrap();
    for (disk, switch, cells) in [
        ("remote", "use_page_cache_for_disks_without_file_cache", 1),
        ("remote", "use_page_cache_for_local_disks", 0),
        ("remote", "use_page_cache_for_object_storage", 0),
        ("default", "use_page_cache_for_local_disks", 1),
        ("default", "use_page_cache_for_disks_without_file_cache", 0),
    ] {
        rig.storage.page_cache().clear();
        rig.reader(disk, &format!("{switch}=1")).immutable("a".into(), KIB).read(0..1).await.unwrap();
        assert_eq!(rig.storage.metrics().get(Metric::PageCacheCells), cells, "{disk} {switch}");
    }
}

#[tokio::test]
async fn a_hit_is_counted_and_copies_nothing() {
    let rig = rig();
    rig.put("a", 4 * KIB).await;
    let first = rig.part("a", 4 * KIB, "").read(10..500).await.unwrap();
    let second = rig.part("a", 4 * KIB, "").read(20..30).await.unwrap();
    assert_eq!((second.as_ptr(), rig.gets()), (first[10..].as_ptr(), 1));
    let events = [
        Event::PageCacheHits,
        Event::PageCacheMisses,
        Event::PageCacheReadBytes,
        Event::ReadBufferFromS3Bytes,
    ];
    assert_eq!(events.map(|event| rig.storage.events().get(event)), [1, 1, 500, KIB]);
    let objects = rig.storage.page_cache().objects();
    assert_eq!((objects[0].name.path.as_ref(), objects[0].blocks), ("a", 1));
    assert_eq!(objects[0].bytes as i64, rig.storage.metrics().get(Metric::PageCacheBytes));
}

#[tokio::test]
async fn scattered_reads_fetch_only_their_blocks_in_runs() {
    for (coalesced, gets) in [("16Ki", 2), ("2Ki", 3), ("0", 5)] {
        let rig = rig();
        rig.put("a", 64 * KIB).await;
        let part = rig.part("a", 64 * KIB, &format!("page_cache_max_coalesced_bytes={coalesced}"));
        part.fetch(vec![100..2 * KIB, 2 * KIB + 900..4 * KIB, 5 * KIB..5 * KIB + 1]).await.unwrap();
        assert_eq!((rig.gets(), rig.storage.events().get(Event::ReadBufferFromS3Bytes)), (gets, 5 * KIB));
    }
}

#[tokio::test]
async fn the_runs_of_one_read_are_fetched_in_parallel() {
    let (rig, gate) = (rig(), Arc::new(Semaphore::new(0)));
    rig.put("a", 4 * KIB).await;
    let held = Fault::Hold(gate.clone());
    rig.faults.plan(move |_| Some(held.clone()));
    let part = rig.part("a", 4 * KIB, "page_cache_max_coalesced_bytes=1Ki");
    let release = async {
        rig.faults.wait_for(Operation::Get, 4).await;
        gate.add_permits(4);
    };
    assert_eq!(tokio::join!(part.read(0..4 * KIB), release).0.unwrap().len(), 4096);
}

#[tokio::test]
async fn lookahead_groups_a_sequential_read_and_stops_at_cached_blocks() {
    for (lookahead, gets) in [(0, 15), (4, 5), (u64::MAX, 2)] {
        let rig = rig();
        rig.put("a", 16 * KIB).await;
        let part = rig.part("a", 16 * KIB, &format!("page_cache_lookahead_blocks={lookahead}"));
        part.read(KIB..KIB + 1).await.unwrap();
        part.stream().try_collect::<Vec<_>>().await.unwrap();
        assert_eq!(rig.gets() - 1, gets, "{lookahead}");
    }
}

#[tokio::test]
async fn a_passive_reader_takes_hits_and_adds_nothing() {
    let rig = rig();
    rig.put("a", 2 * KIB).await;
    rig.part("a", 2 * KIB, "").read(0..1).await.unwrap();
    let passive = rig.part("a", 2 * KIB, "read_from_page_cache_if_exists_otherwise_bypass_cache=1");
    for _ in 0..2 {
        assert_eq!((rig.cost(&passive, 0..1).await, rig.cost(&passive, KIB..KIB + 1).await), (0, 1));
    }
}

#[tokio::test]
async fn injected_eviction_loses_some_lookups() {
    let rig = rig();
    rig.put("a", KIB).await;
    let part = rig.part("a", KIB, "page_cache_inject_eviction=1");
    for _ in 0..1000 {
        part.read(0..1).await.unwrap();
    }
    assert!((20..300).contains(&rig.gets()), "{}", rig.gets());
}

#[tokio::test]
async fn a_big_scan_leaves_a_hot_set_only_under_slru() {
    for (policy, size_ratio, is_kept) in
        [(CachePolicy::Slru, 0.5, true), (CachePolicy::Slru, 0.01, false), (CachePolicy::Lru, 0.5, false)]
    {
        let rig = Rig::new(|config| {
            let cache = &mut config.page_cache;
            (cache.max_size, cache.shards, cache.policy, cache.size_ratio) =
                (64 * KIB, 1, policy, size_ratio);
        });
        rig.put("hot", 16 * KIB).await;
        rig.put("cold", 128 * KIB).await;
        for _ in 0..2 {
            rig.part("hot", 16 * KIB, "").read(0..16 * KIB).await.unwrap();
        }
        let scan = rig.part("cold", 128 * KIB, "");
        for start in (0..128 * KIB).step_by(512) {
            scan.read(start..start + 512).await.unwrap();
        }
        assert_eq!(rig.cost(&rig.part("hot", 16 * KIB, ""), 0..16 * KIB).await == 0, is_kept, "{policy:?}");
        assert!(rig.storage.events().get(Event::PageCacheWeightLost) > 64 * KIB);
    }
}

#[tokio::test]
async fn a_block_must_fit_in_its_shard() {
    for (shards, cells) in [(0, 1), (8, 0)] {
        let rig =
            Rig::new(|config| (config.page_cache.max_size, config.page_cache.shards) = (4 * KIB, shards));
        rig.put("a", KIB).await;
        rig.part("a", KIB, "").read(0..KIB).await.unwrap();
        assert_eq!(rig.storage.metrics().get(Metric::PageCacheCells), cells);
    }
}

#[tokio::test]
async fn eight_cold_readers_fetch_each_block_once() {
    let rig = rig();
    let bytes = rig.put("a", 32 * KIB).await;
    let parts: Vec<_> = (0..8).map(|_| rig.part("a", 32 * KIB, "")).collect();
    let reads = parts.iter().zip((0..8).rev()).map(|(part, start)| part.read(start * 3000..32 * KIB));
    for read in join_all(reads).await {
        assert!(bytes.ends_with(&read.unwrap()));
    }
    assert_eq!(rig.storage.events().get(Event::ReadBufferFromS3Bytes), 32 * KIB);
}

#[tokio::test]
async fn a_failed_or_cancelled_fetch_strands_nobody() {
    for is_cancelled in [false, true] {
        let (rig, gate) = (rig(), Arc::new(Semaphore::new(0)));
        let bytes = rig.put("a", KIB).await;
        rig.faults.break_call(0, Fault::Hold(gate.clone()));
        let (leader, follower) = (rig.part("a", KIB, ""), rig.part("a", KIB, ""));
        let leader = tokio::spawn(async move { leader.read(0..KIB).await });
        rig.faults.wait_for(Operation::Get, 1).await;
        let mut follower = Box::pin(follower.read(0..KIB));
        assert!(futures::poll!(&mut follower).is_pending());
        if is_cancelled {
            leader.abort();
        } else {
            gate.close();
            assert_eq!(leader.await.unwrap().unwrap_err().code(), ErrorCode::S3Error);
        }
        assert_eq!((follower.await.unwrap(), rig.gets()), (bytes, 2));
    }
}

#[tokio::test]
async fn an_object_that_ends_early_is_an_error_and_is_not_stored() {
    let rig = rig();
    rig.put("a", 100).await;
    assert_eq!(rig.part("a", KIB, "").read(0..10).await.unwrap_err().code(), ErrorCode::UnexpectedEndOfFile);
    assert_eq!(rig.storage.page_cache().bytes(), 0);
}

#[tokio::test]
async fn versions_never_mix() {
    let rig = rig();
    let look = async |changes: &str| {
        let reader = rig.reader("remote", &format!("page_cache_block_size=1024 {changes}"));
        reader.versioned(&rig.bucket.head(&"a".into()).await.unwrap())
    };
    const CACHED: &str = "use_page_cache_for_disks_without_file_cache=1 s3_validate_etag_on_read=0";
    let old = rig.put("a", 2 * KIB).await;
    let (cached, plain, lax) = (look(CACHED).await, look("").await, look("s3_validate_etag_on_read=0").await);
    cached.read(0..1).await.unwrap();
    let new = rig.put("a", 2 * KIB).await;
    assert_eq!(cached.read(0..KIB).await.unwrap(), old[..1024]);
    for object in [cached, plain] {
        assert_eq!(object.read(0..2 * KIB).await.unwrap_err().code(), ErrorCode::S3ObjectChangedDuringRead);
    }
    assert_eq!(lax.read(0..2 * KIB).await.unwrap(), new);
    assert_eq!(look(CACHED).await.read(0..2 * KIB).await.unwrap(), new);
}

#[tokio::test]
async fn without_a_strong_etag_nothing_is_cached() {
    let rig = rig();
    rig.put("a", KIB).await;
    for e_tag in [None, Some("W/\"1\"".into())] {
        let meta = object_store::ObjectMeta { e_tag, ..rig.bucket.head(&"a".into()).await.unwrap() };
        let object = rig.reader("remote", "use_page_cache_for_disks_without_file_cache=1").versioned(&meta);
        assert_eq!(rig.cost(&object, 0..1).await + rig.cost(&object, 0..1).await, 2);
    }
}

#[tokio::test]
async fn the_cache_gives_way_to_a_query_and_grows_back() {
    let rig = Rig::new(|config| {
        config.max_server_memory_usage = 1000 * KIB;
        (config.page_cache.min_size, config.page_cache.free_memory_ratio) = (100 * KIB, 0.25);
        config.page_cache.history_window = Duration::from_secs(10);
    });
    let (cache, budget) = (rig.storage.page_cache(), rig.storage.memory());
    rig.put("a", 1000 * KIB).await;
    rig.part("a", 1000 * KIB, "").read(0..1000 * KIB).await.unwrap();
    assert!(cache.capacity() == 750 * KIB && cache.bytes() > 700 * KIB);
    let mut held = budget.polled_tracker(Consumer::Query).hold(Usage::Held, 500 * KIB).unwrap();
    assert!(cache.capacity() == 250 * KIB && cache.bytes() <= 250 * KIB);
    held.try_grow(300 * KIB).unwrap();
    assert_eq!(cache.capacity(), 100 * KIB);
    drop(held);
    for (seconds, capacity) in [(9, 100 * KIB), (11, 750 * KIB)] {
        rig.clock.advance(Duration::from_secs(seconds));
        budget.rebalance();
        assert_eq!(cache.capacity(), capacity);
    }
}

#[tokio::test]
async fn a_minimum_above_the_maximum_stops_the_start() {
    let mut config = rig().storage.config().clone();
    (config.page_cache.min_size, config.page_cache.max_size) = (2, 1);
    let clock = Arc::new(hothouse_core::SystemClock);
    let error =
        Storage::open(config, Handle::current(), clock, Events::default(), Metrics::default()).unwrap_err();
    assert_eq!(error.message(), "page_cache_min_size (2) is greater than page_cache_max_size (1)");
}

#[tokio::test]
async fn the_memory_limit_is_a_share_of_the_machine_or_less() {
    let limit = |ratio, bytes| {
        let rig = Rig::new(|config| {
            (config.max_server_memory_usage_to_ram_ratio, config.max_server_memory_usage) = (ratio, bytes);
        });
        rig.storage.memory().limit()
    };
    assert_eq!((limit(0.25, 0), limit(0.5, 1000)), (limit(0.5, u64::MAX) / 2, 1000));
}
