//! A user with a choice of roles, and all that follows from those.

use std::collections::BTreeSet;
use std::sync::Arc;

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Dependencies, Error, Result, Settings, TableName, err};
use hothouse_sql::Expr;

use crate::{
    Constraints, Grants, Id, Privilege, Privileges, ProfileItem, RowPolicy, SettingRule, Snapshot, User,
};

/// System tables that tell nothing of the server's data or use, or only what the reader may see anyway.
const OPEN_SYSTEM_TABLES: &[&str] = &[
    "aggregate_function_combinators",
    "columns",
    "completions",
    "current_roles",
    "data_type_families",
    "databases",
    "enabled_roles",
    "formats",
    "functions",
    "keywords",
    "numbers",
    "numbers_mt",
    "one",
    "settings",
    "table_engines",
    "table_functions",
    "tables",
    "time_zones",
    "zeros",
    "zeros_mt",
];

#[derive(Debug)]
pub struct Principal {
    pub id: Id,
    pub name: String,
    pub current_roles: BTreeSet<Id>,
    /// Those of the user and of the roles together. `roles` holds every role that is in force.
    pub grants: Grants,
    /// What a session starts with.
    pub settings: Arc<Settings>,
    pub constraints: Constraints,
    pub default_database: Option<String>,
    row_policies: Vec<RowPolicy>,
}

impl Principal {
    pub(crate) fn resolve(all: &Snapshot, name: &str, user: &User, roles: Option<&BTreeSet<Id>>) -> Self {
        let is_chosen =
            |id: &Id| roles.map_or_else(|| user.default_roles.contains(id), |roles| roles.contains(id));
        let current_roles: BTreeSet<_> = user.grants.roles.iter().copied().filter(is_chosen).collect();

        let mut grants = Grants { roles: BTreeSet::new(), ..user.grants.clone() };
        let mut items_of_roles = Vec::new();
        let mut waiting: Vec<_> = current_roles.iter().collect();
        while let Some(id) = waiting.pop() {
            let role = all.roles().map(|(_, role)| role).find(|role| role.id == *id);
            if let Some(role) = role.filter(|role| grants.roles.insert(role.id)) {
                grants.rights.add(&role.grants.rights);
                grants.grantable.add(&role.grants.grantable);
                grants.admin_of.extend(&role.grants.admin_of);
                items_of_roles.extend(role.settings.iter().cloned());
                waiting.extend(&role.grants.roles);
            }
        }
        let own_ids: BTreeSet<_> = grants.roles.iter().copied().chain([user.id]).collect();

        // Later items win: the default profile, assigned profiles, roles, then the user's own.
        let assigned =
            all.profiles().map(|(_, profile)| profile).filter(|profile| profile.to.names_any(&own_ids));
        let profiles = all.file.profiles.get("default").into_iter().chain(assigned);
        let mut items: Vec<_> = profiles.map(|profile| ProfileItem::Inherit(profile.id)).collect();
        items.extend(items_of_roles.into_iter().chain(user.settings.iter().cloned()));
        let (mut settings, mut constraints) = (Settings::default(), Constraints::default());
        for rule in all.rules(&items) {
            constraints.add(rule);
            // A stored setting that this version does not know must not lock its user out.
            let _ = rule.value.as_deref().map(|value| settings.set(&rule.name, &value.into()));
        }

        Self {
            id: user.id,
            name: name.to_owned(),
            current_roles,
            grants,
            settings: Arc::new(settings),
            constraints,
            default_database: user.default_database.clone(),
            row_policies: all
                .row_policies()
                .filter(|policy| policy.to.names_any(&own_ids))
                .cloned()
                .collect(),
        }
    }

    /// `path` is the database, table and column, as far as they apply.
    pub fn has(&self, privilege: Privilege, path: &[&str]) -> bool {
        let needed = Privileges::from(privilege) & Privileges::grantable_at(path.len());
        !needed.is_empty() && self.grants.rights.on_all_of(path).contains(needed)
    }

    pub fn check(&self, privilege: Privilege, path: &[&str]) -> Result<()> {
        if self.has(privilege, path) { Ok(()) } else { Err(self.denial(&grant_text(privilege.name(), path))) }
    }

