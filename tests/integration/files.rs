//! Loading data in formats, and reading and writing files that are not plain Parquet.

use hothouse_core::Event;
use hothouse_formats::compression::Codec;
use hothouse_tests::{S3, TestServer};

fn compressed(codec: Codec, text: &str) -> Vec<u8> {
    let (mut encoder, mut bytes) = (codec.encoder(3).unwrap(), Vec::new());
    encoder.write(text.as_bytes(), &mut bytes).unwrap();
    encoder.finish(&mut bytes).unwrap();
    bytes
}

fn user_file(server: &TestServer, name: &str) -> String {
    std::fs::read_to_string(server.path("data/user_files").join(name)).unwrap()
}

#[test]
fn a_bad_row_is_refused_with_its_place_and_no_row_is_stored() {
    let server = TestServer::start();
    server.query("CREATE TABLE t (id UInt32, day Date) ENGINE = MergeTree ORDER BY id");
    let good: String = (0..500).map(|id| format!("{id},2024/03/25\n")).collect();
    let client = server.client().with("max_insert_block_size", 100);
    for (bad, code, cause) in [
        ("1,03/04/2024", 38, "either way round: at line 502, column 2 (day)"),
        ("one,2024-03-25", 27, "'one' as UInt32: at line 502, column 1 (id)"),
        ("1,\"2024", 117, "never closed: at line 502, column 2 (day)"),
    ] {
        let error = client.error(&format!("INSERT INTO t FORMAT CSVWithNames\nid,day\n{good}{bad}"));
        assert!(error.0 == code && error.1.contains(cause), "{error:?}");
    }
    assert_eq!(server.query("SELECT count() FROM t"), "0");
    client.query(&format!("INSERT INTO t FORMAT CSVWithNames\nid,day\n{good}"));
    assert_eq!(server.query("SELECT count(), max(day) FROM t"), "500\t2024-03-25");
}

#[test]
fn each_format_and_compression_is_told_from_the_name() {
    let (server, s3) = (TestServer::start(), S3::start());
    let rows = "SELECT number AS n, ['x', toString(number)] AS tags FROM numbers(3)";
    for name in [
        "a.csv",
        "a.tsv.gz",
        "a.jsonl.zst",
        "a.json.br",
        "a.arrow",
        "a.native.lz4",
        "a.parquet",
        "a.parquet.gz",
    ] {
        for function in [s3.function(name), format!("file('{name}')")] {
            server.query(&format!("INSERT INTO FUNCTION {function} {rows}"));
            assert_eq!(server.query(&format!("SELECT * FROM {function}")), server.query(rows), "{function}");
        }
    }
}

