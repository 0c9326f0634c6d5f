//! Too many, too slow and silent clients, and a query that panics. `scenarios/limits.txt` has greedy queries.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;

use hothouse_core::Metric;
use hothouse_formats::compression::Codec;
use hothouse_storage::{DiskConfig, Faults, intercept};
use hothouse_tests::{TestServer, eventually};
use object_store::memory::InMemory;

fn open(address: SocketAddr, start: &[u8]) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.write_all(start).unwrap();
    socket
}

/// Returns once the server has closed the connection.
fn last_words(mut socket: TcpStream) -> String {
    socket.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
    let mut words = Vec::new();
    if let Err(error) = socket.read_to_end(&mut words) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&words).into_owned()
}

#[test]
fn a_connection_past_the_limit_is_closed_and_a_later_one_is_served() {
    const PING: &[u8] = b"GET /ping HTTP/1.0\r\n\r\n";
    let server = TestServer::setup().config("max_connections: 2").start();
    let held = [(); 2].map(|()| open(server.http_address(), b""));
    eventually("both are accepted", || server.metric(Metric::HTTPConnection) == 2);
    assert_eq!(last_words(open(server.http_address(), PING)), "");
    drop(held);
    eventually("there is room", || last_words(open(server.http_address(), PING)).ends_with("Ok.\n"));
}

#[test]
fn whoever_does_not_log_in_is_disconnected() {
    let server = TestServer::setup()
        .config("{keep_alive_timeout: 1, handshake_timeout_milliseconds: 1000, arrowflight_port: 0}")
        .start();
    let starts: [(_, &[u8]); 3] = [
        (server.http_address(), b"GET / HT"),
        (server.tcp_address(), b"\0\x04te"),
        (server.addresses().flight.unwrap(), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"),
    ];
    let sockets: Vec<_> =
        starts.iter().flat_map(|&(port, start)| [open(port, b""), open(port, start)]).collect();
    let words: Vec<_> = sockets.into_iter().map(last_words).collect();
    assert!(words[3].contains("did not introduce itself"));
}

#[test]
fn a_client_that_stops_sending_or_reading_loses_its_statement() {
    let server = TestServer::start();
    server.query("CREATE TABLE t (n UInt8) ORDER BY n");
    let insert =
        b"POST /?http_receive_timeout=1 HTTP/1.0\r\nContent-Length: 99\r\n\r\nINSERT INTO t VALUES (1)";
    assert!(last_words(open(server.http_address(), insert)).contains("SOCKET_TIMEOUT"));
    assert_eq!(server.query("SELECT count() FROM t"), "0");

    let endless =
        b"GET /?http_send_timeout=1&query_id=unread&query=SELECT+*+FROM+system.numbers HTTP/1.0\r\n\r\n";
    let _unread = open(server.http_address(), endless);
    let outcome =
        "SELECT exception_code FROM system.query_log WHERE query_id = 'unread' AND type != 'QueryStart'";
    eventually("it is cancelled", || server.query(outcome) == "394");
}

#[test]
fn data_that_expands_past_the_memory_limit_is_refused() {
    let server = TestServer::setup().config("max_server_memory_usage: 16Mi").start();
    server.query("CREATE TABLE t (s String) ORDER BY s");
    let (mut encoder, mut bomb) = (Codec::Zstd.encoder(1).unwrap(), Vec::new());
    encoder.write(&vec![b'0'; 64 << 20], &mut bomb).and_then(|()| encoder.finish(&mut bomb)).unwrap();
    let client = server.client().with_header("Content-Encoding", "zstd");
    for format in ["TSV", "CSV", "LineAsString", "RawBLOB"] {
        let reply = client.with("query", format!("INSERT INTO t FORMAT {format}")).post(&bomb);
        assert_eq!(reply.error_code(), Some(241), "{format}");
    }
    assert_eq!(client.with("max_query_size", 0).post(&bomb).error_code(), Some(241));
    assert_eq!(server.query("SELECT count() FROM t"), "0");
}

#[test]
fn a_panic_fails_only_its_statement() {
    let faults = Arc::new(Faults::default());
    let disk = DiskConfig::Custom(intercept(Arc::new(InMemory::new()), faults.clone()));
    let setup = TestServer::setup().shipped_caches();
    let server =
        setup.start_with(|config| drop(config.storage.disks.insert("default".into(), disk))).unwrap();
    server.query("CREATE TABLE t ORDER BY n AS SELECT number AS n FROM numbers(10)");
    server.query("SYSTEM DROP PAGE CACHE");
    faults.plan(|call| {
        assert!(call.path.extension() != Some("parquet"), "a planted fault");
        None
    });
    for sql in ["SELECT sum(n) FROM t", "SELECT * FROM t ORDER BY -n", "INSERT INTO t VALUES (100)"] {
        assert_eq!(server.client().error(sql).0, 49, "{sql}");
    }
    faults.heal();
    server.query("INSERT INTO t VALUES (5)");
    assert_eq!(server.query("SELECT sum(n) FROM t"), "50");
}

#[test]
fn an_array_in_the_condition_of_an_outer_join_needs_room_for_its_copies() {
    let server = TestServer::setup().config("max_server_memory_usage: 64Mi").start();
    let join = |length: u32| {
        let arrays = format!("SELECT 0 AS k, groupArray(number) AS a FROM numbers({length})");
        format!(
            "SELECT sum(length(a)) FROM numbers(9000) AS x LEFT JOIN ({arrays}) AS y ON intDiv(number, 9000) = k AND has(a, number)"
        )
    };
    assert_eq!(server.query(&join(10)), "100");
    assert_eq!(server.client().error(&join(10_000)).0, 241);
}
