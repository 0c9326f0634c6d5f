//! BACKUP and RESTORE, and moving a table to another disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hothouse_tests::{S3, TestServer, eventually};

const SUMS: &str = "SELECT (SELECT sum(n) FROM shop.orders), sum(n) FROM shop.totals";

fn shop(server: TestServer) -> TestServer {
    for sql in [
        "CREATE DATABASE shop",
        "CREATE TABLE shop.orders (id UInt32, n UInt64) PARTITION BY id % 2 ORDER BY id",
        "CREATE MATERIALIZED VIEW shop.totals ENGINE = SummingMergeTree ORDER BY () AS SELECT n FROM shop.orders",
        "CREATE VIEW shop.odd AS SELECT id FROM shop.orders WHERE id % 2",
        "CREATE TABLE shop.notes (text String) ENGINE = Memory",
        "INSERT INTO shop.orders SELECT number, 1 FROM numbers(100)",
        "INSERT INTO shop.notes VALUES ('kept')",
    ] {
        server.query(sql);
    }
    server
}

fn place(s3: &S3, name: &str) -> String {
    format!("S3('{}', 'key', 'secret')", s3.url(name))
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

/// Inserts rows with `n = 1` while `work` runs, and returns how many.
fn while_inserting(server: &TestServer, work: impl FnOnce()) -> usize {
    let (is_done, client) = (AtomicBool::new(false), server.client());
    std::thread::scope(|scope| {
        let insert = |id| client.query(&format!("INSERT INTO shop.orders VALUES ({id}, 1)"));
        let is_done = &is_done;
        let writer = scope.spawn(move || {
            (1000..).take_while(|_| !is_done.load(Relaxed)).map(insert).fold(0, |count, _| count + 1)
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Relaxed);
        outcome.map(|()| writer.join().unwrap()).unwrap()
    })
}

#[test]
fn everything_is_restored_on_another_server() {
    let s3 = S3::start();
    let first = shop(TestServer::setup().config(&s3.diskless_config()).start());
    for sql in [
        "DELETE FROM shop.orders WHERE id >= 90",
        "CREATE ROLE readers",
        "GRANT SELECT ON shop.* TO readers",
        "CREATE USER carol IDENTIFIED BY 'sing'",
        "GRANT readers TO carol",
        "CREATE ROW POLICY few ON shop.orders USING id < 7 TO carol",
        "CREATE FUNCTION twice AS x -> 2 * x",
    ] {
        first.query(sql);
    }
    s3.take_requests();
    assert!(first.query(&format!("BACKUP ALL TO {}", place(&s3, "all"))).ends_with("\tBACKUP_CREATED"));
    let requests = s3.take_requests();
    assert!(!requests.iter().any(|own| own.starts_with("GET") && own.contains("/parts/")), "{requests:?}");
    assert!(!first.query("SELECT name FROM system.backups").contains("secret"));

    let second = TestServer::start();
    assert!(second.query(&format!("RESTORE ALL FROM {}", place(&s3, "all"))).ends_with("\tRESTORED"));
    assert_eq!(
        second.client().as_user("carol", "sing").query("SELECT twice(count()) FROM shop.orders"),
        "14"
    );
    second.query("INSERT INTO shop.orders VALUES (1, 5)");
    let second = second.restart();
    assert_eq!(
        (second.query(SUMS), second.query("SELECT count() FROM shop.odd")),
        ("95\t105".into(), "46".into())
    );
}

#[test]
fn each_kind_of_place_holds_a_backup() {
    let s3 = S3::start();
    let server = shop(TestServer::setup().config("backups: {allowed_disk: default}").start());
    let places =
        ["File('a')".into(), "File('b.zip')".into(), "Disk('default', 'c/d')".into(), place(&s3, "e.zip")];
    for (number, place) in places.iter().enumerate() {
        server.query(&format!("BACKUP DATABASE shop TO {place}"));
        assert_eq!(server.client().error(&format!("BACKUP DATABASE shop TO {place}")).0, 598, "{place}");
        server.query(&format!("RESTORE DATABASE shop AS copy{number} FROM {place}"));
        server.query(&format!("INSERT INTO copy{number}.orders VALUES (1, 1)"));
        assert_eq!(server.query(&SUMS.replace("shop", &format!("copy{number}"))), "101\t101", "{place}");
        assert_eq!(server.query(&format!("SELECT * FROM copy{number}.notes")), "kept");
    }
    assert_eq!(server.query(SUMS), "100\t100");
    server.query("RESTORE TABLE shop.orders AS even PARTITIONS 0 FROM File('a')");
    assert_eq!(server.query("SELECT count(), max(id) FROM even"), "50\t98");
    for (sql, code) in [
        ("RESTORE TABLE shop.orders FROM File('a')", 608),
        ("RESTORE TABLE shop.none FROM File('a')", 605),
        ("RESTORE ALL FROM File('none')", 599),
        ("BACKUP ALL TO File('../out')", 36),
        ("BACKUP ALL TO Disk('default', 'tables/x')", 36),
        ("BACKUP ALL TO File('f') SETTINGS password = 'x'", 48),
    ] {
        assert_eq!(server.client().error(sql).0, code, "{sql}");
    }
    server.query("RESTORE TABLE shop.orders AS even FROM File('a') SETTINGS allow_non_empty_tables = 1");
    assert_eq!(server.query("SELECT count() FROM even"), "150");
    server.query("CREATE USER carol IDENTIFIED BY 'sing'");
    server.query("GRANT SELECT ON *.* TO carol");
    assert_eq!(server.client().as_user("carol", "sing").error("BACKUP TABLE even TO File('g')").0, 497);
}

#[test]
fn an_incremental_backup_copies_only_new_files() {
    let s3 = S3::start();
    let server = shop(TestServer::start());
    server.query("SYSTEM STOP MERGES");
    server.query(&format!("BACKUP TABLE shop.orders TO {}", place(&s3, "0")));
    for number in 1..3 {
        server.query(&format!("INSERT INTO shop.orders VALUES ({number}, 100)"));
        let (new, base) = (place(&s3, &number.to_string()), place(&s3, &(number - 1).to_string()));
        let sql = format!(
            "BACKUP TABLE shop.orders TO {new} SETTINGS base_backup = {base}, id = 'b{number}' ASYNC"
        );
        assert_eq!(server.query(&sql), format!("b{number}\tCREATING_BACKUP"));
        let progress =
            format!("SELECT status, num_files, num_entries FROM system.backups WHERE id = 'b{number}'");
        eventually("the backup ends", || !server.query(&progress).starts_with("CREATING"));
        assert_eq!(server.query(&progress), format!("BACKUP_CREATED\t{}\t1", number + 2));
    }
    let other = TestServer::start();
    other.query(&format!("RESTORE TABLE shop.orders FROM {}", place(&s3, "2")));
    assert_eq!(other.query("SELECT sum(n) FROM shop.orders"), "300");
}

#[test]
fn a_damaged_backup_restores_nothing() {
    let server = shop(TestServer::start());
    server.query("DELETE FROM shop.orders WHERE id = 3");
    server.query("BACKUP DATABASE shop TO File('b')");
    let files = files_in(&server.path("data/backups/b"));
    assert!(files.len() >= 6, "{files:?}");
    for file in files {
        let sound = std::fs::read(&file).unwrap();
        let mut changed = sound.clone();
        changed[sound.len().min(40) / 2] ^= 1;
        for bytes in [&changed[..], &sound[..sound.len() - 1]] {
            std::fs::write(&file, bytes).unwrap();
            let (code, message) = server.client().error("RESTORE DATABASE shop AS copy FROM File('b')");
            assert_eq!(
                (code, server.query("EXISTS DATABASE copy")),
                (601, "0".into()),
                "{file:?}: {message}"
            );
        }
        std::fs::write(&file, sound).unwrap();
    }
}

#[test]
fn a_backup_is_of_one_moment_while_rows_arrive() {
    let server = shop(TestServer::start());
    while_inserting(&server, || {
        for number in 0..8 {
            server.query(&format!("BACKUP DATABASE shop TO File('{number}')"));
            server.query(&format!("RESTORE DATABASE shop AS copy{number} FROM File('{number}')"));
            let sums = server.query(&SUMS.replace("shop", &format!("copy{number}")));
            assert!(sums.split_once('\t').is_some_and(|(rows, view)| rows == view), "{sums}");
        }
    });
}

#[test]
fn a_table_moves_between_disks_while_it_is_in_use() {
    let s3 = S3::start();
    let disks = s3.diskless_config().lines().next().unwrap().to_owned();
    let server = shop(TestServer::setup().shipped_caches().config(&disks).start());
    let added = while_inserting(&server, || {
        for policy in ["s3", "default", "s3"] {
            server.query(&format!("ALTER TABLE shop.orders MODIFY SETTING storage_policy = '{policy}'"));
            let disks = "SELECT DISTINCT disk_name FROM system.parts WHERE table = 'orders' AND active";
            assert_eq!(server.query(disks), policy);
        }
    });
    assert_eq!(server.restart().query(SUMS), format!("{0}\t{0}", 100 + added));
}

#[test]
fn a_restored_database_stands_alone_and_has_the_stored_values() {
    let server = TestServer::start();
    for sql in [
        "CREATE DATABASE a",
        "CREATE TABLE a.src (k UInt64, v String) PARTITION BY k ORDER BY k",
        "INSERT INTO a.src VALUES (1, 'x'), (2, 'y'), (3, 'z')",
        "CREATE DICTIONARY a.d (k UInt64, v String) PRIMARY KEY k SOURCE(CLICKHOUSE(QUERY 'SELECT * FROM a.src')) LAYOUT(FLAT()) LIFETIME(0)",
        "CREATE TABLE a.keys ENGINE = Memory AS SELECT toUInt64(2) AS k",
        "CREATE VIEW a.named AS SELECT dictGet('a.d', 'v', a.src.k) AS name FROM a.src WHERE k IN a.keys",
        "CREATE TABLE a.drawn (e UInt8 EPHEMERAL, k UInt8, d UInt8 MATERIALIZED e + 1) ENGINE = Memory",
        "INSERT INTO a.drawn (e) VALUES (41)",
        "CREATE ROW POLICY everything ON a.src USING 1 TO default",
        "BACKUP DATABASE a TO File('all.zip')",
        "BACKUP TABLE a.src PARTITION 1, TABLE a.src PARTITION 3 TO File('some')",
        "DROP DATABASE a",
        "RESTORE DATABASE a AS b FROM File('all.zip')",
        "RESTORE TABLE a.src AS b.some FROM File('some')",
    ] {
        server.query(sql);
    }
    assert_eq!(server.query("SELECT name, d, (SELECT sum(k) FROM b.some) FROM b.named, b.drawn"), "y\t42\t4");
    assert_eq!(
        server.client().error("RESTORE TABLE a.src AS b.p, TABLE a.src AS b.q FROM File('some')").0,
        36
    );
}

#[test]
fn of_two_backups_to_one_archive_one_fails() {
    let server = shop(TestServer::start());
    for table in ["orders", "notes"] {
        server.query(&format!("BACKUP TABLE shop.{table} TO File('same.zip') ASYNC"));
    }
    let ends = "SELECT arraySort(groupArray(toString(status))) FROM system.backups";
    eventually("both have ended", || server.query(ends) == "['BACKUP_CREATED','BACKUP_FAILED']");
}

#[test]
fn a_base_backup_needs_the_grant_of_its_own_place() {
    let (s3, server) = (S3::start(), shop(TestServer::start()));
    server.query("BACKUP TABLE shop.orders TO File('base')");
    server.query(&format!(
        "BACKUP TABLE shop.orders TO {} SETTINGS base_backup = File('base')",
        place(&s3, "next")
    ));
    server.query("CREATE USER carol IDENTIFIED BY 'sing'");
    server.query("GRANT ALL ON default.* TO carol");
    server.query("GRANT S3 ON *.* TO carol");
    let (carol, restore) = (
        server.client().as_user("carol", "sing"),
        format!("RESTORE TABLE shop.orders AS default.copy FROM {}", place(&s3, "next")),
    );
    assert_eq!(carol.error(&restore).0, 497);
    server.query("GRANT FILE ON *.* TO carol");
    carol.query(&restore);
    assert_eq!(carol.query("SELECT count() FROM copy"), "100");
}

#[test]
fn a_views_own_table_moves_by_the_views_name() {
    let s3 = S3::start();
    let server = shop(TestServer::setup().config(s3.diskless_config().lines().next().unwrap()).start());
    server.query("ALTER TABLE shop.totals MODIFY SETTING storage_policy = 's3'");
    server.query("INSERT INTO shop.orders VALUES (100, 1)");
    assert_eq!(server.query(SUMS), "101\t101");
    assert_eq!(server.query("SELECT DISTINCT disk_name FROM system.parts WHERE table LIKE '.inner%'"), "s3");
}