#[test]
fn a_format_is_told_from_the_contents_when_the_name_does_not() {
    let server = TestServer::start();
    for (name, text) in
        [("tabs.txt", "n\ts\n7\tx\n"), ("commas", "n,s\n7,x\n"), ("rows.log", r#"{"n":7,"s":"x"}"#)]
    {
        server.write_file(&format!("data/user_files/{name}"), text);
        assert_eq!(server.query(&format!("SELECT n + 1, s FROM file('{name}')")), "8\tx");
    }
    server.write_file("data/user_files/noise", [1, 2, 3]);
    assert_eq!(server.client().error("SELECT * FROM file('noise')").0, 715);
}

#[test]
fn a_glob_reads_files_as_each_was_saved_and_skips_partitions() {
    let (server, s3) = (TestServer::start(), S3::start());
    s3.put("log/year=2023/a.csv", "id,name\n1,Ann\n");
    s3.put("log/year=2024/b.csv.gz", compressed(Codec::Gzip, "\u{feff}NAME;Id\r\nBo;2\r\n;\r\n"));
    s3.put("log/year=2025/c.csv.zst", compressed(Codec::Zstd, "Report\nid,name\n3,Cy"));
    let from = format!("FROM {}", s3.function("log/*/*"));
    assert_eq!(
        server.query(&format!("SELECT *, _file {from} ORDER BY id")),
        "1\tAnn\t2023\ta.csv\n2\tBo\t2024\tb.csv.gz\n3\tCy\t2025\tc.csv.zst"
    );
    s3.take_requests();
    assert_eq!(
        server.query(&format!("SELECT _path {from} WHERE year = 2025")),
        "bucket/log/year=2025/c.csv.zst"
    );
    assert!(!s3.take_requests().iter().any(|request| request.contains("b.csv")));
}

#[test]
fn a_text_file_is_fetched_once_through_the_page_cache_and_never_stale() {
    let (server, s3) = (TestServer::setup().shipped_caches().start(), S3::start());
    let sum = format!("SELECT sum(n) FROM {}", s3.function("n.csv"));
    s3.put("n.csv", "n\n1\n2\n");
    assert_eq!([server.query(&sum), server.query(&sum)], ["3", "3"]);
    assert_eq!(server.event(Event::S3GetObject), 1);
    s3.put("n.csv", "n\n5\n6\n");
    assert_eq!(server.query(&sum), "11");
}

#[test]
fn a_damaged_file_is_named_in_the_error() {
    let server = TestServer::start();
    let whole = compressed(Codec::Gzip, &"1,2\n".repeat(1000));
    server.write_file("data/user_files/cut.csv.gz", &whole[..whole.len() - 10]);
    let (code, message) =
        server.client().error("SELECT count() FROM file('cut.csv.gz', CSV, 'a Int8, b Int8')");
    assert!(code == 271 && message.contains("cut.csv.gz"), "{message}");
    server.query("INSERT INTO FUNCTION file('a.parquet') SELECT 1 AS a");
    assert_eq!(server.client().error("SELECT * FROM file('a.parquet', Parquet, 'b Int8')").0, 8);
}

#[test]
fn an_insert_adds_to_a_local_file_or_says_why_not() {
    let server = TestServer::start();
    server.write_file("data/user_files/a.csv", "n\n1");
    let insert = "INSERT INTO FUNCTION file('a.csv', CSVWithNames, 'n Int8')";
    server.query(&format!("{insert} VALUES (2)"));
    assert_eq!(server.client().error(&format!("{insert} FORMAT CSV\n3\nfour")).0, 27);
    assert_eq!(user_file(&server, "a.csv"), "n\n1\n2\n");
    server.client().with("engine_file_truncate_on_insert", 1).query(&format!("{insert} VALUES (5)"));
    assert_eq!(user_file(&server, "a.csv"), "\"n\"\n5\n");

    let insert = "INSERT INTO FUNCTION file('b.parquet') SELECT 1 AS n";
    server.query(insert);
    assert_eq!(server.client().error(insert).0, 641);
    server.client().with("engine_file_allow_create_multiple_files", 1).query(insert);
    assert_eq!(server.query("SELECT _file FROM file('b*') ORDER BY 1"), "b.1.parquet\nb.parquet");
}

#[test]
fn our_own_text_files_are_copied_whole_however_much_a_row_looks_like_a_header() {
    let server = TestServer::start();
    let rows = [
        ("words", "('name', 'city'), ('Al', 'Oslo'), ('Bo', 'Rome')"),
        ("numbers", "('id', 'n'), ('2.50', '5'), ('1.10', '7')"),
    ];
    for (name, rows) in rows {
        for file in ["csv", "tsv"].map(|extension| format!("file('{name}.{extension}')")) {
            server.query(&format!("INSERT INTO FUNCTION {file} SELECT * FROM values({rows})"));
            for source in [file.clone(), format!("(SELECT * FROM {file} WHERE _file != '')")] {
                server.query("CREATE OR REPLACE TABLE t (p String, q String) ENGINE = Memory");
                server.query(&format!("INSERT INTO t SELECT * FROM {source}"));
                assert_eq!(
                    server.query("SELECT * FROM t"),
                    server.query(&format!("SELECT * FROM values({rows})")),
                    "{source}"
                );
            }
        }
    }
}

#[test]
fn an_insert_stays_inside_the_user_files() {
    let server = TestServer::start();
    for target in ["file('../out.csv')", "file('*.csv')"] {
        assert_eq!(server.client().error(&format!("INSERT INTO FUNCTION {target} SELECT 1")).0, 291);
    }
    let partitioned = "INSERT INTO FUNCTION file('{_partition_id}/out.csv') PARTITION BY s SELECT '..' AS s";
    assert_eq!(server.client().error(partitioned).0, 36);
    assert!(!server.path("data/out.csv").exists());
}

#[test]
fn a_partitioned_insert_writes_a_file_for_each_value() {
    let (server, s3) = (TestServer::start(), S3::start());
    let target = s3.function("parts/rest={_partition_id}/rows.parquet");
    server.query(&format!(
        "INSERT INTO FUNCTION {target} PARTITION BY n % 3 SELECT number AS n FROM numbers(7)"
    ));
    let sums = format!("SELECT rest, sum(n) FROM {} GROUP BY rest ORDER BY rest", s3.function("parts/*/*"));
    assert_eq!(server.query(&sums), "0\t9\n1\t5\n2\t7");
}

#[test]
fn a_big_file_is_uploaded_in_parts() {
    let (server, s3) = (TestServer::start(), S3::start());
    let file = s3.function("big.native");
    server.query(&format!("INSERT INTO FUNCTION {file} SELECT number AS n FROM numbers(2500000)"));
    assert_eq!(server.event(Event::S3UploadPart), 2);
    assert_eq!(server.query(&format!("SELECT count(), sum(n) FROM {file}")), "2500000\t3124998750000");
}

#[test]
fn an_s3_table_keeps_every_insert_across_a_restart() {
    let (server, s3) = (TestServer::start(), S3::start());
    let engine = format!("S3('{}', 'key', 'secret', 'CSVWithNames')", s3.url("t.csv"));
    server.query(&format!("CREATE TABLE t (n Int32, twice Int32 DEFAULT n * 2) ENGINE = {engine}"));
    assert_eq!(server.query("SELECT count() FROM t"), "0");
    server.query("INSERT INTO t (n) VALUES (1)");
    let (code, message) = server.client().error("INSERT INTO t (n) VALUES (2)");
    assert!(code == 36 && message.contains("s3_truncate_on_insert"), "{message}");
    server.client().with("s3_create_new_file_on_insert", 1).query("INSERT INTO t VALUES (2, 0)");

    let server = server.restart();
    assert_eq!(server.query("SELECT *, _file FROM t"), "1\t2\tt.csv\n2\t0\tt.1.csv");
    assert!(!server.query("SHOW CREATE TABLE t").contains("secret"));
    assert_eq!(server.client().error("TRUNCATE TABLE t").0, 48);
    server.client().with("s3_truncate_on_insert", 1).query("INSERT INTO t VALUES (3, 3)");
    assert_eq!(server.query("SELECT * FROM t"), "3\t3");

    s3.put("t.csv", "n\n4\n");
    let fresh =
        server.client().with("use_query_cache", 1).with("query_cache_use_only_when_data_was_not_changed", 1);
    assert_eq!(fresh.query("SELECT twice FROM t"), "8");
    s3.put("t.csv", "n\n5\n");
    assert_eq!(fresh.query("SELECT twice FROM t"), "10");
}

#[test]
fn an_s3_table_takes_its_columns_from_its_files() {
    let (server, s3) = (TestServer::start(), S3::start());
    s3.put("rows/a.jsonl", r#"{"id": 1, "day": "2024-03-25"}"#);
    server.query(&format!("CREATE TABLE t ENGINE = S3('{}', 'key', 'secret')", s3.url("rows/*.jsonl")));
    assert_eq!(
        server.query("SELECT name, type FROM system.columns WHERE table = 't'"),
        "id\tNullable(Int64)\nday\tNullable(Date)"
    );
    s3.put("rows/b.jsonl", r#"{"id": 2}"#);
    assert_eq!(server.query("SELECT sum(id) FROM t"), "3");
    assert_eq!(server.client().error("INSERT INTO t (id) VALUES (3)").0, 291);
}
