//! The packets that a client sends and receives.

use std::io::BufReader;

use arrow::array::RecordBatch;
use hothouse_core::quoting::quote_string;
use hothouse_core::{Error, ErrorCode, Header, ProgressValues, Result, TimeZone, bail, column};
use hothouse_formats::native::{Block, read_block, write_block, write_empty};
use hothouse_formats::wire::{read_array, read_string, read_varint, write_string, write_varint};
use hothouse_packets::codes::{COMPLETE_STAGE, IMPORTANT, SENDS_UNPARSED_DATA, client, server, since};
use hothouse_sql::Parameters;

use crate::socket::Socket;

const CLIENT_NAME: &str = "Hothouse client";
const MAX_TEXT_BYTES: u64 = 16 << 20;

pub struct Connection {
    input: BufReader<Socket>,
    revision: u64,
    pub time_zone: TimeZone,
    pub display_name: String,
}

pub struct Login<'a> {
    pub database: &'a str,
    pub user: &'a str,
    pub password: &'a str,
    /// Whether the server is to report events. It then answers each block of an INSERT, and the answers must be read.
    pub wants_events: bool,
}

#[derive(Default)]
pub struct Query<'a> {
    pub id: &'a str,
    pub text: &'a [u8],
    pub settings: &'a [(String, String)],
    pub parameters: Option<&'a Parameters>,
    /// Whether [`Connection::send_data`] follows.
    pub sends_data: bool,
}

pub enum Packet {
    Rows(Block),
    Totals(Block),
    Extremes(Block),
    Log(Block),
    Events(Block),
    /// What is new since the last one.
    Progress(ProgressValues),
    RowsBeforeLimit(Option<u64>),
    /// The definitions of an INSERT's columns, which are of no use here.
    Columns,
    Pong,
    End(Result<()>),
}

impl Connection {
    pub fn open(socket: Socket, login: &Login) -> Result<Self> {
        // Later revisions bring nothing that is used here.
        let revision = if login.wants_events { since::ELAPSED_TIME } else { since::PROFILE_EVENTS - 1 };
        let mut hello = vec![client::HELLO];
        write_string(CLIENT_NAME, &mut hello);
        [0, 1, revision].into_iter().for_each(|number| write_varint(number, &mut hello));
        [login.database, login.user, login.password]
            .into_iter()
            .for_each(|text| write_string(text, &mut hello));
        let input = BufReader::with_capacity(1 << 16, socket);
        let mut connection = Self { input, revision, time_zone: TimeZone::UTC, display_name: String::new() };
        connection.socket().send(&hello)?;
        connection.read_hello()?;
        if connection.revision >= since::ADDENDUM {
            // An empty quota key.
            connection.socket().send(&[0])?;
        }
        connection.socket().patience = None;
        Ok(connection)
    }

    fn read_hello(&mut self) -> Result<()> {
        match read_array(&mut self.input)? {
            [server::HELLO] => self.text()?,
            [server::EXCEPTION] => return Err(self.exception()?),
            _ => bail!(NetworkError, "This port does not speak the native protocol, or it needs TLS"),
        };
        let [_major, _minor, revision] = self.numbers()?;
        self.revision = self.revision.min(revision);
        if revision < since::VERSION_PATCH {
            return Err(Error::unsupported(format_args!(
                "A server with revision {revision} of the protocol"
            )));
        }
        (self.time_zone, self.display_name) = (self.text()?.parse()?, self.text()?);
        self.numbers().map(|[_patch]| ())
    }

    pub fn socket(&mut self) -> &mut Socket {
        self.input.get_mut()
    }

    pub fn is_alive(&mut self) -> bool {
        self.socket().send(&[client::PING]).is_ok() && matches!(self.receive(), Ok(Packet::Pong))
    }

    pub fn send_query(&mut self, query: &Query) -> Result<()> {
        const CUSTOM: u64 = 2;
        let entry = |name: &str, flags, value: &str, out: &mut Vec<u8>| {
            write_string(name, out);
            write_varint(flags, out);
            write_string(value, out);
        };
        let mut out = vec![client::QUERY];
        write_string(query.id, &mut out);
        self.write_client_info(&mut out);
        let takes_text = self.revision >= since::SETTINGS_AS_TEXT;
        if !takes_text && (query.sends_data || !query.settings.is_empty()) {
            return Err(Error::unsupported("Sending settings or a file to a server this old"));
        }
        query.settings.iter().for_each(|(name, value)| entry(name, IMPORTANT, value, &mut out));
        if query.sends_data {
            entry(SENDS_UNPARSED_DATA, IMPORTANT, "1", &mut out);
        }
        // The end of the settings, and no secret between servers.
        out.extend(std::iter::repeat_n(0, 1 + usize::from(self.revision >= since::INTERSERVER_SECRET)));
        // No compression.
        out.extend([COMPLETE_STAGE as u8, 0]);
        write_string(query.text, &mut out);
        if self.revision >= since::PARAMETERS {
            for (name, value) in query.parameters.into_iter().flatten() {
                entry(name, CUSTOM, &quote_string(value), &mut out);
            }
            out.push(0);
        }
        self.socket().has_cancelled = false;
        self.socket().send(&out)?;
        // No external tables.
        self.send_data(&[])
    }

