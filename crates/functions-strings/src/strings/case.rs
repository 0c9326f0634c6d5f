//! Changes of case, of Unicode form and of order. Those on bytes keep a FixedString fixed.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::fixed_strings;
use hothouse_functions::{Call, Function, TypedExpr};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::StringCall;

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("lower", (1, 1), "ASCII letters in lower case.", |call| {
        in_place(call, <[u8]>::make_ascii_lowercase)
    })
    .case_insensitive()
    .aliases(&["lcase"]),
    Function::new("upper", (1, 1), "ASCII letters in upper case.", |call| {
        in_place(call, <[u8]>::make_ascii_uppercase)
    })
    .case_insensitive()
    .aliases(&["ucase"]),
    Function::new("initcap", (1, 1), "Each word with a capital, and its other letters small.", |call| {
        in_place(call, capitalize)
    })
    .case_insensitive(),
    Function::new("lowerUTF8", (1, 1), "All letters in lower case.", |call| unicode(call, str::to_lowercase)),
    Function::new("upperUTF8", (1, 1), "All letters in upper case.", |call| unicode(call, str::to_uppercase)),
    Function::new("normalizeUTF8NFC", (1, 1), "Text in the Unicode form NFC.", |call| {
        unicode(call, |text| text.nfc().collect())
    }),
    Function::new("normalizeUTF8NFD", (1, 1), "Text in the Unicode form NFD.", |call| {
        unicode(call, |text| text.nfd().collect())
    }),
    Function::new("normalizeUTF8NFKC", (1, 1), "Text in the Unicode form NFKC.", |call| {
        unicode(call, |text| text.nfkc().collect())
    }),
    Function::new("normalizeUTF8NFKD", (1, 1), "Text in the Unicode form NFKD.", |call| {
        unicode(call, |text| text.nfkd().collect())
    }),
    Function::new("removeDiacriticsUTF8", (1, 1), "Text without its accents.", |call| {
        unicode(call, |text| text.nfd().filter(|each| !is_combining_mark(*each)).nfc().collect())
    })
    .aliases(&["removeAccentsUTF8"]),
    Function::new("initcapUTF8", (1, 1), "As `initcap`, for all letters.", |call| {
        unicode(call, |text| {
            let word = |word: &str| {
                let (first, rest) = word.split_at(word.chars().next().map_or(0, char::len_utf8));
                first.to_uppercase() + &rest.to_lowercase()
            };
            text.split_inclusive(|each: char| !each.is_alphanumeric()).map(word).collect()
        })
    }),
    Function::new("reverse", (1, 1), "The bytes or the elements in the opposite order.", |call| {
        match call.data_type(0) {
            DataType::Array(_) => call.call("arrayReverse", call.arguments.clone()),
            DataType::Tuple(tuple) => {
                let element = |index: usize| {
                    call.call("tupleElement", vec![call.argument(0), TypedExpr::literal(index)?])
                };
                call.call("tuple", (1..=tuple.elements.len()).rev().map(element).collect::<Result<_>>()?)
            }
            _ => in_place(call, <[u8]>::reverse),
        }
    })
    .case_insensitive(),
    Function::new("reverseUTF8", (1, 1), "The characters in the opposite order.", |call| {
        call.expect_string_column(0)?;
        call.rewrite(reverse_characters)
    }),
];

fn in_place(call: &Call, change: fn(&mut [u8])) -> Result<TypedExpr> {
    let &DataType::FixedString(size) = call.expect_string(0)? else {
        return call.rewrite(move |text, out| {
            out.extend_from_slice(text);
            change(out);
            Ok(())
        });
    };
    call.kernel(DataType::FixedString(size), move |input| {
        let texts = input.strings(0)?;
        fixed_strings(input.rows(), size, |row, out| {
            out.copy_from_slice(texts.get(row));
            change(out);
            Ok(())
        })
    })
}

fn capitalize(text: &mut [u8]) {
    let mut is_in_word = false;
    for byte in text {
        *byte = if is_in_word { byte.to_ascii_lowercase() } else { byte.to_ascii_uppercase() };
        is_in_word = byte.is_ascii_alphanumeric();
    }
}

/// Invalid bytes stay as they are.
pub(super) fn map_valid(text: &[u8], change: fn(&str) -> String, out: &mut Vec<u8>) {
    for chunk in text.utf8_chunks() {
        out.extend_from_slice(change(chunk.valid()).as_bytes());
        out.extend_from_slice(chunk.invalid());
    }
}

fn unicode(call: &Call, change: fn(&str) -> String) -> Result<TypedExpr> {
    if *call.expect_string(0)? != DataType::String {
        bail!(BadArguments, "Function {} cannot take a FixedString, whose length it might change", call.name);
    }
    call.rewrite(move |text, out| {
        map_valid(text, change, out);
        Ok(())
    })
}

fn reverse_characters(mut text: &[u8], out: &mut Vec<u8>) -> Result<()> {
    out.resize(text.len(), 0);
    while let Some(first) = text.first() {
        let claimed = first.leading_ones().clamp(1, 4) as usize;
        let (character, rest) = text.split_at(if claimed <= text.len() { claimed } else { 1 });
        out[rest.len()..text.len()].copy_from_slice(character);
        text = rest;
    }
    Ok(())
}
