//! Memory limits: sorts, aggregations and joins spill, and what cannot spill fails with 241.

use hothouse_core::{Event, Metric};
use hothouse_tests::{TestServer, eventually};

const LIMIT: u64 = 8 << 20;
const GROUPS: &str = "SELECT count(), sum(c) FROM (SELECT intHash64(number) AS k, count() AS c FROM numbers(300000) GROUP BY k)";
const SORT: &str = "SELECT sum(cityHash64(k, rowNumberInAllBlocks())) \
                    FROM (SELECT intHash64(number) AS k, number FROM numbers(400000) ORDER BY k, number)";
const GROWING_STATE: &str = "SELECT length(groupArray(number)) FROM numbers(3000000)";

#[test]
fn under_either_limit_queries_spill_before_they_fail() {
    let unlimited = TestServer::start();
    let limited = TestServer::setup().config(&format!("max_server_memory_usage: {LIMIT}")).start();
    let answers = [GROUPS, SORT].map(|sql| (sql, unlimited.query(sql)));
    assert_eq!(unlimited.event(Event::ExternalProcessingFilesTotal), 0);
    for (server, query_limit) in [(&unlimited, LIMIT), (&limited, 0)] {
        let client = server.client().with("max_memory_usage", query_limit).with("max_threads", 2);
        assert_eq!(client.error(GROWING_STATE).0, 241);
        for (sql, answer) in &answers {
            let files = server.event(Event::ExternalProcessingFilesTotal);
            assert_eq!(client.query(sql), *answer);
            assert!(server.event(Event::ExternalProcessingFilesTotal) > files, "{sql}");
        }
        assert_eq!(std::fs::read_dir(server.path("data/tmp")).unwrap().count(), 0);
    }
}

#[test]
fn a_sort_under_a_large_limit_spills() {
    let server = TestServer::start();
    let client = server.client().with("max_memory_usage", LIMIT).with("max_threads", 2);
    let sorted = "SELECT number FROM numbers(3000000) ORDER BY -number";
    for rows in [format!("{sorted} LIMIT 2000000"), format!("SELECT * FROM ({sorted}) LIMIT 2000000")] {
        let files = server.event(Event::ExternalProcessingFilesTotal);
        assert_eq!(client.query(&format!("SELECT count(), min(number) FROM ({rows})")), "2000000\t1000000");
        assert!(server.event(Event::ExternalProcessingFilesTotal) > files, "{rows}");
    }
}

#[test]
fn the_copies_that_spilling_makes_do_not_fail_a_query() {
    let server = TestServer::start();
    let client = server.client().with("max_memory_usage", LIMIT).with("max_threads", 2);
    let groups = "SELECT toString(intHash64(number)) AS k FROM numbers_mt(1100000) GROUP BY k";
    assert_eq!(client.query(&format!("SELECT count() FROM ({groups})")), "1100000");
}

#[test]
fn joins_of_every_kind_and_distinct_spill() {
    let server = TestServer::start();
    server.query(
        "CREATE TABLE t ORDER BY n AS SELECT number AS n, nullIf(intHash32(n) % 300000, 7) AS k, \
         'a string that is not inline ' || toString(k) AS s FROM numbers(260000)",
    );
    let client = server.client().with("max_memory_usage", 2 * LIMIT).with("max_threads", 2);
    let join = |kind: &str, on: &str| {
        format!(
            "SELECT count(), sum(cityHash64(a.n, ifNull(a.s, ''), b.n, ifNull(b.s, ''))) FROM t AS a {kind} JOIN t AS b ON {on}"
        )
    };
    for sql in [
        join("INNER", "a.s = b.s AND a.n < b.n"),
        join("LEFT", "a.n + 1 = b.k"),
        join("FULL", "a.k = b.n AND a.n % 2 = b.n % 2"),
        join("RIGHT", "a.k IS NOT DISTINCT FROM b.k"),
        "SELECT count(), sum(a.n) FROM t AS a LEFT ANTI JOIN t AS b ON a.s = b.s AND a.n > b.n".into(),
        "SELECT count(), max(length(text)) FROM (SELECT b.s AS text FROM t AS a JOIN t AS b ON a.s = b.s AND a.n = b.n LIMIT 100000)".into(),
        "SELECT count(), sum(k) FROM (SELECT DISTINCT k, s, n % 2 FROM t)".into(),
    ] {
        let (expected, files) = (server.query(&sql), server.event(Event::ExternalProcessingFilesTotal));
        assert_eq!(client.query(&sql), expected, "{sql}");
        assert!(server.event(Event::ExternalProcessingFilesTotal) > files, "{sql}");
    }
}

