//! ClickHouse's data formats and compression frames.

pub mod arrow_types;
pub mod compression;
pub mod native;
mod options;
pub mod parquet_files;
pub mod text;
pub mod wire;

pub use options::{Evaluator, FormatOptions};
