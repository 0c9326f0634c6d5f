//! What a CREATE DICTIONARY statement means.

use std::time::Duration;

use arrow::array::RecordBatch;
use hothouse_core::{DataType, Error, Header, NamedType, Result, TableName, bail, column, err};
use hothouse_functions::dictionary::{Layout, Structure};
use hothouse_planner::{QueryContext, bind_expression};
use hothouse_sql::{
    AttributeOptions, CreateTable, DictionaryClauses, DictionaryPart, Expr, ExprKind, Query, Select,
    TableFunctionCall, TablePath, TableSource, parse_expression, parse_select,
};
use hothouse_storage::catalog::{Location, TableEntry};
use itertools::Itertools;

const COMPLEX: &str = "COMPLEX_KEY_";

/// They tune connections and partial updates, of which there are none.
const IGNORED_SOURCE_PARAMETERS: &[&str] = &["SECURE", "INVALIDATE_QUERY", "UPDATE_FIELD", "UPDATE_LAG"];

#[derive(Debug)]
pub struct DictionaryDefinition {
    pub structure: Structure,
    /// For each column of the structure.
    options: Vec<AttributeOptions>,
    /// How long loaded rows are used without a look at the source. `None` is for ever.
    pub lifetime: Option<Duration>,
    pub clauses: DictionaryClauses,
    pub source: DictionaryPart,
    pub layout: String,
}

pub fn is_dictionary(entry: &TableEntry) -> bool {
    matches!(&entry.location, Location::Inline(schema) if schema.definition.starts_with("CREATE DICTIONARY "))
}

/// Checks a new dictionary, but not its source, which need not exist yet.
pub async fn complete(context: &QueryContext, create: &mut CreateTable) -> Result<()> {
    let source = create.dictionary.iter_mut().flat_map(|clauses| &mut clauses.source);
    for (_, value) in source.flat_map(|source| source.parameters.iter_mut().flatten()) {
        // Such as `currentDatabase()`, which means the creator's.
        if matches!(value.kind, ExprKind::Function(_) | ExprKind::Parameter { .. }) {
            let computed =
                hothouse_planner::table_function_arguments(context, std::slice::from_ref(value)).await?;
            computed.into_iter().for_each(|own| *value = Expr::literal(own));
        }
    }
    let definition = DictionaryDefinition::new(create)?;
    definition.query()?;
    definition.defaults(context).await?;
    context.host.change_settings(&mut (*context.settings).clone(), &definition.clauses.settings)?;
    if let Some(layout) = create.dictionary.as_mut().and_then(|clauses| clauses.layout.as_mut()) {
        layout.name = definition.layout;
    }
    Ok(())
}

fn incorrect(problem: impl std::fmt::Display) -> Error {
    err!(IncorrectDictionaryDefinition, "A dictionary {problem}")
}

