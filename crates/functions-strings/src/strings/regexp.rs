//! Matching and extracting with regular expressions.

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::buffer::BooleanBuffer;
use hothouse_core::{DataType, Result, bail, column, memory};
use hothouse_functions::columns::{check_cancelled, numbers, set_cancellation};
use hothouse_functions::{Call, Function, Kernel, Matcher, Regexp, TypedExpr};

use super::{PatternCache, StringCall, string_arrays, try_parts};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("match", (2, 2), "Whether a regular expression matches anywhere.", matches)
        .aliases(&["REGEXP_MATCHES", "REGEXP_LIKE"]),
    Function::new(
        "multiMatchAny",
        (2, 2),
        "Whether any of an array of regular expressions matches.",
        matches_any,
    ),
    Function::new("multiMatchAnyIndex", (2, 2), "The position of one of them that matches, or 0.", |call| {
        matching_indices(call, DataType::UInt64, |rows| {
            Ok(numbers(rows.iter().map(|found| found.first().copied().unwrap_or(0)).collect()))
        })
    }),
    Function::new(
        "multiMatchAllIndices",
        (2, 2),
        "The positions of those that match, in ascending order.",
        |call| {
            matching_indices(call, DataType::array(DataType::UInt64), |rows| {
                column::list(column::offsets(rows.iter().map(Vec::len))?, numbers(rows.concat()))
            })
        },
    ),
    Function::new("extract", (2, 2), "The first group of the first match, or the match.", |call| {
        let regex = constant_regex(call)?;
        extract(call, first_group(&regex), regex)
    }),
    Function::new("regexpExtract", (2, 3), "A group of the first match, by default the first.", |call| {
        let regex = constant_regex(call)?;
        let group = if call.count() > 2 { call.constant_integer(2)? } else { first_group(&regex) as i128 };
        if !(0..regex.groups() as i128).contains(&group) {
            bail!(IndexOfPositionalArgumentIsOutOfRange, "The regular expression has no group {group}");
        }
        extract(call, group as usize, regex)
    })
    .aliases(&["REGEXP_EXTRACT", "REGEXP_SUBSTR"]),
    Function::new("extractAll", (2, 2), "The first group of each match, or each match.", extract_all),
    Function::new("extractGroups", (2, 2), "All groups of the first match.", extract_groups),
    Function::new("countMatches", (2, 2), "How often a regular expression matches.", |call| {
        call.expect_string(0)?;
        let regex = Regexp::new(&call.constant_bytes(1)?, &call.context.settings)?;
        call.kernel(DataType::UInt64, move |input| {
            let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, false)?);
            let mut counts = vec![0u64; input.rows()];
            for (row, count) in counts.iter_mut().enumerate() {
                matcher.each_match(texts.get(row), |found| {
                    *count += u64::from(!found.group(texts.get(row), 0).is_empty());
                    Ok(())
                })?;
            }
            Ok(numbers(counts))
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
    let settings = call.context.settings.clone();
    let regexes = PatternCache::new(&arguments[1], move |source| Regexp::new(source, &settings))?;
    let kernel = Kernel::predicate(move |input| {
        let (texts, sources, mut last) = (input.strings(0)?, input.strings(1)?, None);
        if let Some(regex) = &regexes.constant {
            return regex.matching_rows(input.rows(), |row| texts.get(row));
        }
        let test = |row| regexes.get(sources.get(row), &mut last)?.is_match(texts.get(row));
        Ok((0..input.rows()).map(test).collect::<Result<Vec<_>>>()?.into())
    });
    call.apply(kernel, arguments)
}

fn constant_regexes(call: &Call) -> Result<Vec<Regexp>> {
    super::search::expect_needles(call)?;
    let sources = call.constant(1)?;
    let sources = sources.as_items().unwrap_or_default().iter().filter_map(|source| source.as_bytes());
    let _query = set_cancellation(&call.context.cancellation);
    let (mut regexes, mut bytes) = (Vec::new(), 0);
    for source in sources {
        let regex = check_cancelled().and_then(|()| Regexp::new(source, &call.context.settings))?;
        bytes += regex.bytes() as u64;
        memory::reserve(bytes)?;
        regexes.push(regex);
    }
    Ok(regexes)
}

fn matching_indices(
    call: &Call,
    result: DataType,
    shape: fn(Vec<Vec<u64>>) -> Result<ArrayRef>,
) -> Result<TypedExpr> {
    let regexes = constant_regexes(call)?;
    let kernel = Kernel::new(result, move |input| {
        let (texts, mut rows) = (input.strings(0)?, vec![Vec::new(); input.rows()]);
        for (position, regex) in (1..).zip(&regexes) {
            check_cancelled()?;
            let matching = regex.matching_rows(input.rows(), |row| texts.get(row))?;
            matching.values().set_indices().for_each(|row| rows[row].push(position));
        }
        shape(rows)
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn matches_any(call: &Call) -> Result<TypedExpr> {
    let regexes = constant_regexes(call)?;
    let kernel = Kernel::predicate(move |input| {
        let (texts, mut any) = (input.strings(0)?, BooleanBuffer::new_unset(input.rows()));
        for regex in &regexes {
            check_cancelled()?;
            // What is found for a row that has matched no longer matters.
            let matching =
                regex.matching_rows(input.rows(), |row| if any.value(row) { &[] } else { texts.get(row) })?;
            any = &any | matching.values();
        }
        Ok(BooleanArray::new(any, None))
    });
    call.apply(kernel, vec![call.argument(0)])
}

fn constant_regex(call: &Call) -> Result<Regexp> {
    call.expect_plain_string(0)?;
    call.constant(1)?;
    call.expect_plain_string(1)?;
    Regexp::new(&call.constant_bytes(1)?, &call.context.settings)
}

fn first_group(regex: &Regexp) -> usize {
    usize::from(regex.groups() > 1)
}

fn extract(call: &Call, group: usize, regex: Regexp) -> Result<TypedExpr> {
    call.kernel(DataType::String, move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, group > 0)?);
        try_parts(input.rows(), |row| {
            Ok(matcher.find(texts.get(row), 0)?.map_or(&[][..], |_| matcher.group(texts.get(row), group)))
        })
    })
}

/// Stops at the first empty match, as ClickHouse does.
fn extract_all(call: &Call) -> Result<TypedExpr> {
    let regex = constant_regex(call)?;
    let group = first_group(&regex);
    call.kernel(DataType::array(DataType::String), move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, group > 0)?);
        string_arrays(input.rows(), |row, push| {
            let (text, mut start) = (texts.get(row), 0);
            while let Some(found) = matcher.find(text, start)?.filter(|found| !found.is_empty()) {
                push(matcher.group(text, group))?;
                start = found.end;
            }
            Ok(())
        })
    })
}

