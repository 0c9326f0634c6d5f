//! GROUP BY gives what a plain map gives, whether its groups fit one table, go to buckets or spill.

use std::collections::{BTreeMap, BTreeSet};

use hothouse_core::Event;
use hothouse_tests::TestServer;

const ROWS: u64 = 600_000;
const SCRAMBLE: u64 = 2_654_435_761;

#[derive(Default)]
struct Group {
    count: u64,
    greatest: u64,
    residues: BTreeSet<u64>,
}

/// A digest of the groups, in which every key and every value counts.
fn expected(keys: u64) -> String {
    let mut groups = BTreeMap::<u64, Group>::new();
    for number in 0..ROWS {
        let group = groups.entry(number * SCRAMBLE % keys).or_default();
        group.count += 1;
        group.greatest = number;
        group.residues.insert(number % 7);
    }
    let weigh = |(key, group): (&u64, &Group)| {
        (key + 1) * (group.count + group.greatest + group.residues.len() as u64)
    };
    format!("{}\t{}", groups.len(), groups.iter().map(weigh).sum::<u64>())
}

#[test]
fn every_size_of_table_gives_the_same_groups() {
    let server = TestServer::start();
    server.query(&format!("CREATE TABLE t ORDER BY number AS SELECT number FROM numbers({ROWS})"));
    for (keys, key, threads, memory) in [
        (5, "k", 3, 0),
        (50_021, "toString(k), k % 3", 3, 0),
        (500_009, "k", 1, 0),
        (500_009, "concat('a rather long key ', toString(k))", 2, 0),
        (200_003, "toNullable(k)", 2, 24 << 20),
    ] {
        let sql = format!(
            "SELECT count(), sum((own + 1) * (c + greatest + residues)) FROM (\
                SELECT min(k) AS own, count() AS c, max(number) AS greatest, uniqExact(number % 7) AS residues \
                FROM (SELECT number, number * {SCRAMBLE} % {keys} AS k FROM t) GROUP BY {key})"
        );
        let client = server.client().with("max_threads", threads).with("max_memory_usage", memory);
        assert_eq!(client.query(&sql), expected(keys), "{sql}");
        assert_eq!(server.event(Event::ExternalProcessingFilesTotal) > 0, memory > 0, "{sql}");
    }
}
