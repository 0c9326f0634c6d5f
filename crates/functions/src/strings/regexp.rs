//! Matching and extracting with regular expressions.

use std::ops::Range;

use arrow::array::AsArray;
use hothouse_core::{DataType, Result, bail, column};
use regex::bytes::{CaptureLocations, Regex};

use super::regexp_syntax::compile;
use super::{PerRow, parts, string_arrays};
use crate::columns::{bits, numbers};
use crate::{Call, Function, Kernel, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("match", (2, 2), "Whether a regular expression matches anywhere.", matches)
        .aliases(&["REGEXP_MATCHES", "REGEXP_LIKE"]),
    Function::new(
        "multiMatchAny",
        (2, 2),
        "Whether any of an array of regular expressions matches.",
        matches_any,
    ),
    Function::new("extract", (2, 2), "The first group of the first match, or the match.", |call| {
        let regex = constant_regex(call)?;
        extract(call, first_group(&regex), regex)
    }),
    Function::new("regexpExtract", (2, 3), "A group of the first match, by default the first.", |call| {
        let (regex, group) =
            (constant_regex(call)?, if call.count() > 2 { call.constant_integer(2)? } else { 1 });
        if !(0..regex.captures_len() as i128).contains(&group) {
            bail!(IndexOfPositionalArgumentIsOutOfRange, "The regular expression has no group {group}");
        }
        extract(call, group as usize, regex)
    })
    .aliases(&["REGEXP_EXTRACT", "REGEXP_SUBSTR"]),
    Function::new("extractAll", (2, 2), "The first group of each match, or each match.", extract_all),
    Function::new("extractGroups", (2, 2), "All groups of the first match.", extract_groups),
    Function::new("countMatches", (2, 2), "How often a regular expression matches.", |call| {
        call.expect_string(0)?;
        let regex = compile(&call.constant_bytes(1)?)?;
        call.kernel(DataType::UInt64, move |input| {
            let texts = input.strings(0)?;
            let count =
                |row| regex.find_iter(texts.get(row)).filter(|found| !found.is_empty()).count() as u64;
            Ok(numbers((0..input.rows()).map(count).collect()))
        })
    }),
    Function::new("regexpQuoteMeta", (1, 1), "A regular expression that matches the string.", |call| {
        call.expect_string_column(0)?;
        call.rewrite(|text, out| {
            for &byte in text {
                out.extend(b"\0\\|()^$.[]?*+{:-".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
            }
            Ok(())
        })
    }),
    Function::new(
        "extractAllGroupsVertical",
        (2, 2),
        "For each match, an array of its groups.",
        extract_all_groups,
    )
    .aliases(&["extractAllGroups"]),
];

fn matches(call: &Call) -> Result<TypedExpr> {
    let arguments = call.with_text_first()?;
    call.expect_plain_string(1)?;
    let regexes = PerRow::new(&arguments[1], compile)?;
    let kernel = Kernel::predicate(move |input| {
        let (texts, sources, mut last) = (input.strings(0)?, input.strings(1)?, None);
        // A copy has scratch space of its own, which spares the threads from sharing a pool.
        if let Some(regex) = regexes.constant.clone() {
            return Ok(bits(input.rows(), |row| regex.is_match(texts.get(row))));
        }
        let test = |row| Ok(regexes.get(sources.get(row), &mut last)?.is_match(texts.get(row)));
        Ok((0..input.rows()).map(test).collect::<Result<Vec<_>>>()?.into())
    });
    call.apply(kernel, arguments)
}

fn matches_any(call: &Call) -> Result<TypedExpr> {
    super::search::expect_needles(call)?;
    let sources = call.constant(1)?;
    let sources = sources.as_items().unwrap_or_default().iter().filter_map(|source| source.as_bytes());
    let regexes = sources.map(compile).collect::<Result<Vec<_>>>()?;
    let kernel = Kernel::predicate(move |input| {
        let texts = input.strings(0)?;
        Ok(bits(input.rows(), |row| regexes.iter().any(|regex| regex.is_match(texts.get(row)))))
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn constant_regex(call: &Call) -> Result<Regex> {
    call.expect_plain_string(0)?;
    call.constant(1)?;
    call.expect_plain_string(1)?;
    compile(&call.constant_bytes(1)?)
}

fn first_group(regex: &Regex) -> usize {
    usize::from(regex.captures_len() > 1)
}

/// Searches the rows of one batch, and finds groups only if they are wanted.
pub(super) struct Matcher {
    regex: Regex,
    groups: Option<CaptureLocations>,
    whole: Range<usize>,
}

impl Matcher {
    pub fn new(regex: &Regex, wants_groups: bool) -> Self {
        Self { regex: regex.clone(), groups: wants_groups.then(|| regex.capture_locations()), whole: 0..0 }
    }

    pub fn find(&mut self, text: &[u8], start: usize) -> Option<Range<usize>> {
        self.whole = match &mut self.groups {
            Some(groups) => self.regex.captures_read_at(groups, text, start),
            None => self.regex.find_at(text, start),
        }?
        .range();
        Some(self.whole.clone())
    }

    /// A group of the latest match in `text`; empty if it took no part.
    pub fn group<'a>(&self, text: &'a [u8], group: usize) -> &'a [u8] {
        match &self.groups {
            Some(groups) => groups.get(group).map_or(&[], |(start, end)| &text[start..end]),
            None => &text[self.whole.clone()],
        }
    }
}

fn extract(call: &Call, group: usize, regex: Regex) -> Result<TypedExpr> {
    call.kernel(DataType::String, move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, group > 0));
        parts(input.rows(), |row| match matcher.find(texts.get(row), 0) {
            Some(_) => matcher.group(texts.get(row), group),
            None => &[],
        })
    })
}

