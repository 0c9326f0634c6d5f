//! Breaks store call 1, then 2, and so on, through each kind of statement.

use futures::future::join_all;
use hothouse_core::ErrorCode;
use itertools::Itertools;
use object_store::ObjectStoreExt;

use super::*;

#[derive(Clone, Copy, Debug)]
enum Breakage {
    Error,
    LostReply,
    /// The call takes effect, and no later one does.
    Crash,
}

impl Server {
    fn break_at(&self, broken: usize, breakage: Breakage) {
        let mut numbers = 0..;
        self.faults.plan(move |_| match (numbers.next()?.cmp(&broken), breakage) {
            (std::cmp::Ordering::Equal, Breakage::Error) | (std::cmp::Ordering::Greater, Breakage::Crash) => {
                Some(Fault::Refuse)
            }
            (std::cmp::Ordering::Equal, _) => Some(Fault::LoseReply),
            _ => None,
        });
    }
}

/// All that a fresh server shows of the tables.
async fn contents(bucket: &Bucket) -> String {
    let server = bucket.server().await;
    let mut contents =
        server.run("SELECT table, name, type FROM system.columns WHERE database = 'default'").await;
    for table in
        server.run("SELECT name FROM system.tables WHERE database = 'default'").await.split_whitespace()
    {
        contents += &format!("\n{table}: {}", server.run(&format!("SELECT * FROM {table} ORDER BY k")).await);
    }
    contents
}

/// Returns the bucket as the statement leaves it when nothing breaks.
async fn break_each_call(sql: &str) -> Bucket {
    break_each_call_after(&[], sql).await
}

async fn break_each_call_after(earlier: &[&str], sql: &str) -> Bucket {
    let start = Bucket::new();
    let setup = [
        "CREATE TABLE t (k UInt32, p UInt8, v String) PARTITION BY p ORDER BY k",
        "INSERT INTO t VALUES (1, 0, '10'), (2, 1, '20')",
        "INSERT INTO t VALUES (3, 0, '30')",
    ];
    start.server().await.run_all(&[&setup, earlier].concat()).await;
    let (before, unbroken) = (contents(&start).await, start.copy());
    let server = unbroken.server().await;
    let earlier_calls = server.faults.calls().len();
    server.run(sql).await;
    let (calls, after) = (server.faults.calls().len() - earlier_calls, contents(&unbroken).await);

    for breakage in [Breakage::Error, Breakage::LostReply, Breakage::Crash] {
        for broken in 0..calls {
            let bucket = start.copy();
            let server = bucket.server().await;
            server.break_at(broken, breakage);
            let (outcome, now) = (server.try_run(sql).await, contents(&bucket).await);
            let allowed = match &outcome {
                Ok(_) => vec![&after],
                Err(error) if error.code() == ErrorCode::UnknownStatusOfInsert => vec![&before, &after],
                Err(_) => vec![&before],
            };
            assert!(allowed.contains(&&now), "{breakage:?} at call {broken} gave {outcome:?} and left {now}");
            if matches!(breakage, Breakage::Crash) {
                check_nothing_leaks(&bucket, &now).await;
            }
        }
    }
    unbroken
}

async fn check_nothing_leaks(bucket: &Bucket, expected: &str) {
    let server = bucket.server().await;
    bucket.collect_with(&server).await;
    assert_eq!(
        format!("{},{}", bucket.files(".parquet").await.len(), bucket.files(".deleted").await.len()),
        server.run("SELECT count() + (SELECT count() FROM system.detached_parts), sum(has_lightweight_delete) FROM system.parts").await
    );
    let tables =
        server.run("SELECT count() FROM system.tables WHERE has_own_data AND database = 'default'").await;
    let first_entries = bucket.files("01.json").await.into_iter().filter(|path| path.starts_with("tables/"));
    assert_eq!(first_entries.count().to_string(), tables);
    assert_eq!(contents(bucket).await, expected);
}

