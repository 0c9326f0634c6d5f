//! CHECK TABLE and CHECK ALL TABLES.

use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{Error, Result, TableName};
use hothouse_planner::QueryContext;
use hothouse_sql::PartSelector;
use hothouse_storage::is_unreadable;
use hothouse_tables::merge_tree::MergeTree;

use crate::databases::DatabaseCatalog;
use crate::maintenance::merge_tree;

pub struct Verdict {
    pub table: TableName,
    /// A part's name, or `log`. A log is listed only if it is damaged.
    pub subject: String,
    pub damage: Option<Error>,
}

pub async fn check_table(
    context: &QueryContext,
    name: &TableName,
    parts: Option<&PartSelector>,
) -> Result<Vec<Verdict>> {
    match merge_tree(context, name).await? {
        Some(table) => check(context, name, &table, parts).await,
        None => Err(Error::unsupported("CHECK TABLE of a table without parts")),
    }
}

/// Checks the tables that have parts and that `is_allowed`.
pub async fn check_all_tables(
    context: &QueryContext,
    is_allowed: impl Fn(&TableName) -> bool,
) -> Result<Vec<Verdict>> {
    let tables = DatabaseCatalog::of(context);
    let (catalog, mut verdicts) = (tables.catalog(Duration::ZERO).await?, Vec::new());
    for (name, entry) in Vec::from_iter(catalog.state.tables()) {
        if let Some(table) = tables.handle(entry, catalog.version)?.merge_tree().filter(|_| is_allowed(&name))
        {
            verdicts.extend(check(context, &name, &table, None).await?);
        }
    }
    Ok(verdicts)
}

async fn check(
    context: &QueryContext,
    name: &TableName,
    table: &Arc<MergeTree>,
    parts: Option<&PartSelector>,
) -> Result<Vec<Verdict>> {
    let verdict = |subject: String, damage| Verdict { table: name.clone(), subject, damage };
    let of_log = |error: Error| {
        if is_unreadable(&error) { Ok(verdict("log".into(), Some(error))) } else { Err(error) }
    };
    let snapshot = match table.snapshot(Duration::ZERO).await {
        Ok(snapshot) => snapshot,
        Err(error) => return Ok(vec![of_log(error)?]),
    };
    let parts_checked = snapshot.check(context, parts).await?;
    let mut verdicts: Vec<_> =
        parts_checked.into_iter().map(|(part, damage)| verdict(part.name(), damage)).collect();
    if parts.is_none() {
        verdicts.extend(table.stored.check_log().await.err().map(of_log).transpose()?);
    }
    Ok(verdicts)
}