#[test]
fn sets_and_windows_spill() {
    let server = TestServer::start();
    let client = server.client().with("max_memory_usage", 2 * LIMIT).with("max_threads", 2);
    for sql in [
        "SELECT count() FROM numbers(100000) WHERE toString(number * 7) IN (SELECT toString(number * 2) FROM numbers(500000))",
        "SELECT countIf((number, nullIf(1, number % 9)) NOT IN (SELECT number * 3, 1 FROM numbers(500000))) FROM numbers(100000)",
        "SELECT uniqExact(toString(number % 900000)), count(), uniqExact(number % 7) FROM numbers_mt(1000000)",
        "SELECT number % 3 AS k, uniqExact(number, k), sum(number) FROM numbers_mt(1000000) GROUP BY k ORDER BY k",
        "SELECT sum(v) FROM (SELECT max(number) OVER (PARTITION BY number % 5000) - number AS v FROM numbers(1000000))",
    ] {
        let (expected, files) = (server.query(sql), server.event(Event::ExternalProcessingFilesTotal));
        assert_eq!(client.query(sql), expected, "{sql}");
        assert!(server.event(Event::ExternalProcessingFilesTotal) > files, "{sql}");
    }
}

#[test]
fn a_window_that_holds_its_input_counts_it() {
    let server = TestServer::start();
    let client = server.client().with("max_memory_usage", LIMIT);
    let sql = |function| {
        format!("SELECT max(v) FROM (SELECT {function} OVER () + number AS v FROM numbers(1500000))")
    };
    assert_eq!(client.error(&sql("sum(number)")).0, 241);
    assert_eq!(client.query(&sql("row_number()")), "2999999");
}

/// The peak of the statements that began with `start`.
fn peak(server: &TestServer, start: &str) -> u64 {
    let log = format!("SELECT max(memory_usage) FROM system.query_log WHERE startsWith(query, '{start}')");
    server.query(&log).parse().unwrap()
}

#[test]
fn memory_that_no_operator_reports_counts_too() {
    let server = TestServer::start();
    let sql =
        "SELECT count() FROM (SELECT DISTINCT toString(number), number FROM numbers(500000) LIMIT 600000)";
    assert_eq!(server.query(sql), "500000");
    assert!(peak(&server, "SELECT count()") > 2 * LIMIT);
    assert_eq!(server.client().with("max_memory_usage", LIMIT).error(sql).0, 241);
}

#[test]
fn what_a_query_has_sent_or_cached_is_no_longer_its_own() {
    let server = TestServer::setup().shipped_caches().start();
    server.query("CREATE TABLE t ORDER BY n AS SELECT number AS n, intHash64(n) AS h FROM numbers(1500000)");
    let client = server.client().with("max_memory_usage", LIMIT).with("max_threads", 1);
    assert_eq!(client.post("SELECT * FROM t FORMAT Native").body.len() / 1_000_000, 24);
    assert!(server.metric(Metric::ColumnsCacheBytes) as u64 > 2 * LIMIT);
    let row_by_row =
        client.with("max_block_size", 1).with("buffer_size", 1).query("SELECT number FROM numbers(20000)");
    assert_eq!(row_by_row.lines().count(), 20000);
    assert!(peak(&server, "SELECT number FROM") < 512 << 10);
}

#[test]
fn a_row_of_many_columns_takes_little_memory() {
    let server = TestServer::start();
    let columns: Vec<_> = (0..2000).map(|column| format!("c{column} UInt32")).collect();
    server.query(&format!("CREATE TABLE t ({}) ORDER BY c0", columns.join(", ")));
    server.client().with("max_memory_usage", 100 << 20).query("INSERT INTO t (c1999) VALUES (7)");
    assert_eq!(server.query("SELECT c0, c1999 FROM t"), "0\t7");
}

/// Keeps over 24 MB, and then runs until it is cancelled.
const HOG: &str = "SELECT count() FROM system.numbers WHERE intHash64(number) + 1 IN \
                   (SELECT intHash64(number) FROM numbers(3000000)) SETTINGS max_execution_time = 200";

#[test]
fn under_a_shared_limit_the_biggest_query_gives_way() {
    let small = "SELECT uniqExact(number), length(any(repeat(toString(number), 5))) FROM numbers(200000)";
    let server = TestServer::start();
    let client = server.client();
    std::thread::scope(|threads| {
        let hog = threads.spawn(|| client.with("query_id", "hog").error(HOG));
        let used = || server.query("SELECT max(memory_usage) FROM system.processes WHERE query_id = 'hog'");
        eventually("the set is large", || used().parse::<u64>().unwrap() > 24_000_000);
        assert_eq!(client.with("max_memory_usage_for_user", 16_000_000).query(small), "200000\t5");
        let (code, message) = hog.join().unwrap();
        assert!(code == 241 && message.contains("User memory limit exceeded"), "{message}");
    });
}
