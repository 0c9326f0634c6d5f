//! Gathered inserts, and merges and deletes that run side by side.

use futures::future::join_all;
use hothouse_core::{ErrorCode, Event, Metric};

use super::*;

async fn table(settings: &str) -> (Bucket, Server) {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    server
        .run(&format!("CREATE TABLE t (k UInt32, CONSTRAINT small CHECK k < 1000) ORDER BY k {settings}"))
        .await;
    (bucket, server)
}

fn insert_with_token(k: u32) -> String {
    format!("INSERT INTO t SELECT {k} SETTINGS insert_deduplication_token = '{k}'")
}

impl Server {
    fn uploads(&self) -> usize {
        let calls = self.faults.calls().into_iter();
        calls
            .filter(|call| call.operation == Operation::Put && call.path.as_ref().contains("/parts/"))
            .count()
    }

    async fn wait_for_queued(&self, inserts: i64) {
        while self.engine.metrics.get(Metric::PendingAsyncInsert) < inserts {
            tokio::task::yield_now().await;
        }
    }

    /// Runs the statements while the INSERT of 0 is being written, until `queued` of them have been gathered.
    async fn run_together(&self, statements: &[String], queued: i64) -> Vec<Result<String>> {
        let held = self.hold(Operation::Put, "/parts/");
        let others = async {
            let gate = held.await;
            let release = async {
                self.wait_for_queued(1 + queued).await;
                gate.add_permits(1);
            };
            tokio::join!(join_all(statements.iter().map(|sql| self.try_run(sql))), release).0
        };
        tokio::join!(self.run("INSERT INTO t VALUES (0)"), others).1
    }
}

#[tokio::test]
async fn concurrent_inserts_share_a_part_and_keep_their_own_tokens_and_errors() {
    let (_, server) = table("").await;
    let statements = [1, 2, 2, 1000, 3].map(insert_with_token);
    let outcomes = server.run_together(&statements, 4).await;
    let codes: Vec<_> =
        outcomes.iter().map(|outcome| outcome.as_ref().err().map(|error| error.code())).collect();
    assert_eq!(codes, [None, None, None, Some(ErrorCode::ViolatedConstraint), None]);
    server.run_all(&[&insert_with_token(3), &insert_with_token(1)]).await;
    assert_eq!(server.run("SELECT k, _part FROM t").await, "0,all_1_1_0 1,all_2_2_0 2,all_2_2_0 3,all_2_2_0");
    assert_eq!((server.uploads(), server.engine.events.get(Event::DuplicatedInsertedBlocks)), (2, 3));
}

#[tokio::test]
async fn a_group_is_written_again_without_a_token_that_another_server_stored() {
    let (bucket, server) = table("").await;
    let (other, statements) = (bucket.server().await, [1, 2, 3].map(|k| {
        format!(
            "INSERT INTO t SETTINGS insert_deduplication_token = '{k}', async_insert_max_query_number = 3, \
             async_insert_use_adaptive_busy_timeout = 0, async_insert_busy_timeout_ms = 3600000 VALUES ({k})"
        )
    }));
    let held = server.hold(Operation::Put, "/parts/");
    let overtake = async {
        let gate = held.await;
        other.run(&insert_with_token(2)).await;
        gate.add_permits(1);
    };
    tokio::join!(join_all(statements.iter().map(|sql| server.run(sql))), overtake);
    assert_eq!(server.run("SELECT k, _part FROM t").await, "2,all_1_1_0 1,all_2_2_0 3,all_2_2_0");
}

#[tokio::test]
async fn a_row_that_a_later_schema_refuses_fails_alone() {
    let bucket = Bucket::new();
    let (server, other) = (bucket.server().await, bucket.server().await);
    server.run("CREATE TABLE t (v String) ORDER BY tuple()").await;
    let settings = "async_insert_max_query_number = 2, async_insert_use_adaptive_busy_timeout = 0, async_insert_busy_timeout_ms = 3600000";
    let [good, bad] = ["7", "seven"].map(|v| format!("INSERT INTO t SETTINGS {settings} VALUES ('{v}')"));
    let alter = other.run_all(&["ALTER TABLE t MODIFY COLUMN v UInt8"]);
    let (good, bad) = tokio::join!(server.run_around(&good, alter), server.try_run(&bad));
    assert!(good.is_ok() && bad.is_err(), "{good:?} {bad:?}");
    assert_eq!(server.run("SELECT v + 1 FROM t").await, "8");
}