#[tokio::test]
async fn an_insert_is_whole_or_absent() {
    break_each_call("INSERT INTO t VALUES (4, 0, '40'), (5, 1, '50'), (6, 2, '60')").await;
}

#[tokio::test]
async fn a_backup_is_restored_into_all_tables_or_none() {
    let start = Bucket::new();
    let setup = ["a", "b", "c"].map(|name| format!("CREATE TABLE {name} ORDER BY k AS SELECT 1 AS k"));
    let server = start.server().await;
    server.run_all(&setup.each_ref().map(String::as_str)).await;
    server
        .run_all(&["BACKUP DATABASE default TO File('all')", "TRUNCATE a", "TRUNCATE b", "DROP TABLE c"])
        .await;
    let (sql, before) = ("RESTORE DATABASE default FROM File('all')", contents(&start).await);
    for broken in 0.. {
        let bucket = start.copy();
        let server = bucket.server().await;
        let earlier_calls = server.faults.calls().len();
        server.break_at(broken, Breakage::Error);
        let (outcome, now) = (server.try_run(sql).await, contents(&bucket).await);
        match &outcome {
            Ok(_) => assert!(now.ends_with("a: 1\nb: 1\nc: 1"), "call {broken} left {now}"),
            Err(error) => assert_eq!(now, before, "call {broken} gave {error}"),
        }
        if server.faults.calls().len() - earlier_calls <= broken {
            assert!(outcome.is_ok() && broken > 10, "{broken}: {outcome:?}");
            break;
        }
    }
}

const VIEWS: [&str; 4] = [
    "CREATE TABLE u (k UInt32, n UInt64) ORDER BY k",
    "CREATE MATERIALIZED VIEW to_u TO u AS SELECT p AS k, count() AS n FROM t GROUP BY p",
    "CREATE TABLE w (k UInt64) ORDER BY k",
    "CREATE MATERIALIZED VIEW to_w TO w AS SELECT sum(n) AS k FROM u",
];

#[tokio::test]
async fn an_insert_and_what_its_views_write_are_whole_or_absent() {
    break_each_call_after(&VIEWS, "INSERT INTO t VALUES (4, 0, '40'), (5, 1, '50')").await;
}

#[tokio::test]
async fn parts_that_go_between_tables_are_whole_or_absent() {
    let other = ["CREATE TABLE u AS t", "INSERT INTO u VALUES (9, 0, '90')"];
    for sql in ["ALTER TABLE t MOVE PARTITION 0 TO TABLE u", "ALTER TABLE u REPLACE PARTITION 0 FROM t"] {
        break_each_call_after(&other, sql).await;
    }
}

#[tokio::test]
async fn a_merge_keeps_the_rows() {
    let merged = break_each_call("OPTIMIZE TABLE t").await.server().await;
    let parts = "SELECT partition, rows, level FROM system.parts WHERE active ORDER BY partition";
    assert_eq!(merged.run(parts).await, "0,2,1 1,1,0");
}

#[tokio::test]
async fn a_mutation_is_whole_or_absent() {
    break_each_call("ALTER TABLE t UPDATE v = concat(v, '1') WHERE k < 3, DELETE WHERE k = 3").await;
}

#[tokio::test]
async fn a_delete_and_the_merge_that_applies_it_are_whole_or_absent() {
    let insert = "INSERT INTO t SELECT number + 4, 0, '' FROM numbers(9)";
    break_each_call_after(&[insert, "DELETE FROM t WHERE k = 5"], "DELETE FROM t WHERE k IN (3, 7)").await;
    let merged = break_each_call_after(&[insert, "DELETE FROM t WHERE k = 5"], "OPTIMIZE TABLE t").await;
    assert_eq!(
        merged.server().await.run("SELECT sum(rows), sum(deleted_rows) FROM system.parts").await,
        "11,0"
    );
}

