//! `Variant`, `Dynamic` and `JSON`: the types whose values say what they are.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use regex::bytes::RegexSet;

use super::{DataType, TupleType};
use crate::quoting::{quote_identifier, quote_string};
use crate::{Result, bail, err};

impl DataType {
    pub const DEFAULT_MAX_TYPES: u8 = 32;

    pub fn dynamic(max_types: u8) -> Self {
        Self::Dynamic { max_types }.nullable()
    }

    /// Members may repeat, and come in any order.
    pub fn variant(mut members: Vec<Self>) -> Result<Self> {
        if let Some(other) = members.iter().find(|member| member.is_nullable() || member.is_dynamic()) {
            bail!(BadArguments, "The type {other} is not allowed inside a Variant");
        }
        members.retain(|member| *member != Self::Nothing);
        members.sort_by_cached_key(Self::to_string);
        members.dedup();
        if !(1..=255).contains(&members.len()) {
            bail!(BadArguments, "A Variant must have from 1 to 255 members, not {}", members.len());
        }
        Ok(Self::Variant(members.into()).nullable())
    }

    /// The `Variant` of these types, and of the members of those that are one.
    pub fn variant_of<'a>(types: impl IntoIterator<Item = &'a Self>) -> Result<Self> {
        let members = |own: &Self| match own.base() {
            Self::Variant(members) => members.to_vec(),
            _ => vec![own.without_nullable()],
        };
        Self::variant(types.into_iter().flat_map(members).collect())
    }

    /// `Variant` or `Dynamic`.
    pub fn is_dynamic(&self) -> bool {
        matches!(self, Self::Variant(_) | Self::Dynamic { .. })
    }

    pub fn is_json(&self) -> bool {
        matches!(self, Self::Json(_))
    }
}

/// A document is held as a tuple: the value of each typed path, and then one string with all other paths.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct JsonType {
    pub max_types: u8,
    /// Only Native output heeds it.
    pub max_paths: u32,
    /// Sorted.
    pub typed_paths: Vec<String>,
    pub fields: TupleType,
    pub skipped_paths: Vec<String>,
    skipped_patterns: Patterns,
}

#[derive(Clone, Debug)]
struct Patterns(Option<RegexSet>);

impl Default for JsonType {
    fn default() -> Self {
        Self {
            max_types: DataType::DEFAULT_MAX_TYPES,
            max_paths: 1024,
            typed_paths: Vec::new(),
            fields: TupleType { elements: vec![DataType::String], names: None },
            skipped_paths: Vec::new(),
            skipped_patterns: Patterns(None),
        }
    }
}

impl JsonType {
    pub fn add_path(&mut self, path: String, data_type: DataType) -> Result<()> {
        let Err(position) = self.typed_paths.binary_search(&path) else {
            bail!(BadArguments, "A JSON type gives the path {path} twice");
        };
        self.typed_paths.insert(position, path);
        self.fields.elements.insert(position, data_type.into_values());
        Ok(())
    }

    pub(super) fn skip_patterns(&mut self, mut patterns: Vec<String>) -> Result<()> {
        patterns.sort();
        let set = (!patterns.is_empty()).then(|| RegexSet::new(patterns)).transpose();
        self.skipped_patterns.0 =
            set.map_err(|error| err!(CannotCompileRegexp, "In SKIP REGEXP: {error}"))?;
        Ok(())
    }

    pub fn skipped_patterns(&self) -> &[String] {
        self.skipped_patterns.texts()
    }

    pub fn typed(&self) -> impl Iterator<Item = (&String, &DataType)> {
        self.typed_paths.iter().zip(&self.fields.elements)
    }

    /// Of a typed path, among the fields.
    pub fn position(&self, path: &[u8]) -> Option<usize> {
        self.typed_paths.binary_search_by(|own| own.as_bytes().cmp(path)).ok()
    }

    pub fn skips(&self, path: &[u8]) -> bool {
        let is_under = |own: &String| matches!(path.strip_prefix(own.as_bytes()), Some([] | [b'.', ..]));
        self.skipped_paths.iter().any(is_under)
            || self.skipped_patterns.0.as_ref().is_some_and(|patterns| patterns.is_match(path))
    }

    /// The type of the objects in an array that lies at a path with no type.
    pub fn nested(&self) -> DataType {
        DataType::Json(Arc::new(Self {
            max_types: self.max_types / 2,
            max_paths: self.max_paths / 4,
            ..Self::default()
        }))
    }

    /// The type of all that lies under `prefix`, which ends in a dot.
    pub fn under(&self, prefix: &str) -> Result<Self> {
        let mut inner = Self { typed_paths: Vec::new(), fields: Self::default().fields, ..self.clone() };
        for (path, data_type) in self.typed() {
            if let Some(rest) = path.strip_prefix(prefix) {
                inner.add_path(rest.into(), data_type.clone())?;
            }
        }
        Ok(inner)
    }
}

impl fmt::Display for JsonType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (plain, mut arguments) = (Self::default(), Vec::new());
        arguments.extend(
            (self.max_types != plain.max_types).then(|| format!("max_dynamic_types={}", self.max_types)),
        );
        arguments.extend(
            (self.max_paths != plain.max_paths).then(|| format!("max_dynamic_paths={}", self.max_paths)),
        );
        arguments.extend(self.typed().map(|(path, data_type)| match path.eq_ignore_ascii_case("skip") {
            true => format!("`{path}` {data_type}"),
            false => format!("{} {data_type}", quote_identifier(path)),
        }));
        arguments.extend(self.skipped_paths.iter().map(|path| format!("SKIP {}", quote_identifier(path))));
        arguments
            .extend(self.skipped_patterns().iter().map(|own| format!("SKIP REGEXP {}", quote_string(own))));
        if arguments.is_empty() { f.write_str("JSON") } else { write!(f, "JSON({})", arguments.join(", ")) }
    }
}

impl Patterns {
    fn texts(&self) -> &[String] {
        self.0.as_ref().map_or(&[], RegexSet::patterns)
    }
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.texts() == other.texts()
    }
}

impl Eq for Patterns {}

impl Hash for Patterns {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.texts().hash(state);
    }
}