#[tokio::test]
async fn inserts_that_do_not_wait_are_stored_by_a_flush() {
    let (_, server) = table("").await;
    for k in 0..5 {
        let settings = "wait_for_async_insert = 0, async_insert_busy_timeout_max_ms = 3600000";
        server.run(&format!("INSERT INTO t SETTINGS {settings} VALUES ({k})")).await;
    }
    assert_eq!(server.run("SELECT count() FROM t").await, "0");
    crate::flush_inserts(&server.context(), &[]).await.unwrap();
    assert_eq!(server.run("SELECT count(), uniqExact(_part) FROM t").await, "5,1");
}

#[tokio::test]
async fn an_insert_that_gave_up_waiting_is_left_out() {
    let (_, server) = table("").await;
    let settings = "wait_for_async_insert_timeout = 0.01, async_insert_use_adaptive_busy_timeout = 0, async_insert_busy_timeout_ms = 3600000";
    let error = server.try_run(&format!("INSERT INTO t SETTINGS {settings} VALUES (1)")).await.unwrap_err();
    assert_eq!(error.code(), ErrorCode::TimeoutExceeded);
    server.run("INSERT INTO t VALUES (2)").await;
    assert_eq!(server.run("SELECT k FROM t").await, "2");
}

#[tokio::test]
async fn inserts_are_delayed_and_then_refused_before_they_upload() {
    let (_, server) =
        table("SETTINGS parts_to_delay_insert = 2, parts_to_throw_insert = 4, max_delay_to_insert = 0").await;
    server
        .run_all(
            &["INSERT INTO t VALUES (1)", "INSERT INTO t SETTINGS async_insert = 0 VALUES (1)"].repeat(2),
        )
        .await;
    assert_eq!(server.engine.events.get(Event::DelayedInserts), 2);
    assert_eq!(server.try_run("INSERT INTO t VALUES (1)").await.unwrap_err().code(), ErrorCode::TooManyParts);
    assert_eq!(server.uploads(), 4);
}

#[tokio::test]
async fn a_second_server_leaves_a_claimed_merge_until_its_server_falls_silent() {
    let (bucket, first) = table("").await;
    first.run_all(&["INSERT INTO t VALUES (1)"; 5]).await;
    let (second, held) = (bucket.server().await, first.hold(Operation::Put, "/parts/"));
    let meanwhile = async {
        let gate = held.await;
        for (wait, uploads) in [(0, 0), (10, 0), (10, 1)] {
            bucket.clock.advance(Duration::from_secs(wait));
            second.newest("SELECT count() FROM t").await;
            crate::maintain(&second.context()).await.unwrap();
            assert_eq!(second.uploads(), uploads);
        }
        gate.add_permits(1);
    };
    let context = first.context();
    tokio::join!(crate::maintain(&context), meanwhile).0.unwrap();
    assert_eq!(first.newest("SELECT count(), uniqExact(_part) FROM t").await, "5,1");
    assert_eq!(first.engine.events.get(Event::MergesDiscarded), 1);
}

#[tokio::test]
async fn merges_of_one_table_run_side_by_side() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    server.run("CREATE TABLE t (k UInt64) PARTITION BY k ORDER BY k").await;
    server.run_all(&["INSERT INTO t SELECT * FROM numbers(3)"; 5]).await;
    let (gate, uploads) = (Arc::new(Semaphore::new(0)), server.uploads());
    let hold = Fault::Hold(gate.clone());
    server.faults.plan(move |call| {
        (call.operation == Operation::Put && call.path.as_ref().contains("/parts/")).then(|| hold.clone())
    });
    let release = async {
        while server.uploads() < uploads + 3 {
            tokio::task::yield_now().await;
        }
        assert_eq!(server.run("SELECT count() FROM system.merges").await, "3");
        gate.add_permits(3);
    };
    let context = server.context();
    tokio::join!(crate::maintain(&context), release).0.unwrap();
    assert_eq!(server.run("SELECT count() FROM system.parts").await, "3");
}

