//! Skip indexes rule granules out, and never change an answer.

use hothouse_core::Event;
use hothouse_tests::{S3, TestServer};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const ROWS: u64 = 20_000;

const TABLE: &str = "CREATE TABLE t (
    id UInt32, trace UUID, n Nullable(Int32), body String, line String, code FixedString(4),
    tags Array(LowCardinality(String)), labels Map(LowCardinality(String), String), sizes Map(String, UInt16),
    INDEX by_trace (trace, n, code) TYPE bloom_filter(0.5) GRANULARITY 4,
    INDEX by_token lower(body) TYPE tokenbf_v1(1, 1, 0),
    INDEX by_ngram line TYPE ngrambf_v1(4, 8, 1, 0),
    INDEX by_tag tags TYPE text(tokenizer = splitByNonAlpha),
    INDEX by_key mapKeys(labels) TYPE bloom_filter,
    INDEX by_value mapValues(labels) TYPE bloom_filter,
    INDEX by_size_key sizes TYPE bloom_filter,
    INDEX by_size sizes['bytes'] TYPE minmax,
    INDEX by_ratio n / length(tags) TYPE set(2),
    INDEX by_failing intDiv(1, id % 7000) TYPE minmax,
    INDEX by_chance rand() TYPE minmax
) ENGINE = MergeTree ORDER BY id SETTINGS index_granularity = 128";

fn rows(first: u64, count: u64) -> String {
    format!(
        "INSERT INTO t WITH intHash32(number) % 1000000 AS h, toString(h) AS s SELECT number, \
         toUUID('00000000-0000-4000-8000-' || leftPad(s, 12, '0')), if(h % 5 = 0, NULL, h), \
         if(number = 777, 'tas\u{212a} \u{17f}tuck now', 'GET /User_' || s || ' Été-' || toString(h % 9)), 'key=x' || s || 'y;', \
         left(s, 3), arraySlice(['plain', 'tag ' || s], 1, h % 3), \
         if(h % 4 = 0, map(), map('host', 'h' || s, 'k' || s, '')), \
         map(if(h % 50 = 0, 'rare' || s, 'bytes'), intDiv(number, 10)) FROM numbers({first}, {count})"
    )
}

/// Each with whether an index must serve it. `{h}` is the number that one row is made from.
const CONDITIONS: &[(&str, bool)] = &[
    ("trace = '00000000-0000-4000-8000-{padded}'", true),
    ("n = {h}", true),
    ("n IN ({h}, 1, 2)", true),
    ("n IN (SELECT {h} + number FROM numbers(40))", true),
    ("code = left('{h}', 3)", false),
    ("hasToken(body, '{h}')", true),
    ("hasTokenCaseInsensitive(body, 'USER') AND hasToken(lower(body), '{h}')", true),
    ("hasAllTokens(body, 'GET {h}')", true),
    ("hasAnyTokens(body, ['{h}', 'absent'])", true),
    ("body LIKE '%\\\\_{h} Ét%'", true),
    ("body ILIKE 'get /user\\\\_{h} éTÉ%'", true),
    ("body ILIKE 'TASK STUCK %'", true),
    ("startsWith(body, 'GET /User_{h} ')", true),
    ("line LIKE '%x{h}y%'", true),
    ("line = 'key=x{h}y;'", true),
    ("endsWith(line, '{h}y;') OR multiSearchAny(line, ['absent', 'x{h}'])", true),
    ("has(tags, 'tag {h}')", true),
    ("hasAny(tags, ['tag {h}', 'absent']) AND hasAll(tags, ['plain'])", true),
    ("hasAllTokens(tags, 'plain {h}')", true),
    ("tags[2] = 'tag {h}'", true),
    ("labels['host'] = 'h{h}'", true),
    ("mapContains(labels, 'k{h}')", true),
    ("sizes['rare{h}'] IN (1, 2, 3)", true),
    ("sizes['bytes'] > 1990", true),
    ("n / length(tags) < 500", true),
    ("labels['k{h}'] = ''", false),
    ("labels['absent'] IN ('', 'x')", false),
    ("sizes['absent'] = 0", false),
    ("tags[3] LIKE '%'", false),
    ("body LIKE '%{h}%'", false),
    ("body LIKE '%ser_{h}_Ét%'", false),
    ("n != {h}", false),
    ("n IS NULL", false),
    ("isNaN(n / length(tags)) OR NOT n / length(tags) < 1e9", false),
    ("hasAllTokens(body, '') OR hasAll(tags, [])", false),
];