#[tokio::test]
async fn a_merge_by_an_engines_rule_is_whole_or_absent() {
    let table = "CREATE OR REPLACE TABLE t (k UInt32, n Int8) ENGINE = SummingMergeTree ORDER BY k";
    let earlier = [table, "INSERT INTO t VALUES (1, 1), (2, 1)", "INSERT INTO t VALUES (1, 1), (2, -1)"];
    let merged = break_each_call_after(&earlier, "OPTIMIZE TABLE t").await;
    assert_eq!(merged.server().await.run("SELECT * FROM t").await, "1,2");
}

#[tokio::test]
async fn a_new_ttl_and_what_it_expires_are_whole_or_absent() {
    // Of the three parts, one is rewritten, one dropped and one only measured.
    let earlier = ["INSERT INTO t VALUES (0, 1, ''), (4, 1, '40')", "OPTIMIZE TABLE t PARTITION 1"];
    let expired = break_each_call_after(&earlier, "ALTER TABLE t MODIFY TTL toDate(1 + k * 9000)").await;
    assert_eq!(expired.server().await.run("SELECT k FROM t ORDER BY k").await, "3 4");
}

#[tokio::test]
async fn expiry_can_be_broken_anywhere_and_go_on() {
    let start = Bucket::new();
    let setup = [
        "CREATE TABLE t (k UInt32, at DateTime) PARTITION BY k % 2 ORDER BY k TTL at",
        "INSERT INTO t VALUES (1, 1), (2, 1), (4, '2100-01-01 00:00:00')",
    ];
    start.server().await.run_all(&setup).await;
    for (breakage, broken) in
        [Breakage::Error, Breakage::LostReply, Breakage::Crash].into_iter().cartesian_product(0..24)
    {
        let bucket = start.copy();
        let server = bucket.server().await;
        server.break_at(broken, breakage);
        let _ = crate::maintain(&server.context()).await;
        let other = bucket.server().await;
        let left = other.run("SELECT k FROM t ORDER BY k").await;
        assert!(["1 2 4", "2 4", "4"].contains(&left.as_str()), "{breakage:?} at {broken} left {left}");
        bucket.collect_with(&other).await;
        assert_eq!(
            (other.run("SELECT k FROM t").await, bucket.files(".parquet").await.len()),
            ("4".into(), 1)
        );
    }
}

#[tokio::test]
async fn detaching_and_attaching_are_whole_or_absent() {
    let detach = "ALTER TABLE t DETACH PARTITION 0";
    break_each_call(detach).await;
    break_each_call_after(&[detach], "ALTER TABLE t ATTACH PARTITION 0").await;
}

#[tokio::test]
async fn gathered_inserts_that_are_retried_by_token_are_stored_once() {
    let start = Bucket::new();
    start.server().await.run("CREATE TABLE t (k UInt8) ORDER BY k").await;
    let insert = |k| format!("INSERT INTO t SELECT {k} SETTINGS insert_deduplication_token = '{k}'");
    let inserts: Vec<_> = (0..6).map(insert).collect();
    for (breakage, broken) in
        [Breakage::Error, Breakage::LostReply, Breakage::Crash].into_iter().cartesian_product(0..16)
    {
        let bucket = start.copy();
        let server = bucket.server().await;
        server.break_at(broken, breakage);
        let outcomes = join_all(inserts.iter().map(|sql| server.try_run(sql))).await;
        let other = bucket.server().await;
        let stored = other.run("SELECT k FROM t").await;
        for (k, outcome) in outcomes.iter().enumerate() {
            let is_in_doubt =
                outcome.as_ref().is_err_and(|error| error.code() == ErrorCode::UnknownStatusOfInsert);
            let is_stored = stored.contains(&k.to_string());
            assert!(
                is_in_doubt || is_stored == outcome.is_ok(),
                "{breakage:?} at {broken}: {outcomes:?}, {stored}"
            );
        }
        join_all(inserts.iter().map(|sql| other.run(sql))).await;
        assert_eq!(other.run("SELECT k FROM t ORDER BY k").await, "0 1 2 3 4 5");
    }
}

