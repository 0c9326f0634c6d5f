//! A table changes at random under a moving window, and every panel's answer must be the uncached one.

use std::time::Duration;

use hothouse_core::Event;
use hothouse_tests::{S3, TestServer};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// One for each second.
const ROWS: u64 = 230_000;
const START: u64 = 1_704_067_200;
const STEPS: usize = 12;
const PANELS_PER_RUN: usize = 7;

const COLUMNS: &str = "(at DateTime64(3, 'UTC'), second DateTime DEFAULT at, day Date DEFAULT at, \
    ms Int64 DEFAULT toUnixTimestamp64Milli(at), service UInt8, id UInt64, v Nullable(Int32), tags Array(UInt8))";

const WINDOWS: &[&str] = &[
    "at BETWEEN {from} AND {to}",
    "toUnixTimestamp64Milli(at) >= {from} * 1000 + 7 AND at + INTERVAL 1 HOUR < {to} + 3600",
    "toDateTime(intDiv(toUInt32(toDateTime(at)), 300) * 300) >= {from} AND toStartOfMinute(at) <= {to}",
    "day >= toDate({from}) AND second >= {from} AND second < {to} AND at >= {from} + 0.5",
    "(at BETWEEN {from} AND {from} + 70000 OR at > {to} - 90000)",
    "ms > {from} * 1000",
];

const PANELS: &[&str] = &[
    "SELECT toStartOfHour(at) AS t, count(), sum(v), min(id) FROM {t} WHERE {w} GROUP BY t ORDER BY t",
    "SELECT service, count(), sum(v) FROM {t} GROUP BY service ORDER BY service",
    "SELECT service, id % 3 AS r, uniqExact(v) FROM {t} WHERE {w} GROUP BY CUBE(service, r) WITH TOTALS ORDER BY ALL",
    "SELECT countIf(at > {to} - 50000), sum(if(at <= {to} - 120000, v, 1)) FROM {t} WHERE {w}",
    "SELECT at >= {to} - 60000 AS is_recent, max(v), count() FROM {t} GROUP BY is_recent ORDER BY is_recent",
    "SELECT team, count(), sum(v * weight) FROM {t} JOIN teams USING service WHERE {w} GROUP BY team ORDER BY team",
    "SELECT team, count() FROM {t} LEFT ANY JOIN (SELECT * FROM teams ORDER BY ALL) AS own USING service WHERE {w} \
     GROUP BY team ORDER BY team",
    "SELECT count(), sum(id) FROM {t} LEFT ANTI JOIN teams ON v = weight WHERE {w}",
    "SELECT team, count() FROM {t} JOIN teams USING service WHERE {w} AND v > weight GROUP BY team ORDER BY team",
    "SELECT arraySort(groupArray(k)) FROM (SELECT DISTINCT intDiv(id, 5000) AS k FROM {t} WHERE {w})",
    "SELECT tag, count() FROM {t} LEFT ARRAY JOIN tags AS tag WHERE {w} GROUP BY tag ORDER BY tag",
    "SELECT service, sum(v) FROM {t} WHERE {w} AND service IN \
     (SELECT service FROM {t} WHERE {w} GROUP BY service ORDER BY count() DESC, service LIMIT 2) GROUP BY ALL ORDER BY ALL",
    "SELECT count(), countIf(n = 1), max(n) FROM (SELECT intHash32(id) % 4000 AS k, count() AS n FROM {t} WHERE {w} GROUP BY k)",
    "SELECT at, id, v FROM {t} WHERE {w} AND id % 997 = 1 ORDER BY at DESC, id, v LIMIT 30",
    "SELECT at, id FROM {t} WHERE {w} ORDER BY at, id LIMIT 5",
    "SELECT id, v FROM {t} WHERE {w} ORDER BY v DESC NULLS FIRST, id LIMIT 3, 9",
    "SELECT at, id, v FROM {t} WHERE {w} AND intHash32(id) % 5000 = 0 ORDER BY ALL",
    "SELECT intDiv(ms - {from} * 1000, 7200000) AS step, count() FROM {t} WHERE {w} GROUP BY step ORDER BY step",
];

struct Layout {
    engine: &'static str,
    /// What a panel reads.
    source: &'static str,
}

fn rows(seconds: &str, count: u64, salt: u64) -> String {
    format!(
        "INSERT INTO t (at, service, id, v, tags) SELECT toDateTime64({START} + ({seconds}) + number % 4 / 4, 3, 'UTC'), \
         intHash32({seconds}) % 7 % 5, {seconds}, nullIf(intHash32(number + {salt}) % 50, 0), range(number % 3) \
         FROM numbers({count})"
    )
}

