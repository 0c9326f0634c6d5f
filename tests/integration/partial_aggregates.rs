//! The partial aggregate cache: what it saves, and that it never changes an answer.

use std::time::Duration;

use hothouse_core::{Event, Metric};
use hothouse_tests::{Client, S3, TestServer, eventually};

const ROWS: u64 = 5 << 17;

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
        assert!((100..ROWS / 50).contains(&read), "{read}");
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
    let otherwise = caching.with("log_comment", "panel 7").with("max_execution_time", 60).with("readonly", 2);
    assert_eq!(rows_read(&otherwise, sql), 0);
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
    server.query("CREATE TABLE r ENGINE = ReplacingMergeTree ORDER BY toString(n) AS SELECT 1 AS n");
    for (sql, reason) in [
        ("SELECT sum(id + rand() * 0) FROM t", "non-deterministic"),
        ("SELECT sum(n) FROM r FINAL", "under FINAL"),
        ("SELECT id FROM t LIMIT 1", "no aggregation"),
        ("SELECT id FROM t ORDER BY id LIMIT 1", "too few rows"),
        ("SELECT sum(id) FROM t RIGHT JOIN r ON k = n", "unmatched rows"),
    ] {
        rows_read(&caching, sql);
        let explained = caching.query(&format!("EXPLAIN CACHE {sql}"));
        assert!(explained.lines().nth(1).unwrap().contains(reason), "{explained}");
    }
    assert!(caching.query("EXPLAIN CACHE SELECT sum(id) FROM t").contains("Partial aggregate cache: used"));
    rows_read(&caching, "SELECT id, count() FROM t GROUP BY id ORDER BY id LIMIT 3");
    assert_eq!(server.event(Event::PartialAggregateCacheBypasses), 1);
    for origin in 1_700_000_001..1_700_000_004u64 {
        let reply = caching.post(format!("SELECT sum(toUInt32(ts) - {origin}) FROM t"));
        assert!(reply.header("X-Partial-Aggregate-Cache-Reason").unwrap().contains("time constant"));
    }
    assert_eq!(server.metric(Metric::PartialAggregateCacheEntries), 0);
    for member in 2..9 {
        rows_read(
            &caching,
            &format!("SELECT sum(id) FROM t WHERE id IN (SELECT arrayJoin([1, 600000, {member}]))"),
        );
    }
    assert_eq!(server.metric(Metric::PartialAggregateCacheEntries), 3);
}

#[test]
fn many_distinct_values_are_kept_from_the_second_run_on() {
    let (_server, caching) = start();
    let sql = "SELECT uniqExact(intDiv(id, 3)) FROM t WHERE ts >= now() - INTERVAL 1 YEAR";
    assert!(caching.post(sql).header("X-Partial-Aggregate-Cache-Reason").unwrap().contains("second run"));
    assert_eq!(rows_read(&caching, sql), ROWS);
    assert!(rows_read(&caching, sql) < ROWS / 20);
}

#[test]
fn it_says_how_many_rows_it_spared() {
    let (_server, caching) = start();
    let sql = "SELECT sum(id) FROM t";
    for (status, spared) in [("miss", 0), ("hit", ROWS)] {
        let reply = caching.with("query_id", status).post(sql);
        assert_eq!(reply.header("X-Partial-Aggregate-Cache"), Some(status));
        assert_eq!(reply.header("X-Partial-Aggregate-Cache-Spared-Rows"), Some(&*spared.to_string()));
        let logged = caching.query(&format!(
            "SELECT partial_aggregate_cache_status, partial_aggregate_cache_spared_rows FROM system.query_log \
             WHERE query_id = '{status}' AND type = 'QueryFinish'"
        ));
        assert_eq!(logged, format!("{status}\t{spared}"));
    }
    assert!(caching.query(&format!("EXPLAIN CACHE {sql}")).contains(&format!("spare {ROWS} rows")));
}

const LOG_ROWS: u64 = 400_000;
const FIRST_SECOND: u64 = 1_704_067_200;

