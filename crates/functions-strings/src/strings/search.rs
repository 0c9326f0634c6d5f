//! Searches for a substring.

use std::borrow::Cow;

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use arrow::array::AsArray;
use hothouse_core::{DataType, Result, Value, column, err};
use hothouse_functions::columns::{Input, Strings, bits, count_steps, numbers, reserve_result};
use hothouse_functions::{Call, Clue, Function, Kernel, TypedExpr};
use memchr::memmem::{self, Finder};

use super::StringCall;
use super::case::map_valid;
use super::utf8::Unit;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("position", (2, 3), "Where a substring first is, in bytes from 1, or 0.", position)
        .case_insensitive(),
    Function::new("positionUTF8", (2, 3), "Where a substring first is, in characters.", position),
    Function::new(
        "positionCaseInsensitive",
        (2, 3),
        "Where a substring first is, in any ASCII case.",
        position,
    )
    .aliases(&["instr"]),
    Function::new(
        "positionCaseInsensitiveUTF8",
        (2, 3),
        "Where a substring first is, in any case.",
        position,
    ),
    Function::new("locate", (2, 3), "As `position`, with the substring first.", |call| {
        let mut arguments = call.arguments.clone();
        if call.context.settings.function_locate_has_mysql_compatible_argument_order {
            arguments.swap(0, 1);
        }
        call.call("position", arguments)
    })
    .case_insensitive(),
    Function::new("countSubstrings", (2, 3), "How often a substring occurs, without overlaps.", count)
        .case_insensitive(),
    Function::new("countSubstringsCaseInsensitive", (2, 3), "How often it occurs in any ASCII case.", count),
    Function::new("startsWith", (2, 2), "Whether a string or an array starts with another.", |call| {
        affix(call, true)
    })
    .aliases(&["starts_with"]),
    Function::new(
        "startsWithUTF8",
        (2, 2),
        "Whether a string starts with the characters of another.",
        |call| call.expect_string(0).and_then(|_| affix(call, true)),
    ),
    Function::new("endsWithUTF8", (2, 2), "Whether a string ends with the characters of another.", |call| {
        call.expect_string(0).and_then(|_| affix(call, false))
    }),
    Function::new("endsWith", (2, 2), "Whether a string or an array ends with another.", |call| {
        affix(call, false)
    })
    .aliases(&["ends_with"]),
    Function::new("multiSearchAny", (2, 2), "Whether any of an array of substrings occurs.", any_of),
    Function::new("multiSearchAnyCaseInsensitive", (2, 2), "Whether any occurs, in any ASCII case.", any_of),
    Function::new("countSubstringsCaseInsensitiveUTF8", (2, 3), "How often it occurs in any case.", count),
    Function::new("multiSearchAnyUTF8", (2, 2), "Whether any of an array of substrings occurs.", any_of),
    Function::new("multiSearchAnyCaseInsensitiveUTF8", (2, 2), "Whether any occurs, in any case.", any_of),
    Function::new(
        "multiSearchAllPositions",
        (2, 2),
        "Where each of an array of substrings first is.",
        each_position,
    ),
    Function::new("multiSearchAllPositionsUTF8", (2, 2), "The same, in characters.", each_position),
    Function::new(
        "multiSearchAllPositionsCaseInsensitive",
        (2, 2),
        "The same, in any ASCII case.",
        each_position,
    ),
    Function::new(
        "multiSearchAllPositionsCaseInsensitiveUTF8",
        (2, 2),
        "The same, in any case.",
        each_position,
    ),
    Function::new(
        "multiSearchFirstIndex",
        (2, 2),
        "Which of the substrings is the first to occur, or 0.",
        first_index,
    ),
    Function::new("multiSearchFirstIndexUTF8", (2, 2), "The same, in characters.", first_index),
    Function::new(
        "multiSearchFirstIndexCaseInsensitive",
        (2, 2),
        "The same, in any ASCII case.",
        first_index,
    ),
    Function::new("multiSearchFirstIndexCaseInsensitiveUTF8", (2, 2), "The same, in any case.", first_index),
    Function::new(
        "multiSearchFirstPosition",
        (2, 2),
        "Where any of the substrings first is, or 0.",
        first_position,
    ),
    Function::new("multiSearchFirstPositionUTF8", (2, 2), "The same, in characters.", first_position),
    Function::new(
        "multiSearchFirstPositionCaseInsensitive",
        (2, 2),
        "The same, in any ASCII case.",
        first_position,
    ),
    Function::new(
        "multiSearchFirstPositionCaseInsensitiveUTF8",
        (2, 2),
        "The same, in any case.",
        first_position,
    ),
    Function::new("hasSubsequence", (2, 2), "Whether a string has all of another in order.", has_subsequence),
    Function::new("hasSubsequenceUTF8", (2, 2), "The same, in characters.", has_subsequence),
    Function::new("hasSubsequenceCaseInsensitive", (2, 2), "The same, in any ASCII case.", has_subsequence),
    Function::new("hasSubsequenceCaseInsensitiveUTF8", (2, 2), "The same, in any case.", has_subsequence),
];

