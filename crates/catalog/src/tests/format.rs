//! The stored databases in `tests/fixtures` must stay readable and writable for ever.

use std::path::{Path, PathBuf};

use hothouse_core::ErrorCode;
use object_store::ObjectStoreExt;
use object_store::local::LocalFileSystem;

use super::*;

fn folder(version: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../../tests/fixtures/format-{version}"))
}

async fn fixture(version: &str) -> Bucket {
    let (files, bucket) =
        (LocalFileSystem::new_with_prefix(folder(version).join("store")).unwrap(), Bucket::new());
    for object in files.list(None).try_collect::<Vec<_>>().await.unwrap() {
        let bytes = files.get(&object.location).await.unwrap().bytes().await.unwrap();
        bucket.objects.put(&object.location, bytes.into()).await.unwrap();
    }
    bucket
}

#[tokio::test]
async fn each_version_is_read_and_written() {
    let versions = (1..=hothouse_storage::log::FORMAT_VERSION).map(|version| version.to_string());
    for version in &Vec::from_iter(versions.chain(["2-views".into()])) {
        let server = fixture(version).await.server().await;
        let verdicts = crate::check_all_tables(&server.context(), |_| true).await.unwrap();
        assert!(!verdicts.is_empty() && verdicts.iter().all(|verdict| verdict.damage.is_none()));
        for check in std::fs::read_to_string(folder(version).join("checks.txt")).unwrap().split("\n\n") {
            let (sql, expected) = check.split_once('\n').unwrap_or((check, ""));
            assert_eq!(server.run(sql).await, expected.trim_end(), "version {version}: {sql}");
        }
    }
}

#[tokio::test]
async fn parts_of_version_1_gain_checksums_by_a_merge() {
    let bucket = fixture("1").await;
    let server = bucket.server().await;
    let tables = server.run("SELECT DISTINCT concat(database, '.', table) FROM system.parts").await;
    for table in tables.split(' ') {
        let (all, (database, name)) =
            (format!("SELECT * FROM {table} ORDER BY ALL"), table.split_once('.').unwrap());
        let has_checksums = async || {
            let table =
                crate::maintenance::merge_tree(&server.context(), &TableName::new(database, name)).await;
            table.unwrap().unwrap().stored.current().parts.iter().all(|part| part.checksum.is_some())
        };
        assert!(!has_checksums().await);
        server.run(&format!("OPTIMIZE TABLE {table} FINAL")).await;
        assert!(has_checksums().await);
        assert_eq!(bucket.server().await.run(&all).await, server.run(&all).await);
    }
}

#[tokio::test]
async fn a_newer_table_is_refused_untouched() {
    let bucket = Bucket::new();
    bucket.server().await.run_all(&["CREATE TABLE t (k UInt8) ORDER BY k", "INSERT INTO t VALUES (1)"]).await;
    let next = bucket
        .files("2.json")
        .await
        .into_iter()
        .find(|path| path.starts_with("tables/"))
        .unwrap()
        .replace("2.json", "3.json");
    bucket.objects.put(&next.into(), r#"{"format_version": 3, "novelty": true}"#.into()).await.unwrap();
    let (server, files) = (bucket.server().await, bucket.files("").await);
    for sql in ["SELECT * FROM t", "INSERT INTO t VALUES (2)", "TRUNCATE t"] {
        assert_eq!(server.try_run(sql).await.unwrap_err().code(), ErrorCode::UnknownFormatVersion);
    }
    assert_eq!(crate::maintain(&server.context()).await.unwrap_err().code(), ErrorCode::UnknownFormatVersion);
    assert_eq!(bucket.files("").await, files);
    assert_eq!(server.run("SELECT name FROM system.tables WHERE database = 'default'").await, "t");
}
