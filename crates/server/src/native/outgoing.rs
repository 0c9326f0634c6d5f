//! The packets that the server sends.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use hothouse_context::VERSION;
use hothouse_core::quoting::{quote, quote_string};
use hothouse_core::settings::LogsLevel;
use hothouse_core::{Error, Header, ProgressValues, Result, TimeZone, Value, column};
use hothouse_formats::native::write_block;
use hothouse_formats::wire::{write_string, write_varint};
use hothouse_planner::TableColumn;

use super::codes::server::{
    EXCEPTION, HELLO, LOG, PROFILE_EVENTS, PROFILE_INFO, PROGRESS, TABLE_COLUMNS, TABLES_STATUS,
};
use super::{REVISION, since};
use crate::process::Process;

pub fn hello(revision: u64, zone: TimeZone, display_name: &str) -> Vec<u8> {
    let version = |part| VERSION.split('.').nth(part).and_then(|number| number.parse().ok()).unwrap_or(0);
    let mut out = vec![HELLO];
    write_string("ClickHouse", &mut out);
    numbers(&[version(0), version(1), REVISION], &mut out);
    if revision >= since::TIME_ZONE {
        write_string(zone.name(), &mut out);
    }
    if revision >= since::DISPLAY_NAME {
        write_string(display_name, &mut out);
    }
    if revision >= since::VERSION_PATCH {
        write_varint(version(2), &mut out);
    }
    if revision >= since::PASSWORD_RULES {
        write_varint(0, &mut out);
    }
    // Only servers that share a secret use it.
    if revision >= since::NONCE {
        out.extend([0; 8]);
    }
    out
}

pub fn exception(error: &Error, out: &mut Vec<u8>) {
    out.push(EXCEPTION);
    out.extend(error.code().number().to_le_bytes());
    for text in ["DB::Exception", &format!("DB::Exception: {}", error.message()), ""] {
        write_string(text, out);
    }
    out.push(0);
}

/// Says of each table that it is not replicated. Whether it exists comes out when it is queried.
pub fn tables_status(tables: &[[String; 2]]) -> Vec<u8> {
    let mut out = vec![TABLES_STATUS];
    write_varint(tables.len() as u64, &mut out);
    for names in tables {
        names.iter().for_each(|name| write_string(name, &mut out));
        out.push(0);
    }
    out
}

/// What a client has been told of a statement's progress, since each packet gives only what is new.
#[derive(Default)]
pub struct Reported {
    values: ProgressValues,
    elapsed: Duration,
}

impl Reported {
    pub fn progress(&mut self, process: &Process, revision: u64, out: &mut Vec<u8>) {
        let earlier =
            std::mem::replace(self, Self { values: process.progress.values(), elapsed: process.elapsed() });
        let new = self.values.since(earlier.values);
        out.push(PROGRESS);
        numbers(&[new.read_rows, new.read_bytes, new.total_rows_to_read], out);
        if revision >= since::TOTAL_BYTES {
            write_varint(0, out);
        }
        if revision >= since::WRITTEN_ROWS {
            numbers(&[new.written_rows, new.written_bytes], out);
        }
        if revision >= since::ELAPSED_TIME {
            write_varint(self.elapsed.saturating_sub(earlier.elapsed).as_nanos() as u64, out);
        }
    }
}

pub fn profile_info(process: &Process, blocks: u64, rows_before_limit: Option<u64>, out: &mut Vec<u8>) {
    let (rows, bytes) = process.result();
    out.push(PROFILE_INFO);
    numbers(
        &[rows, blocks, bytes, rows_before_limit.is_some().into(), rows_before_limit.unwrap_or(0), 1],
        out,
    );
}

/// With `counts` empty, this is the receipt that a client awaits for each block of an INSERT.
pub fn profile_events(
    process: &Process,
    counts: &[(&str, u64)],
    host: &str,
    revision: u64,
    out: &mut Vec<u8>,
) -> Result<()> {
    static HEADER: LazyLock<Result<Header>> = LazyLock::new(|| {
        "host_name String, current_time DateTime, thread_id UInt64, type Enum8('increment' = 1, 'gauge' = 2), name String, value Int64"
            .parse()
    });
    let now = time(process).as_secs();
    let row = |&(name, count): &(&str, u64)| {
        vec![host.into(), now.into(), Value::UInt(0), Value::Int(1), name.into(), (count as i64).into()]
    };
    plain_block(PROFILE_EVENTS, &HEADER.clone()?, &counts.iter().map(row).collect::<Vec<_>>(), revision, out)
}

/// A message about a statement, if its client asked for those of that level.
pub fn log(
    process: &Process,
    level: LogsLevel,
    text: impl FnOnce() -> String,
    host: &str,
    revision: u64,
    out: &mut Vec<u8>,
) -> Result<()> {
    if revision < since::LOGS || priority(level) > priority(process.settings.send_logs_level) {
        return Ok(());
    }
    let thread = if revision < since::SETTINGS_AS_TEXT { "thread_number UInt32" } else { "thread_id UInt64" };
    let header = format!(
        "event_time DateTime, event_time_microseconds UInt32, host_name String, query_id String, {thread}, \
         priority Int8, source String, text String"
    );
    let now = time(process);
    let row = vec![
        now.as_secs().into(),
        now.subsec_micros().into(),
        host.into(),
        process.query_id.as_str().into(),
        Value::UInt(1),
        priority(level).into(),
        "executeQuery".into(),
        text().into(),
    ];
    plain_block(LOG, &header.parse()?, &[row], revision, out)
}

fn priority(level: LogsLevel) -> i8 {
    match level {
        LogsLevel::None => 0,
        LogsLevel::Fatal => 1,
        LogsLevel::Error => 3,
        LogsLevel::Warning => 4,
        LogsLevel::Information => 6,
        LogsLevel::Debug => 7,
        LogsLevel::Trace | LogsLevel::Test => 8,
    }
}

fn time(process: &Process) -> Duration {
    process.started_at.duration_since(UNIX_EPOCH).unwrap_or_default() + process.elapsed()
}

/// These blocks are never compressed.
fn plain_block(
    packet: u8,
    header: &Header,
    rows: &[Vec<Value>],
    revision: u64,
    out: &mut Vec<u8>,
) -> Result<()> {
    let batch = column::batch_from_rows(header, rows)?;
    out.extend([packet, 0]);
    write_block(header, &batch, revision, out)
}

fn numbers(values: &[u64], out: &mut Vec<u8>) {
    values.iter().for_each(|value| write_varint(*value, out));
}

/// In the text form of ClickHouse's `ColumnsDescription`.
pub fn table_columns(columns: &[TableColumn], out: &mut Vec<u8>) {
    let escaped = |text: String| {
        let quoted = quote_string(text);
        quoted[1..quoted.len() - 1].to_owned()
    };
    let mut text = format!("columns format version: 1\n{} columns:\n", columns.len());
    for TableColumn { name, data_type, default, .. } in columns {
        let default = default
            .as_ref()
            .map(|own| format!("\t{}\t{}", own.kind.keyword(), escaped(own.expr.to_string())));
        let name = quote(name.as_bytes(), '`');
        text.extend([
            name,
            " ".into(),
            escaped(data_type.to_string()),
            default.unwrap_or_default(),
            "\n".into(),
        ]);
    }
    out.extend([TABLE_COLUMNS, 0]);
    write_string(text, out);
}
