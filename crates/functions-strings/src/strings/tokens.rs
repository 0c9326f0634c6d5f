//! Searches for whole words.

use arrow::array::{Array, AsArray, BooleanArray, BooleanBufferBuilder};
use arrow::buffer::BooleanBuffer;
use hothouse_core::{DataType, Error, Result, Value, bail};
use hothouse_functions::columns::{Input, Strings, bits, count_steps};
use hothouse_functions::{Call, Clue, Function, Kernel, TypedExpr, is_separator, tokens};
use memchr::memmem::Finder;

use super::like::rows_containing;
use super::search::search_arguments;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("hasToken", (2, 2), "Whether a word occurs between separators.", has_token),
    Function::new("hasTokenCaseInsensitive", (2, 2), "Whether a word occurs, in any ASCII case.", has_token)
        .case_insensitive(),
    Function::new(
        "hasAllTokens",
        (2, 3),
        "Whether a string, or an array of them, has all these words.",
        |call| has_tokens(call, true),
    )
    .aliases(&["hasAllToken"]),
    Function::new("hasAnyTokens", (2, 3), "Whether it has any of these words.", |call| {
        has_tokens(call, false)
    })
    .aliases(&["hasAnyToken"]),
];

fn has_token(call: &Call) -> Result<TypedExpr> {
    let (arguments, token) = (search_arguments(call)?, call.constant_bytes(1)?);
    if token.iter().any(is_separator) {
        bail!(BadArguments, "The token of function {} must not hold a separator", call.name);
    }
    let (clue, any_case) = (Clue::text(&token, [true; 2]), call.name.contains("CaseInsensitive"));
    let finder = Finder::new(&if any_case { token.to_ascii_lowercase() } else { token }).into_owned();
    let kernel = Kernel::predicate(move |input| {
        if !any_case {
            return rows_with_token(&input.array(0)?, &finder);
        }
        let (texts, mut lowered) = (input.strings(0)?, Vec::new());
        Ok(bits(input.rows(), |row| {
            lowered.clear();
            lowered.extend(texts.get(row).iter().map(u8::to_ascii_lowercase));
            holds_token(&lowered, &finder)
        }))
    });
    call.apply(kernel.true_only_with(Some(clue)), arguments)
}

/// The token has no separator.
fn holds_token(text: &[u8], token: &Finder) -> bool {
    let length = token.needle().len();
    let stands_alone = |at: usize| {
        text[..at].last().is_none_or(is_separator) && text.get(at + length).is_none_or(is_separator)
    };
    length > 0 && token.find_iter(text).any(stands_alone)
}

fn rows_with_token(texts: &dyn Array, token: &Finder) -> Result<BooleanArray> {
    let (views, strings) = (texts.as_binary_view_opt(), Strings::of(texts)?);
    let candidates = match views.filter(|_| !token.needle().is_empty()) {
        Some(views) => rows_containing(views, token).into_parts().0,
        None => BooleanBuffer::new_set(texts.len()),
    };
    let mut found = BooleanBufferBuilder::new(texts.len());
    found.append_n(texts.len(), false);
    candidates.set_indices().for_each(|row| found.set_bit(row, holds_token(strings.get(row), token)));
    Ok(found.finish().into())
}

#[derive(Clone)]
enum Tokenizer {
    /// Between any of these.
    SplitByString(Vec<Vec<u8>>),
    SplitByNonAlpha,
    /// The whole string is the token.
    Array,
    /// Each run of so many code points.
    Ngrams(usize),
}

impl Tokenizer {
    fn named(name: &str) -> Result<Self> {
        let length = name.strip_prefix("ngrams(").and_then(|rest| rest.strip_suffix(')')?.parse().ok());
        if let Some([list]) = hothouse_sql::parse_expression(name)
            .ok()
            .as_ref()
            .and_then(|call| call.arguments_of("splitByString"))
        {
            let separators = list
                .as_literal()
                .and_then(Value::as_items)
                .unwrap_or_default()
                .iter()
                .filter_map(Value::as_bytes);
            return Ok(Self::SplitByString(
                separators.filter(|own| !own.is_empty()).map(Vec::from).collect(),
            ));
        }
        match (name.trim_end_matches("()"), length) {
            ("splitByString", _) => Ok(Self::SplitByString(vec![b" ".into()])),
            ("splitByNonAlpha" | "default", _) => Ok(Self::SplitByNonAlpha),
            ("array", _) => Ok(Self::Array),
            ("ngrams", _) => Ok(Self::Ngrams(3)),
            (_, Some(length @ 1..)) => Ok(Self::Ngrams(length)),
            _ => Err(Error::unsupported(format_args!("The tokenizer {name}"))),
        }
    }

