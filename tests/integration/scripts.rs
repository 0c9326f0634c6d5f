//! `scripts/` holds SQL with ClickHouse's answers; `scenarios/` holds stories with users and a clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hothouse_core::Event;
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

/// Each query runs three times: cold, warm without the query cache, and warm with it. A hit in the query
/// cache would hide the caches below it.
#[test]
fn scripts_with_every_cache_on() {
    let (partial_aggregate_hits, query_cache_hits) = (AtomicU64::new(0), AtomicU64::new(0));
    script::check_files(script::files("scripts"), |cases| {
        let server = TestServer::setup().shipped_caches().start();
        let plain = with_fixtures(&server);
        let caching = plain
            .with("use_query_cache", 1)
            .with("query_cache_use_only_when_data_was_not_changed", 1)
            .with("query_cache_nondeterministic_function_handling", "ignore")
            .with("query_cache_system_table_handling", "ignore");
        let check_warm = |case: &Case, client: &Client, hit: Event, hits: &AtomicU64| {
            let before = server.event(hit);
            let difference = case.check(client);
            hits.fetch_add(server.event(hit) - before, Relaxed);
            difference.map(|difference| format!("{difference}\n  in the warm run that counts {hit:?}"))
        };
        let check = |case: &Case| match is_repeatable_query(&case.text) {
            true => case
                .check(&caching)
                .or_else(|| {
                    check_warm(case, &plain, Event::PartialAggregateCacheHits, &partial_aggregate_hits)
                })
                .or_else(|| check_warm(case, &caching, Event::QueryCacheHits, &query_cache_hits)),
            false => case.check(&plain),
        };
        cases.iter().filter_map(check).collect()
    });
    // A single script may have no query that a cache can serve.
    if script::filter().is_none() {
        assert!(partial_aggregate_hits.into_inner() > 0, "no warm run hit the partial aggregate cache");
        assert!(query_cache_hits.into_inner() > 0, "no warm run hit the query cache");
    }
}

#[test]
fn scenarios() {
    script::check_files(script::files("scenarios"), |cases| script::run_scenario(TestServer::start(), cases));
}

/// Leaves out the queries whose answer is about the cache's own rules.
fn is_repeatable_query(sql: &str) -> bool {
    let sql = sql.to_lowercase();
    ["select", "with", "(", "from"].iter().any(|start| sql.starts_with(start))
        && !sql.contains(") insert into ")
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
