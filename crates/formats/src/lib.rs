//! ClickHouse's data formats and compression frames.

mod options;
pub mod text;

pub use options::{Evaluator, FormatOptions};
