//! The page, filesystem and columns caches under tables, with their statements and system tables.

use hothouse_core::{Event, Metric};
use hothouse_tests::{Client, TestServer};

const CONFIG: &str = "
page_cache_max_size: 1G
storage_configuration:
  disks:
    remote: {type: object_storage, object_storage_type: local, path: bucket}
    cached: {type: cache, disk: remote, path: segments, max_size: 1G, boundary_alignment: 64Ki,
             cache_on_write_operations: 1}
";
const SUMS: &str = "SELECT sum(a), sum(length(b)) FROM t";

fn start(disk: &str, insert_settings: &str) -> TestServer {
    let server = TestServer::setup().config(CONFIG).start();
    server.query(&format!(
        "CREATE TABLE t (a UInt64, b String) ENGINE = MergeTree ORDER BY a SETTINGS disk = '{disk}'"
    ));
    server.query(&format!(
        "INSERT INTO t {insert_settings} SELECT number, hex(MD5(toString(number))) FROM numbers(20000)"
    ));
    server
}

/// How many GETs a query takes.
fn cost(server: &TestServer, client: &Client, sql: &str) -> u64 {
    let before = server.event(Event::S3GetObject);
    client.query(sql);
    server.event(Event::S3GetObject) - before
}

#[test]
fn prewarming_fetches_the_named_columns() {
    let server = start("remote", "");
    let client = server.client().with("page_cache_block_size", 4096);
    let reader = client.with("use_page_cache_for_disks_without_file_cache", 1);
    client.query("SYSTEM PREWARM PAGE CACHE default.t (a)");
    assert_eq!(cost(&server, &reader, "SELECT sum(a) FROM t"), 0);
    assert!(server.metric(Metric::PageCacheBytes) < 100_000);
    client.query("SYSTEM PREWARM PAGE CACHE t");
    assert_eq!(cost(&server, &reader, SUMS), 0);
    assert_eq!(
        server.query("SELECT database, table, disk_name, blocks, bytes FROM system.page_cache"),
        format!(
            "default\tt\tremote\t{}\t{}",
            server.metric(Metric::PageCacheCells),
            server.metric(Metric::PageCacheBytes)
        )
    );
    for (table, code) in [("t (c)", 16), ("none", 60), ("system.tables", 36)] {
        assert_eq!(client.error(&format!("SYSTEM PREWARM PAGE CACHE {table}")).0, code, "{table}");
    }
}

#[test]
fn a_cache_disk_is_warm_after_a_restart_and_can_be_emptied_piece_by_piece() {
    let server = start("cached", "");
    assert!(cost(&server, &server.client(), SUMS) > 0);
    let server = server.restart();
    server.query("SELECT count() FROM t");
    assert_eq!(cost(&server, &server.client(), SUMS), 0);

    assert_eq!(server.query("SHOW FILESYSTEM CACHES"), "cached");
    assert!(server.query("DESCRIBE FILESYSTEM CACHE 'cached'").contains("\t1000000000\t"));
    let key = server.query("SELECT DISTINCT key FROM system.filesystem_cache WHERE state = 'DOWNLOADED'");
    let segments = server.metric(Metric::FilesystemCacheElements);
    server.query(&format!("SYSTEM DROP FILESYSTEM CACHE 'cached' KEY {key} OFFSET 65536"));
    std::fs::remove_file(server.query("SELECT min(cache_path) FROM system.filesystem_cache")).unwrap();
    server.query("SYSTEM SYNC FILESYSTEM CACHE");
    assert_eq!(server.metric(Metric::FilesystemCacheElements), segments - 2);
    server.query("SYSTEM DROP FILESYSTEM CACHE");
    assert_eq!(server.query("SELECT count() FROM system.filesystem_cache"), "0");
    assert_eq!(server.client().error("SYSTEM DROP FILESYSTEM CACHE 'other'").0, 36);
}

#[test]
fn an_insert_can_fill_the_filesystem_cache() {
    let server = start("cached", "SETTINGS enable_filesystem_cache_on_write_operations = 1");
    assert_eq!(cost(&server, &server.client(), SUMS), 0);
}

#[test]
fn an_insert_can_leave_a_part_of_one_block_in_the_page_cache() {
    const SWITCH: &str = "use_page_cache_for_disks_without_file_cache";
    for (is_on, is_asked, block_size, is_kept) in
        [(1, 1, 1 << 20, true), (1, 1, 1 << 16, false), (1, 0, 1 << 20, false), (0, 1, 1 << 20, false)]
    {
        let settings = format!(
            "SETTINGS {SWITCH} = {is_on}, enable_page_cache_on_write_operations = {is_asked}, \
             page_cache_block_size = {block_size}"
        );
        let server = start("remote", &settings);
        assert_eq!(server.metric(Metric::PageCacheCells), i64::from(is_kept), "{settings}");
        let client = server.client().with(SWITCH, 1).with("page_cache_block_size", block_size);
        assert_eq!(cost(&server, &client, SUMS) == 0, is_kept, "{settings}");
        assert_eq!(client.query(SUMS), "199990000\t640000");
    }
}

#[test]
fn decoded_columns_need_neither_the_store_nor_the_page_cache() {
    let server = start("remote", "");
    let client = server.client().with("use_columns_cache", 1);
    client.with("enable_writes_to_columns_cache", 0).query(SUMS);
    assert_eq!(server.metric(Metric::ColumnsCacheEntries), 0);
    assert_eq!([cost(&server, &client, SUMS), cost(&server, &client, SUMS)], [1, 0]);
    assert_eq!(cost(&server, &client.with("enable_reads_from_columns_cache", 0), SUMS), 1);
    server.query("SYSTEM DROP COLUMNS CACHE");
    server.query("SYSTEM DROP PARQUET METADATA CACHE");
    assert_eq!(
        [Metric::ColumnsCacheBytes, Metric::ParquetMetadataCacheBytes].map(|held| server.metric(held)),
        [0, 0]
    );
}
