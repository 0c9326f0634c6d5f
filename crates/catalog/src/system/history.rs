//! `system.table_versions` and `system.dropped_tables`.

use std::sync::Arc;

use hothouse_sql::{AlterAction, Definition, StatementKind, parse_stored};
use hothouse_storage::catalog::{DroppedTable, Location};
use hothouse_storage::table::{Version, VersionKind};
use hothouse_tables::spec::TableSpec;
use itertools::Itertools;

use super::inventory::{Detail, Listed, list};
use super::{SystemTable, empty, uuid_value, zero};
use crate::databases::{DatabaseCatalog, max_age};

#[derive(Clone)]
pub struct VersionRow {
    table: Arc<Listed>,
    version: Arc<Version>,
    rows: u64,
    /// A statement can quote any value of the table.
    shows_statement: bool,
}

pub(super) static TABLE_VERSIONS: SystemTable<VersionRow> = SystemTable {
    columns: &[
        ("database String", |row| row.table.name.database.as_str().into()),
        ("table String", |row| row.table.name.table.as_str().into()),
        ("version UInt64", |row| row.version.number.into()),
        ("time DateTime64(6)", |row| row.version.stamp.at.into()),
        ("user String", |row| row.version.stamp.user.as_str().into()),
        ("statement String", |row| {
            if row.shows_statement { row.version.stamp.statement.as_str() } else { "" }.into()
        }),
        ("rows UInt64", |row| row.rows.into()),
        ("is_current UInt8", |row| row.version.end.is_none().into()),
        ("replaced_at Nullable(DateTime64(6))", |row| row.version.end.map(|(time, _)| time).into()),
        ("retained_bytes UInt64", |row| {
            row.version.own_parts.iter().map(|part| part.bytes).sum::<u64>().into()
        }),
    ],
    aliases: &[],
    rows: |context, wanted| {
        Box::pin(async {
            let mut rows = Vec::new();
            for table in list(context, wanted, "table", Detail::Stored).await? {
                let Some(snapshot) = &table.parts else { continue };
                // A statement may quote a column that is gone, so grants on today's columns alone are too few.
                let any_other = hothouse_planner::TableColumn::new("*", hothouse_core::DataType::Nothing);
                let shows_statement =
                    context.sees_all_of(&table.name, &[&snapshot.spec.columns[..], &[any_other]].concat());
                for version in snapshot.versions().cloned() {
                    let count = if version.end.is_some() { version.rows } else { snapshot.state.live_rows() };
                    rows.push(VersionRow { table: table.clone(), version, rows: count, shows_statement });
                }
            }
            Ok(rows)
        })
    },
};

/// The versions that a DELETE or an UPDATE began, each with its action. A mutation is over when its statement returns.
pub(super) static MUTATIONS: SystemTable<(VersionRow, String)> = SystemTable {
    columns: &[
        ("database String", |(row, _)| row.table.name.database.as_str().into()),
        ("table String", |(row, _)| row.table.name.table.as_str().into()),
        ("mutation_id String", |(row, _)| format!("mutation_{}.txt", row.version.number).into()),
        ("command String", |(row, action)| if row.shows_statement { action.as_str() } else { "" }.into()),
        ("create_time DateTime", |(row, _)| (row.version.stamp.at / 1_000_000).into()),
        ("parts_to_do Int64", zero),
        ("is_done UInt8", |_| true.into()),
        ("is_killed UInt8", zero),
        ("latest_fail_reason String", empty),
    ],
    aliases: &[("finish_time", "create_time")],
    rows: |context, wanted| {
        let mutation = |row: VersionRow| {
            let text = Some(&row.version.stamp).filter(|stamp| stamp.kind == VersionKind::Change)?;
            let StatementKind::Definition(definition) = parse_stored(&text.statement).ok()?.kind else {
                return None;
            };
            let Definition::Alter { actions, .. } = *definition else { return None };
            let is_mutation =
                |own: &&AlterAction| matches!(own, AlterAction::Delete { .. } | AlterAction::Update { .. });
            Some(
                actions
                    .iter()
                    .filter(is_mutation)
                    .map(|action| (row.clone(), format!("({action})")))
                    .collect_vec(),
            )
        };
        Box::pin(async move {
            Ok((TABLE_VERSIONS.rows)(context, wanted)
                .await?
                .into_iter()
                .filter_map(mutation)
                .flatten()
                .collect())
        })
    },
};

/// Each with its position and its engine.
pub(super) static DROPPED_TABLES: SystemTable<(usize, DroppedTable, String)> = SystemTable {
    columns: &[
        ("index UInt32", |row| row.0.into()),
        ("database String", |row| row.1.database.as_str().into()),
        ("table String", |row| row.1.name.as_str().into()),
        ("uuid UUID", |row| uuid_value(row.1.entry.id)),
        ("engine String", |row| row.2.as_str().into()),
        ("metadata_dropped_path String", empty),
        ("table_dropped_time DateTime", |row| (row.1.at / 1_000_000).into()),
    ],
    aliases: &[],
    rows: |context, _| {
        Box::pin(async {
            let tables = DatabaseCatalog::of(context);
            let catalog = tables.catalog(max_age(&context.settings)).await?;
            let is_shown = |own: &&DroppedTable| {
                own.moved_to.is_none() && context.host.can_see(&own.database, Some(&own.name))
            };
            let (dropped, mut rows) = (
                catalog
                    .state
                    .dropped
                    .values()
                    .filter(is_shown)
                    .sorted_by_key(|own| own.at)
                    .cloned()
                    .collect_vec(),
                Vec::new(),
            );
            for own in dropped {
                let schema = match &own.entry.location {
                    Location::Inline(schema) => Some(schema.clone()),
                    Location::Disk(disk) => {
                        let stored = hothouse_storage::table::StoredTable::new(
                            tables.storage.log_store(disk)?,
                            own.entry.id,
                        );
                        stored
                            .snapshot(std::time::Duration::ZERO)
                            .await
                            .ok()
                            .map(|state| state.schema.clone())
                    }
                };
                let engine = schema
                    .and_then(|schema| TableSpec::parse(schema).ok())
                    .map(|spec| spec.engine_name().to_owned());
                rows.push((rows.len(), own, engine.unwrap_or_default()));
            }
            Ok(rows)
        })
    },
};
