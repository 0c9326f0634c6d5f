//! What the scenarios on the query cache cannot show: requests, headers, concurrent queries and a second server.

use std::time::Duration;

use hothouse_core::{Event, Metric};
use hothouse_tests::{Client, S3, TestServer, eventually};

fn answer_and_status(client: &Client, sql: &str) -> (String, String) {
    let reply = client.post(sql);
    (reply.text(), reply.header("X-Query-Cache").unwrap_or_default().to_owned())
}

fn pair(answer: &str, status: &str) -> (String, String) {
    (answer.into(), status.into())
}

#[test]
fn a_hit_makes_no_request_to_the_store() {
    let s3 = S3::start();
    let server = TestServer::setup().config(&s3.diskless_config()).start();
    s3.put("a.csv", "1\n2\n");
    server.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 4 AS n");
    let client = server.client().with("use_query_cache", 1).with("database", "default");
    let sql = format!("SELECT sum(c1) + (SELECT n FROM t) FROM {}", s3.function("a.csv"));
    assert_eq!(answer_and_status(&client, &sql), pair("7", "miss"));
    server.clock.advance(Duration::from_secs(2));
    s3.take_requests();
    assert_eq!(answer_and_status(&client, &sql), pair("7", "hit"));
    assert_eq!(s3.take_requests(), Vec::<String>::new());
}

#[test]
fn headers_say_where_a_hit_came_from() {
    let server = TestServer::start();
    let client = server.client().with("use_query_cache", 1);
    let first = client.with("query_id", "first").post("SELECT 1");
    server.clock.advance(Duration::from_secs(7));
    let second = client.with("query", "SELECT 1").get("/");
    assert_eq!((first.header("Age"), second.header("Age")), (None, Some("7")));
    assert!(first.header("Expires").is_some_and(|date| date.ends_with(" GMT")));
    assert_eq!(first.header("Expires"), second.header("Expires"));
    assert_eq!(second.header("X-Query-Cache-Original-Query-Id"), Some("first"));
    let logged = "SELECT formatDateTime(query_start_time, '%FT%T.000000Z') FROM system.query_log WHERE query_id = 'first' LIMIT 1";
    assert_eq!(second.header("X-Query-Cache-Original-Started-On"), Some(&*server.query(logged)));
}

#[test]
fn equal_concurrent_queries_run_once() {
    let server = TestServer::start();
    let client = server.client().with("use_query_cache", 1);
    std::thread::scope(|threads| {
        for _ in 0..8 {
            threads
                .spawn(|| assert_eq!(client.query("SELECT sum(number % 7) FROM numbers(700000)"), "2100000"));
        }
    });
    assert_eq!([Event::SelectedRows, Event::QueryCacheHits].map(|event| server.event(event)), [700_000, 7]);
}

#[test]
fn a_cancelled_leader_stores_nothing_and_one_waiter_takes_over() {
    let server = TestServer::start();
    let client = server.client().with("use_query_cache", 1).with("max_threads", 1).with("max_block_size", 10);
    let run = |id: &str| {
        client.with("query_id", id).error("SELECT count() FROM numbers(1e15) WHERE number % 2 = 2").0
    };
    let reads = |id: &str| {
        server.query(&format!("SELECT read_rows > 0 FROM system.processes WHERE query_id = '{id}'")) == "1"
    };
    std::thread::scope(|threads| {
        let leader = threads.spawn(|| run("leader"));
        eventually("the leader runs", || reads("leader"));
        let waiter = threads.spawn(|| run("waiter"));
        eventually("the other waits", || server.event(Event::QueryCacheHerdWaits) == 1);
        assert!(!reads("waiter"));
        server.query("KILL QUERY WHERE query_id = 'leader'");
        eventually("the other runs", || reads("waiter"));
        server.query("KILL QUERY WHERE query_id = 'waiter'");
        assert_eq!([leader, waiter].map(|thread| thread.join().unwrap()), [394, 394]);
    });
    assert_eq!(server.metric(Metric::QueryCacheEntries), 0);
}

