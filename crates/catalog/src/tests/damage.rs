//! Damaged and missing files: they never give a wrong answer, and stay the problem of their own part or table.

use hothouse_core::{ErrorCode, Event};
use hothouse_storage::is_damage;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const CREATE: &str = "CREATE TABLE t (k UInt32, v String) ORDER BY k";

impl Bucket {
    async fn read(&self, path: &Path) -> Vec<u8> {
        self.objects.get(path).await.unwrap().bytes().await.unwrap().into()
    }

    async fn flip(&self, path: &Path, bit: usize) {
        let mut bytes = self.read(path).await;
        bytes[bit / 8] ^= 1 << (bit % 8);
        self.objects.put(path, bytes.into()).await.unwrap();
    }

    async fn with_inserts(count: u32) -> Self {
        let bucket = Self::new();
        let server = bucket.server().await;
        server.run(CREATE).await;
        for k in 1..=count {
            server.run(&format!("INSERT INTO t VALUES ({k}, 'row {k}')")).await;
        }
        bucket
    }
}

impl Server {
    async fn part_path(&self, name: &str) -> Path {
        let path = self.run(&format!("SELECT path FROM system.parts WHERE name = '{name}'")).await;
        path[path.find("tables/").unwrap()..].into()
    }

    async fn restore(&self) {
        crate::restore_table(&self.context(), &TableName::new("default", "t")).await.unwrap();
    }
}

#[tokio::test]
async fn a_flipped_bit_in_any_file_is_an_error_or_harmless() {
    let seed = std::env::var("SEED").map_or(2, |seed| seed.parse().unwrap());
    let (mut random, start) = (StdRng::seed_from_u64(seed), Bucket::new());
    let server = start.server().await;
    server.run("CREATE TABLE t (k UInt32, v String, a Array(Nullable(Float64))) ORDER BY k SETTINGS index_granularity = 128").await;
    for number in 0..15 {
        server.run(&format!("ALTER TABLE t MODIFY COMMENT '{number}'")).await;
    }
    let insert = "INSERT INTO t SELECT number, toString(number % 50), [number / 3, NULL] FROM numbers(1000)";
    server.run_all(&[insert, "DELETE FROM t WHERE k % 7 = 0"]).await;
    let queries = [
        "SELECT sum(cityHash64(k, v, toString(a))) FROM t",
        "SELECT v, a FROM t WHERE k = 500",
        "SELECT count() FROM t",
    ];
    let mut expected = Vec::new();
    for sql in queries {
        expected.push(server.run(sql).await);
    }
    let files = start.files("").await;
    for kind in [".parquet", ".deleted", "catalog/log/", "/checkpoints/", "/log/00000000000000000018"] {
        let path = Path::from(files.iter().find(|path| path.contains(kind)).unwrap().as_str());
        for _ in 0..if kind == ".parquet" { 150 } else { 40 } {
            let (bucket, bit) = (start.copy(), random.random_range(0..start.read(&path).await.len() * 8));
            let case = format!("SEED={seed}: bit {bit} of {path}");
            bucket.flip(&path, bit).await;
            let server = bucket.server().await;
            for (sql, expected) in queries.iter().zip(&expected) {
                match server.try_run(sql).await {
                    Ok(answer) => assert_eq!(answer, *expected, "{case}"),
                    Err(error) => assert!(
                        is_damage(&error) && error.message().contains(path.as_ref()),
                        "{case}: {error}"
                    ),
                }
            }
            assert!(
                server.damaged().await.map_or(kind == "catalog/log/", |damaged| damaged.len() == 1),
                "{case}"
            );
            if server.try_run("OPTIMIZE TABLE t FINAL").await.is_ok() {
                assert_eq!(server.run(queries[0]).await, expected[0], "{case}");
            }
        }
    }
}

