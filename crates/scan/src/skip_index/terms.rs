//! The hashes that stand for a value in an index, and those that a clue requires.

use arrow::array::{Array, AsArray};
use hothouse_functions::columns::Strings;
use hothouse_functions::hash::mix::murmur;
use hothouse_functions::{Clue, is_separator, tokens};
use xxhash_rust::xxh3::xxh3_64;

use super::bloom;
use crate::IndexKind;

/// Gives `visit` the bytes of each value that is not NULL. False if the type has none.
pub fn each_value(values: &dyn Array, mut visit: impl FnMut(&[u8])) -> bool {
    let valid = (0..values.len()).filter(|row| values.is_valid(*row));
    if let Some(width) = values.data_type().primitive_width() {
        let data = values.to_data();
        let bytes = &data.buffers()[0].as_slice()[data.offset() * width..];
        valid.for_each(|row| visit(&bytes[row * width..][..width]));
    } else if let Some(flags) = values.as_boolean_opt() {
        valid.for_each(|row| visit(&[flags.value(row).into()]));
    } else if let Ok(strings) = Strings::of(values) {
        valid.for_each(|row| visit(strings.get(row)));
    } else {
        return false;
    }
    true
}

/// `bounded` says which ends of `bytes` are known to end a token. `lowered` is scratch space.
pub fn each_hash(
    kind: IndexKind,
    bytes: &[u8],
    bounded: [bool; 2],
    lowered: &mut Vec<u8>,
    mut visit: impl FnMut(u64),
) {
    match kind {
        IndexKind::MinMax => {}
        IndexKind::Values => visit(xxh3_64(bytes)),
        IndexKind::Tokens => {
            let start =
                if bounded[0] { 0 } else { bytes.iter().position(is_separator).unwrap_or(bytes.len()) };
            let end =
                if bounded[1] { bytes.len() } else { bytes.iter().rposition(is_separator).unwrap_or(0) };
            lowered.clear();
            lowered.extend(bytes[start.min(end)..end].iter().map(u8::to_ascii_lowercase));
            tokens(lowered).map(xxh3_64).for_each(visit);
        }
        IndexKind::Ngrams(length) => {
            let (mask, mut window) = (u64::MAX >> (64 - 8 * length), 0);
            for (seen, byte) in (1..).zip(bytes) {
                window = (window << 8 | u64::from(byte.to_ascii_lowercase())) & mask;
                if seen >= length {
                    visit(murmur(window));
                }
            }
        }
    }
}

/// ILIKE takes the Kelvin sign for a k and the long s for an s, which no ASCII clue foresees.
pub fn folds_into_ascii(text: &[u8]) -> bool {
    !text.is_ascii() && text.utf8_chunks().any(|chunk| chunk.valid().contains(['\u{212a}', '\u{17f}']))
}

/// What a granule's filter must have.
#[derive(Debug)]
pub enum Required {
    All(Vec<Required>),
    Any(Vec<Required>),
    Hash(u64),
}

impl Required {
    /// `None` if the clue tells this kind of index nothing. Values must be of the indexed type.
    pub fn of(clue: &Clue, kind: IndexKind) -> Option<Self> {
        let mut all = Vec::new();
        let mut add = |bytes: &[u8], bounded| {
            each_hash(kind, bytes, bounded, &mut Vec::new(), |hash| all.push(Self::Hash(hash)))
        };
        match clue {
            Clue::Any(clues) => {
                return clues.iter().map(|clue| Self::of(clue, kind)).collect::<Option<_>>().map(Self::Any);
            }
            Clue::All(clues) => all.extend(clues.iter().filter_map(|clue| Self::of(clue, kind))),
            Clue::Value(value) => drop(each_value(value, |bytes| add(bytes, [true; 2]))),
            Clue::Text { .. } if kind == IndexKind::Values => {}
            Clue::Text { bytes, bounded } => add(bytes, *bounded),
        }
        (!all.is_empty()).then_some(Self::All(all))
    }

    pub fn may_be_in(&self, filter: &[u8]) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.may_be_in(filter)),
            Self::Any(parts) => parts.iter().any(|part| part.may_be_in(filter)),
            Self::Hash(hash) => bloom::may_contain(filter, *hash),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_are_those_of_the_stored_format() {
        let hashes = |kind, bounded| {
            let mut all = Vec::new();
            each_hash(kind, b"Ab c-D", bounded, &mut Vec::new(), |hash| all.push(hash));
            all
        };
        assert_eq!(hashes(IndexKind::Values, [true; 2]), [xxh3_64(b"Ab c-D")]);
        assert_eq!(hashes(IndexKind::Tokens, [true; 2]), [&b"ab"[..], b"c", b"d"].map(xxh3_64));
        assert_eq!(hashes(IndexKind::Tokens, [false; 2]), [xxh3_64(b"c")]);
        assert_eq!(hashes(IndexKind::Ngrams(5), [false; 2]), [0x61_6220_632d, 0x62_2063_2d64].map(murmur));
    }
}