fn log_rows(first: u64, count: u64) -> String {
    format!(
        "SELECT toDateTime64({FIRST_SECOND} + number, 3, 'UTC') AS at, intHash32(number) % 30 AS service, \
         number AS id, [number % 3, 7] AS tags FROM numbers({first}, {count})"
    )
}

/// A row for each second, and a window that moves with the new ones.
struct LiveLog {
    server: TestServer,
    rows: u64,
}

impl LiveLog {
    fn new(s3: &S3, engine: &str) -> Self {
        let server = Self::server(s3);
        server.query(&format!("CREATE TABLE logs ENGINE = {engine} AS {}", log_rows(0, LOG_ROWS)));
        Self { server, rows: LOG_ROWS }
    }

    fn server(s3: &S3) -> TestServer {
        TestServer::setup().shipped_caches().config(&s3.diskless_config()).start()
    }

    fn append(&mut self) {
        self.server.query(&format!("INSERT INTO logs {}", log_rows(self.rows, 100)));
        self.rows += 100;
    }

    fn read(&self, panel: &str) -> u64 {
        let [from, to] = [self.rows + 9000 - LOG_ROWS, self.rows].map(|row| (FIRST_SECOND + row).to_string());
        let panel = panel.replace("{window}", "at BETWEEN {from} AND {to}");
        rows_read(&self.server.client(), &panel.replace("{from}", &from).replace("{to}", &to))
    }

    #[track_caller]
    fn assert_reads_little(&self, panel: &str) {
        let read = self.read(panel);
        assert!(read < LOG_ROWS / 20, "{read} rows for {panel}");
    }
}

const BY_SERVICE: &str = "MergeTree PARTITION BY toDate(at) ORDER BY (service, at)";
const PLAIN_PANEL: &str =
    "SELECT toStartOfHour(at) AS t, count(), sum(id) FROM logs WHERE {window} GROUP BY t ORDER BY t";

#[test]
fn a_panel_of_any_shape_reads_little() {
    let s3 = S3::start();
    let mut log = LiveLog::new(&s3, BY_SERVICE);
    log.server.query("CREATE TABLE teams ORDER BY () AS SELECT toUInt8(number) AS service, number % 3 AS team FROM numbers(30)");
    let panels = [
        "SELECT count() FROM logs WHERE toUnixTimestamp(at) * 1000 >= {from} * 1000 AND at - INTERVAL 1 DAY < {to}",
        "SELECT toDateTime(intDiv(toUInt32(at), 300) * 300) AS at, count() FROM logs WHERE {window} GROUP BY at ORDER BY at",
        "SELECT countIf(at > {to} - 86400), countIf(at <= {to} - 86400) FROM logs WHERE {window}",
        "SELECT team, sum(id) FROM logs JOIN teams USING service WHERE {window} GROUP BY ROLLUP(team) ORDER BY ALL",
        "SELECT tag, count() FROM logs ARRAY JOIN tags AS tag WHERE {window} GROUP BY tag WITH TOTALS ORDER BY tag",
        "SELECT count() FROM (SELECT DISTINCT service FROM logs WHERE {window})",
        "SELECT uniqExact(id % 2000) FROM logs WHERE {window}",
        "SELECT id FROM logs WHERE {window} AND id % 5000 = 1 ORDER BY at DESC LIMIT 20",
        "SELECT id FROM logs WHERE {window} ORDER BY intHash32(id) LIMIT 20",
        "SELECT id FROM logs WHERE {window} AND toString(id) LIKE '%4242%' ORDER BY id",
    ];
    for panel in panels {
        log.read(panel);
        log.append();
        log.assert_reads_little(panel);
    }
}

#[test]
fn a_panel_reads_little_of_any_layout() {
    for (engine, source) in [
        ("MergeTree ORDER BY (service, toDate(at), id)", "logs"),
        ("MergeTree ORDER BY (service, toDate(at), intHash32(id))", "logs"),
        ("ReplacingMergeTree PARTITION BY toDate(at) ORDER BY (service, at, id)", "logs FINAL"),
    ] {
        let (s3, panel) = (S3::start(), PLAIN_PANEL.replace("logs", source));
        let mut log = LiveLog::new(&s3, engine);
        log.read(&panel);
        log.append();
        log.assert_reads_little(&panel);
    }
}

