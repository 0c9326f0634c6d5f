//! Statements that are running, that have run, and whose results are cached. Without SELECT on one of
//! these tables, a user sees only their own rows in it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hothouse_access::Privilege;
use hothouse_core::quoting::quote_identifier;
use hothouse_core::{ProgressValues, TimeZone, Value};
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, map, microseconds, row, seconds};
use crate::client::Interface;
use crate::process::{CacheStatus, Process};
use crate::query_log::Record;
use crate::reader::Reader;

/// The columns that [`about`] fills, after `$own`.
macro_rules! with_process_columns {
    ($own:literal) => {
        concat!(
            $own,
            ", query_id String, initial_query_id String, is_initial_query UInt8, user LowCardinality(String), \
             initial_user LowCardinality(String), address IPv6, port UInt16, interface UInt8, client_name String, \
             http_user_agent String, current_database LowCardinality(String), query String, \
             query_kind LowCardinality(String), log_comment String, \
             Settings Map(LowCardinality(String), LowCardinality(String)), \
             read_rows UInt64, read_bytes UInt64, written_rows UInt64, written_bytes UInt64, memory_usage UInt64, \
             ProfileEvents Map(LowCardinality(String), UInt64)"
        )
    };
}

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "processes",
        columns: with_process_columns!(
            "elapsed Float64, is_cancelled UInt8, total_rows_approx UInt64, peak_memory_usage UInt64"
        ),
        rows: processes,
    },
    SystemTable {
        name: "query_log",
        columns: with_process_columns!(
            "type Enum8('QueryStart' = 1, 'QueryFinish' = 2, 'ExceptionBeforeStart' = 3, 'ExceptionWhileProcessing' = 4), \
             event_date Date, event_time DateTime, event_time_microseconds DateTime64(6), query_start_time DateTime, \
             query_start_time_microseconds DateTime64(6), query_duration_ms UInt64, result_rows UInt64, result_bytes UInt64, \
             exception_code Int32, exception String, databases Array(LowCardinality(String)), \
             tables Array(LowCardinality(String)), columns Array(LowCardinality(String)), \
             used_table_functions Array(LowCardinality(String)), \
             query_cache_usage Enum8('Unknown' = 0, 'None' = 1, 'Write' = 2, 'Read' = 3), \
             query_cache_status LowCardinality(String), query_cache_reason String, query_cache_original_query_id String, \
             query_cache_original_started_on Nullable(DateTime64(6)), \
             partial_aggregate_cache_status LowCardinality(String), partial_aggregate_cache_spared_rows UInt64, \
             partial_aggregate_cache_reason String"
        ),
        rows: query_log,
    },
    SystemTable {
        name: "query_cache",
        columns: "query String, query_id String, is_subquery UInt8, result_size UInt64, tag LowCardinality(String), stale UInt8, \
                  shared UInt8, compressed UInt8, expires_at DateTime, key_hash UInt64",
        rows: query_cache,
    },
];

/// Says by a user's id whether the reader sees that user's rows of a table.
fn visibility(reader: &Reader, table: &str) -> impl Fn(u128) -> bool {
    let (sees_all, own) =
        (reader.principal.has(Privilege::Select, &["system", table]), reader.principal.id.as_u128());
    move |user| sees_all || user == own
}

fn processes(reader: &Reader, _: &QueryContext) -> Rows {
    let is_visible = visibility(reader, "processes");
    let row = |process: &Process| {
        let total_rows = process.progress.values().total_rows_to_read;
        let (used, peak) =
            process.memory.upgrade().map_or((0, 0), |memory| (memory.allocated(), memory.peak()));
        let own = row![process.elapsed().as_secs_f64(), process.stop_cause().is_some(), total_rows, peak];
        [own, about(process, Some(used))].concat()
    };
    reader
        .shared
        .processes
        .running()
        .iter()
        .filter(|each| is_visible(each.user_id.as_u128()))
        .map(|each| row(each))
        .collect()
}

