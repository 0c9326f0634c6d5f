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
    let splits = match (call.count() > 2).then(|| call.constant_string(2)).transpose()?.as_deref() {
        None | Some("splitByNonAlpha") => true,
        Some("array") => false,
        Some(other) => return Err(Error::unsupported(format_args!("The tokenizer {other}"))),
    };
    let needles: Vec<Vec<u8>> = match call.constant(1)? {
        Value::String(text) if splits => tokens(&text).map(Vec::from).collect(),
        Value::String(text) => vec![text],
        other => {
            let items =
                other.as_items().unwrap_or_default().iter().map(|item| item.as_bytes().map(Vec::from));
            items.collect::<Option<_>>().ok_or_else(|| call.illegal_type(1, "an array of strings"))?
        }
    };
    let clues = needles.iter().map(|needle| Clue::text(needle, [true; 2])).collect();
    let clue = if needs_all { Clue::All(clues) } else { Clue::Any(clues) };
    let finders: Vec<_> = needles.iter().map(|needle| Finder::new(needle).into_owned()).collect();
    let kernel = Kernel::predicate(move |input: &Input| {
        let lists = is_array.then(|| input.lists(0)).transpose()?;
        let texts = lists.as_ref().map_or_else(|| input.array(0), |lists| Ok(lists.elements.clone()))?;
        let mut result = bits(input.rows(), |_| needs_all && !finders.is_empty()).into_parts().0;
        for finder in &finders {
            count_steps(texts.get_buffer_memory_size() as u64)?;
            let (strings, needle) = (Strings::of(&texts)?, finder.needle());
            let mut found = match splits && !needle.iter().any(is_separator) {
                true => rows_with_token(&texts, finder)?,
                false => bits(texts.len(), |row| !splits && !needle.is_empty() && strings.get(row) == needle),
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
