use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use arrow::array::{RecordBatch, UInt64Array};
use futures::FutureExt;
use hothouse_core::memory::Reclaimable;
use hothouse_core::{Clock, Dependencies, Events, Header, ManualClock, Metric, Metrics, Settings};
use rand::{Rng, SeedableRng};

use crate::*;

struct Trusting;

#[async_trait::async_trait]
impl Validator for Trusting {
    async fn validate(&self, _: &Dependencies) -> Result<(), Reason> {
        Ok(())
    }
}

struct Fixture {
    cache: Arc<QueryCache>,
    clock: Arc<ManualClock>,
    metrics: Metrics,
}

impl Fixture {
    fn new(limits: Limits) -> Self {
        let (clock, metrics) = (Arc::new(ManualClock::starting_at(UNIX_EPOCH)), Metrics::default());
        Self { cache: QueryCache::new(limits, clock.clone(), metrics.clone()), clock, metrics }
    }

    /// `changes` are as in a SETTINGS clause.
    async fn lookup(&self, user: u128, number: u64, changes: &str) -> Lookup {
        let query =
            hothouse_sql::parse_select(&format!("SELECT {number} SETTINGS use_query_cache = 1 {changes}"))
                .unwrap();
        let mut settings = Settings::default();
        for change in &query.last_select().settings {
            settings.set(&change.name, change.value.as_ref().unwrap()).unwrap();
        }
        let request = Request {
            key: Key::new(&query, false, "default", &settings, &Default::default()),
            mode: Mode::of(&settings).unwrap(),
            owner: Owner { user, roles: Vec::new() },
            settings: Arc::new(settings),
            query_id: String::new(),
            started_at: self.clock.now(),
            events: Events::default(),
        };
        self.cache.lookup(request, &Trusting).await
    }

    /// Whether it was a hit. A miss stores ten rows.
    async fn run(&self, user: u128, number: u64, changes: &str) -> bool {
        let Lookup::Miss(_, claim) = self.lookup(user, number, changes).await else { return true };
        let mut writer = writer(claim);
        writer.rows(&batch(0..10)).unwrap();
        writer.finish().unwrap();
        false
    }

    async fn miss(&self, changes: &str) -> Writer {
        let Lookup::Miss(_, claim) = self.lookup(1, 1, changes).await else { panic!("a hit") };
        writer(claim)
    }
}

fn header() -> Header {
    "n UInt64".parse().unwrap()
}

fn batch(values: impl IntoIterator<Item = u64>) -> RecordBatch {
    let column = UInt64Array::from_iter_values(values);
    header().batch(vec![Arc::new(column.clone())], column.len()).unwrap()
}

fn writer(claim: Claim) -> Writer {
    let shared = claim.request.mode.shares(&claim.request.settings);
    claim.into_writer(header(), Dependencies::default(), shared, String::new()).unwrap()
}

#[test]
fn the_key_ignores_layout_and_the_settings_of_the_cache() {
    let key = |sql| {
        Key::new(
            &hothouse_sql::parse_select(sql).unwrap(),
            false,
            "d",
            &Settings::default(),
            &Default::default(),
        )
    };
    assert_eq!(key("SELECT (SELECT 1)"), key("select /* x */ ( select 1 settings query_cache_ttl = 5 )"));
    assert_ne!(key("SELECT 1"), key("SELECT 1 AS a"));
    assert_ne!(key("SELECT 'a', 'bc'"), key("SELECT 'ab', 'c'"));
    assert_ne!(key("SELECT 1"), key("SELECT 1 SETTINGS query_cache_tag = 't'"));
}

#[tokio::test]
async fn blocks_are_squashed_to_the_block_size_in_order() {
    for (squash, expected) in [(1, vec![4, 4, 2]), (0, vec![1, 6, 3])] {
        let fixture = Fixture::new(Limits::default());
        let mut writer = fixture
            .miss(&format!(", max_block_size = 4, query_cache_squash_partial_results = {squash}"))
            .await;
        [0..1, 1..1, 1..7, 7..10].into_iter().for_each(|rows| writer.rows(&batch(rows)).unwrap());
        assert_eq!(writer.finish().unwrap(), None);
        let blocks: Vec<_> =
            fixture.cache.entries().remove(0).rows(Events::default()).map(Result::unwrap).collect();
        assert_eq!(blocks.iter().map(RecordBatch::num_rows).collect::<Vec<_>>(), expected);
        assert_eq!(arrow::compute::concat_batches(&header().arrow_schema(), &blocks).unwrap(), batch(0..10));
    }
}

#[tokio::test]
async fn the_entry_limit_counts_compressed_bytes_and_ends_buffering_early() {
    let fixture = Fixture::new(Limits { max_entry_size_in_bytes: 10_000, ..Limits::default() });
    let mut plain = fixture.miss(", query_cache_compress_entries = 0").await;
    plain.rows(&batch([7; 10_000])).unwrap();
    assert_eq!(plain.expires_at(), None, "it has let go of the entry");
    assert_eq!(plain.finish().unwrap(), Some(Reason::TooLarge));
    let mut packed = fixture.miss("").await;
    packed.rows(&batch([7; 10_000])).unwrap();
    assert_eq!(packed.finish().unwrap(), None);
}

