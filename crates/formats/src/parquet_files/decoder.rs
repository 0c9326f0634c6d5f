//! Decodes some columns of some row groups into batches, within the query's memory.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType as Arrow;
use hothouse_core::{Result, bail, err};
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ParquetRecordBatchReader, RowGroups, RowSelection, RowSelectionPolicy,
};
use parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use parquet::column::page::{PageIterator, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::reader::ChunkReader;

use super::expansion::value_bytes;
use super::pages::Pages;
use super::parquet_error;
use super::source::Source;
use crate::FormatOptions;

/// What to decode.
pub struct Selection {
    pub row_groups: Range<usize>,
    /// Positions of leaf columns. A struct has only the fields that hold any.
    pub leaves: Vec<usize>,
    /// The top-level columns of strings that are to keep their dictionaries.
    pub dictionaries: Vec<usize>,
    /// `None` is all of them.
    pub rows: Option<RowSelection>,
}

/// Whether pages without selected rows are skipped. With short runs, the `parquet` crate reads all and
/// filters.
pub fn passes_skipped_pages_by(rows: &RowSelection) -> bool {
    let RowSelectionPolicy::Auto { threshold } = RowSelectionPolicy::default() else { return false };
    rows.row_count() + rows.skipped_row_count() >= rows.iter().count() * threshold
}

/// Panics on some corrupt files, as the crate does.
pub struct Decoder {
    batches: ParquetRecordBatchReader,
    source: Arc<Source>,
}

impl Decoder {
    pub fn new(
        file: impl ChunkReader + 'static,
        footer: &ArrowReaderMetadata,
        selection: Selection,
        batch_rows: usize,
        options: &FormatOptions,
    ) -> Result<Self> {
        let source = Arc::new(Source::new(file, options.settings.max_decompressed_block_size));
        let chunks = Chunks {
            source: source.clone(),
            footer: footer.metadata().clone(),
            row_groups: selection.row_groups,
        };
        if chunks.row_groups().any(|group| u32::try_from(group.num_rows()).is_err()) {
            bail!(IncorrectData, "A Parquet row group has an impossible number of rows");
        }
        let (schema, batch_rows) = (footer.parquet_schema(), batch_rows.min(chunks.num_rows()));
        let mask = ProjectionMask::leaves(schema, selection.leaves);
        let columns = schema.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
        let row_bytes: u64 = columns.map(|(_, column)| value_bytes(column)).sum();
        source.tally().promised = row_bytes.saturating_mul(batch_rows as u64).min(i64::MAX as u64);
        let mut fields = footer.schema().fields().to_vec();
        for root in selection.dictionaries {
            let form = Arrow::Dictionary(Arrow::Int32.into(), Arrow::Binary.into());
            fields[root] = Arc::new(fields[root].as_ref().clone().with_data_type(form));
        }
        let levels = parquet_to_arrow_field_levels(schema, mask, Some(&fields.into()));
        let levels = levels.map_err(parquet_error)?;
        let batches = source.tallied(|| {
            ParquetRecordBatchReader::try_new_with_row_groups(&levels, &chunks, batch_rows, selection.rows)
                .map_err(parquet_error)
        })?;
        Ok(Self { batches, source })
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.source
            .tallied(|| self.batches.next().transpose().map_err(|error| err!(IncorrectData, "{error}")))
    }
}

#[derive(Clone)]
struct Chunks {
    source: Arc<Source>,
    footer: Arc<ParquetMetaData>,
    row_groups: Range<usize>,
}

impl RowGroups for Chunks {
    fn num_rows(&self) -> usize {
        self.row_groups().map(|group| group.num_rows() as usize).sum()
    }

    fn column_chunks(&self, leaf: usize) -> Result<Box<dyn PageIterator>, ParquetError> {
        Ok(Box::new(ColumnChunks { unread: self.clone(), leaf }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.footer.row_groups()[self.row_groups.clone()].iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.footer
    }
}

struct ColumnChunks {
    unread: Chunks,
    leaf: usize,
}

impl Iterator for ColumnChunks {
    type Item = Result<Box<dyn PageReader>, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        let Chunks { source, footer, row_groups } = &mut self.unread;
        let number = row_groups.next()?;
        let index = footer.offset_index().and_then(|index| index.get(number)?.get(self.leaf));
        let (group, index) =
            (footer.row_group(number), index.map_or(&[][..], |index| index.page_locations()));
        Some(match Pages::new(source.clone(), group.column(self.leaf), group.num_rows(), index) {
            Ok(pages) => Ok(Box::new(pages)),
            Err(error) => Err(source.fail(error)),
        })
    }
}

impl PageIterator for ColumnChunks {}
