//! What a scan is asked to read.

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::Expr;
use hothouse_context::ExecutionContext;
use hothouse_core::{NamedType, Settings};
use hothouse_formats::FormatOptions;
use hothouse_storage::Object;

#[derive(Clone, Debug)]
pub struct Scan {
    /// Of the batches. It matches `columns` by position.
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub files: Vec<ScanFile>,
    /// Conditions over the names of `columns`. They serve only to skip rows.
    pub filters: Vec<Expr>,
    /// No more rows than this are needed.
    pub limit: Option<usize>,
    pub shared: Option<SharedParts>,
}

/// Says that a scan's files are parts on a disk that other servers reach too.
#[derive(Clone, Debug)]
pub struct SharedParts {
    pub disk: String,
    pub rows: u64,
}

/// A row group belongs to the slice of its file in which it begins.
pub fn slice_bytes(settings: &Settings) -> u64 {
    settings.distributed_plan_slice_bytes.max(4096)
}

#[derive(Clone, Debug)]
pub struct ScanFile {
    pub object: Object,
    /// One for each column of the scan.
    pub columns: Vec<ColumnSource>,
    /// The numbers of the slices to read, in order. `None` means all.
    pub slices: Option<Vec<u64>>,
}

/// Where a file has a column. What it stores is converted to the column's type.
#[derive(Clone, Debug)]
pub enum ColumnSource {
    /// A top-level column, in any case if no name is exact. Without one, the type's default value.
    Named(String),
    /// Among the top-level columns.
    Position(usize),
    /// One row, which stands for every row.
    Constant(ArrayRef),
}

/// What the ranges of a running scan share.
pub(crate) struct ScanState {
    pub context: ExecutionContext,
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub options: FormatOptions,
}
