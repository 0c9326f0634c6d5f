//! The packets that a client sends. Each reader takes all the bytes that have arrived, and fails with
//! `CannotReadAllData` if it needs more.

use hothouse_core::quoting::read_quoted;
use hothouse_core::settings::SettingKind;
use hothouse_core::{Result, Settings, Value, bail};
use hothouse_formats::native::Block;
use hothouse_formats::wire::{read_array, read_varint};
use hothouse_sql::{Parameters, SettingChange, parameter_text};

use crate::codes::{COMPLETE_STAGE, IMPORTANT, SENDS_UNPARSED_DATA, client, since};

const MAX_NAME_BYTES: u64 = 64 << 10;
const MAX_TEXT_BYTES: u64 = 1 << 30;
const MAX_ITEMS: usize = 10_000;

pub struct Hello {
    pub client_name: String,
    pub revision: u64,
    pub database: String,
    pub user: String,
    pub password: Vec<u8>,
}

pub enum Packet {
    Query(Query),
    Data {
        table: String,
        block: Block,
    },
    Cancel,
    Ping,
    /// Databases and tables.
    TablesStatus(Vec<[String; 2]>),
}

/// What can be read of a packet without a block decoder.
pub enum Head {
    Whole(Packet),
    /// The name of the table, before the block.
    Data(String),
}

pub struct Query {
    pub id: String,
    pub settings: Vec<SettingChange>,
    pub sends_unparsed_data: bool,
    /// Otherwise the client wants intermediate states, as the first server of a cluster does.
    pub wants_final_result: bool,
    pub is_compressed: bool,
    pub text: Vec<u8>,
    pub parameters: Parameters,
}

pub fn hello(input: &mut &[u8]) -> Result<Hello> {
    match read_array::<1>(input)?[0] {
        client::HELLO => {}
        b'G' | b'P' | b'H' => {
            bail!(ClientHasConnectedToWrongPort, "This is not the HTTP port")
        }
        code => return unexpected(&code.to_string(), "in place of Hello"),
    }
    let client_name = name(input)?;
    skip_numbers(input, 2)?;
    let (revision, database, user) = (read_varint(input)?, name(input)?, name(input)?);
    Ok(Hello { client_name, revision, database, user, password: bytes(input, MAX_NAME_BYTES)?.to_vec() })
}

/// The quota key, which nothing here uses.
pub fn addendum(input: &mut &[u8]) -> Result<()> {
    skip_names(input, 1)
}

pub fn head(input: &mut &[u8], revision: u64) -> Result<Head> {
    Ok(Head::Whole(match read_array::<1>(input)?[0] {
        client::HELLO => return unexpected("Hello", "after the handshake"),
        client::QUERY => Packet::Query(query(input, revision)?),
        client::DATA => return name(input).map(Head::Data),
        client::CANCEL => Packet::Cancel,
        client::PING => Packet::Ping,
        client::TABLES_STATUS => {
            let count = read_varint(input)?;
            check_count(count as usize)?;
            Packet::TablesStatus((0..count).map(|_| Ok([name(input)?, name(input)?])).collect::<Result<_>>()?)
        }
        // A scalar that the first server of a cluster has computed, which is read as an external table.
        client::SCALAR => return name(input).map(|name| Head::Data(format!("scalar {name}"))),
        code => bail!(UnknownPacketFromClient, "Unknown packet {code} from the client"),
    }))
}

fn query(input: &mut &[u8], revision: u64) -> Result<Query> {
    let id = name(input)?;
    skip_client_info(input, revision)?;
    let mut settings = settings(input, revision)?;
    let sends_unparsed_data =
        settings.extract_if(.., |change| change.name == SENDS_UNPARSED_DATA).count() > 0;
    skip_names(input, usize::from(revision >= since::INTERSERVER_SECRET))?;
    let (stage, compression, text) =
        (read_varint(input)?, read_varint(input)?, bytes(input, MAX_TEXT_BYTES)?);
    let parameters = if revision >= since::PARAMETERS { parameters(input)? } else { Parameters::new() };
    Ok(Query {
        id,
        settings,
        sends_unparsed_data,
        wants_final_result: stage == COMPLETE_STAGE,
        is_compressed: compression != 0,
        text: text.to_vec(),
        parameters,
    })
}