/// How a function's name says to treat case.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Exact,
    AnyAscii,
    Any,
}

impl Case {
    fn of(function: &str) -> Self {
        match (function.contains("CaseInsensitive"), Unit::of(function)) {
            (false, _) => Self::Exact,
            (true, Unit::Byte) => Self::AnyAscii,
            (true, Unit::Character) => Self::Any,
        }
    }

    #[inline]
    fn fold<'a>(self, text: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
        if self == Self::Exact {
            return text;
        }
        buffer.clear();
        if self == Self::AnyAscii || text.is_ascii() {
            buffer.extend(text.iter().map(u8::to_ascii_lowercase));
        } else {
            map_valid(
                text,
                |valid| valid.chars().filter_map(|each| each.to_lowercase().next()).collect(),
                buffer,
            );
        }
        buffer
    }
}

/// Gives `visit` each row with its string and a search for its needle, both folded.
fn each_search<R>(
    input: &Input,
    case: Case,
    mut visit: impl FnMut(usize, &[u8], &Finder) -> R,
) -> Result<Vec<R>> {
    let (texts, needles) = (input.strings(0)?, input.strings(1)?);
    let (mut text_buffer, mut needle_buffer) = (Vec::new(), Vec::new());
    let constant =
        needles.as_constant().map(|needle| Finder::new(case.fold(needle, &mut Vec::new())).into_owned());
    let search = |row| {
        let finder = match &constant {
            Some(finder) => Cow::Borrowed(finder),
            None => Cow::Owned(Finder::new(case.fold(needles.get(row), &mut needle_buffer))),
        };
        visit(row, case.fold(texts.get(row), &mut text_buffer), &finder)
    };
    Ok((0..input.rows()).map(search).collect())
}

/// A string or an enum, a String, and perhaps a position to start from.
pub(super) fn search_arguments(call: &Call) -> Result<Vec<TypedExpr>> {
    let arguments = call.with_text_first()?;
    call.expect_plain_string(1)?;
    if call.count() > 2 {
        call.expect(2, DataType::is_unsigned_integer, "an unsigned integer")?;
    }
    if call.data_type(0).is_string() {
        call.expect_string_column(0)?;
    }
    Ok(arguments)
}

/// `compute` gets the string from the starting position on, and how many units come before that.
fn from_start(call: &Call, compute: fn(&[u8], usize, &Finder, Unit) -> usize) -> Result<TypedExpr> {
    let (case, unit) = (Case::of(call.name), Unit::of(call.name));
    let kernel = Kernel::new(DataType::UInt64, move |input| {
        let starts = (input.columns().len() > 2).then(|| input.numbers::<u64>(2)).transpose()?;
        Ok(numbers(each_search(input, case, |row, text, finder| {
            let skipped = starts.as_ref().map_or(0, |starts| starts.get(row).saturating_sub(1) as usize);
            if skipped > 0 && skipped > unit.count(text) {
                return 0;
            }
            compute(&text[unit.skip(text, skipped)..], skipped, finder, unit) as u64
        })?))
    });
    call.apply(kernel, search_arguments(call)?)
}

fn position(call: &Call) -> Result<TypedExpr> {
    from_start(call, |text, skipped, finder, unit| {
        finder.find(text).map_or(0, |found| skipped + unit.count(&text[..found]) + 1)
    })
}

fn count(call: &Call) -> Result<TypedExpr> {
    from_start(
        call,
        |text, _, finder, _| if finder.needle().is_empty() { 0 } else { finder.find_iter(text).count() },
    )
}

fn affix(call: &Call, at_start: bool) -> Result<TypedExpr> {
    if call.types().iter().all(|found| matches!(found, DataType::Array(_))) {
        let turned = |index| match at_start {
            true => Ok(call.argument(index)),
            false => call.call("arrayReverse", vec![call.argument(index)]),
        };
        let length = call.call("length", vec![call.argument(1)])?;
        let start = call.call("arraySlice", vec![turned(0)?, TypedExpr::literal(1u8)?, length])?;
        return call.call("equals", vec![start, turned(1)?]);
    }
    call.expect_string(0)?;
    call.expect_string(1)?;
    let kernel = Kernel::predicate(move |input| {
        let (texts, affixes) = (input.strings(0)?, input.strings(1)?);
        let test = if at_start { <[u8]>::starts_with } else { <[u8]>::ends_with };
        Ok(bits(input.rows(), |row| test(texts.get(row), affixes.get(row))))
    });
    let prefix = call.constant_bytes(1).ok().filter(|_| at_start);
    let intervals = prefix.and_then(|prefix| super::like::with_prefix(&call.argument(0), &prefix));
    let clue = call.constant_bytes(1).ok().map(|affix| Clue::text(&affix, [at_start, !at_start]));
    call.apply(kernel.cheap().true_only_within(intervals).true_only_with(clue), call.arguments.clone())
}