#[tokio::test]
async fn damaged_bytes_in_a_cache_are_fetched_once_more() {
    let bucket = Bucket::with_inserts(1).await;
    let server = bucket.server().await;
    let path = server.part_path("all_1_1_0").await;
    let bit = 8 * bucket.read(&path).await.windows(5).position(|bytes| bytes == b"row 1").unwrap();
    let cached =
        |column| format!("SELECT {column} FROM t SETTINGS use_page_cache_for_disks_without_file_cache = 1");
    bucket.flip(&path, bit).await;
    assert_eq!(server.run(&cached("k")).await, "1");
    bucket.flip(&path, bit).await;
    for _ in 0..3 {
        assert_eq!(server.run(&cached("v")).await, "row 1");
    }
    assert_eq!(server.engine.events.get(Event::ChecksumMismatches), 1);
    assert_eq!(server.run("SELECT count() FROM system.damaged_files").await, "0");
}

#[tokio::test]
async fn merges_go_around_a_damaged_part_and_it_can_be_detached() {
    for damage in ["flipped", "cut", "missing"] {
        let bucket = Bucket::with_inserts(11).await;
        let server = bucket.server().await;
        let path = server.part_path("all_6_6_0").await;
        let sound = bucket.read(&path).await;
        match damage {
            "flipped" => bucket.flip(&path, 100).await,
            "cut" => drop(bucket.objects.put(&path, sound[..50].to_vec().into()).await.unwrap()),
            _ => bucket.objects.delete(&path).await.unwrap(),
        }
        crate::maintain(&server.context()).await.unwrap();
        assert_eq!(
            server.run("SELECT name FROM system.parts").await,
            "all_1_5_1 all_6_6_0 all_7_11_1",
            "{damage}"
        );
        assert_eq!(server.run("SELECT table, part_name FROM system.damaged_files").await, "t,all_6_6_0");
        assert_eq!(server.damaged().await.unwrap(), ["all_6_6_0"]);
        assert!(server.try_run("OPTIMIZE TABLE t").await.is_err());

        server.run_all(&["ALTER TABLE t DETACH PART 'all_6_6_0'", "OPTIMIZE TABLE t"]).await;
        assert_eq!(
            server.run("SELECT sum(k), (SELECT count() FROM system.damaged_files) FROM t").await,
            "60,0"
        );
        let attach = "ALTER TABLE t ATTACH PART 'all_6_6_0'";
        assert!(server.try_run(attach).await.is_err());
        bucket.objects.put(&path, sound.into()).await.unwrap();
        bucket.collect_with(&server).await;
        server.run(attach).await;
        assert_eq!(
            server.run("SELECT sum(k), (SELECT count() FROM system.damaged_files) FROM t").await,
            "66,0"
        );
    }
}

#[tokio::test]
async fn a_gap_stops_its_own_table_until_it_is_restored() {
    let bucket = Bucket::with_inserts(8).await;
    let lost = bucket.table_entry(4).await;
    bucket.objects.delete(&lost).await.unwrap();
    let server = bucket.server().await;
    server.run_all(&["CREATE TABLE u (k UInt8) ORDER BY k", "INSERT INTO u VALUES (1)"]).await;
    let files = bucket.files("").await;
    for sql in ["SELECT count() FROM t", "INSERT INTO t VALUES (9, '')", "TRUNCATE t"] {
        let error = server.try_run(sql).await.unwrap_err();
        assert!(
            error.code() == ErrorCode::CorruptedData && error.message().contains(lost.as_ref()),
            "{error}"
        );
    }
    for _ in 0..5 {
        bucket.clock.advance(Duration::from_secs(3600));
        assert!(crate::maintain(&server.context()).await.is_err());
    }
    assert_eq!(bucket.files("").await, files);
    assert_eq!(server.damaged().await.unwrap(), ["log"]);
    for (table, listed) in [("parts", "u"), ("columns", "u"), ("damaged_files", "t"), ("tables", "t u")] {
        assert_eq!(
            server.run(&format!("SELECT table FROM system.{table} WHERE database = 'default'")).await,
            listed
        );
    }

    server.restore().await;
    bucket.collect_with(&server).await;
    assert_eq!(bucket.server().await.run("SELECT k FROM t ORDER BY k").await, "1 2 4 5 6 7 8");
    let name = server.run("SELECT name FROM system.detached_parts WHERE reason = 'unexpected'").await;
    server.run(&format!("ALTER TABLE t ATTACH PART '{name}'")).await;
    assert_eq!(bucket.server().await.run("SELECT v FROM t WHERE k = 3").await, "row 3");
}

