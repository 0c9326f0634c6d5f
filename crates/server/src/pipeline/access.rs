//! Statements on users, roles, profiles, row policies and SQL functions.

use std::collections::BTreeSet;

use hothouse_access::{Directory, Editor, Printer, Snapshot};
use hothouse_core::{Result, bail};
use hothouse_planner::Select;
use hothouse_sql::{AccessStatement, EntityKind, EntityName, Expr, ExprKind, IfExists, RoleSet};

use super::privileges::changes_access;
use super::results::lines;
use super::{Scope, show};

pub(super) fn kind(statement: &AccessStatement) -> &'static str {
    match statement {
        AccessStatement::Grant { .. } => "Grant",
        AccessStatement::Revoke { .. } => "Revoke",
        AccessStatement::Drop { .. } => "Drop",
        AccessStatement::SetRole(_) | AccessStatement::SetDefaultRole { .. } => "Set",
        _ if changes_access(statement) => "Create",
        _ => "Show",
    }
}

pub(super) async fn execute(scope: &Scope, statement: &AccessStatement) -> Result<Option<Select>> {
    scope.reader.refresh(scope.settings()).await?;
    let reader = scope.reader.current()?;
    let printer =
        Printer { all: &reader.access, reader: &reader.principal, current_database: &scope.context.database };
    let query = match statement {
        AccessStatement::SetRole(roles) => return set_roles(scope, roles.as_ref()).map(|()| None),
        AccessStatement::ShowGrants(of) => {
            let title = statement.to_string();
            return lines(title.trim_start_matches("SHOW "), printer.grants(of.as_ref())?).map(Some);
        }
        AccessStatement::ShowCreate(entity) => {
            let title = statement.to_string();
            return lines(title.trim_start_matches("SHOW "), [printer.create(entity.as_ref())?]).map(Some);
        }
        AccessStatement::ShowList(EntityKind::User) => "SELECT name FROM system.users ORDER BY name",
        AccessStatement::ShowList(EntityKind::Role) => "SELECT name FROM system.roles ORDER BY name",
        AccessStatement::ShowList(EntityKind::Profile) => {
            "SELECT name FROM system.settings_profiles ORDER BY name"
        }
        AccessStatement::ShowList(EntityKind::RowPolicy) => {
            "SELECT name FROM system.row_policies ORDER BY name"
        }
        AccessStatement::ShowPolicies(on) => &policies_on(on, &scope.context.database),
        AccessStatement::ShowCurrentRoles => "SELECT * FROM system.current_roles ORDER BY role_name",
        AccessStatement::ShowEnabledRoles => "SELECT * FROM system.enabled_roles ORDER BY role_name",
        _ => return change(scope, statement).await.map(|()| None),
    };
    show::select(scope, query).await.map(Some)
}

fn policies_on(on: &hothouse_sql::GrantScope, current: &str) -> String {
    use hothouse_core::quoting::quote_string;
    use hothouse_sql::GrantScope::{Database, Global, Table};
    let in_database =
        |name: &Option<String>| format!("database = {}", quote_string(name.as_deref().unwrap_or(current)));
    let (column, condition) = match on {
        Global => ("name", "1".into()),
        Database(name) => ("name", in_database(name)),
        Table(path) => (
            "short_name",
            format!("{} AND table = {}", in_database(&path.database), quote_string(&path.table)),
        ),
    };
    format!("SELECT {column} FROM system.row_policies WHERE {condition} ORDER BY 1")
}

