//! The query cache's place in the pipeline: look-ups, replaying a hit, and deciding what is stored.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use hothouse_context::ExecutionContext;
use hothouse_core::memory::Consumer;
use hothouse_core::{Dependencies, Events, Header, Nondeterminism, Result, Settings};
use hothouse_planner::{Output, QueryContext, Select};
use hothouse_query_cache::{
    Admission, Claim, Entry, Key, Lookup, Mode, Owner, Reason, Request, admission, check_overflow_modes,
};
use hothouse_sql::{Expr, Query, StatementKind};

use super::Statement;
use super::delivery::Delivery;
use super::hit_check::HitCheck;
use super::lifecycle::{guarded, record_end, with_time_limit};
use super::recorder::Recorder;
use crate::process::{CacheStatus, Process};
use crate::reader::Reader;

pub(super) enum Route {
    Hit(Arc<Entry>),
    Run(Option<Box<Claim>>),
}

pub(super) async fn route(statement: &Statement, query: &Query) -> Result<Route> {
    let Statement { scope, process, .. } = statement;
    let report = |status| process.cache.lock().status = Some(status);
    let request = match request(&scope.reader, &scope.context, query, false)? {
        Ok(request) => request,
        Err(reason) => {
            report(CacheStatus::Bypass(reason));
            return Ok(Route::Run(None));
        }
    };
    let check = HitCheck { reader: &scope.reader, context: &scope.context };
    let (entry, is_stale) = match scope.reader.shared.query_cache.lookup(request, &check).await {
        Lookup::Hit(entry) => (entry, false),
        Lookup::StaleHit(entry, claim) => {
            claim.into_iter().for_each(|claim| revalidate(statement, query, claim));
            (entry, true)
        }
        Lookup::Miss(why, claim) => {
            report(CacheStatus::Miss { why, not_stored: None });
            return Ok(Route::Run(Some(Box::new(claim))));
        }
    };
    report(CacheStatus::Hit { query_id: entry.query_id.clone(), started_at: entry.started_at, is_stale });
    process.cache.lock().expires_at = entry.expires_at;
    *process.dependencies.lock() = entry.dependencies.clone();
    Ok(Route::Hit(entry))
}

/// The look-up for a query, or why there is none.
pub(super) fn request(
    reader: &Reader,
    context: &QueryContext,
    query: &Query,
    is_subquery: bool,
) -> Result<Result<Request, Reason>> {
    let settings = &context.settings;
    let is_used = settings.enable_reads_from_query_cache || settings.enable_writes_to_query_cache;
    let Some(mode) = Mode::of(settings).filter(|_| is_used) else { return Ok(Err(Reason::Off)) };
    if reader.shared.query_cache.can_store()
        && let Some(reason) = check_overflow_modes(mode, settings)?
    {
        return Ok(Err(reason));
    }
    let roles = reader.principal.current_roles.iter().map(|role| role.as_u128()).collect();
    Ok(Ok(Request {
        key: Key::new(query, is_subquery, &context.database, settings, &context.parameters),
        mode,
        owner: Owner { user: reader.principal.id.as_u128(), roles },
        settings: settings.clone(),
        query_id: context.query_id.clone(),
        started_at: context.started_at,
        events: context.events.clone(),
    }))
}

pub(super) async fn replay(entry: &Arc<Entry>, process: &Process, delivery: &mut Delivery) -> Result<()> {
    let outputs = outputs(entry, &process.events);
    if entry.is_small() {
        return delivery.whole_result(&entry.header, outputs);
    }
    delivery
        .result(Select { header: entry.header.clone(), output: futures::stream::iter(outputs).boxed() }, None)
        .await
}

fn outputs(entry: &Arc<Entry>, events: &Events) -> impl Iterator<Item = Result<Output>> + Send + use<> {
    let rest = [
        entry.totals.clone().map(Output::Totals),
        entry.extremes.clone().map(Output::Extremes),
        entry.rows_before_limit.map(Output::RowsBeforeLimit),
    ];
    entry
        .clone()
        .rows(events.clone())
        .map(|batch| batch.map(Output::Rows))
        .chain(rest.into_iter().flatten().map(Ok))
}

/// Decides, once a query that missed is planned, whether its result is recorded. Tells `process` so.
pub(super) fn admit(
    mut claim: Claim,
    context: &QueryContext,
    query: &Query,
    header: &Header,
    process: Option<&Process>,
) -> Result<Option<Recorder>> {
    let read = context.dependencies.lock().clone();
    let mut admission = if claim.can_store() {
        judge(claim.request.mode, &context.settings, query, &read)?
    } else {
        Admission::Bypass(Reason::Off)
    };
    // A result from an old snapshot would outlast the outage.
    if matches!(admission, Admission::Store { .. })
        && context.engine.storage.has_read_stale_since(context.started_at)
    {
        admission = Admission::Bypass(Reason::StoreAway);
    }
    let mut report = process.map(|process| process.cache.lock());
    let shared = match admission {
        Admission::Store { shared } => shared,
        Admission::Bypass(reason) => {
            claim.release_waiters();
            report.iter_mut().for_each(|report| report.status = Some(CacheStatus::Bypass(reason.clone())));
            return Ok(None);
        }
    };
    let text = hothouse_sql::Statement::from(StatementKind::Select(query.clone())).masked().to_string();
    let writer = claim.into_writer(header.clone(), read, shared, text);
    match (&writer, &mut report) {
        (Ok(writer), Some(report)) => {
            report.is_written = true;
            report.expires_at =
                writer.expires_at().filter(|_| context.settings.enable_reads_from_query_cache);
        }
        (Err(reason), Some(report)) => report.refuse(reason.clone()),
        (_, None) => {}
    }
    Ok(writer.ok().map(Recorder))
}

