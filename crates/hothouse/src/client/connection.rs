//! The client's end of the native protocol, at the server's own revision.

use std::io::BufReader;

use hothouse_core::quoting::quote_string;
use hothouse_core::{Error, ErrorCode, Header, ProgressValues, Result, TimeZone, bail, column};
use hothouse_formats::native::{Block, read_block, write_block, write_empty};
use hothouse_formats::wire::{read_array, read_string, read_varint, write_string, write_varint};
use hothouse_packets::codes::{COMPLETE_STAGE, IMPORTANT, SENDS_UNPARSED_DATA, client, server};
use hothouse_sql::Parameters;

use super::Arguments;
use super::socket::Socket;

/// Later revisions bring nothing that this client uses.
const REVISION: u64 = hothouse_packets::codes::since::ELAPSED_TIME;
const MAX_TEXT_BYTES: u64 = 16 << 20;

pub struct Connection {
    input: BufReader<Socket>,
    pub time_zone: TimeZone,
    pub display_name: String,
}

pub struct Query<'a> {
    pub id: &'a str,
    pub text: &'a [u8],
    pub settings: &'a [(String, String)],
    pub parameters: &'a Parameters,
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
    Pong,
    End(Result<()>),
}

impl Connection {
    pub fn open(arguments: &Arguments, database: &str) -> Result<Self> {
        let given = |flag: &Option<String>, variable| {
            flag.clone().or_else(|| std::env::var(variable).ok()).unwrap_or_default()
        };
        let mut hello = vec![client::HELLO];
        write_string("Hothouse client", &mut hello);
        [0, 1, REVISION].into_iter().for_each(|number| write_varint(number, &mut hello));
        for text in [
            database,
            &given(&arguments.user, "CLICKHOUSE_USER"),
            &given(&arguments.password, "CLICKHOUSE_PASSWORD"),
        ] {
            write_string(text, &mut hello);
        }
        let input = BufReader::with_capacity(1 << 16, Socket::connect(arguments)?);
        let mut connection = Self { input, time_zone: TimeZone::UTC, display_name: String::new() };
        connection.socket().send(&hello)?;
        connection.read_hello()?;
        // An empty quota key.
        connection.socket().send(&[0])?;
        connection.socket().deadline = None;
        Ok(connection)
    }

    fn read_hello(&mut self) -> Result<()> {
        match read_array(&mut self.input)? {
            [server::HELLO] => self.text()?,
            [server::EXCEPTION] => return Err(self.exception()?),
            _ => bail!(NetworkError, "This port does not speak the native protocol, or it needs --secure"),
        };
        let [_major, _minor, revision] = self.numbers()?;
        if revision < REVISION {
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
        // No client info.
        out.push(0);
        query.settings.iter().for_each(|(name, value)| entry(name, IMPORTANT, value, &mut out));
        if query.sends_data {
            entry(SENDS_UNPARSED_DATA, IMPORTANT, "1", &mut out);
        }
        // The end of the settings, no secret between servers, the stage, and no compression.
        out.extend([0, 0, COMPLETE_STAGE as u8, 0]);
        write_string(query.text, &mut out);
        query.parameters.iter().for_each(|(name, value)| entry(name, CUSTOM, &quote_string(value), &mut out));
        out.push(0);
        self.socket().has_cancelled = false;
        self.socket().send(&out)?;
        // No external tables.
        self.send_data(&[])
    }

    /// An empty piece ends the data.
    pub fn send_data(&mut self, piece: &[u8]) -> Result<()> {
        let mut out = vec![client::DATA, 0];
        if piece.is_empty() {
            write_empty(REVISION, &mut out);
        } else {
            let header: Header = "data String".parse()?;
            write_block(
                &header,
                &column::batch_from_rows(&header, &[vec![piece.into()]])?,
                REVISION,
                &mut out,
            )?;
        }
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
                let [read_rows, read_bytes, total_rows_to_read, written_rows, written_bytes, _elapsed] =
                    self.numbers()?;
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
        read_block(&mut self.input, REVISION)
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
