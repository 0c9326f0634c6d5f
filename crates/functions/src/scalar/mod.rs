//! Functions on numbers, conversions, logic and containers.

mod arithmetic;
mod arrays;
mod bar;
mod bits;
mod blocks;
mod buckets;
mod bytes;
pub(crate) mod cast;
mod choice;
mod comparison;
mod conditional;
mod environment;
pub(crate) mod logic;
mod maps;
mod math;
pub(crate) mod membership;
mod random;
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
    arrays::reduce::FUNCTIONS,
    arrays::reshape::FUNCTIONS,
    arrays::search::FUNCTIONS,
    arrays::sets::FUNCTIONS,
    arrays::vectors::FUNCTIONS,
    bar::FUNCTIONS,
    bits::FUNCTIONS,
    blocks::FUNCTIONS,
    buckets::FUNCTIONS,
    bytes::FUNCTIONS,
    bytes::REINTERPRETATIONS,
    cast::FUNCTIONS,
    choice::FUNCTIONS,
    comparison::FUNCTIONS,
    conditional::FUNCTIONS,
    environment::FUNCTIONS,
    logic::FUNCTIONS,
    maps::FUNCTIONS,
    math::FUNCTIONS,
    math::UNARY,
    membership::FUNCTIONS,
    random::FUNCTIONS,
    rounding::FUNCTIONS,
    tuples::FUNCTIONS,
];

/// A `FixedString` without the zero bytes at its end.
fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}
