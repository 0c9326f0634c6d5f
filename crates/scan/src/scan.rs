//! What a scan is asked to read.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::Expr;
use hothouse_context::ExecutionContext;
use hothouse_core::{NamedType, Settings};
use hothouse_formats::FormatOptions;
use hothouse_storage::{Object, StatesFolder};

use crate::SkipIndex;
use crate::element::Element;
use crate::field::FieldSource;
use crate::reading::Reading;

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
    pub origin: Arc<ScanOrigin>,
}

/// What the files belong to.
#[derive(Clone, Debug, Default)]
pub struct ScanOrigin {
    /// Stands for the table and the meaning of its columns' names. It is the same on every server.
    pub identity: String,
    /// The integer and time columns of the table's keys, the likeliest to be its time first.
    pub time_columns: Vec<String>,
    /// If the files are parts, and the scan's columns are the same in a merged part as in its sources.
    pub schema_version: Option<u64>,
    pub states: Option<StatesFolder>,
    /// Those that the parts may have.
    pub indexes: Vec<Arc<SkipIndex>>,
    /// Of new parts; 0 for other files.
    pub granule_rows: usize,
    /// A column with the name of one of these is taken out of its source.
    pub elements: Vec<Arc<Element>>,
}

impl Scan {
    /// Only the columns at these positions, which must include those of the filters.
    #[must_use]
    pub fn projected(mut self, positions: &[usize]) -> Self {
        self.columns = positions.iter().map(|position| self.columns[*position].clone()).collect();
        self.schema = Arc::new(Schema::new(Vec::from_iter(
            positions.iter().map(|own| self.schema.fields()[*own].clone()),
        )));
        for file in &mut self.files {
            file.columns = positions.iter().map(|position| file.columns[*position].clone()).collect();
        }
        self
    }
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
    /// The top-level column of this name, or else of one like it. A missing one reads as defaults.
    Named(String),
    Field(FieldSource),
    /// An index among the top-level columns.
    Position(usize),
    /// A single value, repeated for every row.
    Constant(ArrayRef),
    /// The row's position in the file, as a UInt64.
    RowNumber,
}

/// What the ranges of a running scan share.
#[derive(Clone)]
pub(crate) struct ScanState {
    pub context: ExecutionContext,
    pub schema: SchemaRef,
    pub columns: Vec<NamedType>,
    pub options: FormatOptions,
    pub origin: Arc<ScanOrigin>,
    pub reading: Reading,
}
