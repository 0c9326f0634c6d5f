//! Which of the databases and tables that exist a statement picks, and the names that it gives them.

use std::collections::BTreeMap;

use hothouse_core::{Error, Result, TableName, bail};
use hothouse_sql::{BackupElement, Partition, TablePath};
use uuid::Uuid;

/// In `system`, each of these stands for all that SQL has defined of users and functions.
const ACCESS_TABLES: [&str; 6] =
    ["users", "roles", "settings_profiles", "row_policies", "quotas", "functions"];

#[derive(Default)]
pub struct Selection {
    /// The new name of each database that is picked whole.
    pub databases: BTreeMap<String, String>,
    /// No partitions means all.
    pub tables: BTreeMap<TableName, (TableName, Vec<Partition>)>,
    pub has_access: bool,
}

/// The name of the table that the materialized view with this id has to itself.
pub fn inner_name(view: Uuid) -> String {
    format!(".inner_id.{view}")
}

impl Selection {
    /// `missing` makes the error for a database, whose name has no table, or for a table.
    pub fn new(
        elements: &[BackupElement],
        current_database: &str,
        databases: &[&String],
        tables: &BTreeMap<TableName, Uuid>,
        missing: impl Fn(&TableName) -> Error,
    ) -> Result<Self> {
        let mut picked = Self::default();
        let is_in = |list: &[TablePath], name: &TableName, database| {
            list.iter().any(|own| own.resolve(database) == *name)
        };
        for element in elements {
            let (whole, except): (Vec<_>, _) = match element {
                BackupElement::Table { table, renamed, partitions } => {
                    let name = table.resolve(current_database);
                    let new = renamed.as_ref().map_or(name.clone(), |own| own.resolve(current_database));
                    if name.database == "system" && ACCESS_TABLES.contains(&name.table.as_str()) {
                        picked.has_access = true;
                    } else if name.is_system() {
                        return Err(Error::unsupported(format_args!("A backup of {name}")));
                    } else if tables.contains_key(&name) {
                        let mut partitions = partitions.clone();
                        match picked.tables.remove(&name) {
                            Some((other, _)) if other != new => {
                                bail!(BadArguments, "Table {name} would be named both {other} and {new}")
                            }
                            Some((_, more)) if more.is_empty() || partitions.is_empty() => partitions.clear(),
                            earlier => partitions.extend(earlier.into_iter().flat_map(|(_, more)| more)),
                        }
                        picked.tables.insert(name, (new, partitions));
                    } else {
                        return Err(missing(&name));
                    }
                    continue;
                }
                BackupElement::Database { name, .. } if name == "system" => {
                    picked.has_access = true;
                    continue;
                }
                BackupElement::Database { name, .. } if !databases.contains(&name) => {
                    return Err(missing(&TableName::new(name, "")));
                }
                BackupElement::Database { name, renamed, except_tables } => {
                    (vec![(name, renamed.as_ref().unwrap_or(name), name.as_str())], except_tables)
                }
                BackupElement::All { except_databases, except_tables } => {
                    picked.has_access |= !except_databases.iter().any(|name| name == "system")
                        && !is_in(except_tables, &TableName::new("system", "users"), current_database);
                    let kept = databases.iter().filter(|name| !except_databases.contains(name));
                    (kept.map(|name| (*name, *name, current_database)).collect(), except_tables)
                }
            };
            for (database, new, usual) in whole {
                picked.databases.insert(database.clone(), new.clone());
                let is_wanted = |name: &&TableName| {
                    name.database == *database
                        && !name.table.starts_with(".inner_id.")
                        && !is_in(except, name, usual)
                };
                for name in tables.keys().filter(is_wanted) {
                    picked
                        .tables
                        .entry(name.clone())
                        .or_insert_with(|| (TableName::new(new, &name.table), Vec::new()));
                }
            }
        }
        for (name, (new, partitions)) in picked.tables.clone() {
            let inner = TableName::new(&name.database, inner_name(tables[&name]));
            if picked.tables.iter().any(|(other, own)| own.0 == new && *other != name) {
                bail!(BadArguments, "Two tables would be named {new}");
            } else if tables.contains_key(&inner) {
                picked.tables.insert(inner.clone(), (TableName::new(new.database, inner.table), partitions));
            }
        }
        Ok(picked)
    }

    pub fn new_database(&self, name: &str) -> String {
        self.databases.get(name).map_or(name, String::as_str).into()
    }

    pub fn new_name(&self, name: &TableName) -> TableName {
        self.tables.get(name).map_or_else(
            || TableName::new(self.new_database(&name.database), &name.table),
            |own| own.0.clone(),
        )
    }
}