pub(super) fn expect_needles(call: &Call) -> Result<()> {
    call.expect_plain_string(0)?;
    call.expect(1, |found| *found == DataType::array(DataType::String), "an array of strings").map(drop)
}

/// More needles are sought one by one, since building their automaton could not be interrupted.
const MAX_COMPILED_BYTES: usize = 4 << 20;
const COMPILED_BYTE_SIZE: usize = 96;
/// The quickest automaton may take a kilobyte for each byte.
const MAX_TABULATED_BYTES: usize = 16 << 10;

fn any_of(call: &Call) -> Result<TypedExpr> {
    expect_needles(call)?;
    let (name, case) = (call.name, Case::of(call.name));
    let needles = call.arguments[1].whole_value()?;
    let needles = needles.as_ref().and_then(Value::as_items);
    let bytes: usize = needles.into_iter().flatten().filter_map(Value::as_bytes).map(<[u8]>::len).sum();
    let Some(needles) = needles.filter(|_| bytes <= MAX_COMPILED_BYTES && case != Case::Any) else {
        let any = move |input: &Input| {
            Ok(all_positions(input, name, |found| found.iter().any(|&at| at > 0))?.into())
        };
        return call.apply(Kernel::predicate(any), call.arguments.clone());
    };
    reserve_result(bytes as u128, COMPILED_BYTE_SIZE)?;
    let searcher = AhoCorasick::builder()
        .kind((bytes > MAX_TABULATED_BYTES).then_some(AhoCorasickKind::ContiguousNFA))
        .ascii_case_insensitive(case != Case::Exact)
        .build(needles.iter().filter_map(Value::as_bytes))
        .map_err(|error| err!(BadArguments, "Cannot search for these substrings: {error}"))?;
    let clues = needles.iter().filter_map(Value::as_bytes).map(|needle| Clue::text(needle, [false; 2]));
    let kernel = Kernel::predicate(move |input| {
        let texts = input.strings(0)?;
        Ok(bits(input.rows(), |row| !texts.get(row).is_empty() && searcher.is_match(texts.get(row))))
    });
    call.apply(kernel.true_only_with(Some(Clue::Any(clues.collect()))), vec![call.argument(0)])
}

fn each_position(call: &Call) -> Result<TypedExpr> {
    expect_needles(call)?;
    let name = call.name;
    call.kernel(DataType::array(DataType::UInt64), move |input| {
        let positions = all_positions(input, name, <[u64]>::to_vec)?;
        column::list(column::offsets(positions.iter().map(Vec::len))?, numbers(positions.concat()))
    })
}

fn first_index(call: &Call) -> Result<TypedExpr> {
    first_of(call, |positions| positions.iter().position(|&at| at > 0).map_or(0, |index| index as u64 + 1))
}

fn first_position(call: &Call) -> Result<TypedExpr> {
    first_of(call, |positions| positions.iter().copied().filter(|&at| at > 0).min().unwrap_or(0))
}

fn first_of(call: &Call, pick: fn(&[u64]) -> u64) -> Result<TypedExpr> {
    expect_needles(call)?;
    let name = call.name;
    call.kernel(DataType::UInt64, move |input| Ok(numbers(all_positions(input, name, pick)?)))
}

fn has_subsequence(call: &Call) -> Result<TypedExpr> {
    let (case, unit) = (Case::of(call.name), Unit::of(call.name));
    let kernel = Kernel::predicate(move |input| {
        let found = each_search(input, case, |_, text, finder| {
            let mut rest = unit.each(text);
            unit.each(finder.needle()).all(|wanted| rest.any(|own| own == wanted))
        });
        Ok(found?.into())
    });
    call.apply(kernel, search_arguments(call)?)
}

/// `summarize` gets, for one row, where each needle first is, or 0.
fn all_positions<R>(input: &Input, function: &str, summarize: fn(&[u64]) -> R) -> Result<Vec<R>> {
    let (case, unit) = (Case::of(function), Unit::of(function));
    let (texts, arrays) = (input.strings(0)?, input.array(1)?);
    let (offsets, needles) =
        (arrays.as_list::<i32>().offsets(), Strings::of(arrays.as_list::<i32>().values())?);
    let (mut text_buffer, mut needle_buffer, mut positions) = (Vec::new(), Vec::new(), Vec::new());
    let of_row = |row: usize| {
        let text = case.fold(texts.get(row), &mut text_buffer);
        positions.clear();
        for index in offsets[row]..offsets[row + 1] {
            let needle = case.fold(needles.get(index as usize), &mut needle_buffer);
            count_steps((text.len() + needle.len()) as u64 + 1)?;
            let found = memmem::find(text, needle).filter(|_| !text.is_empty());
            positions.push(found.map_or(0, |at| unit.count(&text[..at]) as u64 + 1));
        }
        Ok(summarize(&positions))
    };
    (0..input.rows()).map(of_row).collect()
}
