//! The HTTP interface.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hothouse_core::Metric;
use hothouse_formats::compression::Codec;
use hothouse_tests::{TestServer, eventually};

const ENDLESS: &str = "SELECT count() FROM system.numbers SETTINGS max_threads = 1, max_block_size = 10";

fn encode(codec: Codec, data: &[u8]) -> Vec<u8> {
    let (mut encoder, mut out) = (codec.encoder(1).unwrap(), Vec::new());
    encoder.write(data, &mut out).and_then(|()| encoder.finish(&mut out)).unwrap();
    out
}

fn decode(codec: Codec, data: &[u8]) -> String {
    std::io::read_to_string(codec.decoder(Box::new(std::io::Cursor::new(data.to_vec())), 0).unwrap()).unwrap()
}

fn send(server: &TestServer, request: &str) -> TcpStream {
    let mut socket = TcpStream::connect(server.http_address()).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    socket
}

#[test]
fn health_checks_need_no_login() {
    let server = TestServer::setup().users("users: {default: {password: secret}}").start();
    for path in ["/", "/ping"] {
        assert_eq!(server.client().get(path).body, "Ok.\n");
    }
    assert_eq!(server.client().get("/nothing").status, 404);
    assert_eq!(server.client().post("SELECT 1").status, 401);
}

#[test]
fn a_login_comes_in_exactly_one_of_three_forms() {
    let server = TestServer::start();
    let (client, sql) = (server.client(), "SELECT currentUser()");
    let in_url = client.with("user", "alice").with("password", "wonder");
    let basic = client.with_header("Authorization", "Basic YWxpY2U6d29uZGVy");
    for client in [&in_url, &basic, &client.as_user("alice", "wonder")] {
        assert_eq!(client.query(sql), "alice");
    }
    assert_eq!(in_url.as_user("alice", "wonder").error(sql).0, 516);
    assert_eq!(basic.with("user", "alice").error(sql).0, 516);
}

#[test]
fn the_statement_is_the_parameter_and_then_the_body() {
    let server = TestServer::start();
    server.query("CREATE TABLE t (n UInt32) ENGINE = MergeTree ORDER BY n");
    assert_eq!(server.client().with("query", "SELECT 1 -- comment").query("+ 2"), "3");
    let rows: String = (0..200_000).map(|n| format!("{n}\n")).collect();
    assert_eq!(
        server.client().with("query", "INSERT INTO t FORMAT TSV").post(&rows).summary("written_rows"),
        200_000
    );
    server.query(&format!("INSERT INTO t FORMAT TSV\n{rows}"));
    assert_eq!(server.query("SELECT count(), sum(n) FROM t"), "400000\t39999800000");
}

#[test]
fn a_get_only_reads() {
    let server = TestServer::start();
    let get = |sql: &str| server.client().with("max_threads", 1).with("query", sql).get("/");
    assert_eq!(get("SELECT 1 SETTINGS max_block_size = 1").text(), "1");
    for sql in
        ["CREATE DATABASE d", "SELECT 1 SETTINGS readonly = 0", "SYSTEM DROP QUERY CACHE", "CREATE USER u"]
    {
        assert_eq!(get(sql).error_code(), Some(164), "{sql}");
    }
    assert_eq!(server.query("EXISTS DATABASE d"), "0");
}

#[test]
fn headers_describe_the_result() {
    let server = TestServer::start();
    let client = server
        .client()
        .with("query_id", "a\r\nb")
        .with("session_timezone", "Asia/Tokyo")
        .with("default_format", "JSON");
    let reply = client.with_header("X-ClickHouse-Format", "CSV").post("SELECT 'x' FROM numbers(2)");
    assert_eq!(reply.body, "\"x\"\n\"x\"\n");
    let headers = ["X-ClickHouse-Query-Id", "X-ClickHouse-Format", "X-ClickHouse-Timezone"]
        .map(|name| reply.header(name).unwrap());
    assert_eq!(headers, ["a\\r\\nb", "CSV", "Asia/Tokyo"]);
    assert_eq!((reply.summary("read_rows"), reply.summary("result_rows")), (2, 2));
    let raw = std::io::read_to_string(send(
        &server,
        "GET /?query=SELECT+1&send_progress_in_http_headers=1 HTTP/1.0\r\n\r\n",
    ))
    .unwrap();
    assert!(raw.contains("X-ClickHouse-Summary: ") && raw.contains("X-ClickHouse-Progress: "), "{raw}");
}

