//! Replacing substrings and matches.

use std::collections::BTreeMap;

use hothouse_core::{DataType, Error, ErrorCode, Result, bail};
use hothouse_functions::columns::strings;
use hothouse_functions::{Call, Function, Matcher, Regexp, TypedExpr};
use memchr::memmem::Finder;

use super::join::append;
use super::{PatternCache, StringCall};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("replaceAll", (3, 3), "Replaces each occurrence of a substring.", |call| {
        plain(call, usize::MAX)
    })
    .aliases(&["replace"]),
    Function::new("replaceOne", (3, 3), "Replaces the first occurrence of a substring.", |call| {
        plain(call, 1)
    }),
    Function::new("replaceRegexpAll", (3, 3), "Replaces each match; \\1 stands for a group.", |call| {
        by_regexp(call, usize::MAX)
    })
    .aliases(&["REGEXP_REPLACE"]),
    Function::new("replaceRegexpOne", (3, 3), "Replaces the first match; \\1 stands for a group.", |call| {
        by_regexp(call, 1)
    }),
    Function::new("translate", (3, 3), "Replaces each byte of one list by its fellow in another.", translate),
    Function::new("translateUTF8", (3, 3), "The same for characters.", translate_characters),
];

fn check(call: &Call) -> Result<()> {
    call.expect_string(0)?;
    call.expect_plain_string(1)?;
    call.expect_plain_string(2).map(drop)
}

fn plain(call: &Call, max: usize) -> Result<TypedExpr> {
    check(call)?;
    let finders = PatternCache::new(&call.arguments[1], |needle| Ok(Finder::new(needle).into_owned()))?;
    call.kernel(DataType::String, move |input| {
        let (texts, needles, replacements) = (input.strings(0)?, input.strings(1)?, input.strings(2)?);
        let mut last = None;
        strings(input.rows(), |row, out| {
            let (text, needle, mut done) = (texts.get(row), needles.get(row), 0);
            for found in
                finders.get(needle, &mut last)?.find_iter(text).take(if needle.is_empty() { 0 } else { max })
            {
                out.extend_from_slice(&text[done..found]);
                append(replacements.get(row), out)?;
                done = found + needle.len();
            }
            append(&text[done..], out)
        })
    })
}

fn by_regexp(call: &Call, max: usize) -> Result<TypedExpr> {
    check(call)?;
    let settings = call.context.settings.clone();
    let regexes = PatternCache::new(&call.arguments[1], move |source| {
        Regexp::new(source, &settings).map_err(|error| match error.code() {
            ErrorCode::CannotCompileRegexp => Error::new(ErrorCode::BadArguments, error.message()),
            _ => error,
        })
    })?;
    call.kernel(DataType::String, move |input| {
        let (texts, sources, replacements) = (input.strings(0)?, input.strings(1)?, input.strings(2)?);
        let (mut last, mut current) = (None, None);
        strings(input.rows(), |row, out| {
            let key = (sources.get(row), replacements.get(row));
            if key.0.is_empty() {
                return append(texts.get(row), out);
            }
            let replacer = match current.take().filter(|(held, _)| *held == key) {
                Some((_, same)) => same,
                None => Replacer::new(regexes.get(key.0, &mut last)?, key.1)?,
            };
            current.insert((key, replacer)).1.replace(texts.get(row), max, out)
        })
    })
}

struct Replacer {
    matcher: Matcher,
    /// Text, and then perhaps a group.
    pieces: Vec<(Vec<u8>, Option<usize>)>,
}

impl Replacer {
    fn new(regex: &Regexp, mut replacement: &[u8]) -> Result<Self> {
        let (mut pieces, mut text) = (Vec::new(), Vec::new());
        while let Some(&byte) = replacement.split_off_first() {
            match (byte, replacement.first()) {
                (b'\\', Some(digit @ b'0'..=b'9')) => {
                    let group = usize::from(digit - b'0');
                    if group >= regex.groups() {
                        bail!(
                            BadArguments,
                            "The replacement uses group {group}, which the regular expression lacks"
                        );
                    }
                    pieces.push((std::mem::take(&mut text), Some(group)));
                    replacement = &replacement[1..];
                }
                (b'\\', Some(b'\\')) => text.extend(replacement.split_off_first()),
                _ => text.push(byte),
            }
        }
        pieces.push((text, None));
        Ok(Self { matcher: Matcher::new(regex, pieces.iter().any(|(_, group)| *group > Some(0)))?, pieces })
    }

    /// After an empty match the search goes on one byte later.
    fn replace(&mut self, text: &[u8], max: usize, out: &mut Vec<u8>) -> Result<()> {
        let (mut done, mut start) = (0, 0);
        for _ in 0..max {
            let Some(found) = self.matcher.find(text, start)? else {
                break;
            };
            out.extend_from_slice(&text[done..found.start]);
            for (literal, group) in &self.pieces {
                append(literal, out)?;
                append(group.map_or(&[], |group| self.matcher.group(text, group)), out)?;
            }
            (done, start) = (found.end, found.end + usize::from(found.is_empty()));
        }
        append(&text[done..], out)
    }
}

fn translate(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let (from, to) = (call.constant_bytes(1)?, call.constant_bytes(2)?);
    if to.len() > from.len() || !from.is_ascii() || !to.is_ascii() {
        bail!(
            BadArguments,
            "The lists of function translate must be ASCII, and the second no longer than the first"
        );
    }
    let mut table: [Option<u8>; 256] = std::array::from_fn(|byte| Some(byte as u8));
    from.iter().enumerate().for_each(|(index, &byte)| table[usize::from(byte)] = to.get(index).copied());
    call.rewrite(move |text, out| {
        out.extend(text.iter().filter_map(|&byte| table[usize::from(byte)]));
        Ok(())
    })
}

fn translate_characters(call: &Call) -> Result<TypedExpr> {
    call.expect_plain_string(0)?;
    let (from, to) = (call.constant_string(1)?, call.constant_string(2)?);
    if to.chars().count() > from.chars().count() {
        bail!(BadArguments, "The second list of function translateUTF8 is longer than the first");
    }
    let table: BTreeMap<_, _> =
        from.chars().zip(to.chars().map(Some).chain(std::iter::repeat(None))).collect();
    call.rewrite(move |text, out| {
        for chunk in text.utf8_chunks() {
            let changed = chunk.valid().chars().filter_map(|each| *table.get(&each).unwrap_or(&Some(each)));
            out.extend(changed.collect::<String>().bytes().chain(chunk.invalid().iter().copied()));
        }
        Ok(())
    })
}
