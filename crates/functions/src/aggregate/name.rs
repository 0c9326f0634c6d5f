//! The name of an aggregate function, as a declared function and its suffixes.

use hothouse_core::{Result, bail, err};

use super::declaration::declaration;
use super::{Aggregate, Nulls};
use crate::declaration::FunctionInfo;

const MAX_SUFFIXES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Suffix {
    If,
    Distinct,
    Array,
    Map,
    OrNull,
    OrDefault,
    SimpleState,
    State,
    Merge,
    ForEach,
    Resample,
    ArgMin,
    ArgMax,
}

/// In the order of the enum.
const SUFFIXES: [(&str, Suffix); 13] = [
    ("If", Suffix::If),
    ("Distinct", Suffix::Distinct),
    ("Array", Suffix::Array),
    ("Map", Suffix::Map),
    ("OrNull", Suffix::OrNull),
    ("OrDefault", Suffix::OrDefault),
    ("SimpleState", Suffix::SimpleState),
    ("State", Suffix::State),
    ("Merge", Suffix::Merge),
    ("ForEach", Suffix::ForEach),
    ("Resample", Suffix::Resample),
    ("ArgMin", Suffix::ArgMin),
    ("ArgMax", Suffix::ArgMax),
];

impl Suffix {
    pub fn name(self) -> &'static str {
        SUFFIXES[self as usize].0
    }

    pub fn is_about_states(self) -> bool {
        matches!(self, Self::State | Self::Merge)
    }
}

/// The suffixes that an aggregate function's name can take.
pub fn combinator_names() -> impl Iterator<Item = &'static str> {
    SUFFIXES.iter().map(|(name, _)| *name)
}

/// The function that `name` stands for, once its suffixes are taken off.
pub(crate) fn find(name: &str) -> Option<FunctionInfo> {
    split(name).map(|(function, _)| function.info)
}

/// The function, and the suffixes in the order in which they apply to a row.
pub(super) fn parse(name: &str) -> Result<(&'static Aggregate, Vec<Suffix>)> {
    let (function, mut suffixes) =
        split(name).ok_or_else(|| err!(UnknownAggregateFunction, "Unknown aggregate function {name}"))?;
    let is_repeated =
        |pair: &&[Suffix]| pair[0] == pair[1] && (pair[0] == Suffix::If || pair[0].is_about_states());
    if let Some(pair) = suffixes.windows(2).find(is_repeated) {
        bail!(IllegalAggregation, "Aggregate function {name} has the suffix {} twice", pair[0].name());
    }
    // ClickHouse reads `sumIfDistinct` as `sumDistinctIf`, and moves `OrNull` inside `If`, `State` and `Merge`.
    if suffixes.starts_with(&[Suffix::Distinct, Suffix::If]) {
        suffixes.swap(0, 1);
    }
    for outer in 1..suffixes.len() {
        let yields = suffixes[outer].is_about_states()
            || (suffixes[outer] == Suffix::If && function.nulls == Nulls::Skip);
        if suffixes[outer - 1] == Suffix::OrNull && yields {
            suffixes.swap(outer - 1, outer);
        }
    }
    Ok((function, suffixes))
}

/// The name that a type shows, whichever alias was written.
pub(super) fn canonical(function: &Aggregate, suffixes: &[Suffix]) -> String {
    [function.info.name].into_iter().chain(suffixes.iter().rev().map(|suffix| suffix.name())).collect()
}

fn split(mut name: &str) -> Option<(&'static Aggregate, Vec<Suffix>)> {
    let mut suffixes = Vec::new();
    while suffixes.len() <= MAX_SUFFIXES {
        // It stands for `uniqExact`, but in ClickHouse its state is another.
        let is_count = name == "countDistinct" && suffixes.iter().copied().any(Suffix::is_about_states);
        if let Some(function) = declaration(name).filter(|_| !is_count) {
            return Some((function, suffixes));
        }
        let (rest, suffix) = match name.strip_suffix("MappedArrays") {
            Some(rest @ ("sum" | "min" | "max")) => (rest, Suffix::Map),
            _ if name == "array_concat_agg" => ("groupArray", Suffix::Array),
            _ => SUFFIXES.iter().find_map(|(text, suffix)| Some((name.strip_suffix(text)?, *suffix)))?,
        };
        name = rest;
        suffixes.push(suffix);
    }
    None
}
