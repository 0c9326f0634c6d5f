//! Dictionaries and Join tables: caches, memory, merges and other servers. `scenarios/` has grants and lifetimes.

use hothouse_core::Event;
use hothouse_tests::{S3, TestServer};

fn from_query(name: &str, query: &str, settings: &str) -> String {
    format!(
        "CREATE OR REPLACE DICTIONARY {name} (id UInt64, v String) PRIMARY KEY id \
         SOURCE(CLICKHOUSE(QUERY '{query}')) LAYOUT(HASHED()) LIFETIME(0) {settings}"
    )
}

#[test]
fn partial_aggregates_serve_one_load_of_a_dictionary() {
    let server = TestServer::setup().shipped_caches().start();
    server
        .query("CREATE TABLE hits ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(200000)");
    server.query("CREATE TABLE names ENGINE = Memory AS SELECT 0 AS id, 'even' AS v");
    server.query(&from_query("d", "SELECT * FROM names", ""));
    for sql in [
        "SELECT countIf(dictGet(d, 'v', n % 3) != '') FROM hits",
        "SELECT count(n) FROM hits WHERE dictHas(d, n % 3)",
        "SELECT countIf(arrayExists(k -> dictHas(d, k), [n % 3])) FROM hits",
    ] {
        server.query("ALTER TABLE names DELETE WHERE id = 1");
        server.query("SYSTEM RELOAD DICTIONARY d");
        assert_eq!(server.query(sql), "66667");
        let hits = server.event(Event::PartialAggregateCacheHits);
        assert_eq!(server.query(sql), "66667");
        assert!(server.event(Event::PartialAggregateCacheHits) > hits, "{sql}");
        server.query("INSERT INTO names VALUES (1, 'odd')");
        server.query("SYSTEM RELOAD DICTIONARY d");
        assert_eq!(server.query(sql), "133334", "{sql}");
    }
}

#[test]
fn a_reload_on_one_server_reaches_the_others() {
    let s3 = S3::start();
    let [first, second] = [(); 2].map(|()| TestServer::setup().config(&s3.diskless_config()).start());
    first.query("CREATE TABLE names ENGINE = MergeTree ORDER BY id AS SELECT 1 AS id, 'old' AS v");
    first.query(&from_query("d", "SELECT * FROM names", ""));
    let look_up = || second.query("SELECT dictGet(d, 'v', 1) SETTINGS select_sequential_consistency = 1");
    assert_eq!(look_up(), "old");
    first.query("ALTER TABLE names UPDATE v = 'new' WHERE 1");
    assert_eq!(look_up(), "old");
    first.query("SYSTEM RELOAD DICTIONARY d");
    assert_eq!(look_up(), "new");
}

#[test]
fn statements_share_one_load() {
    let server = TestServer::start();
    server.query(&from_query("d", "SELECT sleep(0.2), toString(rand64())", ""));
    let values: Vec<_> = std::thread::scope(|scope| {
        let client = server.client();
        let ask = |_| {
            let client = client.clone();
            scope.spawn(move || client.query("SELECT dictGet(d, 'v', 0)"))
        };
        (0..6).map(ask).collect::<Vec<_>>().into_iter().map(|asking| asking.join().unwrap()).collect()
    });
    assert!(!values[0].is_empty() && values.iter().all(|value| *value == values[0]), "{values:?}");
}

#[test]
fn a_dictionary_stays_within_the_memory_limits() {
    let server = TestServer::setup().config("max_server_memory_usage: 256Mi").start();
    let rows = |count: u32| format!("SELECT number, repeat(toString(number), 200) FROM numbers({count})");
    server.query(&from_query("huge", &rows(1_000_000), ""));
    server.query(&from_query("limited", &rows(20_000), "SETTINGS(max_memory_usage = 10000000)"));
    server.query(&from_query("fitting", &rows(20_000), ""));
    for name in ["huge", "limited"] {
        assert_eq!(server.client().error(&format!("SELECT dictHas({name}, 1)")).0, 241);
    }
    assert_eq!(server.query("SELECT dictHas(fitting, 1)"), "1");
    assert_eq!(
        server.query("SELECT name, status, bytes_allocated > 17000000 FROM system.dictionaries"),
        "fitting\tLOADED\t1\nhuge\tFAILED\t0\nlimited\tFAILED\t0"
    );
    // Together these would not fit, so each must free the one that it replaces.
    for _ in 0..16 {
        server.query(&from_query("fitting", &rows(20_000), ""));
        assert_eq!(server.query("SELECT dictHas(fitting, 1)"), "1");
    }
}

#[test]
fn a_join_table_keeps_the_first_or_last_row_through_merges_and_restarts() {
    let mut server = TestServer::start();
    server.query("CREATE TABLE firsts (k UInt64, v UInt64) ENGINE = Join(ANY, LEFT, k)");
    server.query(
        "CREATE TABLE lasts AS firsts ENGINE = Join(ANY, LEFT, k) SETTINGS join_any_take_last_row = 1",
    );
    for table in ["firsts", "lasts"] {
        for round in 0..12 {
            let rows = if round % 4 == 1 { 300_000 } else { 1000 };
            server.query(&format!(
                "INSERT INTO {table} SELECT number % 1000, {round} * 1000000 + number FROM numbers({rows})"
            ));
        }
    }
    let check = |server: &TestServer| {
        let sql = "SELECT countIf(joinGet(firsts, 'v', number) = number), \
                   countIf(joinGet(lasts, 'v', number) = 11000000 + number) FROM numbers(1000)";
        assert_eq!(server.query(sql), "1000\t1000");
    };
    check(&server);
    server.query("OPTIMIZE TABLE firsts FINAL");
    server.query("OPTIMIZE TABLE lasts FINAL");
    server = server.restart();
    check(&server);
}