/// `memory` is `None` for the moment at which the statement started, when it had done no work.
fn about(process: &Process, memory: Option<u64>) -> Vec<Value> {
    let Process { query_id, user, client, database, text, kind, settings, .. } = process;
    let address = match client.address.ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let name_on = |interface| if client.interface == interface { client.name.as_str() } else { "" };
    let progress = memory.map_or_else(ProgressValues::default, |_| process.progress.values());
    let events =
        process.events.occurred().filter(|_| memory.is_some()).map(|(event, count)| (event.name(), count));
    row![
        &**query_id,
        &**query_id,
        true,
        &**user,
        &**user,
        &address.octets()[..],
        client.address.port(),
        client.interface as u8,
        name_on(Interface::Tcp),
        name_on(Interface::Http),
        &**database,
        &**text,
        *kind,
        &*settings.log_comment,
        map(settings.given().map(|setting| (setting.name, setting.text(settings)))),
        progress.read_rows,
        progress.read_bytes,
        progress.written_rows,
        progress.written_bytes,
        memory.unwrap_or(0),
        map(events),
    ]
}

fn query_log(reader: &Reader, context: &QueryContext) -> Rows {
    let (is_visible, zone) = (visibility(reader, "query_log"), context.engine.time_zone);
    let mut rows = Rows::new();
    for record in
        reader.shared.query_log.records().iter().filter(|record| is_visible(record.process.user_id.as_u128()))
    {
        rows.extend(record.has_started.then(|| log_row(record, false, zone)));
        rows.push(log_row(record, true, zone));
    }
    rows
}

fn log_row(record: &Record, is_end: bool, zone: TimeZone) -> Vec<Value> {
    let process = &record.process;
    let error = record.error.as_ref().filter(|_| is_end);
    let kind = match (is_end, error, record.has_started) {
        (false, ..) => 1,
        (true, None, _) => 2,
        (true, Some(_), false) => 3,
        (true, Some(_), true) => 4,
    };
    let (duration, (result_rows, result_bytes)) =
        if is_end { (record.duration, process.result()) } else { Default::default() };
    let (start, time) = (process.started_at, process.started_at + duration);
    let day = (seconds(time) as i64 + zone.offset_at(seconds(time) as i64)).max(0) / 86_400;
    let own = row![
        kind,
        day,
        seconds(time),
        microseconds(time),
        seconds(start),
        microseconds(start),
        duration.as_millis() as u64,
        result_rows,
        result_bytes,
        error.map_or(0, |error| error.code().number()),
        error.map(ToString::to_string).unwrap_or_default(),
    ];
    [own, objects(process), cache_use(record, is_end), about(process, is_end.then_some(record.peak_memory))]
        .concat()
}

fn objects(process: &Process) -> Vec<Value> {
    let read = process.dependencies.lock();
    let databases: BTreeSet<_> = read.tables.keys().map(|name| name.database.as_str()).collect();
    let columns = read.tables.iter().flat_map(|(name, table)| {
        table.columns.iter().map(move |column| format!("{name}.{}", quote_identifier(column)))
    });
    vec![
        databases.into_iter().collect(),
        read.tables.keys().map(ToString::to_string).collect(),
        columns.collect(),
        read.table_functions.iter().map(String::as_str).collect(),
    ]
}

fn cache_use(record: &Record, is_end: bool) -> Vec<Value> {
    let report = record.process.cache.lock();
    let status = report.status.as_ref().filter(|_| is_end);
    let original = match status {
        Some(CacheStatus::Hit { query_id, started_at, .. }) => {
            Some((query_id.as_str(), microseconds(*started_at)))
        }
        _ => None,
    };
    let usage = match () {
        () if !is_end => 0,
        () if record.error.is_some() => 1,
        () if original.is_some() => 3,
        () => 1 + u8::from(report.is_written),
    };
    let (status, reason) =
        (status.map_or("", CacheStatus::name), status.and_then(CacheStatus::reason).unwrap_or_default());
    let states = if is_end { record.process.partial_aggregates() } else { Default::default() };
    let (id, time) = (original.map_or("", |(id, _)| id), original.map(|(_, time)| time));
    row![usage, status, reason, id, time, states.status, states.spared_rows, states.reason]
}

fn query_cache(reader: &Reader, context: &QueryContext) -> Rows {
    let (is_visible, now) = (visibility(reader, "query_cache"), context.engine.clock.now());
    let mut entries = reader.shared.query_cache.entries();
    entries.retain(|entry| is_visible(entry.owner.user));
    entries.sort_by_key(|entry| entry.started_at);
    let rows = entries.iter().map(|entry| {
        row![
            &*entry.query,
            &*entry.query_id,
            entry.key.is_subquery,
            entry.bytes,
            &*entry.tag,
            entry.is_stale(now),
            entry.is_shared,
            entry.is_compressed,
            entry.expires_at.map_or(u32::MAX.into(), seconds),
            entry.key.low_bits(),
        ]
    });
    rows.collect()
}
