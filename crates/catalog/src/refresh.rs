//! Refreshes materialized views on their schedules.
//!
//! A view's status is in the log of its target. A server claims the refresh there, and the rows commit together with the
//! new status, so each refresh counts once however many servers there are.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hothouse_core::memory::Consumer;
use hothouse_core::{Result, TableName, bail, err};
use hothouse_planner::QueryContext;
use hothouse_sql::{CreateSource, Refresh, TablePath, ViewCommand};
use hothouse_storage::table::{RefreshClaim, RefreshStatus, TableChange, TableState};
use hothouse_tables::merge_tree::MergeTree;
use hothouse_tables::scheduler::Job;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use uuid::Uuid;

use crate::databases::{DatabaseCatalog, ResolvedTable};
use crate::refreshers::Refresher;
use crate::routes::Routes;
use crate::schedule;

/// A claim that has not been renewed for this long is taken over.
const CLAIM_LIFETIME: Duration = Duration::from_secs(30);
/// How often the store is asked about a view that is due, but must wait.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// A refreshable view, and where it stands.
pub struct Standing {
    pub view: ResolvedTable,
    pub refresher: Arc<Refresher>,
    pub status: RefreshStatus,
}

impl Standing {
    /// Makes no store request. `None` if the name is not that of a refreshable view.
    async fn known(context: &QueryContext, name: &TableName) -> Result<Option<Self>> {
        let tables = DatabaseCatalog::of(context);
        let catalog = tables.catalog.current();
        if !catalog
            .state
            .table(name)
            .is_some_and(|entry| entry.view.as_ref().is_some_and(|view| view.is_refreshable))
        {
            return Ok(None);
        }
        Ok(tables.load(&catalog, name, Duration::MAX).await?.map(|view| {
            let refresher = tables.refreshers.of(view.entry.id);
            Self { status: refresher.status(view.entry.id), view, refresher }
        }))
    }

    /// With the status that the store has now, and the routes of the view's rows.
    pub async fn newest(context: &QueryContext, name: &TableName) -> Result<Option<(Self, Result<Routes>)>> {
        let Some(mut standing) = Self::known(context, name).await? else { return Ok(None) };
        let routes = Routes::open(context, standing.view.clone(), standing.clause().append).await;
        let home = routes.as_ref().ok().and_then(Routes::coordinator);
        standing.refresher.state.lock().home =
            home.map(|home| Arc::downgrade(&home.table)).unwrap_or_default();
        standing.status = standing.refresher.status(standing.view.entry.id);
        Ok(Some((standing, routes)))
    }

    pub fn clause(&self) -> &Refresh {
        const NONE: &Refresh = &Refresh {
            schedule: None,
            randomize_for: None,
            depends_on: Vec::new(),
            settings: Vec::new(),
            append: false,
        };
        self.view.spec.create.view.refresh.as_ref().unwrap_or(NONE)
    }

    pub fn next_time(&self) -> u64 {
        let is_empty = matches!(self.view.spec.create.source, Some(CreateSource::Select { empty: true, .. }));
        let (entry, seed) = (&self.view.entry, self.view.entry.id.as_u64_pair().1);
        schedule::next_time(self.clause(), &self.status, is_empty.then_some(entry.created_at * 1000), seed)
    }

    fn is_due(&self, context: &QueryContext) -> bool {
        let state = self.refresher.state.lock();
        state.is_requested || (!state.is_stopped && self.next_time() <= now(context))
    }

