//! Materialized views on several servers: staged races, requests and refreshes.

use futures::future::join_all;
use hothouse_core::ErrorCode;

use super::*;

const TOTALS: &str =
    "SELECT (SELECT count() FROM t), (SELECT sum(n) FROM counts), (SELECT sum(n) FROM total)";

async fn chain() -> (Bucket, Server, Server) {
    let bucket = Bucket::new();
    let (first, second) = (bucket.server().await, bucket.server().await);
    first
        .run_all(&[
            "CREATE TABLE t (k UInt32) ORDER BY k",
            "CREATE TABLE counts (k UInt32, n UInt64) ORDER BY k",
            "CREATE MATERIALIZED VIEW to_counts TO counts AS SELECT k, count() AS n FROM t GROUP BY k",
            "CREATE MATERIALIZED VIEW total ORDER BY n AS SELECT sum(n) AS n FROM counts",
            "INSERT INTO t VALUES (1), (1)",
        ])
        .await;
    (bucket, first, second)
}

impl Server {
    fn folder_of(&self, table: &str) -> &'static str {
        let id = uuid::Uuid::from_u128(self.catalog.known_id(&TableName::new("default", table)).unwrap());
        format!("{id}/log/").leak()
    }

    /// Runs `sql`, and all of `meanwhile` just before it writes the log of `table`.
    async fn run_before_commit(
        &self,
        sql: &str,
        table: &str,
        meanwhile: impl Future<Output = ()>,
    ) -> Result<String> {
        let held = self.hold(Operation::Put, self.folder_of(table));
        let interlude = async {
            let gate = held.await;
            meanwhile.await;
            gate.add_permits(1);
        };
        tokio::join!(self.try_run(sql), interlude).0
    }

    async fn maintain(&self) {
        crate::maintain(&self.context()).await.unwrap();
    }
}

#[tokio::test]
async fn nothing_shows_before_the_sources_commit_and_everything_after_it() {
    let (_, writer, reader) = chain().await;
    let look = async { assert_eq!(reader.newest(TOTALS).await, "2,2,2") };
    writer.run_before_commit("INSERT INTO t VALUES (2)", "t", look).await.unwrap();
    assert_eq!(writer.run(TOTALS).await, "3,3,3");
    assert_eq!(reader.newest(TOTALS).await, "3,3,3");
}

#[tokio::test]
async fn a_reader_whose_logs_are_of_different_ages_sees_one_moment() {
    for (known_newer, is_finished) in [("t", false), ("t", true), ("counts", true)] {
        let (_, writer, reader) = chain().await;
        assert_eq!(reader.run(TOTALS).await, "2,2,2");
        for _ in 0..2 {
            writer.run("INSERT INTO t VALUES (2)").await;
            if is_finished {
                writer.maintain().await;
            }
        }
        reader.catalog.find_newest(&reader.context(), &TableName::new("default", known_newer)).await.unwrap();
        assert_eq!(reader.run(TOTALS).await, "4,4,4", "{known_newer}, {is_finished}");
    }
}

#[tokio::test]
async fn a_view_that_fails_stores_nothing() {
    let (_, server, _) = chain().await;
    server
        .run("CREATE MATERIALIZED VIEW picky ORDER BY n AS SELECT n + throwIf(k = 99) AS n FROM counts")
        .await;
    for insert in [
        "INSERT INTO t VALUES (99)",
        "INSERT INTO t SELECT number FROM numbers(100) SETTINGS max_block_size = 10, min_insert_block_size_rows = 10",
    ] {
        let error = server.try_run(insert).await.unwrap_err();
        assert_eq!(error.code(), ErrorCode::FunctionThrowIfValueIsNonZero);
        assert!(error.message().contains("default.picky"), "{error}");
        assert_eq!(server.run(TOTALS).await, "2,2,2");
    }
}

#[tokio::test]
async fn a_token_covers_the_views_even_of_a_null_table() {
    let (_, first, second) = chain().await;
    for source in ["a", "b"] {
        first.run(&format!("CREATE TABLE {source} (k UInt32) ENGINE = Null")).await;
        first.run(&format!("CREATE MATERIALIZED VIEW from_{source} TO t AS SELECT k FROM {source}")).await;
    }
    for table in ["t", "a", "b"] {
        let insert = format!("INSERT INTO {table} SETTINGS insert_deduplication_token = 'x' VALUES (5)");
        join_all([&first, &second, &first].map(|server| server.run(&insert))).await;
    }
    assert_eq!(second.newest(TOTALS).await, "5,5,5");
}

