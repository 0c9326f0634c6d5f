//! Two servers change one bucket at random, and every cached answer must be the uncached one.

use hothouse_core::Event;
use hothouse_tests::{S3, TestServer};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const STEPS: u64 = 60;
const COLUMNS: &str = "(ts UInt32, k UInt8, v Int32) PARTITION BY intDiv(ts, 1000) ORDER BY ts";

fn change(random: &mut StdRng, now: u64) -> Vec<String> {
    let (table, small, past) =
        (["a", "b"].choose(random).unwrap(), random.random_range(0..4), random.random_range(0..now));
    let rows = |from: u64| {
        format!("INSERT INTO {table} SELECT {from} + number, number % 4, number - {small} FROM numbers(50)")
    };
    let statement = match random.random_range(0..16) {
        0..4 => rows(now),
        4..6 => rows(past),
        6 => format!("OPTIMIZE TABLE {table} FINAL"),
        7 => format!("DELETE FROM {table} WHERE k = {small} AND ts < {past}"),
        8 => format!("ALTER TABLE {table} UPDATE v = v + 1 WHERE ts > {past}"),
        9 => format!("ALTER TABLE {table} DROP PARTITION {}", past / 1000),
        10 => {
            let add = format!("ALTER TABLE {table} ADD COLUMN v Int32 DEFAULT {small}");
            return vec![format!("ALTER TABLE {table} DROP COLUMN v"), add];
        }
        11 => "EXCHANGE TABLES a AND b".into(),
        12 => format!("CREATE OR REPLACE VIEW w AS SELECT * FROM {table} WHERE k != {small}"),
        13 => format!("CREATE ROW POLICY OR REPLACE p ON {table} USING k != {small} TO alice"),
        14 => format!("DROP ROW POLICY IF EXISTS p ON {table}"),
        _ if small < 2 => return vec![format!("TRUNCATE TABLE {table}"), rows(past)],
        _ => return vec![format!("CREATE OR REPLACE TABLE {table} {COLUMNS}"), rows(past)],
    };
    vec![statement]
}

/// Picks from few queries, so that each is repeated.
fn query(random: &mut StdRng, now: u64) -> String {
    let source = ["a", "w"].choose(random).unwrap();
    match random.random_range(0..5) {
        0 => format!("SELECT k, count(), sum(v) FROM {source} GROUP BY k ORDER BY k"),
        1 => format!("SELECT uniqExact(v), max(ts) FROM {source} WHERE ts < 1000"),
        2 => format!(
            "SELECT intDiv(ts, 500) AS t, sum(v) FROM {source} WHERE ts >= {} GROUP BY t ORDER BY t",
            now / 2
        ),
        3 => format!("SELECT count(), sum(l.v + r.v) FROM {source} AS l JOIN b AS r USING ts"),
        _ => format!("SELECT sum(v) FROM {source} WHERE ts IN (SELECT ts FROM b WHERE v > 2)"),
    }
}

fn run(seed: u64) {
    let (s3, mut random) = (S3::start(), StdRng::seed_from_u64(seed));
    let servers =
        [(); 2].map(|()| TestServer::setup().shipped_caches().config(&s3.diskless_config()).start());
    for table in ["a", "b"] {
        servers[0].query(&format!(
            "CREATE TABLE {table} {COLUMNS} AS SELECT number AS ts, ts % 4 AS k, 3 AS v FROM numbers(1500)"
        ));
    }
    servers[0].query("CREATE VIEW w AS SELECT * FROM a");
    for now in (0..STEPS).map(|step| 1500 + step * 30) {
        for statement in change(&mut random, now) {
            servers.choose(&mut random).unwrap().query(&statement);
        }
        for _ in 0..8 {
            let (user, password) = [("default", ""), ("alice", "wonder")].choose(&mut random).unwrap();
            let client = servers.choose(&mut random).unwrap().client().as_user(user, password);
            let sql = query(&mut random, now);
            let cached = client
                .with("use_partial_aggregate_cache", 1)
                .with("use_query_cache", 1)
                .with("query_cache_share_between_users", 1)
                .with("query_cache_use_only_when_data_was_not_changed", 1)
                .query(&sql);
            let plain = client.with("use_partial_aggregate_cache", 0).with("use_columns_cache", 0);
            let expected = plain.with("select_sequential_consistency", 1).query(&sql);
            assert_eq!(cached, expected, "seed {seed}, time {now}, user {user}: {sql}");
        }
    }
    for event in [Event::QueryCacheHits, Event::PartialAggregateCacheHits] {
        assert!(servers.iter().all(|server| server.event(event) > 0), "seed {seed}: no {event:?}");
    }
}

/// `SEED=n` in the environment runs another history.
#[test]
fn cached_answers_follow_every_change() {
    run(std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap()));
}