/// Applies the cache's admission rules. A function that only a row policy calls never makes the query fail.
pub(super) fn judge(
    mode: Mode,
    settings: &Settings,
    query: &Query,
    read: &Dependencies,
) -> Result<Admission> {
    let mut of_policies = BTreeSet::new();
    let canonical_name =
        |expr: &Expr| hothouse_functions::find(&expr.as_function()?.name).map(|function| function.name);
    for filter in read.tables.values().filter_map(|table| table.row_filter.as_deref()) {
        hothouse_sql::parse_expression(filter)?
            .for_each_expr(|expr| of_policies.extend(canonical_name(expr)));
    }
    if of_policies.is_empty() {
        return admission(mode, settings, read);
    }
    query.for_each_expr(|expr| of_policies.retain(|name| Some(*name) != canonical_name(expr)));
    let mut own = read.clone();
    own.nondeterministic_functions.retain(|name, _| !of_policies.contains(name.as_str()));
    // A result under a policy serves only its own user, for whom `currentUser()` is a constant.
    let mut varying =
        read.nondeterministic_functions.iter().filter(|(_, kind)| **kind != Nondeterminism::Identity);
    Ok(
        match (
            admission(mode, settings, &own)?,
            varying.find(|(name, _)| of_policies.contains(name.as_str())),
        ) {
            (Admission::Store { .. }, Some((name, _))) => Admission::Bypass(Reason::Function(name.clone())),
            (admission, _) => admission,
        },
    )
}

/// Replaces an expired entry in the background, as a statement of the same user.
fn revalidate(statement: &Statement, query: &Query, mut claim: Claim) {
    let (scope, query) = (&statement.scope, query.clone());
    let shared = scope.reader.shared.clone();
    let execution = ExecutionContext {
        query_id: uuid::Uuid::new_v4().to_string(),
        settings: scope.context.settings.clone(),
        user: scope.context.user.clone(),
        database: scope.context.database.clone(),
        started_at: scope.context.started_at,
        ..ExecutionContext::new(shared.engine.clone(), Consumer::Query)
    };
    execution.apply_limits();
    let context = QueryContext { execution, ..scope.context.clone() };
    (claim.request.query_id, claim.request.events) = (context.query_id.clone(), context.events.clone());
    let process = Process::new(
        &context,
        scope.session.user,
        scope.client.clone(),
        "Select",
        statement.process.text.clone(),
    );
    process.cache.lock().status = Some(CacheStatus::Miss { why: Reason::Expired, not_stored: None });
    let (watched, threads, tasks) = (process.clone(), shared.query_threads.clone(), shared.tasks.clone());
    let memory = context.memory.clone();
    let run = async move {
        let work = async {
            shared.processes.add(&process, shared.config().max_concurrent_queries)?;
            let result = hothouse_planner::select(&context, &query).await?;
            let Some(recorder) = admit(claim, &context, &query, &result.header, Some(&process))? else {
                return Ok(());
            };
            recorder.attach(result).output.try_for_each(async |_| Ok(())).await
        };
        let outcome = guarded(&process, context.cancellation.cancelled(), work).await;
        record_end(&shared, &process, outcome.as_ref().err(), true);
    };
    let run = memory.track(run).into_task();
    tasks.spawn(async move { with_time_limit(&watched, async { drop(threads.spawn(run).await) }).await });
}

/// A subquery is cached if its own SETTINGS ask for that, or the statement's ask for it for all subqueries.
pub(super) async fn subquery(
    reader: &Reader,
    context: &QueryContext,
    query: &Query,
) -> Result<Option<Select>> {
    let asks_itself = query.last_select().settings.iter().any(|change| change.name == "use_query_cache");
    if !(context.settings.use_query_cache && (asks_itself || context.settings.query_cache_for_subqueries)) {
        return Ok(None);
    }
    let Ok(request) = request(reader, context, query, true)? else { return Ok(None) };
    let claim = match reader.shared.query_cache.lookup(request, &HitCheck { reader, context }).await {
        Lookup::Hit(entry) | Lookup::StaleHit(entry, None) => {
            context.dependencies.lock().add(entry.dependencies.clone());
            let output = futures::stream::iter(outputs(&entry, &context.events)).boxed();
            return Ok(Some(Select { header: entry.header.clone(), output }));
        }
        Lookup::Miss(_, claim) | Lookup::StaleHit(_, Some(claim)) => claim,
    };
    let own = context.with_own_dependencies();
    let result = hothouse_planner::select(&own, query).await?;
    context.dependencies.lock().add(own.dependencies.lock().clone());
    Ok(Some(match admit(claim, &own, query, &result.header, None)? {
        Some(recorder) => recorder.attach(result),
        None => result,
    }))
}