    fn split<'a>(&self, text: &'a [u8]) -> Vec<&'a [u8]> {
        match self {
            Self::SplitByString(separators) => {
                let (mut pieces, mut start, mut at) = (Vec::new(), 0, 0);
                while at < text.len() {
                    let length = separators.iter().find(|own| text[at..].starts_with(own)).map(Vec::len);
                    if let Some(length) = length {
                        pieces.push(&text[start..at]);
                        start = at + length;
                    }
                    at += length.unwrap_or(1);
                }
                pieces.push(&text[start..]);
                pieces.retain(|piece| !piece.is_empty());
                pieces
            }
            Self::SplitByNonAlpha => tokens(text).collect(),
            Self::Array => vec![text],
            Self::Ngrams(length) => {
                let starts = Vec::from_iter(
                    (0..=text.len()).filter(|&at| text.get(at).is_none_or(|byte| byte & 0xc0 != 0x80)),
                );
                starts
                    .iter()
                    .zip(starts.iter().skip(*length))
                    .map(|(&start, &end)| &text[start..end])
                    .collect()
            }
        }
    }
}

/// `tokens(text, tokenizer[, its argument])`.
pub(super) fn tokenized(call: &Call) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let argument = (call.count() > 2).then(|| call.constant(2)).transpose()?;
    let tokenizer = Tokenizer::named(
        &(call.constant_string(1)? + &argument.map(|own| format!("({own})")).unwrap_or_default()),
    )?;
    call.kernel(DataType::array(DataType::String), move |input| {
        let texts = input.strings(0)?;
        super::string_arrays(input.rows(), |row, push| {
            tokenizer.split(texts.get(row)).into_iter().filter(|token| !token.is_empty()).try_for_each(push)
        })
    })
}

fn has_tokens(call: &Call, needs_all: bool) -> Result<TypedExpr> {
    let is_text = |found: &DataType| match found {
        DataType::Array(element) => element.base().is_string(),
        other => other.is_string(),
    };
    let is_array = matches!(call.expect(0, is_text, "a string or an array of strings")?, DataType::Array(_));
    call.expect(
        1,
        |found| matches!(found, DataType::String | DataType::Array(_)),
        "a string or an array of strings",
    )?;
    let tokenizer = match call.count() > 2 {
        true => Tokenizer::named(&call.constant_string(2)?)?,
        false => Tokenizer::SplitByNonAlpha,
    };
    let needles: Vec<Vec<u8>> = match call.constant(1)? {
        Value::String(text) => tokenizer.split(&text).into_iter().map(Vec::from).collect(),
        other => {
            let items =
                other.as_items().unwrap_or_default().iter().map(|item| item.as_bytes().map(Vec::from));
            items.collect::<Option<_>>().ok_or_else(|| call.illegal_type(1, "an array of strings"))?
        }
    };
    let clues = needles
        .iter()
        .map(|needle| {
            Clue::text(needle, [!matches!(tokenizer, Tokenizer::Ngrams(_) | Tokenizer::SplitByString(_)); 2])
        })
        .collect();
    let clue = if needs_all { Clue::All(clues) } else { Clue::Any(clues) };
    let finders: Vec<_> = needles.iter().map(|needle| Finder::new(needle).into_owned()).collect();
    let kernel = Kernel::predicate(move |input: &Input| {
        let lists = is_array.then(|| input.lists(0)).transpose()?;
        let texts = lists.as_ref().map_or_else(|| input.array(0), |lists| Ok(lists.elements.clone()))?;
        let mut result = bits(input.rows(), |_| needs_all && !finders.is_empty()).into_parts().0;
        for finder in &finders {
            count_steps(texts.get_buffer_memory_size() as u64)?;
            let (strings, needle) = (Strings::of(&texts)?, finder.needle());
            let mut found = match &tokenizer {
                _ if tokenizer.split(needle) != [needle] => bits(texts.len(), |_| false),
                Tokenizer::SplitByNonAlpha => rows_with_token(&texts, finder)?,
                Tokenizer::SplitByString(_) => {
                    bits(texts.len(), |row| tokenizer.split(strings.get(row)).contains(&needle))
                }
                Tokenizer::Array => bits(texts.len(), |row| !needle.is_empty() && strings.get(row) == needle),
                Tokenizer::Ngrams(_) => bits(texts.len(), |row| finder.find(strings.get(row)).is_some()),
            };
            if let Some(lists) = &lists {
                found = bits(input.rows(), |row| {
                    lists.range(row).any(|at| found.values().value(at) && texts.is_valid(at))
                });
            }
            result = if needs_all { &result & found.values() } else { &result | found.values() };
        }
        Ok(result.into())
    });
    call.apply(kernel.true_only_with(Some(clue)), vec![call.argument(0)])
}