async fn change(scope: &Scope, statement: &AccessStatement) -> Result<()> {
    let shared = &scope.session.shared;
    let (author, context, own) = (scope.reader.principal.clone(), scope.context.clone(), statement.clone());
    shared
        .access
        .update(move |all| Editor::new(all, &author, &context.settings, &context.database).apply(&own))
        .await?;

    // A hit is checked against users and policies anyway; this only frees the memory sooner.
    shared.drop_results_of_dropped_users();
    let policies: Vec<_> = match statement {
        AccessStatement::RowPolicy { names, .. } => names.iter().collect(),
        AccessStatement::Drop { entities, .. } => entities
            .iter()
            .filter_map(|each| if let EntityName::RowPolicy(name) = each { Some(name) } else { None })
            .collect(),
        _ => Vec::new(),
    };
    for policy in policies.iter().map(|name| hothouse_access::RowPolicy::blank(name, &scope.context.database))
    {
        shared
            .query_cache
            .remove_where(|entry| entry.dependencies.tables.keys().any(|table| policy.covers(table)));
    }
    Ok(())
}

fn set_roles(scope: &Scope, roles: Option<&RoleSet>) -> Result<()> {
    let (all, user) = (scope.access(), scope.session.user);
    let chosen = roles.map(|roles| all.roles_of(user, roles)).transpose()?;
    let ids =
        chosen.map(|chosen| all.roles().map(|(_, role)| role.id).filter(|id| chosen.contains(id)).collect());
    scope.session.state.lock().roles = ids;
    Ok(())
}

pub(super) async fn create_function(
    scope: &Scope,
    name: &str,
    if_exists: IfExists,
    definition: &Expr,
) -> Result<()> {
    if hothouse_functions::find(name).is_some() {
        bail!(FunctionAlreadyExists, "The function '{name}' already exists: it is built in");
    } else if scope.session.shared.executables.read().contains_key(name) {
        bail!(FunctionAlreadyExists, "The function '{name}' already exists: the config declares it");
    }
    let ExprKind::Lambda { parameters, .. } = &definition.kind else {
        bail!(BadArguments, "The definition of function '{name}' must be a lambda, as (x) -> x + 1");
    };
    if parameters.iter().collect::<BTreeSet<_>>().len() < parameters.len() {
        bail!(BadArguments, "The parameters of function '{name}' must have different names");
    }
    let (name, definition) = (name.to_owned(), definition.clone());
    let create = move |all: &Snapshot| {
        let (name, definition) = (name.as_str(), &definition);
        let mut directory = Directory::clone(&all.sql);
        match if_exists {
            IfExists::Fail if directory.functions.contains_key(name) => {
                bail!(FunctionAlreadyExists, "The function '{name}' already exists")
            }
            IfExists::Keep if directory.functions.contains_key(name) => {}
            _ if calls(&directory, definition, name)? => {
                bail!(CannotCreateRecursiveFunction, "The function '{name}' must not call itself")
            }
            _ => drop(directory.functions.insert(name.to_owned(), definition.to_string())),
        }
        Ok(directory)
    };
    scope.session.shared.access.update(create).await
}

/// Whether an expression calls a function, directly or through SQL functions.
fn calls(directory: &Directory, expr: &Expr, name: &str) -> Result<bool> {
    let (mut called, mut waiting) = (BTreeSet::new(), vec![expr.clone()]);
    while let Some(expr) = waiting.pop() {
        let mut found = Vec::new();
        expr.for_each_expr(|expr| found.extend(expr.as_function().map(|function| function.name.clone())));
        for text in found
            .into_iter()
            .filter(|each| called.insert(each.clone()))
            .filter_map(|each| directory.functions.get(&each))
        {
            waiting.push(hothouse_sql::parse_expression(text)?);
        }
    }
    Ok(called.contains(name))
}

pub(super) async fn drop_function(scope: &Scope, name: &str, if_exists: bool) -> Result<()> {
    let name = name.to_owned();
    let remove = move |all: &Snapshot| {
        let name = name.as_str();
        let mut directory = Directory::clone(&all.sql);
        match directory.functions.remove(name) {
            None if hothouse_functions::find(name).is_some() => {
                bail!(CannotDropFunction, "Cannot drop the built-in function '{name}'")
            }
            None if !if_exists => bail!(UnknownFunction, "There is no SQL function '{name}'"),
            _ => Ok(directory),
        }
    };
    scope.session.shared.access.update(remove).await
}
