//! A string cut into an array.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::{Call, Function, Kernel, Regexp, TypedExpr};
use memchr::memmem::Finder;

use super::{StringCall, string_arrays};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("splitByChar", (2, 3), "The parts between the occurrences of a byte.", |call| {
        match separator(call)? {
            byte if byte.len() == 1 => by_string(call, &byte),
            _ => bail!(BadArguments, "The separator of function splitByChar must be one byte"),
        }
    }),
    Function::new("splitByString", (2, 3), "The parts between the occurrences of a string.", |call| {
        by_string(call, &separator(call)?)
    }),
    Function::new("splitByRegexp", (2, 3), "The parts between the matches.", |call| {
        let source = separator(call)?;
        if source.is_empty() {
            return by_string(call, &source);
        }
        let regex = Regexp::new(&source, &call.context.settings)?;
        split(call, 1, true, move |text, start| {
            Ok(regex.find(text, start)?.filter(|found| !found.is_empty()).map(|at| (at.start, at.end)))
        })
    }),
    Function::new("splitByWhitespace", (1, 2), "The parts between runs of white space.", |call| {
        words(call, |byte| byte.is_ascii_whitespace() || *byte == 0x0B)
    }),
    Function::new("splitByNonAlpha", (1, 2), "The parts between white space and punctuation.", |call| {
        words(call, |byte| byte.is_ascii_whitespace() || *byte == 0x0B || byte.is_ascii_punctuation())
    }),
    Function::new("alphaTokens", (1, 2), "The runs of ASCII letters.", |call| {
        words(call, |byte| !byte.is_ascii_alphabetic())
    })
    .aliases(&["splitByAlpha"]),
    Function::new(
        "tokens",
        (1, 3),
        "The runs of letters, digits and bytes beyond ASCII, or what a tokenizer makes.",
        |call| {
            if call.count() > 1 {
                return super::tokens::tokenized(call);
            }
            words(call, hothouse_functions::is_separator)
        },
    ),
];

fn separator(call: &Call) -> Result<Vec<u8>> {
    call.expect_plain_string(0)?;
    call.expect_plain_string(1)?;
    call.constant_bytes(0)
}

fn by_string(call: &Call, separator: &[u8]) -> Result<TypedExpr> {
    let finder = Finder::new(separator).into_owned();
    match separator.len() {
        0 => split(call, 1, false, |text, start| Ok((start < text.len()).then_some((start + 1, start + 1)))),
        length => split(call, 1, true, move |text, start| {
            Ok(finder.find(&text[start..]).map(|at| (start + at, start + at + length)))
        }),
    }
}

fn words(call: &Call, is_separator: fn(&u8) -> bool) -> Result<TypedExpr> {
    split(call, 0, false, move |text, start| {
        Ok(text[start..].iter().position(is_separator).map(|at| (start + at, start + at + 1)))
    })
}

/// `find` gives the start and the end of the next separator from a position. The argument after `index` limits the parts.
fn split(
    call: &Call,
    index: usize,
    keeps_empty: bool,
    find: impl Fn(&[u8], usize) -> Result<Option<(usize, usize)>> + Clone + Send + Sync + 'static,
) -> Result<TypedExpr> {
    call.expect_plain_string(index)?;
    let max = if call.count() > index + 1 { call.constant_integer(index + 1)? } else { 0 };
    let max = usize::try_from(max).ok().filter(|&max| max > 0).unwrap_or(usize::MAX);
    let keeps_rest = call.context.settings.splitby_max_substrings_includes_remaining_string;
    let kernel = Kernel::new(DataType::array(DataType::String), move |input| {
        let (texts, find) = (input.strings(0)?, find.clone());
        string_arrays(input.rows(), |row, push| {
            let (text, mut next, mut left) = (texts.get(row), Some(0), max);
            while let Some(start) = next.filter(|_| left > 0) {
                let separator = find(text, start)?;
                next = separator.map(|(_, end)| end);
                let part = &text[start..separator.map_or(text.len(), |(end, _)| end)];
                if keeps_empty || !part.is_empty() {
                    push(if left == 1 && keeps_rest { &text[start..] } else { part })?;
                    left -= 1;
                }
            }
            Ok(())
        })
    });
    call.apply(kernel, vec![call.argument(index)])
}
