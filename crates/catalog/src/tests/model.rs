//! Runs random statements on two servers at once with a failing store, and compares the rows with a map.

use std::collections::BTreeMap;

use hothouse_core::ErrorCode;
use itertools::Itertools;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const SEEDS: u64 = 4;
const STEPS: usize = 60;

/// The value of each key.
type Model = BTreeMap<u64, u64>;

#[derive(Clone, Debug)]
enum Action {
    Insert(Vec<(u64, u64)>),
    /// These two touch the keys of one residue, below a bound: no concurrent INSERT has those.
    Delete(u64, u64),
    Double(u64, u64),
    Truncate,
    Retype(&'static str),
    Optimize,
}

impl Action {
    fn random(random: &mut StdRng, next_key: &mut u64, bound: u64, is_alone: bool) -> Self {
        match random.random_range(0..20) {
            0..=9 => {
                let keys = *next_key..*next_key + random.random_range(1..6);
                *next_key = keys.end;
                Self::Insert(keys.rev().map(|key| (key, random.random_range(0..100))).collect())
            }
            10 | 11 => Self::Delete(random.random_range(0..7), bound),
            12..=14 => Self::Double(random.random_range(0..7), bound),
            15 | 16 => Self::Retype(["UInt32", "Int64", "UInt64"][random.random_range(0..3)]),
            17 if is_alone => Self::Truncate,
            _ => Self::Optimize,
        }
    }

    fn sql(&self) -> String {
        match self {
            Self::Insert(rows) => {
                format!("INSERT INTO t VALUES {}", rows.iter().map(|(k, v)| format!("({k}, {v})")).join(", "))
            }
            Self::Delete(residue, bound) => format!("DELETE FROM t WHERE k % 7 = {residue} AND k < {bound}"),
            Self::Double(residue, bound) => {
                format!("ALTER TABLE t UPDATE v = v * 2 WHERE k % 7 = {residue} AND k < {bound}")
            }
            Self::Truncate => "TRUNCATE t".into(),
            Self::Retype(data_type) => format!("ALTER TABLE t MODIFY COLUMN v {data_type}"),
            Self::Optimize => "OPTIMIZE TABLE t".into(),
        }
    }

