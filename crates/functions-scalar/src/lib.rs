//! Functions on numbers, arrays, maps and tuples, with comparisons, logic and type conversions.
//!
//! - Result types, overflow and error codes are ClickHouse's.
//! - A comparison with a constant stays a DataFusion operator where it can, so that scans can prune by it.
//!
//! It exports only [`FAMILY`], and calls the functions of other families by name.

mod arithmetic;
mod arrays;
mod bar;
mod bits;
mod blocks;
mod buckets;
mod by_row;
mod bytes;
mod choice;
mod comparison;
mod conditional;
mod conversions;
mod curves;
mod defined;
mod dictionaries;
mod dynamic;
mod environment;
mod geo;
mod h3;
mod json;
mod logic;
mod maps;
mod math;
mod membership;
mod random;
mod rounding;
mod rows;
mod shapes;
mod tuples;
mod wide;

use hothouse_functions::Family;

pub const FAMILY: Family = Family::of_scalars(&[
    arithmetic::FUNCTIONS,
    arrays::access::FUNCTIONS,
    arrays::access::LENGTHS,
    arrays::build::EMPTY_ARRAYS,
    arrays::build::FUNCTIONS,
    arrays::higher_order::FUNCTIONS,
    arrays::qbit::FUNCTIONS,
    arrays::reduce::FUNCTIONS,
    arrays::reshape::FUNCTIONS,
    arrays::scores::FUNCTIONS,
    arrays::search::FUNCTIONS,
    arrays::sets::FUNCTIONS,
    arrays::vectors::FUNCTIONS,
    bar::FUNCTIONS,
    bits::FUNCTIONS,
    blocks::FUNCTIONS,
    buckets::FUNCTIONS,
    bytes::FUNCTIONS,
    bytes::REINTERPRETATIONS,
    choice::FUNCTIONS,
    comparison::FUNCTIONS,
    conditional::FUNCTIONS,
    conversions::FUNCTIONS,
    curves::FUNCTIONS,
    defined::FUNCTIONS,
    dictionaries::FUNCTIONS,
    dictionaries::TYPED,
    dynamic::FUNCTIONS,
    environment::FUNCTIONS,
    json::FUNCTIONS,
    geo::FUNCTIONS,
    h3::FUNCTIONS,
    shapes::FUNCTIONS,
    logic::FUNCTIONS,
    maps::FUNCTIONS,
    math::FUNCTIONS,
    math::UNARY,
    membership::FUNCTIONS,
    random::FUNCTIONS,
    rounding::FUNCTIONS,
    rows::FUNCTIONS,
    tuples::FUNCTIONS,
]);