impl DictionaryDefinition {
    pub fn new(create: &CreateTable) -> Result<Self> {
        let clauses = create.dictionary.as_deref().cloned().unwrap_or_default();
        let source = clauses.source.clone().ok_or_else(|| incorrect("needs a SOURCE"))?;
        let written = clauses.layout.as_ref().ok_or_else(|| incorrect("needs a LAYOUT"))?;
        let kind = written.name.strip_prefix(COMPLEX).unwrap_or(&written.name);
        let layout = layout(kind, written)?;
        let lifetime = match clauses.lifetime {
            _ if kind == "DIRECT" => Some(Duration::ZERO),
            None => return Err(incorrect("needs a LIFETIME")),
            Some((min, max)) if min > max => bail!(BadArguments, "The MIN of a LIFETIME cannot pass its MAX"),
            Some((_, max)) => (max > 0).then(|| Duration::from_secs(max)),
        };
        let range = match (&clauses.range, layout) {
            (Some((min, max)), Layout::RangeHashed { .. }) => vec![min, max],
            (None, Layout::RangeHashed { .. }) => return Err(incorrect("with this layout needs a RANGE")),
            (Some(_), _) => bail!(BadArguments, "Only a RANGE_HASHED dictionary has a RANGE"),
            (None, _) => Vec::new(),
        };
        let (mut columns, options) = arrange(create, &clauses, range)?;

        let (key_count, key_type) = (clauses.primary_key.len(), columns[0].data_type.clone());
        let is_simple = kind == written.name && key_count == 1 && key_type.is_integer();
        if layout == Layout::IpTrie && (key_count > 1 || *key_type.base() != DataType::String) {
            return Err(incorrect("with the layout IP_TRIE needs one String as its key"));
        } else if is_simple {
            columns[0].data_type = DataType::UInt64;
        }
        let parents: Vec<_> = options.iter().positions(|options| options.is_hierarchical).collect();
        let structure =
            Structure { header: columns.into(), key_count, layout, parent: parents.first().copied() };
        if let Some(parent) = structure.parent.map(|parent| &structure.header[parent]) {
            if parents.len() > 1 || !parent.data_type.base().is_integer() {
                bail!(
                    TypeMismatch,
                    "A dictionary has at most one HIERARCHICAL attribute, which is an integer"
                );
            } else if !is_simple || !structure.range().is_empty() {
                bail!(BadArguments, "Only a dictionary with one integer as its key has a hierarchy");
            }
        }
        if let [min, max] = structure.range() {
            let bound = min.data_type.base();
            if bound != max.data_type.base()
                || !(bound.is_number() || bound.is_temporal() || bound.as_enum().is_some())
            {
                bail!(BadArguments, "The bounds of a RANGE must be numbers or times of one type");
            }
        }
        let is_complex = !is_simple && !["FLAT", "IP_TRIE"].contains(&kind);
        let layout = format!("{}{kind}", if is_complex { COMPLEX } else { "" });
        Ok(Self { structure, options, lifetime, source, layout, clauses })
    }

    /// One row, with what each column gives for a missing key.
    pub async fn defaults(&self, context: &QueryContext) -> Result<RecordBatch> {
        let mut values = Vec::new();
        for (NamedType { data_type, .. }, options) in self.structure.header.iter().zip(&self.options) {
            values.push(match &options.default {
                Some(default) if default.as_literal().is_none_or(|value| !value.is_null()) => {
                    bind_expression(context, &Header::default(), default, Some(data_type))
                        .await?
                        .evaluate_alone()?
                }
                _ => column::defaults(data_type, 1)?,
            });
        }
        self.structure.header.batch(values, 1)
    }

    /// The table of a CLICKHOUSE source that has no QUERY.
    pub fn source_table(&self) -> Option<TablePath> {
        let database =
            self.source.text("DB").or(self.source.text("DATABASE")).filter(|name| !name.is_empty());
        let table = self.source.text("TABLE").filter(|_| self.source.text("QUERY").is_none())?;
        Some(TablePath { database: database.map(Into::into), table: table.into() })
    }

    /// What gives the rows. `None` for the source NULL.
    pub fn query(&self) -> Result<Option<Query>> {
        let source = &self.source;
        let from = match source.name.as_str() {
            "CLICKHOUSE" => {
                self.check_parameters(&[
                    "HOST", "USER", "PASSWORD", "DB", "DATABASE", "TABLE", "QUERY", "WHERE",
                ])?;
                match (source.text("QUERY"), self.source_table()) {
                    (Some(query), _) if source.text("WHERE").is_none() => {
                        // ClickHouse fills this in to read some keys only.
                        return parse_select(&query.replace("{condition}", "1")).map(Some);
                    }
                    (None, Some(table)) => TableSource::Table(table),
                    _ => bail!(BadArguments, "The source needs a TABLE, perhaps with WHERE, or else a QUERY"),
                }
            }
            "FILE" => {
                self.check_parameters(&["PATH", "FORMAT"])?;
                let (Some(path), Some(format)) = (source.text("PATH"), source.text("FORMAT")) else {
                    bail!(BadArguments, "The source FILE needs a PATH and a FORMAT");
                };
                let columns = self.structure.header.iter().zip(&self.options);
                let stored = columns
                    .filter(|(_, options)| options.expression.is_none())
                    .map(|(column, _)| format!("{} {}", Expr::identifier(&column.name), column.data_type));
                let arguments =
                    [path, format, &stored.collect::<Vec<_>>().join(", ")].map(Expr::literal).into();
                TableSource::Function(TableFunctionCall { name: "file".into(), arguments })
            }
            _ => return Ok(None),
        };
        let column = |(column, options): (&NamedType, &AttributeOptions)| {
            options.expression.clone().unwrap_or_else(|| Expr::identifier(&column.name))
        };
        let filter =
            source.text("WHERE").filter(|text| !text.is_empty()).map(parse_expression).transpose()?;
        let columns = self.structure.header.iter().zip(&self.options).map(column).collect();
        Ok(Some(Select { columns, from: Some(from.into()), filter, ..Select::default() }.into()))
    }

