//! CREATE DICTIONARY, after its name.

use hothouse_core::{Error, Result, bail};

use super::Parser;
use crate::{AttributeOptions, ColumnDeclaration, CreateTable, DictionaryClauses, DictionaryPart, Expr};

const SOURCES: &[&str] = &["CLICKHOUSE", "FILE", "NULL"];

const UNSUPPORTED_SOURCES: &[&str] = &[
    "CASSANDRA",
    "EXECUTABLE",
    "EXECUTABLE_POOL",
    "HTTP",
    "JDBC",
    "LIBRARY",
    "MONGODB",
    "MYSQL",
    "ODBC",
    "POSTGRESQL",
    "REDIS",
    "YAMLREGEXPTREE",
    "YTSAURUS",
];

const HINTS: &[&str] = &["BIDIRECTIONAL", "INJECTIVE", "IS_OBJECT_ID"];

impl Parser<'_> {
    pub fn dictionary(&mut self, create: &mut CreateTable) -> Result<()> {
        let mut clauses = DictionaryClauses::default();
        self.expect("(")?;
        while create.columns.is_empty() || (self.eat(",") && !self.at(")")) {
            let (name, data_type) = (self.name()?, Some(self.type_name()?.parse()?));
            create.columns.push(ColumnDeclaration { name, data_type, ..ColumnDeclaration::default() });
            clauses.attributes.push(self.attribute_options()?);
        }
        self.expect(")")?;
        loop {
            if clauses.primary_key.is_empty() && self.eat("PRIMARY KEY") {
                clauses.primary_key =
                    if self.at("(") { self.optional_names()? } else { self.list(Self::name)? };
            } else if clauses.source.is_none() && self.eat("SOURCE") {
                clauses.source = Some(self.parenthesized(Self::dictionary_source)?);
            } else if clauses.lifetime.is_none() && self.eat("LIFETIME") {
                clauses.lifetime = Some(self.parenthesized(Self::lifetime)?);
            } else if clauses.layout.is_none() && self.eat("LAYOUT") {
                clauses.layout = Some(self.parenthesized(Self::dictionary_part)?);
            } else if clauses.range.is_none() && self.eat("RANGE") {
                clauses.range = Some(self.parenthesized(|parser| parser.min_and_max(Self::name))?);
            } else if clauses.settings.is_empty() && self.skip("SETTINGS (") {
                clauses.settings = self.setting_changes()?;
                self.expect(")")?;
            } else if clauses.definer.is_none() && self.skip("DEFINER =") {
                clauses.definer = Some(self.name()?);
            } else if create.comment.is_none() && self.eat("COMMENT") {
                create.comment = Some(self.string()?);
            } else {
                create.dictionary = Some(Box::new(clauses));
                return Ok(());
            }
        }
    }

    fn attribute_options(&mut self) -> Result<AttributeOptions> {
        let mut options = AttributeOptions::default();
        loop {
            if options.default.is_none() && self.eat("DEFAULT") {
                options.default = Some(self.expr()?);
            } else if options.expression.is_none() && self.eat("EXPRESSION") {
                options.expression = Some(self.expr()?);
            } else if self.eat("HIERARCHICAL") {
                options.is_hierarchical = true;
            } else if let Some(hint) = HINTS.iter().find(|hint| self.eat(hint)) {
                options.hints.push(hint);
            } else {
                return Ok(options);
            }
        }
    }

    fn dictionary_source(&mut self) -> Result<DictionaryPart> {
        match self.spelling(0).to_ascii_uppercase() {
            name if UNSUPPORTED_SOURCES.contains(&name.as_str()) => {
                Err(Error::unsupported(format_args!("The dictionary source {name}")))
            }
            name if self.at_name(0) && !SOURCES.contains(&name.as_str()) => {
                bail!(UnknownElementInConfig, "Unknown dictionary source {name}")
            }
            _ => self.dictionary_part(),
        }
    }

    fn dictionary_part(&mut self) -> Result<DictionaryPart> {
        let name = self.name()?.to_ascii_uppercase();
        if !self.eat("(") {
            return Ok(DictionaryPart { name, parameters: None });
        }
        let mut parameters = Vec::new();
        while !self.eat(")") {
            let key = self.name()?.to_ascii_uppercase();
            let is_word = self.at_name(0) && !self.at_ahead(1, "(");
            parameters.push((key, if is_word { Expr::identifier(self.name()?) } else { self.expr()? }));
            self.skip(",");
        }
        Ok(DictionaryPart { name, parameters: Some(parameters) })
    }

    fn lifetime(&mut self) -> Result<(u64, u64)> {
        if self.at_any(&["MIN", "MAX"]) {
            self.min_and_max(Self::whole_number)
        } else {
            Ok((0, self.whole_number()?))
        }
    }

    /// In either order.
    fn min_and_max<T>(&mut self, value: fn(&mut Self) -> Result<T>) -> Result<(T, T)> {
        let early_max = self.after("MAX", value)?;
        self.expect("MIN")?;
        let min = value(self)?;
        match early_max {
            Some(max) => Ok((min, max)),
            None => self.expect("MAX").and_then(|()| Ok((min, value(self)?))),
        }
    }
}