#[test]
fn an_expired_entry_is_served_while_a_background_run_replaces_it() {
    let server = TestServer::start();
    server.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n");
    let client = server.client().with("use_query_cache", 1).with("query_cache_stale_while_revalidate", 30);
    let sql = "SELECT sum(n) FROM t";
    client.query(sql);
    server.query("INSERT INTO t VALUES (2)");
    server.clock.advance(Duration::from_secs(70));
    let stale = client.post(sql);
    assert_eq!((&*stale.text(), stale.header("X-Query-Cache-Reason")), ("1", Some("stale")));
    eventually("the entry is replaced", || server.query("SELECT stale FROM system.query_cache") == "0");
    assert_eq!(answer_and_status(&client, sql), pair("3", "hit"));
    server.clock.advance(Duration::from_secs(91));
    assert_eq!(answer_and_status(&client, sql), pair("3", "miss"));
}

#[test]
fn a_fresh_reader_sees_what_another_server_did() {
    let s3 = S3::start();
    let [writer, reader] = [(); 2].map(|()| TestServer::setup().config(&s3.diskless_config()).start());
    writer.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n");
    let client =
        reader.client().with("use_query_cache", 1).with("query_cache_use_only_when_data_was_not_changed", 1);
    let sql = "SELECT sum(n) FROM t";
    assert_eq!([(); 2].map(|()| answer_and_status(&client, sql)), [pair("1", "miss"), pair("1", "hit")]);
    writer.query("INSERT INTO t VALUES (2)");
    assert_eq!(answer_and_status(&client, sql), pair("3", "miss"));
    writer.query("OPTIMIZE TABLE t FINAL");
    assert_eq!(answer_and_status(&client, sql), pair("3", "hit"));
    writer.query("CREATE ROW POLICY p ON t USING n = 2 TO ALL");
    assert_eq!(answer_and_status(&client, sql), pair("2", "miss"));

    s3.put("a.csv", "1\n");
    let sql = &format!("SELECT sum(c1) FROM {}", s3.function("a.csv"));
    assert_eq!([(); 2].map(|()| answer_and_status(&client, sql)), [pair("1", "miss"), pair("1", "hit")]);
    s3.put("a.csv", "2\n");
    assert_eq!(answer_and_status(&client, sql), pair("2", "miss"));
}

#[test]
fn users_and_grants_reach_another_server() {
    let s3 = S3::start();
    let [first, second] = [(); 2].map(|()| TestServer::setup().config(&s3.diskless_config()).start());
    first.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n");
    let carol = second.client().as_user("carol", "cipher").with("use_query_cache", 1);
    assert_eq!(carol.error("SELECT n FROM t").0, 516);
    first.query("CREATE USER carol IDENTIFIED BY 'cipher'");
    first.query("GRANT SELECT ON t TO carol");
    assert_eq!(carol.query("SELECT n FROM t"), "1");
    first.query("REVOKE SELECT ON t FROM carol");
    second.clock.advance(Duration::from_secs(2));
    assert_eq!(carol.error("SELECT n FROM t").0, 497);
}

#[test]
fn explain_cache_gives_the_status_without_running_the_query() {
    let server = TestServer::start();
    let client = server.client().with("use_query_cache", 1);
    let explain = |client: &Client, sql| {
        client.query(&format!("EXPLAIN CACHE {sql}")).lines().next().unwrap().to_owned()
    };
    assert_eq!(explain(&server.client(), "SELECT 1"), "Query cache: bypass: the query cache is off");
    assert_eq!(explain(&client, "SELECT 1"), "Query cache: miss: no entry; the result would serve this user");
    assert!(explain(&client, "SELECT now()").starts_with("Query cache: error 704"));
    client.query("SELECT 1");
    assert_eq!(explain(&client, "SELECT 1"), "Query cache: hit: 0 s old");

    server.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT 1 AS n");
    let layers = server.query("EXPLAIN CACHE SELECT n FROM t SETTINGS use_columns_cache = 1");
    assert!(
        layers.ends_with("Columns cache: used for Parquet\nPage cache: not used: page_cache_max_size is 0"),
        "{layers}"
    );
}
