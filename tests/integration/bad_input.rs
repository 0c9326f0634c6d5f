//! Each kind of bad input gets ClickHouse's code and a message that names the cause, and no secret gets out.

use hothouse_tests::{S3, TestServer};

#[track_caller]
fn assert_fails(server: &TestServer, sql: &str, code: i32, cause: &str) {
    let (actual, message) = server.client().error(sql);
    assert!(actual == code && message.contains(cause), "{sql}\n{message}");
    assert_eq!(server.query("SELECT 1"), "1");
}

fn parquet(server: &TestServer) -> bytes::Bytes {
    server.client().post("SELECT number AS n FROM numbers(1000) FORMAT Parquet").body
}

#[test]
fn wrong_sql_and_unknown_settings() {
    let server = TestServer::start();
    assert_fails(&server, "SELECT 1 +* FROM", 62, "position");
    assert_fails(&server, "", 62, "Empty query");
    assert_fails(&server, &format!("SELECT '{}'", "x".repeat(300_000)), 62, "size");
    assert_fails(&server, "SELECT 1 SETTINGS use_querry_cache = 1", 115, "['use_query_cache']");
    assert_eq!(server.client().with("use_querry_cache", 1).error("SELECT 1").0, 115);
}

#[test]
fn a_wrong_password_reads_like_a_wrong_name() {
    let server = TestServer::start();
    let [wrong_password, wrong_name] =
        ["alice", "carol"].map(|user| server.client().as_user(user, "hunter2").error("SELECT 1"));
    assert_eq!(wrong_password, (516, wrong_name.1.replace("carol", "alice")));
    assert!(wrong_password.1.contains("password is incorrect") && !wrong_password.1.contains("hunter2"));
}

#[test]
fn missing_and_corrupt_objects() {
    let (server, s3) = (TestServer::setup().shipped_caches().start(), S3::start());
    let whole = parquet(&server);
    s3.put("cut.parquet", &whole[..whole.len() - 20]);
    s3.put("text.parquet", "this is not Parquet at all");
    let select = |name| format!("SELECT sum(n) FROM {}", s3.function(name));
    assert_fails(&server, &select("missing.parquet"), 499, "missing.parquet");
    assert_fails(&server, &select("cut.parquet"), 636, "cut.parquet");
    assert_fails(&server, &select("text.parquet"), 636, "text.parquet");
    s3.put("cut.parquet", &whole);
    assert_eq!(server.query(&select("cut.parquet")), "499500");
}

#[test]
fn an_unreachable_store() {
    let s3 = S3::start();
    let config = s3.diskless_config().replace("type: s3,", "type: s3, retry_attempts: 0,");
    let (server, function) = (TestServer::setup().config(&config).start(), s3.function("a.parquet"));
    server.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    drop(s3);
    server.clock.advance(std::time::Duration::from_secs(5));
    assert_fails(
        &server,
        &format!("SELECT * FROM {function} SETTINGS s3_retry_attempts = 0"),
        499,
        "127.0.0.1",
    );
    assert_eq!(server.query("SELECT count() FROM t"), "0");
    assert_eq!(
        server.query("SELECT value FROM system.asynchronous_metrics WHERE metric = 'StaleSnapshotAge'"),
        "5"
    );
    assert_fails(&server, "SELECT * FROM t SETTINGS select_sequential_consistency = 1", 499, "127.0.0.1");
    assert_fails(&server, "INSERT INTO t VALUES (1)", 499, "127.0.0.1");
}

#[test]
fn a_broken_config_stops_start_up() {
    let error = TestServer::setup().config("page_cache_max_size: lots").start_with(|_| {}).err().unwrap();
    assert!(error.message().contains("config.d/01.yaml: key `page_cache_max_size`"), "{error}");
    let running = TestServer::start();
    let taken = TestServer::setup()
        .config(&format!("http_port: {}", running.http_address().port()))
        .start_with(|_| {});
    assert!(taken.err().unwrap().message().starts_with("Cannot listen on 127.0.0.1"));
}

