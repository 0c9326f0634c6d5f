//! Integers of 128 and 256 bits, and `Decimal256`.
//!
//! Arrow has no number that holds them all, so they are fixed strings whose bytes sort as the numbers do. Whatever
//! sorts, groups, joins or prunes needs to know no more.

pub use bnum::cast::As;
use bnum::{BInt, BUint};

use super::DataType;

/// Holds each value of each integer type, and the units of each decimal.
pub type Wide = BInt<5>;

/// Big-endian, with the sign bit inverted if there is one.
#[derive(Clone, Copy, Debug)]
pub struct WideForm {
    pub bytes: usize,
    pub is_signed: bool,
}

impl DataType {
    /// The `is_*` tests of numbers are false for these, since few functions take them.
    pub fn is_wide(&self) -> bool {
        self.wide_form().is_some()
    }

    pub fn wide_form(&self) -> Option<WideForm> {
        let is_signed = match self {
            Self::Int128 | Self::Int256 | Self::Decimal256 { .. } => true,
            Self::UInt128 | Self::UInt256 => false,
            _ => return None,
        };
        Some(WideForm { bytes: self.fixed_size()?, is_signed })
    }

    /// Whether it is an integer of any width and has a sign. `None` if it is no integer.
    pub fn integer_sign(&self) -> Option<bool> {
        match self {
            Self::Int128 | Self::Int256 => Some(true),
            Self::UInt128 | Self::UInt256 => Some(false),
            _ => self.is_integer().then(|| self.is_signed_integer()),
        }
    }

    /// The narrowest integer type of at least `bytes` bytes, up to 32.
    pub fn wide_integer(signed: bool, bytes: usize) -> Self {
        match (signed, bytes) {
            (_, ..=8) => Self::integer(signed, bytes),
            (false, ..=16) => Self::UInt128,
            (true, ..=16) => Self::Int128,
            (false, _) => Self::UInt256,
            (true, _) => Self::Int256,
        }
    }
}

impl WideForm {
    fn sign_bit(self) -> u64 {
        u64::from(self.is_signed) << 63
    }

    #[inline]
    pub fn read(self, stored: &[u8]) -> Wide {
        let is_negative = self.is_signed && stored[0] < 0x80;
        let mut words = [if is_negative { u64::MAX } else { 0 }; 5];
        for (word, bytes) in words.iter_mut().zip(stored.as_chunks().0.iter().rev()) {
            *word = u64::from_be_bytes(*bytes);
        }
        words[self.bytes / 8 - 1] ^= self.sign_bit();
        Wide::from_bits(BUint::from_digits(words))
    }

    /// Keeps the low bits.
    #[inline]
    pub fn write(self, value: Wide, stored: &mut [u8]) {
        let mut words = *value.to_bits().digits();
        words[self.bytes / 8 - 1] ^= self.sign_bit();
        for (word, bytes) in words.iter().zip(stored.as_chunks_mut().0.iter_mut().rev()) {
            *bytes = word.to_be_bytes();
        }
    }

    /// Also true of narrower integers, given their size.
    #[inline]
    pub fn holds(self, value: Wide) -> bool {
        let above = value >> (8 * self.bytes as u32 - u32::from(self.is_signed));
        above.is_zero() || (self.is_signed && above == Wide::NEG_ONE)
    }

    /// Changes any number of stored values into ClickHouse's bytes.
    pub fn make_little_endian(self, values: &mut [u8]) {
        for value in values.chunks_exact_mut(self.bytes) {
            value[0] ^= u8::from(self.is_signed) << 7;
            value.reverse();
        }
    }

    /// Undoes [`Self::make_little_endian`].
    pub fn make_stored(self, values: &mut [u8]) {
        for value in values.chunks_exact_mut(self.bytes) {
            value.reverse();
            value[0] ^= u8::from(self.is_signed) << 7;
        }
    }
}
