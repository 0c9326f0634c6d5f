//! Executable functions, with small shell scripts as the programs.

use std::os::unix::fs::PermissionsExt;

use hothouse_core::Event;
use hothouse_tests::{TestServer, eventually};

const ONE_STRING: &str = "<argument><type>String</type></argument><return_type>String</return_type>";

fn server() -> TestServer {
    TestServer::setup()
        .shipped_caches()
        .config("user_defined_executable_functions_config: '*_function.xml'")
        .start()
}

/// Declares the function `name`, whose program is `script`. Of two equal keys, the one in `keys` counts.
fn declare(server: &TestServer, name: &str, keys: &str, script: &str) {
    let program = format!("data/user_scripts/{name}");
    server.write_file(&program, format!("#!/bin/sh\n{script}\n"));
    std::fs::set_permissions(server.path(&program), std::fs::Permissions::from_mode(0o755)).unwrap();
    write_config(server, name, keys);
    server.query(&format!("SYSTEM RELOAD FUNCTION {name}"));
}

fn write_config(server: &TestServer, name: &str, keys: &str) {
    let types = if keys.contains("return_type") { "" } else { ONE_STRING };
    server.write_file(
        &format!("{name}_function.xml"),
        format!(
            "<functions><function><name>{name}</name>{keys}{types}<type>executable</type>\
             <format>TabSeparated</format><command>{name}</command></function></functions>"
        ),
    );
}

