//! The query log and the part log as tables, and EXPLAIN ANALYZE.

use hothouse_tests::{S3, TestServer};

const LOGS: &str =
    "query_log: {ttl: event_date + INTERVAL 30 DAY, flush_interval_milliseconds: 100}\npart_log: {}";

fn start(s3: &S3) -> TestServer {
    TestServer::setup().config(&s3.diskless_config()).config(LOGS).start()
}

#[test]
fn the_query_log_is_of_all_servers_and_outlives_them() {
    let s3 = S3::start();
    let (first, second) = (start(&s3), start(&s3));
    first.query("SELECT 1 AS marked");
    second.query("SELECT 22 AS marked");
    second.client().with("log_queries_min_query_duration_ms", 60_000).query("SELECT 333 AS marked");
    let report = "SELECT count(), uniq(normalized_query_hash), any(normalizeQuery(query)) FROM system.query_log \
        WHERE type = 'QueryFinish' AND endsWith(query, 'marked') AND event_date >= yesterday()";
    second.query("SYSTEM FLUSH LOGS");
    first.clock.advance(std::time::Duration::from_secs(5));
    assert_eq!(first.query(report), "2\t1\tSELECT ? AS marked");
    first.query("SELECT 4 AS marked");
    drop((first.restart(), second));
    assert_eq!(start(&s3).query(report), "3\t1\tSELECT ? AS marked");
}

#[test]
fn an_idle_server_writes_nothing_and_a_lost_store_fails_no_query() {
    let s3 = S3::start();
    let server = TestServer::setup().config(s3.diskless_config().lines().next().unwrap());
    let server = server.config("query_log: {storage_policy: s3, flush_interval_milliseconds: 100}").start();
    let unlogged = server.client().with("log_queries", 0);
    server.query("SELECT 1");
    unlogged.query("SYSTEM FLUSH LOGS");
    assert!(s3.take_requests().iter().any(|request| request.starts_with("PUT")));
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(s3.take_requests(), [""; 0]);
    drop(s3);
    for number in 0..20 {
        assert_eq!(server.query(&format!("SELECT {number}, sleep(0.02)")), format!("{number}\t0"));
    }
}

#[test]
fn the_part_log_tells_of_inserts_merges_and_mutations() {
    let s3 = S3::start();
    let server = start(&s3);
    for sql in [
        "CREATE TABLE t (n UInt8, m UInt8) ORDER BY n",
        "INSERT INTO t VALUES (1, 1)",
        "INSERT INTO t VALUES (2, 2), (3, 3)",
        "OPTIMIZE TABLE t FINAL",
        "ALTER TABLE t UPDATE m = 0 WHERE n = 1",
    ] {
        server.query(sql);
    }
    let events = "SELECT event_type, rows, length(merged_from) FROM system.part_log \
        WHERE table = 't' AND event_type != 'RemovePart' ORDER BY ALL";
    assert_eq!(
        server.restart().query(events),
        "NewPart\t1\t0\nNewPart\t2\t0\nMergeParts\t3\t2\nMutatePart\t3\t1"
    );
}

#[test]
fn explain_analyze_gives_rows_times_and_cache_hits() {
    let s3 = S3::start();
    let server = TestServer::setup().shipped_caches().config(&s3.diskless_config()).start();
    server.query("CREATE TABLE t ORDER BY () AS SELECT number AS n FROM numbers(5000)");
    let sql = "EXPLAIN ANALYZE SELECT n FROM t WHERE n % 100 = 0 ORDER BY n DESC";
    server.query(sql);
    let text = server.query(sql);
    for piece in [" ms, rows: 50)", "Caches for ", " hits, 0 misses", "5000 rows read, 50 returned"] {
        assert!(text.contains(piece), "{piece} in {text}");
    }
}
