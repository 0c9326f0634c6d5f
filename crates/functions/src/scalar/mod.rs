//! Functions on numbers, conversions, logic and containers.

mod arithmetic;
mod arrays;
mod blocks;
pub(crate) mod cast;
mod comparison;
mod conditional;
mod environment;
mod logic;
mod math;
pub(crate) mod membership;
mod rounding;
mod tuples;

use crate::Function;

pub(crate) const FAMILIES: &[&[Function]] = &[
    arithmetic::FUNCTIONS,
    arrays::access::FUNCTIONS,
    arrays::access::LENGTHS,
    arrays::build::EMPTY_ARRAYS,
    arrays::build::FUNCTIONS,
    arrays::higher_order::FUNCTIONS,
    blocks::FUNCTIONS,
    cast::FUNCTIONS,
    comparison::FUNCTIONS,
    conditional::FUNCTIONS,
    environment::FUNCTIONS,
    logic::FUNCTIONS,
    math::FUNCTIONS,
    math::UNARY,
    membership::FUNCTIONS,
    rounding::FUNCTIONS,
    tuples::FUNCTIONS,
];

/// A `FixedString` without the zero bytes at its end.
fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}
