//! Memory limits: sorts and aggregations spill, and what cannot spill fails with 241.

use hothouse_core::Event;
use hothouse_tests::TestServer;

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
fn a_window_that_holds_its_input_counts_it() {
    let server = TestServer::start();
    let client = server.client().with("max_memory_usage", LIMIT);
    let sql = |function| {
        format!("SELECT max(v) FROM (SELECT {function} OVER () + number AS v FROM numbers(1500000))")
    };
    assert_eq!(client.error(&sql("sum(number)")).0, 241);
    assert_eq!(client.query(&sql("row_number()")), "2999999");
}