    /// Whether the user may know that a database, table or column exists: any privilege on it says so.
    pub fn can_see(&self, path: &[&str]) -> bool {
        !(self.grants.rights.on_any_of(path) & Privileges::grantable_at(path.len())).is_empty()
            || matches!(path, [database, table, ..] if is_open(database, table))
            || matches!(path, [database] if is_open(database, "one"))
    }

    pub fn check_can_see(&self, privilege: Privilege, path: &[&str]) -> Result<()> {
        if self.can_see(path) { Ok(()) } else { self.check(privilege, path) }
    }

    /// Fails unless the user may read everything that a query reads.
    pub fn check_read(&self, dependencies: &Dependencies) -> Result<()> {
        for (TableName { database, table }, dependency) in &dependencies.tables {
            if is_open(database, table) {
                continue;
            }
            // As for `count()`, which reads no column: any one will do.
            if !self.grants.rights.on_any_of(&[database, table]).contains(Privilege::Select.into()) {
                self.check(Privilege::Select, &[database, table])?;
            }
            for column in &dependency.columns {
                self.check(Privilege::Select, &[database, table, column])?;
            }
        }
        let mut sources = dependencies.table_functions.iter().filter_map(|name| Privilege::of_source(name));
        sources.try_for_each(|source| self.check(source, &[]))
    }

    /// The condition that rows must meet: any permissive policy that names the user, and every
    /// restrictive one. A user that no policy names sees all rows.
    pub fn row_filter(&self, table: &TableName) -> Result<Option<Expr>> {
        let (mut any_of, mut all_of) = (Vec::new(), Vec::new());
        for policy in self.row_policies.iter().filter(|policy| policy.covers(table)) {
            let conditions = if policy.restrictive { &mut all_of } else { &mut any_of };
            conditions.extend(policy.condition.as_deref().map(hothouse_sql::parse_expression).transpose()?);
        }
        all_of.extend(join("or", any_of));
        Ok(join("and", all_of))
    }

    pub(crate) fn denial(&self, grant: &str) -> Error {
        err!(
            AccessDenied,
            "{}: Not enough privileges. To execute this query, it's necessary to have the grant {grant}",
            self.name
        )
    }
}

impl Snapshot {
    /// The rules of these items and of the profiles that they inherit, in the order in which they apply.
    pub fn rules<'a>(&'a self, items: &'a [ProfileItem]) -> Vec<&'a SettingRule> {
        // Walked from the end, so that a profile which is inherited twice counts where it comes last.
        let (mut rules, mut seen) = (Vec::new(), BTreeSet::new());
        let mut waiting: Vec<_> = items.iter().collect();
        while let Some(item) = waiting.pop() {
            match item {
                ProfileItem::Setting(rule) => rules.push(rule),
                ProfileItem::Inherit(id) if seen.insert(id) => {
                    let profiles = self.profiles().filter(|(_, profile)| profile.id == *id);
                    waiting.extend(profiles.flat_map(|(_, profile)| &profile.settings));
                }
                ProfileItem::Inherit(_) => {}
            }
        }
        rules.reverse();
        rules
    }
}

fn is_open(database: &str, table: &str) -> bool {
    database.eq_ignore_ascii_case("information_schema")
        || database == "system"
            && (OPEN_SYSTEM_TABLES.contains(&table) || Grants::STATEMENT_TABLES.contains(&table))
}

fn join(operator: &str, mut conditions: Vec<Expr>) -> Option<Expr> {
    if conditions.len() > 1 { Some(Expr::call(operator, conditions)) } else { conditions.pop() }
}

/// As in `SELECT(a) ON db.t`.
pub(crate) fn grant_text(privileges: &str, path: &[&str]) -> String {
    let column = path.get(2).map(|column| format!("({})", quote_identifier(column))).unwrap_or_default();
    format!("{privileges}{column} ON {}", scope_text(path))
}

pub(crate) fn scope_text(path: &[&str]) -> String {
    let name = |depth: usize| path.get(depth).map_or("*".into(), |name| quote_identifier(name));
    format!("{}.{}", name(0), name(1))
}
