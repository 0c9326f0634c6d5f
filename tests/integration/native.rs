//! The native protocol, where real clients do not go: `tests/clients` has those.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use hothouse_core::{Metric, Value, column};
use hothouse_formats::native::{read_block, write_empty};
use hothouse_formats::wire::{read_array, read_string, read_varint, write_string, write_varint};
use hothouse_tests::{TestServer, eventually};

/// The last one with binary settings, and without profile events.
const REVISION: u64 = 54_412;

struct Connection(BufReader<TcpStream>);

impl Connection {
    fn raw(server: &TestServer, bytes: &[u8]) -> Self {
        let mut connection = Self(BufReader::new(TcpStream::connect(server.tcp_address()).unwrap()));
        connection.send(bytes);
        connection
    }

    fn open(server: &TestServer, user: &str, password: &str) -> Result<Self, i32> {
        let mut hello = vec![0];
        write_string("test", &mut hello);
        [1, 0, REVISION].iter().for_each(|number| write_varint(*number, &mut hello));
        ["", user, password].iter().for_each(|text| write_string(text, &mut hello));
        let mut connection = Self::raw(server, &hello);
        if connection.numbers(1) != 0 {
            return Err(connection.exception());
        }
        connection.skip_texts(1);
        assert_eq!(connection.numbers(3), 54_468);
        connection.skip_texts(2);
        connection.numbers(1);
        Ok(connection)
    }

    fn send(&mut self, bytes: &[u8]) {
        self.0.get_mut().write_all(bytes).unwrap();
    }

    fn start(&mut self, sql: &str) {
        // No id, client info or settings; to completion; not compressed.
        let mut packet = vec![1, 0, 0, 0, 2, 0];
        write_string(sql, &mut packet);
        packet.extend([2, 0]);
        write_empty(REVISION, &mut packet);
        self.send(&packet);
    }

    /// The values of the first column, or the error's code.
    fn finish(&mut self) -> Result<Vec<Value>, i32> {
        let mut values = Vec::new();
        loop {
            match self.numbers(1) {
                1 => {
                    self.skip_texts(1);
                    let block = read_block(&mut self.0, REVISION).unwrap();
                    let value =
                        |row| column::value_at(&block.header[0].data_type, block.batch.column(0), row);
                    values.extend((0..block.batch.num_rows()).map(value));
                }
                2 => return Err(self.exception()),
                3 => _ = self.numbers(3),
                5 => return Ok(values),
                6 => _ = self.numbers(6),
                other => panic!("packet {other}"),
            }
        }
    }

    fn query(&mut self, sql: &str) -> Result<Vec<Value>, i32> {
        self.start(sql);
        self.finish()
    }

    fn exception(&mut self) -> i32 {
        let code = i32::from_le_bytes(read_array(&mut self.0).unwrap());
        self.skip_texts(3);
        self.numbers(1);
        code
    }

    /// The last of them.
    fn numbers(&mut self, count: usize) -> u64 {
        (0..count).fold(0, |_, _| read_varint(&mut self.0).unwrap())
    }

    fn skip_texts(&mut self, count: usize) {
        (0..count).for_each(|_| drop(read_string(&mut self.0, u64::MAX).unwrap()));
    }
}

#[test]
fn the_connection_stays_usable_after_errors() {
    let server = TestServer::start();
    assert_eq!(Connection::open(&server, "alice", "wrong").err(), Some(516));
    let mut connection = Connection::open(&server, "alice", "wonder").unwrap();
    let cases = [
        ("SELEC 1", 62),
        ("SELECT 1 SETTINGS nothing = 1", 115),
        ("SELECT * FROM file('missing.parquet')", 107),
        ("INSERT INTO nowhere VALUES", 60),
        ("SELECT throwIf(number = 3) FROM numbers(5) SETTINGS max_block_size = 1", 395),
    ];
    for (sql, code) in cases {
        assert_eq!(connection.query(sql), Err(code), "{sql}");
        assert_eq!(connection.query("SELECT 7"), Ok(vec![Value::UInt(7)]));
    }
}

#[test]
fn rows_may_come_inside_the_statement() {
    let server = TestServer::start();
    let mut connection = Connection::open(&server, "", "").unwrap();
    connection.query("CREATE TABLE t (n UInt8) ENGINE = Memory").unwrap();
    connection.query("INSERT INTO t VALUES (1), (2 + 3)").unwrap();
    assert_eq!(connection.query("SELECT sum(n) FROM t"), Ok(vec![Value::UInt(6)]));
}

#[test]
fn a_client_that_cancels_or_goes_away_stops_its_query() {
    let server = TestServer::start();
    let mut connection = Connection::open(&server, "", "").unwrap();
    connection.start("SELECT count() FROM system.numbers");
    connection.send(&[3]);
    assert_eq!(connection.finish(), Ok(vec![]));
    connection.send(&[3, 4]);
    assert_eq!(connection.numbers(1), 4, "a late Cancel does no harm");

    connection.start("SELECT number FROM system.numbers");
    eventually("the query runs", || server.metric(Metric::Query) == 1);
    drop(connection);
    eventually("it stops", || server.metric(Metric::Query) == 0 && server.metric(Metric::TCPConnection) == 0);
}

#[test]
fn a_client_that_is_idle_or_stops_reading_is_disconnected() {
    let server = TestServer::start();
    let [mut idle, mut deaf] = [(); 2].map(|()| Connection::open(&server, "", "").unwrap());
    idle.query("SET idle_connection_timeout = 1").unwrap();
    deaf.start("SELECT * FROM system.numbers SETTINGS send_timeout = 1");
    assert_eq!(idle.finish(), Err(209));
    drop(idle);
    eventually("both are gone", || server.metric(Metric::TCPConnection) + server.metric(Metric::Query) == 0);
}

#[test]
fn what_is_not_the_protocol_gets_an_answer_and_ends_the_connection() {
    let server = TestServer::start();
    let http = Connection::raw(&server, b"GET / HTTP/1.1\r\n\r\n");
    let advice = std::io::read_to_string(http.0).unwrap();
    assert!(advice.starts_with("HTTP/1.0 400") && advice.contains("is for clickhouse-client program"));
    let mut huge_name = vec![0];
    write_varint(u64::MAX, &mut huge_name);
    assert_eq!(Connection::raw(&server, &huge_name).finish(), Err(131));
    let mut connection = Connection::open(&server, "", "").unwrap();
    connection.send(&[99]);
    assert_eq!(connection.finish(), Err(99));
}
