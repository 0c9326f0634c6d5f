//! The merge rules on many rows, and how FINAL divides its work.

use hothouse_core::Event;

use super::*;

/// The ids of each insert: a long stretch, scattered ones within and beyond it, and a stretch of their own.
const INSERTS: [&str; 4] = [
    "SELECT number AS id FROM numbers(16000)",
    "SELECT 3000 + number * 7 % 3001 AS id FROM numbers(2500)",
    "SELECT 4000 + number % 900 * 2 AS id FROM numbers(2700)",
    "SELECT 15990 + number AS id FROM numbers(3000)",
];

/// Each engine, with the query that gives its rows from those in `raw`. `n` grows with every row.
const ENGINES: [(&str, &str); 5] = [
    (
        "ReplacingMergeTree(version, deleted)",
        "SELECT id, argMax(v, (version, n)) AS w FROM raw GROUP BY id HAVING argMax(deleted, (version, n)) = 0",
    ),
    ("SummingMergeTree(v)", "SELECT id, sum(v) AS w FROM raw GROUP BY id"),
    ("CoalescingMergeTree(v)", "SELECT id, argMax(v, n) AS w FROM raw GROUP BY id"),
    (
        "CollapsingMergeTree(sign)",
        "SELECT id, argMax(v, n) AS w FROM raw GROUP BY id HAVING argMax(sign, n) = 1",
    ),
    ("AggregatingMergeTree", "SELECT id, argMin(v, n) AS w FROM raw GROUP BY id"),
];

async fn fill(server: &Server, engine: &str, key: &str) {
    let columns = "id UInt32, name String, v UInt64, version UInt8, deleted UInt8, sign Int8, n UInt64";
    server.run(&format!("CREATE OR REPLACE TABLE t ({columns}) ENGINE = {engine} ORDER BY {key} SETTINGS index_granularity = 128")).await;
    server.run(&format!("CREATE OR REPLACE TABLE raw ({columns}) ORDER BY n")).await;
    for (insert, ids) in INSERTS.iter().enumerate() {
        // The signs of an id alternate.
        let row = format!(
            "id, concat('a name of some length ', leftPad(toString(intDiv(id, 1000)), 2, '0')), 1 + n % 1000, n % 3, n % 11 = 0, \
             if((earlier + row_number() OVER (PARTITION BY id ORDER BY n)) % 2 = 1, 1, -1), n \
             FROM (SELECT id, {insert} * 100000 + rowNumberInAllBlocks() AS n FROM ({ids})) AS new \
             LEFT JOIN (SELECT toUInt64(id) AS id, count() AS earlier FROM raw GROUP BY id) AS old USING id"
        );
        server.run(&format!("INSERT INTO raw SELECT {row}")).await;
        let settings = format!("optimize_on_insert = {}", u8::from(insert != 2));
        server
            .run(&format!(
                "INSERT INTO t SELECT * FROM raw WHERE n >= {insert} * 100000 ORDER BY n SETTINGS {settings}"
            ))
            .await;
    }
}

#[tokio::test]
async fn final_gives_the_same_rows_however_its_work_is_divided() {
    let server = Bucket::new().server().await;
    let keys =
        ["id", "(name DESC, id)", "(intDiv(id, 100), toFloat64(id) DESC)", "(name, toString(id))", "id DESC"];
    for ((engine, reference), key) in ENGINES.into_iter().zip(keys) {
        fill(&server, engine, key).await;
        let digest = |rows: &str, filter: &str| {
            format!("SELECT count(), sum(cityHash64(id, w)) FROM ({rows}) WHERE {filter}")
        };
        let last = "SELECT id, v AS w FROM t FINAL";
        for filter in ["1", "w < 300", "id BETWEEN 100 AND 4500 OR id > 15000"] {
            let expected = server.run(&digest(reference, filter)).await;
            for settings in [
                "max_threads = 1",
                "max_threads = 16, use_columns_cache = 1",
                "max_threads = 3, max_block_size = 700",
            ] {
                let rows = server.run(&format!("{} SETTINGS {settings}", digest(last, filter))).await;
                assert_eq!(rows, expected, "{engine}, {filter}, {settings}");
            }
        }
        server.run("OPTIMIZE TABLE t").await;
        assert_eq!(
            server.run(&digest(last, "1")).await,
            server.run(&digest(reference, "1")).await,
            "{engine}"
        );
    }
}

