//! CREATE DICTIONARY, after its name.

use std::fmt::{self, Display, Formatter};

use hothouse_core::quoting::quote;

use super::expr::enclosed;
use super::{Name, Text, clause, flag, gap, joined, list, names, optional};
use crate::{AttributeOptions, ColumnDeclaration, CreateTable, DictionaryClauses, DictionaryPart};

pub(super) fn dictionary(
    f: &mut Formatter<'_>,
    create: &CreateTable,
    clauses: &DictionaryClauses,
) -> fmt::Result {
    let attribute = |(column, options): (&ColumnDeclaration, &AttributeOptions)| {
        format!("{}{}{options}", quote(column.name.as_bytes(), '`'), optional(" ", column.data_type.as_ref()))
    };
    let attributes = create.columns.iter().zip(&clauses.attributes).map(attribute);
    match f.alternate() {
        true => write!(f, "\n(\n    {}\n)", joined(attributes, ",\n    "))?,
        false => write!(f, " ({})", list(attributes))?,
    }
    clause(f, "PRIMARY KEY", (!clauses.primary_key.is_empty()).then(|| names(&clauses.primary_key)))?;
    let parts = [
        ("SOURCE", clauses.source.as_ref().map(ToString::to_string)),
        ("LIFETIME", clauses.lifetime.map(|(min, max)| format!("MIN {min} MAX {max}"))),
        ("LAYOUT", clauses.layout.as_ref().map(ToString::to_string)),
        ("RANGE", clauses.range.as_ref().map(|(min, max)| format!("MIN {} MAX {}", Name(min), Name(max)))),
        ("SETTINGS", (!clauses.settings.is_empty()).then(|| list(&clauses.settings).to_string())),
    ];
    for (keyword, body) in parts {
        body.map_or(Ok(()), |body| write!(f, "{}{keyword}({body})", gap(f)))?;
    }
    clause(f, "DEFINER =", clauses.definer.as_deref().map(Name))?;
    clause(f, "COMMENT", create.comment.as_deref().map(Text))
}

impl Display for AttributeOptions {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        optional(" DEFAULT ", self.default.as_ref().map(enclosed)).fmt(f)?;
        optional(" EXPRESSION ", self.expression.as_ref().map(enclosed)).fmt(f)?;
        f.write_str(flag(self.is_hierarchical, " HIERARCHICAL"))?;
        self.hints.iter().try_for_each(|hint| write!(f, " {hint}"))
    }
}

impl Display for DictionaryPart {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        // Any word may stand here, so only other names are quoted.
        let word = |name: &str| match name.bytes().all(|byte| byte.is_ascii_uppercase()) && !name.is_empty() {
            true => name.to_owned(),
            false => Name(name).to_string(),
        };
        f.write_str(&word(&self.name))?;
        let Some(parameters) = &self.parameters else { return Ok(()) };
        let pairs = parameters.iter().map(|(name, value)| format!("{} {}", word(name), enclosed(value)));
        write!(f, "({})", joined(pairs, " "))
    }
}
