//! Aggregate and window functions, and the scalar functions on their states.
//!
//! - A state is one Arrow value, and states merge in any grouping.
//! - The value over no rows is ClickHouse's.
//! - A declaration knows nothing of suffixes such as `If`. `hothouse_functions::aggregate` adds them.
//!
//! It exports only [`FAMILY`].

mod bitmaps;
mod by_key;
mod collect;
mod dynamic;
mod events;
mod frequencies;
mod histogram;
mod kahan;
mod moments;
mod pick;
mod quantiles;
mod rank_tests;
mod reduce;
mod sequences;
mod series;
mod statistics;
mod summary;
mod sums;
#[cfg(test)]
mod tests;
mod time_series;
mod uniq;
mod window;

use hothouse_functions::Family;
use hothouse_functions::aggregate::Aggregate;

pub const FAMILY: Family = Family {
    scalars: &[reduce::FUNCTIONS, bitmaps::FUNCTIONS],
    aggregates: AGGREGATES,
    windows: window::FUNCTIONS,
};

const AGGREGATES: &[&[Aggregate]] = &[
    sums::AGGREGATES,
    statistics::AGGREGATES,
    pick::AGGREGATES,
    collect::AGGREGATES,
    frequencies::AGGREGATES,
    uniq::AGGREGATES,
    quantiles::AGGREGATES,
    dynamic::AGGREGATES,
    events::AGGREGATES,
    series::AGGREGATES,
    sequences::AGGREGATES,
    moments::STATISTICS,
    moments::TESTS,
    kahan::AGGREGATES,
    histogram::AGGREGATES,
    bitmaps::AGGREGATES,
    by_key::AGGREGATES,
    rank_tests::AGGREGATES,
    time_series::AGGREGATES,
    time_series::GRIDS,
];
