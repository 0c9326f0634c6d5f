//! `EXPLAIN CACHE`: which layers a query can use, and why not the others. The query is planned, not run.

use hothouse_access::Privilege;
use hothouse_core::{Dependencies, Error, Result};
use hothouse_planner::{QueryContext, Select, partial_aggregate_cache_refusal as refusal};
use hothouse_query_cache::Admission;
use hothouse_sql::{Query, Statement, StatementKind};

use super::Scope;
use super::caching::{judge, request};
use super::hit_check::HitCheck;
use super::results::lines;
use crate::process::PartialAggregateReport;

const NOTHING_STORED: &str = "not used: it reads no stored data";

pub(super) async fn execute(scope: &Scope, statement: &Statement) -> Result<Select> {
    let StatementKind::Select(query) = &statement.kind else {
        return Err(Error::unsupported("EXPLAIN CACHE of anything but a SELECT"));
    };
    let context = &scope.context;
    hothouse_planner::select(context, query).await?;
    let read = context.dependencies.lock().clone();
    let describe = |error: Error| format!("error {}: {}", error.code().number(), error.message());
    let layers = [
        ("Query cache", query_cache(scope, query, &read).await.unwrap_or_else(describe)),
        ("Partial aggregate cache", partial_aggregates(context)),
        ("Columns cache", columns_cache(context, &read).into()),
        ("Page cache", page_cache(context, &read)),
    ];
    lines("explain", layers.map(|(layer, status)| format!("{layer}: {status}")))
}

async fn query_cache(scope: &Scope, query: &Query, read: &Dependencies) -> Result<String> {
    let (reader, context) = (&scope.reader, &scope.context);
    let request = match request(reader, context, query, false)? {
        Ok(request) => request,
        Err(reason) => return Ok(format!("bypass: {reason}")),
    };
    let why = match reader.shared.query_cache.peek(&request, &HitCheck { reader, context }).await {
        Ok(entry) => return Ok(format!("hit: {} s old", entry.age(context.started_at).as_secs())),
        Err(why) => why,
    };
    Ok(match judge(request.mode, &context.settings, query, read)? {
        Admission::Store { shared: true } => {
            format!("miss: {why}; the result would serve every user who may run it")
        }
        Admission::Store { shared: false } => format!("miss: {why}; the result would serve this user"),
        Admission::Bypass(reason) => format!("bypass: {reason}"),
    })
}

/// The plan has looked its states up, and noted what it found.
fn partial_aggregates(context: &QueryContext) -> String {
    let PartialAggregateReport { status, spared_rows, reason } =
        PartialAggregateReport::new(&context.events, &context.progress);
    let but = if reason.is_empty() { String::new() } else { format!("; {reason}") };
    match (status, refusal(&context.settings)) {
        ("hit", _) => format!("used: its states spare {spared_rows} rows{but}"),
        ("miss", _) => format!("used: it has no states yet{but}"),
        (_, Some(reason)) => format!("not used: {reason}"),
        ("", _) => {
            "not used: the query has no aggregation, and no search or top rows of a large table".into()
        }
        _ => format!("not used: {reason}"),
    }
}

fn columns_cache(context: &QueryContext, read: &Dependencies) -> &'static str {
    match (read.scans.is_empty(), context.settings.use_columns_cache) {
        (true, _) => NOTHING_STORED,
        (false, true) => "used for Parquet",
        (false, false) => "not used: use_columns_cache is 0",
    }
}

/// Each kind of source has a switch of its own.
fn page_cache(context: &QueryContext, read: &Dependencies) -> String {
    if read.scans.is_empty() {
        return NOTHING_STORED.into();
    }
    if !context.engine.storage.page_cache().is_enabled() {
        return "not used: page_cache_max_size is 0".into();
    }
    let sources: Vec<_> = read.table_functions.iter().filter_map(|name| Privilege::of_source(name)).collect();
    let reads_tables = read.scans.iter().any(|scan| scan.table_id != 0);
    let reads_files = sources.contains(&Privilege::File);
    let reads_buckets = sources.iter().any(|source| *source != Privilege::File)
        || read.tables.iter().any(|(name, table)| !name.is_system() && table.version.content.is_none());
    let kinds = [
        (reads_buckets, "objects in buckets", "use_page_cache_for_object_storage"),
        (reads_tables, "remote disks", "use_page_cache_for_disks_without_file_cache"),
        (reads_tables || reads_files, "local disks", "use_page_cache_for_local_disks"),
    ];
    let statuses = kinds.iter().filter(|(is_read, ..)| *is_read).map(|(_, kind, switch)| {
        if context.settings.get(switch) == Some(true.into()) {
            format!("used for {kind}")
        } else {
            format!("not used for {kind}: {switch} is 0")
        }
    });
    statuses.collect::<Vec<_>>().join("; ")
}
