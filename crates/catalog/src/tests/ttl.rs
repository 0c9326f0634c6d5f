//! When rows expire, and what that costs.

use hothouse_core::ErrorCode;

use super::*;

const HOUR: Duration = Duration::from_secs(3600);

impl Bucket {
    async fn pass(&self, time: Duration, server: &Server) {
        self.clock.advance(time);
        crate::maintain(&server.context()).await.unwrap();
    }
}

impl Server {
    fn part_reads(&self) -> usize {
        let calls = self.faults.calls().into_iter();
        calls
            .filter(|call| call.operation == Operation::Get && call.path.as_ref().contains("/parts/"))
            .count()
    }
}

#[tokio::test]
async fn whole_parts_expire_without_being_read() {
    let bucket = Bucket::new();
    let setup = [
        "CREATE TABLE t (k UInt8, at DateTime) PARTITION BY k ORDER BY k TTL at + INTERVAL 1 HOUR",
        "INSERT INTO t SELECT number % 3, now() + number % 3 * 3600 FROM numbers(30)",
        "ALTER TABLE t RENAME COLUMN at TO since",
    ];
    bucket.server().await.run_all(&setup).await;
    let server = bucket.server().await;
    for left in ["20", "10", "0"] {
        bucket.pass(HOUR, &server).await;
        assert_eq!(server.run("SELECT sum(rows) FROM system.parts").await, left);
    }
    assert_eq!(server.part_reads(), 0);
    bucket.collect_with(&server).await;
    assert_eq!(bucket.files(".parquet").await, [""; 0]);
}

#[tokio::test]
async fn a_part_is_rewritten_for_its_ttl_at_most_once_in_each_timeout() {
    let (bucket, rows) = (Bucket::new(), "SELECT count(), any(_part) FROM t");
    let server = bucket.server().await;
    server
        .run("CREATE TABLE t (at DateTime) ORDER BY at TTL at SETTINGS merge_with_ttl_timeout = 7200")
        .await;
    server.run("INSERT INTO t SELECT now() + number * 3600 FROM numbers(1, 9)").await;
    for expected in ["8,all_1_1_1", "8,all_1_1_1", "6,all_1_1_2"] {
        bucket.pass(HOUR, &server).await;
        assert_eq!(server.run(rows).await, expected);
    }
    server.run("ALTER TABLE t MODIFY SETTING ttl_only_drop_parts = 1").await;
    bucket.pass(5 * HOUR, &server).await;
    assert_eq!(server.run(rows).await, "6,all_1_1_2");
    bucket.pass(HOUR, &server).await;
    assert_eq!(server.run(rows).await, "0,");
}

#[tokio::test]
async fn what_was_rolled_up_or_reset_is_not_rewritten_again() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    let setup = [
        "CREATE TABLE t (k UInt8, at DateTime, n UInt32, s String TTL at) ORDER BY k TTL at GROUP BY k SET n = sum(n)",
        "INSERT INTO t SELECT number % 3, now() + if(number % 3 = 1, 86400, 1), 1, 'x' FROM numbers(30000)",
    ];
    server.run_all(&setup).await;
    let rows = "SELECT k, count(), sum(n), max(s), any(_part) FROM t GROUP BY k ORDER BY k";
    for _ in 0..2 {
        bucket.pass(5 * HOUR, &server).await;
        assert_eq!(
            server.run(rows).await,
            "0,1,10000,,all_1_1_1 1,10000,10000,x,all_1_1_1 2,1,10000,,all_1_1_1"
        );
    }
    bucket.pass(24 * HOUR, &server).await;
    assert_eq!(server.run("SELECT count(), sum(n), max(s) FROM t").await, "3,30000,");
}

#[tokio::test]
async fn a_new_ttl_rewrites_only_the_parts_that_it_must() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    let setup = [
        "CREATE TABLE t (k UInt8, hours Int8, at DateTime DEFAULT now() + hours * 3600) PARTITION BY k ORDER BY at",
        "INSERT INTO t (k, hours) VALUES (1, -1), (2, -1), (2, 1), (3, 1)",
        "ALTER TABLE t MODIFY TTL at SETTINGS materialize_ttl_after_modify = 0",
    ];
    server.run_all(&setup).await;
    bucket.pass(Duration::ZERO, &server).await;
    assert_eq!(server.run("SELECT count() FROM t").await, "4");
    server.run("ALTER TABLE t MATERIALIZE TTL").await;
    assert_eq!(server.run("SELECT partition, rows, level FROM system.parts ORDER BY 1").await, "2,1,1 3,1,0");
    assert_eq!(bucket.files(".parquet").await.len(), 4);
}

#[tokio::test]
async fn parts_that_missed_a_new_ttl_expire_too() {
    let bucket = Bucket::new();
    let (server, other) = (bucket.server().await, bucket.server().await);
    let setup = [
        "CREATE TABLE t (k UInt8, at DateTime) ORDER BY k",
        "INSERT INTO t VALUES (1, now())",
        "ALTER TABLE t DETACH PARTITION ALL",
    ];
    server.run_all(&setup).await;
    let modify = other.run_all(&["ALTER TABLE t MODIFY TTL at + 60"]);
    server.run_around("INSERT INTO t VALUES (2, now())", modify).await.unwrap();
    server.run("ALTER TABLE t ATTACH PARTITION ALL").await;
    for (time, left) in [(Duration::ZERO, "2"), (HOUR, "0")] {
        bucket.pass(time, &server).await;
        assert_eq!(server.run("SELECT count() FROM t").await, left);
    }
}

#[tokio::test]
async fn no_row_is_lost_to_a_ttl_that_another_server_has_removed() {
    let bucket = Bucket::new();
    let (server, other) = (bucket.server().await, bucket.server().await);
    let setup = [
        "CREATE TABLE t (k UInt8, at DateTime) PARTITION BY k ORDER BY k TTL at",
        "INSERT INTO t VALUES (1, now() - 1), (1, now() + 9999)",
    ];
    server.run_all(&setup).await;
    server.run_around("OPTIMIZE TABLE t FINAL", other.run_all(&["ALTER TABLE t REMOVE TTL"])).await.unwrap();
    server.run("ALTER TABLE t MODIFY TTL at + 60").await;
    other.run("ALTER TABLE t REMOVE TTL").await;
    bucket.pass(9 * HOUR, &server).await;
    assert_eq!(server.newest("SELECT count() FROM t").await, "2");
}

#[tokio::test]
async fn what_a_ttl_cannot_do_is_refused_by_name() {
    let server = Bucket::new().server().await;
    let table = "CREATE OR REPLACE TABLE t (k UInt8, at Date) PARTITION BY at ORDER BY k TTL at";
    for (rule, named) in [
        ("TO DISK 'cold'", "DISK 'cold'"),
        ("TO VOLUME 'slow'", "VOLUME 'slow'"),
        ("WHERE k IN (SELECT 1)", "subquery"),
        ("WHERE at < today()", "today"),
    ] {
        let error = server.try_run(&format!("{table} {rule}")).await.unwrap_err();
        assert!(error.code() == ErrorCode::NotImplemented && error.message().contains(named), "{error}");
    }
    server
        .run_all(&[
            &format!("{table} GROUP BY k SET at = max(at) + 1"),
            "INSERT INTO t VALUES (1, '2020-01-01')",
        ])
        .await;
    assert_eq!(server.try_run("OPTIMIZE TABLE t").await.unwrap_err().code(), ErrorCode::NotImplemented);
    assert_eq!(server.run("SELECT at FROM t").await, "2020-01-01");
}
