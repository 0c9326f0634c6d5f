//! The grammar of serialized states.

use std::sync::Arc;

use hothouse_core::DataType;

/// Starts each state that is not in ClickHouse's bytes. The version follows.
pub(super) const MARK: [u8; 4] = *b"\xffHHS";
pub(super) const VERSION: u8 = 1;

/// Each takes at least one byte, so no count can stand for more work than there is input.
#[derive(Clone, Debug)]
pub enum Layout {
    /// A scalar of a fixed size, as in RowBinary.
    Fixed(DataType),
    /// A zero byte, for `Nothing` or an empty tuple.
    Filler(DataType),
    /// A `UInt64` in LEB128.
    Varint,
    /// An array of `UInt64`: a count, and the low `bytes` of each. An item of 16 bytes is two of them.
    Words {
        bytes: usize,
        is_signed: bool,
    },
    String(Length),
    List(Length, Arc<Self>),
    Tuple(Vec<Self>),
    /// 1 for NULL, or 0 and the value.
    Nullable(Arc<Self>),
    /// A pair of a state and whether it has seen a row: 0, or 1 and the state.
    Optional(Arc<Self>),
    /// Always 1 and the state.
    Flagged(Arc<Self>),
    /// Whether a row was picked, and its values. Each value has its own way to say that it is absent.
    Picked(Vec<Self>),
    /// The length in bytes, and the value.
    Sized(Arc<Self>),
    /// [`MARK`], [`VERSION`] and the value.
    Marked(Arc<Self>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Varint,
    /// Eight bytes. A string then ends in a zero byte, which the length counts.
    Word,
}

impl Layout {
    pub const WORDS: Self = Self::Words { bytes: 8, is_signed: false };

    pub fn list(element: Self) -> Self {
        Self::List(Length::Varint, element.into())
    }

    /// A value as in RowBinary.
    pub fn value(data_type: &DataType) -> Self {
        Self::with_lengths(data_type, Length::Varint)
    }

    /// A value as ClickHouse lays it out in an arena, and as it feeds it to a hash.
    pub fn arena(data_type: &DataType) -> Self {
        Self::with_lengths(data_type, Length::Word)
    }

    fn with_lengths(data_type: &DataType, length: Length) -> Self {
        let inner = |inner: &DataType| Self::with_lengths(inner, length);
        match (data_type.base(), data_type.element()) {
            (base, _) if data_type.is_nullable() => Self::Nullable(inner(base).into()),
            (_, Some(element)) => Self::List(length, inner(&element).into()),
            (base, _) if let Some(tuple) = base.fields().filter(|tuple| !tuple.elements.is_empty()) => {
                Self::Tuple(tuple.elements.iter().map(inner).collect())
            }
            (base @ (DataType::Tuple(_) | DataType::Nothing), _) => Self::Filler(base.clone()),
            (base, _) if base.fixed_size().is_some() => Self::Fixed(base.clone()),
            _ => Self::String(length),
        }
    }

    /// This layout in a frame that no state of ClickHouse's has.
    #[must_use]
    pub fn marked(self) -> Self {
        Self::Marked(Self::Sized(self.into()).into())
    }

    pub(super) fn children(&self) -> &[Self] {
        match self {
            Self::Fixed(_) | Self::Filler(_) | Self::Varint | Self::Words { .. } | Self::String(_) => &[],
            Self::Tuple(parts) | Self::Picked(parts) => parts,
            Self::List(_, only)
            | Self::Nullable(only)
            | Self::Optional(only)
            | Self::Flagged(only)
            | Self::Sized(only)
            | Self::Marked(only) => std::slice::from_ref(only),
        }
    }
}
