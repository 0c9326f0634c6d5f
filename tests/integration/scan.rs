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

/// `t` has parts, and `plain` the same rows in memory, where no scan can take a shortcut.
fn with_plain_copy(rows: &str) -> TestServer {
    let server = TestServer::setup().shipped_caches().start();
    server.query(&format!("CREATE TABLE plain ENGINE = Memory AS {rows}"));
    server.query("CREATE TABLE t ORDER BY id AS SELECT * FROM plain WHERE id < 140000");
    server.query("INSERT INTO t SELECT * FROM plain WHERE id >= 140000");
    server.query("INSERT INTO FUNCTION file('t.parquet') SELECT * FROM plain");
    server
}

fn assert_same_as_plain(server: &TestServer, sql: &str) {
    let expected = server.query(&sql.replace("{t}", "plain"));
    for (source, columns_cache) in [("t", 0), ("t", 1), ("t", 1), ("file('t.parquet')", 1)] {
        let client = server.client().with("use_columns_cache", columns_cache);
        let found = client.with("use_partial_aggregate_cache", 0).query(&sql.replace("{t}", source));
        assert_eq!(found, expected, "{sql} from {source}");
    }
}

#[test]
fn strings_in_dictionaries_give_what_plain_ones_do() {
    let server = with_plain_copy(&format!(
        "SELECT number AS id, ['', 'a', 'a rather long value', '7', 'b'][intHash32(id) % 5 + 1] AS few, \
         if(id % 11 = 0, NULL, toString(intHash32(id) % 700)) AS optional, toLowCardinality(toString(id % 3)) AS low, \
         'many of them ' || toString(if(id < 70000, id % 9, id)) AS growing FROM numbers({ROWS})"
    ));
    for sql in [
        "SELECT few, optional, low, count(), max(growing) FROM {t} GROUP BY ALL ORDER BY ALL",
        "SELECT upper(few) AS k, length(optional) AS n, uniqExact(growing), min(few) FROM {t} GROUP BY ALL ORDER BY ALL",
        "SELECT count(), uniqExact(optional) FROM {t} WHERE few != '' AND optional LIKE '1%' OR low IN ('0', '9')",
        "SELECT countIf(optional IS NULL), countIf(few = optional), sum(cityHash64(few, low, id)) FROM {t}",
        "SELECT sum(toUInt8(few)) FROM {t} WHERE few = '7'",
        "SELECT sum(if(few = '7', toUInt8(few), 0)), countIf(ifNull(optional, 'x') = 'x') FROM {t}",
        "SELECT growing, count() AS c FROM {t} WHERE id % 1000 < 3 GROUP BY growing ORDER BY c DESC, growing LIMIT 12",
        "SELECT id, few, optional, few || low FROM {t} WHERE optional = '77' ORDER BY id LIMIT 30",
        "SELECT few, x, count() FROM {t} ARRAY JOIN [low, few] AS x GROUP BY ALL ORDER BY ALL",
    ] {
        assert_same_as_plain(&server, sql);
    }
}

#[test]
fn an_element_is_read_without_its_container() {
    let server = with_plain_copy(&format!(
        "SELECT number AS id, mapFilter((k, v) -> k = 'a' OR id % 3 = 0, map('a', toString(id % 5), 'b', toString(id))) AS m, \
         CAST((id % 7, (nullIf(id % 4, 0), map(1, [id % 2]))), 'Tuple(x UInt8, y Tuple(p Nullable(UInt8), q Map(UInt8, Array(UInt8))))') AS pair \
         FROM numbers({ROWS})"
    ));
    for sql in [
        "SELECT m['a'] AS a, count(), uniqExact(m['b']), max(m['none']) FROM {t} GROUP BY a ORDER BY a",
        "SELECT id, m, m['b'] FROM {t} WHERE m['b'] = '3000' OR m['b'] = '149997' ORDER BY id",
        "SELECT pair.x AS x, sum(pair.y.p), sum(pair.y.q[1][1]), max(pair.y.q[2]) FROM {t} WHERE pair.x > 2 GROUP BY x ORDER BY x",
        "SELECT count(), sum(length(own['b'])) FROM (SELECT m AS own, id FROM {t} WHERE m['a'] = '1') WHERE own['b'] != ''",
    ] {
        assert_same_as_plain(&server, sql);
    }
    let bytes = |reads_elements| {
        let client = server.client().with("optimize_functions_to_subcolumns", reads_elements);
        client.with("use_partial_aggregate_cache", 0).post("SELECT sum(pair.x) FROM t").summary("read_bytes")
    };
    assert!(bytes(1) * 4 < bytes(0));
}

#[test]
fn other_columns_are_decoded_only_where_the_filter_passes() {
    let server = with_plain_copy(&format!(
        "SELECT number AS id, intHash32(id) % 40000 AS k, repeat(toString(id), 9) AS text, [id] AS list FROM numbers({ROWS})"
    ));
    for condition in
        ["k = 777", "k < 3 AND text LIKE '1%'", "k % 2 = 0", "k > 39990 AND id > 100000", "k * 2 = 1"]
    {
        assert_same_as_plain(
            &server,
            &format!("SELECT count(), sum(cityHash64(*)) FROM {{t}} WHERE {condition}"),
        );
    }
    let client = server.client().with("use_columns_cache", 0).with("use_partial_aggregate_cache", 0);
    let [late, early] = [1, 0].map(|is_late| {
        client
            .with("optimize_move_to_prewhere", is_late)
            .post("SELECT * FROM t WHERE k + 1 = 778 ORDER BY id")
    });
    assert_eq!((late.text(), late.summary("read_rows")), (early.text(), early.summary("read_rows")));
    assert!(late.summary("read_bytes") * 2 < early.summary("read_bytes"));
}
