//! Functions on numbers, conversions, logic and containers.

pub(crate) mod cast;
mod math;
pub(crate) mod membership;

use crate::Function;

pub(crate) const FAMILIES: &[&[Function]] = &[math::FUNCTIONS];
