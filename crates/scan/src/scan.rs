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
    /// The output schema. It matches `columns` by position.
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub files: Vec<ScanFile>,
    /// Conditions over the names of `columns`. They serve only to skip rows.
    pub filters: Vec<Expr>,
    /// No more rows than this are needed.
    pub limit: Option<usize>,
    pub shared: Option<SharedParts>,
}

/// Marks a scan of parts on a disk that other servers can also read.
#[derive(Clone, Debug)]
pub struct SharedParts {
    pub disk: String,
    pub rows: u64,
}

/// The size of the slices by which files are divided among nodes. A row group belongs to the slice in which it begins.
pub fn slice_bytes(settings: &Settings) -> u64 {
    settings.distributed_plan_slice_bytes.max(4096)
}

#[derive(Clone, Debug)]
pub struct ScanFile {
    pub object: Object,
    /// The bitmap of the rows to leave out.
    pub deleted_rows: Option<Object>,
    /// One for each column of the scan.
    pub columns: Vec<ColumnSource>,
    /// The numbers of the slices to read, in order. `None` means all.
    pub slices: Option<Vec<u64>>,
}

/// Where a column's values come from in one file. Stored values are converted to the column's type.
#[derive(Clone, Debug)]
pub enum ColumnSource {
    /// The top-level column of this name, ignoring case if there is no exact match. A missing one reads as defaults.
    Named(String),
    /// An index among the top-level columns.
    Position(usize),
    /// A single value, repeated for every row.
    Constant(ArrayRef),
    /// The row's position in the file, as a UInt64.
    RowNumber,
}

/// What the ranges of a running scan share.
pub(crate) struct ScanState {
    pub context: ExecutionContext,
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub options: FormatOptions,
}
