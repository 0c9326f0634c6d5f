//! The operators over Arrow batches that DataFusion lacks, or where ours are faster.
//!
//! - [`expr`] and [`filter`] evaluate bound expressions.
//! - [`aggregation`] is GROUP BY, with spilling, and [`spilling_join`] lets hash joins spill too.
//! - [`incremental`] is the partial aggregate cache, for aggregations, top rows and searches.
//! - [`operators`] are the other steps of ClickHouse's SELECT: ARRAY JOIN, ASOF JOIN, WITH FILL, LIMIT BY, windows.
//! - [`guards`] bound what DataFusion's own operators may allocate, and let them be cancelled.
//!
//! A result streams, and stops when it is dropped or its context is cancelled. The syntax tree and the catalog
//! belong to the crates above this one.

pub mod aggregation;
pub mod analysis;
mod buckets;
pub mod distributed_scan;
pub mod expr;
pub mod filter;
mod group_keys;
pub mod guards;
pub mod incremental;
pub mod operators;
pub mod row_transforms;
pub mod session;
pub mod sorter;
pub mod spilling_join;
mod tasks;
