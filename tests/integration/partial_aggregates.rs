//! The partial aggregate cache: what it saves, and that it never changes an answer.

use std::time::Duration;

use hothouse_core::{Event, Metric};
use hothouse_tests::{Client, TestServer};

const RANGE_ROWS: u64 = 1 << 17;
const ROWS: u64 = 5 * RANGE_ROWS;

/// One part, with a row for each second up to now.
fn start() -> (TestServer, Client) {
    let server = TestServer::start();
    server.query(&format!(
        "CREATE TABLE t ORDER BY ts AS \
         SELECT toDateTime(now() - {ROWS} + number) AS ts, number AS id, toUInt8(number % 5) AS k FROM numbers({ROWS})"
    ));
    server.query("OPTIMIZE TABLE t FINAL");
    let caching = server.client().with("use_partial_aggregate_cache", 1);
    (server, caching)
}

/// Checks the answer against the uncached one, and gives the rows that were read for it.
#[track_caller]
fn rows_read(caching: &Client, sql: &str) -> u64 {
    let reply = caching.post(sql);
    assert_eq!(
        reply.text(),
        caching.query(&format!("{sql} SETTINGS use_partial_aggregate_cache = 0")),
        "{sql}"
    );
    reply.summary("read_rows")
}

#[test]
fn a_sliding_window_reads_its_edge_and_the_new_rows() {
    let (server, caching) = start();
    server.query("CREATE VIEW recent AS SELECT * FROM t WHERE ts >= now() - 600000 AND ts <= now()");
    let sql = "SELECT k, count() AS c, sum(id) FROM recent GROUP BY k HAVING c > 1 ORDER BY k DESC LIMIT 4";
    assert!(rows_read(&caching, sql) >= 600_000);
    for _ in 0..3 {
        server.clock.advance(Duration::from_secs(100));
        server.query("INSERT INTO t SELECT now() - number, number, 2 FROM numbers(100)");
        let read = rows_read(&caching, sql);
        assert!((100..RANGE_ROWS).contains(&read), "{read}");
    }
    assert!(server.event(Event::PartialAggregateCacheHits) >= 3 * 4);
    assert!(server.metric(Metric::PartialAggregateCacheBytes) > 0);
    server.query("SYSTEM DROP PARTIAL AGGREGATE CACHE");
    assert_eq!(server.metric(Metric::PartialAggregateCacheEntries), 0);
    assert!(rows_read(&caching, sql) >= 600_000);
}

#[test]
fn states_of_every_family_are_kept() {
    let (_server, caching) = start();
    for aggregate in [
        "avg(id), min(id), max(toString(id)), countIf(id % 3 = 0)",
        "uniq(id % 1000), uniqExact(id % 100), uniqHLL12(id % 9)",
        "argMax(k, id), groupBitOr(id), sumMap([k], [1]), arraySort(groupUniqArray(id % 4))",
        "quantileTiming(0.9)(id % 100), round(varPop(k), 6), sumArray([id, 1])",
        "hex(avgState(id)), finalizeAggregation(uniqExactState(toString(k))), groupBitmap(id % 999)",
        "sumMerge(initializeAggregation('sumState', id)), countResample(0, 5, 2)(k), sumArgMax(id, k)",
    ] {
        let sql = format!("SELECT id % 2 AS odd, {aggregate} FROM t GROUP BY odd ORDER BY odd");
        assert_eq!([(); 2].map(|()| rows_read(&caching, &sql)), [ROWS, 0], "{sql}");
    }
}

#[test]
fn whatever_changes_a_value_is_in_the_key() {
    let (server, caching) = start();
    let sql = "SELECT sum(toHour(ts)), sumIf(id, k IN (1, NULL)) FROM t";
    assert_eq!([(); 2].map(|()| rows_read(&caching, sql)), [ROWS, 0]);
    assert_eq!(rows_read(&caching.with("session_timezone", "Asia/Kolkata"), sql), ROWS);
    assert_eq!(rows_read(&caching.with("transform_null_in", 1), sql), ROWS);
    assert_eq!(rows_read(&caching, &sql.replace("(1,", "(2,")), ROWS);
    for set in 1..3 {
        assert!(rows_read(&caching, &format!("SELECT sum(id) FROM t WHERE k IN (SELECT {set})")) >= ROWS);
    }
    server.query("CREATE ROW POLICY p ON t USING k = 1 TO ALL");
    assert_eq!([(); 2].map(|()| rows_read(&caching, sql)), [ROWS, 0]);
    server.query("ALTER ROW POLICY p ON t USING k = 2");
    assert_eq!(rows_read(&caching, sql), ROWS);
}

#[test]
fn it_stays_out_where_it_cannot_help_and_says_why() {
    let (server, caching) = start();
    server.query("CREATE TABLE r ENGINE = ReplacingMergeTree ORDER BY n AS SELECT 1 AS n");
    for (sql, reason) in [
        ("SELECT sum(id + rand() * 0) FROM t", "non-deterministic"),
        ("SELECT sum(n) FROM r FINAL", "without FINAL"),
        ("SELECT id FROM t ORDER BY id LIMIT 1", "no aggregation"),
    ] {
        rows_read(&caching, sql);
        let explained = caching.query(&format!("EXPLAIN CACHE {sql}"));
        assert!(explained.lines().nth(1).unwrap().contains(reason), "{explained}");
    }
    assert!(caching.query("EXPLAIN CACHE SELECT sum(id) FROM t").contains("Partial aggregate cache: used"));
    rows_read(&caching, "SELECT id, count() FROM t GROUP BY id ORDER BY id LIMIT 3");
    assert_eq!(server.event(Event::PartialAggregateCacheBypasses), 1);
    assert_eq!(server.metric(Metric::PartialAggregateCacheEntries), 0);
}
