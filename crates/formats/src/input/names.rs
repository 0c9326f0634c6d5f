//! Matches the names in some input to the names of columns.

use hothouse_core::{DataType, NamedType, Result, Settings, bail};

/// A name matches exactly; failing that, in another case or with spaces around it; and last, with other marks
/// between its words, as `Order ID` does `order_id`.
pub struct ColumnNames {
    exact: foldhash::HashMap<Vec<u8>, usize>,
    /// By the name under each of [`LOOSENINGS`].
    loose: [foldhash::HashMap<String, Vec<usize>>; 2],
    columns: usize,
}

pub struct Match {
    pub column: usize,
    /// 0 for an exact match.
    pub distance: u8,
}

const LOOSENINGS: [fn(&[u8]) -> String; 2] = [folded, without_separators];

fn folded(name: &[u8]) -> String {
    String::from_utf8_lossy(name).trim().to_lowercase()
}

/// A mark at either end parts no words, so `_id` is not `id`.
fn without_separators(name: &[u8]) -> String {
    const SEPARATORS: [char; 4] = [' ', '_', '-', '.'];
    let name = folded(name);
    let words = name.trim_matches(SEPARATORS);
    name.replacen(words, &words.replace(SEPARATORS, ""), 1)
}

impl ColumnNames {
    pub fn new<'a>(columns: impl IntoIterator<Item = &'a str>) -> Self {
        let mut names = Self { exact: Default::default(), loose: Default::default(), columns: 0 };
        for name in columns {
            names.exact.entry(name.into()).or_insert(names.columns);
            for (loose, loosen) in names.loose.iter_mut().zip(LOOSENINGS) {
                loose.entry(loosen(name.as_bytes())).or_default().push(names.columns);
            }
            names.columns += 1;
        }
        names
    }

    pub(crate) fn of(columns: &[NamedType]) -> Self {
        Self::new(columns.iter().map(|column| column.name.as_str()))
    }

    /// `None` also where several columns match equally well.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<Match> {
        match self.exact.get(name) {
            Some(&column) => Some(Match { column, distance: 0 }),
            None => match self.alike(name)? {
                (distance, &[column]) => Some(Match { column, distance }),
                _ => None,
            },
        }
    }

    fn alike(&self, name: &[u8]) -> Option<(u8, &[usize])> {
        let mut tiers = (1..).zip(self.loose.iter().zip(LOOSENINGS));
        tiers.find_map(|(distance, (loose, loosen))| Some((distance, &loose.get(&loosen(name))?[..])))
    }

    /// For each column, which of `names` gives it, if any does. The closest matches go first.
    pub(crate) fn sources(&self, names: &[String], settings: &Settings) -> Result<Vec<Option<usize>>> {
        let mut sources: Vec<Option<(usize, u8)>> = vec![None; self.columns];
        let mut matches: Vec<_> = names
            .iter()
            .enumerate()
            .filter_map(|(index, name)| Some((index, self.find(name.as_bytes())?)))
            .collect();
        matches.sort_by_key(|(_, found)| found.distance);
        for (index, Match { column, distance }) in matches {
            match sources[column] {
                None => sources[column] = Some((index, distance)),
                Some((other, earlier)) if earlier == distance => {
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
        let is_torn = |name: &&String| {
            let alike = self.alike(name.as_bytes()).filter(|_| self.find(name.as_bytes()).is_none());
            alike.is_some_and(|(_, columns)| columns.iter().any(|column| sources[*column].is_none()))
        };
        if let Some(name) = names.iter().find(is_torn) {
            bail!(
                IncorrectData,
                "The field '{name}' could be any of several columns. Rename it, or set \
                 input_format_with_names_use_header = 0 to take the fields in order"
            );
        }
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
