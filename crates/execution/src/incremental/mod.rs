//! The partial aggregate cache: keeps what a query computed from each time bucket of each part, so that a refresh reads
//! only the edges of its window and the new parts.
//!
//! It serves any [`Reduction`] of the rows that come from one scan through [`crate::row_transforms`]: an aggregation,
//! the top rows, or the few rows that match a search.
//!
//! - [`shape`] takes the comparisons of the time column with constants out of the query. The rest is its key.
//! - [`entry`] is what is kept under that key. Parts never change, so nothing in it is ever stale.
//! - [`parts`] brings it up to date with the scan's parts: through merges, and past deleted rows. Under
//!   FINAL, [`versions`] does.
//! - [`cover`] finds the buckets that lie inside the window, and cuts the gaps into new ones.
//! - [`plan`] does all that for a query that has passed [`admission`], and [`read`] reads the gaps.

mod admission;
mod cover;
mod entry;
mod kept_rows;
mod memo;
mod parts;
mod plan;
mod read;
mod reduction;
mod request;
mod router;
mod rows;
mod saved;
mod shape;
mod versions;

pub use admission::Planned;
pub use plan::IncrementalScan;
pub use read::Reader;
pub use reduction::{Reduction, ReductionKind, Sink, Summary};
pub use request::{Feed, FinalParts, Reach, ReadFinal, Request, refusal};
pub use rows::{matching_rows, top_rows};
pub use shape::bounded_columns;
