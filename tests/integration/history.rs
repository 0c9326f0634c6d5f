//! Earlier versions of a table, and dropped tables.

use std::time::Duration;

use hothouse_tests::{S3, TestServer};

const CREATE: &str = "CREATE TABLE t (id UInt32, owner String, n Int64) PARTITION BY id % 2 ORDER BY id";
const ALL: &str = "SELECT groupArray((id, n)) FROM (SELECT * FROM t {} ORDER BY id)";

fn rows(server: &TestServer, moment: &str) -> String {
    server.query(&ALL.replace("{}", moment))
}

fn newest(server: &TestServer) -> String {
    server.query("SELECT version FROM system.table_versions WHERE table = 't' AND is_current")
}

fn filled(server: TestServer) -> TestServer {
    server.query(CREATE);
    server.query("INSERT INTO t VALUES (1, 'alice', 10), (2, 'bob', 20)");
    server.query("INSERT INTO t VALUES (3, 'alice', 30)");
    server
}

#[test]
fn each_kind_of_change_is_undone_by_one_statement() {
    let s3 = S3::start();
    let mut server = filled(TestServer::setup().shipped_caches().config(&s3.diskless_config()).start());
    let whole = "[(1,10),(2,20),(3,30)]";
    for mistake in [
        "DELETE FROM t WHERE id > 1",
        "ALTER TABLE t DELETE WHERE id = 1",
        "ALTER TABLE t UPDATE n = 0 WHERE 1",
        "TRUNCATE TABLE t",
        "ALTER TABLE t DROP PARTITION 1",
        "ALTER TABLE t DETACH PARTITION 0",
        "ALTER TABLE t DROP COLUMN n",
        "ALTER TABLE t MODIFY COLUMN n Bool",
        "ALTER TABLE t RENAME COLUMN n TO m",
        "INSERT INTO t VALUES (4, 'eve', 40)",
    ] {
        let before = newest(&server);
        server.query(mistake);
        server.query("OPTIMIZE TABLE t FINAL");
        server = server.restart();
        assert_eq!(rows(&server, &format!("FOR VERSION AS OF {before}")), whole, "{mistake}");
        server.query(&format!("ALTER TABLE t RESTORE TO VERSION {before}"));
        assert_eq!(
            (rows(&server, ""), server.query("SELECT sum(n) FROM t")),
            (whole.into(), "60".into()),
            "{mistake}"
        );
    }
    server.query("INSERT INTO t VALUES (4, 'eve', 40)");
    assert_eq!(server.query("SELECT count() FROM t"), "4");
}

#[test]
fn lists_who_made_each_version_and_reads_by_time() {
    let server = filled(TestServer::start());
    server.clock.advance(Duration::from_secs(100));
    server.client().as_user("alice", "wonder").query("DELETE FROM t WHERE id = 2");
    server.clock.advance(Duration::from_secs(100));
    assert_eq!(
        server.query(
            "SELECT version, user, substring(statement, 1, 6), rows, is_current FROM system.table_versions"
        ),
        "1\tdefault\tCREATE\t0\t0\n2\tdefault\tINSERT\t2\t0\n3\tdefault\tINSERT\t3\t0\n4\talice\tDELETE\t2\t1"
    );
    assert_eq!(rows(&server, "FOR TIMESTAMP AS OF now() - INTERVAL 150 SECOND"), "[(1,10),(2,20),(3,30)]");
    assert_eq!(rows(&server, "FOR TIMESTAMP AS OF now() - INTERVAL 50 SECOND"), "[(1,10),(3,30)]");
    assert_eq!(
        server.query("SELECT id FROM t FOR VERSION AS OF 3 AS old WHERE id NOT IN (SELECT id FROM t)"),
        "2"
    );
    server.query("ALTER TABLE t RESTORE TO TIMESTAMP now() - INTERVAL 150 SECOND");
    assert_eq!((server.query("SELECT count() FROM t"), newest(&server)), ("3".into(), "5".into()));
    for (moment, code) in [("VERSION AS OF 9", 36), ("TIMESTAMP AS OF '2001-01-01 00:00:00'", 36)] {
        assert_eq!(server.client().error(&format!("SELECT * FROM t FOR {moment}")).0, code, "{moment}");
    }
    assert_eq!(server.client().error("SELECT * FROM system.one FOR VERSION AS OF 1").0, 48);
}