#[tokio::test]
async fn a_full_cache_refuses_or_evicts_by_its_policy() {
    for (eviction_policy, kept) in
        [(EvictionPolicy::Ttl, [true, true, false]), (EvictionPolicy::Lru, [true, false, true])]
    {
        let fixture = Fixture::new(Limits { max_entries: 2, eviction_policy, ..Limits::default() });
        for number in [0, 1, 0, 2] {
            fixture.run(1, number, "").await;
        }
        for (number, is_kept) in (0..).zip(kept) {
            assert_eq!(matches!(fixture.lookup(1, number, "").await, Lookup::Hit(_)), is_kept);
        }
        fixture.clock.advance(Duration::from_secs(61));
        fixture.run(1, 3, "").await;
        assert_eq!(fixture.metrics.get(Metric::QueryCacheEntries), 1);
    }
}

#[tokio::test]
async fn queries_take_the_memory_of_the_oldest_entries() {
    let fixture = Fixture::new(Limits::default());
    for number in 0..4 {
        fixture.run(1, number, "").await;
    }
    fixture.cache.fit(fixture.cache.bytes() / 2);
    assert!(fixture.run(1, 3, "").await && !fixture.run(1, 0, "").await);
    assert_eq!(fixture.metrics.get(Metric::QueryCacheEntries), 2);
}

#[tokio::test]
async fn one_waiter_takes_over_from_a_leader_that_fails() {
    let fixture = Fixture::new(Limits { max_entries: 0, ..Limits::default() });
    let leader = fixture.miss("").await;
    let (mut first, mut second) = (Box::pin(fixture.miss("")), Box::pin(fixture.lookup(1, 1, "")));
    assert!((&mut first).now_or_never().is_none() && (&mut second).now_or_never().is_none());
    assert!(fixture.lookup(2, 1, "").now_or_never().is_some(), "another user does not wait");
    assert!(fixture.lookup(1, 1, ", query_cache_herd_wait_timeout = 0").now_or_never().is_some());
    drop(leader);
    let successor = first.await;
    assert!((&mut second).now_or_never().is_none());
    assert_eq!(successor.finish().unwrap(), Some(Reason::NoCapacity));
    assert!(
        matches!(second.await, Lookup::Hit(_)),
        "a waiter gets the result even if the cache cannot keep it"
    );
}

#[tokio::test]
async fn one_stale_hit_at_a_time_gets_to_refresh() {
    let (fixture, lenient) = (Fixture::new(Limits::default()), ", query_cache_stale_while_revalidate = 10");
    fixture.run(1, 1, "").await;
    fixture.clock.advance(Duration::from_secs(65));
    let Lookup::StaleHit(_, Some(claim)) = fixture.lookup(1, 1, lenient).await else { panic!("no claim") };
    assert!(matches!(fixture.lookup(1, 1, lenient).await, Lookup::StaleHit(_, None)));
    writer(claim).finish().unwrap();
    assert!(matches!(fixture.lookup(1, 1, lenient).await, Lookup::Hit(_)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_accounting_ends_exact_under_stress() {
    const CHANGES: [&str; 6] = [
        "",
        ", query_cache_ttl = 1",
        ", query_cache_share_between_users = 1",
        ", query_cache_max_entries = 3",
        ", query_results_cache_max_age = 2, query_cache_max_size_in_bytes = 900",
        ", query_results_cache_max_age = 2, query_results_cache_force_refresh = 1",
    ];
    for eviction_policy in [EvictionPolicy::Ttl, EvictionPolicy::Lru] {
        let limits =
            Limits { max_entries: 20, max_size_in_bytes: 3000, eviction_policy, ..Limits::default() };
        let fixture = Arc::new(Fixture::new(limits));
        let work = |seed, fixture: Arc<Fixture>| async move {
            let mut random = rand::rngs::StdRng::seed_from_u64(seed);
            for _ in 0..400 {
                let (user, number) = (random.random_range(0..3), random.random_range(0..12));
                match random.random_range(0..40) {
                    0 => fixture.cache.remove_where(|entry| entry.owner.user == user),
                    1 => fixture.cache.fit(1000 + 300 * number),
                    2 => fixture.clock.advance(Duration::from_secs(1)),
                    3..8 => drop(fixture.lookup(user, number, "").await),
                    kind => assert!(
                        fixture.run(user, number, CHANGES[kind % 6]).await || fixture.cache.bytes() <= 3000
                    ),
                }
            }
        };
        futures::future::try_join_all((0..8).map(|seed| tokio::spawn(work(seed, fixture.clone()))))
            .await
            .unwrap();

        let entries = fixture.cache.entries();
        let counts = || {
            [Metric::QueryCacheEntries, Metric::QueryCacheBytes]
                .map(|metric| fixture.metrics.get(metric) as u64)
        };
        assert_eq!(counts(), [entries.len() as u64, entries.iter().map(|entry| entry.bytes).sum()]);
        for entry in &entries {
            let of_user = entries.iter().filter(|other| other.owner == entry.owner).map(|other| other.bytes);
            assert_eq!(fixture.cache.store.lock().of_user(entry).bytes, of_user.sum::<u64>());
        }
        fixture.cache.remove_where(|_| true);
        assert_eq!(counts(), [0, 0]);
    }
}