#[tokio::test]
async fn an_insert_that_is_aborted_or_overtaken_by_an_alter_tries_again() {
    let (_, writer, other) = chain().await;
    writer.run_before_commit("INSERT INTO t VALUES (2)", "t", other.maintain()).await.unwrap();
    let alter = other.run_all(&["ALTER TABLE counts MODIFY COLUMN n Int32"]);
    writer.run_before_commit("INSERT INTO t VALUES (3)", "t", alter).await.unwrap();
    assert_eq!(other.newest(TOTALS).await, "4,4,4");
}

#[tokio::test]
async fn populate_counts_an_insert_that_it_overtakes_once() {
    for (source, is_prepared) in [("t", false), ("t", true), ("counts", false), ("counts", true)] {
        let (_, writer, other) = chain().await;
        let create =
            format!("CREATE MATERIALIZED VIEW keys ORDER BY k POPULATE AS SELECT DISTINCT k FROM {source}");
        let (insert, populate) = ("INSERT INTO t VALUES (2)", async { drop(other.run(&create).await) });
        match is_prepared {
            true => writer.run_before_commit(insert, "t", populate).await.unwrap(),
            false => writer.run_around(insert, populate).await.unwrap(),
        };
        writer.run("INSERT INTO t VALUES (3)").await;
        assert_eq!(other.newest("SELECT k FROM keys ORDER BY k").await, "1 2 3", "{source}, {is_prepared}");
        assert_eq!(other.newest(TOTALS).await, "4,4,4");
    }
}

#[tokio::test]
async fn populate_counts_an_insert_that_overtakes_it_once() {
    let (_, creator, other) = chain().await;
    let create = "CREATE MATERIALIZED VIEW keys ORDER BY k POPULATE AS SELECT k FROM t";
    creator.run_before_commit(create, "t", other.run_all(&["INSERT INTO t VALUES (2)"])).await.unwrap();
    assert_eq!(other.newest("SELECT k FROM keys ORDER BY k").await, "1 1 2");
    creator.run("DROP VIEW keys").await;
    creator.run_around(create, other.run_all(&["INSERT INTO t VALUES (3)"])).await.unwrap();
    assert_eq!(other.newest("SELECT k FROM keys ORDER BY k").await, "1 1 2 3");
}

#[tokio::test]
async fn later_rows_replace_earlier_ones_whichever_way_they_came() {
    let server = Bucket::new().server().await;
    server.run("CREATE TABLE last (k UInt8, v UInt8) ENGINE = ReplacingMergeTree ORDER BY k").await;
    for source in ["a", "b"] {
        server.run(&format!("CREATE TABLE {source} (v UInt8) ORDER BY v")).await;
        server
            .run(&format!("CREATE MATERIALIZED VIEW from_{source} TO last AS SELECT v FROM {source}"))
            .await;
    }
    for (value, table) in ["a", "b", "a", "last", "b", "a", "b"].into_iter().enumerate() {
        server.run(&format!("INSERT INTO {table} (v) VALUES ({value})")).await;
        assert_eq!(server.run("SELECT v FROM last FINAL").await, value.to_string());
    }
    server.run("OPTIMIZE TABLE last FINAL").await;
    assert_eq!(server.run("SELECT v FROM last").await, "6");
}

#[tokio::test]
async fn a_target_keeps_its_rows_when_the_source_is_dropped_at_once() {
    let (bucket, server, _) = chain().await;
    server.run("DROP TABLE t").await;
    for _ in 0..2 {
        server.catalog.unlinked.collect().await.unwrap();
        bucket.clock.advance(Duration::from_secs(3600));
    }
    assert!(server.catalog.catalog.current().state.unlinked.is_empty());
    assert_eq!(bucket.server().await.run("SELECT sum(n) FROM total").await, "2");
}