/// Stops at the first empty match, as ClickHouse does.
fn extract_all(call: &Call) -> Result<TypedExpr> {
    let regex = constant_regex(call)?;
    let group = first_group(&regex);
    call.kernel(DataType::array(DataType::String), move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, group > 0));
        string_arrays(input.rows(), |row, push| {
            let (text, mut start) = (texts.get(row), 0);
            while let Some(found) = matcher.find(text, start).filter(|found| !found.is_empty()) {
                push(matcher.group(text, group))?;
                start = found.end;
            }
            Ok(())
        })
    })
}

fn regex_with_groups(call: &Call) -> Result<Regex> {
    let regex = constant_regex(call)?;
    if first_group(&regex) == 0 {
        bail!(BadArguments, "The regular expression of function {} has no groups", call.name);
    }
    Ok(regex)
}

fn extract_all_groups(call: &Call) -> Result<TypedExpr> {
    let regex = regex_with_groups(call)?;
    call.kernel(DataType::array(DataType::array(DataType::String)), move |input| {
        let (texts, width) = (input.strings(0)?, regex.captures_len() - 1);
        let groups = string_arrays(input.rows(), |row, push| {
            regex.captures_iter(texts.get(row)).try_for_each(|found| {
                found.iter().skip(1).try_for_each(|group| push(group.map_or(&[], |group| group.as_bytes())))
            })
        })?;
        let (offsets, groups) = (groups.as_list::<i32>().offsets(), groups.as_list::<i32>().values());
        let matches = column::list(column::offsets(vec![width; groups.len() / width])?, groups.clone())?;
        column::list(column::offsets(offsets.lengths().map(|length| length / width))?, matches)
    })
}

fn extract_groups(call: &Call) -> Result<TypedExpr> {
    let regex = regex_with_groups(call)?;
    call.kernel(DataType::array(DataType::String), move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, true));
        string_arrays(input.rows(), |row, push| match matcher.find(texts.get(row), 0) {
            Some(_) => {
                (1..regex.captures_len()).try_for_each(|group| push(matcher.group(texts.get(row), group)))
            }
            None => Ok(()),
        })
    })
}
