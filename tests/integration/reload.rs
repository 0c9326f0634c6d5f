//! A config that changes while the server runs.

use hothouse_core::Metric;
use hothouse_tests::{S3, TestServer, eventually};

fn value(server: &TestServer, key: &str) -> String {
    server.query(&format!("SELECT value FROM system.server_settings WHERE name = '{key}'"))
}

#[test]
fn a_reload_resizes_the_caches_and_names_what_needs_a_restart() {
    let s3 = S3::start();
    let setup = TestServer::setup().shipped_caches().config(&s3.diskless_config());
    let server = setup.config("config_reload_interval_ms: 0").start();
    server.query("CREATE TABLE t ORDER BY () AS SELECT number AS n FROM numbers(100000)");
    let reload = |text: &str| {
        server.write_file("config.d/new.yaml", text);
        server.query("SYSTEM RELOAD CONFIG");
        server
            .query("SELECT sum(n % 7) FROM t SETTINGS use_query_cache = 0, use_partial_aggregate_cache = 0");
        [Metric::PageCacheBytes, Metric::ColumnsCacheBytes].map(|metric| server.metric(metric) > 0)
    };
    assert_eq!(reload("{}"), [true, true]);
    assert_eq!(
        reload("{page_cache_max_size: 0, columns_cache_size: 0, tmp_path: elsewhere}"),
        [false, false]
    );
    let warnings = "SELECT message FROM system.warnings";
    assert_eq!(server.query(warnings), "The config key `tmp_path` has changed, which needs a restart");
    assert_eq!(reload("{max_server_memory_usage: 3G}"), [true, true]);
    assert_eq!(
        (value(&server, "max_server_memory_usage"), server.query(warnings)),
        ("3000000000".into(), "".into())
    );
    server.write_file("config.d/new.yaml", "{max_server_memory_usage: 2G, columns_cache_size: many}");
    assert!(server.client().error("SYSTEM RELOAD CONFIG").1.contains("columns_cache_size"));
    assert_eq!(value(&server, "max_server_memory_usage"), "3000000000");
}

#[test]
fn edited_files_are_noticed() {
    let server = TestServer::setup().config("config_reload_interval_ms: 20").start();
    server.write_file("config.d/new.yaml", "max_concurrent_queries: 77");
    eventually("the config is read", || value(&server, "max_concurrent_queries") == "77");
    server.write_file("users.d/new.yaml", "users: {carol: {password: sing}}");
    eventually("the user exists", || server.client().as_user("carol", "sing").post("SELECT 1").status == 200);
}