/// No call is answered until its whole wave has arrived, so each wave is one round trip.
#[tokio::test]
async fn views_add_two_round_trips_however_many_there_are() {
    for views in [0, 1, 6] {
        let server = Bucket::new().server().await;
        server.run("CREATE TABLE v0 (k UInt32) ORDER BY k").await;
        for view in 1..=views {
            server
                .run(&format!("CREATE MATERIALIZED VIEW v{view} ORDER BY k AS SELECT k FROM v{}", view / 3))
                .await;
        }
        server.run("INSERT INTO v0 VALUES (1)").await;
        let (arrived, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
        server.faults.plan(move |call| {
            let gate = Arc::new(Semaphore::new(0));
            arrived.send((call.operation, gate.clone())).unwrap();
            Some(Fault::Hold(gate))
        });
        let (read, put) = (Operation::Get, Operation::Put);
        let store = async {
            for (operation, calls) in [(read, 2), (read, views), (put, 1 + views), (put, views), (put, 1)] {
                let mut wave = Vec::new();
                while wave.len() < calls {
                    wave.push(arrivals.recv().await.unwrap());
                }
                assert!(wave.iter().all(|(own, _)| *own == operation), "{views} views: {wave:?}");
                wave.iter().for_each(|(_, gate)| gate.add_permits(1));
            }
        };
        let both = async { tokio::join!(server.run("INSERT INTO v0 VALUES (2)"), store) };
        tokio::time::timeout(Duration::from_secs(120), both).await.expect("the calls come in other waves");
    }
}

#[tokio::test]
async fn each_refresh_is_made_once_and_after_those_that_it_depends_on() {
    let (bucket, first, second) = chain().await;
    first
        .run("CREATE MATERIALIZED VIEW now REFRESH EVERY 1 HOUR ORDER BY n AS SELECT count() AS n FROM t")
        .await;
    first.run("CREATE MATERIALIZED VIEW log REFRESH EVERY 1 HOUR DEPENDS ON now APPEND ORDER BY n AS SELECT n FROM now").await;
    for expected in ["2", "2 3", "2 3 4"] {
        for _ in 0..3 {
            tokio::join!(first.maintain(), second.maintain());
            bucket.clock.advance(Duration::from_secs(2));
        }
        assert_eq!(second.newest("SELECT n FROM log ORDER BY n").await, expected);
        assert_eq!(second.newest("SELECT count() FROM now").await, "1");
        second.run("INSERT INTO t VALUES (7)").await;
        bucket.clock.advance(Duration::from_secs(3600));
    }
}

#[tokio::test]
async fn a_refresh_that_stalls_is_taken_over_and_cannot_commit() {
    let (bucket, stalled, other) = chain().await;
    stalled.run("CREATE MATERIALIZED VIEW log REFRESH EVERY 1 DAY APPEND ORDER BY n AS SELECT count() AS n FROM t").await;
    let held = stalled.hold(Operation::Put, "/parts/");
    let take_over = async {
        let gate = held.await;
        other.maintain().await;
        assert_eq!(other.run("SELECT status FROM system.view_refreshes").await, "RunningOnAnotherReplica");
        bucket.clock.advance(Duration::from_secs(31));
        other.maintain().await;
        gate.add_permits(1);
    };
    tokio::join!(stalled.maintain(), take_over);
    assert_eq!(stalled.newest("SELECT n FROM log").await, "2");
}

#[tokio::test]
async fn a_refresh_that_fails_keeps_the_old_rows_and_says_why() {
    let (bucket, server, _) = chain().await;
    server.run("CREATE MATERIALIZED VIEW now REFRESH AFTER 1 MINUTE ORDER BY n AS SELECT count() + throwIf(count() > 2) AS n FROM t").await;
    server.maintain().await;
    server.run("INSERT INTO t VALUES (2)").await;
    bucket.clock.advance(Duration::from_secs(60));
    server.maintain().await;
    let status = "SELECT retry, exception LIKE '%throwIf%', (SELECT n FROM now) FROM system.view_refreshes";
    assert_eq!(server.run(status).await, "1,1,2");
}

#[tokio::test]
async fn a_temporary_table_with_parts_leaves_nothing_behind() {
    let bucket = Bucket::new();
    let (server, create) =
        (bucket.server().await, "CREATE TEMPORARY TABLE t ENGINE = MergeTree ORDER BY k AS SELECT 1 AS k");
    let session = server.context();
    server.run_in(session.clone(), create).await.unwrap();
    bucket.collect_with(&server).await;
    assert_eq!(server.run_in(session, "SELECT k FROM t").await.unwrap(), "1");
    bucket.collect_with(&server).await;
    assert_eq!(bucket.files(".parquet").await, [""; 0]);
}
