//! ORDER BY with a LIMIT skips what cannot be among its rows.

use hothouse_tests::TestServer;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const KEYS: [&str; 9] = ["at", "batch", "name", "noise", "amount", "rare", "zero", "token", "list"];

#[test]
fn skipping_gives_the_rows_of_a_full_sort() {
    let server = TestServer::setup().shipped_caches().start();
    server.query(
        "CREATE TABLE t PARTITION BY intDiv(id, 15000) ORDER BY id AS SELECT number AS id, \
         toDateTime64(intDiv(number, 7) + intHash32(number) % 50, 3) AS at, nullIf(intDiv(number, 900), 0) AS batch, \
         leftPad(toString(intDiv(number, 5)), 14, '0') AS name, intHash32(number) % 1000 AS noise, \
         [nan, -0., NULL, inf, -noise, noise][least(intHash64(number) % 9000, 4 + number % 2) + 1] AS amount, \
         if(number % 30000 = 1, toFloat64(number), nan) AS rare, if(number % 2, -0., 0.) AS zero, \
         reinterpretAsUUID(MD5(name)) AS token, [noise] AS list FROM numbers(240000)",
    );
    let full_sort = server.client().with("optimize_read_in_order", 0);
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..40 {
        let mut pick = |choices: &[&'static str]| *choices.choose(&mut random).unwrap();
        let filter = pick(&["1", "noise < 100", "noise = 7", "id < 100000", "id % 100000 = 5"]);
        let (key, direction) = (pick(&KEYS), pick(&["ASC", "DESC", "DESC NULLS FIRST"]));
        let others = pick(&["1", "at, batch, noise, zero"]);
        let (offset, count) = (random.random_range(0..3), random.random_range(1..40));
        let sql = format!(
            "SELECT id, {key}, {others} FROM t WHERE {filter} ORDER BY {key} {direction}, id LIMIT {offset}, {count}"
        );
        assert_eq!(server.query(&sql), full_sort.query(&sql), "{sql}");
    }
    for key in KEYS {
        for direction in ["ASC", "DESC"] {
            let wide = format!("SELECT * FROM t ORDER BY {key} {direction}, id DESC LIMIT 12");
            assert_eq!(server.query(&wide), full_sort.query(&wide), "{wide}");
        }
    }
    // The newest rows have empty arrays, so they give no rows.
    let expanded = "SELECT id FROM t ARRAY JOIN range(id < 1000) AS item ORDER BY id DESC LIMIT 3";
    assert_eq!(server.query(expanded), "999\n998\n997");
    let newest = "SELECT * FROM t WHERE noise < 100 ORDER BY at DESC, id LIMIT 10";
    assert!(server.client().post(newest).summary("read_rows") <= 30_000);
    assert_eq!(full_sort.post(newest).summary("read_rows"), 240_000);
}