fn filled(server: &TestServer, condition: &str, id: u64) -> String {
    let number = server.query(&format!("SELECT intHash32(toUInt64({id})) % 1000000"));
    condition.replace("{h}", &number).replace("{padded}", &format!("{number:0>12}"))
}

/// The rows that were read for it.
fn compare(server: &TestServer, condition: &str) -> u64 {
    let sql = format!("SELECT count(), sum(id) FROM t WHERE {condition}");
    let reply = server.client().post(&sql);
    assert_eq!(reply.text(), server.client().with("use_skip_indexes", 0).query(&sql), "{condition}");
    reply.summary("read_rows")
}

#[test]
fn indexes_skip_rows_and_leave_answers_alone() {
    let s3 = S3::start();
    let server = TestServer::setup().config(&s3.diskless_config()).start();
    for statement in [TABLE, &rows(0, 9000), &rows(9000, ROWS - 9000), "DELETE FROM t WHERE id % 300 = 5"] {
        server.query(statement);
    }
    let mut random = StdRng::seed_from_u64(1);
    for (condition, is_served) in CONDITIONS {
        let read = compare(&server, &filled(&server, condition, random.random_range(0..ROWS)));
        assert!(!is_served || read < ROWS / 4, "{condition} read {read} rows");
    }
    for statement in
        ["OPTIMIZE TABLE t FINAL", "ALTER TABLE t UPDATE n = n + 1, body = upper(body) WHERE id % 2 = 0"]
    {
        server.query(statement);
        for _ in 0..40 {
            let id = random.random_range(0..ROWS);
            let [a, b] = [0; 2].map(|_| filled(&server, CONDITIONS.choose(&mut random).unwrap().0, id));
            let forms = ["(A) AND (B)", "(A) OR (B)", "(A) AND NOT (B)", "NOT (NOT (A) OR (B))"];
            let parts = forms.choose(&mut random).unwrap().split_once('B').unwrap();
            compare(&server, &format!("{}{b}{}", parts.0.replace("(A)", &format!("({a})")), parts.1));
        }
    }
    assert_eq!(server.query("CHECK TABLE t SETTINGS check_query_single_value_result = 1"), "1");
    assert!(server.event(Event::SkipIndexPrunedGranules) > 0);
}

#[test]
fn a_new_index_comes_with_merges_or_on_request_and_follows_its_column() {
    let server = TestServer::start();
    server.query(
        "CREATE TABLE t PARTITION BY id % 2 ORDER BY id SETTINGS index_granularity = 128 \
         AS SELECT number AS id, toString(intHash32(id)) AS s FROM numbers(12800)",
    );
    let read = |column: &str| compare(&server, &format!("{column} = toString(intHash32(toUInt64(9)))"));
    server.query("ALTER TABLE t ADD INDEX i s TYPE bloom_filter");
    assert!(read("s") > 12_000);
    server.query("ALTER TABLE t MATERIALIZE INDEX i IN PARTITION 0");
    assert!((6000..7000).contains(&read("s")));
    server.query("ALTER TABLE t MATERIALIZE INDEX i");
    let parts = server.query("SELECT groupArray(name) FROM system.parts WHERE active");
    server.query("ALTER TABLE t MATERIALIZE INDEX i");
    server.query("ALTER TABLE t RENAME COLUMN s TO renamed");
    assert_eq!(server.query("SELECT groupArray(name) FROM system.parts WHERE active"), parts);
    assert!(read("renamed") < 600);
    // The same name on other values must not find the old filters.
    server.query("ALTER TABLE t DROP INDEX i, ADD INDEX i reverse(renamed) TYPE bloom_filter");
    assert_eq!(read("reverse(reverse(renamed))"), 12_800);
    assert_eq!(compare(&server, "reverse(renamed) = reverse(toString(intHash32(toUInt64(9))))"), 12_800);
}

