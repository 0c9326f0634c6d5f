//! `system.view_refreshes`.

use hothouse_core::Value;

use super::{SystemTable, uuid_value};
use crate::databases::{DatabaseCatalog, max_age};
use crate::refresh::Standing;
use crate::schedule;

fn seconds(milliseconds: Option<u64>) -> Value {
    milliseconds.map(|time| (time / 1000).min(u32::MAX.into())).into()
}

fn status(row: &Standing) -> Value {
    let state = row.refresher.state.lock();
    Value::from(match row.status.running {
        _ if state.running.is_some() => "Running",
        Some(_) => "RunningOnAnotherReplica",
        None if state.is_stopped => "Disabled",
        None if state.is_waiting_for_dependencies => "WaitingForDependencies",
        None => "Scheduled",
    })
}

pub(super) static VIEW_REFRESHES: SystemTable<Standing> = SystemTable {
    columns: &[
        ("database String", |row| row.view.name.database.as_str().into()),
        ("view String", |row| row.view.name.table.as_str().into()),
        ("uuid UUID", |row| uuid_value(row.view.entry.id)),
        ("status String", status),
        ("last_success_time Nullable(DateTime)", |row| {
            seconds(row.status.last_success.map(|(began, _)| began))
        }),
        ("last_success_duration_ms Nullable(UInt64)", |row| {
            row.status.last_success.map(|(began, ended)| ended.saturating_sub(began)).into()
        }),
        ("last_refresh_time Nullable(DateTime)", |row| {
            seconds(row.status.last_attempt.as_ref().map(|(ended, _)| *ended))
        }),
        ("last_refresh_replica String", |row| {
            row.status.last_attempt.as_ref().map_or("", |(_, server)| server).into()
        }),
        ("next_refresh_time Nullable(DateTime)", |row| {
            seconds(row.clause().schedule.map(|_| row.next_time().max(row.view.entry.created_at * 1000)))
        }),
        ("exception String", |row| row.status.error.as_str().into()),
        ("retry UInt64", |row| schedule::retries(row.clause(), &row.status).into()),
        ("progress Nullable(Float64)", |row| {
            row.status.last_success.filter(|_| row.status.running.is_none()).map(|_| 1.0).into()
        }),
        ("read_rows Nullable(UInt64)", |row| row.status.read_rows.into()),
        ("written_rows Nullable(UInt64)", |row| row.status.written_rows.into()),
    ],
    aliases: &[("total_rows", "read_rows")],
    rows: |context, _| {
        Box::pin(async {
            let tables = DatabaseCatalog::of(context);
            let mut rows = Vec::new();
            for (name, _) in &tables.graph(&tables.catalog(max_age(&context.settings)).await?).refreshable {
                if context.host.can_see(&name.database, Some(&name.table)) {
                    rows.extend(Standing::newest(context, name).await?.map(|(standing, _)| standing));
                }
            }
            Ok(rows)
        })
    },
};
