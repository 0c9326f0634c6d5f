//! BACKUP and RESTORE: who may run them, the users in them, and running them in the background.

use std::sync::{Arc, OnceLock};

use futures::FutureExt;
use hothouse_access::{Directory, Privilege, Snapshot};
use hothouse_catalog::backup::{Backup, Options, Restore};
use hothouse_context::ExecutionContext;
use hothouse_core::memory::Consumer;
use hothouse_core::{ErrorCode, Result, bail, err};
use hothouse_planner::{QueryContext, Select};
use hothouse_sql::{Definition, StatementKind, TableKind};

use super::results::rows;
use super::{Scope, privileges};
use crate::access_store::AccessStore;
use crate::backups::Operation;

const RESULT: &str = "id String, status Enum8('CREATING_BACKUP' = 0, 'BACKUP_CREATED' = 1, 'BACKUP_FAILED' = 2, \
    'RESTORING' = 3, 'RESTORED' = 4, 'RESTORE_FAILED' = 5)";

enum Work {
    Backup(Box<Backup>, Option<serde_json::Value>),
    Restore(Box<Restore>, Option<Box<Directory>>),
}

pub(super) async fn execute(scope: &Scope, statement: &hothouse_sql::Backup) -> Result<Select> {
    let (shared, options) = (scope.session.shared.clone(), Options::new(statement)?);
    // It has its own memory and cancellation, since it may outlive the statement.
    let ExecutionContext { settings, user, database, query_id, statement: text, events, .. } =
        scope.context.execution.clone();
    let execution = ExecutionContext {
        settings,
        user,
        database,
        query_id,
        statement: text,
        events,
        ..ExecutionContext::new(shared.engine.clone(), Consumer::Query)
    };
    let context = QueryContext { execution, ..scope.context.clone() };
    let work = if statement.is_restore {
        restore(scope, statement, &options).await?
    } else {
        backup(scope, statement, &options).await?
    };
    let operation = Arc::new(Operation {
        id: options.id.unwrap_or_else(|| uuid::Uuid::new_v4().to_string()),
        is_restore: statement.is_restore,
        places: [Some(&statement.place), statement.base.as_ref()]
            .map(|own| own.map(|own| own.masked().to_string()).unwrap_or_default()),
        query_id: context.query_id.clone(),
        user: scope.session.user,
        started_at: context.started_at,
        totals: Default::default(),
        end: OnceLock::new(),
    });
    shared.backups.add(&operation)?;
    let (own, memory, stop) = (operation.clone(), context.memory.clone(), context.cancellation.clone());
    let (tasks, first_status) = (shared.tasks.clone(), operation.status());
    let run = async move {
        let work = async {
            match work {
                Work::Backup(backup, access) => backup.run(&context, access, &own.totals).await,
                Work::Restore(restore, access) => {
                    let staged = restore.stage(&context, &own.totals).await?;
                    match access {
                        Some(saved) => commit_with_access(&shared.access, *saved, staged.commit()).await,
                        None => staged.commit().await,
                    }
                }
            }
        };
        let outcome = std::panic::AssertUnwindSafe(work).catch_unwind().await;
        let outcome = outcome.unwrap_or_else(|_| Err(err!(LogicalError, "The backup or restore panicked")));
        own.end.get_or_init(|| (context.engine.clock.now(), outcome)).1.clone()
    };
    let task = tasks.spawn(memory.track(run.boxed()).into_task());
    let status = if options.is_async {
        first_status
    } else {
        let _stop_with_statement = stop.drop_guard();
        task.await.map_err(|cause| err!(Aborted, "{cause}"))?.map(|()| operation.status())?
    };
    rows(RESULT.parse()?, &[vec![operation.id.as_str().into(), status.into()]])
}

async fn backup(scope: &Scope, statement: &hothouse_sql::Backup, options: &Options) -> Result<Work> {
    let (backup, user) =
        (Backup::prepare(&scope.context, statement, options.clone()).await?, scope.principal());
    backup.databases().try_for_each(|name| user.check_can_see(Privilege::ShowDatabases, &[name]))?;
    for name in backup.tables().filter(|name| !name.table.starts_with(".inner_id.")) {
        user.check(Privilege::Backup, &[&name.database, &name.table])?;
        if user.row_filter(name)?.is_some() {
            bail!(
                AccessDenied,
                "{}: a row policy hides rows of {name}, which a backup would hold",
                user.name
            );
        }
    }
    let directory = scope.session.shared.access.recent_snapshot(Default::default()).await?.sql.clone();
    if !backup.has_access() || *directory == Directory::default() {
        return Ok(Work::Backup(backup.into(), None));
    }
    user.check(Privilege::AccessManagement, &[])?;
    Ok(Work::Backup(
        backup.into(),
        Some(serde_json::to_value(&*directory).map_err(|cause| err!(LogicalError, "{cause}"))?),
    ))
}

