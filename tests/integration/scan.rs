//! The Parquet scan: it skips what it can, and skipping never changes an answer.

use hothouse_core::Event;
use hothouse_tests::TestServer;

const ROWS: u64 = 150_000;

/// Gives the table `t` and the file `t.parquet` the same rows, in many pages.
fn start() -> TestServer {
    let server = TestServer::start();
    let rows = format!(
        "SELECT toInt32(number) AS id, toDateTime(1704067200 + number * 10, 'UTC') AS ts, \
                if(number % 1000 = 7, nan, number / 4) AS x, if(number < 70000, NULL, number) AS n, \
                toString(1000000 + number) AS s, [number % 3] AS list \
         FROM numbers({ROWS})"
    );
    server.query(&format!("CREATE TABLE t ENGINE = MergeTree ORDER BY id AS {rows}"));
    server.query("INSERT INTO FUNCTION file('t.parquet') SELECT * FROM t ORDER BY id SETTINGS output_format_parquet_row_group_size = 20000");
    server
}

#[test]
fn skipping_and_caching_leave_answers_alone() {
    let server = start();
    let plain = server.client().with("input_format_parquet_filter_push_down", 0);
    let plain = plain.with("input_format_parquet_page_filter_push_down", 0);
    let caching = server.client().with("use_columns_cache", 1).with("max_block_size", 5000);
    for (condition, skips) in [
        ("id = 70001", true),
        ("id BETWEEN 65530 AND 65540 OR id > 149990", true),
        ("id IN (5, 140000)", true),
        ("id < 3000000000 AND id > 140000.5", true),
        ("NOT (id < 140000)", true),
        ("ts >= '2024-01-10 00:00:00' AND ts < '2024-01-10 06:00:00'", true),
        ("toDate(ts) = '2024-01-03'", true),
        ("x > 37000", true),
        ("n IS NULL AND id > 60000", true),
        ("n < 70010", true),
        ("s = '1000123'", true),
        ("s LIKE '10001%'", true),
        ("startsWith(s, '114')", true),
        ("id IN (SELECT number * 3 + 140000 FROM numbers(1000))", true),
        ("intDiv(10, id + 1) = 0 AND id < 100 AND intDiv(1, id + 1) = 0", true),
        ("toStartOfHour(ts) > '2024-01-17 00:00:00'", true),
        ("s NOT LIKE '10001%'", false),
        ("NOT (x < 37000)", false),
        ("toHour(ts) = 3", false),
    ] {
        for source in ["t", "file('t.parquet')"] {
            let sql = format!(
                "SELECT count(), sum(id), sum(n), max(s), sum(list[1]) FROM {source} WHERE {condition}"
            );
            let expected = plain.query(&sql);
            for client in [&server.client(), &caching, &caching] {
                let reply = client.post(&sql);
                assert_eq!(reply.text(), expected, "{sql}");
                assert_eq!(reply.summary("read_rows") < ROWS / 2, skips, "{sql}");
            }
        }
    }
}

#[test]
fn a_null_that_is_read_as_zero_is_not_skipped() {
    let sql = "SELECT count() FROM file('t.parquet', Parquet, 'n UInt64') WHERE n = 0";
    assert_eq!(start().query(sql), "70000");
}

#[test]
fn counting_and_limits_read_little() {
    let server = start();
    server.query("SELECT count() FROM t");
    let reads = server.event(Event::ReadBufferFromFileDescriptorRead);
    assert_eq!(server.query("SELECT count() FROM t"), ROWS.to_string());
    assert_eq!(server.event(Event::ReadBufferFromFileDescriptorRead), reads);
    let reply = server.client().post("SELECT id FROM file('t.parquet') LIMIT 2 OFFSET 1");
    assert_eq!((reply.text(), reply.summary("read_rows")), ("1\n2".into(), 3));
}

#[test]
fn no_damage_to_a_file_gets_past_an_error() {
    let server = TestServer::start();
    let select =
        "SELECT number AS n, toString(number) AS s, [number] AS list FROM numbers(50) FORMAT Parquet";
    let file = server.client().post(select).body;
    for position in (0..file.len()).step_by(7) {
        let mut damaged = file.to_vec();
        damaged[position] ^= 0xa5;
        server.write_file("data/user_files/damaged.parquet", damaged);
        let reply =
            server.client().post("SELECT * FROM file('damaged.parquet') WHERE NOT ignore(*) FORMAT Null");
        assert!(!matches!(reply.error_code(), Some(49 | 1001)), "byte {position}: {}", reply.text());
    }
}

#[test]
fn monotonic_expressions_prune_until_they_wrap_around() {
    let server = TestServer::start();
    server.query(
        "CREATE TABLE t ORDER BY n SETTINGS index_granularity = 128 AS SELECT toUInt32(1698500000 + number * 9) AS n, \
         toDateTime(n, 'Europe/Berlin') AS at, toDateTime64(n + 0.5, 3, 'UTC') AS fine, toDate(at) AS day, \
         toInt64(n) * 1000 AS ms FROM numbers(40000)",
    );
    let whole = server
        .client()
        .with("input_format_parquet_filter_push_down", 0)
        .with("input_format_parquet_page_filter_push_down", 0);
    for (operand, prunes) in [
        ("toUnixTimestamp64Milli(fine)", true),
        ("toUnixTimestamp(at) * 1000", true),
        ("toDateTime(intDiv(toUInt32(fine), 300) * 300)", true),
        ("at + INTERVAL 1 HOUR", true),
        ("fine - INTERVAL 2 DAY", true),
        ("fine + 5", true),
        ("day + 1", true),
        ("toDateTime(day)", true),
        ("toDate(toDateTime(n))", true),
        ("toStartOfHour(fromUnixTimestamp64Milli(ms))", true),
        ("toDateTime(ms / 1000)", true),
        ("toFloat64(fine) / 60", true),
        // The clocks go back within these rows.
        ("at + INTERVAL 1 DAY", false),
        ("toUInt16(n)", false),
        ("toUInt32(ms * 40)", false),
        ("ms * 5430000", false),
        ("ms * 9000000000000", false),
        ("n * -1", false),
        ("4000000000 - n", false),
    ] {
        for row in [4700, 5100, 35000] {
            let bound = format!("(SELECT {operand} FROM t ORDER BY n LIMIT {row}, 1)");
            let sql = format!("SELECT countIf(n > 0), min(n), max(n) FROM t WHERE {operand} >= {bound}");
            let (pruned, unpruned) = (server.client().post(&sql), whole.post(&sql));
            assert_eq!(pruned.text(), unpruned.text(), "{sql}");
            let skipped = unpruned.summary("read_rows") - pruned.summary("read_rows");
            assert!(!prunes || row < 35000 || skipped > 20000, "{skipped} rows skipped by {sql}");
        }
    }
}
