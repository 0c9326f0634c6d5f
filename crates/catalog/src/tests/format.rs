//! The stored database in `tests/fixtures/format-1` must stay readable and writable for ever.

use std::path::Path;

use hothouse_core::ErrorCode;
use object_store::ObjectStoreExt;
use object_store::local::LocalFileSystem;

use super::*;

async fn fixture() -> Bucket {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/format-1/store");
    let (files, bucket) = (LocalFileSystem::new_with_prefix(folder).unwrap(), Bucket::new());
    for object in files.list(None).try_collect::<Vec<_>>().await.unwrap() {
        let bytes = files.get(&object.location).await.unwrap().bytes().await.unwrap();
        bucket.objects.put(&object.location, bytes.into()).await.unwrap();
    }
    bucket
}

#[tokio::test]
async fn version_1_is_read_and_written() {
    let server = fixture().await.server().await;
    let checks = include_str!("../../../../tests/fixtures/format-1/checks.txt");
    for check in checks.split("\n\n") {
        let (sql, expected) = check.split_once('\n').unwrap_or((check, ""));
        assert_eq!(server.run(sql).await, expected.trim_end(), "{sql}");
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
    bucket.objects.put(&next.into(), r#"{"format_version": 2, "novelty": true}"#.into()).await.unwrap();
    let (server, files) = (bucket.server().await, bucket.files("").await);
    for sql in ["SELECT * FROM t", "INSERT INTO t VALUES (2)", "TRUNCATE t"] {
        assert_eq!(server.try_run(sql).await.unwrap_err().code(), ErrorCode::UnknownFormatVersion);
    }
    assert_eq!(crate::maintain(&server.context()).await.unwrap_err().code(), ErrorCode::UnknownFormatVersion);
    assert_eq!(bucket.files("").await, files);
    assert_eq!(server.run("SELECT name FROM system.tables WHERE database = 'default'").await, "t");
}