#[test]
fn explain_shows_what_is_pruned() {
    let server = TestServer::start();
    server.query("CREATE TABLE t (id UInt32, n UInt32, INDEX i n TYPE bloom_filter) PARTITION BY id >= 1024 ORDER BY id SETTINGS index_granularity = 128");
    server.query("INSERT INTO t SELECT number, number * 37 % 2048 FROM numbers(2048)");
    let sql = "SELECT id FROM t WHERE id >= 256 AND n = 1300 * 37 % 2048";
    assert_eq!(server.query(&format!("EXPLAIN ESTIMATE {sql}")), "default\tt\t1\t128\t1");
    let plan = server.query(&format!("EXPLAIN indexes = 1 {sql}"));
    let lines = Vec::from_iter(plan.lines().map(str::trim).skip_while(|line| !line.starts_with("ReadFrom")));
    assert_eq!(
        lines.join("; "),
        "ReadFromMergeTree (default.t); Indexes:; PrimaryKey; Parts: 2/2; Granules: 14/16; \
         Skip; Name: i; Description: bloom_filter GRANULARITY 1; Parts: 1/2; Granules: 1/14"
    );
    let forcing = server.client().with("force_data_skipping_indices", "i");
    assert_eq!(forcing.query(sql), "1300");
    assert_eq!(forcing.query(&format!("EXPLAIN ESTIMATE {sql}")), "default\tt\t1\t128\t1");
    assert_eq!(forcing.error("SELECT id FROM t WHERE n != 5").0, 277);
    assert_eq!(forcing.with("ignore_data_skipping_indices", "i").error(sql).0, 277);
}

#[test]
fn a_text_index_gives_searches_its_tokenizer_and_preprocessor() {
    let server = TestServer::setup().shipped_caches().start();
    server.query(
"CREATE TABLE t (s String, a Array(String), c String, g String, INDEX j a TYPE text(tokenizer = array), \
         INDEX k c TYPE text(tokenizer = splitByString([','])), INDEX l g TYPE text(tokenizer = ngrams(3))) ORDER BY s",
);
    server.query("INSERT INTO t VALUES ('Hello World', ['a b', 'c'], 'x y,z', 'abcdef'), ('hello', ['a'], 'x', 'abc def')");
    let found = |condition: &str| {
        let filtered = server.query(&format!("SELECT count() FROM (SELECT * FROM t) WHERE {condition}"));
        assert_eq!(server.query(&format!("SELECT sum({condition}) FROM t")), filtered, "{condition}");
        filtered
    };
    assert_eq!(found("hasToken(s, 'HELLO')"), "0");
    server
        .query("ALTER TABLE t ADD INDEX i s TYPE text(tokenizer = splitByNonAlpha, preprocessor = lower(s))");
    server.query("ALTER TABLE t MATERIALIZE INDEX i");
    for (condition, rows) in [
        ("hasToken(s, 'HELLO')", "2"),
        ("hasAnyTokens(s, ['HELLO'])", "0"),
        ("hasAllTokens(s, ['hello', 'world'])", "1"),
        ("hasAnyTokens(a, 'a')", "1"),
        ("hasAllTokens(g, 'bcde')", "1"),
        ("hasToken(g, 'abc')", "1"),
        ("hasAnyTokens(c, 'x')", "1"),
        ("hasAllTokens(c, 'z,x y')", "1"),
    ] {
        assert_eq!(found(condition), rows, "{condition}");
    }
    server.query("ALTER TABLE t ADD COLUMN p String, ADD INDEX m p TYPE text(tokenizer = sparseGrams)");
    assert_eq!(server.client().error("SELECT hasAnyTokens(p, 'x') FROM t").0, 48);
}
