//! A user with their current roles, and the resulting grants, settings and row policies.

use std::collections::BTreeSet;
use std::sync::Arc;

use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Dependencies, Error, Result, Settings, TableName, err};
use hothouse_sql::Expr;

use crate::{Constraints, Grants, Id, Privilege, Privileges, RowPolicy};

/// System tables that need no grant: they show no data or activity, or only rows that the user may see.
const OPEN_SYSTEM_TABLES: &[&str] = &[
    "aggregate_function_combinators",
    "columns",
    "completions",
    "current_roles",
    "data_type_families",
    "databases",
    "dictionaries",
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
    "table_versions",
    "dropped_tables",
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
    /// The grants of the user and of their roles together. Its `roles` include inherited ones.
    pub grants: Grants,
    /// What a session starts with.
    pub settings: Arc<Settings>,
    pub constraints: Constraints,
    pub default_database: Option<String>,
    pub(crate) row_policies: Vec<RowPolicy>,
}

impl Principal {
    /// `path` is the database, table and column, as far as they apply.
    pub fn has(&self, privilege: Privilege, path: &[&str]) -> bool {
        let needed = Privileges::from(privilege) & Privileges::grantable_at(path.len());
        !needed.is_empty() && self.grants.rights.on_all_of(path).contains(needed)
    }

    pub fn check(&self, privilege: Privilege, path: &[&str]) -> Result<()> {
        if self.has(privilege, path) { Ok(()) } else { Err(self.denial(&grant_text(privilege.name(), path))) }
    }

    /// Whether the user may know that a database, table or column exists. Any privilege on it is enough.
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
            if is_open(database, table) || dependency.is_behind_view {
                continue;
            }
            // A query that reads no column, such as `count()`, needs SELECT on any one column.
            if !self.grants.rights.on_any_of(&[database, table]).contains(Privilege::Select.into()) {
                self.check(Privilege::Select, &[database, table])?;
            }
            for column in &dependency.columns {
                self.check(Privilege::Select, &[database, table, column])?;
            }
        }
        for TableName { database, table } in &dependencies.dictionaries {
            self.check(Privilege::DictGet, &[database, table])?;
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
        let is_true = |condition: &Expr| {
            condition
                .as_literal()
                .is_some_and(|value| value.as_u64().is_some_and(|number| number > 0) || *value == true.into())
        };
        all_of.retain(|condition| !is_true(condition));
        if !any_of.iter().any(is_true) {
            all_of.extend(join("or", any_of));
        }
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
