//! LIKE and ILIKE. The usual patterns are plain searches, and the rest become regular expressions.

use std::sync::Arc;

use arrow::array::{
    Array, AsArray, BinaryViewArray, BooleanArray, BooleanBufferBuilder, MAX_INLINE_VIEW_LEN,
};
use hothouse_core::{DataType, Result, Settings, bail};
use hothouse_functions::columns::{Input, bits, reserve_result};
use hothouse_functions::{Call, Clue, Function, Intervals, Kernel, Regexp, TypedExpr};
use memchr::memmem::Finder;

use super::{PatternCache, StringCall};

pub(crate) const FUNCTIONS: &[Function] = &[
    Function::new("like", (2, 3), "Whether a string fits a pattern with % and _.", |call| {
        like(call, false, false)
    }),
    Function::new("notLike", (2, 3), "Whether it does not fit.", |call| like(call, false, true)),
    Function::new("ilike", (2, 3), "Whether a string fits a pattern, in any case.", |call| {
        like(call, true, false)
    }),
    Function::new("notILike", (2, 3), "Whether it fits in no case.", |call| like(call, true, true)),
];

fn like(call: &Call, any_case: bool, is_negated: bool) -> Result<TypedExpr> {
    let mut arguments = call.with_text_first()?;
    call.expect_plain_string(1)?;
    let escape = match (call.count() > 2).then(|| call.constant_bytes(2)).transpose()?.as_deref() {
        None => b'\\',
        Some(&[escape]) => escape,
        Some(_) => bail!(BadArguments, "The escape of function {} must be one ASCII character", call.name),
    };
    arguments.truncate(2);
    let settings = call.context.settings.clone();
    let patterns =
        PatternCache::new(&arguments[1], move |text| Pattern::new(text, escape, any_case, &settings))?;
    let fixed_start = match &patterns.constant {
        Some(Pattern::Equals(start) | Pattern::StartsWith(start)) if !is_negated => {
            with_prefix(&arguments[0], start)
        }
        _ => None,
    };
    let constant = call.constant_bytes(1).ok().filter(|_| !is_negated);
    let clue =
        constant.map(|pattern| tokens(&pattern, escape)).transpose()?.map(|tokens| clue(&tokens, any_case));
    let kernel = Kernel::predicate(move |input| {
        let fitting = fitting_rows(&patterns, input)?;
        Ok(if is_negated { BooleanArray::new(!fitting.values(), None) } else { fitting })
    });
    call.apply(kernel.true_only_within(fixed_start).true_only_with(clue), arguments)
}

/// The runs of plain bytes. In any case, a letter beyond ASCII is as good as a wildcard.
fn clue(pattern: &[Token], any_case: bool) -> Clue {
    let plain = |token: &Token| match *token {
        Token::Byte(byte) if byte.is_ascii() || !any_case => Some(byte),
        _ => None,
    };
    let runs: Vec<_> = pattern.split(|token| plain(token).is_none()).collect();
    let of_run = |(position, run): (usize, &&[Token])| Clue::Text {
        bytes: run.iter().filter_map(plain).collect(),
        bounded: [position == 0, position + 1 == runs.len()],
    };
    Clue::All(runs.iter().enumerate().filter(|(_, run)| !run.is_empty()).map(of_run).collect())
}

/// An interval that holds every value of `text` that starts with `prefix`.
pub(super) fn with_prefix(text: &TypedExpr, prefix: &[u8]) -> Option<Intervals> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    let beyond = [&prefix[..last], &[prefix[last] + 1]].concat();
    let ends = [prefix, &beyond].map(|end| Arc::new(BinaryViewArray::from(vec![end])) as _);
    (*text.data_type.base() == DataType::String).then_some(ends)
}

fn fitting_rows(patterns: &PatternCache<Pattern>, input: &Input) -> Result<BooleanArray> {
    let (texts, sources) = (input.strings(0)?, input.strings(1)?);
    let views = input.column(0).values().as_binary_view_opt().filter(|views| views.len() == input.rows());
    match (&patterns.constant, views) {
        (Some(Pattern::Contains(finder)), Some(views)) => Ok(rows_containing(views, finder)),
        (Some(Pattern::Other(regexp)), _) => regexp.matching_rows(input.rows(), |row| texts.get(row)),
        (Some(pattern), _) => Ok(bits(input.rows(), |row| matches!(pattern.fits(texts.get(row)), Ok(true)))),
        (None, _) => {
            let mut last = None;
            let fits = |row| patterns.get(sources.get(row), &mut last)?.fits(texts.get(row));
            Ok((0..input.rows()).map(fits).collect::<Result<Vec<_>>>()?.into())
        }
    }
}

