//! Sets of integers as Roaring bitmaps. A bitmap is a state of `groupBitmap`.
//!
//! As in ClickHouse, a negative number is held as the unsigned number with the same bits.

mod aggregates;
mod bitmap;
mod functions;

pub(super) use aggregates::AGGREGATES;
pub(super) use functions::FUNCTIONS;