#[test]
fn secrets_reach_no_error_and_no_system_table() {
    let (server, s3) = (TestServer::start(), S3::start());
    s3.put("a.parquet", parquet(&server));
    let (right, wrong) = (s3.function("a.parquet"), s3.function("a.parquet").replace("secret", "secret2"));
    let statements = [
        format!("SELECT count() FROM {right} SETTINGS use_query_cache = 1"),
        format!("SELECT count() FROM {wrong}"),
        format!("SELECT nothing FROM {right}"),
        format!("SELECT FROM FROM {right}"),
        format!("EXPLAIN SELECT * FROM {right}"),
        format!("CREATE VIEW v AS SELECT * FROM {right}"),
        "SHOW CREATE v".into(),
        "CREATE USER u IDENTIFIED BY 'secret'".into(),
        "CREATE USER u IDENTIFIED BY 'secret' OOPS".into(),
        "SHOW CREATE USER u".into(),
        format!("CREATE FUNCTION f AS () -> (SELECT count() FROM {right})"),
        format!("CREATE ROW POLICY p ON t USING 1 IN (SELECT n FROM {right}) TO u"),
        "SHOW CREATE ROW POLICY p ON t".into(),
    ];
    let tables =
        ["query_cache", "query_log", "tables", "users", "row_policies", "functions WHERE name = 'f'"];
    for sql in statements.into_iter().chain(tables.map(|table| format!("SELECT * FROM system.{table}"))) {
        let text = server.client().post(&sql).text();
        assert!(!text.contains("secret"), "{sql}\n{text}");
    }
    assert_eq!(server.query("SELECT count() FROM system.query_cache WHERE query LIKE '%[HIDDEN]%'"), "1");
}

#[test]
fn a_key_of_encrypt_reaches_no_log_and_no_other_user() {
    let server = TestServer::start();
    let call = "encrypt('aes-128-ecb', 's', 'secret) in a key')";
    server.query(&format!(
        "CREATE TABLE t (s String DEFAULT {call}, CONSTRAINT c CHECK s = {call}) ENGINE = Memory"
    ));
    server.client().error(&format!("SELECT 1 LIMIT {call}"));
    for sql in [
        "DESCRIBE t",
        "INSERT INTO t VALUES ('x')",
        "SELECT * FROM system.query_log",
        "SELECT * FROM system.errors",
    ] {
        let text = server.client().post(sql).text();
        assert!(text.contains("[HIDDEN]") && !text.contains("a key"), "{sql}\n{text}");
    }
}

#[test]
fn a_column_becomes_a_qbit_only_if_its_arrays_have_that_size() {
    let server = TestServer::start();
    server.query("CREATE TABLE t ORDER BY () AS SELECT [1, 2]::Array(Float32) AS v");
    assert_eq!(server.client().error("ALTER TABLE t MODIFY COLUMN v QBit(Float32, 3)").0, 190);
    server.query("ALTER TABLE t MODIFY COLUMN v QBit(Float32, 2)");
    assert_eq!(server.client().error("ALTER TABLE t MODIFY COLUMN v QBit(Float32, 3)").0, 190);
    assert_eq!(server.query("SELECT v, toTypeName(v) FROM t"), "[1,2]\tQBit(Float32, 2)");
}

#[test]
fn what_only_clickhouse_has_is_no_unknown_name_or_syntax_error() {
    let server = TestServer::start();
    for sql in [
        "SELECT * FROM system.stack_trace",
        "SELECT * FROM mergeTreeIndex(a, b)",
        "CREATE TABLE t (a UInt8) ENGINE = FileLog('x', CSV)",
        "CREATE TABLE t (a UInt8) ORDER BY a UNIQUE KEY a",
        "CREATE TABLE t (a UInt8, PROJECTION p (SELECT a ORDER BY a) WITH SETTINGS (index_granularity = 1)) ORDER BY a",
        "ALTER TABLE t REWRITE PARTS",
        "OPTIMIZE TABLE t DRY RUN PARTS 'a'",
        "SELECT 'a' SIMILAR TO 'a'",
        "SELECT 1 FORMAT Hash",
        "SELECT * FROM (EXPLAIN SELECT 1)",
        "EXPLAIN json = 1 SELECT 1",
    ] {
        assert_eq!(server.client().error(sql).0, 48, "{sql}");
    }
}
