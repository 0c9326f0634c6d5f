//! UTF-8 as ClickHouse reads it: a character is as long as its first byte says, valid or not.

use hothouse_core::{DataType, Result, bail};
use hothouse_functions::columns::{bits, numbers};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

use super::{StringCall, string_arrays};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("lengthUTF8", (1, 1), "The number of characters.", |call| {
        call.expect_string(0)?;
        call.kernel(DataType::UInt64, |input| {
            let texts = input.strings(0)?;
            Ok(numbers((0..input.rows()).map(|row| count_characters(texts.get(row)) as u64).collect()))
        })
    })
    .aliases(&["CHAR_LENGTH", "CHARACTER_LENGTH"]),
    Function::new("visibleWidth", (1, 1), "The cells that a value takes in a terminal.", |call| {
        let counts_cells = call.context.settings.function_visible_width_behavior != 0;
        let text = call.call("toString", vec![call.argument(0)])?;
        let text = call.call("ifNull", vec![text, TypedExpr::literal("ᴺᵁᴸᴸ")?])?;
        let kernel = Kernel::new(DataType::UInt64, move |input| {
            let texts = input.strings(0)?;
            let width = |text| {
                if counts_cells { hothouse_formats::text_width(text, 0) } else { count_characters(text) }
            };
            Ok(numbers((0..input.rows()).map(|row| width(texts.get(row)) as u64).collect()))
        });
        call.apply(kernel, vec![text])
    })
    .sees_nulls(),
    Function::new("isValidUTF8", (1, 1), "Whether the bytes are UTF-8.", |call| {
        test(call, |text| simdutf8::basic::from_utf8(text).is_ok())
    }),
    Function::new("isValidASCII", (1, 1), "Whether the bytes are ASCII.", |call| {
        test(call, <[u8]>::is_ascii)
    })
    .aliases(&["isASCII"]),
    Function::new("toValidUTF8", (1, 1), "The string with each run of invalid bytes replaced.", |call| {
        call.expect_string_column(0)?;
        call.rewrite(|text, out| {
            for (index, chunk) in text.utf8_chunks().enumerate() {
                out.extend_from_slice(chunk.valid().as_bytes());
                if !chunk.invalid().is_empty() && (index == 0 || !chunk.valid().is_empty()) {
                    out.extend_from_slice("\u{FFFD}".as_bytes());
                }
            }
            Ok(())
        })
    }),
    Function::new("ascii", (1, 1), "The first byte, as a number.", |call| {
        call.expect_string(0)?;
        call.kernel(DataType::Int32, |input| {
            let texts = input.strings(0)?;
            let first = |row| texts.get(row).first().map_or(0, |&byte| i32::from(byte));
            Ok(numbers((0..input.rows()).map(first).collect()))
        })
    })
    .case_insensitive(),
    Function::new("ngrams", (2, 2), "Each run of so many characters.", |call| {
        call.expect_string(0)?;
        let Ok(count @ 1..) = usize::try_from(call.constant_integer(1)?) else {
            bail!(BadArguments, "The length of an n-gram must be positive");
        };
        call.kernel(DataType::array(DataType::String), move |input| {
            let texts = input.strings(0)?;
            string_arrays(input.rows(), |row, push| {
                let mut rest = texts.get(row);
                for _ in count..=count_characters(rest) {
                    push(&rest[..Unit::Character.skip(rest, count)])?;
                    rest = &rest[Unit::Character.skip(rest, 1)..];
                }
                Ok(())
            })
        })
    }),
];

fn test(call: &Call, passes: fn(&[u8]) -> bool) -> Result<TypedExpr> {
    call.expect_string(0)?;
    let kernel = Kernel::predicate(move |input| {
        let texts = input.strings(0)?;
        Ok(bits(input.rows(), |row| passes(texts.get(row))))
    });
    call.apply(kernel, call.arguments.clone())
}

fn is_continuation(byte: u8) -> bool {
    byte & 0xC0 == 0x80
}

pub(super) fn count_characters(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| !is_continuation(byte)).count()
}

/// What positions and lengths are counted in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Byte,
    Character,
}

impl Unit {
    pub fn of(function: &str) -> Self {
        if function.ends_with("UTF8") { Self::Character } else { Self::Byte }
    }

    #[inline]
    pub fn count(self, text: &[u8]) -> usize {
        if self == Self::Byte { text.len() } else { count_characters(text) }
    }

    pub fn each(self, mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
        std::iter::from_fn(move || text.split_off(..self.skip(text, 1)).filter(|unit| !unit.is_empty()))
    }

    /// The bytes that the first `count` units take, or all if there are fewer.
    #[inline]
    pub fn skip(self, text: &[u8], count: usize) -> usize {
        if self == Self::Byte {
            return count.min(text.len());
        }
        let mut end = 0;
        for _ in 0..count {
            let Some(first) = text.get(end) else { break };
            end += if (2..=4).contains(&first.leading_ones()) { first.leading_ones() as usize } else { 1 };
        }
        end.min(text.len())
    }

    /// Where the last `count` units start, and how many of them are missing.
    #[inline]
    pub fn skip_back(self, text: &[u8], count: usize) -> (usize, usize) {
        if self == Self::Byte {
            return (text.len().saturating_sub(count), count.saturating_sub(text.len()));
        }
        let (mut start, mut missing) = (text.len(), count);
        while missing > 0 && start > 0 {
            start = text[..start].iter().rposition(|&byte| !is_continuation(byte)).unwrap_or(0);
            missing -= 1;
        }
        (start, missing)
    }
}