#[test]
fn errors_have_clickhouse_statuses() {
    let server = TestServer::start();
    let cases = [
        ("SELEC", 400),
        ("SELECT nothing", 404),
        ("SELECT 1 FORMAT Nothing", 404),
        ("SELECT throwIf(1)", 500),
    ];
    assert_eq!(cases.map(|(sql, _)| server.client().post(sql).status), cases.map(|(_, status)| status));
}

#[test]
fn every_compression_works_both_ways() {
    let server = TestServer::start();
    let sql = b"SELECT sum(number) FROM numbers(4)";
    for codec in [Codec::Gzip, Codec::Deflate, Codec::Zstd, Codec::Brotli, Codec::Lz4] {
        let client = server
            .client()
            .with_header("Content-Encoding", codec.name())
            .with_header("Accept-Encoding", codec.name());
        let reply = client.post(encode(codec, sql));
        assert_eq!(
            (reply.header("Content-Encoding"), &*decode(codec, &reply.body)),
            (Some(codec.name()), "6\n")
        );
        assert_eq!(client.with("enable_http_compression", 0).post(encode(codec, sql)).body, "6\n");
        assert!(client.post(sql).error_code().is_some());
    }
    let reply = server.client().with("compress", 1).with("decompress", 1).post(encode(Codec::Frames, sql));
    assert_eq!(decode(Codec::Frames, &reply.body), "6\n");
}

#[test]
fn a_session_expires_and_belongs_to_its_user() {
    let server = TestServer::start();
    let session = server.client().with("session_id", "s").with("session_timeout", 10);
    let existing = session.with("session_check", 1);
    assert_eq!(existing.error("SELECT 1").0, 372);
    session.query("SET max_threads = 3");
    assert_eq!(existing.with("max_threads", 4).query("SHOW SETTING max_threads"), "4");
    assert_eq!(existing.query("SHOW SETTING max_threads"), "3");
    assert_eq!(existing.as_user("alice", "wonder").error("SELECT 1").0, 372);
    server.clock.advance(Duration::from_secs(11));
    assert_eq!(existing.error("SELECT 1").0, 372);
}

#[test]
fn a_running_statement_holds_its_session_and_id_until_its_client_goes_away() {
    let server = TestServer::setup().config("max_concurrent_queries: 2").start();
    let socket = send(
        &server,
        "GET /?session_id=s&query_id=q&max_threads=1&max_block_size=10&query=SELECT+count()+FROM+system.numbers HTTP/1.1\r\n\r\n",
    );
    eventually("the query runs", || server.query("SELECT count() FROM system.processes") == "2");
    assert_eq!(server.client().with("session_id", "s").error("SELECT 1").0, 373);
    assert_eq!(server.client().with("query_id", "q").error("SELECT 1").0, 216);
    assert_eq!(server.client().with("max_concurrent_queries_for_user", 1).error("SELECT 1").0, 202);
    drop(socket);
    eventually("the query stops", || server.metric(Metric::Query) == 0);
    assert_eq!(
        server.query(
            "SELECT max(exception_code) FROM system.query_log WHERE query LIKE '%numbers' AND query_id = 'q'"
        ),
        "394"
    );
}

#[test]
fn kill_query_reaches_only_what_its_user_sees() {
    let server = TestServer::start();
    std::thread::scope(|threads| {
        let victim = threads.spawn(|| server.client().with("query_id", "q").error(ENDLESS).0);
        eventually("the query runs", || server.query("SELECT count() FROM system.processes") == "2");
        assert_eq!(server.client().as_user("alice", "wonder").query("KILL QUERY WHERE 1"), "");
        assert!(server.query("KILL QUERY WHERE query_id = 'q' SYNC").starts_with("finished\tq\tdefault\t"));
        assert_eq!(victim.join().unwrap(), 394);
    });
}