/// Starting a search costs more than a short string does, so one search serves the rows that lie one after another.
pub(super) fn rows_containing(strings: &BinaryViewArray, finder: &Finder) -> BooleanArray {
    const CHUNK: usize = 256;
    const MAX_GAP: u64 = 64;
    let (length, mut found) = (finder.needle().len() as u32, BooleanBufferBuilder::new(strings.len()));
    found.append_n(strings.len(), false);
    // A place is a buffer's number and then an offset.
    let (mut rows, mut starts, mut ends) = ([0u8; CHUNK], [0u64; CHUNK], [0u64; CHUNK]);
    for (views, first_row) in strings.views().chunks(CHUNK).zip((0..).step_by(CHUNK)) {
        let (mut count, mut may_fit_inline) = (0, false);
        for (row, view) in views.iter().enumerate() {
            let (own, start) = (*view as u32, ((view >> 64) as u64).rotate_left(32));
            (rows[count % CHUNK], starts[count % CHUNK], ends[count % CHUNK]) =
                (row as u8, start, start.wrapping_add(own.into()));
            count += usize::from(own > MAX_INLINE_VIEW_LEN);
            may_fit_inline |= (own >= length) & (own <= MAX_INLINE_VIEW_LEN);
        }
        let gaps = starts[..count].iter().skip(1).zip(&ends);
        let is_run =
            count > 0 && gaps.fold(true, |all, (start, end)| all & (start.wrapping_sub(*end) < MAX_GAP));
        if may_fit_inline || !is_run {
            for (view, row) in views.iter().zip(first_row..) {
                if *view as u32 >= length && (!is_run || *view as u32 <= MAX_INLINE_VIEW_LEN) {
                    found.set_bit(row, finder.find(strings.value(row)).is_some());
                }
            }
        }
        let mut next = if is_run { 0 } else { count };
        while next < count {
            let bytes = &strings.data_buffers()[(starts[0] >> 32) as usize];
            let rest = &bytes[starts[next] as u32 as usize..ends[count - 1] as u32 as usize];
            let Some(at) = finder.find(rest).map(|at| starts[next] + at as u64) else { break };
            // A match that runs past its row leaves no room for a later one in it.
            next += starts[next..count].iter().take_while(|start| **start <= at).count();
            found.set_bit(first_row + usize::from(rows[next - 1]), at + u64::from(length) <= ends[next - 1]);
        }
    }
    found.finish().into()
}

enum Pattern {
    Equals(Vec<u8>),
    StartsWith(Vec<u8>),
    EndsWith(Vec<u8>),
    Contains(Box<Finder<'static>>),
    Other(Regexp),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Byte(u8),
    AnyCharacter,
    AnyRun,
}

impl Pattern {
    fn new(text: &[u8], escape: u8, any_case: bool, settings: &Settings) -> Result<Self> {
        // For its tokens, its bytes, and its source as a regular expression.
        reserve_result(text.len() as u128, 8)?;
        let tokens = tokens(text, escape)?;
        let (is_open_before, inner) =
            tokens.strip_prefix(&[Token::AnyRun]).map_or((false, &*tokens), |rest| (true, rest));
        let (is_open_after, inner) =
            inner.strip_suffix(&[Token::AnyRun]).map_or((false, inner), |rest| (true, rest));
        let literal =
            inner.iter().map(|token| if let Token::Byte(byte) = token { Some(*byte) } else { None });
        if let Some(bytes) = literal.collect::<Option<Vec<_>>>().filter(|_| !any_case || inner.is_empty()) {
            return Ok(match (is_open_before, is_open_after) {
                (false, false) => Self::Equals(bytes),
                (false, true) => Self::StartsWith(bytes),
                (true, false) => Self::EndsWith(bytes),
                (true, true) => Self::Contains(Box::new(Finder::new(&bytes).into_owned())),
            });
        }
        let mut source = Vec::from(if any_case { "(?i)" } else { "" });
        source.extend((!is_open_before).then_some(b'^'));
        for token in inner {
            match *token {
                Token::AnyRun => source.extend_from_slice(b".*"),
                Token::AnyCharacter => source.push(b'.'),
                Token::Byte(byte) if byte.is_ascii_punctuation() => source.extend([b'\\', byte]),
                Token::Byte(byte) => source.push(byte),
            }
        }
        source.extend((!is_open_after).then_some(b'$'));
        Regexp::new(&source, settings).map(Self::Other)
    }

    /// Only a regular expression can fail.
    #[inline]
    fn fits(&self, text: &[u8]) -> Result<bool> {
        Ok(match self {
            Self::Equals(bytes) => text == bytes,
            Self::StartsWith(bytes) => text.starts_with(bytes),
            Self::EndsWith(bytes) => text.ends_with(bytes),
            Self::Contains(finder) => finder.find(text).is_some(),
            Self::Other(regex) => regex.is_match(text)?,
        })
    }
}

/// An escape before anything but a wildcard or itself is an ordinary byte.
fn tokens(mut pattern: &[u8], escape: u8) -> Result<Vec<Token>> {
    let mut tokens = Vec::new();
    while let Some(&byte) = pattern.split_off_first() {
        let token = match (byte, pattern.first()) {
            (_, None) if byte == escape => {
                bail!(CannotParseEscapeSequence, "A LIKE pattern cannot end with its escape")
            }
            (_, Some(&next)) if byte == escape && [b'%', b'_', escape].contains(&next) => {
                pattern = &pattern[1..];
                Token::Byte(next)
            }
            (b'%', _) if tokens.last() == Some(&Token::AnyRun) => continue,
            (b'%', _) => Token::AnyRun,
            (b'_', _) => Token::AnyCharacter,
            _ => Token::Byte(byte),
        };
        tokens.push(token);
    }
    Ok(tokens)
}

#[cfg(test)]
mod tests {
    use arrow::array::UInt32Array;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_search_across_rows_agrees_with_one_in_each(
            rows in prop::collection::vec("[ab]{0,40}", 1..300),
            needle in "[ab]{1,9}",
            picks in prop::collection::vec(any::<u32>(), 0..100),
        ) {
            let in_order = BinaryViewArray::from_iter_values(&rows);
            let picks = UInt32Array::from_iter_values(picks.iter().map(|pick| pick % rows.len() as u32));
            let shuffled = arrow::compute::take(&in_order, &picks, None).unwrap();
            let finder = Finder::new(&needle);
            for strings in [&in_order, shuffled.as_binary_view()] {
                let expected = bits(strings.len(), |row| finder.find(strings.value(row)).is_some());
                prop_assert_eq!(rows_containing(strings, &finder), expected);
            }
        }
    }
}
