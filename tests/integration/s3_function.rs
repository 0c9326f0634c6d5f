//! `s3()` against a real endpoint: what reaches the store, and that no cache makes an answer wrong.

use hothouse_core::{Event, Metric};
use hothouse_tests::{Client, S3, TestServer};

fn start() -> (TestServer, S3) {
    (TestServer::setup().config("page_cache_max_size: 1G").start(), S3::start())
}

fn cached(server: &TestServer) -> Client {
    server.client().with("use_page_cache_for_object_storage", 1)
}

fn put(server: &TestServer, s3: &S3, name: &str, select: &str) {
    let reply = server.client().post(format!("{select} FORMAT Parquet"));
    assert_eq!(reply.status, 200, "{}", reply.text());
    s3.put(name, reply.body);
}

fn gets(s3: &S3) -> usize {
    s3.take_requests().iter().filter(|request| request.starts_with("GET")).count()
}

#[test]
fn a_repeated_query_makes_no_get_until_the_cache_is_dropped() {
    let (server, s3) = start();
    put(&server, &s3, "a.parquet", "SELECT number AS n FROM numbers(1000)");
    for source in ["a.parquet", "*.parquet"] {
        let sum = format!("SELECT sum(n) FROM {}", s3.function(source));
        let fetches = |client: Client| {
            assert_eq!(client.query(&sum), "499500");
            gets(&s3)
        };
        assert_eq!([fetches(cached(&server)), fetches(cached(&server)), fetches(server.client())], [1, 0, 1]);
        server.query("SYSTEM DROP PAGE CACHE");
        assert_eq!(server.metric(Metric::PageCacheBytes), 0);
    }
    assert_eq!(server.event(Event::S3GetObject), 4);
}

#[test]
fn changes_in_the_bucket_are_seen_at_once() {
    let (server, s3) = start();
    let client = cached(&server).with("use_columns_cache", 1);
    let sum = || client.query(&format!("SELECT sum(n) FROM {}", s3.function("d/*.parquet")));
    put(&server, &s3, "d/a.parquet", "SELECT 1 AS n");
    assert_eq!([sum(), sum()], ["1", "1"]);
    put(&server, &s3, "d/a.parquet", "SELECT 2 AS n");
    assert_eq!(sum(), "2");
    put(&server, &s3, "d/b.parquet", "SELECT 5 AS n");
    assert_eq!(sum(), "7");
}

#[test]
fn wrong_credentials_get_nothing_that_is_cached() {
    let (server, s3) = start();
    put(&server, &s3, "a.parquet", "SELECT 1 AS n");
    let client = cached(&server).with("use_columns_cache", 1);
    client.query(&format!("SELECT n FROM {}", s3.function("a.parquet")));
    for keys in [", 'key', 'hunter22'", ", NOSIGN", ""] {
        for (wanted, name) in [("n", "a.parquet"), ("count()", "a.parquet"), ("n", "*.parquet")] {
            let (code, message) = client.error(&format!("SELECT {wanted} FROM s3('{}'{keys})", s3.url(name)));
            assert!(code == 499 && !message.contains("hunter22"), "{message}");
        }
    }
}

#[test]
fn bad_objects_get_their_codes() {
    let (server, s3) = start();
    s3.put("junk.parquet", "not Parquet at all");
    for (name, arguments, code) in [
        ("none.parquet", "", 499),
        ("none*.parquet", "", 636),
        ("junk.parquet", "", 636),
        ("junk.parquet", ", Parquet, 'n UInt8'", 117),
    ] {
        let sql = format!("SELECT * FROM s3('{}', 'key', 'secret'{arguments})", s3.url(name));
        assert_eq!(cached(&server).error(&sql).0, code, "{sql}");
    }
    let sql = format!("SELECT count() FROM s3('{}', 'key', 'secret', Parquet, 'n UInt8')", s3.url("none*"));
    assert_eq!(server.query(&sql), "0");
    assert_eq!(server.client().with("s3_throw_on_zero_files_match", 1).error(&sql).0, 107);
}

#[test]
fn a_narrow_column_of_a_wide_file_costs_only_its_blocks() {
    let (server, s3) = start();
    put(
        &server,
        &s3,
        "a.parquet",
        "SELECT hex(MD5(toString(number))) AS wide, number % 2 AS n FROM numbers(20000)",
    );
    let sum = format!("SELECT sum(n) FROM {}", s3.function("a.parquet"));
    assert_eq!(cached(&server).with("page_cache_block_size", 8192).query(&sum), "10000");
    assert!(server.event(Event::ReadBufferFromS3Bytes) <= 3 * 8192);
}

#[test]
fn conditions_on_paths_skip_files_unread() {
    let (server, s3) = start();
    for day in 1..=3 {
        put(&server, &s3, &format!("t/day=0{day}/f{day}.parquet"), &format!("SELECT {day}0 AS n"));
    }
    for condition in ["day = 1", "_file LIKE 'f1%'"] {
        let sql = format!("SELECT *, _path FROM {} WHERE {condition}", s3.function("t/*/*.parquet"));
        assert_eq!(server.query(&sql), "10\t1\tbucket/t/day=01/f1.parquet");
        assert!(
            s3.take_requests().iter().all(|request| !request.starts_with("GET") || request.contains("f1"))
        );
    }
}

#[test]
fn a_named_filesystem_cache_outlives_the_server() {
    let config = "filesystem_caches: {files: {path: files, max_size: 1G}}";
    let (server, s3) = (TestServer::setup().config(config).start(), S3::start());
    put(&server, &s3, "a.parquet", "SELECT 1 AS n");
    let sql = format!("SELECT n FROM {} SETTINGS filesystem_cache_name = 'files'", s3.function("a.parquet"));
    assert_eq!((server.query(&sql), gets(&s3)), ("1".into(), 1));
    let server = server.restart();
    assert_eq!((server.query(&sql), gets(&s3)), ("1".into(), 0));
    assert_eq!(server.client().error(&sql.replace("'files'", "'other'")).0, 36);
}
