//! `system.damaged_files` and `system.detached_parts`.

use std::sync::Arc;

use hothouse_core::Error;
use hothouse_storage::table::{DetachedPart, Part};

use super::SystemTable;
use super::inventory::{Detail, Listed, list};

pub struct DamageRow {
    table: Arc<Listed>,
    /// `None` for the table's log.
    part: Option<Arc<Part>>,
    error: Error,
}

pub(super) static DAMAGED_FILES: SystemTable<DamageRow> = SystemTable {
    columns: &[
        ("database String", |row| row.table.name.database.as_str().into()),
        ("table String", |row| row.table.name.table.as_str().into()),
        ("part_name String", |row| row.part.as_ref().map(|part| part.name()).unwrap_or_default().into()),
        ("exception_code Int32", |row| i64::from(row.error.code().number()).into()),
        ("exception String", |row| row.error.message().into()),
    ],
    aliases: &[],
    rows: |context, wanted| {
        Box::pin(async {
            let mut rows = Vec::new();
            for table in list(context, wanted, "table", Detail::Stored).await? {
                let row = |part, error| DamageRow { table: table.clone(), part, error };
                rows.extend(table.damage.clone().map(|error| row(None, error)));
                let Some(snapshot) = &table.parts else { continue };
                let damaged = |part: &Arc<Part>| Some(row(Some(part.clone()), snapshot.table.damage(part)?));
                rows.extend(snapshot.state.parts.iter().filter_map(damaged));
            }
            Ok(rows)
        })
    },
};

pub(super) static DETACHED_PARTS: SystemTable<(Arc<Listed>, DetachedPart)> = SystemTable {
    columns: &[
        ("database String", |(table, _)| table.name.database.as_str().into()),
        ("table String", |(table, _)| table.name.table.as_str().into()),
        ("partition_id Nullable(String)", |(_, own)| own.part.partition_id.as_str().into()),
        ("name String", |(_, own)| own.name().into()),
        ("bytes_on_disk UInt64", |(_, own)| own.part.bytes.into()),
        ("modification_time DateTime", |(_, own)| own.part.written_at.into()),
        ("disk String", |(table, _)| table.parts.as_ref().map_or("", |parts| parts.table.disk.name()).into()),
        ("path String", |(table, own)| table.part_path(&own.part).into()),
        ("reason Nullable(String)", |(_, own)| own.reason.as_str().into()),
        ("min_block_number Nullable(Int64)", |(_, own)| own.part.min_block.into()),
        ("max_block_number Nullable(Int64)", |(_, own)| own.part.max_block.into()),
        ("level Nullable(UInt32)", |(_, own)| own.part.level.into()),
    ],
    aliases: &[],
    rows: |context, wanted| {
        Box::pin(async {
            let mut rows = Vec::new();
            for table in list(context, wanted, "table", Detail::Stored).await? {
                let detached = table.parts.iter().flat_map(|snapshot| &snapshot.state.detached);
                rows.extend(detached.map(|own| (table.clone(), own.clone())));
            }
            Ok(rows)
        })
    },
};