    fn applied_to(&self, mut model: Model) -> Model {
        match *self {
            Self::Insert(ref rows) => model.extend(rows.iter().copied()),
            Self::Delete(residue, bound) => model.retain(|key, _| key % 7 != residue || *key >= bound),
            Self::Double(residue, bound) => {
                model
                    .range_mut(..bound)
                    .filter(|(key, _)| *key % 7 == residue)
                    .for_each(|(_, value)| *value *= 2);
            }
            Self::Truncate => model.clear(),
            Self::Retype(_) | Self::Optimize => {}
        }
        model
    }
}

fn text(model: &Model) -> String {
    model.iter().map(|(key, value)| format!("{key},{value}")).join(" ")
}

fn fail_now_and_then(server: &Server, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    server.faults.plan(move |_| [Fault::Refuse, Fault::LoseReply].get(random.random_range(0..80)).cloned());
}

async fn run(seed: u64) {
    let (bucket, mut random) = (Bucket::new(), StdRng::seed_from_u64(seed));
    let mut servers = [bucket.server().await, bucket.server().await];
    servers[0].run("CREATE TABLE t (k UInt64, v UInt64) PARTITION BY k % 2 ORDER BY k").await;
    let (mut model, mut next_key, mut acknowledged) = (Model::new(), 0, 0);
    for step in 0..STEPS {
        let (count, bound) = (random.random_range(1..=3), next_key);
        let actions: Vec<_> =
            (0..count).map(|_| Action::random(&mut random, &mut next_key, bound, count == 1)).collect();
        servers.iter().for_each(|server| fail_now_and_then(server, random.random()));
        let running = actions
            .iter()
            .enumerate()
            .map(async |(index, action)| servers[(step + index) % 2].try_run(&action.sql()).await);
        let context = servers[step % 2].context();
        let (outcomes, _) = tokio::join!(futures::future::join_all(running), crate::maintain(&context));
        servers.iter().for_each(|server| server.faults.heal());

        // The actions of a step give the same rows in any order.
        let mut candidates = vec![model];
        for (action, outcome) in actions.iter().zip(&outcomes) {
            let applied = candidates.iter().map(|model| action.applied_to(model.clone())).collect();
            match outcome {
                Ok(_) => (candidates, acknowledged) = (applied, acknowledged + 1),
                Err(error) if error.code() == ErrorCode::UnknownStatusOfInsert => candidates.extend(applied),
                Err(error) => {
                    assert!(error.message().contains("injected"), "seed {seed}, step {step}: {error}")
                }
            }
        }
        let rows = servers[step % 2].newest("SELECT k, v FROM t ORDER BY k").await;
        let matching = candidates.into_iter().find(|model| text(model) == rows);
        model = matching.unwrap_or_else(|| {
            panic!("seed {seed}, step {step}: {actions:?} gave {outcomes:?} and left {rows}")
        });

        bucket.clock.advance(Duration::from_secs([0, 1, 500][random.random_range(0..3)]));
        if random.random_ratio(1, 15) {
            servers[step % 2] = bucket.server().await;
        }
    }
    assert!(acknowledged > STEPS, "seed {seed}: only {acknowledged} statements succeeded");
    bucket.collect_with(&servers[0]).await;
    let fresh = bucket.server().await;
    assert_eq!(fresh.run("SELECT k, v FROM t ORDER BY k").await, text(&model), "seed {seed}");
    assert_eq!(
        bucket.files(".parquet").await.len().to_string(),
        fresh.run("SELECT count() FROM system.parts").await
    );
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_and_nothing_is_partial_or_doubled() {
    for seed in 0..SEEDS {
        run(seed).await;
    }
}

/// Tables that keep the total of `v` for each `k` below 10 however they are merged, with the query that gives those
/// totals. The other rows expire.
const TOTALLING: [(&str, &str); 4] = [
    (
        "v Int64) ENGINE = SummingMergeTree(v) ORDER BY k TTL at WHERE k >= 10",
        "v AS total FROM t FINAL WHERE k < 10",
    ),
    (
        "v SimpleAggregateFunction(sum, Int64)) ENGINE = AggregatingMergeTree PARTITION BY k >= 10 ORDER BY k TTL if(k < 10, at + INTERVAL 50 YEAR, at)",
        "v AS total FROM t FINAL WHERE k < 10",
    ),
    (
        "v Int64, sign Int8 MATERIALIZED sign(v)) ENGINE = VersionedCollapsingMergeTree(sign, k) ORDER BY (k, abs(v)) TTL at WHERE k >= 10",
        "sum(v) AS total FROM t FINAL WHERE k < 10 GROUP BY k",
    ),
    (
        "v Int64) ORDER BY k TTL at WHERE k >= 10, at GROUP BY k SET v = sum(v)",
        "sum(v) AS total FROM t WHERE k < 10 GROUP BY k",
    ),
];

async fn run_totalling(seed: u64, (table, totals): (&str, &str)) {
    let (bucket, mut random) = (Bucket::new(), StdRng::seed_from_u64(seed));
    let mut servers = [bucket.server().await, bucket.server().await];
    servers[0].run(&format!("CREATE TABLE t (k UInt8, at DateTime DEFAULT now() + 300, {table}")).await;
    let query = format!("SELECT k, total FROM (SELECT k, {totals}) WHERE total != 0 ORDER BY k");
    let text = |model: &[i64; 10]| {
        model
            .iter()
            .enumerate()
            .filter(|(_, total)| **total != 0)
            .map(|(k, total)| format!("{k},{total}"))
            .join(" ")
    };
    let mut model = [0; 10];
    for step in 0..STEPS / 2 {
        let rows: Vec<(usize, i64)> =
            (0..4).map(|_| (random.random_range(0..13), [-2, -1, 1, 2][random.random_range(0..4)])).collect();
        let insert = format!(
            "INSERT INTO t (k, v) VALUES {}",
            rows.iter().map(|(k, v)| format!("({k}, {v})")).join(", ")
        );
        let other = ["OPTIMIZE TABLE t", "ALTER TABLE t MATERIALIZE TTL"]
            .get(random.random_range(0..8))
            .unwrap_or(&"SELECT 1");
        servers.iter().for_each(|server| fail_now_and_then(server, random.random()));
        let (writer, context) = (&servers[step % 2], servers[random.random_range(0..2)].context());
        let (inserted, changed, _) = tokio::join!(
            writer.try_run(&insert),
            servers[1 - step % 2].try_run(other),
            crate::maintain(&context)
        );
        servers.iter().for_each(|server| server.faults.heal());

        let mut applied = model;
        rows.iter().filter(|(k, _)| *k < 10).for_each(|(k, v)| applied[*k] += v);
        let is_in_doubt = |error: &hothouse_core::Error| error.code() == ErrorCode::UnknownStatusOfInsert;
        for error in [&inserted, &changed].into_iter().filter_map(|outcome| outcome.as_ref().err()) {
            assert!(
                is_in_doubt(error) || error.message().contains("injected"),
                "{table}, step {step}: {error}"
            );
        }
        let candidates = match &inserted {
            Ok(_) => vec![applied],
            Err(error) if is_in_doubt(error) => vec![model, applied],
            Err(_) => vec![model],
        };
        let stored = writer.newest(&query).await;
        let matching = candidates.into_iter().find(|model| text(model) == stored);
        model = matching
            .unwrap_or_else(|| panic!("{table}, step {step}: {insert} gave {inserted:?} and left {stored}"));
        bucket.clock.advance(Duration::from_secs([0, 1, 500][random.random_range(0..3)]));
        if random.random_ratio(1, 15) {
            servers[step % 2] = bucket.server().await;
        }
    }
    let fresh = bucket.server().await;
    bucket.collect_with(&fresh).await;
    assert_eq!(fresh.run(&query).await, text(&model), "{table}");
    assert_eq!(fresh.run("SELECT count() FROM t WHERE k >= 10").await, "0", "{table}");
}

#[tokio::test]
async fn merge_rules_and_ttl_lose_and_double_nothing() {
    for (seed, table) in (0..).zip(TOTALLING) {
        run_totalling(seed, table).await;
    }
}

/// Each table is a view, or a view of a view, of `t`, and all must have the same sum.
#[tokio::test]
async fn views_never_disagree_with_their_source() {
    for seed in 0..SEEDS / 2 {
        let (bucket, mut random) = (Bucket::new(), StdRng::seed_from_u64(seed));
        let mut servers = [bucket.server().await, bucket.server().await];
        let setup = [
            "CREATE TABLE t (k UInt8, v UInt64) ORDER BY k",
            "CREATE TABLE sums (k UInt8, v UInt64) ENGINE = SummingMergeTree ORDER BY k",
            "CREATE MATERIALIZED VIEW to_sums TO sums AS SELECT k, sum(v) AS v FROM t GROUP BY k",
            "CREATE MATERIALIZED VIEW total ORDER BY v AS SELECT sum(v) AS v FROM sums",
        ];
        servers[0].run_all(&setup).await;
        let query = "SELECT (SELECT sum(v) FROM total), (SELECT sum(v) FROM t), (SELECT sum(v) FROM sums)";
        let mut total = 0;
        for step in 0..STEPS / 2 {
            // The powers of two tell which inserts were stored.
            let values = [1, 2, 4].map(|value| {
                (value, format!("INSERT INTO t VALUES ({}, {value})", random.random_range(0..4)))
            });
            let others = [
                "OPTIMIZE TABLE sums",
                "ALTER TABLE sums MODIFY COLUMN v Int64",
                "ALTER TABLE sums MODIFY COLUMN v UInt64",
            ];
            let other = others.get(random.random_range(0..6)).unwrap_or(&"SELECT 1");
            servers.iter().for_each(|server| fail_now_and_then(server, random.random()));
            let inserts =
                values.iter().zip(servers.iter().cycle()).map(|((_, sql), server)| server.try_run(sql));
            let (context, reader) = (servers[random.random_range(0..2)].context(), &servers[step % 2]);
            let (outcomes, _, _, during) = tokio::join!(
                futures::future::join_all(inserts),
                reader.try_run(other),
                crate::maintain(&context),
                reader.try_run(query)
            );
            servers.iter().for_each(|server| server.faults.heal());

            let (stale, newest) = (reader.run(query).await, servers[1 - step % 2].newest(query).await);
            for sums in during.iter().chain([&stale, &newest]) {
                assert!(sums.split(',').all_equal(), "seed {seed}, step {step}: {sums}");
            }
            let added = newest.split(',').next().unwrap().parse::<u64>().unwrap() - total;
            assert!(added < 8, "seed {seed}, step {step}: {added}");
            for ((value, _), outcome) in values.iter().zip(&outcomes) {
                let is_in_doubt =
                    outcome.as_ref().is_err_and(|error| error.code() == ErrorCode::UnknownStatusOfInsert);
                assert!(
                    is_in_doubt || outcome.is_ok() == (added & value != 0),
                    "seed {seed}, step {step}: {outcomes:?}"
                );
                assert!(
                    is_in_doubt
                        || outcome.as_ref().err().is_none_or(|error| error.message().contains("injected")),
                    "{outcome:?}"
                );
            }
            total += added;
            bucket.clock.advance(Duration::from_secs([0, 1, 500][random.random_range(0..3)]));
            if random.random_ratio(1, 10) {
                servers[step % 2] = bucket.server().await;
            }
        }
        let fresh = bucket.server().await;
        bucket.collect_with(&fresh).await;
        assert_eq!(fresh.run(query).await, format!("{total},{total},{total}"));
        assert_eq!(
            bucket.files(".parquet").await.len().to_string(),
            fresh.run("SELECT count() FROM system.parts").await
        );
    }
}
