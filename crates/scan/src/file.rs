//! A file whose footer is read and whose columns are matched with the scan's.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::Field;
use hothouse_context::ExecutionContext;
use hothouse_core::{DataType, Result, bail, column};
use hothouse_formats::ColumnNames;
use hothouse_formats::arrow_types::preserves_order;
use hothouse_formats::parquet_files::PageChecksums;
use hothouse_storage::{Footer, Object, RowMasks, SortedRuns, read_footer, read_row_masks};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use crate::element::{Element, StoredElement};
use crate::scan::ScanState;
use crate::{ColumnSource, ScanFile, slice_bytes};

pub async fn footer(context: &ExecutionContext, object: &Object) -> Result<ArrowReaderMetadata> {
    Ok(whole_footer(context, object).await?.metadata)
}

async fn whole_footer(context: &ExecutionContext, object: &Object) -> Result<Footer> {
    let cache = context.settings.use_parquet_metadata_cache.then(|| context.engine.storage.footers());
    read_footer(object, cache, &context.events).await
}

pub(crate) struct OpenFile {
    /// The index among the scan's files.
    pub position: usize,
    pub object: Object,
    pub footer: ArrowReaderMetadata,
    /// The number of each row group's first row.
    pub first_rows: Vec<usize>,
    pub checksums: Option<Arc<PageChecksums>>,
    sorted_runs: Arc<SortedRuns>,
    pub masks: Option<RowMasks>,
    /// One for each column of the scan.
    pub columns: Vec<FileColumn>,
    slices: Option<Vec<u64>>,
}

pub(crate) enum FileColumn {
    Stored {
        /// The index among the file's top-level columns.
        root: usize,
        /// If only that of it is wanted.
        element: Option<Arc<StoredElement>>,
        /// A hash of that, and of the settings that affect its conversion to the scan's type.
        conversion: u64,
        /// If the fields of its tuples have other names here.
        read_as: Option<DataType>,
    },
    Constant(ArrayRef),
    RowNumber,
}

impl FileColumn {
    pub fn root(&self) -> Option<usize> {
        if let Self::Stored { root, .. } = self { Some(*root) } else { None }
    }
}

impl OpenFile {
    pub async fn open(scan: Arc<ScanState>, position: usize, file: ScanFile) -> Result<Arc<Self>> {
        let ScanFile { object, deleted_rows, columns, slices } = file;
        let Footer { metadata: footer, checksums, sorted_runs } =
            whole_footer(&scan.context, &object).await?;
        let cache = scan
            .context
            .settings
            .use_parquet_metadata_cache
            .then(|| scan.context.engine.storage.deleted_rows());
        let masks = match &deleted_rows {
            Some(bitmap) => Some(read_row_masks(bitmap, footer.metadata().row_groups(), cache).await?),
            None => None,
        };
        let fields = footer.schema().fields();
        let names =
            std::cell::LazyCell::new(|| ColumnNames::new(fields.iter().map(|field| field.name().as_str())));
        let locate = |(source, wanted): (ColumnSource, &hothouse_core::NamedType)| {
            let root = match &source {
                ColumnSource::Constant(value) => return Ok(FileColumn::Constant(value.clone())),
                ColumnSource::RowNumber => return Ok(FileColumn::RowNumber),
                ColumnSource::Position(root) => Some(*root).filter(|&root| root < fields.len()),
                ColumnSource::Named(name) => names.find(name.as_bytes()).map(|found| found.column),
                ColumnSource::Field(own) => own.field.position(fields),
            };
            match (root, source) {
                (Some(root), source) => {
                    let read_as = match source {
                        ColumnSource::Field(own) => {
                            Some(own.field.as_stored(&wanted.data_type, fields[root].data_type())?)
                        }
                        _ => None,
                    };
                    let read_as = read_as.filter(|own| *own != wanted.data_type);
                    let element = scan.origin.elements.iter().find(|own| own.column.name == wanted.name);
                    let conversion = conversion(
                        &scan,
                        &fields[root],
                        read_as.as_ref().unwrap_or(&wanted.data_type),
                        element,
                    );
                    let node = &footer.parquet_schema().root_schema().get_fields()[root];
                    let element = element.map(|own| Arc::new(own.locate(&fields[root], node)));
                    Ok(FileColumn::Stored { root, element, conversion, read_as })
                }
                (None, ColumnSource::Field(own)) => Ok(FileColumn::Constant(own.otherwise)),
                (None, ColumnSource::Named(_))
                    if scan.context.settings.input_format_parquet_allow_missing_columns =>
                {
                    column::defaults(&wanted.data_type, 1).map(FileColumn::Constant)
                }
                (None, _) => bail!(ThereIsNoColumn, "Column '{}' is not in {object}", wanted.name),
            }
        };
        let columns = columns.into_iter().zip(&scan.columns).map(locate).collect::<Result<_>>()?;
        let first_rows = footer.metadata().row_groups().iter().scan(0, |next: &mut usize, group| {
            Some(std::mem::replace(next, next.saturating_add(group.num_rows() as usize)))
        });
        let first_rows = first_rows.collect();
        Ok(Arc::new(Self {
            position,
            object,
            footer,
            first_rows,
            checksums,
            sorted_runs,
            masks,
            columns,
            slices,
        }))
    }

    /// Whether a row group lies in the slices that this scan is to read.
    pub fn owns(&self, scan: &ScanState, row_group: usize) -> bool {
        self.slices.as_ref().is_none_or(|slices| {
            let first = self.footer.metadata().row_group(row_group).columns().first();
            let start = first.map_or(0, |chunk| chunk.data_page_offset() as u64);
            let slice = start.min(self.object.size() - 1) / slice_bytes(&scan.context.settings);
            slices.binary_search(&slice).is_ok()
        })
    }

    /// Where a column of the scan starts to ascend anew, if the file says.
    pub fn run_starts(&self, column: usize) -> Option<&[u64]> {
        let FileColumn::Stored { root, element: None, .. } = self.columns[column] else { return None };
        self.sorted_runs.starts(root)
    }

    /// The Parquet leaf columns that a column of the scan is read from.
    pub fn leaves_of(&self, column: usize) -> Vec<usize> {
        let FileColumn::Stored { root, element, .. } = &self.columns[column] else { return Vec::new() };
        let own = element.as_ref().map_or(0..usize::MAX, |element| element.leaves.clone());
        self.leaves(*root).take(own.end).skip(own.start).collect()
    }

    pub fn read_as(&self, column: usize) -> Option<&DataType> {
        if let FileColumn::Stored { read_as, .. } = &self.columns[column] { read_as.as_ref() } else { None }
    }

    /// The Parquet leaf columns of a top-level column.
    pub fn leaves(&self, root: usize) -> impl Iterator<Item = usize> {
        let schema = self.footer.parquet_schema();
        (0..schema.num_columns()).filter(move |&leaf| schema.get_column_root_idx(leaf) == root)
    }
}

fn conversion(scan: &ScanState, stored: &Field, wanted: &DataType, element: Option<&Arc<Element>>) -> u64 {
    let settings = &scan.context.settings;
    if element.is_none()
        && settings.input_format_null_as_default
        && preserves_order(stored.data_type(), wanted)
    {
        return 0;
    }
    let mut hasher = DefaultHasher::new();
    (scan.options.time_zone, wanted, element.map(|own| (&own.column.name, &own.container))).hash(&mut hasher);
    for setting in settings.changed().filter(|setting| setting.name.contains("format")) {
        (setting.name, setting.value(settings)).hash(&mut hasher);
    }
    hasher.finish()
}
