//! Functions on dates and times.
//!
//! Kernels work on Unix seconds and on seconds of the local wall clock, with integer arithmetic. A date
//! is its own midnight on the wall clock. Years run from 0 to 9999.
//!
//! It exports only [`FAMILY`], and calls the functions of other families by name.

mod argument;
mod calendar;
mod clock;
mod defined;
mod difference;
mod format;
mod make;
mod parse;
mod parts;
mod shift;
mod truncate;

use hothouse_functions::Family;

pub const FAMILY: Family = Family::of_scalars(&[
    clock::FUNCTIONS,
    defined::FUNCTIONS,
    difference::FUNCTIONS,
    format::FUNCTIONS,
    make::FUNCTIONS,
    parse::FUNCTIONS,
    parts::FUNCTIONS,
    shift::FUNCTIONS,
    truncate::FUNCTIONS,
]);
