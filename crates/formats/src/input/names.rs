//! Matches the names in some input to the names of columns.

use hothouse_core::{DataType, NamedType, Result, Settings, bail};

/// A name matches exactly or, failing that, in another case or with spaces around it.
pub struct ColumnNames {
    exact: foldhash::HashMap<Vec<u8>, usize>,
    /// `None` where two columns differ only in those ways.
    loose: foldhash::HashMap<String, Option<usize>>,
    columns: usize,
}

pub struct Match {
    pub column: usize,
    pub is_exact: bool,
}

fn loosened(name: &[u8]) -> String {
    String::from_utf8_lossy(name).trim().to_lowercase()
}

impl ColumnNames {
    pub fn new(columns: &[NamedType]) -> Self {
        let mut names = Self { exact: Default::default(), loose: Default::default(), columns: columns.len() };
        for (index, column) in columns.iter().enumerate() {
            names.exact.entry(column.name.clone().into()).or_insert(index);
            names
                .loose
                .entry(loosened(column.name.as_bytes()))
                .and_modify(|twin| *twin = None)
                .or_insert(Some(index));
        }
        names
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<Match> {
        match self.exact.get(name) {
            Some(&column) => Some(Match { column, is_exact: true }),
            None => Some(Match { column: (*self.loose.get(&loosened(name))?)?, is_exact: false }),
        }
    }

    /// For each column, which of `names` gives it, if any does. Exact matches go first.
    pub fn sources(&self, names: &[String], settings: &Settings) -> Result<Vec<Option<usize>>> {
        let mut sources: Vec<Option<(usize, bool)>> = vec![None; self.columns];
        let mut matches: Vec<_> = names
            .iter()
            .enumerate()
            .filter_map(|(index, name)| Some((index, self.find(name.as_bytes())?)))
            .collect();
        matches.sort_by_key(|(_, found)| !found.is_exact);
        for (index, Match { column, is_exact }) in matches {
            match sources[column] {
                None => sources[column] = Some((index, is_exact)),
                Some((other, was_exact)) if was_exact == is_exact => {
                    bail!(
                        IncorrectData,
                        "The header names one column twice: '{}' and '{}'",
                        names[other],
                        names[index]
                    );
                }
                Some(_) => {}
            }
        }
        let sources: Vec<_> = sources.into_iter().map(|source| Some(source?.0)).collect();
        if !settings.input_format_skip_unknown_fields
            && let Some(unknown) = (0..names.len()).find(|&index| !sources.contains(&Some(index)))
        {
            bail!(IncorrectData, "The field '{}' matches no column", names[unknown]);
        }
        Ok(sources)
    }
}

/// Refuses input that would give nothing but rows of default values.
pub fn check_any_match(sources: &[Option<usize>], names: &[String], columns: &[NamedType]) -> Result<()> {
    const MAX_LISTED_NAMES: usize = 10;
    if sources.iter().all(Option::is_none) {
        let list = |names: &mut dyn Iterator<Item = &String>| {
            names
                .take(MAX_LISTED_NAMES)
                .map(|name| crate::text::excerpt(name.as_bytes()))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let expected = list(&mut columns.iter().map(|column| &column.name));
        bail!(
            IncorrectData,
            "The header matches no column: it has {}, and the columns are {expected}",
            list(&mut names.iter())
        );
    }
    Ok(())
}

/// Compares the types that a header declares with the columns', apart from what changes no value's bytes.
pub fn check_types(
    sources: &[Option<usize>],
    declared: &[DataType],
    columns: &[NamedType],
    settings: &Settings,
) -> Result<()> {
    let essence = |data_type: &DataType| match data_type.without_low_cardinality() {
        DataType::DateTime(_) => DataType::DateTime(None),
        DataType::DateTime64 { scale, .. } => DataType::DateTime64 { scale, zone: None },
        other => other,
    };
    let is_alike = |declared: &DataType, own: &DataType| match (declared, own) {
        (DataType::AggregateFunction(declared), DataType::AggregateFunction(own)) => {
            declared.representation == own.representation
        }
        _ => essence(declared) == essence(own),
    };
    for (source, NamedType { name, data_type }) in sources.iter().zip(columns) {
        if let Some(declared) = source.and_then(|source| declared.get(source))
            && settings.input_format_with_types_use_header
            && !is_alike(declared, data_type)
        {
            bail!(IncorrectData, "The type of '{name}' must be {data_type}, not {declared}");
        }
    }
    Ok(())
}