#[tokio::test]
async fn failing_merges_end_the_round_however_many_are_due() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    let partitions = 4 * std::thread::available_parallelism().unwrap().get().max(8);
    server
        .run("CREATE TABLE t (k UInt64) PARTITION BY k ORDER BY k SETTINGS parts_to_delay_insert = 1e3")
        .await;
    let insert = format!(
        "INSERT INTO t SELECT * FROM numbers({partitions}) SETTINGS max_partitions_per_insert_block = 0"
    );
    server.run_all(&[insert.as_str(); 5]).await;
    let uploads = server.uploads();
    server.faults.plan(|call| {
        (call.operation == Operation::Put && call.path.as_ref().contains("/parts/")).then_some(Fault::Refuse)
    });
    assert_eq!(crate::maintain(&server.context()).await.unwrap_err().code(), ErrorCode::S3Error);
    assert!(server.uploads() - uploads < partitions);
}

#[tokio::test]
async fn a_merge_takes_over_the_rows_that_were_deleted_while_it_ran() {
    let (bucket, first) = table("").await;
    for start in 0..3 {
        first.run(&format!("INSERT INTO t SELECT number * 3 + {start} FROM numbers(5)")).await;
    }
    first.run("DELETE FROM t WHERE k IN (0, 4)").await;
    let (second, uploads) = (bucket.server().await, first.uploads());
    let deletes = ["DELETE FROM t WHERE k IN (6, 7, 14)", "DELETE FROM t WHERE k = 9"];
    first.run_around("OPTIMIZE TABLE t", second.run_all(&deletes)).await.unwrap();
    assert_eq!(second.newest("SELECT k FROM t").await, "1 2 3 5 8 10 11 12 13");
    assert_eq!(second.run("SELECT name, rows, deleted_rows FROM system.parts").await, "all_1_3_1,9,4");
    assert_eq!(first.uploads() - uploads, 2);
}

#[tokio::test]
async fn a_mutation_redoes_only_the_parts_that_were_replaced() {
    for mutation in ["DELETE FROM t WHERE k % 10 = 1", "ALTER TABLE t DELETE WHERE k % 10 = 1"] {
        let bucket = Bucket::new();
        let (first, second) = (bucket.server().await, bucket.server().await);
        first.run("CREATE TABLE t (k UInt32) PARTITION BY intDiv(k, 10) ORDER BY k").await;
        first
            .run_all(&["INSERT INTO t VALUES (1), (2), (11), (12), (22)", "INSERT INTO t VALUES (13), (23)"])
            .await;
        let uploads = first.uploads();
        let meanwhile = ["OPTIMIZE TABLE t", "INSERT INTO t VALUES (31)"];
        first.run_around(mutation, second.run_all(&meanwhile)).await.unwrap();
        assert_eq!(second.newest("SELECT k FROM t ORDER BY k").await, "2 12 13 22 23 31");
        assert_eq!(first.uploads() - uploads, 3, "{mutation}");
    }
}

#[tokio::test]
async fn deletes_of_two_servers_in_one_part_both_count() {
    let (bucket, first) = table("").await;
    first.run("INSERT INTO t SELECT * FROM numbers(5)").await;
    let second = bucket.server().await;
    first
        .run_around("DELETE FROM t WHERE k = 1", second.run_all(&["DELETE FROM t WHERE k = 3"]))
        .await
        .unwrap();
    assert_eq!(second.newest("SELECT k FROM t").await, "0 2 4");
    assert_eq!(bucket.files(".parquet").await.len(), 1);
}

#[tokio::test]
async fn a_part_that_is_mostly_deleted_is_rewritten() {
    let (_, server) = table("").await;
    server.run("INSERT INTO t SELECT * FROM numbers(10)").await;
    for (bound, part) in [(4, "all_1_1_0,6,4"), (6, "all_1_1_1,4,0")] {
        server.run(&format!("DELETE FROM t WHERE k < {bound}")).await;
        crate::maintain(&server.context()).await.unwrap();
        assert_eq!(server.run("SELECT name, rows, deleted_rows FROM system.parts").await, part);
    }
}
