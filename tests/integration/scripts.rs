//! `scripts/` holds SQL with ClickHouse's answers; `scenarios/` holds stories with users and a clock.

use hothouse_tests::script::{self, Case};
use hothouse_tests::{Client, TestServer};

#[test]
fn scripts_with_every_cache_off() {
    script::check_files(script::files("scripts"), |cases| {
        let server = TestServer::start();
        let client = with_fixtures(&server);
        cases.iter().filter_map(|case| case.check(&client)).collect()
    });
}

/// Each query runs twice, so that the second answer comes from the caches wherever it can.
#[test]
fn scripts_with_every_cache_on() {
    script::check_files(script::files("scripts"), |cases| {
        let server = TestServer::setup().shipped_caches().start();
        let plain = with_fixtures(&server);
        let caching = plain
            .with("use_query_cache", 1)
            .with("query_cache_use_only_when_data_was_not_changed", 1)
            .with("query_cache_nondeterministic_function_handling", "ignore")
            .with("query_cache_system_table_handling", "ignore");
        let check = |case: &Case| match is_repeatable_query(&case.text) {
            true => case.check(&caching).or_else(|| case.check(&caching)),
            false => case.check(&plain),
        };
        cases.iter().filter_map(check).collect()
    });
}

#[test]
fn scenarios() {
    script::check_files(script::files("scenarios"), |cases| script::run_scenario(TestServer::start(), cases));
}

/// Leaves out the queries whose answer is about the cache's own rules.
fn is_repeatable_query(sql: &str) -> bool {
    let sql = sql.to_lowercase();
    ["select", "with", "(", "from"].iter().any(|start| sql.starts_with(start))
        && !["query_cache", "overflow_mode"].iter().any(|word| sql.contains(word))
}

fn with_fixtures(server: &TestServer) -> Client {
    server.query("CREATE DATABASE conformance");
    let client = server.client().with("database", "conformance");
    for fixture in script::parse(include_str!("../scripts/fixtures.sql")) {
        client.query(&fixture.text);
    }
    client.with("default_format", "TabSeparatedWithNamesAndTypes")
}
