//! `system.page_cache`, `system.filesystem_cache` and `system.filesystem_cache_settings`.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Arc;

use hothouse_core::{Result, TableName};
use hothouse_planner::QueryContext;
use hothouse_storage::table::table_prefix;
use hothouse_storage::{CachePolicy, CachedObject, FilesystemCache, SegmentInfo};
use object_store::path::Path;

use super::{SystemTable, zero};
use crate::databases::DatabaseCatalog;

pub(super) static PAGE_CACHE: SystemTable<(TableName, CachedObject)> = SystemTable {
    columns: &[
        ("database String", |(table, _)| table.database.as_str().into()),
        ("table String", |(table, _)| table.table.as_str().into()),
        ("disk_name String", |(_, object)| (*object.name.disk).into()),
        ("path String", |(_, object)| format!("{}/{}", object.name.store, object.name.path).into()),
        ("blocks UInt64", |(_, object)| object.blocks.into()),
        ("bytes UInt64", |(_, object)| object.bytes.into()),
    ],
    aliases: &[],
    rows: |context, _| Box::pin(ready(Ok(cached_objects(context)))),
};

/// The table name is empty unless the object belongs to a table that the user may see.
fn cached_objects(context: &QueryContext) -> Vec<(TableName, CachedObject)> {
    let catalog = DatabaseCatalog::of(context).catalog.current();
    let visible =
        catalog.state.tables().filter(|(name, _)| context.host.can_see(&name.database, Some(&name.table)));
    let owners: HashMap<_, _> = visible.map(|(name, entry)| (table_prefix(entry.id), name)).collect();
    let row = |object: CachedObject| {
        let folder = Path::from_iter(object.name.path.parts().take(2));
        let owner = owners.get(&folder).filter(|_| !object.name.disk.is_empty());
        (owner.cloned().unwrap_or_else(|| TableName::new("", "")), object)
    };
    context.engine.storage.page_cache().objects().into_iter().map(row).collect()
}

type NamedCache = (String, Arc<FilesystemCache>);

fn named_caches(context: &QueryContext) -> Result<Vec<NamedCache>> {
    Ok(context.engine.storage.filesystem_caches().clone().into_iter().collect())
}

pub(super) static FILESYSTEM_CACHE: SystemTable<(NamedCache, SegmentInfo)> = SystemTable {
    columns: &[
        ("cache_name String", |((name, _), _)| name.as_str().into()),
        ("cache_base_path String", |((_, cache), _)| cache.config().path.display().to_string().into()),
        ("cache_path String", |(_, segment)| segment.path.display().to_string().into()),
        ("key String", |(_, segment)| format!("{:032x}", segment.object.0).into()),
        ("file_segment_range_begin UInt64", |(_, segment)| segment.range.start.into()),
        ("file_segment_range_end UInt64", |(_, segment)| segment.range.end.saturating_sub(1).into()),
        ("size UInt64", |(_, segment)| (segment.range.end - segment.range.start).into()),
        ("state String", |(_, segment)| {
            if segment.is_complete { "DOWNLOADED" } else { "DOWNLOADING" }.into()
        }),
        ("cache_hits UInt64", |(_, segment)| segment.hits.into()),
        ("references UInt64", |(_, segment)| segment.references.into()),
        ("downloaded_size UInt64", |(_, segment)| {
            if segment.is_complete { segment.range.end - segment.range.start } else { 0 }.into()
        }),
        ("kind String", |_| "Regular".into()),
        ("unbound UInt8", zero),
        ("user_id String", |_| "".into()),
        ("file_size Nullable(UInt64)", |_| hothouse_core::Value::Null),
    ],
    aliases: &[],
    rows: |context, _| {
        let segments =
            |cache: NamedCache| cache.1.segments().into_iter().map(move |segment| (cache.clone(), segment));
        Box::pin(ready(named_caches(context).map(|caches| caches.into_iter().flat_map(segments).collect())))
    },
};

pub(super) static FILESYSTEM_CACHE_SETTINGS: SystemTable<NamedCache> = SystemTable {
    columns: &[
        ("cache_name String", |(name, _)| name.as_str().into()),
        ("path String", |(_, cache)| cache.config().path.display().to_string().into()),
        ("max_size UInt64", |(_, cache)| cache.config().max_size.into()),
        ("max_elements UInt64", |(_, cache)| (cache.config().max_elements as u64).into()),
        ("max_file_segment_size UInt64", |(_, cache)| cache.config().segment_size.into()),
        ("boundary_alignment UInt64", |(_, cache)| cache.config().segment_size.into()),
        ("cache_on_write_operations UInt8", |(_, cache)| cache.config().cache_on_write_operations.into()),
        ("cache_policy String", |(_, cache)| {
            if cache.config().policy == CachePolicy::Slru { "SLRU" } else { "LRU" }.into()
        }),
        ("slru_size_ratio Float64", |(_, cache)| cache.config().slru_size_ratio.into()),
        ("current_size UInt64", |(_, cache)| cache.usage().0.into()),
        ("current_elements_num UInt64", |(_, cache)| cache.usage().1.into()),
    ],
    aliases: &[],
    rows: |context, _| Box::pin(ready(named_caches(context))),
};
