//! What CREATE DICTIONARY has besides columns, and the functions that name a dictionary.

use super::{Expr, ExprKind, Function, SettingChange, TablePath};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct DictionaryClauses {
    /// One for each column.
    pub attributes: Vec<AttributeOptions>,
    pub primary_key: Vec<String>,
    pub source: Option<DictionaryPart>,
    /// MIN and MAX, in seconds.
    pub lifetime: Option<(u64, u64)>,
    pub layout: Option<DictionaryPart>,
    /// The columns of MIN and MAX.
    pub range: Option<(String, String)>,
    pub settings: Vec<SettingChange>,
    /// The user who reads the source. The server sets it for the stored definition, and does not show it.
    pub definer: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AttributeOptions {
    pub default: Option<Expr>,
    pub expression: Option<Expr>,
    pub is_hierarchical: bool,
    /// Hints that change no result, such as INJECTIVE.
    pub hints: Vec<&'static str>,
}

/// A source or a layout, as `CLICKHOUSE(TABLE 't')`. Its name and those of its parameters are in upper case.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DictionaryPart {
    pub name: String,
    /// `None` without parentheses.
    pub parameters: Option<Vec<(String, Expr)>>,
}

impl DictionaryPart {
    pub fn parameter(&self, name: &str) -> Option<&Expr> {
        self.parameters.iter().flatten().find(|(own, _)| own == name).map(|(_, value)| value)
    }

    /// A parameter that is a string or a name.
    pub fn text(&self, name: &str) -> Option<&str> {
        let value = self.parameter(name)?;
        value.as_name().or_else(|| value.as_literal()?.as_str())
    }
}

impl Function {
    /// Whether the first argument names a dictionary or a Join table.
    pub fn is_lookup(&self) -> bool {
        self.name.starts_with("dictGet")
            || ["dictHas", "dictIsIn", "joinGet", "joinGetOrNull"].contains(&self.name.as_str())
    }
}

impl TablePath {
    /// `db.name` or `name`, without quotes.
    pub fn from_text(text: &str) -> Self {
        match text.split_once('.').filter(|(_, table)| !table.contains('.')) {
            Some((database, table)) => Self { database: Some(database.into()), table: table.into() },
            None => Self { database: None, table: text.into() },
        }
    }
}

impl Expr {
    /// The table or dictionary that an identifier or a string names.
    pub fn as_table_path(&self) -> Option<TablePath> {
        match &self.kind {
            ExprKind::Identifier(parts) => match &parts[..] {
                [table] => Some(TablePath { database: None, table: table.clone() }),
                [database, table] => {
                    Some(TablePath { database: Some(database.clone()), table: table.clone() })
                }
                _ => None,
            },
            _ => self.as_literal()?.as_str().map(TablePath::from_text),
        }
    }
}
