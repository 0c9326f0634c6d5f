//! What a predicate promises of its first argument, so that an index can rule rows out.

use arrow::array::ArrayRef;

/// Holds wherever the predicate is true. Of an array it speaks of the elements, each clue perhaps of another.
#[derive(Clone, Debug)]
pub enum Clue {
    All(Vec<Clue>),
    Any(Vec<Clue>),
    /// The only row of this array.
    Value(ArrayRef),
    /// These bytes occur, in any ASCII case. Where an end is `bounded`, no token reaches across it.
    Text {
        bytes: Vec<u8>,
        bounded: [bool; 2],
    },
}

impl Clue {
    /// Of more alternatives, one would match by chance.
    const MAX_VALUES: usize = 1000;

    pub fn text(bytes: &[u8], bounded: [bool; 2]) -> Self {
        Self::Text { bytes: bytes.into(), bounded }
    }

    /// A clue for each row. A NULL or a float gives none, since equal ones may differ in their bits.
    pub fn values(values: &ArrayRef) -> Option<Vec<Self>> {
        let is_usable = values.len() <= Self::MAX_VALUES
            && values.logical_null_count() == 0
            && !values.data_type().is_floating();
        is_usable.then(|| (0..values.len()).map(|row| Self::Value(values.slice(row, 1))).collect())
    }
}

/// Whether a byte lies between tokens.
pub fn is_separator(byte: &u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric()
}

pub fn tokens(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(is_separator).filter(|token| !token.is_empty())
}