#[tokio::test]
async fn a_lost_merge_doubles_no_row() {
    let bucket = Bucket::with_inserts(2).await;
    let statements = ["OPTIMIZE TABLE t", "INSERT INTO t VALUES (3, '')", "OPTIMIZE TABLE t"];
    bucket.server().await.run_all(&statements).await;
    let merge = bucket.table_entry(5).await;
    assert!(String::from_utf8(bucket.read(&merge).await).unwrap().contains("\"merge\""));
    bucket.flip(&merge, 300).await;
    let server = bucket.server().await;
    server.restore().await;
    assert_eq!(
        server.run("SELECT k, (SELECT count() FROM system.detached_parts) FROM t").await,
        "1,0 2,0 3,0"
    );
}

#[tokio::test]
async fn a_lost_merge_brings_back_no_row_that_was_dropped_later() {
    for dropping in ["DELETE FROM t WHERE 1", "TRUNCATE t"] {
        let bucket = Bucket::with_inserts(2).await;
        bucket.server().await.run_all(&["OPTIMIZE TABLE t", dropping, "INSERT INTO t VALUES (3, '')"]).await;
        bucket.objects.delete(&bucket.table_entry(5).await).await.unwrap();
        let server = bucket.server().await;
        server.restore().await;
        assert_eq!(server.run("SELECT k FROM t").await, "3");
    }
}

#[tokio::test]
async fn a_part_whose_bitmap_is_lost_with_an_entry_can_be_attached() {
    let bucket = Bucket::with_inserts(0).await;
    let first = bucket.server().await;
    first.run_all(&["INSERT INTO t SELECT number, '' FROM numbers(9)", "DELETE FROM t WHERE k = 1"]).await;
    let collected = bucket.files(".deleted").await.remove(0);
    first.run_all(&["DELETE FROM t WHERE k = 2", "ALTER TABLE t MODIFY COMMENT ''"]).await;
    for path in [collected.into(), bucket.table_entry(4).await] {
        bucket.objects.delete(&path).await.unwrap();
    }
    let server = bucket.server().await;
    server.restore().await;
    assert_eq!(server.run("SELECT count() FROM t").await, "0");
    server.run("ALTER TABLE t ATTACH PART 'broken_all_1_1_0'").await;
    assert_eq!(server.run("SELECT count() FROM t").await, "9");
}

#[tokio::test]
async fn a_table_whose_name_was_taken_after_a_lost_rename_is_restored() {
    let bucket = Bucket::with_inserts(1).await;
    bucket.server().await.run_all(&["RENAME TABLE t TO old", CREATE]).await;
    bucket.objects.delete(&format!("catalog/log/{:020}.json", 3).into()).await.unwrap();
    let server = bucket.server().await;
    crate::restore_catalog(&server.context()).await.unwrap();
    let tables = "SELECT left(name, 8), total_rows FROM system.tables WHERE has_own_data";
    assert_eq!(server.run(tables).await, "restored,1 t,0");
}

#[tokio::test]
async fn a_restored_catalog_keeps_every_table() {
    let start = Bucket::with_inserts(1).await;
    let statements =
        ["CREATE DATABASE d", "RENAME TABLE t TO d.u", "RENAME TABLE d.u TO d.v", "CREATE DATABASE e"];
    start.server().await.run_all(&statements).await;
    for lost in 1..=5 {
        let bucket = start.copy();
        bucket.objects.delete(&format!("catalog/log/{lost:020}.json").into()).await.unwrap();
        let server = bucket.server().await;
        assert_eq!(server.try_run("CREATE DATABASE f").await.unwrap_err().code(), ErrorCode::CorruptedData);
        crate::restore_catalog(&server.context()).await.unwrap();
        bucket.collect_with(&server).await;
        let name =
            server.run("SELECT concat(database, '.', name) FROM system.tables WHERE has_own_data").await;
        assert_eq!(
            bucket.server().await.run(&format!("SELECT v FROM {name}")).await,
            "row 1",
            "entry {lost}"
        );
    }
}
