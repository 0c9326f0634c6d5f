//! The checks at a server's start, and the SYSTEM statements on tables.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hothouse_core::{ErrorCode, Result, TableName, bail};
use hothouse_planner::{Host, QueryContext, Source};
use hothouse_sql::TablePath;
use hothouse_tables::merge_tree::{MergeTree, Snapshot};
use hothouse_tables::scheduler::Job;

use crate::databases::{DatabaseCatalog, TableData, check_writable, unknown};
use crate::refresh;

const START_TIMEOUT: Duration = Duration::from_secs(3);
/// Leaves the store to the first queries.
const EXPIRY_DELAY: Duration = Duration::from_secs(60);

/// Reads the catalog, and tests each disk that a table may be put on. A disk that fails is only logged:
/// its tables can still be read, and each write to it says why it is refused.
pub async fn start(tables: &Arc<DatabaseCatalog>) -> Result<()> {
    watch_for_expiry(tables);
    let tables = tables.clone();
    // If a store is unreachable, the server still starts, and answers queries that do not need it.
    match tokio::time::timeout(START_TIMEOUT, tokio::spawn(async move { examine_stores(&tables).await }))
        .await
    {
        Ok(Ok(outcome)) => outcome,
        _ => Ok(()),
    }
}

/// Opens each table once, so that its rows expire even if nobody uses it.
fn watch_for_expiry(tables: &DatabaseCatalog) {
    let open_all = |context: QueryContext| async move {
        let mut outcome = Ok(false);
        for table in merge_trees(DatabaseCatalog::of(&context)).await? {
            outcome = table.snapshot(Duration::MAX).await.and(outcome);
            table.request_expiry();
        }
        outcome
    };
    Arc::<Job>::default().request(&tables.scheduler, || EXPIRY_DELAY, open_all);
}

/// Gives the catalog the host that views run under, and begins to refresh views on the caller's runtime.
pub fn serve(tables: &DatabaseCatalog, host: Arc<dyn Host>) {
    if tables.server_host.set(host).is_ok() {
        refresh::watch(tables);
    }
}

async fn examine_stores(tables: &DatabaseCatalog) -> Result<()> {
    let storage = &tables.storage;
    let names = [storage.database_disk()?.name().to_owned(), storage.default_disk()?.name().to_owned()];
    let used =
        storage.disks().filter(|disk| disk.is_remote() || names.iter().any(|name| name == disk.name()));
    let checks = used.map(|disk| async {
        if let Err(error) = async { storage.log_store(disk.name())?.check_writable().await }.await {
            tracing::error!("Cannot write to disk {}: {}", disk.name(), error.message());
        }
    });
    // The catalog comes first, so that a bucket of a newer format is left untouched.
    let catalog = tables.catalog(Duration::ZERO).await;
    match catalog {
        Ok(catalog) if catalog.state.unlinked.is_empty() && catalog.state.dropped.is_empty() => {}
        Ok(_) => tables.unlinked.request_collection(&tables.scheduler),
        Err(error) if error.code() == ErrorCode::UnknownFormatVersion => return Err(error),
        Err(error) => tracing::error!("Cannot read the catalog: {}", error.message()),
    }
    join_all(checks).await;
    Ok(())
}

/// Runs the refreshes, expiry, merges and garbage collection that are due by the engine's clock.
pub async fn maintain(context: &QueryContext) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let all = merge_trees(tables).await?;
    refresh::run_due(context).await?;
    for table in all {
        table.stored.snapshot(Duration::MAX).await?;
        table.settle_all().await?;
        table.expire_parts(context).await?;
        table.merge_all_due(context).await?;
        table.collect().await?;
    }
    tables.unlinked.collect().await.map(drop)
}

async fn merge_trees(tables: &DatabaseCatalog) -> Result<Vec<Arc<MergeTree>>> {
    let catalog = tables.catalog(Duration::ZERO).await?;
    let handles = catalog.state.tables().map(|(_, entry)| tables.handle(entry, catalog.version));
    Ok(handles.filter_map(|handle| handle.ok()?.merge_tree()).collect())
}

/// A table by its name alone, so that its log may be damaged. `None` if it has another engine.
pub(crate) async fn merge_tree(context: &QueryContext, name: &TableName) -> Result<Option<Arc<MergeTree>>> {
    let tables = DatabaseCatalog::of(context);
    check_writable(&name.database)?;
    let catalog = tables.catalog(Duration::ZERO).await?;
    let entry = catalog.state.table(name).ok_or_else(|| unknown(&catalog.state, name, Some(context)))?;
    Ok(tables.handle(entry, catalog.version)?.merge_tree())
}

/// SYSTEM FLUSH ASYNC INSERT QUEUE, of these tables or of all.
pub async fn flush_inserts(context: &QueryContext, tables: &[TablePath]) -> Result<()> {
    if tables.is_empty() {
        DatabaseCatalog::of(context).flush_inserts().await;
    }
    for path in tables {
        if let Some(table) = merge_tree(context, &path.resolve(&context.database)).await? {
            table.flush_inserts().await;
        }
    }
    Ok(())
}

/// SYSTEM RESTORE REPLICA.
pub async fn restore_table(context: &QueryContext, name: &TableName) -> Result<()> {
    match merge_tree(context, name).await? {
        Some(table) => table.restore(context).await,
        None => bail!(BadArguments, "Table {name} has no log, so there is nothing to restore"),
    }
}

/// SYSTEM SYNC REPLICA.
pub async fn sync_table(context: &QueryContext, path: &TablePath) -> Result<()> {
    DatabaseCatalog::of(context).find_rows(context, path).await.map(drop)
}

/// SYSTEM RESTORE CATALOG.
pub async fn restore_catalog(context: &QueryContext) -> Result<()> {
    DatabaseCatalog::of(context).catalog.restore_with(Into::into).await
}

/// SYSTEM STOP and START of MERGES, or `only_ttl` of TTL MERGES, of one table or of all that exist. They hold on this server only.
pub async fn set_merges_stopped(
    context: &QueryContext,
    table: Option<&TablePath>,
    only_ttl: bool,
    stopped: bool,
) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let tables = match table {
        None => merge_trees(tables).await?,
        Some(path) => {
            match tables.find(context, &path.resolve(&context.database), Duration::ZERO).await?.rows {
                TableData::MergeTree(snapshot) => vec![snapshot.table],
                TableData::Inline(_) => Vec::new(),
            }
        }
    };
    for table in tables {
        table.set_merges_stopped(only_ttl, stopped).await;
        if !stopped {
            table.on_write();
        }
    }
    Ok(())
}

pub async fn prewarm_page_cache(context: &QueryContext, name: &TableName, columns: &[String]) -> Result<()> {
    let source = crate::resolve::open(context, name).await?;
    let table = if let Source::Table(table) = &source { Some(&**table as &dyn Any) } else { None };
    let Some(table) = table.and_then(|table| table.downcast_ref::<Snapshot>()) else {
        bail!(BadArguments, "Table {name} has no parts, so there is nothing to prewarm");
    };
    table.prewarm(context, name, columns).await
}
