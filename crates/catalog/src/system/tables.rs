//! `system.databases`, `system.tables` and `system.detached_tables`.

use std::sync::Arc;

use hothouse_context::batch_bytes;
use hothouse_core::{TableName, Value};
use hothouse_sql::{CreateSource, Expr};
use hothouse_storage::table::Part;
use hothouse_tables::spec::{TableEngine, TableSpec};
use itertools::Itertools;
use uuid::Uuid;

use super::inventory::{Detail, Listed, list};
use super::{BUILT_IN_DATABASES, SystemTable, empty, uuid_value, zero};
use crate::databases::{DatabaseCatalog, max_age};

pub struct DatabaseRow {
    name: String,
    engine: String,
    id: Uuid,
    comment: String,
}

pub(super) static DATABASES: SystemTable<DatabaseRow> = SystemTable {
    columns: &[
        ("name String", |row| row.name.as_str().into()),
        ("engine String", |row| row.engine.split('(').next().unwrap_or_default().into()),
        ("data_path String", empty),
        ("metadata_path String", empty),
        ("uuid UUID", |row| uuid_value(row.id)),
        ("engine_full String", |row| row.engine.as_str().into()),
        ("comment String", |row| row.comment.as_str().into()),
        ("is_external UInt8", zero),
    ],
    aliases: &[("database", "name")],
    rows: |context, _| {
        Box::pin(async {
            let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?.state;
            let built_in = BUILT_IN_DATABASES.map(|name| DatabaseRow {
                name: name.into(),
                engine: "Memory".into(),
                id: Uuid::nil(),
                comment: String::new(),
            });
            let stored = catalog.databases.iter().map(|(name, database)| DatabaseRow {
                name: name.clone(),
                engine: crate::lakes::engine_of(database)
                    .map(|engine| engine.masked().to_string())
                    .or(database.engine.clone())
                    .unwrap_or("Atomic".into()),
                id: database.id,
                comment: database.comment.clone(),
            });
            let visible = stored.chain(built_in).filter(|row| context.host.can_see(&row.name, None));
            Ok(visible.sorted_by(|first, second| first.name.cmp(&second.name)).collect())
        })
    },
};

pub(super) static DETACHED_TABLES: SystemTable<(TableName, Uuid)> = SystemTable {
    columns: &[
        ("database String", |(name, _)| name.database.as_str().into()),
        ("table String", |(name, _)| name.table.as_str().into()),
        ("uuid UUID", |(_, id)| uuid_value(*id)),
        ("metadata_path String", empty),
        ("is_permanently UInt8", |_| true.into()),
    ],
    aliases: &[],
    rows: |context, _| {
        Box::pin(async {
            let catalog = DatabaseCatalog::of(context).catalog(max_age(&context.settings)).await?.state;
            let detached = catalog.entries().filter(|(name, entry)| {
                entry.is_detached && context.host.can_see(&name.database, Some(&name.table))
            });
            Ok(detached.map(|(name, entry)| (name, entry.id)).collect())
        })
    },
};