#[tokio::test]
async fn a_restore_can_be_broken_anywhere_and_run_again() {
    let (start, name) = (Bucket::new(), TableName::new("default", "t"));
    let setup =
        ["CREATE TABLE t (k UInt8) ORDER BY k", "INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (2)"];
    start.server().await.run_all(&setup).await;
    start.objects.delete(&start.table_entry(2).await).await.unwrap();
    for (breakage, broken) in
        [Breakage::Error, Breakage::LostReply, Breakage::Crash].into_iter().cartesian_product(0..32)
    {
        let bucket = start.copy();
        let server = bucket.server().await;
        server.break_at(broken, breakage);
        let _ = crate::restore_table(&server.context(), &name).await;
        let other = bucket.server().await;
        crate::restore_table(&other.context(), &name).await.unwrap();
        assert_eq!(other.run("SELECT k, (SELECT count() FROM system.detached_parts) FROM t").await, "2,1");
    }
}

#[tokio::test]
async fn a_change_of_type_is_whole_or_absent() {
    break_each_call("ALTER TABLE t MODIFY COLUMN v UInt8").await;
}

#[tokio::test]
async fn a_replacement_by_select_is_whole_or_absent() {
    break_each_call("CREATE OR REPLACE TABLE t ORDER BY k AS SELECT k + 1 AS k FROM t").await;
}

#[tokio::test]
async fn changes_of_names_and_partitions_are_whole_or_absent() {
    for sql in ["RENAME TABLE t TO u", "DROP TABLE t", "ALTER TABLE t DROP PARTITION 0"] {
        break_each_call(sql).await;
    }
}

#[tokio::test]
async fn a_token_makes_the_retry_of_a_doubtful_insert_safe() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    server.run("CREATE TABLE t (k UInt8) ORDER BY k").await;
    let mut is_away = false;
    server.faults.plan(move |call| {
        let commits = call.operation == Operation::Put && call.path.as_ref().contains("/log/");
        let fault = if is_away { Some(Fault::Refuse) } else { commits.then_some(Fault::LoseReply) };
        is_away |= commits;
        fault
    });
    let insert = "INSERT INTO t SETTINGS insert_deduplication_token = 'a' VALUES (1)";
    assert_eq!(server.try_run(insert).await.unwrap_err().code(), ErrorCode::UnknownStatusOfInsert);
    server.faults.heal();
    for retrying in [&server, &bucket.server().await] {
        retrying.run(insert).await;
        assert_eq!(retrying.run("SELECT count() FROM t").await, "1");
    }
}

#[tokio::test]
async fn a_bad_row_after_many_parts_stores_nothing() {
    let bucket = Bucket::new();
    let server = bucket.server().await;
    server.run("CREATE TABLE t (k UInt64) ORDER BY k").await;
    let insert = "INSERT INTO t SELECT number + throwIf(number = 99) FROM numbers(100) \
                  SETTINGS max_block_size = 10, min_insert_block_size_rows = 10";
    assert_eq!(server.try_run(insert).await.unwrap_err().code(), ErrorCode::FunctionThrowIfValueIsNonZero);
    assert_eq!(server.run("SELECT count() FROM t").await, "0");
    let calls = |operation| {
        let calls = server.faults.calls().into_iter();
        calls.filter(|call| call.operation == operation && call.path.as_ref().contains("/parts/")).count()
    };
    assert!(calls(Operation::Put) > 0);
    // No collector runs: the INSERT deletes its own files.
    while calls(Operation::Delete) < calls(Operation::Put) {
        tokio::task::yield_now().await;
    }
    assert_eq!(bucket.files(".parquet").await, [""; 0]);
}
