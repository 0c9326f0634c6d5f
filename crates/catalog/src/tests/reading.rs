//! How much a query reads, and the order and replacement of rows across many batches.

use super::*;

#[tokio::test]
async fn a_point_lookup_reads_a_page_of_each_part() {
    let server = Bucket::new().server().await;
    server.run("CREATE TABLE t (k UInt32) ORDER BY k").await;
    server.run("INSERT INTO t SELECT number * 7919 % 300007 FROM numbers(300000) SETTINGS min_insert_block_size_rows = 150000").await;
    assert_eq!(server.run("SELECT count() FROM system.parts").await, "2");
    assert_eq!(server.run("SELECT k FROM t WHERE k = 7919").await, "7919");
    assert!(server.rows_read("SELECT k FROM t WHERE k = 7919").await <= 2 * 8192);
}

#[tokio::test]
async fn parts_are_skipped_without_opening_them() {
    let bucket = Bucket::new();
    let setup = [
        "CREATE TABLE t (k UInt32, d Date, s Nullable(String)) PARTITION BY (toYYYYMM(d), k % 2) ORDER BY k",
        "INSERT INTO t VALUES (1, '2024-01-05', 'a'), (2, '2024-01-06', NULL), (3, '2024-02-07', 'c'), (4, '2024-02-08', 'd')",
    ];
    bucket.server().await.run_all(&setup).await;
    for (condition, keys) in [
        ("d >= '2024-02-01'", "3 4"),
        ("toYYYYMM(d) = 202401", "1 2"),
        ("k % 2 = 0 AND toYYYYMM(d) != 202401", "4"),
        ("s = 'c'", "3"),
        ("s IS NULL", "2"),
    ] {
        let server = bucket.server().await;
        assert_eq!(server.run(&format!("SELECT k FROM t WHERE {condition} ORDER BY k")).await, keys);
        let paths = server.faults.calls().into_iter().map(|call| call.path.to_string());
        let opened: std::collections::BTreeSet<_> = paths.filter(|path| path.ends_with(".parquet")).collect();
        assert_eq!(opened.len(), keys.split(' ').count(), "{condition}");
    }
}

#[tokio::test]
async fn merges_are_sorted_and_keep_the_order_of_equal_keys() {
    let server = Bucket::new().server().await;
    server.run("CREATE TABLE t (k String, n UInt64) ORDER BY k").await;
    let key = "concat('a prefix of more than 16 bytes ', toString(number * number % 11))";
    server.run(&format!("INSERT INTO t SELECT {key}, number FROM numbers(60000) SETTINGS max_block_size = 20000, min_insert_block_size_rows = 1")).await;
    server.run("OPTIMIZE TABLE t").await;
    let expected = server.run(&format!("SELECT number FROM numbers(60000) ORDER BY {key}, number")).await;
    assert!(server.run("SELECT n FROM t").await == expected);
}

#[tokio::test]
async fn the_winner_of_a_key_is_found_across_batches_and_parts() {
    let server = Bucket::new().server().await;
    server.run("CREATE TABLE t (k UInt8, version UInt8, n UInt64) ENGINE = ReplacingMergeTree(version) ORDER BY k").await;
    let rows =
        "SELECT number % 3 AS k, if(number < 40000, number % 5, 0) AS version, number FROM numbers(60000)";
    server.run(&format!("INSERT INTO t {rows} SETTINGS max_block_size = 30000, min_insert_block_size_rows = 1, optimize_on_insert = 0")).await;
    let expected = "0,4,39999 1,4,39994 2,4,39989";
    assert_eq!(server.run("SELECT count() FROM t").await, "60000");
    assert_eq!(server.run("SELECT * FROM t FINAL").await, expected);
    server.run("OPTIMIZE TABLE t").await;
    assert_eq!(server.run("SELECT * FROM t").await, expected);
}

#[tokio::test]
async fn an_insert_stays_within_its_memory() {
    let server = Bucket::new().server().await;
    server.run("CREATE TABLE t (s String) ORDER BY tuple()").await;
    let insert = "INSERT INTO t SELECT repeat('x', 1000) || toString(number) FROM numbers(30000) \
                  SETTINGS max_memory_usage = 20000000, max_block_size = 500";
    server.run(insert).await;
    assert_eq!(server.run("SELECT sum(rows), count() > 1 FROM system.parts").await, "30000,1");
}