#[test]
fn an_error_after_the_first_byte_ends_the_body_with_its_tag() {
    let server = TestServer::start();
    let sql = "SELECT throwIf(number = 5) FROM numbers(9) SETTINGS max_block_size = 1";
    let request = format!("POST /?buffer_size=1 HTTP/1.1\r\nContent-Length: {}\r\n\r\n{sql}", sql.len());
    let raw = std::io::read_to_string(send(&server, &request)).unwrap();
    let tag = &raw.split_once("X-ClickHouse-Exception-Tag: ").unwrap().1[..16];
    assert!(
        raw.starts_with("HTTP/1.1 200") && raw.contains(&format!("\r\n__exception__\r\n{tag}\r\nCode: 395.")),
        "{raw}"
    );
    assert!(raw.ends_with(&format!(" {tag}\r\n__exception__\r\n\r\n")), "no last chunk may follow: {raw}");
    assert_eq!(server.client().with("buffer_size", 1).with("wait_end_of_query", 1).error(sql).0, 395);
}

#[test]
fn what_is_held_back_is_measured_before_compression() {
    let server = TestServer::start();
    let sql =
        "SELECT repeat('x', 100), throwIf(number = 30000) FROM numbers(40000) SETTINGS max_block_size = 1000";
    let request =
        format!("POST / HTTP/1.1\r\nAccept-Encoding: zstd\r\nContent-Length: {}\r\n\r\n{sql}", sql.len());
    let mut raw = Vec::new();
    send(&server, &request).read_to_end(&mut raw).unwrap();
    let start = raw.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4;
    assert!(raw.starts_with(b"HTTP/1.1 200"));
    let (mut chunks, mut body) = (&raw[start..], Vec::new());
    while let Some(end) = chunks.iter().position(|byte| *byte == b'\r') {
        let length = usize::from_str_radix(str::from_utf8(&chunks[..end]).unwrap(), 16).unwrap();
        body.extend(&chunks[end + 2..][..length]);
        chunks = &chunks[end + length + 4..];
    }
    assert!(decode(Codec::Zstd, &body).contains("Code: 395."));
}

#[test]
fn a_url_can_have_a_mebibyte_in_any_request_of_a_connection() {
    let server = TestServer::start();
    let mut socket = send(&server, "");
    let mut exchange = |request: &str, end: &str| {
        socket.write_all(request.as_bytes()).unwrap();
        let mut reply = Vec::new();
        while !reply.ends_with(end.as_bytes()) {
            reply.push(0);
            socket.read_exact(reply.last_chunk_mut::<1>().unwrap()).unwrap();
        }
        String::from_utf8(reply).unwrap()
    };
    let url = |length: usize| format!("/?query=SELECT+length({{s:String}})&param_s={}", "x".repeat(length));
    for length in [70_000, 5, 65_494, 65_495, 1_000_000] {
        exchange(&format!("GET {} HTTP/1.1\r\n\r\n", url(length)), &format!("\r\n\r\n{length}\n"));
    }
    // A body that looks like a request is left alone.
    server.query("CREATE TABLE lines (line String) ENGINE = Memory");
    let line = format!("GET {} HTTP/1.1\n", url(70_000));
    let insert = "POST /?query=INSERT+INTO+lines+FORMAT+LineAsString HTTP/1.1\r\nExpect: 100-continue";
    exchange(&format!("{insert}\r\nContent-Length: {}\r\n\r\n", line.len()), "Continue\r\n\r\n");
    assert!(exchange(&line, "\r\n\r\n").starts_with("HTTP/1.1 200"));
    assert_eq!(server.query("SELECT line FROM lines").trim_end(), line.trim_end());
    exchange(&format!("GET {} HTTP/1.1\r\n\r\n", url(80_000)), "\r\n\r\n80000\n");
    assert!(
        exchange(&format!("GET {} HTTP/1.1\r\n\r\n", url(3 << 20)), "\r\n\r\n").starts_with("HTTP/1.1 414")
    );
}

#[test]
fn a_state_under_a_null_tuple_is_whole_in_native() {
    let server = TestServer::start();
    let sql = "SELECT if(number = 0, NULL, CAST(tuple(arrayReduce('sumState', [number])), \
               'Nullable(Tuple(AggregateFunction(sum, UInt64)))')) FROM numbers(2) FORMAT Native";
    let states = [0u64, 1].map(u64::to_le_bytes).concat();
    assert!(server.client().post(sql).body.ends_with(&[&[1, 0], &states[..]].concat()));
}

