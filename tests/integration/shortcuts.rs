//! Each shortcut of the planner gives what a way around it does.

use hothouse_tests::TestServer;

fn start() -> TestServer {
    let server = TestServer::start();
    server.query(
        "CREATE TABLE t ORDER BY id AS SELECT number AS id, toUInt32(intHash32(id) % 90000) AS k, \
         if(k % 1000 = 0, NULL, toString(k)) AS s, toInt8(intHash32(id + 1)) AS small, \
         if(id % 97 = 0, nan, intHash32(id) % 5000 / 4) AS x FROM numbers(240000)",
    );
    server
}

#[test]
fn a_limit_on_groups_leaves_those_that_it_returns_whole() {
    let server = start();
    let plain = server.client().with("enable_group_by_top_k_optimization", 0);
    for (keys, order) in [("k", "k"), ("s", "s DESC"), ("s", "s NULLS FIRST"), ("small, k", "small DESC, k")]
    {
        let sql =
            format!("SELECT {keys}, count(), sum(id) FROM t GROUP BY {keys} ORDER BY {order} LIMIT 7, 20");
        for caches in [0, 1, 1] {
            assert_eq!(
                server.client().with("use_partial_aggregate_cache", caches).query(&sql),
                plain.query(&sql)
            );
        }
        let groups =
            format!("SELECT cityHash64(toString(({keys}, count(), sum(id)))) AS row FROM t GROUP BY {keys}");
        let some = server.query(&format!("{groups} LIMIT 30")).replace('\n', ", ");
        assert_eq!(
            plain.query(&format!("SELECT count() FROM ({groups}) WHERE row IN ({some})")),
            "30",
            "{keys}"
        );
    }
    let reply = server.query("SELECT k FROM t GROUP BY k LIMIT 1 FORMAT JSONCompact");
    let groups = reply.split("\"rows_before_limit_at_least\": ").nth(1).unwrap().split(',').next().unwrap();
    assert!(groups.parse::<u64>().unwrap() < 100, "{reply}");
    let sql = "SELECT k FROM t GROUP BY k HAVING count() > 9 ORDER BY k DESC LIMIT 5";
    assert_eq!(server.query(sql), plain.query(sql));
}

#[test]
fn limit_by_keeps_the_rows_that_a_window_ranks_first() {
    let server = start();
    for (order, keys) in [
        ("id DESC", "small"),
        ("small, x DESC, id", "small"),
        ("s NULLS FIRST, id", "k % 7, small > 0"),
        ("x, id", "s"),
    ] {
        let limited = format!("SELECT id FROM t WHERE id < 60000 ORDER BY {order} LIMIT 1, 3 BY {keys}");
        assert!(server.query(&format!("EXPLAIN {limited}")).contains("BestPerKey"));
        let ranked = format!(
            "SELECT id FROM t WHERE id < 60000 QUALIFY row_number() OVER (PARTITION BY {keys} ORDER BY {order}) BETWEEN 2 AND 4"
        );
        let [limited, ranked] = [limited, ranked]
            .map(|sql| server.query(&format!("SELECT count(), sum(intHash32(id)) FROM ({sql})")));
        assert_eq!(limited, ranked, "{order}");
    }
}

#[test]
fn shifted_sums_and_derived_keys_are_computed_once_for_each_group() {
    let server = start();
    let sums = "sum({small} + 200), sum(5 - {small}), sum({k} - 100000), sum({id} + 18446744073709551615), sum({k} + -3), \
                sum(DISTINCT {small} + 1), sumIf({k} + 1, small > 0), sum({x} + 1), toTypeName(sum({k} - 1)), sum(1 + 2)";
    for sql in [
        format!("SELECT {sums} FROM t WHERE id < 5000"),
        format!("SELECT {sums} FROM t WHERE id > 1e9"),
        format!("SELECT {sums} FROM t WHERE id < 5000 GROUP BY ROLLUP(id % 3) WITH TOTALS ORDER BY ALL"),
        "SELECT small, {small} - 1 AS a, toString({small}) AS b, 7 AS c, count() FROM t GROUP BY ALL WITH TOTALS HAVING a > 90 ORDER BY ALL".into(),
    ] {
        let short = sql.replace(['{', '}'], "");
        let long = sql.replace('{', "(id, ").replace('}', ").2");
        assert_eq!(server.query(&short), server.query(&long), "{short}");
    }
}

#[test]
fn windows_in_buckets_give_what_one_piece_does() {
    let server = start();
    let sql = "SELECT sum(cityHash64(id, a, b, ifNull(c, ''), d, e)) FROM (SELECT id, rank() OVER w AS a, \
               sum(id) OVER (w RANGE BETWEEN 20 PRECEDING AND CURRENT ROW) AS b, \
               lagInFrame(s) OVER (PARTITION BY small, k % 50 ORDER BY id DESC) AS c, \
               count() OVER (PARTITION BY s) AS d, dense_rank() OVER w AS e FROM t WINDOW w AS (PARTITION BY k % 9000 ORDER BY small))";
    let [split, whole] = [3, 1].map(|threads| server.client().with("max_threads", threads).query(sql));
    assert_eq!(split, whole);
}

#[test]
fn a_joins_keys_narrow_its_other_side() {
    let server = start();
    server.query("CREATE TABLE few ORDER BY id AS SELECT number * 3 AS id, nullIf(toString(id), '9') AS s FROM numbers(900)");
    let clients = [1, 0].map(|is_on| server.client().with("enable_join_runtime_filters", is_on));
    for from in [
        "t JOIN few ON t.id = few.id WHERE few.id % 2 = 0",
        "t JOIN few ON t.s = few.s WHERE few.id < 600",
        "t RIGHT JOIN (SELECT * FROM few WHERE id > 5) AS few ON t.k = few.id AND t.small > 0",
        "t LEFT JOIN (SELECT * FROM few WHERE id > 5) AS few ON t.k = few.id",
        "t LEFT SEMI JOIN (SELECT * FROM few WHERE id > 1e9) AS few ON t.id = few.id",
        "(SELECT k, max(id) AS id FROM t GROUP BY k) AS t JOIN few ON t.k = few.id WHERE few.s LIKE '1%'",
        "(SELECT id FROM t ORDER BY x, id LIMIT 100000) AS t JOIN few ON t.id = few.id WHERE few.s LIKE '1%'",
    ] {
        let sql = format!("SELECT count(), sum(t.id), sum(few.id) FROM {from}");
        assert_eq!(clients[0].query(&sql), clients[1].query(&sql), "{from}");
    }
    let sql = "SELECT sum(x > 7) FROM t JOIN few ON t.id = few.id WHERE few.s != ''";
    assert!(clients[0].post(sql).summary("read_rows") < 80_000);
}
