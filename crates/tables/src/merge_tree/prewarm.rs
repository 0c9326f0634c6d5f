//! `SYSTEM PREWARM PAGE CACHE`.

use hothouse_core::{Result, TableName, bail, err};
use hothouse_planner::QueryContext;

use super::Snapshot;

impl Snapshot {
    /// Fetches the named columns of every part, or all columns, regardless of the query's cache settings.
    pub async fn prewarm(&self, context: &QueryContext, name: &TableName, columns: &[String]) -> Result<()> {
        if !context.engine.storage.page_cache().is_enabled() {
            bail!(BadArguments, "The page cache is off; set page_cache_max_size in the server's config");
        }
        let header = &self.spec.header;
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
        let reader = self.table.disk.reader(&settings, &context.events);
        let context = context.with_settings(settings);
        self.parts_scan(&reader, &self.state.parts, &wanted, Vec::new())?.prefetch(&context).await
    }
}
