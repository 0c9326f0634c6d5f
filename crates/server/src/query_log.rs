//! The rows that a statement leaves in `system.query_log`.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Error, ProgressValues, Value};

use crate::cells::{event_times, map, microseconds, row, seconds};
use crate::client::Interface;
use crate::process::{CacheStatus, Process};
use crate::system_log::{self, Origin};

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

pub(crate) use with_process_columns;

#[derive(Debug)]
pub struct Record {
    pub process: Arc<Process>,
    pub duration: Duration,
    pub peak_memory: u64,
    pub error: Option<Error>,
    /// Whether it got as far as a plan or a cache hit.
    pub has_started: bool,
}

impl system_log::Record for Record {
    const COLUMNS: &str = with_process_columns!(
        "hostname LowCardinality(String), type Enum8('QueryStart' = 1, 'QueryFinish' = 2, 'ExceptionBeforeStart' = 3, 'ExceptionWhileProcessing' = 4), \
             event_date Date, event_time DateTime, event_time_microseconds DateTime64(6), query_start_time DateTime, \
             query_start_time_microseconds DateTime64(6), initial_query_start_time DateTime, \
 normalized_query_hash UInt64, user_id UUID, stack_trace String, projections Array(LowCardinality(String)), \
 query_duration_ms UInt64, result_rows UInt64, result_bytes UInt64, \
             exception_code Int32, exception String, databases Array(LowCardinality(String)), \
             tables Array(LowCardinality(String)), columns Array(LowCardinality(String)), \
             used_table_functions Array(LowCardinality(String)), \
             query_cache_usage Enum8('Unknown' = 0, 'None' = 1, 'Write' = 2, 'Read' = 3), \
             query_cache_status LowCardinality(String), query_cache_reason String, query_cache_original_query_id String, \
             query_cache_original_started_on Nullable(DateTime64(6)), \
             partial_aggregate_cache_status LowCardinality(String), partial_aggregate_cache_spared_rows UInt64, \
             partial_aggregate_cache_reason String"
    );
    const COMPUTED: &[(&str, &str)] = &[("normalized_query_hash", "normalizedQueryHash(query)")];

    /// One for its start, and one for its end.
    fn rows(&self, server: &Origin) -> Vec<Vec<Value>> {
        self.has_started
            .then(|| log_row(self, false, server))
            .into_iter()
            .chain([log_row(self, true, server)])
            .collect()
    }

    fn weight(&self) -> (u64, usize) {
        let Process { text, query_id, settings, client, .. } = &*self.process;
        let error = self.error.as_ref().map_or("", Error::message);
        (
            1 + u64::from(self.has_started),
            [text, query_id, &settings.log_comment, &client.name, error].iter().map(|text| text.len()).sum(),
        )
    }
}

/// `memory` is `None` for the moment at which the statement started, when it had done no work.
pub fn about(process: &Process, memory: Option<u64>) -> Vec<Value> {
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

fn log_row(record: &Record, is_end: bool, server: &Origin) -> Vec<Value> {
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
    let own = row![
        seconds(start),
        microseconds(start),
        seconds(start),
        0u8,
        &process.user_id.as_bytes()[..],
        "",
        Value::Array(Vec::new()),
        duration.as_millis() as u64,
        result_rows,
        result_bytes,
        error.map_or(0, |error| error.code().number()),
        error.map(ToString::to_string).unwrap_or_default(),
    ];
    [
        row![server.host_name, kind],
        event_times(time, server.time_zone),
        own,
        objects(process),
        cache_use(record, is_end),
        about(process, is_end.then_some(record.peak_memory)),
    ]
    .concat()
}

fn objects(process: &Process) -> Vec<Value> {
    let read = process.dependencies.lock();
    let tables: BTreeSet<_> = read.tables.keys().chain(&read.targets).collect();
    let databases: BTreeSet<_> = tables.iter().map(|name| name.database.as_str()).collect();
    let columns = read.tables.iter().flat_map(|(name, table)| {
        table.columns.iter().map(move |column| format!("{name}.{}", quote_identifier(column)))
    });
    vec![
        databases.into_iter().collect(),
        tables.iter().map(ToString::to_string).collect(),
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
