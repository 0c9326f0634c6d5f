//! `SYSTEM PREWARM PAGE CACHE`.

use std::any::Any;
use std::sync::Arc;

use hothouse_core::{Result, TableName, bail, err};

use super::Snapshot;
use crate::{QueryContext, Source, tables};

/// Fetches the named columns of every part, or all of them, whatever the query's switches say.
pub async fn prewarm_page_cache(context: &QueryContext, name: &TableName, columns: &[String]) -> Result<()> {
    let source = tables::open(context, name).await?;
    let table = if let Source::Table(table) = &source { Some(&**table as &dyn Any) } else { None };
    let Some(table) = table.and_then(|table| table.downcast_ref::<Snapshot>()) else {
        bail!(BadArguments, "Table {name} has no parts, so there is nothing to prewarm");
    };
    if !context.engine.storage.page_cache().is_enabled() {
        bail!(BadArguments, "The page cache is off; set page_cache_max_size in the server's config");
    }
    let header = &table.spec.header;
    let find = |column: &String| {
        header
            .position(column)
            .map(|position| header[position].clone())
            .ok_or_else(|| err!(NoSuchColumnInTable, "Table {name} stores no column {column}"))
    };
    let wanted = match columns {
        [] => header.clone(),
        _ => columns.iter().map(find).collect::<Result<_>>()?,
    };

    let mut settings = (*context.settings).clone();
    settings.use_page_cache_for_disks_without_file_cache = true;
    settings.use_page_cache_for_local_disks = true;
    settings.read_from_page_cache_if_exists_otherwise_bypass_cache = false;
    settings.use_columns_cache = false;
    let reader = table.table.disk.reader(&settings, &context.events);
    let context = QueryContext { settings: Arc::new(settings), ..context.clone() };
    table.parts_scan(&reader, &table.state.parts, &wanted, Vec::new())?.prefetch(&context).await
}
