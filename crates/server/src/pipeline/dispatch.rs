//! Sends each kind of statement to the code that carries it out.

use std::sync::Arc;

use hothouse_core::Result;
use hothouse_query_cache::Claim;
use hothouse_sql::{ExplainKind, QueryCacheScope, SettingChange, StatementKind, System};

use super::delivery::Delivery;
use super::{
    Input, Scope, Statement, access, caching, dictionaries, explain_cache, kill, privileges, show, tables,
};
use crate::session::change_settings;

impl Statement {
    pub(super) async fn execute(
        &self,
        claim: Option<Claim>,
        input: Input,
        delivery: &mut Delivery,
    ) -> Result<()> {
        let (scope, context) = (&self.scope, &self.scope.context);
        privileges::check(scope, &self.parsed.statement.kind)?;
        let result = match &self.parsed.statement.kind {
            StatementKind::Select(query) => {
                let result = hothouse_planner::select(context, query).await?;
                let recorder = claim
                    .map(|claim| caching::admit(claim, context, query, &result.header, Some(&self.process)));
                return delivery.result(result, recorder.transpose()?.flatten()).await;
            }
            StatementKind::Insert(insert) => return tables::insert(context, insert, input, delivery).await,
            StatementKind::Definition(definition) => {
                return tables::define(context, &*dictionaries::with_definer(scope, definition).await?).await;
            }
            StatementKind::Set(changes) => return set(scope, changes),
            StatementKind::Use(database) => return use_database(scope, database).await,
            StatementKind::System(command) => return system(scope, command).await,
            StatementKind::CreateFunction { name, if_exists, definition } => {
                return access::create_function(scope, name, *if_exists, definition).await;
            }
            StatementKind::DropFunction { name, if_exists } => {
                return access::drop_function(scope, name, *if_exists).await;
            }
            StatementKind::Access(statement) => match access::execute(scope, statement).await? {
                Some(result) => result,
                None => return Ok(()),
            },
            StatementKind::Explain(explain) if explain.kind == ExplainKind::Cache => {
                explain_cache::execute(scope, &explain.statement).await?
            }
            StatementKind::Explain(explain) => hothouse_planner::explain(context, explain).await?,
            StatementKind::Describe(source) => hothouse_planner::describe(context, source).await?,
            StatementKind::Exists(object) => tables::exists(context, object).await?,
            StatementKind::Check { table, parts } => {
                tables::check(scope, table.as_ref(), parts.as_ref()).await?
            }
            StatementKind::Backup(statement) => Box::pin(super::backup::execute(scope, statement)).await?,
            StatementKind::Show(show) => show::execute(scope, show).await?,
            StatementKind::KillQuery { filter, mode } => kill::execute(scope, filter, *mode).await?,
        };
        delivery.result(result, None).await
    }
}

fn set(scope: &Scope, changes: &[SettingChange]) -> Result<()> {
    let (parameters, changes): (Vec<_>, Vec<_>) =
        changes.iter().partition(|change| change.name.starts_with("param_"));
    // Check against the request's settings too: they may be stricter than the session's, as a GET is
    // read-only.
    change_settings(scope.access(), scope.principal(), scope.settings(), changes.iter().copied())?;
    let mut state = scope.session.state.lock();
    state.settings = change_settings(scope.access(), scope.principal(), &state.settings, changes)?;
    for SettingChange { name, value } in parameters {
        let text =
            value.as_ref().map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
        state.parameters.insert(name["param_".len()..].to_owned(), text.unwrap_or_default());
    }
    Ok(())
}

async fn use_database(scope: &Scope, database: &str) -> Result<()> {
    tables::check_database(&scope.context, database).await?;
    scope.session.state.lock().database = database.to_owned();
    Ok(())
}

async fn system(scope: &Scope, command: &System) -> Result<()> {
    let shared: &Arc<_> = &scope.session.shared;
    match command {
        System::DropQueryCache(entries) => {
            let table = |path: &hothouse_sql::TablePath| path.resolve(&scope.context.database);
            shared.query_cache.forget_runs();
            shared.query_cache.remove_where(|entry| match entries {
                QueryCacheScope::All => true,
                QueryCacheScope::Tag(tag) => entry.tag == *tag,
                QueryCacheScope::Database(name) => {
                    entry.dependencies.tables.keys().any(|read| read.database == *name)
                }
                QueryCacheScope::Table(path) => entry.dependencies.tables.contains_key(&table(path)),
            });
        }
        System::FlushLogs => shared.flush_logs().await?,
        System::RestoreCatalog => {
            shared.access.restore().await?;
            hothouse_catalog::restore_catalog(&scope.context).await?;
        }
        System::ReloadConfig => shared.reload(true)?,
        System::ReloadFunction(name) => shared.reload_functions(name.as_deref())?,
        System::ReloadDictionary(path) => {
            hothouse_catalog::reload_dictionaries(&scope.context, path.as_ref()).await?
        }
        System::ReloadUsers => shared.reload(false)?,
        System::DropAbsentCache(_) | System::AbsentQueue(..) => {}
        _ => tables::system(&scope.context, command).await?,
    }
    Ok(())
}