    /// A view waits for those of its dependencies that were due no later than itself. Without a schedule, it waits
    /// until each has been refreshed again.
    async fn waits_for_dependencies(&self, context: &QueryContext) -> Result<bool> {
        for path in &self.clause().depends_on {
            let Some((other, _)) = Self::newest(context, &path.resolve(&context.database)).await? else {
                return Ok(true);
            };
            let Some((_, other_ended)) = other.status.last_success else { return Ok(true) };
            let is_behind = match (self.clause().schedule, other.clause().schedule) {
                (Some(_), Some(_)) => other.next_time() <= self.next_time(),
                _ => self.status.last_success.is_some_and(|(began, _)| other_ended <= began),
            };
            if is_behind || other.status.running.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn is_claimed(&self, context: &QueryContext) -> bool {
        let (seen, now) =
            (&mut self.refresher.state.lock().foreign_claim, context.engine.clock.since_epoch());
        *seen = self
            .status
            .running
            .map(|claim| seen.filter(|(known, _)| *known == claim).unwrap_or((claim, now)));
        seen.is_some_and(|(_, since)| now.saturating_sub(since) < CLAIM_LIFETIME)
    }
}

fn now(context: &QueryContext) -> u64 {
    context.engine.clock.since_epoch().as_millis() as u64
}

/// Watches the clock for as long as the server runs. That makes no store request until a view is due.
pub fn watch(tables: &DatabaseCatalog) {
    let tick = async |context: QueryContext| begin_due(&context).await.or(Ok(())).map(|()| true);
    Arc::<Job>::default().request(&tables.scheduler, || Duration::from_millis(1), tick);
}

/// Begins the refreshes that are due by the engine's clock, as background work.
pub async fn begin_due(context: &QueryContext) -> Result<()> {
    spawn_due(context, DatabaseCatalog::of(context).scheduler.closed()).await.map(drop)
}

async fn spawn_due(context: &QueryContext, closed: CancellationToken) -> Result<Vec<JoinHandle<()>>> {
    let tables = DatabaseCatalog::of(context);
    let mut begun = Vec::new();
    if closed.is_cancelled() {
        return Ok(begun);
    }
    for (name, _) in &tables.graph(&tables.catalog.current()).refreshable {
        let Some(standing) = Standing::known(context, name).await? else { continue };
        let is_quiet = context.engine.clock.since_epoch() < standing.refresher.state.lock().quiet_until;
        if let (true, Ok(turn)) =
            (!is_quiet && standing.is_due(context), standing.refresher.turn.clone().try_lock_owned())
        {
            let (context, name, closed) = (context.detached(Consumer::Query), name.clone(), closed.clone());
            begun.push(tokio::spawn(async move {
                let outcome = closed.run_until_cancelled(refresh_if_due(&context, &name)).await;
                if let Some(Err(error)) = &outcome {
                    tracing::warn!("Cannot refresh view {name}: {error}");
                }
                let pause = if outcome == Some(Ok(true)) { Duration::ZERO } else { POLL_INTERVAL };
                standing.refresher.state.lock().quiet_until = context.engine.clock.since_epoch() + pause;
                drop(turn);
            }));
        }
    }
    Ok(begun)
}

/// Returns whether it made an attempt, good or bad.
async fn refresh_if_due(server: &QueryContext, name: &TableName) -> Result<bool> {
    let tables = DatabaseCatalog::of(server);
    tables.catalog(Duration::ZERO).await?;
    let mut context = tables.unrestricted(server);
    let Some(known) = Standing::known(&context, name).await? else { return Ok(false) };
    if let Some(hothouse_sql::SqlSecurity::Definer(Some(user))) = &known.view.spec.create.view.security
        && let Ok((_, settings)) = context.host.for_user(user).await
    {
        context.settings = settings;
    }
    // A view that follows another must see its rows.
    Arc::make_mut(&mut context.settings).select_sequential_consistency = true;
    context.apply_limits();
    let Some((standing, routes)) = Standing::newest(&context, name).await? else { return Ok(false) };
    if !standing.is_due(&context) || standing.is_claimed(&context) {
        return Ok(false);
    }
    let is_requested = standing.refresher.state.lock().is_requested;
    let waits = !is_requested && standing.waits_for_dependencies(&context).await?;
    standing.refresher.state.lock().is_waiting_for_dependencies = waits;
    let home = standing.refresher.state.lock().home.upgrade();
    let attempt = Attempt {
        view: standing.view.entry.id,
        id: Uuid::new_v4(),
        home,
        refresher: standing.refresher.clone(),
    };
    let (seen, running) = (standing.status.clone(), Some(RefreshClaim { attempt: attempt.id, renewals: 0 }));
    if waits
        || !attempt
            .change(move |status| (*status == seen).then(|| RefreshStatus { running, ..status.clone() }))
            .await?
    {
        return Ok(false);
    }
    {
        let mut state = standing.refresher.state.lock();
        (state.is_requested, state.running) = (false, Some(context.cancellation.clone()));
    }
    let _renewal = AbortOnDropHandle::new(tokio::spawn(attempt.clone().keep_claim()));
    let work = context.memory.track(async { attempt.run(&context, &standing, routes?).await });
    let outcome = context.cancellation.run_until_cancelled(work).await;
    standing.refresher.state.lock().running = None;
    if let Err(error) = outcome.unwrap_or_else(|| Err(err!(QueryWasCancelled, "The refresh was cancelled"))) {
        let (id, last_attempt) = (attempt.id, Some((now(&context), context.engine.host_name.clone())));
        let error = context.memory.stop_cause().cloned().unwrap_or(error).to_string();
        let fail = move |status: &RefreshStatus| {
            let (last_attempt, error) = (last_attempt.clone(), error.clone());
            holds_claim(status, id).then(|| RefreshStatus {
                running: None,
                last_attempt,
                failures: status.failures + 1,
                error,
                ..status.clone()
            })
        };
        attempt.change(fail).await?;
    }
    Ok(true)
}

fn holds_claim(status: &RefreshStatus, attempt: Uuid) -> bool {
    status.running.is_some_and(|claim| claim.attempt == attempt)
}

#[derive(Clone)]
struct Attempt {
    view: Uuid,
    id: Uuid,
    home: Option<Arc<MergeTree>>,
    refresher: Arc<Refresher>,
}

impl Attempt {
    /// The log entry for what `change` makes of the status.
    fn entry(
        &self,
        change: impl Fn(&RefreshStatus) -> Option<RefreshStatus> + Send + Sync + 'static,
    ) -> impl Fn(&TableState) -> Option<TableChange> + Send + Sync + 'static {
        let view = self.view;
        move |state| {
            change(&state.refreshes.get(&view).cloned().unwrap_or_default())
                .map(|status| TableChange::Refresh { view, status })
        }
    }

    async fn change(
        &self,
        change: impl Fn(&RefreshStatus) -> Option<RefreshStatus> + Send + Sync + 'static,
    ) -> Result<bool> {
        let Some(home) = &self.home else {
            let own = &mut self.refresher.state.lock().own_status;
            return Ok(change(own).map(|status| *own = status).is_some());
        };
        let entry = self.entry(change);
        home.stored.commit(move |state| Ok(entry(state))).await
    }

    async fn keep_claim(self) {
        let attempt = self.id;
        let renew = move |status: &RefreshStatus| {
            let claim = status.running.filter(|claim| claim.attempt == attempt)?;
            Some(RefreshStatus {
                running: Some(RefreshClaim { renewals: claim.renewals + 1, ..claim }),
                ..status.clone()
            })
        };
        loop {
            tokio::time::sleep(CLAIM_LIFETIME / 4).await;
            if let Err(error) = self.change(renew).await {
                tracing::warn!("Cannot renew the claim on a refresh: {error}");
            }
        }
    }

    async fn run(&self, context: &QueryContext, standing: &Standing, mut routes: Routes) -> Result<()> {
        let (began, replaces) = (now(context), !standing.clause().append);
        let mut insert = routes.begin().await?;
        routes.feed(&mut insert, &standing.view.name, None).await?;
        let (ended, progress, id) = (now(context), context.progress.values(), self.id);
        let done = RefreshStatus {
            last_attempt: Some((ended, context.engine.host_name.clone())),
            last_success: Some((began, ended)),
            read_rows: progress.read_rows,
            written_rows: progress.written_rows,
            ..RefreshStatus::default()
        };
        let succeed = move |status: &RefreshStatus| holds_claim(status, id).then(|| done.clone());
        if self.home.is_none() {
            routes.write_unlogged(replaces).await?;
            return self.change(succeed).await.map(drop);
        } else if !insert.commit_with(replaces, self.entry(succeed)).await? {
            bail!(Aborted, "Another server took the refresh over");
        }
        routes.write_unlogged(replaces).await
    }
}

/// `SYSTEM ... VIEW`, of one view or of all. STOP, START and CANCEL hold on this server only.
pub async fn command(context: &QueryContext, command: ViewCommand, view: Option<&TablePath>) -> Result<()> {
    let tables = DatabaseCatalog::of(context);
    let catalog = tables.catalog(Duration::ZERO).await?;
    let names = match view {
        Some(path) => vec![path.resolve(&context.database)],
        None => tables.graph(&catalog).refreshable.iter().map(|(name, _)| name.clone()).collect(),
    };
    for name in names {
        let Some(standing) = Standing::known(context, &name).await? else {
            bail!(BadArguments, "There is no refreshable view {name}")
        };
        if command == ViewCommand::Wait {
            return wait(context, &name).await;
        }
        let mut state = standing.refresher.state.lock();
        state.quiet_until = Duration::ZERO;
        match command {
            ViewCommand::Refresh => state.is_requested = true,
            ViewCommand::Start => state.is_stopped = false,
            _ => {
                (state.is_requested, state.is_stopped) =
                    (false, state.is_stopped || command == ViewCommand::Stop);
                state.running.iter().for_each(|running| running.cancel());
            }
        }
    }
    begin_due(context).await
}

/// Until a refresh that is running or due has ended, on whichever server.
async fn wait(context: &QueryContext, name: &TableName) -> Result<()> {
    loop {
        begin_due(context).await?;
        let Some(known) = Standing::known(context, name).await? else {
            bail!(BadArguments, "View {name} is gone")
        };
        drop(context.cancellation.run_until_cancelled(known.refresher.turn.lock()).await);
        context.check_cancelled()?;
        let Some((standing, _)) = Standing::newest(context, name).await? else { continue };
        if standing.status.running.is_none() && !standing.refresher.state.lock().is_requested {
            return match standing.status.failures {
                0 => Ok(()),
                _ => bail!(RefreshFailed, "The refresh of {name} failed: {}", standing.status.error),
            };
        }
        tokio::time::sleep(POLL_INTERVAL / 10).await;
    }
}

/// Makes the refreshes that are due, and waits for them.
pub async fn run_due(context: &QueryContext) -> Result<()> {
    join_all(spawn_due(context, CancellationToken::new()).await?).await;
    Ok(())
}