impl Server {
    /// The answer, and how many rows FINAL merged for it.
    async fn with_merged_rows(&self, sql: &str) -> (String, u64) {
        let context = self.context();
        (self.run_in(context.clone(), sql).await.unwrap(), context.events.get(Event::FinalMergedRows))
    }
}

#[tokio::test]
async fn final_merges_only_where_parts_overlap() {
    let server = Bucket::new().server().await;
    let setup = [
        "CREATE TABLE t (k UInt32, v UInt32) ENGINE = ReplacingMergeTree ORDER BY k SETTINGS index_granularity = 1000",
        "INSERT INTO t SELECT number, number FROM numbers(30000)",
        "INSERT INTO t SELECT number, 0 FROM numbers(10100, 500)",
    ];
    server.run_all(&setup).await;
    assert_eq!(
        server.with_merged_rows("SELECT count(), countIf(v = 0) FROM t FINAL").await,
        ("30000,501".into(), 1500)
    );
    assert_eq!(server.rows_read("SELECT sum(v) FROM t FINAL").await, 30500);
    // Rows that need no merge are skipped by any condition.
    assert!(server.rows_read("SELECT k FROM t FINAL WHERE v = 25500").await <= 1500 + 2 * 1000);
    assert_eq!(server.run("SELECT count() FROM t FINAL WHERE v = 10200").await, "0");
    server.run("OPTIMIZE TABLE t").await;
    assert_eq!(server.with_merged_rows("SELECT count() FROM t FINAL").await, ("30000".into(), 0));
}

#[tokio::test]
async fn keys_that_were_distinct_need_not_be_after_modify_order_by() {
    let server = Bucket::new().server().await;
    let setup = [
        "CREATE TABLE t (k UInt32, j UInt8) ENGINE = ReplacingMergeTree PRIMARY KEY k ORDER BY (k, j)",
        "INSERT INTO t SELECT intDiv(number, 2), number % 2 FROM numbers(20000)",
        "ALTER TABLE t MODIFY ORDER BY k",
    ];
    server.run_all(&setup).await;
    assert_eq!(server.run("SELECT count() FROM t FINAL").await, "10000");
    server
        .run_all(&["ALTER TABLE t DROP COLUMN j", "ALTER TABLE t ADD COLUMN j UInt8, MODIFY ORDER BY (k, j)"])
        .await;
    assert_eq!(server.run("SELECT count() FROM t FINAL").await, "10000");
}

#[tokio::test]
async fn a_run_is_judged_whole_wherever_batches_end() {
    let server = Bucket::new().server().await;
    for (engine, rows, expected) in [
        (
            "SummingMergeTree(v)",
            "0, if(number < 20000, if(number < 10000, 1, -1), 2), 1 FROM numbers(20001)",
            "0,2,1",
        ),
        (
            "CollapsingMergeTree(sign)",
            "number > 8185, number, if(number < 8192, 1, -1) FROM numbers(8194)",
            "0,8185,1 1,8191,1",
        ),
        (
            "VersionedCollapsingMergeTree(sign, k)",
            "0, number, if(number < 8000 OR number > 8100 AND number < 8202, 1, -1) FROM numbers(16201)",
            "0,0,1",
        ),
    ] {
        server
            .run(&format!(
                "CREATE OR REPLACE TABLE t (k UInt8, v Int32, sign Int8) ENGINE = {engine} ORDER BY k"
            ))
            .await;
        server.run(&format!("INSERT INTO t SELECT {rows} SETTINGS optimize_on_insert = 0")).await;
        assert_eq!(server.run("SELECT * FROM t FINAL").await, expected);
        server.run("OPTIMIZE TABLE t FINAL").await;
        assert_eq!(server.run("SELECT * FROM t").await, expected);
    }
}