#[test]
fn a_panel_on_files_reads_the_new_one() {
    let s3 = S3::start();
    let mut log = LiveLog { server: LiveLog::server(&s3), rows: 0 };
    let panel = PLAIN_PANEL.replace("logs", &s3.function("logs/*.parquet"));
    for count in [LOG_ROWS, 100, 100] {
        let file = s3.function(&format!("logs/{}.parquet", log.rows));
        log.server.query(&format!("INSERT INTO FUNCTION {file} {}", log_rows(log.rows, count)));
        log.rows += count;
        assert_eq!(log.read(&panel) < LOG_ROWS / 20, count == 100);
    }
}

#[test]
fn states_under_final_outlive_merges_that_replace_rows() {
    const PANEL: &str =
        "SELECT service, count(), sum(id) FROM logs FINAL WHERE {window} GROUP BY ALL ORDER BY ALL";
    let s3 = S3::start();
    let mut log = LiveLog::new(&s3, "ReplacingMergeTree ORDER BY (at, service)");
    log.read(PANEL);
    for first in [50_000, 200_000] {
        log.append();
        log.server.query(&format!(
            "INSERT INTO logs SELECT * REPLACE (id + 1 AS id) FROM ({})",
            log_rows(first, 50)
        ));
        log.server.query("OPTIMIZE TABLE logs FINAL");
        let read = log.read(PANEL);
        assert!(read < LOG_ROWS / 10, "{read} rows");
    }
}

#[test]
fn a_delete_under_final_costs_the_buckets_that_it_touches() {
    let (s3, panel) = (S3::start(), PLAIN_PANEL.replace("logs", "logs FINAL"));
    let mut log = LiveLog::new(&s3, "ReplacingMergeTree ORDER BY (service, at, id)");
    log.read(&panel);
    log.append();
    log.server.query("DELETE FROM logs WHERE id = 70000");
    log.assert_reads_little(&panel);
}

#[test]
fn states_outlive_change_and_their_server() {
    let s3 = S3::start();
    let mut log = LiveLog::new(&s3, BY_SERVICE);
    log.read(PLAIN_PANEL);
    for statements in [
        vec!["OPTIMIZE TABLE logs FINAL".into()],
        vec![format!("INSERT INTO logs {}", log_rows(200_000, 50))],
        vec![format!("INSERT INTO logs {}", log_rows(100_000, 50)), "OPTIMIZE TABLE logs FINAL".into()],
        vec!["DELETE FROM logs WHERE id IN (70000, 300000)".into()],
        vec!["OPTIMIZE TABLE logs FINAL".into()],
    ] {
        log.append();
        statements.iter().for_each(|statement: &String| drop(log.server.query(statement)));
        log.assert_reads_little(PLAIN_PANEL);
    }
    eventually("a new server starts warm", || {
        log.read(PLAIN_PANEL);
        LiveLog { server: LiveLog::server(&s3), rows: log.rows + 100 }.read(PLAIN_PANEL) < LOG_ROWS / 20
    });

    let saved = s3
        .take_requests()
        .into_iter()
        .find(|request| request.starts_with("PUT") && request.contains("/states/"));
    let saved = saved.unwrap();
    log.server = LiveLog::server(&s3);
    log.server.query("CREATE ROW POLICY p ON logs USING id % 2 = 0 TO ALL");
    assert!(log.read(PLAIN_PANEL) > LOG_ROWS / 2);
    log.server.query("DROP ROW POLICY p ON logs");
    s3.put(saved.strip_prefix("PUT /bucket/").unwrap(), [7; 100]);
    assert!(log.read(PLAIN_PANEL) > LOG_ROWS / 2);
    assert_eq!(log.server.event(Event::PartialAggregateCacheStoreErrors), 1);
}