#[test]
fn a_program_gets_blocks_and_gives_a_value_for_each_row() {
    let server = server();
    declare(&server, "shout", "", "exec tr a-m A-M");
    assert_eq!(
        server.query("SELECT shout('a\\tb'), shout(12), shout(NULL), shout('result')"),
        "A\\tB\t12\t\\N\trEsuLt"
    );
    assert_eq!(server.query("SELECT shout(arrayJoin(['a', NULL]))"), "A\n\\N");
    assert_eq!(
        server.query("SELECT arrayMap(x -> shout(x), ['a', 'b']), arrayMap(shout, ['c'])"),
        "['A','B']\t['C']"
    );
    assert_eq!(
        server.query(
            "SELECT countIf(shout('a' || toString(number)) = 'A' || toString(number)) FROM numbers(100000)"
        ),
        "100000"
    );
    assert_eq!(server.query("SELECT shout(hex(number % 2)), shout(max('c')), count() FROM numbers(5) GROUP BY shout(hex(number % 2)) ORDER BY 1"), "00\tC\t3\n01\tC\t2");
    assert_eq!(
        server.query("SELECT origin FROM system.functions WHERE name = 'shout'"),
        "ExecutableUserDefined"
    );
    assert_eq!(server.client().error("SELECT shout()").0, 42);
    assert_eq!(server.client().error("CREATE FUNCTION shout AS x -> x").0, 609);

    let keys = "<format>CSV</format><argument><type>Array(Float64)</type></argument><argument><type>Float64</type></argument>\
                <return_type>String</return_type>";
    declare(&server, "seen", keys, r#"exec sed 's/"/q/g; s/.*/"&"/'"#);
    assert_eq!(server.query("SELECT seen(groupArray(number), 0.5) FROM numbers(2)"), "q[0,1]q,0.5");
    let server = server.restart();
    assert_eq!(server.query("SELECT shout('a')"), "A");
}

#[test]
fn a_parameter_is_one_word_that_no_shell_reads() {
    let server = server();
    declare(
        &server,
        "echoed",
        "<command>echoed --text={text:String} {n:UInt8}</command>",
        r#"printf '%s|%s|%s\n' $# "$1" "$2""#,
    );
    assert_eq!(
        server.query("SELECT echoed('a b; $(exit 1) {n:UInt8}', 7)('')"),
        "2|--text=a b; $(exit 1) {n:UInt8}|7"
    );
    for (call, code) in [("echoed('a')('')", 36), ("echoed('a', 300)('')", 70), ("echoed('\\0', 1)('')", 36)]
    {
        assert_eq!(server.client().error(&format!("SELECT {call}")).0, code, "{call}");
    }
    for keys in [
        "<execute_direct>0</execute_direct><command>echo {text:String}</command>",
        "<type>executable_pool</type><command>echoed {text:String}</command>",
        "<command>{text:String}</command>",
        "<command>../../config.yaml</command>",
    ] {
        write_config(&server, "echoed", keys);
        assert_eq!(server.client().error("SYSTEM RELOAD FUNCTIONS").0, 318, "{keys}");
    }
    write_config(&server, "echoed", "<execute_direct>0</execute_direct><command>cat | tr a b</command>");
    server.query("SYSTEM RELOAD CONFIG");
    assert_eq!(server.query("SELECT echoed('a; exit 1')"), "b; exit 1");
}

#[test]
fn a_pool_keeps_its_processes_until_one_fails() {
    let server = server();
    let script =
        r#"while read x; do [ "$x" = stop ] && exit 3; [ "$x" = two ] && printf '1\n2\n' || echo $$; done"#;
    declare(&server, "pid", "<type>executable_pool</type><pool_size>1</pool_size>", script);
    let first = server.query("SELECT pid('')");
    assert_eq!(
        server.query(
            "SELECT DISTINCT pid(toString(number)) FROM numbers_mt(3000) SETTINGS max_block_size = 500"
        ),
        first
    );
    assert_eq!(server.client().error("SELECT pid('stop')").0, 302);
    assert_eq!(server.client().error("SELECT pid('two')").0, 1);
    assert!(![first.as_str(), "2"].contains(&server.query("SELECT pid('')").as_str()));

    let keys = "<type>executable_pool</type><send_chunk_header>1</send_chunk_header>";
    declare(&server, "rows", keys, "while read n; do for i in $(seq $n); do read x; echo $n; done; done");
    assert_eq!(
        server
            .query("SELECT sum(toUInt8(rows(toString(number)))) FROM numbers(7) SETTINGS max_block_size = 4"),
        "25"
    );
    for format in ["RowBinary", "CSV"] {
        declare(
            &server,
            "same",
            &format!("<type>executable_pool</type><format>{format}</format>"),
            "exec cat",
        );
        let sql = "SELECT countIf(same('\"\\n' || toString(number)) = '\"\\n' || toString(number)) FROM numbers(100000)";
        assert_eq!(server.query(sql), "100000", "{format}");
    }
}

#[test]
fn a_program_that_misbehaves_fails_only_its_query() {
    let server = server();
    let many = "SELECT count(f(repeat('x', number % 2 + 100))) FROM numbers(10000) WHERE f(repeat('x', number % 2 + 100)) != 'y'";
    for (keys, script, code, message) in [
        ("", "echo broken >&2; exit 2", 302, "broken"),
        ("", "echo one", 1, "gave 1 rows for 10000"),
        ("<stderr_reaction>throw</stderr_reaction>", "echo hm >&2; exec cat", 1, "hm"),
        ("<command_read_timeout>100</command_read_timeout>", "exec sleep 600", 159, "command_read_timeout"),
        (
            "<command_write_timeout>100</command_write_timeout>",
            "exec sleep 600",
            159,
            "command_write_timeout",
        ),
        (
            "<max_command_execution_time>1</max_command_execution_time>",
            "while echo; do sleep 0.1; done",
            159,
            "max_command",
        ),
        ("<command>absent</command>", "", 1, "Cannot run"),
        ("", "exec yes", 241, "emory limit"),
    ] {
        declare(&server, "f", keys, script);
        let (actual, text) = server.client().with("max_memory_usage", 50_000_000).error(many);
        assert!(actual == code && text.contains(message), "{script}: {text}");
    }
}

#[test]
fn a_cancelled_query_ends_its_program() {
    let server = server();
    let script = format!("echo $$ > {}; exec sleep 600", server.path("pid").display());
    declare(&server, "slow", "<command_read_timeout>600000</command_read_timeout>", &script);
    assert_eq!(server.client().error("SELECT slow('') SETTINGS max_execution_time = 1").0, 159);
    let pid = std::fs::read_to_string(server.path("pid")).unwrap();
    // A process that has ended but is not yet reaped has no command line.
    let is_gone = || std::fs::read(format!("/proc/{}/cmdline", pid.trim())).unwrap_or_default().is_empty();
    eventually("the program has ended", is_gone);
}

#[test]
fn only_a_deterministic_function_is_cached_and_only_until_a_reload() {
    let server = server();
    server.query("CREATE TABLE t ENGINE = MergeTree ORDER BY n AS SELECT number AS n FROM numbers(20000)");
    let (sql, caching) = ("SELECT max(f(n % 10)) FROM t", server.client().with("use_query_cache", 1));
    declare(&server, "f", "", "exec tr 9 a");
    assert_eq!(caching.error(sql).0, 704);
    assert_eq!([server.query(sql), server.query(sql)], ["a", "a"]);
    assert_eq!(server.event(Event::PartialAggregateCacheHits), 0);

    for letter in ["b", "c"] {
        declare(&server, "f", "<deterministic>true</deterministic>", &format!("exec tr 9 {letter}"));
        let hits = [Event::QueryCacheHits, Event::PartialAggregateCacheHits].map(|event| server.event(event));
        assert_eq!([caching.query(sql), caching.query(sql), server.query(sql)], [letter; 3]);
        assert_eq!(server.event(Event::QueryCacheHits), hits[0] + 1);
        assert!(server.event(Event::PartialAggregateCacheHits) > hits[1]);
    }
    server.query("CREATE USER carol");
    assert_eq!(server.client().as_user("carol", "").error("SYSTEM RELOAD FUNCTIONS").0, 497);
}