#[test]
fn rare_statements_of_drivers_work_or_are_refused() {
    let server = TestServer::start();
    server.query("CREATE TABLE copy AS system.tables ENGINE = Memory");
    server.query("INSERT INTO copy SELECT * FROM system.tables");
    server.query("CREATE ROW POLICY p ON copy USING 1 TO ALL");
    for (scope, names) in [("copy", "p"), ("default.*", "p ON default.copy"), ("system.copy", "")] {
        assert_eq!(server.query(&format!("SHOW ROW POLICIES ON {scope}")).trim_end(), names);
    }
    server.query("CREATE TABLE t (s String, INDEX i s TYPE text(tokenizer = splitByNonAlpha, postprocessor = lower(s))) ORDER BY ()");
    server.query("INSERT INTO t VALUES ('FOO')");
    assert_eq!(server.client().error("SELECT s FROM t WHERE hasToken(s, 'foo')").0, 48);
}

#[test]
fn a_large_reply_is_whole_whether_it_is_held_back_or_not() {
    let server = TestServer::start();
    for waits in [0, 1] {
        let reply = server
            .client()
            .with("wait_end_of_query", waits)
            .post("SELECT number FROM numbers(5000000) FORMAT Native");
        assert_eq!(
            (reply.body.len() / 1_000_000, reply.body.last_chunk()),
            (40, Some(&4_999_999u64.to_le_bytes()))
        );
    }
}

#[test]
fn an_insert_whose_body_is_cut_short_stores_nothing() {
    let server = TestServer::start();
    server.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    for rows in [2, 200_000] {
        let request = format!(
            "POST /?query=INSERT+INTO+t+FORMAT+TSV HTTP/1.1\r\nContent-Length: 999999\r\n\r\n{}",
            "1\n".repeat(rows)
        );
        let mut socket = send(&server, &request);
        socket.shutdown(std::net::Shutdown::Write).unwrap();
        drop(socket.read_to_end(&mut Vec::new()));
        eventually("the insert ends", || server.metric(Metric::Query) == 0);
    }
    assert_eq!(server.query("SELECT count() FROM t"), "0");
}

#[test]
fn a_form_brings_the_query_its_parameters_and_tables() {
    let server = TestServer::start();
    let part = |disposition: &str, content: &str| {
        format!("--X\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{content}\r\n")
    };
    let form = [
        part("name=\"query\"", "SELECT sum(_1) * {k:UInt8} FROM e"),
        part("name=\"param_k\"", "10"),
        part("name=\"e\"; filename=\"e.tsv\"", "1\n2\n"),
    ];
    let client = server
        .client()
        .with("e_types", "UInt8")
        .with_header("Content-Type", "multipart/form-data; boundary=X");
    assert_eq!(client.query(&(form.concat() + "--X--\r\n")), "30");
    assert_eq!(client.error(&form.concat()).0, 408);
}

#[test]
fn a_page_of_another_origin_runs_nothing() {
    let server = TestServer::start();
    let (client, own) = (server.client(), format!("http://{}", server.http_address()));
    assert_eq!(client.with_header("Origin", &own).query("SELECT 1"), "1");
    assert_eq!(client.with_header("Sec-Fetch-Site", "none").query("SELECT 1"), "1");
    for (name, value) in
        [("Origin", "http://other.test"), ("Origin", "null"), ("Sec-Fetch-Site", "cross-site")]
    {
        assert_eq!(client.with_header(name, value).error("SELECT 1").0, 497);
    }
    let by_name = client.with_header("Host", "other.test").with_header("Origin", "http://other.test");
    assert_eq!(by_name.error("SELECT 1").0, 497);
    assert_eq!(by_name.as_user("alice", "wonder").query("SELECT 1"), "1");
}

#[test]
fn a_form_is_read_however_a_client_spells_it() {
    let server = TestServer::start();
    let client = server
        .client()
        .with("e_types", "UInt8")
        .with_header("Content-Type", "Multipart/Form-Data; Boundary=--=_Part/1");
    let form = "A preamble\r\n\
        ----=_Part/1 \r\ncontent-disposition: form-data; NAME=query\r\n\r\nSELECT count() FROM e\r\n\
        ----=_Part/1\r\nContent-Type: text/plain\r\n\
        Content-Disposition: form-data; filename*=UTF-8''e; filename=\"e\"; name=\"e\"\r\n\r\n\r\n\
        ----=_Part/1--";
    assert_eq!(client.query(form), "0");
    for broken in
        ["SELECT 1".into(), form.replace("NAME=", "id="), form.replace("content-disposition", "other")]
    {
        assert_eq!(client.error(&broken).0, 408, "{broken}");
    }
}
