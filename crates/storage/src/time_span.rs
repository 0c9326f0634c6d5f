//! An interval of a column's stored integers, which are usually times.

use serde::{Deserialize, Serialize};

/// Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TimeSpan {
    pub min: i64,
    pub max: i64,
}

impl TimeSpan {
    pub const ALL: Self = Self { min: i64::MIN, max: i64::MAX };
    pub const EMPTY: Self = Self { min: i64::MAX, max: i64::MIN };

    pub fn is_empty(self) -> bool {
        self.min > self.max
    }

    #[inline]
    pub fn has(self, value: i64) -> bool {
        (self.min <= value) & (value <= self.max)
    }

    pub fn contains(self, other: Self) -> bool {
        other.is_empty() || (self.min <= other.min && other.max <= self.max)
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.intersection(other).is_empty()
    }

    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        Self { min: self.min.max(other.min), max: self.max.min(other.max) }
    }

    /// The smallest span that contains both.
    #[must_use]
    pub fn hull(self, other: Self) -> Self {
        match (self.is_empty(), other.is_empty()) {
            (true, _) => other,
            (_, true) => self,
            _ => Self { min: self.min.min(other.min), max: self.max.max(other.max) },
        }
    }

    /// How many values it has.
    pub fn width(self) -> i128 {
        (i128::from(self.max) - i128::from(self.min) + 1).max(0)
    }
}
