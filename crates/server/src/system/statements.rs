//! Statements that are running, those whose results are cached, and backups. Without SELECT on one of
//! these tables, a user sees only their own rows in it.

use hothouse_access::Privilege;
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, row, seconds};
use crate::process::Process;
use crate::query_log::{about, with_process_columns};
use crate::reader::Reader;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "processes",
        columns: with_process_columns!(
            "elapsed Float64, is_cancelled UInt8, total_rows_approx UInt64, peak_memory_usage UInt64"
        ),
        rows: processes,
    },
    SystemTable {
        name: "backups",
        columns: "id String, name String, base_backup_name String, query_id String, \
            status Enum8('CREATING_BACKUP' = 0, 'BACKUP_CREATED' = 1, 'BACKUP_FAILED' = 2, 'RESTORING' = 3, 'RESTORED' = 4, \
            'RESTORE_FAILED' = 5), error String, start_time DateTime64(6), end_time DateTime64(6), num_files UInt64, \
            total_size UInt64, num_entries UInt64, uncompressed_size UInt64, compressed_size UInt64, files_read UInt64, \
            bytes_read UInt64",
        rows: |reader, _| {
            let is_visible = visibility(reader, "backups");
            reader
                .shared
                .backups
                .all()
                .iter()
                .filter(|own| is_visible(own.user.as_u128()))
                .map(|own| own.row())
                .collect()
        },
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
