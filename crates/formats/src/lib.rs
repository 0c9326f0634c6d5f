//! ClickHouse's data formats and compression frames.
//!
//! Start at [`Format`], which gives a writer, a reader or an inferred header for a format's name.
//!
//! - A writer appends to a buffer, and never blocks.
//! - A reader pulls from blocking input and holds one block at a time. Only Parquet, whose index comes
//!   last, is read to its end first.
//! - Input that is malformed, ambiguous or out of range is refused with its place and the cause, and no
//!   leniency changes a row that a writer here produced.
//!
//! Sockets and SQL belong to the crates above this one.

pub mod arrow_types;
pub mod binary;
pub mod compression;
mod csv_tuples;
mod format;
mod input;
pub mod native;
mod options;
mod output;
pub mod parquet_files;
pub mod text;
pub mod wire;

pub use format::{Format, FormatReader, FormatWriter, Input, InputBlock, Statistics};
pub use input::ColumnNames;
pub use options::{Evaluator, FormatOptions};
pub use output::text_width;

#[cfg(test)]
mod tests;
