//! The columns that a FROM clause provides, and how a name finds one.

use hothouse_core::{Result, TableName, bail};
use hothouse_functions::TypedExpr;
use hothouse_sql::{Expr, ExprKind};

use super::Named;

#[derive(Clone, Debug, Default)]
pub(super) struct Sources {
    pub tables: Vec<SourceTable>,
    pub columns: Vec<SourceColumn>,
    /// The `Nested` columns that ARRAY JOIN has taken as a whole.
    pub joined_nested: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct SourceTable {
    pub alias: Option<String>,
    pub database: Option<String>,
    pub name: Option<String>,
}

#[derive(Clone, Debug)]
pub(super) struct SourceColumn {
    pub name: String,
    /// A column of the plan, or a constant.
    pub value: TypedExpr,
    /// `None` for what USING and ARRAY JOIN make.
    pub table: Option<usize>,
    /// The stored table whose column this is, for the check of privileges.
    pub origin: Option<(TableName, String)>,
    /// The tables behind that one, whose column of this name is read with it.
    pub behind: Vec<TableName>,
    pub in_asterisk: bool,
    /// A key that USING has merged with another. Only a qualified name or `t.*` refers to it.
    pub is_merged: bool,
    /// Its bare name now means a later column.
    pub is_shadowed: bool,
    /// ARRAY JOIN has put an element in place of the array.
    pub is_element: bool,
}

impl From<Named> for SourceColumn {
    fn from(Named { name, value }: Named) -> Self {
        Self {
            name,
            value,
            table: None,
            origin: None,
            behind: Vec::new(),
            in_asterisk: true,
            is_merged: false,
            is_shadowed: false,
            is_element: false,
        }
    }
}

impl SourceTable {
    pub fn label(&self) -> Option<&String> {
        self.alias.as_ref().or(self.name.as_ref())
    }

    fn answers_to(&self, qualifier: &[String]) -> bool {
        match qualifier {
            [name] => self.alias.as_ref() == Some(name) || self.name.as_ref() == Some(name),
            [database, name] => self.database.as_ref() == Some(database) && self.name.as_ref() == Some(name),
            _ => false,
        }
    }
}

impl Sources {
    /// An identifier for the column at `index` that SQL text cannot spell. `*` expands to these, since a column's own
    /// name may be ambiguous or hidden by an alias.
    pub fn reference(index: usize) -> Expr {
        ExprKind::Identifier(vec![String::new(), index.to_string()]).into()
    }

    pub fn referenced(&self, parts: &[String]) -> Option<usize> {
        match parts {
            [marker, index] if marker.is_empty() => {
                index.parse().ok().filter(|&index| index < self.columns.len())
            }
            _ => None,
        }
    }

    /// An alias wins over another table's name.
    pub fn table(&self, qualifier: &[String]) -> Option<usize> {
        let aliased =
            self.tables.iter().position(|table| table.alias.as_slice() == qualifier && !qualifier.is_empty());
        aliased.or_else(|| self.tables.iter().position(|table| table.answers_to(qualifier)))
    }

    /// The column that `parts` begins with, and the remaining parts, which name a subcolumn.
    pub fn find<'a>(&self, parts: &'a [String]) -> Result<Option<(usize, &'a [String])>> {
        if let Some(index) = self.referenced(parts) {
            return Ok(Some((index, &[])));
        }
        for end in (1..=parts.len()).rev() {
            for start in (0..end.min(3)).rev() {
                let name = parts[start..end].join(".");
                let found = match start {
                    0 => self.find_bare(&name)?,
                    _ => self.table(&parts[..start]).and_then(|table| self.find_in(table, &name)),
                };
                if let Some(index) = found {
                    return Ok(Some((index, &parts[end..])));
                }
            }
        }
        Ok(None)
    }

    pub fn find_in(&self, table: usize, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.table == Some(table) && column.name == name)
    }

    /// With two joined tables, the left one wins. With more, a shared name is ambiguous.
    pub fn find_bare(&self, name: &str) -> Result<Option<usize>> {
        let is_candidate =
            |column: &SourceColumn| column.name == name && !column.is_merged && !column.is_shadowed;
        let Some(index) = self.columns.iter().position(is_candidate) else { return Ok(None) };
        let table = self.columns[index].table;
        let has_rival = self.columns.iter().any(|other| is_candidate(other) && other.table != table);
        if has_rival && table.is_some() && self.tables.len() > 2 {
            bail!(
                AmbiguousIdentifier,
                "The identifier `{name}` is ambiguous: more than one joined table has it"
            );
        }
        Ok(Some(index))
    }

    /// The column's name in a result: qualified only where the bare name would mean something else.
    pub fn result_name(&self, index: usize, is_also_an_alias: bool) -> String {
        let SourceColumn { name, table, is_merged, is_shadowed, .. } = &self.columns[index];
        let Some(table) = *table else { return name.clone() };
        let has_rival = self
            .columns
            .iter()
            .any(|other| other.name == *name && other.table.is_some_and(|other| other != table));
        let wins = self.tables.len() == 2 && table == 0 && !(*is_merged && *is_shadowed);
        match self.tables[table].label() {
            Some(label) if is_also_an_alias || (has_rival && !wins) => format!("{label}.{name}"),
            _ => name.clone(),
        }
    }
}
