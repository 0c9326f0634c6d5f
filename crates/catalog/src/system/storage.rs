//! `system.disks`, `system.storage_policies` and `system.table_engines`.

use std::future::ready;
use std::sync::Arc;

use hothouse_storage::Disk;
use hothouse_tables::spec::engine::{engine_names, plain_name};

use super::{SystemTable, zero};

pub struct DiskRow {
    disk: Arc<Disk>,
    is_read_only: bool,
    /// Free and total bytes.
    space: (u64, u64),
}

pub(super) static DISKS: SystemTable<DiskRow> = SystemTable {
    columns: &[
        ("name String", |row| row.disk.name().into()),
        ("path String", |row| format!("{}/", row.disk.location().trim_end_matches('/')).into()),
        ("free_space UInt64", |row| row.space.0.into()),
        ("total_space UInt64", |row| row.space.1.into()),
        ("unreserved_space UInt64", |row| row.space.0.into()),
        ("keep_free_space UInt64", zero),
        ("type String", |row| if row.disk.is_remote() { "ObjectStorage" } else { "Local" }.into()),
        ("is_encrypted UInt8", zero),
        ("is_read_only UInt8", |row| row.is_read_only.into()),
        ("is_remote UInt8", |row| row.disk.is_remote().into()),
        ("is_broken UInt8", zero),
        ("cache_path String", |row| {
            row.disk
                .filesystem_cache()
                .map(|cache| cache.config().path.display().to_string())
                .unwrap_or_default()
                .into()
        }),
    ],
    aliases: &[],
    rows: |context, _| {
        let storage = &context.engine.storage;
        let row = |disk: &Arc<Disk>| {
            Ok(DiskRow {
                is_read_only: storage.log_store(disk.name())?.is_unfit(),
                space: disk.space(),
                disk: disk.clone(),
            })
        };
        Box::pin(ready(storage.disks().map(row).collect()))
    },
};

pub(super) static POLICIES: SystemTable<(String, Vec<String>)> = SystemTable {
    columns: &[
        ("policy_name String", |(name, _)| name.as_str().into()),
        ("volume_name String", |_| "main".into()),
        ("volume_priority UInt64", |_| 1u8.into()),
        ("disks Array(String)", |(_, disks)| disks.iter().cloned().collect()),
    ],
    aliases: &[],
    rows: |context, _| {
        Box::pin(ready(Ok(context.engine.storage.config().policies.clone().into_iter().collect())))
    },
};

fn is_merge_tree(engine: &str) -> hothouse_core::Value {
    engine.ends_with("MergeTree").into()
}

pub(super) static ENGINES: SystemTable<String> = SystemTable {
    columns: &[
        ("name String", |engine| engine.as_str().into()),
        ("supports_settings UInt8", |engine| is_merge_tree(engine)),
        ("supports_skipping_indices UInt8", |engine| is_merge_tree(engine)),
        ("supports_projections UInt8", |engine| is_merge_tree(engine)),
        ("supports_sort_order UInt8", |engine| is_merge_tree(engine)),
        ("supports_ttl UInt8", |engine| is_merge_tree(engine)),
        ("supports_replication UInt8", |engine| (plain_name(engine) != engine).into()),
        ("supports_deduplication UInt8", |engine| is_merge_tree(engine)),
        ("supports_parallel_insert UInt8", |engine| is_merge_tree(engine)),
    ],
    aliases: &[],
    rows: |_, _| Box::pin(ready(Ok(engine_names()))),
};

pub(super) static TABLE_SETTINGS: SystemTable<(&str, String, &str)> = SystemTable {
    columns: &[
        ("name String", |(name, ..)| (*name).into()),
        ("value String", |(_, default, _)| default.as_str().into()),
        ("default String", |(_, default, _)| default.as_str().into()),
        ("changed UInt8", zero),
        ("readonly UInt8", zero),
        ("type String", |(.., kind)| (*kind).into()),
    ],
    aliases: &[],
    rows: |_, _| Box::pin(ready(hothouse_tables::spec::settings::defaults())),
};
