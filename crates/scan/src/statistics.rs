//! Parquet's statistics as [`Bounds`] on what a scan would return.

use arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::nullif;
use hothouse_core::column;
use hothouse_formats::arrow_types::{import, preserves_order};
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::basic::{ColumnOrder, SortOrder, Type as Physical};

use crate::Bounds;
use crate::file::{FileColumn, OpenFile};
use crate::scan::ScanState;

/// The statistics of one column of a file.
pub(crate) struct ColumnStatistics<'a> {
    scan: &'a ScanState,
    file: &'a OpenFile,
    pub column: usize,
    converter: StatisticsConverter<'a>,
    pub leaf: usize,
}

/// A column's bounds in each row group.
pub(crate) fn row_group_bounds(scan: &ScanState, file: &OpenFile, column: usize) -> Option<Bounds> {
    let groups = file.footer.metadata().row_groups();
    if let FileColumn::Constant(value) = &file.columns[column] {
        return column::repeat(value, groups.len()).ok().map(Bounds::exactly);
    }
    let statistics = ColumnStatistics::new(scan, file, column)?;
    let converter = &statistics.converter;
    statistics.bounds(
        [converter.row_group_mins(groups).ok()?, converter.row_group_maxes(groups).ok()?],
        converter.row_group_null_counts(groups).ok()?,
        &groups.iter().map(|group| group.num_rows() as usize).collect::<Vec<_>>(),
    )
}

impl<'a> ColumnStatistics<'a> {
    /// `None` if the file's statistics do not bound the converted values.
    pub fn new(scan: &'a ScanState, file: &'a OpenFile, column: usize) -> Option<Self> {
        let FileColumn::Stored { root, element: None, .. } = file.columns[column] else { return None };
        let (field, leaf) = (file.footer.schema().field(root), file.leaves(root).next()?);
        let schema = file.footer.parquet_schema();
        let stored = schema.column(leaf);
        // Old writers ordered everything as signed, bytes included.
        let has_order = file.footer.metadata().file_metadata().column_order(leaf) != ColumnOrder::UNDEFINED;
        let is_bytes =
            matches!(stored.physical_type(), Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY);
        let is_trusted = match stored.sort_order() {
            SortOrder::SIGNED => has_order || !is_bytes,
            SortOrder::UNSIGNED => has_order,
            _ => false,
        };
        let is_trusted = is_trusted && stored.physical_type() != Physical::INT96;
        let wanted = &scan.columns[column].data_type;
        let is_stored_in_order = scan.options.is_stored && wanted.base().is_wide();
        if !is_trusted || !(is_stored_in_order || preserves_order(field.data_type(), wanted)) {
            return None;
        }
        let converter = StatisticsConverter::from_column_index(leaf, field, schema).ok()?;
        Some(Self { scan, file, column, converter: converter.with_missing_null_counts_as_zero(false), leaf })
    }

    /// The bounds of each page in `row_groups`. `rows` has each page's row count.
    pub fn page_bounds(&self, row_groups: &[usize], rows: &[usize]) -> Option<Bounds> {
        let (metadata, converter) = (self.file.footer.metadata(), &self.converter);
        let (index, offsets) = (metadata.column_index()?, metadata.offset_index()?);
        let min = converter.data_page_mins(index, offsets, row_groups).ok()?;
        let max = converter.data_page_maxes(index, offsets, row_groups).ok()?;
        self.bounds([min, max], converter.data_page_null_counts(index, offsets, row_groups).ok()?, rows)
    }

    fn bounds(&self, ends: [ArrayRef; 2], null_counts: UInt64Array, rows: &[usize]) -> Option<Bounds> {
        if ends.iter().map(|end| end.len()).chain([null_counts.len()]).any(|length| length != rows.len()) {
            return None;
        }
        let wanted = &self.scan.columns[self.column].data_type;
        let [min, max] = ends.map(|end| import(&end, &wanted.nullable(), &self.scan.options).ok());
        let is_optional = self.converter.arrow_field().is_nullable();
        let has_nulls: BooleanBuffer =
            null_counts.iter().map(|count| is_optional && count != Some(0)).collect();
        if wanted.is_nullable() {
            let has_values = null_counts.iter().zip(rows).map(|(count, &rows)| count != Some(rows as u64));
            return Some(Bounds {
                min: min?,
                max: max?,
                may_have_nulls: has_nulls,
                may_have_values: has_values.collect(),
            });
        }
        // A NULL is read as the default value, which the statistics do not cover.
        let unknown = BooleanArray::new(has_nulls, None);
        Some(Bounds::without_nulls(nullif(&min?, &unknown).ok()?, nullif(&max?, &unknown).ok()?))
    }
}
