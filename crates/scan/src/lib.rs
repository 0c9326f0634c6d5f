//! The Parquet scan that tables, `s3()` and `file()` share.
//!
//! A [`Scan`] is planned into row ranges: the rows of a row group that its statistics and skip indexes do not rule out.
//! All partitions take ranges from one queue, which fetches ahead of them.
//!
//! - A scan may return rows that fail its filters, but never leaves out one that passes.
//! - A column comes from the columns cache if it is there; otherwise only its needed pages are fetched.
//! - With a [`Prewhere`], the other columns are decoded only for the batches in which a row passes.
//! - A corrupt file is an error, never a panic. A page that has a checksum is verified before it is decoded.
//! - Deleted rows are left out.
//!
//! It is given files and conditions, and knows nothing of SQL or tables.

mod decode;
mod element;
mod feed;
mod field;
mod file;
mod index_kind;
mod open;
mod prewhere;
mod prune;
mod queue;
mod range;
mod ranges;
mod reading;
mod scan;
mod search;
mod skip_index;
mod statistics;

pub use element::{Element, over_containers};
pub use field::{FieldSource, LakeField};
pub use file::footer;
pub use index_kind::{IndexKind, SkipIndex};
pub use open::ScanFiles;
pub use prune::{Bounds, ColumnCondition, Pruner, Threshold, extremes};
pub use queue::{PendingRange, Queue};
pub use range::{blocks_of, join_spans};
pub use ranges::{FileRows, ROWS_PER_PARTITION, Ranges};
pub use reading::{Prewhere, Reading};
pub use scan::{ColumnSource, Scan, ScanFile, ScanOrigin, SharedParts, slice_bytes};
pub use search::Search;
pub use skip_index::{IndexPruner, IndexWriter, names_in, stored_index_ids};
