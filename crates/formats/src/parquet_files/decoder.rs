//! Decodes some columns of some row groups into batches, within the query's memory.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arrow::array::RecordBatch;
use bytes::Bytes;
use hothouse_core::{Error, Result, bail, err, memory};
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
use crate::FormatOptions;

/// A batch may take this much without asking, so that an ordinary one does not.
const FREE_BYTES: u64 = 16 << 20;

/// What to decode.
pub struct Selection {
    pub row_groups: Range<usize>,
    /// Positions of top-level columns.
    pub roots: Vec<usize>,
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
        let source = Arc::new(Source {
            size: file.len(),
            get: Box::new(move |start, length| file.get_bytes(start, length)),
            max_page_bytes: options.settings.max_decompressed_block_size,
            tally: Mutex::default(),
        });
        let chunks = Chunks {
            source: source.clone(),
            footer: footer.metadata().clone(),
            row_groups: selection.row_groups,
        };
        if chunks.row_groups().any(|group| u32::try_from(group.num_rows()).is_err()) {
            bail!(IncorrectData, "A Parquet row group has an impossible number of rows");
        }
        let (schema, batch_rows) = (footer.parquet_schema(), batch_rows.min(chunks.num_rows()));
        let mask = ProjectionMask::roots(schema, selection.roots);
        let columns = schema.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
        let row_bytes: u64 = columns.map(|(_, column)| value_bytes(column)).sum();
        source.tally().promised = row_bytes.saturating_mul(batch_rows as u64).min(i64::MAX as u64);
        let levels = parquet_to_arrow_field_levels(schema, mask, Some(footer.schema().fields()));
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

/// What the readers of a file's columns share.
pub(super) struct Source {
    get: Box<dyn Fn(u64, usize) -> Result<Bytes, ParquetError> + Send + Sync>,
    pub size: u64,
    pub max_page_bytes: u64,
    tally: Mutex<Tally>,
}

impl Source {
    pub fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.end > self.size {
            bail!(IncorrectData, "A Parquet page lies beyond the end of the file");
        }
        (self.get)(range.start, (range.end - range.start) as usize).map_err(parquet_error)
    }

    pub fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Saves the error, since the `parquet` crate passes on only its text.
    pub fn fail(&self, error: Error) -> ParquetError {
        ParquetError::General(self.tally().failure.insert(error).message().into())
    }

    fn tallied<T>(&self, decode: impl FnOnce() -> Result<T>) -> Result<T> {
        let promised = self.tally().promised;
        self.tally().take(promised)?;
        let outcome = decode();
        let mut tally = self.tally();
        tally.taken = 0;
        tally.failure.take().map_or(outcome, Err)
    }
}

/// Reserves memory for the batch that is being decoded.
#[derive(Default)]
pub(super) struct Tally {
    /// What a batch may take without reading another page.
    pub promised: u64,
    taken: u64,
    failure: Option<Error>,
}

impl Tally {
    pub fn take(&mut self, bytes: u64) -> Result<()> {
        self.taken = self.taken.saturating_add(bytes);
        memory::reserve(self.taken.saturating_sub(FREE_BYTES))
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
