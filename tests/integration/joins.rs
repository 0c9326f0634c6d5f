//! Joins that are reordered by their sizes give what they give as written.

use hothouse_core::Event;
use hothouse_tests::TestServer;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

const TABLES: [(&str, u64); 4] = [("a", 30_000), ("b", 22_000), ("c", 900), ("d", 7)];

fn server() -> TestServer {
    let server = TestServer::start();
    for (name, rows) in TABLES {
        server.query(&format!(
            "CREATE TABLE {name} ORDER BY id AS SELECT toInt32(number) AS id, \
             nullIf(intHash32(number + {rows}) % 1000, 5) AS link, toString(number % 10) AS tag FROM numbers({rows})"
        ));
    }
    server
}

fn random_query(random: &mut StdRng) -> String {
    let mut names = TABLES.map(|(name, _)| name);
    names.shuffle(random);
    let names = &names[..random.random_range(2..=4)];
    let (mut from, mut filter) = (names[0].to_owned(), vec!["1".to_owned()]);
    for (position, name) in names.iter().enumerate().skip(1) {
        let other = names[..position].choose(random).unwrap();
        let key = ["id", "link"].choose(random).unwrap();
        let rest =
            ["", " AND {own}.tag = {other}.tag", " AND {own}.tag < {other}.tag"].choose(random).unwrap();
        let on =
            format!("{name}.id = {other}.{key}{}", rest.replace("{own}", name).replace("{other}", other));
        match *["", "", "", "LEFT", "RIGHT", "FULL", "LEFT ANTI", "EXISTS"].choose(random).unwrap() {
            "EXISTS" if position + 1 == names.len() => {
                filter.push(format!("EXISTS (SELECT 1 FROM {name} WHERE {on})"))
            }
            "EXISTS" => from += &format!(" JOIN {name} ON {on}"),
            kind => from += &format!(" {kind} JOIN {name} ON {on}"),
        }
        if random.random_bool(0.4) {
            filter.push(format!("{other}.tag {} '3'", ["=", "!="].choose(random).unwrap()));
        }
    }
    format!("SELECT count(), sum(cityHash64(toString(tuple(*)))) FROM {from} WHERE {}", filter.join(" AND "))
}

#[test]
fn any_order_gives_the_same_rows() {
    let server = server();
    let as_written = server.client().with("query_plan_optimize_join_order_limit", 0);
    let mut reordered = 0;
    for seed in 0..30 {
        let sql = random_query(&mut StdRng::seed_from_u64(seed));
        assert_eq!(server.query(&sql), as_written.query(&sql), "seed {seed}: {sql}");
        let explain = format!("EXPLAIN {sql}");
        reordered += usize::from(server.query(&explain) != as_written.query(&explain));
    }
    assert!(reordered >= 10, "only {reordered} plans changed");
}

#[test]
fn the_smaller_side_is_the_one_held_in_memory() {
    let server = server();
    server.query("CREATE TABLE big ORDER BY id AS SELECT toInt32(number) AS id FROM numbers(2000000)");
    let client = server.client().with("max_memory_usage", 4 << 20);
    for sql in
        ["SELECT count() FROM d, big WHERE d.id = big.id", "SELECT count() FROM d LEFT JOIN big USING id"]
    {
        let files = server.event(Event::ExternalProcessingFilesTotal);
        assert_eq!(client.query(sql), "7");
        assert_eq!(server.event(Event::ExternalProcessingFilesTotal), files);
        assert_eq!(client.with("query_plan_optimize_join_order_limit", 0).query(sql), "7");
        assert!(server.event(Event::ExternalProcessingFilesTotal) > files);
    }
}