fn skip_client_info(input: &mut &[u8], revision: u64) -> Result<()> {
    const TCP: [u8; 1] = [1];
    const HTTP: [u8; 1] = [2];
    let count = |first| usize::from(revision >= first);
    if read_array(input)? == [0] {
        return Ok(());
    }
    // The initial user, query id and address.
    skip_names(input, 3)?;
    if revision >= since::START_TIME {
        read_array::<8>(input)?;
    }
    let interface = read_array(input)?;
    if interface == TCP {
        // The operating system's user, the host and the program, then its version.
        skip_names(input, 3)?;
        skip_numbers(input, 3)?;
    } else if interface == HTTP {
        // The method and the user agent.
        read_array::<1>(input)?;
        skip_names(input, 1 + count(since::FORWARDED_FOR) + count(since::REFERER))?;
    }
    skip_names(input, count(since::QUOTA_KEY))?;
    skip_numbers(
        input,
        count(since::DISTRIBUTED_DEPTH) + if interface == TCP { count(since::VERSION_PATCH) } else { 0 },
    )?;
    if revision >= since::TRACING && read_array(input)? != [0] {
        // The trace and span ids, the state and the flags.
        read_array::<24>(input)?;
        skip_names(input, 1)?;
        read_array::<1>(input)?;
    }
    skip_numbers(input, 3 * count(since::PARALLEL_REPLICAS))
}

fn settings(input: &mut &[u8], revision: u64) -> Result<Vec<SettingChange>> {
    let mut changes = Vec::new();
    for count in 0.. {
        let name = name(input)?;
        if name.is_empty() {
            break;
        }
        check_count(count)?;
        let kind = if name == "profile" { Some(SettingKind::String) } else { Settings::kind_of(&name) };
        if revision < since::SETTINGS_AS_TEXT {
            changes.push(SettingChange { value: Some(binary_setting(input, &name, kind)?), name });
            continue;
        }
        let (flags, value) = (read_varint(input)?, bytes(input, MAX_NAME_BYTES)?);
        if kind.is_some() || flags & IMPORTANT != 0 {
            changes.push(SettingChange { name, value: Some(value.into()) });
        }
    }
    Ok(changes)
}

/// Nothing on the wire gives the type, so an unknown setting cannot even be skipped.
fn binary_setting(input: &mut &[u8], name: &str, kind: Option<SettingKind>) -> Result<Value> {
    Ok(match kind {
        Some(SettingKind::Float | SettingKind::Char | SettingKind::String) => {
            bytes(input, MAX_NAME_BYTES)?.into()
        }
        Some(SettingKind::Int64) => {
            read_varint(input).map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))?.into()
        }
        Some(_) => read_varint(input)?.into(),
        None => bail!(UnknownSetting, "Unknown setting '{name}'"),
    })
}

fn parameters(input: &mut &[u8]) -> Result<Parameters> {
    let mut parameters = Parameters::new();
    for count in 0.. {
        let name = name(input)?;
        if name.is_empty() {
            break;
        }
        check_count(count)?;
        skip_numbers(input, 1)?;
        let value = bytes(input, MAX_TEXT_BYTES)?;
        let unquoted = value.starts_with(b"'").then(|| read_quoted(value)).flatten();
        parameters.insert(name, parameter_text(unquoted.as_ref().map_or(value, |(inner, _)| inner)));
    }
    Ok(parameters)
}

pub fn unexpected<T>(packet: &str, when: &str) -> Result<T> {
    bail!(UnexpectedPacketFromClient, "Unexpected packet {packet} {when}")
}

fn check_count(count: usize) -> Result<()> {
    if count > MAX_ITEMS {
        bail!(TooLargeArraySize, "A list in a packet has more than {MAX_ITEMS} items");
    }
    Ok(())
}

/// Borrows, so that trying again as more of a long text arrives costs nothing.
fn bytes<'a>(input: &mut &'a [u8], longest: u64) -> Result<&'a [u8]> {
    let length = read_varint(input)?;
    if length > longest {
        bail!(
            TooLargeStringSize,
            "A string of {length} bytes in a packet is longer than the limit of {longest}"
        );
    }
    match input.split_off(..length as usize) {
        Some(bytes) => Ok(bytes),
        None => bail!(CannotReadAllData, "The packet ends too early"),
    }
}

fn name(input: &mut &[u8]) -> Result<String> {
    bytes(input, MAX_NAME_BYTES).map(|bytes| String::from_utf8_lossy(bytes).into_owned())
}

fn skip_names(input: &mut &[u8], count: usize) -> Result<()> {
    (0..count).try_for_each(|_| bytes(input, MAX_NAME_BYTES).map(drop))
}

fn skip_numbers(input: &mut &[u8], count: usize) -> Result<()> {
    (0..count).try_for_each(|_| read_varint(input).map(drop))
}
