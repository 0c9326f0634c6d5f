//! Checks whether the data behind a cached result has changed.

use futures::future::try_join_all;
use hothouse_core::{Dependencies, Result, TableName};
use hothouse_files::FileListing;
use hothouse_planner::QueryContext;

use crate::databases::DatabaseCatalog;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Table(TableName),
    Files,
}

/// Asks the stores about every table and listing at once. `None` means that the query would read the
/// same rows now.
pub async fn find_change(context: &QueryContext, read: &Dependencies) -> Result<Option<Change>> {
    let tables = read.tables.iter().filter(|(name, _)| !name.is_system()).map(async |(name, table)| {
        let scans = read.scans.iter().filter(|scan| scan.table_id == table.version.id);
        let is_same =
            DatabaseCatalog::of(context).is_unchanged(context, name, table.version, scans.collect()).await?;
        Result::<_>::Ok((!is_same).then(|| Change::Table(name.clone())))
    });
    let listings = read.scans.iter().filter_map(|scan| scan.detail.downcast_ref::<FileListing>());
    let listings =
        listings.map(async |listing| Ok((!listing.is_current(context).await?).then_some(Change::Files)));
    let (tables, listings) = tokio::try_join!(try_join_all(tables), try_join_all(listings))?;
    Ok(tables.into_iter().chain(listings).flatten().next())
}
