//! Aggregate states in tables and in formats.

use hothouse_tests::TestServer;

const COLUMNS: &str = "k UInt64, c AggregateFunction(count), u AggregateFunction(uniqExact, String), \
    m AggregateFunction(argMax, String, UInt64), q AggregateFunction(quantilesTiming(0.5), UInt64), \
    a Array(AggregateFunction(avg, UInt64)), s SimpleAggregateFunction(max, LowCardinality(String)), \
    t SimpleAggregateFunction(sumMap, Tuple(Array(UInt8), Array(UInt64)))";

/// The table `rollup`, with states of all sizes and one row of defaults, and an empty table `copy`.
fn start() -> TestServer {
    let server = TestServer::start();
    server.query(&format!("CREATE TABLE rollup ({COLUMNS}) ORDER BY k"));
    server.query("CREATE TABLE copy AS rollup");
    server.query(
        "INSERT INTO rollup SELECT length(toString(number)) AS k, countState(), uniqExactState(toString(number)), \
         argMaxState(repeat('\\t\"', k), number), quantileTimingState(number), [avgState(number)], \
         max(toString(number)), sumMap([1], [number]) FROM numbers(20000) GROUP BY k",
    );
    server.query("INSERT INTO rollup (k) VALUES (0)");
    server
}

fn results(server: &TestServer, source: &str) -> String {
    server.query(&format!(
        "SELECT k, countMerge(c), uniqExactMerge(u), argMaxMerge(m), quantileTimingMerge(q), avgMergeArray(a), \
         max(s), sumMap(t) FROM {source} GROUP BY k ORDER BY k"
    ))
}

#[test]
fn states_pass_through_every_format_that_keeps_bytes() {
    let server = start();
    let (client, expected) = (server.client(), results(&server, "rollup"));
    assert!(expected.starts_with("0\t0\t0\t\tnan\tnan\t\t([],[])\n1\t10\t10\t"), "{expected}");
    for format in
        "Native RowBinary RowBinaryWithNamesAndTypes TSV TSVWithNamesAndTypes CSV TSKV Values JSONEachRow \
                   JSONCompactEachRow Parquet Arrow ArrowStream"
            .split_whitespace()
    {
        let data = client.post(format!("SELECT * FROM rollup FORMAT {format}")).body;
        let reply = client.with("query", format!("INSERT INTO copy FORMAT {format}")).post(data);
        assert_eq!(reply.error_code(), None, "{format}: {}", reply.text());
        assert_eq!(results(&server, "copy"), expected, "{format}");
        server.query("TRUNCATE TABLE copy");
    }
    server.query("INSERT INTO FUNCTION file('states.parquet') SELECT * FROM rollup");
    assert_eq!(results(&server, &format!("file('states.parquet', Parquet, '{COLUMNS}')")), expected);
    assert_eq!(results(&server.restart(), "rollup"), expected);
}

#[test]
fn no_way_into_a_table_takes_a_bad_state() {
    let server = start();
    let client = server.client();
    // The state of `quantilesTiming(0.5)` over the number 1, from ClickHouse.
    let foreign = "SELECT unhex('0101000100') AS q";
    for format in ["Native", "RowBinary", "TSV", "CSV", "Values", "JSONEachRow", "Parquet", "Arrow"] {
        let data = client.post(format!("{foreign} FORMAT {format}")).body;
        let reply = client.with("query", format!("INSERT INTO copy (q) FORMAT {format}")).post(data);
        assert_eq!(reply.error_code(), Some(117), "{format}: {}", reply.text());
    }
    server.query(&format!("INSERT INTO FUNCTION file('foreign.parquet') {foreign}"));
    let file =
        "SELECT q FROM file('foreign.parquet', Parquet, 'q AggregateFunction(quantilesTiming(0.5), UInt64)')";
    for source in [foreign, file] {
        let (code, message) = client.error(&format!("INSERT INTO copy (q) {source}"));
        assert!(code == 117 && message.contains("not made by Hothouse"), "{message}");
    }
    assert_eq!(server.query("SELECT count() FROM copy"), "0");
}