#[test]
fn versions_go_with_their_retention() {
    let server = filled(TestServer::start());
    server.query("ALTER TABLE t MODIFY SETTING history_retention_seconds = 60, history_max_inserts = 2");
    let before = newest(&server);
    server.query("TRUNCATE TABLE t");
    for id in 10..20 {
        server.query(&format!("INSERT INTO t VALUES ({id}, '', 0)"));
    }
    assert_eq!(rows(&server, &format!("FOR VERSION AS OF {before}")), "[(1,10),(2,20),(3,30)]");
    assert_eq!(server.query("SELECT groupArray(rows) FROM system.table_versions WHERE rows > 3"), "[8,9,10]");
    server.clock.advance(Duration::from_secs(61));
    assert_eq!(server.query("SELECT count() FROM system.table_versions"), "1");
    assert_eq!(server.client().error(&format!("ALTER TABLE t RESTORE TO VERSION {before}")).0, 36);
}

#[test]
fn an_old_version_obeys_the_grants_and_policies_of_today() {
    let server = filled(TestServer::start());
    server.query("ALTER TABLE t DELETE WHERE n = 30");
    server.query("CREATE USER carol IDENTIFIED BY 'sing'");
    server.query("GRANT SELECT(id, owner) ON t TO carol");
    server.query("CREATE ROW POLICY own ON t USING owner = 'alice' TO carol");
    let carol = server.client().as_user("carol", "sing");
    assert_eq!(carol.query("SELECT id FROM t FOR VERSION AS OF 3 ORDER BY id"), "1\n3");
    assert_eq!(carol.query("SELECT DISTINCT statement FROM system.table_versions"), "");
    assert_eq!(carol.error("SELECT n FROM t FOR VERSION AS OF 3").0, 497);
    assert_eq!(carol.error("ALTER TABLE t RESTORE TO VERSION 3").0, 497);
    server.query("ALTER TABLE t RENAME COLUMN n TO secret");
    server.query("ALTER TABLE t ADD COLUMN n Int64");
    server.query("GRANT SELECT(n) ON t TO carol");
    assert_eq!(carol.error("SELECT n FROM t FOR VERSION AS OF 3").0, 497);
}

#[test]
fn undrop_brings_back_tables_and_views() {
    let mut server = filled(TestServer::start());
    server.query(
        "CREATE MATERIALIZED VIEW v ENGINE = SummingMergeTree ORDER BY owner AS SELECT owner, n FROM t",
    );
    server.query("INSERT INTO t VALUES (4, 'eve', 40)");
    server.query("DROP VIEW v");
    server.query("DROP TABLE t");
    server = server.restart();
    assert_eq!(server.query("SELECT engine FROM system.dropped_tables WHERE table = 't'"), "MergeTree");
    server.query("CREATE TABLE t (other UInt8) ENGINE = Memory");
    assert_eq!(server.client().error("UNDROP TABLE t").0, 57);
    server.query("RENAME TABLE t TO other");
    server.query("UNDROP TABLE t");
    server.query("UNDROP TABLE v");
    server.query("INSERT INTO t VALUES (5, 'eve', 50)");
    assert_eq!(server.query("SELECT (SELECT sum(n) FROM t), sum(n) FROM v"), "150\t90");
    assert_eq!(server.query("SELECT count() FROM system.dropped_tables"), "0");
    assert_eq!(server.client().error("UNDROP TABLE never").0, 60);
}

#[test]
fn a_restore_keeps_the_retention_and_the_columns_of_views() {
    let server = filled(TestServer::start());
    let before = newest(&server);
    server.query("ALTER TABLE t MODIFY SETTING history_retention_seconds = 86400");
    server.query("ALTER TABLE t ADD COLUMN c UInt8");
    server.query("CREATE MATERIALIZED VIEW v ORDER BY c AS SELECT c FROM t");
    let restore = format!("ALTER TABLE t RESTORE TO VERSION {before}");
    assert_eq!(server.client().error(&restore).0, 524);
    server.query("DROP VIEW v");
    server.query(&restore);
    assert!(server.query("SHOW CREATE t").contains("history_retention_seconds = 86400"));
    let logged =
        "SELECT DISTINCT tables FROM system.query_log WHERE query LIKE 'ALTER%' AND type = 'QueryFinish'";
    assert_eq!(server.query(logged), "['default.t']");
}

#[test]
fn statements_stay_hidden_from_a_reader_of_some_columns_once_the_others_are_dropped() {
    let server = filled(TestServer::start());
    server.query("ALTER TABLE t UPDATE n = 12345 WHERE id = 1");
    server.query("ALTER TABLE t DROP COLUMN n");
    server.query("CREATE USER carol IDENTIFIED BY 'sing'");
    server.query("GRANT SELECT(id, owner) ON t TO carol");
    let quoting = "SELECT countIf(statement LIKE '%12345%') FROM system.table_versions";
    assert_eq!(server.query(quoting), "1");
    assert_eq!(server.client().as_user("carol", "sing").query(quoting), "0");
}