    fn write_client_info(&self, out: &mut Vec<u8>) {
        const INITIAL_QUERY: u8 = 1;
        const TCP: u8 = 1;
        let zeros =
            |first: u64, count: usize| std::iter::repeat_n(0, if self.revision >= first { count } else { 0 });
        // No initial user or query id.
        out.extend([INITIAL_QUERY, 0, 0]);
        write_string("0.0.0.0:0", out);
        // No user of the operating system, and no host.
        out.extend(zeros(since::START_TIME, 8).chain([TCP, 0, 0]));
        write_string(CLIENT_NAME, out);
        [0, 1, self.revision].into_iter().for_each(|number| write_varint(number, out));
        for first in [since::QUOTA_KEY, since::DISTRIBUTED_DEPTH, since::VERSION_PATCH, since::TRACING] {
            out.extend(zeros(first, 1));
        }
        out.extend(zeros(since::PARALLEL_REPLICAS, 3));
    }

    /// An empty piece ends the data, of either kind.
    pub fn send_data(&mut self, piece: &[u8]) -> Result<()> {
        if piece.is_empty() {
            let mut out = vec![client::DATA, 0];
            write_empty(self.revision, &mut out);
            return self.socket().send(&out);
        }
        let header: Header = "data String".parse()?;
        self.send_rows(&header, &column::batch_from_rows(&header, &[vec![piece.into()]])?)
    }

    pub fn send_rows(&mut self, header: &Header, batch: &RecordBatch) -> Result<()> {
        let mut out = vec![client::DATA, 0];
        write_block(header, batch, self.revision, &mut out)?;
        self.socket().send(&out)
    }

    /// After an `Err`, the connection is of no more use.
    pub fn receive(&mut self) -> Result<Packet> {
        Ok(match read_array::<1>(&mut self.input)?[0] {
            server::DATA => Packet::Rows(self.block()?),
            server::TOTALS => Packet::Totals(self.block()?),
            server::EXTREMES => Packet::Extremes(self.block()?),
            server::LOG => Packet::Log(self.block()?),
            server::PROFILE_EVENTS => Packet::Events(self.block()?),
            server::PROGRESS => {
                let [read_rows, read_bytes, total_rows_to_read] = self.numbers()?;
                let [written_rows, written_bytes] =
                    if self.revision >= since::WRITTEN_ROWS { self.numbers()? } else { [0; 2] };
                if self.revision >= since::ELAPSED_TIME {
                    self.numbers::<1>()?;
                }
                Packet::Progress(ProgressValues {
                    read_rows,
                    read_bytes,
                    total_rows_to_read,
                    written_rows,
                    written_bytes,
                })
            }
            server::PROFILE_INFO => {
                let [_rows, _blocks, _bytes, has_limit, rows_before_limit, _] = self.numbers()?;
                Packet::RowsBeforeLimit((has_limit != 0).then_some(rows_before_limit))
            }
            server::TABLE_COLUMNS => {
                let [_table, _columns] = [self.text()?, self.text()?];
                Packet::Columns
            }
            server::PONG => Packet::Pong,
            server::END_OF_STREAM => Packet::End(Ok(())),
            server::EXCEPTION => Packet::End(Err(self.exception()?)),
            code => bail!(NetworkError, "The server sent the unknown packet {code}"),
        })
    }

    fn exception(&mut self) -> Result<Error> {
        let code = ErrorCode::from_number(i32::from_le_bytes(read_array(&mut self.input)?));
        let [_name, message, _stack_trace] = [self.text()?, self.text()?, self.text()?];
        self.numbers().map(|[_has_cause]| ())?;
        Ok(Error::new(code.unwrap_or(ErrorCode::StdException), message.trim_start_matches("DB::Exception: ")))
    }

    fn block(&mut self) -> Result<Block> {
        let _table = self.text()?;
        read_block(&mut self.input, self.revision)
    }

    fn text(&mut self) -> Result<String> {
        Ok(String::from_utf8_lossy(&read_string(&mut self.input, MAX_TEXT_BYTES)?).into_owned())
    }

    fn numbers<const N: usize>(&mut self) -> Result<[u64; N]> {
        let mut numbers = [0; N];
        for number in &mut numbers {
            *number = read_varint(&mut self.input)?;
        }
        Ok(numbers)
    }
}