    fn check_parameters(&self, texts: &[&str]) -> Result<()> {
        for (name, _) in self.source.parameters.iter().flatten() {
            match name.as_str() {
                "NAME" => return Err(Error::unsupported("A named collection")),
                name if name == "PORT" || IGNORED_SOURCE_PARAMETERS.contains(&name) => {}
                name if !texts.contains(&name) => bail!(BadArguments, "The source has no parameter {name}"),
                name if self.source.text(name).is_none() => {
                    bail!(BadArguments, "The source's {name} must be a string")
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The source, as `system.dictionaries` shows it.
    pub fn source_text(&self, own_name: &TableName) -> String {
        match (self.source.name.as_str(), self.source_table()) {
            ("CLICKHOUSE", Some(table)) => {
                let filter = self.source.text("WHERE").map(|filter| format!(", where: {filter}"));
                format!("ClickHouse: {}{}", table.resolve(&own_name.database), filter.unwrap_or_default())
            }
            ("CLICKHOUSE", None) => format!("ClickHouse: {}", self.source.text("QUERY").unwrap_or_default()),
            ("FILE", _) => {
                format!(
                    "File: {}",
                    ["PATH", "FORMAT"].iter().filter_map(|name| self.source.text(name)).join(", ")
                )
            }
            _ => "Null".into(),
        }
    }
}

/// Of several rows with one key, each layout keeps the one that ClickHouse's does.
fn layout(kind: &str, written: &DictionaryPart) -> Result<Layout> {
    Ok(match kind {
        "HASHED" | "SPARSE_HASHED" | "HASHED_ARRAY" => Layout::Hashed { keeps_last: false },
        "FLAT" | "DIRECT" | "CACHE" | "SSD_CACHE" => Layout::Hashed { keeps_last: true },
        "RANGE_HASHED" => {
            let strategy = written.text("RANGE_LOOKUP_STRATEGY").unwrap_or("min");
            if !["min", "max"].contains(&strategy) {
                bail!(BadArguments, "RANGE_LOOKUP_STRATEGY is 'min' or 'max'");
            }
            Layout::RangeHashed { prefers_greatest: strategy == "max" }
        }
        "IP_TRIE" => Layout::IpTrie,
        _ if kind.starts_with("POLYGON") || kind == "REGEXP_TREE" => {
            return Err(Error::unsupported(format_args!("The dictionary layout {kind}")));
        }
        _ => bail!(UnknownElementInConfig, "Unknown dictionary layout {}", written.name),
    })
}

/// The columns with their options: those of the key, those of the range, and then the rest.
fn arrange(
    create: &CreateTable,
    clauses: &DictionaryClauses,
    range: Vec<&String>,
) -> Result<(Vec<NamedType>, Vec<AttributeOptions>)> {
    if clauses.primary_key.is_empty() {
        return Err(incorrect("needs a PRIMARY KEY"));
    } else if let Some(name) = create.columns.iter().map(|column| &column.name).duplicates().next() {
        bail!(BadArguments, "The dictionary has two attributes named {name}");
    }
    let typed = create
        .columns
        .iter()
        .filter_map(|column| Some(NamedType::new(&column.name, column.data_type.clone()?)));
    let mut rest: Vec<_> = typed.zip(clauses.attributes.iter().cloned()).collect();
    let mut arranged = Vec::new();
    for name in clauses.primary_key.iter().chain(range) {
        let position = rest.iter().position(|(column, _)| column.name == *name);
        let unknown =
            || incorrect(format_args!("has no attribute {name} for its key or range, or uses it twice"));
        arranged.push(rest.remove(position.ok_or_else(unknown)?));
    }
    Ok(arranged.into_iter().chain(rest).unzip())
}