fn regex_with_groups(call: &Call) -> Result<Regexp> {
    let regex = constant_regex(call)?;
    if first_group(&regex) == 0 {
        bail!(BadArguments, "The regular expression of function {} has no groups", call.name);
    }
    Ok(regex)
}

fn extract_all_groups(call: &Call) -> Result<TypedExpr> {
    let regex = regex_with_groups(call)?;
    call.kernel(DataType::array(DataType::array(DataType::String)), move |input| {
        let (texts, width) = (input.strings(0)?, regex.groups() - 1);
        let mut matcher = Matcher::new(&regex, true)?;
        let groups = string_arrays(input.rows(), |row, push| {
            let text = texts.get(row);
            matcher.each_match(text, |found| (1..=width).try_for_each(|group| push(found.group(text, group))))
        })?;
        let (offsets, groups) = (groups.as_list::<i32>().offsets(), groups.as_list::<i32>().values());
        let matches = column::list(column::offsets(vec![width; groups.len() / width])?, groups.clone())?;
        column::list(column::offsets(offsets.lengths().map(|length| length / width))?, matches)
    })
}

fn extract_groups(call: &Call) -> Result<TypedExpr> {
    let regex = regex_with_groups(call)?;
    call.kernel(DataType::array(DataType::String), move |input| {
        let (texts, mut matcher) = (input.strings(0)?, Matcher::new(&regex, true)?);
        string_arrays(input.rows(), |row, push| match matcher.find(texts.get(row), 0)? {
            Some(_) => (1..regex.groups()).try_for_each(|group| push(matcher.group(texts.get(row), group))),
            None => Ok(()),
        })
    })
}