/// It needs what the statements need that would make the same by hand.
async fn restore(scope: &Scope, statement: &hothouse_sql::Backup, options: &Options) -> Result<Work> {
    let (restore, user) =
        (Restore::prepare(&scope.context, statement, options.clone()).await?, scope.principal());
    let check = |definition| privileges::check(scope, &StatementKind::Definition(Box::new(definition)));
    for (name, engine) in restore.databases() {
        check(Definition::CreateDatabase { name: name.clone(), if_not_exists: true, engine, comment: None })?;
    }
    for create in restore.definitions() {
        let name = create.table.resolve("");
        if create.kind == TableKind::Table {
            user.check(Privilege::Insert, &[&name.database, &name.table])?;
        }
        // A dictionary reads its source as the user who created it.
        if create
            .dictionary
            .as_ref()
            .and_then(|own| own.definer.as_ref())
            .is_some_and(|definer| *definer != user.name)
        {
            user.check(Privilege::SetDefiner, &[])?;
        }
        check(Definition::CreateTable(Box::new(create)))?;
    }
    let access = restore.access().cloned().map(serde_json::from_value).transpose();
    let access = access
        .map_err(|cause| err!(BackupVersionNotSupported, "Cannot read the users in the backup: {cause}"))?;
    if access.is_some() && !user.grants.grantable.on_all_of(&[]).contains(Privilege::All.into()) {
        bail!(AccessDenied, "{}: restoring users needs the grant ALL ON *.* WITH GRANT OPTION", user.name);
    }
    Ok(Work::Restore(restore.into(), access.map(Box::new)))
}

/// The users come first, so that no restored table is ever without its row policies. They go again if the tables fail.
async fn commit_with_access(
    store: &AccessStore,
    saved: Directory,
    tables: impl Future<Output = Result<()>>,
) -> Result<()> {
    let before = store.recent_snapshot(Default::default()).await?;
    let added = with_missing(&before, &saved)?;
    store.update(move |all| with_missing(all, &saved)).await?;
    let error = match tables.await {
        Err(error) if error.code() != ErrorCode::UnknownStatusOfInsert => error,
        outcome => return outcome,
    };
    let undo = move |all: &Snapshot| {
        let (mut kept, stays) = (Directory::clone(&all.sql), |id| before.sql.has(id) || !added.has(id));
        kept.users.retain(|_, own| stays(own.id));
        kept.roles.retain(|_, own| stays(own.id));
        kept.profiles.retain(|_, own| stays(own.id));
        kept.row_policies.retain(|own| stays(own.id));
        kept.functions.retain(|name, text| {
            before.sql.functions.contains_key(name) || added.functions.get(name) != Some(text)
        });
        Ok(kept)
    };
    match store.update(undo).await {
        Ok(()) => Err(error),
        Err(_) => bail!(
            UnknownStatusOfInsert,
            "{}. No table was restored, but the users may remain",
            error.message()
        ),
    }
}

/// A user, role or profile whose name is taken stays as it is, and what was saved then refers to that one.
fn with_missing(all: &Snapshot, saved: &Directory) -> Result<Directory> {
    let users = saved.users.iter().filter_map(|(name, own)| Some((own.id, all.user(name)?.id)));
    let roles = saved
        .roles
        .iter()
        .filter_map(|(name, own)| Some((own.id, all.roles().find(|other| other.0 == name)?.1.id)));
    let profiles = saved.profiles.iter().filter_map(|(name, own)| Some((own.id, all.profile(name)?.id)));
    let failed = |cause| err!(LogicalError, "{cause}");
    let text = serde_json::to_string(saved).map_err(failed)?;
    let text = users
        .chain(roles)
        .chain(profiles)
        .fold(text, |text, (old, new)| text.replace(&old.to_string(), &new.to_string()));
    let (saved, mut merged): (Directory, _) =
        (serde_json::from_str(&text).map_err(failed)?, Directory::clone(&all.sql));
    let is_new = |id| !all.sql.has(id) && !all.file.has(id);
    merged.users.extend(saved.users.into_iter().filter(|(_, own)| is_new(own.id)));
    merged.roles.extend(saved.roles.into_iter().filter(|(_, own)| is_new(own.id)));
    merged.profiles.extend(saved.profiles.into_iter().filter(|(_, own)| is_new(own.id)));
    let is_taken = |own: &hothouse_access::RowPolicy| {
        all.sql.row_policies.iter().any(|other| (&other.name, other.path()) == (&own.name, own.path()))
    };
    merged.row_policies.extend(saved.row_policies.into_iter().filter(|own| is_new(own.id) && !is_taken(own)));
    merged.functions = saved.functions.into_iter().chain(merged.functions).collect();
    Ok(merged)
}