pub(super) static TABLES: SystemTable<Arc<Listed>> = SystemTable {
    columns: &[
        ("database String", |table| table.name.database.as_str().into()),
        ("name String", |table| table.name.table.as_str().into()),
        ("uuid UUID", |table| uuid_value(table.entry.as_ref().map_or(Uuid::nil(), |entry| entry.id))),
        ("engine String", |table| table.engine().into()),
        ("is_temporary UInt8", |table| table.name.database.is_empty().into()),
        ("data_paths Array(String)", |table| table.path().into_iter().collect()),
        ("metadata_path String", empty),
        ("metadata_modification_time DateTime", |table| {
            table.entry.as_ref().map_or(0, |entry| entry.created_at).into()
        }),
        ("metadata_version Int32", |table| {
            table.spec.as_ref().map_or(0, |spec| spec.schema.version - 1).into()
        }),
        ("dependencies_database Array(String)", |table| {
            table.views.iter().map(|view| view.database.as_str()).collect()
        }),
        ("dependencies_table Array(String)", |table| {
            table.views.iter().map(|view| view.table.as_str()).collect()
        }),
        ("create_table_query String", |table| table.create.to_string().into()),
        ("engine_full String", |table| {
            let storage =
                if table.create.kind.is_view() { String::new() } else { table.create.storage.to_string() };
            storage.trim_start_matches("ENGINE = ").into()
        }),
        ("as_select String", |table| match &table.create.source {
            Some(CreateSource::Select { query, .. }) => query.to_string().into(),
            _ => "".into(),
        }),
        ("partition_key String", |table| table.create.storage.partition_by.iter().join("").into()),
        ("sorting_key String", |table| key_text(table.key(TableSpec::sorting_key))),
        ("primary_key String", |table| key_text(table.key(TableSpec::primary_key))),
        ("sampling_key String", |table| table.create.storage.sample_by.iter().join("").into()),
        ("storage_policy String", |table| storage_policy(table).unwrap_or_default().into()),
        ("total_rows Nullable(UInt64)", |table| total(table, Part::live_rows, |batch| batch.num_rows())),
        ("total_bytes Nullable(UInt64)", |table| total(table, |part| part.bytes, batch_bytes)),
        ("total_bytes_uncompressed Nullable(UInt64)", |table| {
            total(table, Part::uncompressed_bytes, batch_bytes)
        }),
        ("parts Nullable(UInt64)", |table| {
            table.parts.as_ref().map(|snapshot| snapshot.state.parts.len()).into()
        }),
        ("active_parts Nullable(UInt64)", |table| {
            table.parts.as_ref().map(|snapshot| snapshot.state.parts.len()).into()
        }),
        ("total_marks Nullable(UInt64)", |table| {
            table
                .parts
                .as_ref()
                .map(|own| {
                    own.state
                        .parts
                        .iter()
                        .map(|part| part.rows.div_ceil(own.spec.settings.index_granularity))
                        .sum::<u64>()
                })
                .into()
        }),
        ("comment String", |table| table.create.comment.as_deref().unwrap_or_default().into()),
        ("has_own_data UInt8", |table| table.parts.is_some().into()),
        ("target_database String", |table| {
            table.target().map(|name| name.database).unwrap_or_default().into()
        }),
        ("target_table String", |table| table.target().map(|name| name.table).unwrap_or_default().into()),
    ],
    aliases: &[("table", "name")],
    rows: |context, wanted| {
        let is_in_catalog = |name: &str| ["database", "name", "uuid", "is_temporary"].contains(&name);
        let needs_more = wanted.columns.iter().any(|column| !is_in_catalog(&column.name));
        Box::pin(list(context, wanted, "name", if needs_more { Detail::All } else { Detail::Names }))
    },
};

fn key_text(items: &[Expr]) -> Value {
    items.iter().join(", ").into()
}

fn storage_policy(table: &Listed) -> Option<String> {
    let snapshot = table.parts.as_ref()?;
    Some(
        snapshot
            .spec
            .settings
            .storage_policy
            .clone()
            .unwrap_or_else(|| snapshot.table.disk.name().to_owned()),
    )
}

fn total(
    table: &Listed,
    of_part: fn(&Part) -> u64,
    of_batch: fn(&arrow::array::RecordBatch) -> usize,
) -> Value {
    let is_memory = table.spec.as_ref().is_some_and(|spec| spec.engine == TableEngine::Memory);
    let blocks = table.memory.iter().flat_map(|rows| rows.blocks.iter());
    match &table.parts {
        Some(snapshot) => snapshot.state.parts.iter().map(|part| of_part(part)).sum::<u64>().into(),
        None => is_memory.then(|| blocks.map(|block| of_batch(&block.batch)).sum::<usize>()).into(),
    }
}
