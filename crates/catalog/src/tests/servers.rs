//! Two servers on one bucket: what each sees of the other, and staged races.

use futures::future::join_all;
use hothouse_core::{ErrorCode, Event};

use super::*;

const SECOND: Duration = Duration::from_secs(1);

async fn two_servers() -> (Bucket, Server, Server) {
    let bucket = Bucket::new();
    let (first, second) = (bucket.server().await, bucket.server().await);
    first.run("CREATE TABLE t (k UInt32, v String) ORDER BY k").await;
    first.run_all(&["INSERT INTO t VALUES (1, '1')", "INSERT INTO t VALUES (2, '2')"]).await;
    (bucket, first, second)
}

#[tokio::test]
async fn others_commits_are_seen_after_the_interval_or_on_request() {
    let (bucket, writer, reader) = two_servers().await;
    assert_eq!(reader.run("SELECT count() FROM t").await, "2");
    writer.run("INSERT INTO t VALUES (3, '3')").await;
    assert_eq!(writer.run("SELECT count() FROM t").await, "3");
    assert_eq!(reader.run("SELECT count() FROM t").await, "2");
    assert_eq!(reader.newest("SELECT count() FROM t").await, "3");
    writer.run("TRUNCATE t").await;
    bucket.clock.advance(SECOND);
    assert_eq!(reader.run("SELECT count() FROM t").await, "0");
}

#[tokio::test]
async fn hot_queries_check_the_store_once_in_an_interval() {
    let (bucket, server, _) = two_servers().await;
    server.run("SELECT count() FROM t").await;
    for (step, requests) in [(SECOND / 2, 0), (SECOND, 2)] {
        bucket.clock.advance(step);
        let before = server.faults.calls().len();
        join_all((0..5).map(|_| server.run("SELECT count() FROM t"))).await;
        assert_eq!(server.faults.calls().len() - before, requests);
    }
}

#[tokio::test]
async fn a_write_never_goes_to_a_table_that_was_replaced() {
    let (_, first, second) = two_servers().await;
    second.run("CREATE OR REPLACE TABLE t (k UInt32, v String) ORDER BY k").await;
    first.run("INSERT INTO t VALUES (9, '9')").await;
    assert_eq!(second.newest("SELECT k FROM t").await, "9");
}

#[tokio::test]
async fn inserts_that_are_not_gathered_share_commits() {
    let (_, server, _) = two_servers().await;
    let commits = server.engine.events.get(Event::LogCommits);
    let held = server.hold(Operation::Put, "/log/");
    let statements: Vec<_> =
        (10..18).map(|k| format!("INSERT INTO t SELECT {k}, '' SETTINGS async_insert = 0")).collect();
    let uploads = server.faults.count(Operation::Put) + statements.len() + 1;
    let release = async {
        let gate = held.await;
        server.faults.wait_for(Operation::Put, uploads).await;
        gate.add_permits(1);
    };
    tokio::join!(join_all(statements.iter().map(|sql| server.run(sql))), release);
    assert!(server.engine.events.get(Event::LogCommits) - commits <= 3);
    assert_eq!(server.run("SELECT count() FROM t").await, "10");
}

#[tokio::test]
async fn an_insert_follows_an_alter_that_overtook_it() {
    let (_, first, second) = two_servers().await;
    let alter = [
        "ALTER TABLE t MODIFY COLUMN v UInt8, ADD COLUMN w UInt64 DEFAULT k * 10",
        "ALTER TABLE t RENAME COLUMN v TO n",
    ];
    first.run_around("INSERT INTO t VALUES (3, '3')", second.run_all(&alter)).await.unwrap();
    assert_eq!(second.newest("SELECT k, n + 1, w FROM t ORDER BY k").await, "1,2,10 2,3,20 3,4,30");
}

#[tokio::test]
async fn an_alter_converts_the_parts_that_overtook_it() {
    let (_, first, second) = two_servers().await;
    first
        .run_around("ALTER TABLE t MODIFY COLUMN v UInt8", second.run_all(&["INSERT INTO t VALUES (3, '3')"]))
        .await
        .unwrap();
    assert_eq!(second.newest("SELECT sum(v) FROM t").await, "6");
}

#[tokio::test]
async fn a_merge_does_not_bring_back_deleted_rows() {
    let (_, first, second) = two_servers().await;
    first.run_around("OPTIMIZE TABLE t FINAL", second.run_all(&["DELETE FROM t WHERE k = 1"])).await.unwrap();
    assert_eq!(second.newest("SELECT k FROM t").await, "2");
}

#[tokio::test]
async fn racing_updates_both_count() {
    let (_, first, second) = two_servers().await;
    let append = |letter| format!("ALTER TABLE t UPDATE v = concat(v, '{letter}') WHERE 1");
    first.run_around(&append('a'), second.run_all(&[&append('b'), "OPTIMIZE TABLE t"])).await.unwrap();
    assert_eq!(second.newest("SELECT v FROM t ORDER BY k").await, "1ba 2ba");
}

#[tokio::test]
async fn an_insert_that_stalls_past_the_grace_period_fails_cleanly() {
    let (bucket, stalled, collector) = two_servers().await;
    let held = stalled.hold(Operation::Put, "/log/");
    let collect = async {
        let gate = held.await;
        bucket.collect_with(&collector).await;
        assert_eq!(bucket.files(".parquet").await.len(), 2);
        gate.add_permits(1);
    };
    let (outcome, ()) = tokio::join!(stalled.try_run("INSERT INTO t VALUES (3, '3')"), collect);
    assert_eq!(outcome.unwrap_err().code(), ErrorCode::Aborted);
    assert_eq!(collector.newest("SELECT sum(k) FROM t").await, "3");
}

#[tokio::test]
async fn a_query_keeps_its_snapshot_through_merges_and_collection() {
    let (bucket, server, _) = two_servers().await;
    let context = server.context();
    assert_eq!(server.run_in(context.clone(), "SELECT count() FROM t").await.unwrap(), "2");
    server.run_all(&["INSERT INTO t VALUES (3, '3')", "OPTIMIZE TABLE t"]).await;
    bucket.collect_with(&server).await;
    assert_eq!(server.run_in(context, "SELECT v FROM t").await.unwrap(), "1 2");
    bucket.collect_with(&server).await;
    assert_eq!(bucket.files(".parquet").await.len(), 1);
}

#[tokio::test]
async fn merges_keep_the_content_version_and_can_be_stopped() {
    let (_, server, _) = two_servers().await;
    let (context, name) = (server.context(), TableName::new("default", "t"));
    server.run_all(&["INSERT INTO t VALUES (3, '3')"; 4]).await;
    let current =
        async || server.catalog.look_up(&name, std::time::Duration::ZERO).await.unwrap().unwrap().version();
    let version = current().await;
    for (stopped, parts) in [(true, "6"), (false, "1")] {
        crate::set_merges_stopped(&context, None, false, stopped).await.unwrap();
        crate::maintain(&server.context()).await.unwrap();
        assert_eq!(server.run("SELECT count() FROM system.parts").await, parts);
    }
    assert_eq!(current().await, version);
    server.run("DELETE FROM t WHERE k = 3").await;
    assert_ne!(current().await, version);
}