fn change(random: &mut StdRng, now: &mut u64) -> String {
    let (past, salt) = (random.random_range(0..*now), random.random_range(1..1000));
    match random.random_range(0..14) {
        0..3 => {
            *now += 700;
            rows(&format!("{} + number", *now - 700), 700, salt)
        }
        3 => rows(&format!("{past} + number"), 40, salt),
        4 => rows(&format!("intHash32(number + {salt}) % {now}"), 30, salt),
        5 | 6 => "OPTIMIZE TABLE t FINAL".into(),
        7 => format!("DELETE FROM t WHERE id BETWEEN {past} AND {past} + {salt}"),
        8 => format!("DELETE FROM t WHERE id % 70001 = {salt}"),
        9 => format!("ALTER TABLE t UPDATE v = {salt} WHERE id = {past}"),
        10 => format!("INSERT INTO teams VALUES ({}, 'new', {})", salt % 6, salt % 50),
        11 => format!("DELETE FROM teams WHERE service = {}", salt % 5),
        12 => format!("CREATE ROW POLICY OR REPLACE p ON t USING id % 9 != {} TO ALL", salt % 2),
        _ => "ALTER TABLE t MATERIALIZE TTL".into(),
    }
}

fn run(number: usize, Layout { engine, source }: &Layout) {
    let seed = std::env::var("SEED").map_or(0, |seed| seed.parse().unwrap());
    let (s3, mut random) = (S3::start(), StdRng::seed_from_u64((seed * 16 + number) as u64));
    let mut server = TestServer::setup().shipped_caches().config(&s3.diskless_config()).start();
    // Some of the rows expire while the clock moves on.
    let clock: u64 = server.query("SELECT toUInt32(now())").parse().unwrap();
    let ttl = format!("TTL toDateTime({clock} + 100 + id % 40) WHERE id % 30011 = 7");
    server.query(&format!(
        "CREATE TABLE t {COLUMNS} ENGINE = {engine} {ttl} SETTINGS merge_with_ttl_timeout = 0"
    ));
    server.query(&rows("number", ROWS, 0));
    server.query("CREATE TABLE teams ORDER BY () AS SELECT toUInt8(number) AS service, toString(number % 2) AS team, number AS weight FROM numbers(4)");
    server.query("SYSTEM STOP TTL MERGES");
    let panels = PANELS.iter().cycle().skip(seed + number * PANELS_PER_RUN).take(PANELS_PER_RUN);
    let panels: Vec<_> = panels
        .map(|panel| panel.replace("{w}", WINDOWS.choose(&mut random).unwrap()).replace("{t}", source))
        .collect();
    let (mut now, mut from, mut spared, mut read) = (ROWS, 3000, 0, 0);
    for step in 0..STEPS {
        for _ in 0..random.random_range(1..3) {
            let statement = change(&mut random, &mut now);
            // An answer is compared with a later one, so rows must expire only in between.
            server.query("SYSTEM START TTL MERGES");
            server.query(&statement);
            server.query("SYSTEM STOP TTL MERGES");
        }
        server.clock.advance(Duration::from_secs(15));
        if step == STEPS - 4 {
            server = server.restart();
            server.query("SYSTEM STOP TTL MERGES");
        }
        from = (from + random.random_range(0..2500u64)).saturating_sub(500);
        let to = now - [0, 0, random.random_range(0..9000)].choose(&mut random).unwrap();
        for panel in &panels {
            let sql = panel
                .replace("{from}", &(START + from).to_string())
                .replace("{to}", &(START + to).to_string());
            let reply = server.client().with("use_columns_cache", u8::from(step % 5 != 4)).post(&sql);
            let plain =
                server.client().with("use_partial_aggregate_cache", 0).with("optimize_read_in_order", 0);
            let expected = plain
                .with("input_format_parquet_filter_push_down", 0)
                .with("input_format_parquet_page_filter_push_down", 0)
                .query(&sql);
            assert_eq!(reply.text(), expected, "seed {seed}, step {step}, {engine}: {sql}");
            spared +=
                reply.header("X-Partial-Aggregate-Cache-Spared-Rows").map_or(0, |rows| rows.parse().unwrap());
            read += reply.summary("read_rows");
        }
    }
    assert!(spared > read / 4, "seed {seed}: {spared} rows were spared, and {read} read");
    assert_eq!(server.event(Event::PartialAggregateCacheStoreErrors), 0);
}

/// `SEED=n` in the environment runs other histories, with other panels on each layout.
macro_rules! layouts {
    ($($number:literal $name:ident: $engine:literal, $source:literal;)+) => {$(
        #[test]
        fn $name() {
            run($number, &Layout { engine: $engine, source: $source });
        }
    )+};
}

layouts! {
    0 time_within_a_key_prefix: "MergeTree PARTITION BY toDate(at) ORDER BY (service, at)", "t";
    1 time_in_no_order_within_a_day: "MergeTree ORDER BY (service, day, intHash32(id))", "t";
    2 time_first: "MergeTree PARTITION BY service % 2 ORDER BY second", "t";
    3 final_with_time_in_the_key: "ReplacingMergeTree PARTITION BY toDate(at) ORDER BY (service, at, id)", "t FINAL";
}
